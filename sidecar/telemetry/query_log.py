"""The sidecar's own query log: NDJSON under `state_dir`, rotated, owner-only, with no credentials."""

import asyncio
import fcntl
import hmac
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import msgspec

from sidecar.private_files import owner_only, write_atomically
from sidecar.query import msearch
from sidecar.query.bypass import Bypass
from sidecar.query.callers import Caller
from sidecar.query.messages import Request
from sidecar.query.parameters import ALLOWED
from sidecar.query.routes import route_of
from sidecar.query.strict_json import gunzip
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_FILES = 4
_FLUSH_SECONDS = 0.25
_MAX_PENDING_BYTES = 16 << 20
_RECORD_OVERHEAD = 1000
_MAX_INFLATED = 1 << 20
_REMEMBERED_NAMES = 4096
_KNOWN_PARAMETERS = frozenset().union(*ALLOWED.values())


class _Search(NamedTuple):
    time: float
    request: Request
    caller: Caller
    served: str
    answer_bytes: int | None
    engine_seconds: float | None


class _Logged(msgspec.Struct):
    path: str
    body: str


def log_files(folder: Path) -> list[Path]:
    """Those that exist, oldest first."""
    return [file for file in reversed(_names(folder)) if file.exists()]


def delete(folder: Path) -> None:
    with _alone(folder):
        for file in _names(folder):
            file.unlink(missing_ok=True)


def delete_searches(folder: Path, is_purged: Callable[[str], bool]) -> None:
    """Those that have a purged name in their index expression, and lines that cannot be read."""
    is_purged = lru_cache(_REMEMBERED_NAMES)(is_purged)

    def is_kept(line: bytes) -> bool:
        try:
            expressions = _expressions(msgspec.json.decode(line, type=_Logged))
        except (ValueError, Bypass):
            return False
        return not any(is_purged(name) for each in expressions for name in each.split(","))

    with _alone(folder):
        for file in log_files(folder):
            with file.open("rb") as lines:
                write_atomically(file, filter(is_kept, lines))


def _expressions(search: _Logged) -> list[str]:
    route = route_of("POST", search.path)
    if route.endpoint != "_msearch":
        return [unquote(route.index)]
    headers = (msearch.parameters_in(header) for header, _ in msearch.pairs_of_lines(search.body.encode()))
    return [header.get("index") or header.get("indices") or unquote(route.index) for header in headers]


@contextmanager
def _alone(folder: Path) -> Iterator[None]:
    with open(folder / "queries.lock", "ab", opener=owner_only) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _names(folder: Path) -> list[Path]:
    return [folder / (f"queries.{age}.ndjson" if age else "queries.ndjson") for age in range(_FILES)]


class QueryLogWriter:
    def __init__(self, folder: Path, max_size: int, secret: bytes, metrics: Metrics) -> None:
        self._folder, self._file_size, self._secret, self._metrics = folder, max_size // _FILES, secret, metrics
        self._pending: list[_Search] = []
        self._pending_bytes = 0
        self._failing = False
        self._flushing = asyncio.Lock()

    def record(self, request: Request, caller: Caller, served: str, size: int | None, seconds: float | None) -> None:
        if self._pending_bytes > _MAX_PENDING_BYTES:
            self._metrics.query_log_dropped.inc()
            return
        self._pending_bytes += _RECORD_OVERHEAD + len(request.url) + len(request.body)
        self._pending.append(_Search(time.time(), request, caller, served, size, seconds))

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_FLUSH_SECONDS)
            await self.flush()

    async def flush(self) -> None:
        """Afterwards all that was recorded earlier is in the files."""
        async with self._flushing:
            await self._flush()

    async def _flush(self) -> None:
        searches, self._pending, self._pending_bytes = self._pending, [], 0
        if not searches:
            return
        try:
            await asyncio.to_thread(self._write, searches)
            self._failing = False
        except OSError as error:
            self._metrics.query_log_dropped.inc(len(searches))
            if not self._failing:
                log.warning("The query log cannot be written, and searches go unlogged: %s", error)
            self._failing = True

    def _write(self, searches: list[_Search]) -> None:
        lines = [line for line in map(self._line, searches) if 0 < len(line) < self._file_size]
        if len(lines) < len(searches):
            self._metrics.query_log_dropped.inc(len(searches) - len(lines))
        lines.reverse()
        names = _names(self._folder)
        with _alone(self._folder):
            while lines:
                with open(names[0], "a+b", opener=owner_only) as file:
                    # A crash may have left half a line.
                    if file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":
                        file.write(b"\n")
                    while lines and file.tell() + len(lines[-1]) < self._file_size:
                        file.write(lines.pop())
                if lines:
                    for newer, older in reversed(list(pairwise(names))):
                        if newer.exists():
                            newer.replace(older)

    def _line(self, search: _Search) -> bytes:
        request, caller = search.request, search.caller
        path, _, query_string = request.url.partition("?")
        # A parameter that is not known may be a token.
        known = [
            pair for pair in query_string.replace(";", "&").split("&") if pair.partition("=")[0] in _KNOWN_PARAMETERS
        ]
        user = caller.identity if caller.authenticated else None
        if request.user is not None:
            user = hmac.digest(self._secret, b"user " + request.user.encode(errors="replace"), "sha256")
        try:
            body = gunzip(request.body, _MAX_INFLATED) if caller.gzipped and request.body else request.body
            record = {
                "sidecar_query_log": FORMAT_VERSION,
                "time": round(search.time, 3),
                "user": user[:8].hex() if user else None,
                "method": request.method,
                "path": f"{path}?{'&'.join(known)}" if known else path,
                "body": body.decode(),
                "served": search.served,
                "answer_bytes": search.answer_bytes,
                "engine_seconds": search.engine_seconds and round(search.engine_seconds, 6),
            }
            return msgspec.json.encode(record) + b"\n"
        except (Bypass, UnicodeError):
            return b""

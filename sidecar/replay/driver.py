"""Sends requests at a fixed concurrency, or at a fixed rate."""

import asyncio
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import aiohttp
from yarl import URL

from sidecar.cluster.client import why_no_answer
from sidecar.errors import UserError
from sidecar.query.messages import Headers, Reply, Request

_TIMEOUT = 60
_MAX_OUTSTANDING = 900
_GIVE_UP_AFTER = 20


@dataclass(frozen=True)
class Load:
    concurrency: int = 4
    rate: float | None = None
    """Requests a second. When set, a request is sent on time whether or not earlier ones are answered."""


class Exchange(NamedTuple):
    request: Request
    reply: Reply
    """Status 0 if none came."""
    served: str
    approximate: bool
    sent_at: float
    seconds: float
    """From when it was due, so that a stall counts against every request that it delays."""


class Server:
    def __init__(self, url: str, session: aiohttp.ClientSession, headers: Headers = ()) -> None:
        self.url, self._session, self._headers = url, session, headers
        self._failures_in_a_row = 0

    async def exchange(self, request: Request, due: float | None = None) -> Exchange:
        sent_at = time.monotonic()
        try:
            async with self._session.request(
                request.method,
                URL(self.url + request.url, encoded=True),
                headers=request.headers + self._headers,
                data=request.body or None,
                allow_redirects=False,
            ) as response:
                reply, headers = Reply(response.status, (), await response.read()), response.headers
        except (aiohttp.ClientError, TimeoutError) as error:
            cause = why_no_answer(getattr(error, "certificate_error", None) or error.__cause__ or error)
            self._failures_in_a_row += 1
            if self._failures_in_a_row >= _GIVE_UP_AFTER:
                raise UserError(f"{self.url} does not answer. {cause}") from None
            return Exchange(request, Reply(0, (), cause.encode()), "failed", False, sent_at, time.monotonic() - sent_at)
        self._failures_in_a_row = 0
        served = headers.get("Cache-Status", "").rpartition(", ")[2].partition("; ")[2] or "engine"
        seconds = time.monotonic() - (sent_at if due is None else due)
        return Exchange(request, reply, served, "X-Sidecar-Approximate" in headers, sent_at, seconds)

    async def drive(self, requests: Iterator[Request], load: Load, done: Callable[[int, Exchange], None]) -> None:
        """`done` gets each request's position and its outcome."""
        numbered = enumerate(requests)

        async def one_after_another() -> None:
            for number, request in numbered:
                done(number, await self.exchange(request))

        async def on_time(number: int, request: Request, due: float) -> None:
            done(number, await self.exchange(request, due))
            room.release()

        room, began = asyncio.Semaphore(_MAX_OUTSTANDING), time.monotonic()
        try:
            async with asyncio.TaskGroup() as group:
                if load.rate is None:
                    for _ in range(load.concurrency):
                        group.create_task(one_after_another())
                    return
                for number, request in numbered:
                    due = began + number / load.rate
                    await asyncio.sleep(max(0.0, due - time.monotonic()))
                    await room.acquire()
                    # A timer may fire early. Lateness is counted.
                    group.create_task(on_time(number, request, min(due, time.monotonic())))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None


def open_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        timeout=aiohttp.ClientTimeout(total=_TIMEOUT),
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept-Encoding", "Content-Type"),
    )

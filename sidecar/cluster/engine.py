"""The engine, as the pipeline and the techniques see it."""

import re
from collections.abc import AsyncIterator
from typing import Protocol
from urllib.parse import quote

from msgspec.structs import replace

from sidecar.query import completeness
from sidecar.query.cache_status import Found
from sidecar.query.callers import Caller
from sidecar.query.messages import Headers, Reply, Request, warnings_in
from sidecar.query.templates import Search

_JSON = ("Content-Type", "application/json")
_NDJSON = ("Content-Type", "application/x-ndjson")
_took = re.compile(rb'\{"took":(\d+)').match
# `took` is rounded down, and leaves out reading the request and writing the answer.
_UNCOUNTED_SECONDS = 0.001


class EngineUnavailable(Exception):
    """No answer came. `status` is 502, 504 after a timeout, or 429 if too many wait for one."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class NoRoom(EngineUnavailable):
    """A request of the sidecar's own was not sent, since it would pass a bound on what those take of the engine."""

    def __init__(self) -> None:
        super().__init__(503, "there is no room for the sidecar's own requests")


class OpenReply(Protocol):
    """A reply whose body is still arriving."""

    status: int

    @property
    def headers(self) -> Headers: ...

    def chunks(self) -> AsyncIterator[bytes]: ...
    def close(self) -> None: ...


class Oversized(Exception):
    """The answer is too large to hold. One of those who wait for it may claim it, and stream it."""

    def __init__(self, reply: OpenReply | None = None, *, is_for_lack_of_room: bool = False) -> None:
        super().__init__()
        self._reply, self.is_for_lack_of_room = reply, is_for_lack_of_room

    def claim(self) -> OpenReply | None:
        reply, self._reply = self._reply, None
        return reply

    def discard(self) -> None:
        if reply := self.claim():
            reply.close()


class Engine(Protocol):
    async def ask(self, request: Request, *, background: bool = False, limit: int = 0) -> Reply:
        """The whole, uncompressed reply, of `limit` bytes at most. Raises `EngineUnavailable` or `Oversized`.

        The limit is `limits.stored_answer` unless one is given. A request with one asks for more than any client
        has. So that many bytes are reserved before it is sent, or it raises `NoRoom`.
        """
        ...


def request_as(caller: Caller, expression: str, endpoint: str, body: bytes = b"", method: str = "POST") -> Request:
    """With the caller's own credentials. `expression` may be empty."""
    url = f"/{quote(expression, safe=',*')}/{endpoint}" if expression else f"/{endpoint}"
    return Request(method, url, (*caller.credentials, _NDJSON if endpoint.startswith("_msearch") else _JSON), body)


def rewritable(headers: Headers, caller: Caller) -> Headers:
    """A request's headers, for another JSON body than the one that it came with."""
    if caller.gzipped:
        headers = tuple([header for header in headers if header[0].lower() != "content-encoding"])
    return headers if caller.media_type else (*headers, _JSON)


def is_sound(reply: Reply) -> bool:
    """Whether anything may be built on it."""
    return reply.status == 200 and completeness.is_complete(reply.body) and not warnings_in(reply.headers)


def engine_seconds(reply: Reply, waited: float) -> float:
    """By the engine's own clock where it gives that, which leaves out the network and a busy sidecar."""
    took = _took(reply.body)
    return min(waited, (int(took[1]) / 1000 if took else 0) + _UNCOUNTED_SECONDS)


async def ask_rewritten(engine: Engine, request: Request, limit: int = 0) -> Reply:
    try:
        return await engine.ask(request, limit=limit)
    except Oversized as oversized:
        oversized.discard()  # It holds what the client did not ask for.
        raise


async def ask_untouched(engine: Engine, search: Search, request: Request) -> Found:
    """But for a `filter_path`, which is widened to show whether the answer is complete."""
    signs = search.template.hidden_signs
    if not signs:
        reply = await engine.ask(request)
        return Found(reply, reply.status == 200 and completeness.is_complete(reply.body))
    reply = await ask_rewritten(engine, replace(request, url=completeness.showing(request.url, signs)))
    if reply.status != 200:
        return Found(reply, False)
    return Found(replace(reply, body=completeness.hiding(reply.body, signs)), completeness.is_complete(reply.body))

"""The engine, as the pipeline sees it."""

from collections.abc import AsyncIterator
from typing import Protocol

from msgspec.structs import replace

from sidecar.pipeline.served import Found
from sidecar.search import completeness
from sidecar.search.messages import Headers, Reply, Request
from sidecar.search.parse import Search


class EngineUnavailable(Exception):
    """No answer came. `status` is 502, 504 after a timeout, or 429 if too many wait for one."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class OpenReply(Protocol):
    """A reply whose body is still arriving."""

    status: int
    headers: Headers

    def chunks(self) -> AsyncIterator[bytes]: ...
    def close(self) -> None: ...


class Oversized(Exception):
    """The answer is too large to hold. One of those who wait for it may claim it, and stream it."""

    def __init__(self, reply: OpenReply | None = None) -> None:
        super().__init__()
        self._reply = reply

    def claim(self) -> OpenReply | None:
        reply, self._reply = self._reply, None
        return reply

    def discard(self) -> None:
        if reply := self.claim():
            reply.close()


class Engine(Protocol):
    waiting: int
    """How many searches wait for it."""
    troubled_at: float
    """When it last refused a search for load, or failed to answer one."""

    async def ask(self, request: Request, *, background: bool = False) -> Reply:
        """The whole, uncompressed reply. Raises `EngineUnavailable` or `Oversized`."""
        ...


async def ask_rewritten(engine: Engine, request: Request) -> Reply:
    try:
        return await engine.ask(request)
    except Oversized as oversized:
        oversized.discard()  # It holds what the client did not ask for.
        raise


async def ask_untouched(engine: Engine, search: Search, request: Request) -> Found:
    """But for a `filter_path`, which is widened to show whether the answer is complete."""
    signs = search.hidden_signs
    if not signs:
        reply = await engine.ask(request)
        return Found(reply, reply.status == 200 and completeness.is_complete(reply.body))
    reply = await ask_rewritten(engine, replace(request, url=completeness.showing(request.url, signs)))
    if reply.status != 200:
        return Found(reply, False)
    return Found(replace(reply, body=completeness.hiding(reply.body, signs)), completeness.is_complete(reply.body))

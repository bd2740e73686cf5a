"""The engine, as the pipeline sees it."""

from collections.abc import AsyncIterator
from typing import Protocol

from sidecar.search.messages import Headers, Reply, Request


class EngineUnavailable(Exception):
    """No answer came. `status` is 502, or 504 after a timeout."""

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
    async def ask(self, request: Request) -> Reply:
        """The whole, uncompressed reply. Raises `EngineUnavailable` or `Oversized`."""
        ...

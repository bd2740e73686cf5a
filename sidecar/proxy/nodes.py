"""Which node gets a request, on which connection, and whether there is room for one more."""

import asyncio
import logging
import ssl
from collections import deque
from collections.abc import Collection
from functools import partial

from yarl import URL

from sidecar.cluster.engine import EngineUnavailable
from sidecar.proxy.connection import Connection

log = logging.getLogger(__name__)

# Less than a load balancer keeps an idle connection open.
_IDLE_SECONDS = 15


class Unreachable(OSError):
    """No connection was made, so nothing was sent. Its cause says why."""


class Node:
    def __init__(self, url: str, tls: ssl.SSLContext | None) -> None:
        self.url, self.busy, self.is_up = url, 0, True
        self._url = parts = URL(url)
        self.host, self.path = parts.host_port_subcomponent or "", parts.raw_path.rstrip("/")
        self._tls = tls if parts.scheme == "https" else None
        self._idle: deque[Connection] = deque()
        self._is_closed = False

    def mark(self, *, is_up: bool) -> None:
        if is_up != self.is_up:
            log.log(logging.INFO if is_up else logging.WARNING, "%s is %s.", self.url, "up again" if is_up else "down")
        self.is_up = is_up

    async def connect(self, patience: float) -> Connection:
        """To be given back with `release`."""
        while self._idle:
            if (connection := self._idle.pop()).is_reusable:
                return connection
        try:
            async with asyncio.timeout(patience):
                loop, url = asyncio.get_running_loop(), self._url
                made = partial(Connection, self.host)
                return (await loop.create_connection(made, url.raw_host or "", url.port or 0, ssl=self._tls))[1]
        except OSError as error:
            raise Unreachable from error

    def release(self, connection: Connection) -> None:
        if connection.is_reusable and not self._is_closed:
            connection.idle_since = asyncio.get_running_loop().time()
            self._idle.append(connection)
        else:
            connection.end()

    def close_idle(self, seconds: float = _IDLE_SECONDS) -> None:
        while self._idle and self._idle[0].idle_since <= asyncio.get_running_loop().time() - seconds:
            self._idle.popleft().end()

    def close(self) -> None:
        """Requests in flight go on."""
        self._is_closed = True
        self.close_idle(0)


class Nodes:
    def __init__(self, nodes: list[Node], in_flight: int, queue: int) -> None:
        self.all = nodes
        self._places, self._queue, self._queued = asyncio.Semaphore(in_flight), queue, 0

    @property
    def is_full(self) -> bool:
        return self._places.locked()

    async def enter(self) -> None:
        """Take a place, to be given back with `leave`."""
        if self.is_full and self._queued >= self._queue:
            raise EngineUnavailable(429, "too many requests wait for the engine")
        self._queued += 1
        try:
            await self._places.acquire()
        finally:
            self._queued -= 1

    def leave(self) -> None:
        self._places.release()

    def pick(self, tried: Collection[Node]) -> Node:
        """The least busy of the healthy ones, and among equals each in turn."""
        if len(self.all) == 1:
            return self.all[0]
        self.all.append(self.all.pop(0))
        return min(self.all, key=lambda node: (node in tried, not node.is_up, node.busy))

"""Which node gets a request, on which connection, and whether there is room for one more."""

import asyncio
import logging
import socket
import ssl
import time
from collections import deque
from collections.abc import Collection
from functools import partial

from aiohappyeyeballs import start_connection
from yarl import URL

from sidecar.cluster.engine import EngineUnavailable
from sidecar.proxy.connection import Connection

log = logging.getLogger(__name__)

# Less than a load balancer keeps an idle connection open.
_IDLE_SECONDS = 15
# How long one address of a host may stay silent before the next is tried too, as RFC 8305 advises.
_NEXT_ADDRESS_SECONDS = 0.25


class Unreachable(OSError):
    """No connection was made, so nothing was sent. Its cause says why."""


class Pool:
    """Connections to one node."""

    def __init__(self, url: str, tls: ssl.SSLContext | None) -> None:
        self._url = parts = URL(url)
        self.path = parts.raw_path.rstrip("/")
        self._tls = tls if parts.scheme == "https" else None
        self._idle: deque[Connection] = deque()
        self._is_closed = False

    def take_idle(self) -> Connection | None:
        """To be given back with `release`, like one from `connect`."""
        while self._idle:
            if (connection := self._idle.pop()).is_reusable:
                return connection
        return None

    async def connect(self, patience: float) -> Connection:
        try:
            async with asyncio.timeout(patience):
                loop, url = asyncio.get_running_loop(), self._url
                addresses = await loop.getaddrinfo(url.raw_host, url.port, type=socket.SOCK_STREAM)
                connected = await start_connection(addresses, happy_eyeballs_delay=_NEXT_ADDRESS_SECONDS)
                made = partial(Connection, url.host_port_subcomponent or "")
                name = url.raw_host if self._tls else None
                return (await loop.create_connection(made, sock=connected, ssl=self._tls, server_hostname=name))[1]
        except OSError as error:
            raise Unreachable from error

    def release(self, connection: Connection) -> None:
        if connection.is_reusable and not self._is_closed:
            connection.idle_since = time.monotonic()
            self._idle.append(connection)
        else:
            connection.end()

    def close_idle(self, seconds: float = _IDLE_SECONDS) -> None:
        while self._idle and self._idle[0].idle_since <= time.monotonic() - seconds:
            self._idle.popleft().end()

    def close(self) -> None:
        """Requests in flight go on."""
        self._is_closed = True
        self.close_idle(0)


class Node:
    def __init__(self, url: str) -> None:
        self.url, self.busy, self.is_up = url, 0, True

    def mark(self, *, is_up: bool) -> None:
        if is_up != self.is_up:
            log.log(logging.INFO if is_up else logging.WARNING, "%s is %s.", self.url, "up again" if is_up else "down")
        self.is_up = is_up


class Turns:
    """Picks the least busy of the healthy nodes, and among equals each in turn."""

    def __init__(self, nodes: list[Node]) -> None:
        self._nodes = deque(nodes)

    def pick(self, tried: Collection[Node]) -> Node:
        if len(self._nodes) == 1:
            return self._nodes[0]
        self._nodes.rotate(-1)
        return min(self._nodes, key=lambda node: (node in tried, not node.is_up, node.busy))


class Places:
    """For requests at the engine. `asyncio.Semaphore` makes a dozen calls even when there is room."""

    def __init__(self, in_flight: int, queue: int) -> None:
        self._free, self._queue = in_flight, queue
        self._waiting: deque[asyncio.Future[None]] = deque()

    def take(self) -> bool:
        """If one is free. It is to be given back with `leave`."""
        is_free = self._free > 0
        self._free -= is_free
        return is_free

    async def wait(self) -> None:
        if len(self._waiting) >= self._queue:
            raise EngineUnavailable(429, "too many requests wait for the engine")
        self._waiting.append(turn := asyncio.get_running_loop().create_future())
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.leave()
            elif turn in self._waiting:
                self._waiting.remove(turn)
            raise

    def leave(self) -> None:
        while self._waiting:
            if not (turn := self._waiting.popleft()).done():
                return turn.set_result(None)
        self._free += 1
        return None

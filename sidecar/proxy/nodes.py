"""Which node gets a request, and whether there is room for one more."""

import asyncio
import logging
from collections.abc import Collection

from sidecar.pipeline.engine import EngineUnavailable

log = logging.getLogger(__name__)


class Node:
    def __init__(self, url: str) -> None:
        self.url, self.busy, self.is_up = url, 0, True

    def mark(self, *, is_up: bool) -> None:
        if is_up != self.is_up:
            log.log(logging.INFO if is_up else logging.WARNING, "%s is %s.", self.url, "up again" if is_up else "down")
        self.is_up = is_up


class Nodes:
    def __init__(self, urls: list[str], in_flight: int, queue: int) -> None:
        self.all = [Node(url) for url in urls]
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

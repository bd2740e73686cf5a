"""Identical requests in flight share one upstream call, which lives as long as anyone waits for it."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

from sidecar.pipeline.engine import Oversized

T = TypeVar("T")


class _Flight(Generic[T]):
    __slots__ = ("task", "waiting")

    def __init__(self, task: asyncio.Task[T]) -> None:
        self.task = task
        self.waiting = 0


class Flights(Generic[T]):
    def __init__(self) -> None:
        self._flights: dict[Hashable, _Flight[T]] = {}

    async def share(self, key: Hashable, fetch: Callable[[], Coroutine[Any, Any, T]]) -> tuple[T, bool]:
        """The result, and whether it came from another request's call."""
        flight = self._flights.get(key)
        joined = flight is not None and not flight.task.done()
        if flight is None or not joined:
            flight = self._flights[key] = _Flight(asyncio.create_task(fetch()))
        flight.waiting += 1
        try:
            return await asyncio.shield(flight.task), joined
        finally:
            flight.waiting -= 1
            if not flight.waiting:
                if self._flights.get(key) is flight:
                    del self._flights[key]
                _abandon(flight.task)


def _abandon(task: asyncio.Task[T]) -> None:
    if not task.done():
        task.cancel()
    elif not task.cancelled() and isinstance(error := task.exception(), Oversized):
        # The last waiter claims it while the exception rises, so this closes only what nobody wanted.
        asyncio.get_running_loop().call_soon(error.discard)

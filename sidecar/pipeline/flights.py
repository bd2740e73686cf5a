"""Identical requests in flight share one upstream call, which lives as long as anyone waits for it."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

from sidecar.pipeline.engine import EngineUnavailable, Oversized

log = logging.getLogger(__name__)

T = TypeVar("T")

_MAX_DETACHED = 64


class _Flight(Generic[T]):
    __slots__ = ("task", "waiting")

    def __init__(self, task: asyncio.Task[T]) -> None:
        self.task = task
        self.waiting = 0


class Flights(Generic[T]):
    def __init__(self) -> None:
        self._flights: dict[Hashable, _Flight[T]] = {}
        self._detached: dict[Hashable, asyncio.Task[None]] = {}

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

    def detach(self, key: Hashable, fetch: Callable[[], Coroutine[Any, Any, object]]) -> None:
        """Run `fetch` with nobody waiting, unless it runs already or too many others do."""
        if key not in self._detached and len(self._detached) < _MAX_DETACHED:
            task = self._detached[key] = asyncio.create_task(_quietly(fetch))
            task.add_done_callback(lambda _: self._detached.pop(key))

    async def close(self) -> None:
        for task in self._detached.values():
            task.cancel()
        await asyncio.gather(*self._detached.values(), return_exceptions=True)


def _abandon(task: asyncio.Task[T]) -> None:
    if not task.done():
        task.cancel()
    elif not task.cancelled() and isinstance(error := task.exception(), Oversized):
        # The last waiter claims it while the exception rises, so this closes only what nobody wanted.
        asyncio.get_running_loop().call_soon(error.discard)


async def _quietly(fetch: Callable[[], Coroutine[Any, Any, object]]) -> None:
    try:
        await fetch()
    except Oversized as oversized:
        oversized.discard()
    except EngineUnavailable as error:
        log.debug("A background request failed: %s", error)
    except Exception:
        log.exception("A fault in a background request.")

"""Bookkeeping that no answer depends on. It is done once the request, or the answer, is on its way."""

import asyncio
import logging
from collections.abc import Callable

log = logging.getLogger(__name__)

_AT_THE_LATEST = 0.005
# One stall counts for little. Only a loop that stays this far behind is overloaded.
_OVERLOADED, _WORST_LAG, _SMOOTHING = 0.03, 0.06, 0.1


class Chores:
    def __init__(self, on_fault: Callable[[], object], clock: Callable[[], float]) -> None:
        self._queue: list[Callable[[], object]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._on_fault, self._clock = on_fault, clock
        self._queued_at = self._lag = 0.0

    def is_overloaded(self) -> bool:
        """Whether chores have lately been kept waiting by a busy event loop. It says so once, and measures anew."""
        if overloaded := self._lag > _OVERLOADED:
            self._lag = 0.0
        return overloaded

    def add(self, chore: Callable[[], object]) -> None:
        self._queue.append(chore)
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_AT_THE_LATEST, self.do)
            self._queued_at = self._clock()

    def do_next(self) -> None:
        """As soon as the caller has to wait, which is just after it has written to its socket."""
        if self._queue:
            asyncio.get_running_loop().call_soon(self.do)

    def do(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._lag += _SMOOTHING * (min(self._clock() - self._queued_at, _WORST_LAG) - self._lag)
        queue, self._queue, self._timer = self._queue, [], None
        for chore in queue:
            try:
                chore()
            except Exception:
                log.exception("A fault while keeping an answer.")
                self._on_fault()

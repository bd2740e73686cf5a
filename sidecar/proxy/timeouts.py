"""A timeout that is set and cleared for every request. A timer of its own each time would cost a tenth of a hit."""

import asyncio
from collections.abc import Callable
from math import inf

# The event loop counts in whole milliseconds, so a timer may fire that much early.
_RESOLUTION = 0.001


class Timeout:
    __slots__ = ("_deadline", "_expire", "_loop", "_timer", "_timer_at")

    def __init__(self, expire: Callable[[], object]) -> None:
        self._loop, self._expire = asyncio.get_running_loop(), expire
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = self._timer_at = inf

    def start(self, seconds: float) -> None:
        self._deadline = self._loop.time() + seconds
        if self._deadline < self._timer_at:
            self._set_timer()

    def stop(self) -> None:
        self._deadline = inf

    def close(self) -> None:
        """Lets go of its owner, which a waiting timer would keep alive."""
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._timer_at, self._expire = None, -inf, bool

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._timer_at = self._loop.call_at(self._deadline, self._look), self._deadline

    def _look(self) -> None:
        self._timer, self._timer_at = None, inf
        if self._deadline <= self._loop.time() + _RESOLUTION:
            self._expire()
        elif self._deadline < inf:
            self._set_timer()

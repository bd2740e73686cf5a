"""Promise 6: what the sidecar's own requests may hold of the engine at once, for all callers and workers together.

Each is reserved before its request is sent. Workers share the counts in memory, and each writes only its own cells.
"""

from array import array
from collections.abc import Callable
from math import inf

from sidecar.cluster.engine import NoRoom

MAX_REPLY_BYTES = 16 << 20
MAX_BYTES = 48 << 20
# Every request counts as this much at least, which also bounds how many are in flight.
_LEAST_BYTES = 1 << 20
# Large replies leave room for small ones, such as those that prove a caller's rights.
_SMALL_REPLY = 2 << 20
_FOR_SMALL_REPLIES = 8 << 20
# A node allows 300 by default, and the applications may need some.
MAX_CONTEXTS = 64
KEEP_ALIVE_SECONDS = 120
"""The engine closes a context that has not been used for so long."""
# It looks for those once a minute.
_ORPHAN_SECONDS = KEEP_ALIVE_SECONDS + 60
_QUIET_AFTER_TROUBLE = 5.0

CELLS_A_WORKER = 5


class Allowance:
    def __init__(self, clock: Callable[[], float], cells: "memoryview[float] | None" = None, worker: int = 0) -> None:
        """What a dead worker of this number had open is still open at the engine."""
        cells = cells if cells is not None else memoryview(array("d", [0] * CELLS_A_WORKER))
        self._bytes, self._contexts, self._orphans, self._orphans_until, self._quiet_until = (
            cells[kind::CELLS_A_WORKER] for kind in range(CELLS_A_WORKER)
        )
        self._clock, self._worker = clock, worker
        self._bytes[worker] = 0
        self.abandon_contexts(int(self._contexts[worker]))

    def take_bytes(self, limit: int, *, yields: bool) -> None:
        """For a reply of that size at most. Raises `NoRoom`, also if it yields to an engine that is in trouble."""
        most = MAX_BYTES if limit <= _SMALL_REPLY else MAX_BYTES - _FOR_SMALL_REPLIES
        if (yields and self.is_engine_in_trouble) or not self._take(self._bytes, max(limit, _LEAST_BYTES), most):
            raise NoRoom

    def give_back_bytes(self, limit: int) -> None:
        self._bytes[self._worker] -= max(limit, _LEAST_BYTES)

    def take_contexts(self, count: int, most: float = inf) -> bool:
        """`most` is a lower bound than the usual one, for an engine that allows few."""
        now = self._clock()
        orphans = sum(each for each, until in zip(self._orphans, self._orphans_until, strict=True) if now < until)
        return self._take(self._contexts, count, min(most, MAX_CONTEXTS) - orphans)

    def give_back_contexts(self, count: int) -> None:
        self._contexts[self._worker] -= count

    def abandon_contexts(self, count: int) -> None:
        """They may be open, and cannot be closed. So they count until the engine must have closed them."""
        if count:
            worker, now = self._worker, self._clock()
            earlier = self._orphans[worker] if now < self._orphans_until[worker] else 0
            self._orphans[worker], self._orphans_until[worker] = earlier + count, now + _ORPHAN_SECONDS
            self.give_back_contexts(count)

    def note_trouble(self) -> None:
        """The engine has refused a request for load, or failed to answer one."""
        self._quiet_until[self._worker] = self._clock() + _QUIET_AFTER_TROUBLE

    @property
    def is_engine_in_trouble(self) -> bool:
        return self._clock() < max(self._quiet_until)

    def _take(self, cells: "memoryview[float]", amount: int, most: float) -> bool:
        """It claims first and counts afterwards. Of two workers that do so at once, the later sees both claims."""
        cells[self._worker] += amount
        if sum(cells) <= most:
            return True
        cells[self._worker] -= amount
        return False

"""What time it is at the engine, which is where `now` is worked out. No I/O."""

from collections import deque
from math import inf
from typing import NamedTuple

_READ_EVERY = 10.0
_TRUSTED_FOR = 30.0


class ClockOffset(NamedTuple):
    """The nodes' time of day, less the sidecar's monotonic time. Those that were asked are all within the margin."""

    seconds: float
    margin: float


class Sample(NamedTuple):
    asked_at: float
    time_of_day: float
    answered_at: float


class EngineClock:
    def __init__(self) -> None:
        self._samples: deque[Sample] = deque()
        self._offset: ClockOffset | None = None
        self._tried_at = self._read_at = -inf

    def offset(self, now: float) -> ClockOffset | None:
        """None if it has not been read lately."""
        return self._offset if now - self._read_at < _TRUSTED_FOR else None

    def is_due(self, now: float) -> bool:
        return now - self._tried_at >= _READ_EVERY

    def record(self, samples: list[Sample], now: float) -> None:
        """Recent ones count too, as they may have reached other nodes. An empty list is a try that failed."""
        self._tried_at = now
        if not samples:
            return
        self._samples.extend(samples)
        while self._samples[0].answered_at < now - _TRUSTED_FOR and len(self._samples) > len(samples):
            self._samples.popleft()
        least = min(each.time_of_day - each.answered_at for each in self._samples)
        most = max(each.time_of_day - each.asked_at for each in self._samples)
        self._offset, self._read_at = ClockOffset((least + most) / 2, (most - least) / 2), now

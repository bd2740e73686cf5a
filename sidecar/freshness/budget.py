"""Which readings the searches repay. No I/O.

A reading is two requests, however many targets share it, and a little work on each of their shards. Targets that are
searched often enough to repay that together are polled. Any other is read when a search comes, from one allowance.
"""

from collections.abc import Callable, Iterable
from math import exp, inf

# A search that is answered here spares one request. A reading after a rest often takes more than two.
_SEARCHES_A_READING = 3
# Polls come a little more often than the interval, and now and then take further requests.
_SEARCHES_A_POLL = 2.5
# In searches a poll. The statistics of a shard cost up to a twentieth of a small search of it.
_LEAST_RATE = 0.05
_REMEMBERED_POLLS = 40
# In readings. It is enough for a person who tries some searches, and is less for each further target in use.
_MOST_ALLOWED, _MOST_FOR_A_CROWD, _LEAST_ALLOWED = 16.0, 2.0, -1.0
_POLLS_TO_ALLOW_ONE, _LONGEST_TO_ALLOW_ONE = 4, 1.0
# Searches that take the engine so many times as long as a reading allow one more.
_SEARCH_TIME_TO_ALLOW_ONE = 20
_SHORTEST_READING = 0.0025


class Pace:
    """How often a target is searched."""

    __slots__ = ("_aged_at", "_searches")

    def __init__(self) -> None:
        self._searches, self._aged_at = 0.0, -inf

    def count(self, searches: float, now: float, interval: float) -> None:
        if now - self._aged_at > interval:
            self._searches, self._aged_at = self._aged(now, interval), now
        self._searches += searches

    def surplus(self, now: float, interval: float, payback: float) -> float:
        """The searches in one poll, less what it costs to take the target along. One search shows no pace."""
        return (self._aged(now, interval) - 1) / _REMEMBERED_POLLS - _LEAST_RATE * payback

    def _aged(self, now: float, interval: float) -> float:
        return self._searches * exp((self._aged_at - now) / (_REMEMBERED_POLLS * interval))


def repay_polls(surpluses: Iterable[float], payback: float) -> bool:
    return sum(each for each in surpluses if each > 0) > _SEARCHES_A_POLL * payback


class Allowance:
    """For the readings of all targets that are not polled."""

    def __init__(self, search_seconds: Callable[[], float], now: float) -> None:
        """`search_seconds` is what all searches so far have cost the engine, or would have."""
        self._search_seconds = search_seconds
        self._readings, self._settled_at, self._settled_seconds = _MOST_ALLOWED, now, search_seconds()
        self._reading_seconds = _SHORTEST_READING

    def note_reading(self, seconds: float) -> None:
        """A busy engine is slow at searches and at readings alike, so one is held against the other."""
        self._reading_seconds = (self._reading_seconds + max(seconds, _SHORTEST_READING)) / 2

    def count(self, searches: float, payback: float) -> None:
        self._readings += searches / max(_SEARCHES_A_READING * payback, 1)

    @property
    def has_one(self) -> bool:
        return self._readings >= 1

    def take(self, now: float, interval: float, targets: int) -> bool:
        """One that is refused counts too, so that a crowd of quiet targets gets none at all."""
        seconds = self._search_seconds()
        earned = (now - self._settled_at) / min(_POLLS_TO_ALLOW_ONE * interval, _LONGEST_TO_ALLOW_ONE)
        earned += (seconds - self._settled_seconds) / (_SEARCH_TIME_TO_ALLOW_ONE * self._reading_seconds)
        self._settled_at, self._settled_seconds = now, seconds
        most = max(_MOST_ALLOWED - targets, _MOST_FOR_A_CROWD)
        self._readings = max(min(self._readings + earned, most) - 1, _LEAST_ALLOWED)
        return self._readings >= 0

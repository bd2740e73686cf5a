"""Whom the engine has lately let in. A hit never reaches the engine, and would outlive a revoked password."""

from collections.abc import Hashable
from math import inf

from cachetools import FIFOCache

_MAX_REMEMBERED = 20_000


# The identity, the endpoint and the target, as rights may differ with each.
Door = tuple[bytes, str, Hashable]


class Acceptance:
    def __init__(self) -> None:
        self._accepted_at: FIFOCache[Door, float] = FIFOCache(_MAX_REMEMBERED)
        self._refused_at: dict[bytes, float] = {}
        """A 401 is of the credentials themselves, and closes all their doors."""

    def was_accepted(self, door: Door, since: float) -> bool:
        try:
            return self._accepted_at[door] > max(since, self._refused_at.get(door[0], since))
        except KeyError:
            return False

    def was_refused(self, door: Door, since: float) -> bool:
        return self._refused_at.get(door[0], -inf) >= since

    def note(self, door: Door, status: int, asked_at: float) -> None:
        if status == 200:
            self._accepted_at[door] = max(asked_at, self._accepted_at.get(door, -inf))
        elif status == 403:
            self._accepted_at.pop(door, None)
        elif status == 401:
            if len(self._refused_at) >= _MAX_REMEMBERED:
                self._refused_at.clear()
                self._accepted_at.clear()
            self._accepted_at.pop(door, None)
            self._refused_at[door[0]] = max(asked_at, self._refused_at.get(door[0], -inf))

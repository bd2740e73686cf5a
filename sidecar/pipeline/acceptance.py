"""Whom the engine has lately let in. A hit never reaches the engine, and would outlive a revoked password."""

from collections.abc import Hashable
from math import inf

from cachetools import FIFOCache

_MAX_REMEMBERED = 20_000


class Acceptance:
    def __init__(self) -> None:
        self._accepted_at: FIFOCache[Hashable, float] = FIFOCache(_MAX_REMEMBERED)

    def was_accepted(self, door: Hashable, since: float) -> bool:
        """`door` is the identity, the endpoint and the target, as rights may differ with each."""
        try:
            return self._accepted_at[door] > since
        except KeyError:
            return False

    def note(self, door: Hashable, status: int, asked_at: float) -> None:
        if status == 200:
            self._accepted_at[door] = max(asked_at, self._accepted_at.get(door, -inf))
        elif status in (401, 403):
            self._accepted_at.pop(door, None)

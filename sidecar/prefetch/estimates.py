"""What the model needs, learned online: how often pages are turned, and what a request costs."""

from collections.abc import Hashable

from sidecar.prefetch.model import Costs

DEPTHS = 3
"""Page one, page two, and all later ones."""
_MEMORY = 0.999
# An estimate leans on the coarser one as much as on this many views. The coarsest is that nobody turns.
_DOUBT = 20
_MOST_LIKELY = 0.9
# Measured, against the part of a request that does not grow: showing one hit, and one rank on one shard.
_A_HIT, _A_HIGHLIGHTED_HIT, _A_RANK = 0.025, 0.16, 0.0004
# What 10 KB in a full cache cost, in the hits that they push out.
_SPACE = 0.03
# The prior for a hit's cost counts as much as 30 requests that differ by ten hits.
_PRIOR_WEIGHT = 3000
_FIT_MEMORY = 0.998


class _Share:
    __slots__ = ("turns", "views")

    def __init__(self) -> None:
        self.turns = self.views = 0.0

    def estimate(self, coarser: float) -> float:
        return min((self.turns + _DOUBT * coarser) / (self.views + _DOUBT), _MOST_LIKELY)


class PageTurns:
    """For one target. A kind is any small class of queries."""

    def __init__(self) -> None:
        self._shares: dict[Hashable, _Share] = {}

    def note_view(self, kind: Hashable, depth: int) -> None:
        for share in self._chain(kind, depth):
            share.turns, share.views = share.turns * _MEMORY, share.views * _MEMORY + 1

    def note_turn(self, kind: Hashable, depth: int) -> None:
        """From the page of that depth, counted from 0, to the next."""
        for share in self._chain(kind, depth):
            share.turns += 1

    def chance(self, kind: Hashable, depth: int) -> float:
        chance = 0.0
        for share in self._chain(kind, depth):
            chance = share.estimate(chance)
        return chance

    def geometric(self, kind: Hashable, depth: int) -> float:
        """The one p under which as many further pages would be seen."""
        first, second, later = (self.chance(kind, depth + step) for step in range(DEPTHS))
        further = first * (1 + second / (1 - later))
        return further / (1 + further)

    def _chain(self, kind: Hashable, depth: int) -> list[_Share]:
        depth = min(depth, DEPTHS - 1)
        return [self._shares.get(key) or self._shares.setdefault(key, _Share()) for key in (None, depth, (kind, depth))]


class CostFit:
    """A line through the engine's latencies against the hits asked for."""

    def __init__(self, *, highlights: bool) -> None:
        self._prior = _A_HIGHLIGHTED_HIT if highlights else _A_HIT
        self._count = self._hits = self._seconds = self._hits_squared = self._product = self._bytes = 0.0

    def note(self, hits: int, seconds: float, size: int) -> None:
        if self._count > 5:
            seconds = min(seconds, 4 * self._seconds / self._count)
        self._count = self._count * _FIT_MEMORY + 1
        self._hits = self._hits * _FIT_MEMORY + hits
        self._seconds = self._seconds * _FIT_MEMORY + seconds
        self._hits_squared = self._hits_squared * _FIT_MEMORY + hits * hits
        self._product = self._product * _FIT_MEMORY + hits * seconds
        self._bytes = self._bytes * _FIT_MEMORY + size

    def costs(self, page_size: int, shards: int, fullness: float) -> Costs:
        """`fullness` is the share of the cache that is in use."""
        count = self._count or 1
        hits, seconds = self._hits / count or page_size, self._seconds / count or 1
        expected = self._prior * seconds / (1 + self._prior * hits)
        spread, together = self._hits_squared - self._hits * hits, self._product - self._hits * seconds
        a_hit = (together + _PRIOR_WEIGHT * expected) / (max(spread, 0) + _PRIOR_WEIGHT)
        a_hit = min(max(a_hit, expected / 4), 0.9 * seconds / hits)
        request = seconds - a_hit * hits
        a_rank = min(_A_RANK * shards * request, a_hit / 2)
        space = _SPACE * request * fullness * page_size * self._bytes / (self._hits or 1) / 10_240
        return Costs(space, request, a_rank, (a_hit - a_rank) * page_size, lambda pages: pages * page_size)

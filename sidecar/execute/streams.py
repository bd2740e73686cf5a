"""What the thesis computes from a log: the stream metrics (4.1.2) and the orders for filling a cache (4.2.4.5)."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from sidecar.execute.cover import greedy_cover

Query = frozenset[str]
# Longer queries have too many subsets to try.
_LARGEST_SUBSET = 4


class StreamMetrics(NamedTuple):
    iqr: float
    """The share of identical queries."""
    scd: float
    """The share whose terms split exactly into other queries."""
    pescd: float
    """The share of which other queries cover at least a part. As in the thesis, that includes the exact covers."""


def stream_metrics(stream: Sequence[Query]) -> StreamMetrics:
    counts, exact, partial = Counter(stream), 0, 0
    for query, count in counts.items():
        chosen, left = greedy_cover(sorted(query), counts, min(len(query) - 1, _LARGEST_SUBSET))
        exact += count * bool(chosen and not left)
        partial += count * bool(chosen)
    return StreamMetrics(1 - len(counts) / len(stream), exact / len(stream), partial / len(stream))


def _proper_subsets(query: Query, among: Mapping[Query, int]) -> Iterator[Query]:
    for size in range(1, min(len(query), _LARGEST_SUBSET + 1)):
        yield from (subset for subset in map(frozenset, combinations(query, size)) if subset in among)


def _frequency(counts: Mapping[Query, int], sizes: Mapping[Query, int]) -> dict[Query, float]:
    return dict(counts)


def _shortest_first(counts: Mapping[Query, int], sizes: Mapping[Query, int]) -> dict[Query, float]:
    """Level by level from the minimal queries upwards, and by frequency within a level."""
    levels: dict[Query, int] = {}
    for query in sorted(counts, key=len):
        subsets = list(_proper_subsets(query, counts))
        next_below = [subset for subset in subsets if not any(subset < other for other in subsets)]
        levels[query] = min((levels[subset] + 1 for subset in next_below), default=0)
    return {query: -level - 1 / (1 + counts[query]) for query, level in levels.items()}


def _frequency_by_size(counts: Mapping[Query, int], sizes: Mapping[Query, int]) -> dict[Query, float]:
    return {query: count / max(sizes[query], 1) for query, count in counts.items()}


def _sipoco(counts: Mapping[Query, int], sizes: Mapping[Query, int]) -> dict[Query, float]:
    """Size, popularity and coverage: a query also earns the value of each that it could help to cover."""
    values: dict[Query, float] = defaultdict(float)
    for query, value in _frequency_by_size(counts, sizes).items():
        for each in (query, *_proper_subsets(query, counts)):
            values[each] += value
    return values


STRATEGIES: dict[str, Callable[[Mapping[Query, int], Mapping[Query, int]], dict[Query, float]]] = {
    "frequency": _frequency,
    "shortest_first": _shortest_first,
    "frequency_by_size": _frequency_by_size,
    "sipoco": _sipoco,
}
"""From each query's frequency and the size of its answer, to its priority."""
NEEDS_SIZES = ("frequency_by_size", "sipoco")

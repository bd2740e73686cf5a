"""The greedy exact set cover (the thesis's Algorithms 1 and 2)."""

from collections.abc import Container, Hashable, Sequence
from itertools import combinations
from typing import TypeVar

T = TypeVar("T", bound=Hashable)


def greedy_cover(
    terms: Sequence[T], cached: Container[frozenset[T]], largest: int
) -> tuple[list[frozenset[T]], list[T]]:
    """Disjoint cached sets of up to `largest` terms, the largest first, and the terms that they leave over."""
    chosen, left = [], list(terms)
    for size in range(min(largest, len(left)), 0, -1):
        for candidate in map(frozenset, combinations(list(left), size)):
            if candidate in cached and candidate.issubset(left):
                chosen.append(candidate)
                left = [term for term in left if term not in candidate]
    return chosen, left

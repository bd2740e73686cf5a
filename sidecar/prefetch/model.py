"""The cost of a session, and the depth that makes it least (sections 2 and 4)."""

import math
from collections.abc import Callable
from typing import NamedTuple


class Costs(NamedTuple):
    a: float
    """The cache space of one page."""
    b: float
    """One request, however deep."""
    c: float
    """Each result that is asked of a shard."""
    d: float
    """Merging, loading and highlighting one page."""
    shard_depth: Callable[[int], int]
    """From pages to the results asked of each shard."""

    def request(self, pages: int) -> float:
        return self.b + self.c * self.shard_depth(pages) + self.d * pages

    def work(self, pages: int, p: float) -> float:
        """W(r): the expected cost of a session."""
        return self.a * pages + self.request(pages) / (1 - p**pages)


def optimal_pages(costs: Costs, p: float, most: float = math.inf) -> tuple[int, int]:
    """Algorithm OP. Gives the best depth, and the last that it had to try."""
    best, pages, limit = 1, 1, most + 1
    while pages < limit:
        limit = min(limit, pages + p**pages * costs.request(pages) / ((1 - p**pages) * (costs.a + costs.d)))
        if costs.work(pages, p) < costs.work(best, p):
            best = pages
        pages += 1
    return best, pages - 1


def deepest_needed(p: float, epsilon: float) -> int:
    """Section 4.2: no depth beyond this gains more than `epsilon`."""
    return max(math.ceil(round(math.log(epsilon) / math.log(p), 9)), 1) if p > 0 else 1


def good_pages(costs: Costs, p: float, epsilon: float, most: int) -> int:
    """The fewest pages whose work is within `epsilon` of the best. Each one more delays the first."""
    best, _ = optimal_pages(costs, p, min(most, deepest_needed(p, epsilon)))
    return next(pages for pages in range(1, best + 1) if costs.work(pages, p) <= costs.work(best, p) * (1 + epsilon))

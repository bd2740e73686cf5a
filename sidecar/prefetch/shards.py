"""How deep each shard must be asked, if the best results fall on the shards at random (sections 5 and 6)."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np


def chance_of_no_loss(results: int, shards: int, depth: int) -> float:
    """P(n, m, l): that no shard has more than `depth` of the best `results`.

    The shards' counts are independent Poisson counts, given their sum. That avoids the paper's huge integers.
    """

    def poisson(count: int, mean: float) -> float:
        return math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))

    one, together = np.array([poisson(count, results / shards) for count in range(depth + 1)]), np.ones(1)
    for _ in range(shards):
        together = np.convolve(together, one)[: results + 1]
    return float(together[results]) / poisson(results, results) if len(together) > results else 0.0


@lru_cache(maxsize=1024)
def shard_depth(results: int, shards: int, quality: float) -> int:
    """l_q: the least depth that loses nothing with at least that chance."""
    depths = range(math.ceil(results / shards), results)
    return next((depth for depth in depths if chance_of_no_loss(results, shards, depth) >= quality), results)


def chances_of_loss(exhausted: Sequence[int], shards: int) -> list[float]:
    """Proposition 4: the chance that a merge has lost 0, 1, 2... results.

    `exhausted[t]` is how many shards had no results left once t + 1 were merged.
    """
    chances = [1.0]
    for merged in range(1, len(exhausted)):
        later = [0.0] * (merged + 1)
        for lost, chance in enumerate(chances):
            risk = exhausted[merged - lost - 1] / shards
            later[lost] += chance * (1 - risk)
            later[lost + 1] += chance * risk
        chances = later
    return chances

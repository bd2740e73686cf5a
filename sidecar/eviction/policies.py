"""The policies that can be chosen in the settings."""

from collections.abc import Callable
from typing import Any

from sidecar.eviction.baselines import LruStore, RankedStore, frequency, landlord, recency
from sidecar.eviction.features import FeatureCache
from sidecar.eviction.store import Store, V

POLICIES = ("features", "lru", "lfu", "sdc", "landlord")
DYNAMIC_SHARE = 0.2

_PARTS = {
    "lfu": [(1.0, frequency)],
    # A proxy has no training log to fill the static part from, so that part follows the counts as they come.
    "sdc": [(DYNAMIC_SHARE, recency), (1 - DYNAMIC_SHARE, frequency)],
    "landlord": [(1.0, landlord)],
}


def make_store(
    policy: str,
    maxsize: int,
    getsizeof: Callable[[V], int] | None = None,
    *,
    is_dead: Callable[[V], bool] | None = None,
    with_words: bool = False,
) -> Store[Any, V]:
    if policy == "features":
        return FeatureCache(maxsize, getsizeof, is_dead=is_dead, with_words=with_words)
    if policy == "lru":
        return LruStore(maxsize, getsizeof)
    return RankedStore(maxsize, getsizeof, _PARTS[policy])

"""Runs policies over a trace: those that ship, the paper's other baselines, and two that know the future.

The first half of a trace warms a policy up from cold, and the second is measured.
"""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from sidecar.eviction.baselines import Priority, RankedStore, Standing, frequency, landlord, recency, weighted_frequency
from sidecar.eviction.policies import DYNAMIC_SHARE, POLICIES, make_store
from sidecar.eviction.store import Store, Traits


class Access(NamedTuple):
    key: bytes
    size: int
    traits: Traits


class Outcome(NamedTuple):
    hit_ratio: float
    cost_saved: float
    """As a share of all cost."""


Trace = Sequence[Access]
Sizer = Callable[[int], int] | None
# From a trace, a capacity and the sizer of a store in bytes (None counts entries), to which requests were hits.
Policy = Callable[[Trace, int, Sizer], list[bool]]

# Section 4.3: a query seen once or twice is less likely to return than its count suggests. These are Good-Turing
# factors for Zipf's law, (k - 0.9) / k; the paper searched for its own.
_RARE_DISCOUNT = 0.9
_COST_CLASSES_AN_OCTAVE = 4


def simulate(policy: str, trace: Trace, capacity: int, *, in_bytes: bool) -> Outcome:
    return outcome(trace, SIMULATED[policy](trace, capacity, int if in_bytes else None))


def outcome(trace: Trace, hits: Sequence[bool]) -> Outcome:
    half = len(trace) // 2
    costs = [access.traits.cost for access in trace[half:]]
    saved = sum(cost for cost, hit in zip(costs, hits[half:], strict=True) if hit)
    return Outcome(sum(hits[half:]) / len(costs), saved / (sum(costs) or 1))


def unbounded(trace: Trace) -> Outcome:
    first = {access.key: at for at, access in reversed(list(enumerate(trace)))}
    return outcome(trace, [first[access.key] < at for at, access in enumerate(trace)])


def drive(store: Store[bytes, int], trace: Trace) -> list[bool]:
    hits = []
    for key, size, traits in trace:
        hits.append(key in store)
        if hits[-1]:
            store.touch(key, traits.user)
        else:
            store.put(key, size, traits)
    return hits


def _shipped(name: str, trace: Trace, capacity: int, sizer: Sizer) -> list[bool]:
    return drive(make_store(name, capacity, sizer, with_words=True), trace)


def _with_full_history(priorities: Sequence[Priority], trace: Trace, capacity: int, sizer: Sizer) -> list[bool]:
    shares = (1.0,) if len(priorities) == 1 else (DYNAMIC_SHARE, 1 - DYNAMIC_SHARE)
    return drive(RankedStore(capacity, sizer, list(zip(shares, priorities, strict=True)), counts={}), trace)


def _discounted(entry: Standing) -> float:
    return weighted_frequency(entry) * (entry.count - _RARE_DISCOUNT) / entry.count


def _trained(weighted: bool, trace: Trace, capacity: int, sizer: Sizer) -> list[bool]:
    """SDC as published: the static part is filled once, from the first half."""
    training = trace[: len(trace) // 2]
    counts, static, room = Counter(access.key for access in training), set(), capacity * (1 - DYNAMIC_SHARE)

    def size(access: Access) -> int:
        return access.size if sizer else 1

    def worth(access: Access) -> float:
        return counts[access.key] * (access.traits.cost / size(access) if weighted else 1)

    for access in sorted({access.key: access for access in training}.values(), key=worth, reverse=True):
        if size(access) <= room:
            static.add(access.key)
            room -= size(access)
    dynamic = make_store("landlord" if weighted else "lru", int(capacity * DYNAMIC_SHARE + room), sizer)
    others = iter(drive(dynamic, [access for access in trace if access.key not in static]))
    return [access.key in static or next(others) for access in trace]


def _clairvoyant(weighted: bool, trace: Trace, capacity: int, sizer: Sizer) -> list[bool]:
    """Belady evicts what is needed last. Future Known evicts the least cost for the distance to its next use."""
    next_use = [0] * len(trace)
    upcoming: dict[bytes, int] = {}
    for at in reversed(range(len(trace))):
        next_use[at], upcoming[trace[at].key] = upcoming.get(trace[at].key, 0), at
    # Among entries of like cost the farthest is the poorest, so there is one heap for each class of cost.
    heaps: dict[float, list[tuple[int, bytes]]] = {}
    sizes: dict[bytes, int] = {}
    held, hits = 0, []
    for now, (key, size, traits) in enumerate(trace):
        hits.append(key in sizes)
        held -= sizes.pop(key, 0)
        if not next_use[now]:
            continue
        sizes[key] = size if sizer else 1
        held += sizes[key]
        density = max(traits.cost, 1e-9) / sizes[key] if weighted else 1
        cost = 2 ** (round(math.log2(density) * _COST_CLASSES_AN_OCTAVE) / _COST_CLASSES_AN_OCTAVE)
        heapq.heappush(heaps.setdefault(cost, []), (-next_use[now], key))
        while held > capacity:
            _, cost = min(
                (each / (-heap[0][0] - now), each) for each, heap in heaps.items() if heap and -heap[0][0] > now
            )
            held -= sizes.pop(heapq.heappop(heaps[cost])[1])
    return hits


SIMULATED: dict[str, Policy] = {
    **{name: partial(_shipped, name) for name in POLICIES},
    "lfu-full": partial(_with_full_history, [frequency]),
    "lfu-w": partial(_with_full_history, [weighted_frequency]),
    "sdc-trained": partial(_trained, False),
    "sdc-w": partial(_trained, True),
    "hybrid1": partial(_with_full_history, [recency, weighted_frequency]),
    "hybrid2": partial(_with_full_history, [landlord, weighted_frequency]),
    "hybrid1-g": partial(_with_full_history, [recency, _discounted]),
    "hybrid2-g": partial(_with_full_history, [landlord, _discounted]),
    "belady": partial(_clairvoyant, False),
    "future-known": partial(_clairvoyant, True),
}

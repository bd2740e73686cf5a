"""Frequent sets of terms as lists of their own, and a plan's cover by them."""

from collections.abc import Callable, Sequence

from sidecar.composition.cover import greedy_cover
from sidecar.composition.lists import term_set
from sidecar.eviction import Traits
from sidecar.pipeline.ranking.snapshots import Held, Snapshot, Stream
from sidecar.pipeline.ranking.stocking import Stock
from sidecar.search.plans import Leaf, Plan, is_plain_sum, plain_sum

_LARGEST, _FREQUENT, _MAX_SETS, _MAX_TERMS = 3, 4, 500, 8
# Only one search in so many is counted.
_SAMPLED = 3
# Building a longer one would hold the event loop.
_MAX_POSTINGS = 15_000
# It saves the sidecar a little time, and the engine none while its terms are held. So it is the first to go.
_TRAITS = Traits(cost=1e-5)

Cover = tuple[Plan, list[Held | None], list[tuple[Leaf, ...]]]
"""A plan, the list of each of its leaves, and the original leaves that each stands for."""


def can_be_covered(plan: Plan) -> bool:
    return 1 < len(plan.leaves) <= _MAX_TERMS and is_plain_sum(plan)


def covered(plan: Plan, snapshot: Snapshot, held_for: Callable[[Leaf], Held | None]) -> Cover:
    sets: list[tuple[tuple[Leaf, ...], Held | None]] = []
    if snapshot.term_sets and can_be_covered(plan):
        by_clause = {leaf.clause: leaf for leaf in plan.leaves}
        for clauses in greedy_cover(list(by_clause), snapshot.term_sets, _LARGEST)[0]:
            members = tuple(by_clause[clause] for clause in sorted(clauses))
            if (held := held_for(_leaf_for(members))) is None:
                snapshot.term_sets.discard(clauses)
            else:
                sets.append((members, held))
    inside = {leaf for members, _ in sets for leaf in members}
    parts = sets + [((leaf,), held_for(leaf)) for leaf in plan.leaves if leaf not in inside]
    if sets:
        plan = Plan(plain_sum(len(parts)), tuple(_leaf_for(members) for members, _ in parts))
    return plan, [held for _, held in parts], [members for members, _ in parts]


def note_sets(stock: Stock, stream: Stream, leaves: Sequence[Leaf], helds: Sequence[Held]) -> None:
    """Count the runs of neighbouring terms in a plain sum, and build one that has become frequent."""
    snapshot = stream.snapshot
    if helds[0].snapshot is not snapshot or len(snapshot.term_sets) >= _MAX_SETS or stream.demand.searches % _SAMPLED:
        return
    for size in range(min(_LARGEST, len(leaves)), 1, -1):
        for start in range(len(leaves) - size + 1):
            run = sorted(
                zip(leaves[start : start + size], helds[start : start + size], strict=True),
                key=lambda each: each[0].clause,
            )
            members, lists = tuple(leaf for leaf, _ in run), [held.list for _, held in run]
            if (
                any(each.floor is not None or each.seq_nos is not None for each in lists)
                or sum(each.total for each in lists) > _MAX_POSTINGS
            ):
                continue
            if stock.term_sets_seen.add(repr((stream.key, [leaf.clause for leaf in members]))) >= _FREQUENT:
                oldest = min((held for _, held in run), key=lambda held: held.fetched_at)
                built = Held(term_set(lists), snapshot, oldest.stamp, oldest.fetched_at, oldest.arrived_at)
                stock.store.put(snapshot.key(_leaf_for(members)), built, _TRAITS)
                snapshot.term_sets.add(frozenset(leaf.clause for leaf in members))
                return


def _leaf_for(members: tuple[Leaf, ...]) -> Leaf:
    return members[0] if len(members) == 1 else Leaf(b"+".join(leaf.clause for leaf in members))

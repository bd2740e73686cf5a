"""Rules out, from their lists, that two fuzzy words have expanded to a common term."""

from collections.abc import Mapping

from sidecar.index.following.slots import NO_SLOTS
from sidecar.index.layout import Layout
from sidecar.index.postings.lists import DEAD, TermList
from sidecar.query.plans import Leaf, Plan
from sidecar.query.shared_terms import Suspect, suspects_in

_SAMPLE = 200


def are_ruled_out(plan: Plan, held: Mapping[Leaf, TermList], layout: Layout) -> bool:
    """Raises `Refusal`."""
    suspects = suspects_in(plan, lambda leaf: _is_on_every_shard(held[plan.leaves[leaf]], layout))
    return all(suspect.term in held and _is_ruled_out(suspect, plan, held, layout) for suspect in suspects)


def _is_ruled_out(suspect: Suspect, plan: Plan, held: Mapping[Leaf, TermList], layout: Layout) -> bool:
    """A word that has expanded to a term has all its documents. Each shard expands by itself."""
    docs = held[suspect.term].docs
    if not len(docs) or layout.shards > 1:
        return not len(docs)
    docs = docs[:_SAMPLE]
    docs = docs if layout.slots is NO_SLOTS else docs[layout.slots.docs.take(docs) != DEAD]
    lists = (held[plan.leaves[leaf]] for leaf in (suspect.one, suspect.other))
    return any(each.floor is None and not each.contains(docs).all() for each in lists)


def _is_on_every_shard(listed: TermList, layout: Layout) -> bool:
    """As far as a sample shows."""
    if layout.shards == 1:
        return listed.length > 0
    return layout.reach_every_shard(layout.positions_in(listed.docs[:: listed.length // _SAMPLE + 1]))

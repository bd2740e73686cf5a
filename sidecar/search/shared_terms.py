"""Whether a plan's score is still a sum over its leaves.

Lucene merges nested disjunctions, and folds equal terms in them into one, with the statistics of the first. A fuzzy
word gives all its expansions the statistics of the commonest. So a term that two leaves share may score otherwise.
"""

from collections.abc import Callable
from itertools import combinations

from rapidfuzz.distance import DamerauLevenshtein

from sidecar.search.plans import Best, Clauses, Node, Plan, Product, Reach


class _Shared(Exception):
    pass


def may_share_terms(plan: Plan, is_on_every_shard: Callable[[int], bool]) -> bool:
    """The function tells whether a leaf is sure to have a match on each."""

    def stays(node: Node) -> bool:
        """Whether no shard rewrites it to nothing."""
        if isinstance(node, int):
            return plan.leaves[node].term is not None or is_on_every_shard(node)
        if isinstance(node, Clauses):
            required, optional = node.must + node.filters, sum(map(stays, node.should))
            return all(map(stays, required)) and optional >= node.minimum and not node.excluded
        return any(map(stays, node.children)) if isinstance(node, Best) else stays(node.query)

    def merged(node: Node) -> set[Reach]:
        """What may be merged into a disjunction round it."""
        if isinstance(node, int):
            return {plan.reaches[node]} if node in plan.reaches else set()
        if isinstance(node, Product):
            merged(node.query)
            return set()
        if isinstance(node, Best):
            inside = set().union(*map(merged, node.children))
            # From Lucene 10.5 on, a `dis_max` that is left with one query becomes that query.
            return set() if sum(map(stays, node.children)) > 1 else inside
        optional, required = list(map(merged, node.should)), list(filter(None, map(merged, node.must)))
        for ones, others in combinations(optional, 2):
            if any(_overlap(one, other) for one in ones for other in others):
                raise _Shared
        return set().union(*optional, *required * (len(required) == 1))

    try:
        merged(plan.root)
    except _Shared:
        return True
    return False


def _overlap(one: Reach, other: Reach) -> bool:
    if not (one.is_blended or other.is_blended) or (one.field not in (other.field, "") and other.field):
        return False
    if one.term is None or other.term is None:
        return True
    edits = one.edits + other.edits
    return DamerauLevenshtein.distance(one.term, other.term, score_cutoff=edits) <= edits

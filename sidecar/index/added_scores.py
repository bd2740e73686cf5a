"""Scores that the engine adds to those of any query, as the security plugin does for each document filter that matches.

They would count once in every list. So a list is asked for with a boost that makes them vanish in the rounding, and is
divided by it again. A power of two changes no other bit. What the engine adds is then one more list of each plan.
"""

from msgspec.structs import replace

from sidecar.query.plans import Clauses, Leaf, Plan

BOOST = 1 << 48
_ADDED = Leaf(b'{"constant_score":{"filter":{"match_all":{}},"boost":0}}', is_added_score=True)


def needs_boost(leaf: Leaf) -> bool:
    return leaf.scored and not leaf.is_added_score


def boosted(leaf: Leaf) -> Leaf:
    return replace(leaf, clause=b'{"bool":{"must":%s,"boost":%d}}' % (leaf.clause, BOOST))


def with_added_score(plan: Plan) -> Plan:
    return replace(plan, root=Clauses((plan.root, len(plan.leaves))), leaves=(*plan.leaves, _ADDED))

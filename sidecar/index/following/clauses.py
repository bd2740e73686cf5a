"""Which clauses match and score a document whatever the other documents are, so that their lists can be followed."""

import msgspec

from sidecar.query.plans import Leaf

_BY_ITSELF = frozenset(
    """term terms range exists ids prefix wildcard match match_phrase match_all match_none geo_distance
    geo_bounding_box""".split()
)
# A plan has `terms` and `range` at the top of a scored leaf only on fields where they give a constant.
_CONSTANT = frozenset("constant_score terms range exists ids match_all".split())
# With these, a clause stands for those terms of the index that rank best, or are rare enough.
_EXPANSIONS = frozenset({"fuzziness", "rewrite", "cutoff_frequency"})


def can_be_followed(leaf: Leaf) -> bool:
    """For one that is not a term's."""
    try:
        clause = msgspec.json.decode(leaf.clause)
    except ValueError:  # A number is too large for Python.
        return False
    if (own := clause.get("function_score")) is not None and "query" not in own:
        functions = own.get("functions", [])
        every = [own, *functions] if isinstance(functions, list) else [own, functions]
        return all(_matches_by_itself(each.get("filter", [])) for each in every)
    return (not leaf.scored or not _CONSTANT.isdisjoint(clause)) and _matches_by_itself(clause)


def _matches_by_itself(clause: object) -> bool:
    if isinstance(clause, list):
        return all(map(_matches_by_itself, clause))
    if not isinstance(clause, dict) or len(clause) != 1:
        return False
    ((kind, body),) = clause.items()
    if kind in ("bool", "constant_score"):
        return all(_matches_by_itself(body.get(part, [])) for part in ("must", "should", "filter", "must_not"))
    options = (each for each in body.values() if isinstance(each, dict))
    return kind in _BY_ITSELF and all(_EXPANSIONS.isdisjoint(each) for each in options)

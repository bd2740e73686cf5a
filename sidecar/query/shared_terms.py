"""Whether a plan's score is still a sum over its leaves.

Lucene merges nested disjunctions, and folds equal terms in them into one, with the statistics of the first. A fuzzy
word gives all its expansions the statistics of the commonest. So a term that two leaves share may score otherwise.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import combinations, product
from typing import NamedTuple

from rapidfuzz.distance import DamerauLevenshtein

from sidecar.query.plans import Best, Clauses, Leaf, Node, Plan, Product, Reach, term_leaf
from sidecar.query.refusal import Obstacle, Refusal

# Each takes a list to rule out.
_MAX_SUSPECTS = 16
# Finding the terms between longer words would hold the event loop.
_LONGEST_WORD = 12


class Suspect(NamedTuple):
    """A term that two leaves may both expand to, if the index has it."""

    term: Leaf
    one: int
    other: int


def suspects_in(plan: Plan, is_on_every_shard: Callable[[int], bool]) -> list[Suspect]:
    """The function tells whether a leaf is sure to have a match on each. Raises `Refusal` if they cannot be listed."""
    suspects: list[Suspect] = []

    def stays(node: Node) -> bool:
        """Whether no shard rewrites it to nothing."""
        if isinstance(node, int):
            return plan.leaves[node].term is not None or is_on_every_shard(node)
        if isinstance(node, Clauses):
            required, optional = node.must + node.filters, sum(map(stays, node.should))
            return all(map(stays, required)) and optional >= node.minimum and not node.excluded
        return any(map(stays, node.children)) if isinstance(node, Best) else stays(node.query)

    def merged(node: Node) -> list[int]:
        """The leaves that may be merged into a disjunction round it."""
        if isinstance(node, int):
            return [node] if node in plan.reaches else []
        if isinstance(node, Product):
            merged(node.query)
            return []
        if isinstance(node, Best):
            inside = [leaf for child in node.children for leaf in merged(child)]
            # From Lucene 10.5 on, a `dis_max` that is left with one query becomes that query.
            return [] if sum(map(stays, node.children)) > 1 else inside
        optional, required = list(map(merged, node.should)), list(filter(None, map(merged, node.must)))
        for ones, others in combinations(optional, 2):
            for one, other in product(ones, others):
                terms = _common_terms(plan.reaches[one], plan.reaches[other]) if one != other else ()
                suspects.extend([Suspect(term_leaf(plan.reaches[one].field, term), one, other) for term in terms])
        return [leaf for leaves in optional + required * (len(required) == 1) for leaf in leaves]

    merged(plan.root)
    if len(suspects) > _MAX_SUSPECTS:
        raise Refusal(Obstacle.UNCERTAIN)
    return suspects


def _common_terms(one: Reach, other: Reach) -> frozenset[str]:
    is_apart = one.field and other.field and one.field != other.field
    if is_apart or not (one.is_blended or other.is_blended):
        return frozenset()
    if one.term is None or other.term is None:
        raise Refusal(Obstacle.UNCERTAIN)
    edits = one.edits + other.edits
    distance = DamerauLevenshtein.distance(one.term, other.term, score_cutoff=edits)
    if distance > edits:
        return frozenset()
    # With an edit to spare, a common term may have any letter.
    if distance < edits or not (one.field and other.field) or len(one.term) > _LONGEST_WORD:
        raise Refusal(Obstacle.UNCERTAIN)
    return terms_between(one.term, other.term, one.edits)


@lru_cache(maxsize=256)
def terms_between(start: str, end: str, steps: int) -> frozenset[str]:
    """Those that are so many edits along a shortest way from one to the other."""
    reached, left = {start}, DamerauLevenshtein.distance(start, end)
    for step in range(1, steps + 1):
        near = {edited for term in reached for edited in _one_edit_from(term, set(end))}
        reached = {term for term in near if DamerauLevenshtein.distance(term, end) == left - step}
    return frozenset(reached)


def _one_edit_from(term: str, letters: set[str]) -> Iterator[str]:
    for at in range(len(term) + 1):
        before, after = term[:at], term[at:]
        yield before + after[1:]
        yield before + after[1::-1] + after[2:]
        for letter in letters:
            yield before + letter + after
            yield before + letter + after[1:]

"""A query as a tree over lists, which computes scores the way the engine's own query does."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from hashlib import blake2b
from typing import TypeAlias

import numpy as np
from msgspec import Struct

from sidecar.search.shapes import Across, Bonus, Shape, Words
from sidecar.search.strict_json import encode

_MAX_LEAVES = 128
# A longer clause, such as a filter on many ids, is known by its hash.
_LONG_CLAUSE = 100


class Leaf(Struct, frozen=True, gc=False, cache_hash=True):
    clause: bytes
    """The query whose matches make its list."""
    scored: bool = True
    term: tuple[str, str] | None = None
    """Field and term."""
    boost: float = 1.0
    is_added_score: bool = False
    """Whether its scores are what the engine adds to those of any query."""

    @property
    def key(self) -> bytes:
        clause = self.clause if len(self.clause) < _LONG_CLAUSE else blake2b(self.clause, digest_size=20).digest()
        return b"%d%s" % (self.scored, clause)


class Clauses(Struct, frozen=True):
    must: tuple["Node", ...] = ()
    should: tuple["Node", ...] = ()
    minimum: int = 0
    filters: tuple[int, ...] = ()
    excluded: tuple[int, ...] = ()


class Best(Struct, frozen=True):
    children: tuple["Node", ...]
    tie_breaker: float


Node: TypeAlias = int | Clauses | Best
"""An integer is the position of a leaf."""


class Plan(Struct, frozen=True):
    root: Node
    leaves: tuple[Leaf, ...]
    """One may stand here twice."""
    clauses: int = 0
    """The engine's own query has at most so many."""

    @property
    def terms(self) -> list[tuple[str, str]]:
        return [leaf.term for leaf in self.leaves if leaf.term]


class NotComposable(Exception):
    pass


TermsOf = Callable[[str, Sequence[str]], Sequence[str]]
"""From a field and some words to their terms. It raises `NotComposable` if they are unknown."""


def plan_for(shape: Shape, terms_of: TermsOf) -> Plan:
    builder = _Builder(terms_of)
    root = builder.node(shape)
    if len(builder.leaves) > _MAX_LEAVES:
        raise NotComposable
    return Plan(root, tuple([leaf for leaf, _ in builder.leaves]), builder.clauses)


def scoring_part(node: Node) -> Node:
    """Without the filters around it."""
    while isinstance(node, Clauses) and len(children := node.must + node.should) == 1:
        node = children[0]
    return node


@cache
def plain_sum(leaves: int) -> Node:
    return Clauses((), tuple(range(leaves)), 1) if leaves > 1 else 0


def is_plain_sum(plan: Plan) -> bool:
    return plan.root == plain_sum(len(plan.leaves))


def rounds_alike(node: Node) -> bool:
    """Whether its score is the same to the bit in every engine: one sum, or the best of such sums.

    The engine adds in doubles and rounds once. But versions differ in which nested sums they merge into one.
    """
    node = scoring_part(node)
    if isinstance(node, Clauses):
        return not (node.must and node.should) and all(isinstance(child, int) for child in node.must + node.should)
    return isinstance(node, int) or all(map(rounds_alike, node.children))


def term_leaf(field: str, term: str, boost: float = 1.0) -> Leaf:
    # The engine multiplies a boost in before it rounds, so a boosted term has a list of its own.
    value = term if boost == 1 else {"value": term, "boost": boost}
    return Leaf(encode({"term": {field: value}}), True, (field, term), boost)


def minimum_of(rule: str, clauses: int) -> int:
    """`minimum_should_match`, in the engine's own float arithmetic."""
    if "<" in rule:
        needed = clauses
        for step in rule.split():
            above, _, then = step.partition("<")
            if clauses <= int(above):
                break
            needed = minimum_of(then, clauses)
        return needed
    amount = (
        float(np.float32(clauses * int(rule[:-1])) * (np.float32(1) / np.float32(100))) if "%" in rule else int(rule)
    )
    return max(clauses + int(amount) if amount < 0 else int(amount), 0)


class _Builder:
    def __init__(self, terms_of: TermsOf) -> None:
        self._terms_of = terms_of
        self.leaves: dict[tuple[Leaf, int], int] = {}
        self.clauses = 0

    def node(self, shape: Shape) -> Node:
        if isinstance(shape, Words):
            return self._each_word(shape) if shape.across is Across.EACH_WORD else self._each_field(shape)
        if isinstance(shape, Bonus):
            return self._whole(shape.clause, scored=True)
        filters, excluded = (
            tuple(self._whole(c, scored=False) for c in part) for part in (shape.filters, shape.excluded)
        )
        must, should = tuple(map(self.node, shape.must)), tuple(map(self.node, shape.should))
        return Clauses(must, should, shape.minimum, filters, excluded)

    def _whole(self, clause: bytes, *, scored: bool) -> int:
        self.clauses += clause.count(b"{") + clause.count(b" ")
        return self._leaf(Leaf(clause, scored))

    def _leaf(self, leaf: Leaf, copy: int = 0) -> int:
        return self.leaves.setdefault((leaf, copy), len(self.leaves))

    def _each_field(self, text: Words) -> Node:
        fields = [self._field(text, field, boost, text.words) for field, boost in text.fields]
        if len(fields) == 1:
            return fields[0]
        return Best(tuple(fields), text.tie_breaker) if text.across is Across.BEST else Clauses((), tuple(fields), 1)

    def _each_word(self, text: Words) -> Node:
        """`simple_query_string` parses each word by itself. That is plain where each is one term in each field."""
        counts = {word: {len(self._terms_of(field, [word])) for field, _ in text.fields} for word in text.words}
        loose = not text.needs_all and text.minimum is None
        if any(count != {1} and not (loose and count == {0}) for count in counts.values()):
            raise NotComposable
        if loose or len(text.fields) == 1:
            return self._each_field(text)
        return Clauses(
            tuple(
                Clauses((), tuple(self._field(text, *each, [word]) for each in text.fields), 1) for word in text.words
            )
        )

    def _field(self, text: Words, field: str, field_boost: float, words: Sequence[str]) -> Node:
        terms = self._terms_of(field, words)
        self.clauses += len(terms)
        minimum = minimum_of(text.minimum, len(terms)) if text.minimum and len(terms) > 1 else 1
        if not terms or minimum > len(terms):
            raise NotComposable
        boost = _product(text.boost, field_boost)
        if minimum <= 1 and len(set(terms)) < len(terms):
            # The engine folds a repeated term into one boosted clause, unless clauses are counted.
            # Doubling rounds nothing, so two copies of a list are the list with twice the boost.
            children = tuple(
                self._leaf(term_leaf(field, term, _product(text.boost, field_boost, times // copies)), copy)
                for term, times in Counter(terms).items()
                for copies in [2 - times % 2]
                for copy in range(copies)
            )
        else:
            children = tuple([self._leaf(term_leaf(field, term, boost)) for term in terms])
        if len(children) == 1:
            return children[0]
        return Clauses(children) if text.needs_all else Clauses((), children, max(minimum, 1))


@lru_cache(maxsize=256)
def _product(*boosts: float) -> float:
    given = [np.float32(boost) for boost in boosts if boost != 1]
    if len(given) > 2:  # The order of the roundings would matter.
        raise NotComposable
    return float(np.prod(given, dtype=np.float32)) if given else 1.0

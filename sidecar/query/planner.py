"""From a template's query and one search's values to a plan."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

from msgspec.structs import replace

from sidecar.query import slots
from sidecar.query.clauses import MatchQuery, Query, RankFeatureQuery, TermQuery, ValueQuery
from sidecar.query.compounds import BoolQuery, ConstantScoreQuery, DisMaxQuery, FunctionScoreQuery
from sidecar.query.fields import fields_of, is_taken_apart, text_fields_of
from sidecar.query.plan_draft import Boosts, Draft, best_of, clauses_in, product_of
from sidecar.query.plans import Clauses, Leaf, Node, Plan, Product, Reach, inner_sum, term_leaf
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.schema import Schema
from sidecar.query.text_plans import TermsOf, TextPlanner
from sidecar.query.texts import Across, Text

# On a boolean, `terms` and `range` score as a term does, by the other documents. On these they give a constant.
_CONSTANT_ON = frozenset(
    """keyword text match_only_text long integer short byte unsigned_long double float half_float scaled_float date
    date_nanos ip""".split()
)
# For all templates together. Longer ones would take much memory, and a longer pattern seldom comes again.
_MAX_OUTLINES = 2048
_LONGEST_PATTERN = 40
_LONGEST_QUERY = 4096
_END_OF_FIELD = -1


class _Outline(NamedTuple):
    """The plan of all searches whose terms repeat in the same pattern."""

    plan: Plan
    leaves: list[tuple[str, int, float] | Leaf]
    """A term's leaf stands as its field, the number of its term, and its boost."""


_numbers = count()
_outlines: dict[tuple[int, ...], _Outline] = {}
"""By the number of their planner, and their pattern."""


class Planner:
    """One template's, for one index. Without a schema, the query must be plain and its fields text."""

    def __init__(self, query: Query, schema: Schema | None) -> None:
        """Raises `Refusal` if the index does not suit the query."""
        self._query, self._schema = query, schema
        self.text_fields = text_fields_of(query, schema) if schema else frozenset[str]()
        """Those that it searches word by word."""
        self._plain_texts = _plain_texts(query, schema) if schema and len(query.written) <= _LONGEST_QUERY else []
        self._has_whole_clauses = not isinstance(query, MatchQuery)
        self._number = next(_numbers)

    def plan(self, values: Sequence[bytes], terms_of: TermsOf) -> Plan:
        """Raises `Refusal`, and whatever `terms_of` does."""
        plan = self._by_outline(values, terms_of) if self._plain_texts else self._build(values, terms_of)
        return _with_values(plan, values) if self._has_whole_clauses else plan

    def _build(self, values: Sequence[bytes], terms_of: TermsOf) -> Plan:
        draft = Draft()
        return draft.finish(_Builder(draft, values, terms_of, self._schema).node(self._query, ()))

    def _by_outline(self, values: Sequence[bytes], terms_of: TermsOf) -> Plan:
        """The plan of plain terms depends only on how many there are, and on which are equal."""
        numbers: dict[str, int] = {}
        pattern = [self._number]
        for text, fields in self._plain_texts:
            _, words = text.split(slots.text_in(text.text, values))
            for field in fields:
                for term in terms_of(field, words, None):
                    pattern.append(numbers.setdefault(term, len(numbers)))
                pattern.append(_END_OF_FIELD)
                if len(pattern) > _LONGEST_PATTERN:
                    return self._build(values, terms_of)
        if (outline := _outlines.get(key := tuple(pattern))) is None:
            if len(_outlines) == _MAX_OUTLINES:
                del _outlines[next(iter(_outlines))]
            outline = _outlines[key] = _outline_of(self._build(values, terms_of), numbers)
        terms, leaves, highlighted = list(numbers), [], []
        for each in outline.leaves:
            leaves.append(leaf := each if isinstance(each, Leaf) else term_leaf(each[0], terms[each[1]], each[2]))
            if leaf.term:
                highlighted.append(leaf.term)
        return replace(outline.plan, leaves=tuple(leaves), terms=highlighted)


def plan_of_text(text: Text, terms_of: TermsOf, schema: Schema) -> Plan:
    draft = Draft()
    return draft.finish(TextPlanner(draft, terms_of, schema).node(text, (text.boost,)))


def _plain_texts(query: Query, schema: Schema) -> list[tuple[Text, list[str]]]:
    """Each with its fields. Empty unless all are plain, and are analysed as a whole in every field."""
    texts = [(text, [name for name, _ in fields_of(text, schema).boosts]) for text in query.texts()]
    are_plain = query.is_plain and all(
        text.across is not Across.EACH_WORD and all(is_taken_apart(text, name, schema) for name in names)
        for text, names in texts
    )
    return texts if are_plain else []


def _outline_of(plan: Plan, numbers: dict[str, int]) -> _Outline:
    leaves = [(leaf.term[0], numbers[leaf.term[1]], leaf.boost) if leaf.term else leaf for leaf in plan.leaves]
    return _Outline(plan, leaves)


def _with_values(plan: Plan, values: Sequence[bytes]) -> Plan:
    """Whole clauses keep their slots until here."""
    leaves, clauses = list(plan.leaves), plan.clauses
    for place, leaf in enumerate(leaves):
        if leaf.term is None and (clause := slots.filled(leaf.clause, values)) != leaf.clause:
            leaves[place] = replace(leaf, clause=clause)
            clauses += clauses_in(clause) - clauses_in(leaf.clause)
    return replace(plan, leaves=tuple(leaves), clauses=clauses)


class _Builder:
    def __init__(self, draft: Draft, values: Sequence[bytes], terms_of: TermsOf, schema: Schema | None) -> None:
        self._draft, self._values, self._schema = draft, values, schema
        self._texts = TextPlanner(draft, terms_of, schema)

    def node(self, query: Query, boosts: Boosts) -> Node:
        match query:
            case MatchQuery(text=Text() as text):
                return self._texts.node(text.with_values(self._values), (*boosts, text.boost))
            case BoolQuery() if query.parts:
                return self._bool(query, (*boosts, query.boost))
            case DisMaxQuery():
                return best_of([self.node(each, (*boosts, query.boost)) for each in query.queries], query.tie_breaker)
            case FunctionScoreQuery():
                return self._function_score(query, boosts)
        return self._whole(query, boosts)

    def _bool(self, query: BoolQuery, boosts: Boosts) -> Node:
        filters, excluded = (
            tuple([self._draft.whole(Leaf(each.written, scored=False)) for each in part])
            for part in (query.filters, query.excluded)
        )
        must, should = (tuple([self.node(each, boosts) for each in part]) for part in (query.must, query.should))
        unscored = tuple([self.node(each, ()) for each in query.unscored])
        self._draft.needs_whole_lists |= bool(unscored)
        return Clauses(must, should, query.minimum, (*filters, *unscored), excluded)

    def _function_score(self, query: FunctionScoreQuery, boosts: Boosts) -> Node:
        """The engine takes the functions' value as a double, and their list has it as a float."""
        if product_of(*boosts) != 1:
            raise Refusal(Obstacle.UNSUPPORTED, "a `boost` round `function_score`")
        inner, functions = self.node(query.parts[0], ()), self._draft.whole(Leaf(query.functions))
        if query.boost_mode == "replace":
            self._draft.needs_whole_lists = True
            return Clauses((functions,), filters=(inner,))
        self._draft.has_sure_ties &= query.has_only_weights
        self._draft.has_factors |= query.boost_mode == "multiply"
        return Product(inner, functions) if query.boost_mode == "multiply" else Clauses((inner, inner_sum(functions)))

    def _whole(self, query: Query, boosts: Boosts) -> Node:
        boost = product_of(*boosts)
        # Inside a `bool` it is not taken for a constant, so its list does not outlive a write.
        is_bare = boost == 1 and not self._only_seems_constant(query)
        clause = query.written if is_bare else b'{"bool":{"must":%s,"boost":%a}}' % (query.written, boost)
        leaf = self._draft.whole(Leaf(clause))
        if isinstance(query, TermQuery) and self._schema and self._schema.text_fields.keys() & query.fields:
            self._draft.reaches[leaf] = Reach("", None)
        # An equal clause elsewhere is folded into it, with the sum of their boosts.
        return leaf if isinstance(query, ConstantScoreQuery | RankFeatureQuery) else inner_sum(leaf)

    def _only_seems_constant(self, query: Query) -> bool:
        if self._schema is None or not (isinstance(query, ValueQuery) and query.has_constant_score):
            return False
        types = self._schema.field_types
        return any(types[name] not in _CONSTANT_ON for name in query.fields if name in types)

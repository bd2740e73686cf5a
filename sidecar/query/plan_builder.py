"""From a search's shape to its plan."""

import msgspec

from sidecar.query.plan_draft import Boosts, Draft, best_of, product_of
from sidecar.query.plans import (
    Clauses,
    Leaf,
    Node,
    NotComposable,
    Plan,
    Product,
    Reach,
    inner_sum,
)
from sidecar.query.schema import Schema
from sidecar.query.shapes import Combined, DisMax, FunctionScore, Shape, WholeClause, Words
from sidecar.query.strict_json import encode
from sidecar.query.text_plans import TermsOf, TextPlanner

# On a boolean, `terms` and `range` score as a term does, by the other documents. On these they give a constant.
_CONSTANT_ON = frozenset(
    """keyword text match_only_text long integer short byte unsigned_long double float half_float scaled_float date
    date_nanos ip""".split()
)
_read_clause = msgspec.json.Decoder(dict[str, dict[str, msgspec.Raw]]).decode


def plan_for(shape: Shape, terms_of: TermsOf, schema: Schema | None = None) -> Plan:
    """Without a schema, the shape must be plain and its fields text."""
    draft = Draft()
    return draft.finish(_Builder(draft, terms_of, schema).node(shape, ()))


class _Builder:
    def __init__(self, draft: Draft, terms_of: TermsOf, schema: Schema | None) -> None:
        self._draft, self._schema, self._texts = draft, schema, TextPlanner(draft, terms_of, schema)

    def node(self, shape: Shape, boosts: Boosts) -> Node:
        match shape:
            case Words():
                return self._texts.node(shape, (*boosts, shape.boost))
            case WholeClause():
                return self._scored(shape.clause, boosts)
            case DisMax():
                return best_of([self.node(each, (*boosts, shape.boost)) for each in shape.queries], shape.tie_breaker)
            case FunctionScore():
                return self._function_score(shape, boosts)
        return self._bool(shape, (*boosts, shape.boost))

    def _bool(self, shape: Combined, boosts: Boosts) -> Node:
        filters, excluded = (
            tuple([self._draft.whole(Leaf(clause, scored=False)) for clause in part])
            for part in (shape.filters, shape.excluded)
        )
        must, should = (tuple([self.node(each, boosts) for each in part]) for part in (shape.must, shape.should))
        unscored = tuple([self.node(each, ()) for each in shape.unscored])
        self._draft.needs_whole_lists |= bool(unscored)
        return Clauses(must, should, shape.minimum, (*filters, *unscored), excluded)

    def _function_score(self, shape: FunctionScore, boosts: Boosts) -> Node:
        """The engine takes the functions' value as a double, and their list has it as a float."""
        if product_of(*boosts) != 1:
            raise NotComposable
        query, functions = self.node(shape.query, ()), self._draft.whole(Leaf(shape.functions))
        if shape.boost_mode == "replace":
            self._draft.needs_whole_lists = True
            return Clauses((functions,), filters=(query,))
        self._draft.has_sure_ties &= shape.has_only_weights
        self._draft.has_factors |= shape.boost_mode == "multiply"
        return Product(query, functions) if shape.boost_mode == "multiply" else Clauses((query, inner_sum(functions)))

    def _scored(self, clause: bytes, boosts: Boosts) -> Node:
        boost = product_of(*boosts)
        # Inside a `bool` it is not taken for a constant, so its list does not outlive a write.
        is_bare = boost == 1 and not self._only_seems_constant(clause)
        leaf = self._draft.whole(Leaf(clause if is_bare else b'{"bool":{"must":%s,"boost":%a}}' % (clause, boost)))
        if clause.startswith(b'{"term":') and self._schema is not None:
            named = [name for name in self._schema.text_fields if encode(name) in clause]
            self._draft.reaches |= {leaf: Reach("", None)} if named else {}
        # An equal clause elsewhere is folded into it, with the sum of their boosts.
        return leaf if clause.startswith((b'{"constant_score":', b'{"rank_feature":')) else inner_sum(leaf)

    def _only_seems_constant(self, clause: bytes) -> bool:
        if self._schema is None or not clause.startswith((b'{"terms":', b'{"range":')):
            return False
        (members,) = _read_clause(clause).values()
        types = self._schema.field_types
        return any(types[name] not in _CONSTANT_ON for name in members if name in types)

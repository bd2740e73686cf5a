"""What a template asks of one index: which filters its columns could test, and which columns it takes.

Templates that differ only in their target, as those of tenants do, have the same.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from cachetools import LRUCache
from msgspec.structs import replace

from sidecar.query.clause_reader import read_query
from sidecar.query.clauses import Query, ValueQuery
from sidecar.query.compounds import FunctionScoreQuery
from sidecar.query.condition_reader import ConditionReader
from sidecar.query.conditions import ColumnName, Condition, columns_tested
from sidecar.query.date_math import without_rounded_now
from sidecar.query.facet_fields import check_fields_agree, columns_of
from sidecar.query.facets import Aggregation, Facet, filters_in
from sidecar.query.fields import fields_of, text_fields_of
from sidecar.query.parts import Parts
from sidecar.query.plan_draft import Boosts, clauses_in
from sidecar.query.planner import Planner, Tests
from sidecar.query.refusal import WITH_TEXT, Obstacle, Refusal, Refusals
from sidecar.query.schema import Schema
from sidecar.query.skipping import Skipping, skipping_of
from sidecar.query.strict_json import decode_object
from sidecar.query.values import INTEGER_BITS

_MEMORY = 8 << 20
_MAX_PLANNERS = 3
# What Python spends on one: a fixed part, and a multiple of its query's size.
_BINDING_BYTES = 4000
_FILTER_BYTES = 500
_BYTES_A_BYTE = 20


class Binding:
    def __init__(self, parts: Parts, reader: ConditionReader) -> None:
        """Raises `Refusal` if the index does not suit its query or its sort."""
        assert parts.scoring is not None
        self.reader, self._query, schema, asked = reader, parts.scoring, reader.schema, parts.collecting
        self.filters: dict[tuple[str, bytes], Condition] = {}
        """Those that columns could test, by the path of the documents that they test, and their clause."""
        self._constants: dict[bytes, Boosts] = {}
        self.needed: set[ColumnName] = set()
        """It cannot be composed without these columns."""
        refusals = Refusals()
        with refusals:
            self.text_fields = text_fields_of(parts.scoring, schema) if parts.has_text else frozenset[str]()
        if not reader.allows_expensive and any(text.fuzziness for text in parts.scoring.texts()):
            refusals.add(Refusal(Obstacle.ENGINE, "`search.allow_expensive_queries` forbids fuzzy words"))
        with refusals:
            self._read_query(parts.scoring, must_be_tested=not parts.has_text)
        self._read_needed_columns(parts, refusals)
        refusals.raise_any()
        named = {name for text in parts.scoring.texts() for name, _ in fields_of(text, schema).boosts}
        keywords = {name for name, each in schema.value_fields.items() if each.type == "keyword" and each.is_plain}
        self.searched_fields = (self.text_fields | (named & keywords)).intersection(schema.term_sources)
        """Those that its texts are aimed at, and that have terms."""
        self.must_be_tested = frozenset([] if parts.has_text else [clause for _, clause in self.filters])
        self.facets = {each.name: self._columns_or_refusal(each) for each in asked.aggregations}
        facets = [each.facet for each in asked.aggregations if isinstance(each.facet, Facet)]
        for path, clause in [("", asked.post_filter), *filters_in(facets)]:
            with suppress(Refusal):
                self.filters |= {(path, clause): replace(reader, path=path).read(clause)} if clause else {}
        self.skipping = skipping_of(parts.clauses, schema)
        self.other_clauses = sum(clauses_in(each) for _, each in [("", asked.post_filter or b""), *filters_in(facets)])
        """The most that the engine makes of those beside its query."""
        self._planners: dict[frozenset[bytes], Planner] = {}

    def planner(self, tested: frozenset[bytes] = frozenset()) -> Planner:
        """`tested` are the clauses whose columns are at hand. The others have lists."""
        if tested not in self._planners:
            tests = Tests({clause: self.filters["", clause] for clause in tested}, self._constants)
            if len(self._planners) == _MAX_PLANNERS:
                self._planners.clear()
            self._planners[tested] = Planner(self._query, self.schema, tests)
        return self._planners[tested]

    @property
    def schema(self) -> Schema:
        return self.reader.schema

    def _read_needed_columns(self, parts: Parts, refusals: Refusals) -> None:
        schema, asked = self.schema, parts.collecting
        for key in asked.sort:
            with refusals:
                self.needed |= {("", key.field)} if key.has_column and key.value_field(schema) else set()
        for condition in () if parts.has_text else self.filters.values():
            self.needed |= columns_tested(condition)
        for each in self._query.walk():
            functions = each.from_now if isinstance(each, FunctionScoreQuery) else None
            with refusals:
                self.needed |= {_decayed_by(name, schema) for name in (functions.fields if functions else ())}
        with refusals:
            self.needed |= set() if asked.collapse is None else {_collapsed_by(asked.collapse, schema)}

    def _read_query(self, query: Query, *, must_be_tested: bool) -> None:
        """Without text, lists would seldom be used again. Only those of terms that score are then worth having."""
        if must_be_tested and self._read_constant(query):
            return
        for clause, is_scored in query.whole_clauses():
            try:
                if not is_scored:
                    self.filters["", clause.written] = self.reader.read(clause.written)
                elif not self._read_constant(clause) and not isinstance(clause, ValueQuery):
                    self.reader.read(clause.written)
                    raise Refusal(Obstacle.UNSUPPORTED, f"a `{clause.kind}` clause that scores, and no text", WITH_TEXT)
            except Refusal:
                if must_be_tested:
                    raise

    def _read_constant(self, query: Query) -> bool:
        with suppress(Refusal):
            condition = self.reader.read(query.written)
            if (boosts := self.reader.boosts_of_constant(query.written)) is not None:
                self.filters["", query.written], self._constants[query.written] = condition, boosts
                return True
        return False

    def _columns_or_refusal(self, aggregation: Aggregation) -> frozenset[ColumnName] | Refusal:
        if isinstance(aggregation.facet, Refusal):
            return aggregation.facet
        if b'"now' in without_rounded_now(aggregation.written)[0]:
            return Refusal(Obstacle.CLOCK, "an aggregation on `now`, which is not rounded to an hour or more")
        try:
            return columns_of(aggregation.facet, self.reader)
        except Refusal as refusal:
            return refusal.anew()


_known: LRUCache[tuple[bytes | bool, ...], tuple[Binding | Refusal, int]] = LRUCache(_MEMORY, lambda each: each[1])


def binding_of(parts: Parts, schema: Schema, *, allows_expensive: bool) -> Binding:
    """Raises `Refusal`."""
    if parts.scoring is None:
        raise Refusal(Obstacle.UNSUPPORTED, "the query cannot be taken apart into words")
    # What is refused is left out of its parts, and that can be for the sake of a parameter or of what its hits show.
    key = parts.ranked_json, parts.kind if parts.refusal else b"", schema.generation, allows_expensive
    if (known := _known.get(key)) is None:
        size = min(_BINDING_BYTES + _BYTES_A_BYTE * len(parts.ranked_json), _MEMORY)
        try:
            known = _known[key] = Binding(parts, ConditionReader(schema, allows_expensive)), size
        except Refusal as refusal:
            known = _known[key] = refusal.anew(), size
    if isinstance(known[0], Refusal):
        raise known[0].anew()
    return known[0]


class AliasFilter(NamedTuple):
    condition: Condition | None
    """None if no column can test it."""
    skipping: Skipping


_alias_filters: LRUCache[tuple[bytes, bytes, bool], tuple[AliasFilter, int]] = LRUCache(_MEMORY, lambda each: each[1])


def alias_filter_of(clause: bytes, reader: ConditionReader) -> AliasFilter:
    if (known := _alias_filters.get(key := (clause, reader.schema.generation, reader.allows_expensive))) is None:
        condition = None
        with suppress(Refusal):
            condition = reader.read(clause)
        found = AliasFilter(condition, skipping_of(read_query(decode_object(clause)), reader.schema))
        known = _alias_filters[key] = found, min(_FILTER_BYTES + _BYTES_A_BYTE * len(clause), _MEMORY)
    return known[0]


def divided(parts: Parts, bindings: Sequence[Binding]) -> tuple[list[Facet], Mapping[str, Refusal]]:
    """The facets that are computed here, and why each of the other aggregations is not. Raises `Refusal`."""
    asked, schemas, others = parts.collecting, [each.schema for each in bindings], dict[str, Refusal]()
    if parts.parameters.get("search_type") == "dfs_query_then_fetch" and sum(each.shards for each in schemas) > 1:
        raise Refusal(Obstacle.UNSUPPORTED, "`search_type` over several shards")
    for name in [key.field for key in asked.sort if key.has_column] + [asked.collapse] * (asked.collapse is not None):
        if len({field and field.type for field in (each.value_fields.get(name or "") for each in schemas)}) > 1:
            raise Refusal(Obstacle.MAPPING, f"a sort on {name}, which its indices do not map alike")
    for each in asked.aggregations:
        try:
            for binding in bindings:
                if isinstance(refusal := binding.facets[each.name], Refusal):
                    raise refusal.anew()
            if len(schemas) > 1 and isinstance(each.facet, Facet):
                check_fields_agree(each.facet, schemas)
        except Refusal as refusal:
            others[each.name] = refusal.anew()
    if others and asked.sort and asked.sort[0].has_column and sum(each.shards for each in schemas) > 1:
        # The engine then merges its shards in an order that it takes from the sort, which an aggregation may show.
        raise next(iter(others.values()))
    if any(b'"buckets_path"' in each.written for each in asked.aggregations if each.name in others):
        others = dict.fromkeys([each.name for each in asked.aggregations], next(iter(others.values()))) | others
    own = [each.facet for each in asked.aggregations if each.name not in others and isinstance(each.facet, Facet)]
    return own, others


def _collapsed_by(name: str, schema: Schema) -> ColumnName:
    field = schema.value_fields.get(name)
    if field is None or not field.has_column or field.path or field.type not in ("keyword", *INTEGER_BITS):
        raise Refusal(Obstacle.MAPPING, f"`collapse` on {name}, by its mapping")
    return "", name


def _decayed_by(name: str, schema: Schema) -> ColumnName:
    field = schema.value_fields.get(name)
    if field is None or not field.has_column or field.path or field.type != "date":
        raise Refusal(Obstacle.MAPPING, f"a decay from `now` on {name}, by its mapping")
    return "", name

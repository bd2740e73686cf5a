"""The aggregations and sorts that can be computed from columns, as typed values."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import TypeAlias

from msgspec import Struct

from sidecar.query.clause_reader import read_query
from sidecar.query.option_values import (
    options_in,
    require_no_more,
    take_choice,
    take_count,
    take_flag,
    take_name,
    take_real,
)
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.schema import Schema, ValueField
from sidecar.query.strict_json import Json, encode, listed

SCORE = "_score"
NO_FIELD = ""
"""Its column has no values. Like any column, it is held only while no document has a `_doc_count`."""
_METRICS = frozenset("min max sum avg stats value_count".split())
_NOT_NUMBERS = ("keyword", "boolean", "date")
# The engine writes an inner aggregation beside these, also if it has the same name.
_BUCKET_MEMBERS = frozenset("key key_as_string doc_count from from_as_string to to_as_string meta".split())
_ORDERS = {
    b'[{"_count":"desc"}]': 0,
    b'[{"_count":"desc"},{"_key":"asc"}]': 0,
    b'[{"_key":"asc"}]': 1,
    b'[{"_key":"desc"}]': -1,
}


class TermsFacet(Struct, frozen=True):
    field: str
    size: int
    shard_size: int
    key_order: int
    """1 for ascending, -1 for descending, and 0 to order by count."""


class Range(Struct, frozen=True):
    start: float
    end: float
    key: str | None


class RangeFacet(Struct, frozen=True):
    field: str
    ranges: tuple[Range, ...]
    is_keyed: bool


class Histogram(Struct, frozen=True):
    field: str
    interval: float
    offset: float
    min_doc_count: int


class Metric(Struct, frozen=True):
    field: str
    name: str


class FilterFacet(Struct, frozen=True):
    clause: bytes | None
    """None if every document passes it."""
    fields: tuple[tuple[str, str], ...]
    """Those that it names, each after its kind of clause."""


Kind: TypeAlias = TermsFacet | RangeFacet | Histogram | Metric | FilterFacet


class Facet(Struct, frozen=True):
    name: str
    kind: Kind
    children: tuple["Facet", ...]


class SortKey(Struct, frozen=True):
    field: str
    is_descending: bool
    has_missing_first: bool = False


def read_facets(holder: dict[str, Json]) -> tuple[Facet, ...]:
    """Takes them out of a body or an aggregation. Raises `Refusal`."""
    given = options_in(holder.pop("aggs" if "aggs" in holder else "aggregations", {}))
    return tuple([_facet(name, options_in(body)) for name, body in given.items()])


def read_sort(sort: Json) -> tuple[SortKey, ...]:
    """Empty if it is the usual order, by score. Raises `Refusal`."""
    named = [options_in(each if isinstance(each, dict) else {str(each): {}}) for each in listed(sort)]
    keys = tuple([_sort_key(field, how) for each in named for field, how in each.items()])
    if len({key.field for key in keys}) < len(keys):
        raise Refusal(Obstacle.UNSUPPORTED, "a sort that names a field twice")
    return () if keys == (SortKey(SCORE, True),) else keys


def kinds_in(facets: Sequence[Facet]) -> Iterator[Kind]:
    for facet in facets:
        yield facet.kind
        yield from kinds_in(facet.children)


def outline_of(facets: Sequence[Facet]) -> list[object]:
    """What stays the same while a user picks filters."""
    return [(f.name, None if isinstance(f.kind, FilterFacet) else f.kind, outline_of(f.children)) for f in facets]


def columns_of(facets: Sequence[Facet], sort: Sequence[SortKey], schema: Schema) -> frozenset[str]:
    """Their fields. Raises `Refusal` if one is not of a type that suits."""
    # The engine's own sort by a `scaled_float` skips documents that it should not.
    refused = {key.field: ["boolean", "scaled_float"] for key in sort if key.field != SCORE}
    in_facets = set()
    for kind in kinds_in(facets):
        if not isinstance(kind, FilterFacet):
            in_facets.add(kind.field)
            refused.setdefault(kind.field, []).extend(_refused_types(kind))
        elif any(_is_rewritten(clause, schema.value_fields.get(name)) for clause, name in kind.fields):
            raise Refusal(Obstacle.MAPPING, "a `filter` aggregation on text, on a date or on an unmapped field")
    for name, types in refused.items():
        field = schema.value_fields.get(name)
        if field is None or not field.has_column or field.type in types:
            raise Refusal(Obstacle.MAPPING, f"a facet or a sort on {name}, by its mapping")
        if field.type == "date" and not field.is_plain and name in in_facets:
            raise Refusal(Obstacle.MAPPING, f"a facet on {name}, which has a format of its own")
    for kind in kinds_in(facets):
        if isinstance(kind, RangeFacet) and not _has_storable_bounds(kind, schema.value_fields[kind.field]):
            raise Refusal(Obstacle.MAPPING, f"a `range` aggregation with a bound that {kind.field} cannot hold")
    return frozenset(refused or [NO_FIELD] * bool(facets))


def _has_storable_bounds(facet: RangeFacet, field: ValueField) -> bool:
    """The engine rounds any other as it would a value, but only in a segment whose documents all match."""
    bounds = (bound for each in facet.ranges for bound in (each.start, each.end) if abs(bound) < inf)
    return field.type in ("float", "double") or all((bound * field.scaling_factor).is_integer() for bound in bounds)


def _is_rewritten(clause: str, field: ValueField | None) -> bool:
    """OpenSearch adds an empty `meta` to an aggregation whose filter a shard has rewritten."""
    return field is None or (clause == "range" and field.type == "date")


def _refused_types(kind: Kind) -> Sequence[str]:
    if isinstance(kind, TermsFacet) or (isinstance(kind, Metric) and kind.name == "value_count"):
        return ()
    return _NOT_NUMBERS[:2] if isinstance(kind, Metric) and kind.name in ("min", "max") else _NOT_NUMBERS


def _facet(name: str, body: dict[str, Json]) -> Facet:
    children = read_facets(body)
    if any(child.name in _BUCKET_MEMBERS for child in children):
        raise Refusal(Obstacle.UNSUPPORTED, "an inner aggregation that is named like a member of its bucket")
    if len(body) != 1:
        raise Refusal(Obstacle.UNSUPPORTED, "an aggregation with `meta`")
    ((kind, given),) = body.items()
    if kind == "filter":
        query = read_query(given)
        clause = None if query.passes_all else query.written
        return Facet(name, FilterFacet(clause, tuple(query.facet_filters())), children)
    readers = {"terms": _terms, "range": _ranges, "histogram": _histogram}
    if kind not in readers and kind not in _METRICS:
        raise Refusal(Obstacle.UNSUPPORTED, f"a `{kind}` aggregation")
    field = take_name(options := options_in(given), "field")
    facet = Facet(name, readers[kind](field, options) if kind in readers else Metric(field, kind), children)
    require_no_more(options)
    return facet


def _terms(field: str, options: dict[str, Json]) -> Kind:
    size, order = take_count(options, "size", 10), encode(listed(options.pop("order", {"_count": "desc"})))
    shard_size = take_count(options, "shard_size", min(int(size * 1.5) + 10, (1 << 31) - 1))
    shows_errors = take_flag(options, "show_term_doc_count_error", usual=False)
    if take_count(options, "min_doc_count", 1) != 1 or take_count(options, "shard_min_doc_count", 0) or shows_errors:
        raise Refusal(Obstacle.UNSUPPORTED, "`min_doc_count` or `show_term_doc_count_error` in a `terms` aggregation")
    if order not in _ORDERS or not shard_size:
        raise Refusal(Obstacle.UNSUPPORTED, "the `order` or the `shard_size` of a `terms` aggregation")
    return TermsFacet(field, size, max(shard_size, size), _ORDERS[order])


def _ranges(field: str, options: dict[str, Json]) -> Kind:
    ranges = []
    for each in map(options_in, listed(options.pop("ranges", []))):
        key = take_name(each, "key") if "key" in each else None
        ranges.append(Range(take_real(each, "from", -inf), take_real(each, "to", inf), key))
        require_no_more(each)
    ranges.sort(key=lambda each: (each.start, each.end))
    return RangeFacet(field, tuple(ranges), take_flag(options, "keyed", usual=False))


def _histogram(field: str, options: dict[str, Json]) -> Kind:
    interval, offset = take_real(options, "interval", 0), take_real(options, "offset", 0)
    if not 0 < interval < inf or take_flag(options, "keyed", usual=False):
        raise Refusal(Obstacle.UNSUPPORTED, "a keyed or unusual `histogram`")
    return Histogram(field, interval, offset, take_count(options, "min_doc_count", 0))


def _sort_key(field: str, how: Json) -> SortKey:
    options = options_in(how if isinstance(how, dict) else {"order": how})
    orders = ("desc",) if field == SCORE else ("asc", "desc")
    key = SortKey(
        field,
        take_choice(options, "order", *orders, in_any_case=True) == "desc",
        take_choice(options, "missing", "_last", "_first") == "_first",
    )
    options.pop("unmapped_type", None)
    if field != SCORE and field.startswith("_"):
        raise Refusal(Obstacle.UNSUPPORTED, f"a sort by `{field}`")
    require_no_more(options)
    return key

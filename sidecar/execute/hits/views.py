"""A view is what a template shows of a whole document: a part of its source, and highlights of some of its fields."""

from collections.abc import Iterator

from msgspec import Struct

from sidecar.execute.highlighter.options import Options, options_of
from sidecar.execute.hits import rule
from sidecar.execute.hits.sources import SourceFilter, source_filter
from sidecar.query.fields import fields_of, matching_names, text_fields_of
from sidecar.query.java import Unsure
from sidecar.query.parts import Parts
from sidecar.query.ranking import Expansion, Terms
from sidecar.query.schema import HighlightSource, Schema
from sidecar.query.shapes import Combined, Shape, Shapeless, WholeClause, may_lose_text, parts_of, texts_in
from sidecar.query.strict_json import Json, decode_object, listed

_BY_FIELD = frozenset("term terms range prefix wildcard match match_phrase".split())
_TEXT_TYPES = frozenset({"text", "keyword", "match_only_text"})
# A filter on one of these has no terms that a highlighter could find in a text.
_TERMLESS_TYPES = frozenset("long integer short byte double float half_float scaled_float date date_nanos".split())
_FIELD_NAMES = "_field_names"
_MAX_FIELDS = 64


class HighlightedField(Struct, frozen=True):
    name: str
    source: HighlightSource
    options: Options

    def own(self, terms: Terms) -> set[str | Expansion]:
        return {term for field, term in terms if field == self.name or not self.options.requires_field_match}

    def takes(self, term: str | Expansion) -> bool:
        """Only the standard analyzer's terms are at hand as text."""
        if isinstance(term, str) or not (term.edits or term.is_prefix):
            return True
        return self.source.analyzer is None and not (self.source.is_keyword or self.source.is_read_from_index)


class View(Struct, frozen=True):
    shows_source: bool
    filter: SourceFilter | None
    fields: tuple[HighlightedField, ...]
    """Only those that can have a highlight."""

    @property
    def reads_index(self) -> bool:
        return any(field.source.is_read_from_index for field in self.fields)

    def takes(self, terms: Terms | None) -> bool:
        if terms is None:
            return not self.fields
        return all(field.takes(term) for field in self.fields for term in field.own(terms))


class NoView(Exception):
    """The engine must show the hits. The message says why, for `explain`."""


def view_of(parts: Parts, schema: Schema) -> View:
    if not schema.is_opensearch:
        raise NoView("Elasticsearch has rules of its own")
    if not schema.keeps_whole_source:
        raise NoView("the index does not keep its documents' sources whole")
    asked = parts.shown.get("_source", True)
    try:
        kept = None if asked is False else source_filter(asked)
    except Unsure:
        raise NoView("`_source` is not a short list of names") from None
    try:
        return View(
            asked is not False, kept, () if parts.highlight is None else _fields(parts, parts.highlight, schema)
        )
    except Shapeless as reason:
        raise NoView(str(reason)) from None


def _fields(parts: Parts, highlight: dict[str, Json], schema: Schema) -> tuple[HighlightedField, ...]:
    if parts.shape is None or not text_fields_of(parts.shape, schema):
        raise NoView("the query cannot be taken apart into words")
    if may_lose_text(parts.shape):
        raise NoView("a shard drops an optional clause, terms and all, if a part of it cannot match there")
    searched = {name for text in texts_in(parts.shape) for name, _ in fields_of(text, schema).boosts}
    filtered = set(_filtered_fields(parts.shape))
    with_terms = {name for name in filtered if schema.field_types.get(name) not in _TERMLESS_TYPES}
    if any(schema.field_types.get(name) in ("alias", "flat_object", "object") for name in with_terms):
        raise NoView("a filter names an alias or an object")
    fields = []
    for name, options in _options_by_field(highlight, schema).items():
        if name in with_terms or (with_terms and not options.requires_field_match):
            raise NoView(f"a filter's terms may be highlighted in {name}")
        if name in searched or options.no_match_size or not options.requires_field_match:
            fields.append(HighlightedField(name, _source_for(name, options, schema), options))
    if len(fields) > _MAX_FIELDS:
        raise NoView("it highlights too many fields")
    return tuple(fields)


def _source_for(name: str, options: Options, schema: Schema) -> HighlightSource:
    source = schema.highlight_sources.get(name)
    if source is None or (source.is_keyword and options.no_match_size):
        raise NoView(f"the type, the analyzer or the values of {name} are not known here")
    if options.last_offset is not None and (
        source.is_read_from_index or options.last_offset > schema.max_analyzed_offset
    ):
        raise NoView(f"`max_analyzer_offset` does not apply to {name}")
    return source


def _options_by_field(highlight: dict[str, Json], schema: Schema) -> dict[str, Options]:
    by_field: dict[str, Options] = {}
    for number, (pattern, given) in enumerate(rule.field_options(highlight)):
        if number == _MAX_FIELDS:
            raise NoView("it highlights too many fields")
        if (options := options_of(given)) is None:
            raise NoView("a highlight option is not one that is honoured here")
        for name in _fields_named(pattern, schema):
            if schema.field_types[name] == "alias" or by_field.setdefault(name, options) != options:
                raise NoView(f"{name} is an alias, or is highlighted in two ways")
    return by_field


def _fields_named(pattern: str, schema: Schema) -> list[str]:
    named = {name: schema.field_types[name] for name in matching_names(pattern, schema)}
    if "*" not in pattern:
        return list(named)
    if not {"flat_object", "search_as_you_type", "join", "percolator"}.isdisjoint(named.values()):
        raise NoView(f"{pattern} takes in a field that has hidden fields")
    return [name for name, kind in named.items() if kind in _TEXT_TYPES or kind == "alias"]


def _filtered_fields(shape: Shape) -> Iterator[str]:
    """The engine highlights the terms of filters too, though not those of `must_not`."""
    if isinstance(shape, WholeClause):
        yield from _fields_in(decode_object(shape.clause))
    elif isinstance(shape, Combined):
        for clause in shape.filters:
            yield from _fields_in(decode_object(clause))
    for part in parts_of(shape):
        yield from _filtered_fields(part)


def _fields_in(clauses: Json) -> Iterator[str]:
    for clause in listed(clauses):
        for kind, body in clause.items() if isinstance(clause, dict) else ():
            given = body if isinstance(body, dict) else {}
            if kind in _BY_FIELD:
                yield from given.keys() - ({"boost"} if kind == "terms" and len(given) > 1 else set())
            elif kind in ("exists", "rank_feature"):  # It may become a term that spells the field's name.
                yield _FIELD_NAMES
            elif kind in ("bool", "constant_score"):
                for occurrence in ("must", "should", "filter"):
                    yield from _fields_in(given.get(occurrence))
            elif kind not in ("match_all", "match_none", "ids", "geo_distance", "geo_bounding_box"):
                raise NoView(f"the terms of a `{kind}` filter are not known here")

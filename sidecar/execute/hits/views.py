"""A view is what a template shows of a whole document: a part of its source, and highlights of some of its fields."""

from itertools import islice

from msgspec import Struct

from sidecar.execute.highlighter.options import Options, options_of
from sidecar.execute.hits import rule
from sidecar.execute.hits.sources import SourceFilter, source_filter
from sidecar.query.compounds import FunctionScoreQuery
from sidecar.query.fields import fields_of, matching_names, text_fields_of
from sidecar.query.parts import Parts
from sidecar.query.ranking import Expansion, Terms
from sidecar.query.refusal import Obstacle, Refusal, Refusals
from sidecar.query.schema import HighlightSource, Schema
from sidecar.query.strict_json import Json
from sidecar.query.texts import Matching

_TEXT_TYPES = frozenset({"text", "keyword", "match_only_text"})
# A filter on one of these has no terms that a highlighter could find in a text.
_TERMLESS_TYPES = frozenset("long integer short byte double float half_float scaled_float date date_nanos".split())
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
    """Only those that can have a highlight, as far as the template shows. Query syntax may name others."""
    is_highlighted: bool

    @property
    def reads_index(self) -> bool:
        return any(field.source.is_read_from_index for field in self.fields)

    def takes(self, terms: Terms | None) -> bool:
        if terms is None:
            return not self.is_highlighted
        return all(field.takes(term) for field in self.fields for term in field.own(terms))


def view_of(parts: Parts, schema: Schema) -> View:
    """Raises `Refusal` if the engine must show the hits."""
    if not schema.is_opensearch:
        raise Refusal(Obstacle.HIGHLIGHT, "Elasticsearch has rules of its own", "Its highlights are kept for repeats.")
    if not schema.keeps_whole_source:
        raise Refusal(Obstacle.HIGHLIGHT, "the index does not keep its documents' sources whole")
    asked = parts.shown.get("_source", True)
    try:
        kept = None if asked is False else source_filter(asked)
    except Refusal:
        raise Refusal(Obstacle.HIGHLIGHT, "`_source` is not a short list of names") from None
    fields = () if parts.highlight is None else _fields(parts, parts.highlight, schema)
    has_syntax = parts.scoring is not None and any(text.kind == "query_string" for text in parts.scoring.texts())
    return View(asked is not False, kept, fields, bool(fields) or (has_syntax and parts.highlight is not None))


def _fields(parts: Parts, highlight: dict[str, Json], schema: Schema) -> tuple[HighlightedField, ...]:
    if parts.scoring is None or not parts.has_text or not text_fields_of(parts.scoring, schema):
        raise Refusal(Obstacle.HIGHLIGHT, "the query cannot be taken apart into words")
    if parts.scoring.may_lose_text:
        raise Refusal(
            Obstacle.HIGHLIGHT, "a shard drops an optional clause, terms and all, if a part of it cannot match there"
        )
    if parts.scoring.has(FunctionScoreQuery) and any(
        each.matching is Matching.PHRASE_PREFIX for each in parts.scoring.texts()
    ):
        raise Refusal(Obstacle.HIGHLIGHT, "the engine's highlighter may miss a phrase prefix inside `function_score`")
    searched = {name for text in parts.scoring.texts() for name, _ in fields_of(text, schema).boosts}
    filtered = set(parts.scoring.filtered_fields())
    with_terms = {name for name in filtered if schema.field_types.get(name) not in _TERMLESS_TYPES}
    if any(schema.field_types.get(name) in ("alias", "flat_object", "object") for name in with_terms):
        raise Refusal(Obstacle.HIGHLIGHT, "a filter names an alias or an object")
    fields, refusals = [], Refusals()
    for name, options in _options_by_field(highlight, schema).items():
        with refusals:
            if name in with_terms or (with_terms and not options.requires_field_match):
                raise Refusal(Obstacle.HIGHLIGHT, f"a filter's terms may be highlighted in {name}")
            if name in searched or options.no_match_size or not options.requires_field_match:
                fields.append(HighlightedField(name, _source_for(name, options, schema), options))
    refusals.raise_any()
    if len(fields) > _MAX_FIELDS:
        raise Refusal(Obstacle.HIGHLIGHT, "it highlights too many fields")
    return tuple(fields)


def _source_for(name: str, options: Options, schema: Schema) -> HighlightSource:
    source = schema.highlight_sources.get(name)
    if source is None or (source.is_keyword and options.no_match_size):
        raise Refusal(
            Obstacle.HIGHLIGHT,
            f"the values of {name} are not its source's own text, as with `copy_to`",
            "Highlight the fields that hold the text themselves.",
        )
    if options.last_offset is not None and (
        source.is_read_from_index or source.needs_offsets or options.last_offset > schema.max_analyzed_offset
    ):
        raise Refusal(Obstacle.HIGHLIGHT, f"`max_analyzer_offset` does not apply to {name}")
    return source


def check_options(highlight: dict[str, Json]) -> None:
    """Raises `Refusal` for those that no index or query would suit."""
    for _, given in islice(rule.field_options(highlight), _MAX_FIELDS):
        _honoured(given)


def _honoured(given: dict[str, Json]) -> Options:
    if (options := options_of(given)) is None:
        raise Refusal(Obstacle.HIGHLIGHT, "a highlight option is not one that is honoured here")
    return options


def _options_by_field(highlight: dict[str, Json], schema: Schema) -> dict[str, Options]:
    by_field: dict[str, Options] = {}
    for number, (pattern, given) in enumerate(rule.field_options(highlight)):
        if number == _MAX_FIELDS:
            raise Refusal(Obstacle.HIGHLIGHT, "it highlights too many fields")
        options = _honoured(given)
        for name in _fields_named(pattern, schema):
            if schema.field_types[name] == "alias" or by_field.setdefault(name, options) != options:
                raise Refusal(Obstacle.HIGHLIGHT, f"{name} is an alias, or is highlighted in two ways")
    return by_field


def _fields_named(pattern: str, schema: Schema) -> list[str]:
    named = {name: schema.field_types[name] for name in matching_names(pattern, schema)}
    if "*" not in pattern:
        return list(named)
    if not {"flat_object", "search_as_you_type", "join", "percolator"}.isdisjoint(named.values()):
        raise Refusal(Obstacle.HIGHLIGHT, f"{pattern} takes in a field that has hidden fields")
    return [name for name, kind in named.items() if kind in _TEXT_TYPES or kind == "alias"]

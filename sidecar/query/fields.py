"""Which of an index's fields a text is aimed at: by name, by pattern or by default."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cachetools import FIFOCache

from sidecar.query.clauses import Query
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.schema import Schema
from sidecar.query.text_reader import read_fields
from sidecar.query.texts import Across, Matching, Text
from sidecar.query.wildcards import matching

_ENGINES_OWN = """_id _index _type _routing _source _seq_no _version _primary_term _field_names _ignored _doc_count
    _nested_path _data_stream_timestamp _feature _tier _size _tsid _index_mode _ignored_source""".split()
# A pattern passes over these, or finds nothing in them.
_UNSEARCHED = frozenset("object nested geo_point geo_shape binary knn_vector dense_vector rank_feature".split())
_MAX_STARS = 2
_MAX_FIELDS = 64
# Each pattern is tried on every field of the mapping, and each name is cut at every dot.
_MAX_PATTERNS = 32
_MAX_NAMES = 2 * _MAX_FIELDS
_MAX_NAME = 255


class Fields(NamedTuple):
    boosts: tuple[tuple[str, float], ...]
    """The mapped ones."""
    has_all: bool
    """Whether `*` is among the patterns, which makes a clause lenient unless it says otherwise."""


_known: FIFOCache[tuple[bytes, tuple[tuple[str, float], ...]], Fields | Refusal] = FIFOCache(1024)


def fields_of(text: Text, schema: Schema) -> Fields:
    """Raises `Refusal`."""
    key = schema.generation, text.fields
    if (fields := _known.get(key)) is None:
        patterns = text.fields or _defaults(schema)
        _check_size([name for name, _ in patterns])
        try:
            fields = _known[key] = _resolved(patterns, schema)
        except Refusal as refusal:
            fields = _known[key] = refusal.anew()
    if isinstance(fields, Refusal):
        raise fields.anew()
    return fields


def is_plain(field: str, chosen: str | None, schema: Schema) -> bool:
    """Whether the field's terms are those of a text's words in turn, under its own analyzer or the chosen one."""
    own = schema.text_fields.get(field)
    return own is not None and (own.is_plain if chosen is None else chosen in schema.wordwise_analyzers)


def is_taken_apart(text: Text, field: str, schema: Schema) -> bool:
    """Whether the text is analysed for that field. Otherwise the field has one list for the whole text."""
    return field in schema.text_fields and (text.matching is Matching.TERMS or is_plain(field, text.analyzer, schema))


def text_fields_of(query: Query, schema: Schema) -> frozenset[str]:
    """Raises `Refusal` if the index does not suit the query."""
    found = set()
    for text in query.texts():
        names = [name for name, _ in fields_of(text, schema).boosts]
        found |= {name for name in names if name in schema.text_fields}
        if text.across is Across.CROSS and not all(_blends_plainly(text, name, schema) for name in names):
            raise Refusal(Obstacle.MAPPING, "`cross_fields` over a field that is not plain text")
    if not found:
        named = next((name for text in query.texts() for name, _ in text.fields), "the default field")
        raise Refusal(Obstacle.MAPPING, f"neither {named} nor another of its fields is mapped as `text`")
    return frozenset(found)


def _blends_plainly(text: Text, field: str, schema: Schema) -> bool:
    is_text = schema.field_types[field] == "text" and is_plain(field, text.analyzer, schema)
    return is_text and not schema.text_fields[field].is_ambiguous


def matching_names(pattern: str, schema: Schema) -> list[str]:
    """Raises `Refusal` if it may name a field that the mapping does not list."""
    _check_size([pattern])
    if "*" not in pattern:
        holders = (schema.field_types.get(pattern[:at], "object") for at, each in enumerate(pattern) if each == ".")
        may_be_hidden = pattern.startswith("_") or not {"object", "nested"}.issuperset(holders)
        if pattern not in schema.field_types and may_be_hidden:
            raise Refusal(Obstacle.MAPPING, f"{pattern} may be a hidden field")
        return [pattern] if pattern in schema.field_types else []
    if pattern.count("*") > _MAX_STARS or (pattern != "*" and matching(pattern, _ENGINES_OWN)):
        raise Refusal(Obstacle.MAPPING, f"{pattern} may name a field of the engine's own")
    return matching(pattern, schema.field_types)


def _check_size(names: Sequence[str]) -> None:
    if len(names) > _MAX_NAMES or sum("*" in name for name in names) > _MAX_PATTERNS:
        raise Refusal(Obstacle.MAPPING, "it searches too many fields")
    if any(len(name) > _MAX_NAME for name in names):
        raise Refusal(Obstacle.MAPPING, "a field's name is too long")


def _defaults(schema: Schema) -> tuple[tuple[str, float], ...]:
    fields = read_fields([*schema.default_fields])
    if "*" in dict(fields) and fields != (("*", 1.0),):  # The parsers differ on what becomes of the boosts.
        raise Refusal(Obstacle.MAPPING, "`index.query.default_field` has `*` beside boosts or other fields")
    return fields


def _resolved(patterns: tuple[tuple[str, float], ...], schema: Schema) -> Fields:
    boosts: dict[str, float] = {}
    for pattern, boost in patterns:
        for name in _searched(pattern, schema):
            if schema.field_types[name] == "alias" or 1 not in (boost, boosts.get(name, 1)):
                raise Refusal(Obstacle.MAPPING, f"{name} is an alias, or is boosted twice")
            boosts[name] = boost * boosts.get(name, 1)
    if len(boosts) > _MAX_FIELDS:
        raise Refusal(Obstacle.MAPPING, "it searches too many fields")
    return Fields(tuple(boosts.items()), "*" in dict(patterns))


def _searched(pattern: str, schema: Schema) -> Iterator[str]:
    head, star, tail = pattern.partition("*")
    for holder in schema.with_hidden_fields if star else ():
        # A hidden field's name is its holder's, and then an underscore or a mark.
        if (holder.startswith(head) or head.startswith(holder)) and not re.fullmatch(r"\.[a-z]\w*", tail):
            raise Refusal(Obstacle.MAPPING, f"{pattern} may take in hidden fields of {holder}")
    for name in matching_names(pattern, schema):
        kind = schema.field_types[name]
        is_passed_over = kind in _UNSEARCHED if star else kind in ("object", "nested")
        if not is_passed_over and not (pattern == "*" and name.startswith("_")):
            yield name

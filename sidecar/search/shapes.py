"""Queries that are made of plain terms, as typed values. Anything else has no shape, and is the engine's to answer."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from enum import StrEnum
from typing import TypeAlias

from msgspec import Raw, Struct
from msgspec.structs import astuple, replace

from sidecar.search import slots
from sidecar.search.strict_json import Json, encode

_MAX_WORDS = 100
_MAX_WORD = 100
_WORD = re.compile(r"[^ \t\r\n]+")
_NO_SYNTAX = re.compile(r"[\w '.,]*")
_OPERATORS = frozenset({"AND", "OR", "NOT"})
_FIELD = re.compile(r"([^*^]+)(?:\^([0-9]+(?:\.[0-9]+)?))?")
_MINIMUM = re.compile(r"-?[0-9]{1,3}%?|[0-9]{1,3}<-?[0-9]{1,3}%?( [0-9]{1,3}<-?[0-9]{1,3}%?)*")
# Options that change nothing here when they have these values. Clients and the slow log write them out.
_INERT: dict[str, tuple[Json, ...]] = {
    "lenient": (True, False),
    "auto_generate_synonyms_phrase_query": (True, False),
    "fuzzy_transpositions": (True, False),
    "zero_terms_query": ("none", "NONE"),
    "prefix_length": (0,),
    "max_expansions": (50,),
    "slop": (0,),
    "adjust_pure_negative": (True,),
}


class Across(StrEnum):
    """How the fields of one text combine."""

    BEST = "best_fields"
    MOST = "most_fields"
    EACH_WORD = "each_word"


class Words(Struct, frozen=True):
    words: tuple[str, ...]
    fields: tuple[tuple[str, float], ...]
    boost: float
    needs_all: bool
    minimum: str | None
    across: Across
    tie_breaker: float


class ParsedWords(Words, frozen=True):
    """Those of a clause that knows query syntax, of which they must have none."""


class Bonus(Struct, frozen=True):
    """A score that does not depend on the words."""

    clause: bytes


class Combined(Struct, frozen=True):
    must: tuple["Shape", ...]
    should: tuple["Shape", ...]
    filters: tuple[bytes, ...]
    excluded: tuple[bytes, ...]
    minimum: int


Shape: TypeAlias = Words | Bonus | Combined


class _Shapeless(Exception):
    pass


def shape_of(query: Json) -> Shape | None:
    """`query` has passed the allowlist."""
    try:
        shape = _read(query)
    except _Shapeless:
        return None
    return shape if any(texts_in(shape)) else None


def with_values(shape: Shape, values: Sequence[bytes]) -> Shape | None:
    """From a template's shape to that of one search. None if its text is not one of plain words."""
    try:
        return _filled(shape, values)
    except _Shapeless:
        return None


def _filled(shape: Shape, values: Sequence[bytes]) -> Shape:
    if isinstance(shape, Words):
        text = slots.text_in(shape.words[0], values)
        return replace(shape, words=_split(text, has_syntax=isinstance(shape, ParsedWords)))
    if isinstance(shape, Bonus):
        return Bonus(slots.filled(shape.clause, values))
    must, should = (tuple(_filled(part, values) for part in parts) for parts in (shape.must, shape.should))
    filters, excluded = (
        tuple(slots.filled(clause, values) for clause in clauses) for clauses in (shape.filters, shape.excluded)
    )
    return Combined(must, should, filters, excluded, shape.minimum)


def texts_in(shape: Shape) -> Iterator[Words]:
    if isinstance(shape, Words):
        yield shape
    elif isinstance(shape, Combined):
        for part in shape.must + shape.should:
            yield from texts_in(part)


def without_words(shape: Shape, *, filters: bool) -> Shape:
    """What searches from one place in an application have in common."""
    if isinstance(shape, Words):
        return replace(shape, words=())
    if isinstance(shape, Bonus):
        return shape
    must, should = (
        tuple(without_words(part, filters=filters) for part in parts) for parts in (shape.must, shape.should)
    )
    return replace(shape, must=must, should=should) if filters else Combined(must, should, (), (), shape.minimum)


def _read(query: Json) -> Shape:
    if not isinstance(query, dict) or len(query) != 1:
        raise _Shapeless
    ((kind, body),) = query.items()
    if kind in ("rank_feature", "constant_score"):
        return Bonus(encode(query))
    if kind not in _READERS or not isinstance(body, dict):
        raise _Shapeless
    options = _given(body)
    shape = _READERS[kind](options)
    _require_inert(options)
    return shape


def _given(options: dict[str, Json]) -> dict[str, Json]:
    """The engine mostly refuses a null, where the readers here would take it for an option left out."""
    if any(value is None for value in options.values()):
        raise _Shapeless
    return dict(options)


def _require_inert(options: dict[str, Json]) -> None:
    """Each reader takes out the options that it understands."""
    for name, value in options.items():
        if not any(type(value) is type(inert) and value == inert for inert in _INERT.get(name, ())):
            raise _Shapeless


def _match(body: dict[str, Json]) -> Words:
    if len(body) != 1:
        raise _Shapeless
    field, asked = body.popitem()
    options: dict[str, Json] = _given(asked) if isinstance(asked, dict) else {"query": asked}
    words = _words(options, ((field, 1.0),), "operator", Across.MOST)
    _require_inert(options)
    return words


def _multi_match(options: dict[str, Json], operator: str = "operator") -> Words:
    kind = options.pop("type", Across.BEST.value)
    if kind not in (Across.BEST, Across.MOST):
        raise _Shapeless
    tie_breaker = _number(options.pop("tie_breaker", int(kind == Across.MOST)))
    if tie_breaker > 1:
        raise _Shapeless
    words = _words(options, _fields(options), operator, Across.MOST if tie_breaker == 1 else Across.BEST)
    return replace(words, tie_breaker=tie_breaker)


def _query_string(options: dict[str, Json]) -> Words:
    if "fields" not in options and "default_field" in options:
        if "^" in str(field := options.pop("default_field")):
            raise _Shapeless
        options["fields"] = [field]
    return _without_syntax(options.get("query"), _multi_match(options, "default_operator"))


def _simple_query_string(options: dict[str, Json]) -> Words:
    return _without_syntax(
        options.get("query"), _words(options, _fields(options), "default_operator", Across.EACH_WORD)
    )


def _without_syntax(text: Json, words: Words) -> Words:
    # Over several fields, these parsers apply a minimum to whichever clause happens to be on top.
    if words.minimum and len(words.fields) > 1:
        raise _Shapeless
    _split(text, has_syntax=True)
    return ParsedWords(*astuple(words))


def _bool(options: dict[str, Json]) -> Combined:
    must, should, filters, excluded = (
        clauses if isinstance(clauses := options.pop(name, []), list) else [clauses]
        for name in ("must", "should", "filter", "must_not")
    )
    minimum = options.pop("minimum_should_match", None)
    if _number(options.pop("boost", 1)) != 1 or isinstance(minimum, bool) or minimum not in (None, 1, "1"):
        raise _Shapeless
    # With a filter and nothing required, documents without any of the words match too.
    if (minimum and not should) or (not must and not minimum and (filters or not should)):
        raise _Shapeless
    needed = int(bool(minimum) or not must)
    return Combined(
        tuple(map(_read, must)),
        tuple(map(_read, should)),
        tuple(map(encode, filters)),
        tuple(map(encode, excluded)),
        needed,
    )


def _words(options: dict[str, Json], fields: tuple[tuple[str, float], ...], operator: str, across: Across) -> Words:
    text, conjunction = options.pop("query", None), str(options.pop(operator, "or")).lower()
    minimum, boost = options.pop("minimum_should_match", None), _number(options.pop("boost", 1))
    if conjunction not in ("and", "or") or not boost:
        raise _Shapeless
    if minimum is not None and (conjunction == "and" or not _MINIMUM.fullmatch(str(minimum))):
        raise _Shapeless
    words = _split(text, has_syntax=False)
    return Words(words, fields, boost, conjunction == "and", None if minimum is None else str(minimum), across, 0.0)


def _split(text: Json, *, has_syntax: bool) -> tuple[str, ...]:
    if not isinstance(text, str):
        raise _Shapeless
    words = tuple(_WORD.findall(text))
    is_usual = len(text) <= _MAX_WORD and text.isascii()
    if not 0 < len(words) <= _MAX_WORDS or not (is_usual or all(map(_stands_alone, words))):
        raise _Shapeless
    if has_syntax and not (_NO_SYNTAX.fullmatch(text) and _OPERATORS.isdisjoint(words)):
        raise _Shapeless
    return words


def _stands_alone(word: str) -> bool:
    """A combining mark or a joiner would attach itself to the space before it."""
    return len(word) <= _MAX_WORD and (
        word.isascii() or unicodedata.category(word[0]) not in ("Mn", "Mc", "Me", "Cf", "Sk")
    )


def _fields(options: dict[str, Json]) -> tuple[tuple[str, float], ...]:
    given = options.pop("fields", None)
    matches = (
        [_FIELD.fullmatch(field) if isinstance(field, str) else None for field in given]
        if isinstance(given, list)
        else []
    )
    fields = {match[1]: float(match[2] or 1) for match in matches if match}
    if not fields or len(fields) != len(matches) or not all(0 < boost < 1e6 for boost in fields.values()):
        raise _Shapeless
    return tuple(fields.items())


def _number(value: Json) -> float:
    number = float(bytes(value)) if isinstance(value, Raw) else value
    if type(number) not in (int, float) or not isinstance(number, int | float) or not 0 <= number < 1e6:
        raise _Shapeless
    return float(number)


_READERS: dict[str, Callable[[dict[str, Json]], Shape]] = {
    "match": _match,
    "multi_match": _multi_match,
    "query_string": _query_string,
    "simple_query_string": _simple_query_string,
    "bool": _bool,
}

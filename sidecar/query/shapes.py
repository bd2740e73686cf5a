"""Queries that can be taken apart word by word, as typed values. `shape_reader.py` makes them from JSON."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from enum import StrEnum
from typing import TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from sidecar.query import slots
from sidecar.query.strict_json import Json

_MAX_WORDS = 100
_MAX_WORD = 100
_MAX_TEXT = 2 * _MAX_WORDS * _MAX_WORD
_WORD = re.compile(r"[^ \t\r\n]+")
_NO_SYNTAX = re.compile(r"[\w '.,]*")
_OPERATORS = frozenset({"AND", "OR", "NOT"})
_PARSERS = frozenset({"query_string", "simple_query_string"})


class Shapeless(Exception):
    """The search is the engine's to answer. The message names the one thing in the way, and has no user's text."""


class Across(StrEnum):
    """How the fields of one text combine."""

    BEST = "best_fields"
    MOST = "most_fields"
    CROSS = "cross_fields"
    EACH_WORD = "each_word"


class Matching(StrEnum):
    TERMS = "terms"
    BOOL_PREFIX = "bool_prefix"
    PHRASE = "phrase"
    PHRASE_PREFIX = "phrase_prefix"


class Fuzziness(Struct, frozen=True):
    one_edit_from: int
    two_edits_from: int
    """In characters of a term."""
    prefix_length: int
    transpositions: bool

    def edits(self, term: str) -> int:
        return (len(term) >= self.one_edit_from) + (len(term) >= self.two_edits_from)


# Stored snippets are known by the JSON of a shape, so a new member needs a default that leaves it out.
class Words(Struct, frozen=True, omit_defaults=True):
    words: tuple[str, ...]
    fields: tuple[tuple[str, float], ...]
    """Names or patterns, with their boosts. Empty for the index's default fields."""
    boost: float
    needs_all: bool
    minimum: str | None
    across: Across
    tie_breaker: float
    matching: Matching = Matching.TERMS
    fuzziness: Fuzziness | None = None
    max_expansions: int = 50
    analyzer: str | None = None
    lenient: bool | None = None
    text: str = ""
    kind: str = ""
    options: str = ""
    """The clause's name, and its members but for text, fields and boost, each after a comma."""


class WholeClause(Struct, frozen=True):
    """A score that does not depend on the words."""

    clause: bytes


class Combined(Struct, frozen=True, omit_defaults=True):
    must: tuple["Shape", ...]
    should: tuple["Shape", ...]
    filters: tuple[bytes, ...]
    excluded: tuple[bytes, ...]
    minimum: int
    unscored: tuple["Shape", ...] = ()
    """The filters that hold the words, where nothing else does."""
    boost: float = 1.0


class DisMax(Struct, frozen=True):
    queries: tuple["Shape", ...]
    tie_breaker: float
    boost: float


class FunctionScore(Struct, frozen=True):
    query: "Shape"
    functions: bytes
    """A clause that scores every document by the functions alone."""
    boost_mode: str
    has_only_weights: bool


Shape: TypeAlias = Words | WholeClause | Combined | DisMax | FunctionScore


def with_values(shape: Shape, values: Sequence[bytes]) -> Shape | None:
    """From a template's shape to that of one search. None if its text is not one of plain words."""
    try:
        return _changed(
            shape,
            lambda text: with_text(text, slots.text_in(text.text, values)),
            lambda clauses: tuple([slots.filled(clause, values) for clause in clauses]),
        )
    except Shapeless:
        return None


def without_words(shape: Shape, *, filters: bool) -> Shape:
    """What searches from one place in an application have in common. With filters, spelling is left out too."""
    if filters:
        return _changed(shape, lambda text: replace(text, words=(), text="", kind="", options="", lenient=None), tuple)
    return _changed(shape, lambda text: replace(text, words=(), text=""), lambda clauses: ())


def _changed(
    shape: Shape, text: Callable[[Words], Words], clauses: Callable[[tuple[bytes, ...]], tuple[bytes, ...]]
) -> Shape:
    def each(parts: tuple[Shape, ...]) -> tuple[Shape, ...]:
        return tuple([_changed(part, text, clauses) for part in parts])

    match shape:
        case Words():
            return text(shape)
        case WholeClause():
            return WholeClause(b"".join(clauses((shape.clause,))))
        case DisMax():
            return replace(shape, queries=each(shape.queries))
        case FunctionScore():
            return replace(shape, query=each((shape.query,))[0], functions=b"".join(clauses((shape.functions,))))
    filters, excluded = clauses(shape.filters), clauses(shape.excluded)
    return Combined(
        each(shape.must), each(shape.should), filters, excluded, shape.minimum, each(shape.unscored), shape.boost
    )


def parts_of(shape: Shape) -> tuple[Shape, ...]:
    match shape:
        case Combined():
            return shape.must + shape.should + shape.unscored
        case DisMax():
            return shape.queries
        case FunctionScore():
            return (shape.query,)
    return ()


def texts_in(shape: Shape) -> Iterator[Words]:
    if isinstance(shape, Words):
        yield shape
    for part in parts_of(shape):
        yield from texts_in(part)


def may_lose_text(shape: Shape) -> bool:
    """Whether a shard may drop a clause with text, and still have hits. It then highlights none of those terms."""
    optional = shape.should if isinstance(shape, Combined) else shape.queries if isinstance(shape, DisMax) else ()
    return any(_may_be_dropped(each) and any(texts_in(each)) for each in optional) or any(
        map(may_lose_text, parts_of(shape))
    )


def _may_be_dropped(shape: Shape) -> bool:
    """A shard sees from its mapping and its dates that some clauses cannot match, nor any that requires them."""
    if isinstance(shape, Combined):
        kept = sum(not _may_be_dropped(each) for each in shape.should)
        return bool(shape.filters) or kept < shape.minimum or any(map(_may_be_dropped, shape.must + shape.unscored))
    return not isinstance(shape, Words) and all(map(_may_be_dropped, parts_of(shape)))


def is_plain(shape: Shape) -> bool:
    """Whether it is made of terms as they are, in fields that it names, and of whole clauses."""
    if isinstance(shape, Words):
        has_names = bool(shape.fields) and not any("*" in name for name, _ in shape.fields)
        is_exact = shape.matching is Matching.TERMS and shape.fuzziness is None and shape.analyzer is None
        return has_names and is_exact and shape.across is not Across.CROSS
    if isinstance(shape, FunctionScore) or (isinstance(shape, Combined) and shape.unscored):
        return False
    return all(map(is_plain, parts_of(shape)))


def with_text(words: Words, text: Json) -> Words:
    if not isinstance(text, str):
        raise Shapeless("its text is no string")
    if len(text) > _MAX_TEXT:
        raise Shapeless("its text is empty, or too long")
    has_syntax = words.kind in _PARSERS
    while has_syntax and words.minimum is None and text[:1] == "(" and text[-1:] == ")":
        text = text[1:-1]
    split = tuple(_WORD.findall(text))
    is_usual = len(text) <= _MAX_WORD and text.isascii()
    if not 0 < len(split) <= _MAX_WORDS or not (is_usual or all(map(_stands_alone, split))):
        raise Shapeless("its text is empty, or too long")
    if has_syntax and not (_NO_SYNTAX.fullmatch(text) and _OPERATORS.isdisjoint(split)):
        raise Shapeless("its text has query syntax")
    return replace(words, words=split, text=text)


def _stands_alone(word: str) -> bool:
    """A combining mark or a joiner would attach itself to the space before it."""
    return len(word) <= _MAX_WORD and (
        word.isascii() or unicodedata.category(word[0]) not in ("Mn", "Mc", "Me", "Cf", "Sk")
    )

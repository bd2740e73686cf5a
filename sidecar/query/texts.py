"""What a full-text clause asks for, where that can be taken apart word by word."""

import re
import unicodedata
from enum import StrEnum

from msgspec import Struct
from msgspec.structs import replace

from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.strict_json import Json

# The engine allows no more clauses.
_MAX_WORDS = 1024
_MAX_WORD = 100
_MAX_TEXT = 20_000
_WORD = re.compile(r"[^ \t\r\n]+")
_NO_SYNTAX = re.compile(r"[\w '.,]*")
_OPERATORS = frozenset({"AND", "OR", "NOT"})
_PARSERS = frozenset({"query_string", "simple_query_string"})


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


# Stored snippets are known by the JSON of a text, so a new member needs a default that leaves it out.
class Text(Struct, frozen=True, omit_defaults=True):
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
    has_synonym_phrases: bool = True
    analyses_prefixes: bool = False
    has_usual_syntax: bool = True
    """Whether no option changes how its syntax is read."""

    def has_syntax(self, text: str) -> bool:
        return self.kind in _PARSERS and not (_NO_SYNTAX.fullmatch(text) and _OPERATORS.isdisjoint(text.split()))

    @property
    def is_plain(self) -> bool:
        """Whether it is made of terms as they are, in fields that it names."""
        has_names = bool(self.fields) and not any("*" in name for name, _ in self.fields)
        is_exact = self.matching is Matching.TERMS and self.fuzziness is None and self.analyzer is None
        return has_names and is_exact and self.across is not Across.CROSS

    def with_text(self, given: Json) -> "Text":
        text, words = self.split(given)
        return replace(self, words=words, text=text)

    def split(self, text: Json) -> tuple[str, tuple[str, ...]]:
        """The text without brackets round it, and its words. Raises `Refusal` unless those are plain."""
        if not isinstance(text, str):
            raise Refusal(Obstacle.TEXT, "its text is no string")
        if self.kind not in _PARSERS:
            return text, words_in(text)
        if self.has_syntax(text := self.without_brackets(text)):
            raise Refusal(Obstacle.TEXT, "its text has query syntax")
        return " ".join(words := words_in(text)), words

    def without_brackets(self, text: str) -> str:
        """Those round all of a text that has no other syntax."""
        inner, may_have_some = text, self.kind in _PARSERS and self.minimum is None and len(text) <= _MAX_TEXT
        while may_have_some and inner[:1] == "(" and inner[-1:] == ")":
            inner = inner[1:-1]
        return text if inner is text or self.has_syntax(inner) else inner


def words_in(text: str) -> tuple[str, ...]:
    """Raises `Refusal`."""
    if len(text) > _MAX_TEXT or len(words := tuple(_WORD.findall(text))) > _MAX_WORDS:
        raise Refusal(Obstacle.TEXT, f"its text has over {_MAX_WORDS:,} words or {_MAX_TEXT:,} characters")
    if not words:
        raise Refusal(Obstacle.TEXT, "its text is empty")
    if not ((len(text) <= _MAX_WORD and text.isascii()) or all(map(_stands_alone, words))):
        raise Refusal(Obstacle.TEXT, f"a word has over {_MAX_WORD} characters, or starts with a combining mark")
    return words


def _stands_alone(word: str) -> bool:
    """A combining mark or a joiner would attach itself to the space before it."""
    return len(word) <= _MAX_WORD and (
        word.isascii() or unicodedata.category(word[0]) not in ("Mn", "Mc", "Me", "Cf", "Sk")
    )

"""A document's bin of sentences from past snippets, and new snippets made from it."""

import html
import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import cache
from typing import NamedTuple

from msgspec import Struct

from sidecar.query.analysis import Token
from sidecar.query.strict_json import Json

SIMILAR = 0.8
SNIPPET_SENTENCES = 3
_UNDERSTOOD = frozenset(
    "pre_tags post_tags encoder fragment_size number_of_fragments order type require_field_match".split()
)
_WORD = re.compile("[^ ]+")
_ESCAPES = str.maketrans({'"': "&quot;", "&": "&amp;", "<": "&lt;", ">": "&gt;", "'": "&#x27;", "/": "&#x2F;"})

Analysis = Callable[[str], tuple[Token, ...] | None]
"""A word's tokens, or None while they are unknown."""


class Bin(Struct, frozen=True, gc=False, tag=True, array_like=True):
    sentences: tuple[str, ...]
    """The least recently used first."""
    fetched_at: float

    @property
    def size(self) -> int:
        return sum(sentence.__sizeof__() + 8 for sentence in self.sentences)


class Style(NamedTuple):
    opening: str
    closing: str
    escapes: bool
    fragments: int
    fragment_size: str

    @property
    def cut(self) -> str:
        """Equal for styles under which the engine cuts a text into the same pieces."""
        return "whole" if self.fragments == 0 else self.fragment_size

    def plain(self, fragment: str) -> str:
        text = fragment.replace(self.opening, "").replace(self.closing, "")
        return html.unescape(text) if self.escapes else text

    def marked(self, sentence: str, matches: Iterable[Token]) -> str:
        pieces: list[str] = []
        done = 0
        for _, start, end in matches:
            if start >= done:
                pieces += self._text(sentence[done:start]), self.opening, self._text(sentence[start:end]), self.closing
                done = end
        return "".join(pieces) + self._text(sentence[done:])

    def _text(self, text: str) -> str:
        return text.translate(_ESCAPES) if self.escapes else text


def style_of(options: dict[str, Json]) -> Style | None:
    """None if an option is one that supersnippets cannot honour."""
    opening, closing = options.get("pre_tags", ["<em>"]), options.get("post_tags", ["</em>"])
    fragments = options.get("number_of_fragments", 5)
    if not _UNDERSTOOD.issuperset(options) or not isinstance(fragments, int):
        return None
    match opening, closing:
        case [str(first), *_], [str(last), *_] if first and last:
            return Style(
                first, last, options.get("encoder") == "html", fragments, str(options.get("fragment_size", 100))
            )
    return None


def jaccard(one: Set[str], other: Set[str]) -> float:
    shared = len(one & other)
    return shared / (len(one) + len(other) - shared or 1)


def updated(sentences: Sequence[str], seen: Iterable[str], capacity: int) -> tuple[str, ...]:
    """The bin after a snippet of these sentences. One that is much like a stored one only renews that."""
    kept, words_of = list(sentences), cache(_words)
    for sentence in seen:
        if sentence not in kept:
            words = words_of(sentence)
            sentence = next((old for old in kept if jaccard(words, words_of(old)) >= SIMILAR), sentence)
        if sentence in kept:
            kept.remove(sentence)
        kept.append(sentence)
    return tuple(kept[-capacity:])


def words_that_may_match(sentence: str, terms: Set[str], *, is_standard: bool) -> list[tuple[int, str]]:
    """Each with its offset. The standard analyzer makes a term only of a word that spells it."""
    lower = sentence.lower()
    if not is_standard or len(lower) != len(sentence):
        return [(word.start(), word[0]) for word in _WORD.finditer(sentence)]
    starts = set()
    for term in terms:
        at = lower.find(term)
        while at >= 0:
            starts.add(lower.rfind(" ", 0, at) + 1)
            at = lower.find(term, at + 1)
    return [(start, word[0]) for start in sorted(starts) if (word := _WORD.match(sentence, start))]


def matches_in(words: Iterable[tuple[int, str]], terms: Set[str], analysis: Analysis) -> list[Token]:
    return [
        Token(term, offset + start, offset + end)
        for offset, word in words
        for term, start, end in analysis(word) or ()
        if term in terms
    ]


def relevance(matched: int, terms: int) -> float:
    return matched**2 / terms


def best_sentences(matches: Mapping[str, Sequence[Token]], count: int) -> tuple[list[str], set[str]]:
    """Those with the most terms, the more recently used first, and the terms that they have together."""
    found = [({match.term for match in each}, sentence) for sentence, each in reversed(list(matches.items())) if each]
    best = sorted(found, key=lambda each: -len(each[0]))[:count]
    return [sentence for _, sentence in best], set().union(*(matched for matched, _ in best))


def is_good(matched: int, terms: int, contained: int | None) -> bool:
    """The paper's quality test. A snippet that has every term that its document has is no worse than the engine's."""
    return relevance(matched, terms) >= 1 or matched == contained


def _words(sentence: str) -> set[str]:
    words = sentence.lower().split()
    # Text without spaces is compared by its characters.
    return set(words) if len(words) > 1 else set(sentence)

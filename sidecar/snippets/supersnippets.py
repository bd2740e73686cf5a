"""A document's bin of sentences from past snippets, and new snippets made from it."""

import html
from collections.abc import Callable, Iterable, Sequence, Set
from typing import NamedTuple

from msgspec import Struct

from sidecar.search.analysis import Token
from sidecar.search.strict_json import Json

SIMILAR = 0.8
SNIPPET_SENTENCES = 3
_UNDERSTOOD = frozenset(
    "pre_tags post_tags encoder fragment_size number_of_fragments order type require_field_match".split()
)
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

    def marked(self, sentence: str, terms: Set[str], analysis: Analysis) -> str:
        pieces: list[str] = []
        done = word_start = 0
        for word in sentence.split():
            word_start = sentence.index(word, word_start)
            for term, start, end in analysis(word) or ():
                if term in terms and word_start + start >= done:
                    pieces += self._text(sentence[done : word_start + start]), self.opening
                    pieces += self._text(word[start:end]), self.closing
                    done = word_start + end
            word_start += len(word)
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
    kept = list(sentences)
    for sentence in seen:
        if sentence not in kept:
            words = _words(sentence)
            sentence = next((old for old in kept if jaccard(words, _words(old)) >= SIMILAR), sentence)
        if sentence in kept:
            kept.remove(sentence)
        kept.append(sentence)
    return tuple(kept[-capacity:])


def relevance(matched: int, terms: int) -> float:
    return matched**2 / terms


def best_sentences(
    sentences: Sequence[str], terms: Set[str], analysis: Analysis, count: int
) -> tuple[list[str], set[str]]:
    """The most relevant ones that have any of the terms, and the terms that they have together."""
    found = [
        ({token.term for word in sentence.split() for token in analysis(word) or () if token.term in terms}, sentence)
        for sentence in reversed(sentences)
    ]
    best = sorted((each for each in found if each[0]), key=lambda each: -relevance(len(each[0]), len(terms)))[:count]
    return [sentence for _, sentence in best], set().union(*(matched for matched, _ in best))


def is_good(matched: int, terms: int, contained: int | None) -> bool:
    """The paper's quality test. A snippet that has every term that its document has is no worse than the engine's."""
    return relevance(matched, terms) >= 1 or matched == contained


def _words(sentence: str) -> set[str]:
    words = sentence.lower().split()
    # Text without spaces is compared by its characters.
    return set(words) if len(words) > 1 else set(sentence)

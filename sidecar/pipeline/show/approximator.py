"""Supersnippets for one search: fills the bins from the engine's highlights, and makes highlights from them."""

from typing import NamedTuple

import msgspec

from sidecar.cluster.word_terms import Analyzer, WordTerms
from sidecar.execute.hits.store import Pieces
from sidecar.execute.hits.supersnippets import (
    SNIPPET_SENTENCES,
    Analysis,
    Bin,
    Style,
    best_sentences,
    is_good,
    matches_in,
    updated,
    words_that_may_match,
)
from sidecar.query.ranking import Hit

_MEMBER = b',"highlight":'
_read_fragments = msgspec.json.Decoder(dict[str, list[str]]).decode


class Highlighted(NamedTuple):
    """A field that is both searched and highlighted."""

    name: str
    style: Style
    analyzer: Analyzer
    analysis: Analysis
    """Both for the document's text."""
    terms: frozenset[str] | None
    """The query's. None while a word is not analysed yet."""
    bins: bytes


class Approximator:
    def __init__(self, pieces: Pieces, fields: list[Highlighted], capacity: int, words: WordTerms) -> None:
        self._pieces, self._fields, self._capacity, self._words = pieces, fields, capacity, words

    def learn(self, hit: Hit, highlight: bytes, fetched_at: float) -> None:
        fragments = _read_fragments(highlight.removeprefix(_MEMBER)) if highlight else {}
        for field in self._fields:
            if sentences := [field.style.plain(fragment) for fragment in fragments.get(field.name, ())]:
                key = self._key(field, hit)
                old = self._pieces.get(key, Bin) or Bin((), fetched_at)
                new = updated(old.sentences, sentences, self._capacity)
                self._pieces.put(key, Bin(new, old.fetched_at))
                if not field.analyzer.is_standard:
                    words = (
                        word for each in sentences if each not in old.sentences for word in each.split(" ") if word
                    )
                    self._words.analyse_later(field.analyzer, [word for word in words if field.analysis(word) is None])

    def highlight(self, hit: Hit) -> bytes | None:
        """None on a miss, or on a snippet that is not good enough."""
        fragments: dict[str, list[str]] = {}
        matched: set[str] = set()
        asked: set[str] = set()
        for field in self._fields:
            if field.terms is None:
                return None
            asked |= field.terms
            key = self._key(field, hit)
            if (kept := self._pieces.take(key, Bin)) is None:
                continue
            is_standard = field.analyzer.is_standard
            words = {each: words_that_may_match(each, field.terms, is_standard=is_standard) for each in kept.sentences}
            matches = {each: matches_in(words[each], field.terms, field.analysis) for each in words if words[each]}
            sentences, terms = best_sentences(matches, min(field.style.fragments or 1, SNIPPET_SENTENCES))
            if unknown := [word for each in sentences for _, word in words[each] if field.analysis(word) is None]:
                self._words.analyse_later(field.analyzer, unknown)
                return None  # A word that should be marked might not be.
            if sentences:
                matched |= terms
                fragments[field.name] = [field.style.marked(each, matches[each]) for each in sentences]
            if sentences and len(kept.sentences) == self._capacity:  # Only then does their order matter.
                self._pieces.put(key, Bin(updated(kept.sentences, sentences, self._capacity), kept.fetched_at))
        contained = None if hit.terms is None else len({term for _, term in msgspec.json.decode(hit.terms)})
        if not fragments or not is_good(len(matched), len(asked), contained):
            return None
        return _MEMBER + msgspec.json.encode(fragments)

    def _key(self, field: Highlighted, hit: Hit) -> bytes:
        return field.bins + hit.shard.to_bytes(2) + hit.seq_no.to_bytes(8)

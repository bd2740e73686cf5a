"""Supersnippets for one search: fills the bins from the engine's highlights, and makes highlights from them."""

from typing import NamedTuple

import msgspec

from sidecar.pipeline.analyses import Analyses, Analyzer
from sidecar.pipeline.ledger import Account
from sidecar.search.ranking import Hit
from sidecar.snippets import supersnippets
from sidecar.snippets.shelf import Shelf
from sidecar.snippets.supersnippets import Bin, Style

_MEMBER = b',"highlight":'
_read_fragments = msgspec.json.Decoder(dict[str, list[str]]).decode


class Highlighted(NamedTuple):
    """A field that is both searched and highlighted."""

    name: str
    style: Style
    analyzer: Analyzer
    """For the document's text."""
    terms: frozenset[str] | None
    """The query's. None while a word is not analysed yet."""
    bins: bytes


class Approximator:
    def __init__(
        self, shelf: Shelf, fields: list[Highlighted], capacity: int, analyses: Analyses, account: Account
    ) -> None:
        self._shelf, self._fields, self._capacity, self._analyses, self._account = (
            shelf,
            fields,
            capacity,
            analyses,
            account,
        )

    def learn(self, hit: Hit, highlight: bytes, fetched_at: float) -> None:
        fragments = _read_fragments(highlight.removeprefix(_MEMBER)) if highlight else {}
        for field in self._fields:
            if sentences := [field.style.plain(fragment) for fragment in fragments.get(field.name, ())]:
                key = self._key(field, hit)
                old = self._shelf.get(key, Bin) or Bin((), fetched_at)
                new = supersnippets.updated(old.sentences, sentences, self._capacity)
                self._shelf.put(key, Bin(new, old.fetched_at))
                words = (word for sentence in sentences if sentence not in old.sentences for word in sentence.split())
                self._analyses.want(
                    field.analyzer, [word for word in words if field.analyzer(word) is None], self._account
                )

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
            if (kept := self._shelf.take(key, Bin)) is None:
                continue
            count = min(field.style.fragments or 1, supersnippets.SNIPPET_SENTENCES)
            sentences, terms = supersnippets.best_sentences(kept.sentences, field.terms, field.analyzer, count)
            if unknown := [
                word for sentence in sentences for word in sentence.split() if field.analyzer.use(word) is None
            ]:
                self._analyses.want(field.analyzer, unknown, self._account)
                return None  # A word that should be marked might not be.
            if sentences:
                matched |= terms
                fragments[field.name] = [field.style.marked(each, field.terms, field.analyzer) for each in sentences]
                self._shelf.put(
                    key, Bin(supersnippets.updated(kept.sentences, sentences, self._capacity), kept.fetched_at)
                )
        contained = None if hit.terms is None else len({term for _, term in msgspec.json.decode(hit.terms)})
        if not fragments or not supersnippets.is_good(len(matched), len(asked), contained):
            return None
        return _MEMBER + msgspec.json.encode(fragments)

    def _key(self, field: Highlighted, hit: Hit) -> bytes:
        return field.bins + hit.shard.to_bytes(2) + hit.seq_no.to_bytes(8)

"""From a ranking of documents to the engine's language: a page of hits."""

from collections.abc import Sequence

from sidecar.composition.directory import Directory
from sidecar.composition.lists import Docs, TermList
from sidecar.composition.outcome import Outcome
from sidecar.search.parts import UNTRACKED, Parts
from sidecar.search.plans import Leaf
from sidecar.search.ranking import Hit, Ranking
from sidecar.search.strict_json import encode

_OPENING = (
    b'{"took":0,"timed_out":false,"_shards":{"total":%d,"successful":%d,"skipped":0,"failed":0},'
    b'"hits":{%s"max_score":%s,"hits":['
)


def page_of(outcome: Outcome, start: int, directory: Directory, index: str, parts: Parts) -> Ranking:
    # A float's shortest spelling, as the engine gives it.
    scores: list[bytes] = outcome.scores.astype("S16").tolist()
    versions = directory.versions_of(outcome.docs[start:])
    hits = [Hit(index, shard, seq_no, score) for (shard, seq_no), score in zip(versions, scores[start:], strict=True)]
    best = scores[0] if scores else b"null"
    shards = len(directory.shards)
    return Ranking(_OPENING % (shards, shards, _total(outcome.total, parts), best), hits, b"]}}")


def note_terms(hits: Sequence[Hit], docs: Docs, leaves: Sequence[Leaf], lists: Sequence[TermList]) -> None:
    """Tells each hit which of the query's terms it contains. Only complete lists know that."""
    if all(each.floor is None for each in lists):
        found = [(leaf.term, each.contains(docs)) for leaf, each in zip(leaves, lists, strict=True) if leaf.term]
        for place, hit in enumerate(hits):
            hit.terms = encode(sorted({term for term, is_in in found if is_in[place]}))


def _total(total: int, parts: Parts) -> bytes:
    tracked = parts.tracked
    if tracked is None or tracked == UNTRACKED:
        return b""
    if parts.total_is_a_number:
        return b'"total":%d,' % total
    return b'"total":{"value":%d,"relation":"%s"},' % (min(total, tracked), b"gte" if total > tracked else b"eq")

"""From a ranking of documents to the engine's language: a page of hits, or the request for the candidates left."""

import re
from collections.abc import Sequence
from math import inf

import numpy as np
from msgspec import Raw

from sidecar.composition.lists import Directory, Docs, TermList, doc_bits
from sidecar.composition.proof import Outcome
from sidecar.search.parse import Window
from sidecar.search.parts import Parts
from sidecar.search.plans import Leaf
from sidecar.search.ranking import Hit, Ranking
from sidecar.search.strict_json import Json, encode

_COMPOSABLE_KEYS = frozenset({"query", "track_total_hits", "timeout", "track_scores"})
_USUAL_TRACKING = 10_000
_MAX_SCORE = re.compile(rb'"max_score":([^,]+),')
CLOSING = b"]}}"


def tracking_of(parts: Parts) -> float | None:
    """Up to how many matches the total is exact; -1 if none is asked for. None if the search cannot be composed."""
    parameters = parts.parameters
    if (
        not _COMPOSABLE_KEYS.issuperset(parts.ranked)
        or parameters.keys() & {"routing", "track_total_hits"}
        or parameters.get("search_type", "query_then_fetch") != "query_then_fetch"
        or parameters.get("preference", "").startswith("_")
    ):
        return None
    if _total_is_a_number(parts):
        return inf if parts.ranked.get("track_total_hits", True) is True else None
    tracked = parts.ranked.get("track_total_hits", _USUAL_TRACKING)
    if isinstance(tracked, bool):
        return inf if tracked else -1
    return tracked if isinstance(tracked, int) and tracked > 0 else None


def opening(parts: Parts, shards: int, total: int, track: float, max_score: bytes) -> bytes:
    if track < 0:
        counted = b""
    elif _total_is_a_number(parts):
        counted = b'"total":%d,' % total
    else:
        counted = b'"total":{"value":%d,"relation":"%s"},' % (min(total, track), b"gte" if total > track else b"eq")
    head = b'{"took":0,"timed_out":false,"_shards":{"total":%d,"successful":%d,"skipped":0,"failed":0},' % (
        shards,
        shards,
    )
    return b'%s"hits":{%s"max_score":%s,"hits":[' % (head, counted, max_score)


def page_of(
    outcome: Outcome,
    directory: Directory,
    lists: Sequence[TermList],
    members: Sequence[tuple[Leaf, ...]] | None,
    window: Window,
    index: str,
    shards: int,
) -> tuple[list[Hit], bytes]:
    """The window's hits, and the best score. With `members`, each hit also has the terms that it contains."""
    matching = int(np.count_nonzero(outcome.lower >= 0))
    docs, scores = outcome.docs[:matching][window.start : window.end], outcome.lower.astype(np.float32)
    shard_numbers = (docs.astype(np.int64) >> doc_bits(shards)).tolist()
    hits = [
        Hit(index, shard, seq_no, str(score).encode())
        for shard, seq_no, score in zip(
            shard_numbers, directory.seq_nos(docs, lists), scores[window.start :], strict=False
        )
    ]
    if members is not None and all(each.floor is None for each in lists):
        for hit, terms in zip(hits, _terms_in(docs, lists, members), strict=True):
            hit.terms = encode(sorted(terms))
    return hits, str(scores[0]).encode() if matching else b"null"


def narrowed(parts: Parts, window: Window, seq_nos: Sequence[int], remainder: Sequence[Leaf]) -> bytes:
    """The search itself, among the candidates and the documents that have a term without a list."""
    among: list[Json] = [{"terms": {"_seq_no": list(seq_nos)}}, *(Raw(leaf.clause) for leaf in remainder)]
    query: Json = {"bool": {"must": parts.query, "filter": {"bool": {"should": among}}}}
    return parts.whole(*window, {"query": query, "track_total_hits": False, **parts.own_highlights()})


def max_score_in(ranking: Ranking) -> bytes | None:
    match = _MAX_SCORE.search(ranking.opening)
    return match[1] if match else None


def agrees(
    ranking: Ranking,
    window: Window,
    outcome: Outcome,
    seq_nos: Sequence[int],
    shards: int,
    slack: float,
    *,
    has_remainder: bool,
) -> bool:
    """Whether the engine's answer to a narrowed request fits the lists. If not, the index has changed since."""
    if len(ranking.hits) < min(window.size, int(np.count_nonzero(outcome.lower >= 0)) - window.start):
        return False
    shown = {(hit.shard, hit.seq_no): float(np.float32(float(hit.score))) for hit in ranking.hits}
    last, first = min(shown.values(), default=inf), max(shown.values(), default=inf) if window.start else inf
    shard_numbers = (outcome.docs.astype(np.int64) >> doc_bits(shards)).tolist()
    for version, lower, upper in zip(
        zip(shard_numbers, seq_nos, strict=True), outcome.lower.tolist(), outcome.upper.tolist(), strict=True
    ):
        if (score := shown.get(version)) is None:
            # On a later page it may have been shown before, lifted by what the lists do not know.
            if lower * (1 - slack) > last and (first == inf or (upper * (1 + slack) < first and not has_remainder)):
                return False
        elif score < lower * (1 - slack) or (
            score > upper * (1 + slack) and not (has_remainder and score > upper * 1.001)
        ):
            return False
    return True


def _total_is_a_number(parts: Parts) -> bool:
    return parts.parameters.get("rest_total_hits_as_int", "false") != "false"


def _terms_in(docs: Docs, lists: Sequence[TermList], members: Sequence[tuple[Leaf, ...]]) -> list[set[tuple[str, str]]]:
    contained: list[set[tuple[str, str]]] = [set() for _ in docs]
    for each, leaves in zip(lists, members, strict=True):
        at, found = each.find(docs)
        bits = found if each.members is None or not len(each.docs) else each.members[at] * found
        for terms, mask in zip(contained, bits.tolist(), strict=True):
            if mask:
                terms.update(leaf.term for bit, leaf in enumerate(leaves) if leaf.term and mask >> bit & 1)
    return contained

"""A followed list as a snapshot's term list, and the other way round. Importing this takes numba."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sidecar.composition.following.bm25 import FieldScoring
from sidecar.composition.following.frequency_kernel import Codes, decode_scores, score_postings
from sidecar.composition.following.slots import Postings, Slots, shard_starts
from sidecar.composition.lists import EMPTY, TermList, doc_bits, term_list

_OF_A_CLAUSE = FieldScoring([], [])


def scored(
    postings: Postings, slots: Slots, boost: float, doc_freqs: NDArray[np.int64], field: FieldScoring | None
) -> tuple[TermList, Postings]:
    """Also gives the postings back, in an order that is quicker the next time."""
    field = field or _OF_A_CLAUSE
    docs, scores = np.empty(len(postings), np.uint32), np.empty(len(postings), np.float32)
    count, ascend = score_postings(
        postings, slots.docs, slots.bits, boost, doc_freqs, field.doc_counts, field.inverses, docs, scores
    )
    if not ascend:
        return scored(slots.compacted(postings, slots), slots, boost, doc_freqs, field)
    return term_list(docs[:count], scores[:count]) if count else EMPTY, postings


def decoded(
    listed: TermList, boost: float, statistics: Sequence[tuple[int, int]], field: FieldScoring, known: Codes | None
) -> Codes | None:
    """None if BM25 cannot have given its scores. `statistics` has the term's `doc_freq` and `ttf` on each shard."""
    codes, shards = np.empty(len(listed.docs), np.uint32), len(statistics)
    known = np.zeros(len(codes), np.uint32) if known is None else known
    scores = listed.scores if listed.scores.flags.writeable else listed.scores.copy()  # One type to compile for.
    for shard, (start, end) in enumerate(pairwise(shard_starts(listed.docs, shards, doc_bits(shards)))):
        own, doc_count = slice(start, end), field.doc_counts[shard]
        if start < end and not decode_scores(
            scores[own], known[own], boost, *statistics[shard], doc_count, field.inverses[shard], codes[own]
        ):
            return None
    return codes


def compile_all() -> None:
    one, field = np.ones(1, np.int64), FieldScoring([1], [1])
    listed, _ = scored(np.array([257], np.uint64), Slots(np.zeros(1, np.uint32), [], 32), 1.0, one, field)
    decoded(listed, 1.0, [(1, 1)], field, None)

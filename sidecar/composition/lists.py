"""Term lists: the documents that match a clause, with their scores, as compact arrays."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Docs: TypeAlias = NDArray[np.uint32]
Scores: TypeAlias = NDArray[np.floating[Any]]
Flags: TypeAlias = NDArray[np.bool_]

HEAD = 48
STEPS = 16
POSTING_BYTES = 12
_OVERHEAD = 1300
_FRACTIONS = np.arange(STEPS + 1) / STEPS
EVERYTHING = -1.0
"""As a cut-off: every score is above it."""


class TermList(Struct, frozen=True, gc=False):
    docs: Docs
    """Ascending. The high bits are the shard and the low ones its `_doc`, which is the engine's order for ties."""
    seq_nos: NDArray[np.integer[Any]]
    scores: Scores
    total: int
    """How many documents match, listed or not."""
    floor: float | None
    """No unlisted document scores more. None if the list is complete."""
    head: Docs
    """The best few."""
    ladder: NDArray[np.float64]
    """Two rows: rising cut-offs up to the best score, and how many listed documents are above each."""
    members: NDArray[np.uint8] | None = None
    """For a term set: one bit for each of its terms that the document contains."""

    @property
    def size(self) -> int:
        arrays = (self.docs, self.seq_nos, self.scores, self.members, None if self.head is self.docs else self.head)
        return _OVERHEAD + sum(array.nbytes for array in arrays if array is not None)

    def find(self, docs: Docs) -> tuple[NDArray[np.intp], Flags]:
        """Where each would be in this list, and whether it is."""
        if not len(self.docs):
            return np.zeros(len(docs), np.intp), np.zeros(len(docs), np.bool_)
        at = self.docs.searchsorted(docs)
        np.minimum(at, len(self.docs) - 1, out=at)
        return at, self.docs[at] == docs

    def best(self, count: int) -> Docs:
        return self.head if count <= HEAD else _best(self.docs, self.scores, count)


def term_list(
    docs: Docs,
    seq_nos: NDArray[Any],
    scores: Scores,
    total: int,
    floor: float | None = None,
    members: NDArray[np.uint8] | None = None,
) -> TermList:
    """`docs` must be ascending."""
    best = float(scores.max(initial=floor or 0))
    cutoffs = np.maximum(_FRACTIONS * best, floor or 0)
    if floor is None:
        cutoffs[0] = EVERYTHING
    above = len(scores) - np.sort(scores).astype(np.float64).searchsorted(cutoffs, "right")
    seq_nos = seq_nos.astype(np.uint32 if seq_nos.max(initial=0) < 1 << 32 else np.int64)
    return TermList(docs, seq_nos, scores, total, floor, _best(docs, scores, HEAD), np.stack([cutoffs, above]), members)


def union(parts: Sequence[Docs]) -> Docs:
    docs = np.concatenate(parts)
    docs.sort()
    first = np.empty(len(docs), np.bool_)
    first[:1] = True
    np.not_equal(docs[1:], docs[:-1], out=first[1:])
    return docs[first]


def term_set(lists: Sequence[TermList]) -> TermList:
    """The sum of complete lists. It stays in doubles, so that adding it to others rounds as the engine does."""
    docs = union([each.docs for each in lists])
    scores, seq_nos, members = np.zeros(len(docs)), np.zeros(len(docs), np.int64), np.zeros(len(docs), np.uint8)
    for bit, each in enumerate(lists):
        at = docs.searchsorted(each.docs)
        scores[at] += each.scores
        seq_nos[at] = each.seq_nos
        members[at] |= 1 << bit
    return term_list(docs, seq_nos, scores, len(docs), None, members)


def doc_bits(shards: int) -> int:
    return 32 - (shards - 1).bit_length()


def _best(docs: Docs, scores: Scores, count: int) -> Docs:
    return docs if len(docs) <= count else docs[np.argpartition(scores, -count)[-count:]]

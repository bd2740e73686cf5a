"""Term lists: the documents that match a clause, with their scores, as compact arrays."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

Docs: TypeAlias = NDArray[np.uint32]
Scores: TypeAlias = NDArray[np.floating[Any]]
Flags: TypeAlias = NDArray[np.bool_]

HEAD = 48
STEPS = 16
POSTING_BYTES = 8
_OVERHEAD, _AN_ARRAY = 650, 112
_FRACTIONS = np.arange(STEPS + 1) / STEPS
EVERYTHING = -1.0
"""As a cut-off: every score is above it."""


class TermList(Struct, frozen=True, gc=False):
    docs: Docs
    """Ascending. The high bits are the shard and the low ones its `_doc`, which is the engine's order for ties."""
    seq_nos: NDArray[np.integer[Any]] | None
    """None if its snapshot's directory has them."""
    scores: Scores
    total: int
    """How many documents match, listed or not."""
    floor: float | None
    """No unlisted document scores more. None if the list is complete."""
    top: float
    """The best score."""
    head: Docs
    """The best few."""
    above: NDArray[np.int64] | None
    """How many listed documents are above each of its cut-offs. None if it is too short for that to matter."""
    members: NDArray[np.uint8] | None = None
    """For a term set: one bit for each of its terms that the document contains."""

    @property
    def size(self) -> int:
        arrays = (
            self.docs,
            self.seq_nos,
            self.scores,
            self.members,
            self.above,
            None if self.head is self.docs else self.head,
        )
        return _OVERHEAD + sum(_AN_ARRAY + array.nbytes for array in arrays if array is not None)

    @property
    def ladder(self) -> NDArray[np.float64]:
        """Two rows: rising cut-offs up to the best score, and about how many listed documents are above each."""
        cutoffs = _cutoffs(self.top, self.floor)
        return np.array([cutoffs, self.above if self.above is not None else (cutoffs < self.top) * len(self.docs)])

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
    seq_nos: NDArray[Any] | None,
    scores: Scores,
    total: int,
    floor: float | None = None,
    members: NDArray[np.uint8] | None = None,
) -> TermList:
    """`docs` must be ascending."""
    top, above = float(scores.max(initial=floor or 0)), None
    if len(docs) > HEAD:
        above = len(scores) - np.sort(scores).astype(np.float64).searchsorted(_cutoffs(top, floor), "right")
    if seq_nos is not None:
        seq_nos = seq_nos.astype(np.uint32 if seq_nos.max(initial=0) < 1 << 32 else np.int64)
    return TermList(docs, seq_nos, scores, total, floor, top, _best(docs, scores, HEAD), above, members)


def _cutoffs(top: float, floor: float | None) -> NDArray[np.float64]:
    cutoffs = np.maximum(_FRACTIONS * top, floor or 0)
    if floor is None:
        cutoffs[0] = EVERYTHING
    return cutoffs


class Directory:
    """Each document's `_seq_no`, kept once for all the lists of a snapshot. That takes a third off their size.

    A cell holds the number plus one, or 0 while it is unknown.
    """

    def __init__(self, shards: int) -> None:
        self.shards = [np.empty(0, np.uint32) for _ in range(shards)]
        self._bits = doc_bits(shards)

    @property
    def size(self) -> int:
        return sum(shard.nbytes for shard in self.shards)

    def take_over(self, listed: TermList, room: int) -> TermList:
        """The list without its own numbers, if holding them here takes no more than `room` further bytes."""
        if listed.seq_nos is None or listed.seq_nos.max(initial=0) >= (1 << 32) - 1:
            return listed
        edges = [
            0,
            *listed.docs.searchsorted([shard << self._bits for shard in range(1, len(self.shards))]),
            len(listed.docs),
        ]
        places = [listed.docs[start:end] & np.uint32((1 << self._bits) - 1) for start, end in pairwise(edges)]
        needs = [int(docs[-1]) + 1 if len(docs) else 0 for docs in places]
        growth = [
            need * 9 // 8 - len(shard) if need > len(shard) else 0
            for need, shard in zip(needs, self.shards, strict=True)
        ]
        if 4 * sum(growth) > room:
            return listed
        cells = [listed.seq_nos[start:end] + 1 for start, end in pairwise(edges)]
        for shard in np.flatnonzero(growth):
            self.shards[shard] = np.concatenate((self.shards[shard], np.zeros(growth[shard], np.uint32)))
        # A list is not confirmed yet. If the index has changed under it, it must not spoil the others.
        if any(
            (((old := shard[docs]) != new) & (old != 0)).any()
            for shard, docs, new in zip(self.shards, places, cells, strict=True)
        ):
            return listed
        for known, docs, new in zip(self.shards, places, cells, strict=True):
            known[docs] = new
        return replace(listed, seq_nos=None)

    def seq_nos(self, docs: Docs, lists: Sequence[TermList]) -> list[int]:
        """Of documents that are each in one of these lists."""
        own: dict[int, int] = {}
        for each in lists:
            if each.seq_nos is not None and len(own) < len(docs):
                at, found = each.find(docs)
                own.update(zip(docs[found].tolist(), each.seq_nos[at[found]].tolist(), strict=True))
        mask = (1 << self._bits) - 1
        return [
            own[doc] if doc in own else int(self.shards[doc >> self._bits][doc & mask]) - 1 for doc in docs.tolist()
        ]


def union(parts: Sequence[Docs]) -> Docs:
    docs = np.concatenate(parts)
    docs.sort()
    first = np.empty(len(docs), np.bool_)
    first[:1] = True
    np.not_equal(docs[1:], docs[:-1], out=first[1:])
    return docs[first]


def term_set(lists: Sequence[TermList]) -> TermList:
    """The sum of complete lists that are in the directory. It stays in doubles, so that ties do not move."""
    docs = union([each.docs for each in lists])
    scores, members = np.zeros(len(docs)), np.zeros(len(docs), np.uint8)
    for bit, each in enumerate(lists):
        at = docs.searchsorted(each.docs)
        scores[at] += each.scores
        members[at] |= 1 << bit
    return term_list(docs, None, scores, len(docs), None, members)


def doc_bits(shards: int) -> int:
    return 32 - (shards - 1).bit_length()


def _best(docs: Docs, scores: Scores, count: int) -> Docs:
    return docs if len(docs) <= count else docs[np.argpartition(scores, -count)[-count:]]

"""Which version of a document each number in a snapshot's lists stands for."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidecar.index.postings.lists import Docs, doc_bits

SeqNos = NDArray[np.integer[Any]]

# Its `_seq_no` by `_doc`, and the same the other way round.
BYTES_A_DOCUMENT = 12
LARGEST_SHORT = (1 << 32) - 2
_NO_DOCUMENT = (1 << 32) - 1


class Unfetchable(Exception):
    """The engine's answer gives no sound list."""


class Tail(NamedTuple):
    """A shard's cells are the earlier ones with the new documents after them, and 0 at these places."""

    dead: Docs


class _SortedPairs:
    """From `_seq_no` to a document's number, by binary search."""

    def __init__(self, seq_nos: SeqNos, docs: Docs) -> None:
        order = seq_nos.argsort(kind="stable")
        self._seq_nos, self._docs, self.size = seq_nos[order], docs[order], seq_nos.nbytes + docs.nbytes

    def look_up(self, seq_nos: SeqNos) -> Docs:
        if not len(self._docs):
            return np.full(len(seq_nos), _NO_DOCUMENT, np.uint32)
        places = self._seq_nos.searchsorted(seq_nos.astype(np.uint32, copy=False))
        docs = self._docs.take(places, mode="clip")
        docs[self._seq_nos.take(places, mode="clip") != seq_nos] = _NO_DOCUMENT
        return docs

    def changed(self, dead: SeqNos, seq_nos: SeqNos, docs: Docs) -> "_SortedPairs":
        places = self._seq_nos.searchsorted(dead)
        kept = np.delete(self._seq_nos, places), np.delete(self._docs, places)
        return _SortedPairs(np.concatenate((kept[0], seq_nos)), np.concatenate((kept[1], docs)))


class _Table:
    """The same with a cell for each `_seq_no`. That is ten times as quick, and no larger where half are in use."""

    def __init__(self, seq_nos: SeqNos, docs: Docs) -> None:
        self._docs = np.full(int(seq_nos.max()) + 2, _NO_DOCUMENT, np.uint32)
        self._docs[seq_nos], self.size = docs, self._docs.nbytes

    def look_up(self, seq_nos: SeqNos) -> Docs:
        return self._docs.take(seq_nos, mode="clip")

    def changed(self, dead: SeqNos, seq_nos: SeqNos, docs: Docs) -> "_Table | None":
        """None if it would grow by too much. The next merge brings it back to the size that it should have."""
        more = max(int(seq_nos.max(initial=0)) + 2 - len(self._docs), 0)
        if more > len(self._docs) // 8:
            return None
        other = copy(self)
        other._docs = np.concatenate((self._docs, np.full(more, _NO_DOCUMENT, np.uint32)))
        other._docs[dead], other._docs[seq_nos], other.size = _NO_DOCUMENT, docs, other._docs.nbytes
        return other


class Directory:
    """For each shard, from `_doc` to `_seq_no`. A cell holds the number plus one, or 0 while it is unknown.

    Lists that come as hits fill it bit by bit. A script cannot see `_doc`, so packed lists need it complete. Only the
    order of `_doc` matters, so a complete one may number its documents in any way that keeps that.
    """

    def __init__(self, shards: int) -> None:
        self.shards: list[SeqNos] = [np.empty(0, np.uint32) for _ in range(shards)]
        self.bits = doc_bits(shards)
        self._by_seq_no: list[_SortedPairs | _Table] = []
        self.is_complete = False
        self._every_nth: dict[tuple[int, int], list[int]] = {}

    @property
    def size(self) -> int:
        return sum(cells.nbytes for cells in self.shards) + sum(each.size for each in self._by_seq_no)

    def learn(self, shard: int, docs: NDArray[np.int64], seq_nos: SeqNos, room: int) -> Docs:
        """Gives the documents' numbers. It grows by `room` bytes at most."""
        cells, needed = self.shards[shard], int(docs.max(initial=-1)) + 1
        if seq_nos.max(initial=0) > LARGEST_SHORT:
            cells = cells.astype(np.int64, copy=False)
        more = needed * 9 // 8 - len(cells) if needed > len(cells) else 0
        if needed > 1 << self.bits or more * cells.itemsize > room or seq_nos.min(initial=0) < 0:
            raise Unfetchable
        if more:
            cells = np.concatenate((cells, np.zeros(more, cells.dtype)))
        cells[docs] = seq_nos + 1
        self.shards[shard] = cells
        return (docs + (shard << self.bits)).astype(np.uint32)

    def complete(self) -> None:
        """Once it has learned every document. A script packs 32 bits, so longer numbers leave it as it is."""
        if all(cells.dtype == np.uint32 for cells in self.shards):
            self._by_seq_no = [self._by_seq_no_of(shard) for shard in range(len(self.shards))]
            self.is_complete = True

    def changed(self, shards: list[SeqNos], tails: Sequence[Tail | None]) -> "Directory":
        """Another complete one, with these cells. Both share what they have of a shard whose cells are the same."""
        other = Directory(len(shards))
        other.shards, other.is_complete = shards, True
        for shard, (cells, before, tail) in enumerate(zip(shards, self.shards, tails, strict=True)):
            by_seq_no = self._by_seq_no[shard]
            if tail is not None:
                docs = np.arange(len(before), len(cells), dtype=np.uint32) + np.uint32(shard << self.bits)
                changed = by_seq_no.changed(before[tail.dead] - 1, cells[len(before) :] - 1, docs)
                by_seq_no = changed if changed and len(cells) <= 1 << self.bits else other._by_seq_no_of(shard)
            elif cells is not before:
                by_seq_no = other._by_seq_no_of(shard)
            other._by_seq_no.append(by_seq_no)
        return other

    def _by_seq_no_of(self, shard: int) -> _SortedPairs | _Table:
        cells = self.shards[shard]
        own = np.flatnonzero(cells)
        seq_nos, docs = cells[own] - 1, (own + (shard << self.bits)).astype(np.uint32)
        kind = _Table if len(docs) and int(seq_nos.max()) + 2 <= 2 * len(docs) else _SortedPairs
        by_seq_no = kind(seq_nos, docs)
        if len(cells) > 1 << self.bits or not np.array_equal(by_seq_no.look_up(seq_nos), docs):
            raise Unfetchable  # Sequence numbers repeat.
        return by_seq_no

    def docs_of(self, shard: int, seq_nos: SeqNos) -> Docs:
        if not self._by_seq_no:
            raise Unfetchable
        docs = self._by_seq_no[shard].look_up(seq_nos)
        if docs[docs.argmax()] == _NO_DOCUMENT:
            raise Unfetchable  # The shard has changed.
        return docs

    def find(self, shard: int, seq_nos: SeqNos) -> tuple[Docs, NDArray[np.bool_]]:
        """The documents' numbers, and which of them it has. It must be complete."""
        docs = self._by_seq_no[shard].look_up(seq_nos)
        return docs, docs != _NO_DOCUMENT

    def every_nth_seq_no(self, shard: int, step: int) -> list[int]:
        """It must be complete."""
        if (shard, step) not in self._every_nth:
            cells = self.shards[shard]
            self._every_nth[shard, step] = (np.sort(cells[cells > 0])[::step] - 1).tolist()
        return self._every_nth[shard, step]

    def versions_of(self, docs: Docs) -> list[tuple[int, int]]:
        """Shard and `_seq_no`."""
        bits, shards, mask = self.bits, self.shards, (1 << self.bits) - 1
        return [(doc >> bits, shards[doc >> bits].item(doc & mask) - 1) for doc in docs.tolist()]

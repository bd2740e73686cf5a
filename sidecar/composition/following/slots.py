"""A followed list names a document by its slot, which stays when a merge changes the order of documents."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sidecar.composition.directory import Directory, Tail
from sidecar.composition.lists import Docs

Postings = NDArray[np.uint64]

DEAD = (1 << 32) - 1
"""In place of a document, or of a slot."""
_CODE_BITS = np.uint64(32)
_CODE = np.uint64(DEAD)


class Slots:
    """For one snapshot. A new version of a document takes a new slot, and the old one is dead."""

    def __init__(self, docs: Docs, by_shard: Sequence[Docs], bits: int) -> None:
        self.docs, self.bits = docs, bits
        """The document in each slot."""
        self._by_shard = by_shard
        self.dead = int(np.count_nonzero(docs == DEAD))

    @property
    def size(self) -> int:
        return self.docs.nbytes + sum(each.nbytes for each in self._by_shard)

    def of(self, docs: Docs) -> Docs:
        """`docs` must be in the order of their shards."""
        if len(self._by_shard) == 1:
            return self._by_shard[0].take(docs)
        parts = np.split(docs, shard_starts(docs, len(self._by_shard), self.bits)[1:-1])
        mask = (1 << self.bits) - 1
        return np.concatenate([slots.take(part & mask) for slots, part in zip(self._by_shard, parts, strict=True)])

    def moved(self, old: Directory, new: Directory, tails: Sequence[Tail | None]) -> "Slots":
        """Those of the next snapshot."""
        docs, by_shard = self.docs.copy(), list(self._by_shard)
        for shard, (before, cells) in enumerate(zip(old.shards, new.shards, strict=True)):
            if cells is before:
                continue
            if (tail := tails[shard]) is not None:
                docs[by_shard[shard][tail.dead]] = DEAD
                added = np.arange(len(cells) - len(before), dtype=np.uint32)
                by_shard[shard] = np.concatenate((by_shard[shard], added + len(docs)))
                docs = np.concatenate((docs, added + (len(before) + (shard << self.bits))))
                continue
            docs[by_shard[shard][before > 0]] = DEAD
            live = np.flatnonzero(cells)
            earlier, is_old = old.find(shard, cells[live] - 1)
            slots = np.empty(len(live), np.uint32)
            slots[is_old] = by_shard[shard].take(earlier[is_old] & (1 << self.bits) - 1)
            born = len(live) - np.count_nonzero(is_old)
            slots[~is_old] = np.arange(len(docs), len(docs) + born)
            docs = np.concatenate((docs, np.empty(born, np.uint32)))
            docs[slots] = live + (shard << self.bits)
            by_shard[shard] = np.full(len(cells), DEAD, np.uint32)
            by_shard[shard][live] = slots
        return Slots(docs, by_shard, self.bits)

    def count_live(self, postings: Postings) -> int:
        return int(np.count_nonzero(self.docs.take(postings >> _CODE_BITS) != DEAD))

    def compacted(self, postings: Postings, into: "Slots") -> Postings:
        """Without the dead, in the order of their documents, and with the slots that those have in `into`."""
        docs = self.docs.take(postings >> _CODE_BITS)
        order = docs.argsort(kind="stable")[: np.count_nonzero(docs != DEAD)]
        live = postings.take(order)
        return live if into is self else postings_of(into.of(docs.take(order)), live & _CODE)


def first_slots(directory: Directory) -> Slots:
    docs, by_shard, used = [], [], 0
    for shard, cells in enumerate(directory.shards):
        live = np.flatnonzero(cells)
        docs.append((live + (shard << directory.bits)).astype(np.uint32))
        by_shard.append(np.full(len(cells), DEAD, np.uint32))
        by_shard[shard][live] = np.arange(used, used + len(live))
        used += len(live)
    return Slots(np.concatenate(docs), by_shard, directory.bits)


def postings_of(slots: Docs, codes: NDArray[np.unsignedinteger]) -> Postings:
    return slots.astype(np.uint64) << _CODE_BITS | codes


def shard_starts(docs: Docs, shards: int, bits: int) -> list[int]:
    """Where each shard's documents start among ascending ones, and then where the last ends."""
    return [0, *(int(docs.searchsorted(np.uint32(shard << bits))) for shard in range(1, shards)), len(docs)]

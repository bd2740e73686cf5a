"""A followed list names a document by its slot, which stays when a merge changes the order of documents."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sidecar.index.directory import Directory, Tail
from sidecar.index.postings.lists import DEAD, Docs


class Slots:
    """For one snapshot. A new version of a document takes a new slot, and the old one is dead.

    So a list only ever grows at its end, and a ranking looks up just its best documents, for their ties.
    """

    def __init__(self, docs: Docs, by_shard: Sequence[Docs], bits: int) -> None:
        self.docs, self.bits = docs, bits
        """The document in each slot."""
        self._by_shard, self.shards = by_shard, len(by_shard)
        is_dead = docs == DEAD
        self.dead, bytes_ = int(np.count_nonzero(is_dead)), np.packbits(is_dead, bitorder="little")
        self.dead_bits = np.pad(bytes_, (0, -len(bytes_) % 8)).view("<u8")

    @property
    def size(self) -> int:
        return self.docs.nbytes + self.dead_bits.nbytes + sum(each.nbytes for each in self._by_shard)

    def of(self, docs: Docs) -> Docs:
        if self.shards <= 1:
            return self._by_shard[0].take(docs) if self.shards else docs
        slots, shards, own = np.empty(len(docs), np.uint32), docs >> self.bits, docs & (1 << self.bits) - 1
        for shard, by_doc in enumerate(self._by_shard):
            slots[shards == shard] = by_doc.take(own[shards == shard])
        return slots

    def count_live(self, slots: Docs) -> int:
        return int(np.count_nonzero(self.docs.take(slots) != DEAD))

    def renumbered(self, slots: Docs, into: "Slots") -> tuple[Docs, NDArray[np.intp]]:
        """The slots that the live ones have in `into`, ascending, and the place that each comes from."""
        docs = self.docs.take(slots)
        live = np.flatnonzero(docs != DEAD)
        if into is self:
            return slots[live], live
        order = (moved := into.of(docs[live])).argsort(kind="stable")
        return moved[order], live[order]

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


def first_slots(directory: Directory) -> Slots:
    docs, by_shard, used = [], [], 0
    for shard, cells in enumerate(directory.shards):
        live = np.flatnonzero(cells)
        docs.append((live + (shard << directory.bits)).astype(np.uint32))
        by_shard.append(np.full(len(cells), DEAD, np.uint32))
        by_shard[shard][live] = np.arange(used, used + len(live))
        used += len(live)
    return Slots(np.concatenate(docs), by_shard, directory.bits)


def slots_with(docs: Docs, directory: Directory) -> Slots:
    """`docs` has the document in each slot."""
    live, by_shard = np.flatnonzero(docs != DEAD), []
    shards, own = docs[live].astype(np.int64) >> directory.bits, docs[live] & (1 << directory.bits) - 1
    for shard, cells in enumerate(directory.shards):
        by_shard.append(np.full(len(cells), DEAD, np.uint32))
        by_shard[shard][own[shards == shard]] = live[shards == shard]
    return Slots(docs, by_shard, directory.bits)


NO_SLOTS = Slots(np.empty(0, np.uint32), (), 32)
"""Of a snapshot that has followed no write. Its lists have the documents themselves."""

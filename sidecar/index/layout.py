"""A snapshot's documents as one dense row of positions, for sets of matches and for columns."""

from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from sidecar.index.directory import Directory
from sidecar.index.following.slots import NO_SLOTS, Slots
from sidecar.index.postings.lists import Docs

Positions = NDArray[np.uint32]


class Layout:
    """A position is a slot, if there are slots. Otherwise the shards' documents stand one after the other."""

    def __init__(self, directory: Directory, slots: Slots) -> None:
        self.directory, self.slots, self.shards = directory, slots, len(directory.shards)
        self._lengths = [len(cells) for cells in directory.shards] if slots is NO_SLOTS else [len(slots.docs)]
        self.size, self.bits = sum(self._lengths), directory.bits if slots is NO_SLOTS else 32
        """A list's number has its place in `starts` above so many bits."""

    @cached_property
    def starts(self) -> NDArray[np.int64]:
        return np.array([*accumulate(self._lengths, initial=0)], np.int64)

    def is_same(self, other: "Layout") -> bool:
        return self.directory is other.directory and self.slots is other.slots

    def positions_of(self, docs: Docs) -> Positions:
        if self.slots is not NO_SLOTS or self.shards == 1:
            return self.slots.of(docs)
        positions: Positions = (self.starts[docs >> self.bits] + (docs & (1 << self.bits) - 1)).astype(np.uint32)
        return positions

    def positions_in(self, listed: Docs) -> Positions:
        """Of the numbers that a list has. They ascend as those do, and some may be dead."""
        return self.positions_of(listed) if self.slots is NO_SLOTS else listed

    def docs_at(self, positions: Positions) -> Docs:
        if self.slots is not NO_SLOTS:
            return self.slots.docs.take(positions)
        if self.shards == 1:
            return positions
        shards = self.shards_at(positions)
        docs: Docs = (positions - self.starts[shards] + (shards << self.bits)).astype(np.uint32)
        return docs

    def shards_at(self, positions: Positions) -> NDArray[np.intp]:
        if self.slots is NO_SLOTS:
            return self.starts.searchsorted(positions, "right") - 1
        return self.slots.docs.take(positions).astype(np.intp) >> self.directory.bits

    def reach_every_shard(self, positions: Positions) -> bool:
        return set(self.shards_at(positions).tolist()).issuperset(range(self.shards))

    def as_listed(self, positions: Positions) -> Docs:
        """The numbers that lists have for them."""
        return self.docs_at(positions) if self.slots is NO_SLOTS else positions

    def versions(self, shard: int) -> tuple[Positions, NDArray[np.int64]]:
        """Of all the shard's documents, with their `_seq_no`. The directory must be complete."""
        cells = self.directory.shards[shard]
        own = np.flatnonzero(cells)
        docs = (own + (shard << self.directory.bits)).astype(np.uint32)
        return self.positions_of(docs), cells[own].astype(np.int64) - 1

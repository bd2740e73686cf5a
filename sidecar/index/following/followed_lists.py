"""The lists that one caller's snapshots of an index hand on to each other."""

import os
from array import array
from asyncio import Task, sleep
from collections.abc import AsyncIterator, Sequence
from itertools import count
from weakref import WeakValueDictionary

import numpy as np
from msgspec import Struct

from sidecar.index.postings.bm25 import FieldScoring
from sidecar.index.postings.lists import (
    CODES,
    COMPLETE,
    Docs,
    Scores,
    TermList,
    address_of_bytes,
    address_of_packed,
    pack,
    pack_row_of_codes,
)
from sidecar.query.plans import Leaf

CLAUSES = ""
"""In place of a field, for the lists that are not a term's."""
# What Python spends on a list, and on its places in the store and in its index, beside the postings.
_OVERHEAD = 1900
# A list may grow by this share, up to so many, and by these few, before it is packed anew without its dead postings.
_GROWTH = 1 / 16
_MOST_GROWTH = 4096
_FEW = 8
# In seconds.
_FIRST_GUESS = 0.02
_SMOOTHING = 0.3
_WALKED_AT_ONCE = 200
_numbers = count()

# The plain slots and codes, the frequencies as the kernel reads them, and where it finds the postings.
_Arrays = tuple[Docs, Scores, bytes, tuple[int, int, int]]


def field_of(leaf: Leaf) -> str:
    return leaf.term[0] if leaf.term else CLAUSES


def name_of(leaf: Leaf) -> bytes:
    """Within its field. One list serves a term under every boost."""
    return leaf.term[1].encode() if leaf.term else leaf.key


class ListState(Struct, array_like=True, gc=False):
    """All of a followed list but its packed part, which seldom changes."""

    leaf: Leaf
    doc_freqs: list[int]
    """For each shard. Empty unless it is a term's list."""
    epoch: int = 0
    """They hold while this is its field's."""
    unproved_at: int | None = None
    """Unless it is known to have been fetched with the rights that its caller has now, it serves until a renewal."""
    upkeep: float = 0.0
    """What following it has cost the engine since its last use, in seconds."""
    packing: bytes = b""
    """A name for its packed part. Empty if it has none."""
    packed_length: int = 0
    slots: bytes = b""
    codes: bytes = b""
    """The plain part. A term's list has codes, and any other clause's the bits of its scores."""
    most_plain: int = 0
    top: float = 0.0
    generation: int = 0
    """Of the snapshot that last wrote it to the shared store."""

    @property
    def length(self) -> int:
        return self.packed_length + len(self.slots) // 4


class FollowedList:
    __slots__ = ("__weakref__", "_arrays", "key", "mark", "owner", "packed", "read_in", "state")

    def __init__(self, owner: "FollowedLists", state: ListState, packed: bytes = b"") -> None:
        self.owner, self.state, self.packed, self.key = owner, state, packed, owner.key(state.leaf)
        self.read_in = self.mark = 0
        """For a copy from the shared store: the generation that it holds for, and where its uses are noted."""
        self._arrays: _Arrays | None = None

    def replace(self, slots: Docs, codes: Docs) -> None:
        """Its size changes, so it must then be stored again."""
        state, self.packed, self._arrays = self.state, pack(slots, codes), None
        state.packing, state.packed_length = (os.urandom(4), len(slots)) if self.packed else (b"", 0)
        state.slots, state.codes = (b"", b"") if self.packed else (slots.tobytes(), codes.tobytes())
        state.most_plain = len(state.slots) // 4 + min(int(len(slots) * _GROWTH), _MOST_GROWTH) + _FEW
        state.top = 0.0 if state.doc_freqs else float(codes.view(np.float32).max(initial=0))

    def append(self, slots: Sequence[int], codes: Sequence[int]) -> bool:
        """False if there is no room. The slots must ascend, from after its last."""
        state, self._arrays = self.state, None
        if len(state.slots) // 4 + len(slots) > state.most_plain:
            return False
        state.slots += array("I", slots).tobytes()
        state.codes += array("I", codes).tobytes()
        if not state.doc_freqs:
            state.top = float(np.frombuffer(state.codes, np.float32).max(initial=state.top))
        return True

    def count_documents(self, shard: int, doc_freq: int) -> None:
        if self.state.doc_freqs[shard] != doc_freq:
            self.state.doc_freqs[shard], self._arrays = doc_freq, None

    def postings(self) -> tuple[Docs, Docs]:
        """Slots and codes."""
        slots, codes = self.as_list(1, None).postings()
        return slots, codes.view(np.uint32)

    @property
    def size(self) -> int:
        return _OVERHEAD + len(self.packed) + 8 * self.state.most_plain

    @property
    def is_dead(self) -> bool:
        return self.owner.is_dead

    @property
    def lacks_statistics(self) -> bool:
        return self.state.epoch != self.owner.common.epochs.get(field_of(self.state.leaf), 0)

    @property
    def is_suspended(self) -> bool:
        return self.state.unproved_at not in (None, self.owner.common.renewals)

    @property
    def may_serve(self) -> bool:
        return not (self.is_suspended or self.lacks_statistics)

    def as_list(self, boost: float, field: FieldScoring | None) -> TermList:
        """For one ranking. Nothing is copied, and nothing scored until that needs it."""
        state, length = self.state, self.state.length
        slots, codes, doc_freqs, addresses = self._arrays or self._make_arrays()
        kind, statistics = (CODES, field.addresses) if field else (4, (0, 0))
        row = pack_row_of_codes(
            *addresses, len(slots), length, state.top, COMPLETE, kind, boost, address_of_bytes(doc_freqs), *statistics
        )
        return TermList(self.packed, slots, codes, length, length, None, row, (doc_freqs, field))

    def _make_arrays(self) -> _Arrays:
        state = self.state
        slots, codes = np.frombuffer(state.slots, np.uint32), np.frombuffer(state.codes, np.float32)
        addresses = address_of_packed(self.packed), address_of_bytes(state.slots), address_of_bytes(state.codes)
        self._arrays = slots, codes, array("q", state.doc_freqs).tobytes(), addresses
        return self._arrays


class Common(Struct):
    """What holds for all the lists, and so is shared with them."""

    factor: float | None = None
    """Which of `bm25.FACTORS` the engine has. None until a list has shown it."""
    obstacles: dict[str, str] = {}
    """Why a field is not followed, where only trying has shown that."""
    epochs: dict[str, int] = {}
    """By field. It moves when any term's statistics may have changed unseen."""
    renewals: int = 0
    has_suspended: bool = False
    lacks_statistics: bool = False
    prefixes: dict[str, bytes] = {}
    """Of each field's keys in the shared store."""
    shared_lists: int = 0
    """How many were put there. Some may have been evicted."""


class FollowedLists:
    """The store owns those in this worker's memory, so one that is evicted is gone from here too."""

    def __init__(self, group: bytes = b"") -> None:
        self.group, self.common = group, Common()
        """With a group in the shared store the lists are kept there, and those here are copies."""
        self.by_field: dict[str, WeakValueDictionary[bytes, FollowedList]] = {}
        self.is_dead = False
        self.catching_up: Task[None] | None = None
        self.usual_seconds, self.due_at = _FIRST_GUESS, 0.0
        """How long catching up takes, and when it should be over this time."""
        self.failures = 0
        """How often in a row it has not succeeded."""
        self.column_demands: dict[str, float] = {}
        """By field: what the searches that lacked its column have cost the engine, in seconds."""
        self._prefix = b"f" + next(_numbers).to_bytes(6)

    def __len__(self) -> int:
        return self.common.shared_lists if self.group else sum(map(len, self.by_field.values()))

    @property
    def fields(self) -> set[str]:
        """Those with terms that are followed."""
        fields = self.common.prefixes if self.group else [field for field, held in self.by_field.items() if held]
        return set(fields) - {CLAUSES}

    def key(self, leaf: Leaf) -> bytes:
        return self._prefix + ("\0".join(leaf.term).encode() if leaf.term else leaf.key)

    def column_key(self, field: str) -> bytes:
        return b"c" + self._prefix + field.encode()

    def note_caught_up(self, seconds: float) -> None:
        """A merge takes many times as long, and says little of the next refresh."""
        self.usual_seconds += _SMOOTHING * (min(seconds, 2 * self.usual_seconds) - self.usual_seconds)
        self.failures = 0

    def new_list(self, leaf: Leaf, slots: Docs, codes: Docs, doc_freqs: Sequence[int]) -> FollowedList:
        followed = FollowedList(self, ListState(leaf, list(doc_freqs), self.common.epochs.get(field_of(leaf), 0)))
        followed.replace(slots, codes)
        return followed

    async def in_memory(self, field: str) -> AsyncIterator[FollowedList]:
        """There may be a hundred thousand, so searches get their turns in between."""
        held = self.by_field.get(field)
        for number, reference in enumerate(held.valuerefs() if held else (), 1):
            if number % _WALKED_AT_ONCE == 0:
                await sleep(0)
            if (followed := reference()) is not None:
                yield followed

    def index(self, followed: FollowedList) -> None:
        leaf = followed.state.leaf
        if (held := self.by_field.get(field_of(leaf))) is None:
            held = self.by_field[field_of(leaf)] = WeakValueDictionary()
        held[name_of(leaf)] = followed

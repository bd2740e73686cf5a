"""The lists that one caller's snapshots of an index hand on to each other."""

from asyncio import Task
from collections.abc import Sequence
from enum import Enum, auto
from itertools import count
from weakref import WeakValueDictionary

import numpy as np

from sidecar.composition.following.bm25 import FieldScoring
from sidecar.composition.lists import CODES, COMPLETE, EMPTY, Docs, TermList, address_of, pack_row_of_codes
from sidecar.search.plans import Leaf

# What Python spends on a list, and on its places in the store and in its index, beside the postings.
_OVERHEAD = 1200
# A list may grow by this share, and by these few, before its dead postings are taken out and it is counted anew.
_GROWTH = 1 / 16
_FEW = 8
# In seconds.
_FIRST_GUESS = 0.02
_SMOOTHING = 0.3
_numbers = count()


class Standing(Enum):
    """Whether a list is known to have been fetched with the rights that its caller has now."""

    PROVED = auto()
    UNPROVED = auto()
    """It serves until its snapshot is renewed."""
    SUSPENDED = auto()


class FollowedList:
    """A term's has codes, and any other clause's the bits of its scores."""

    __slots__ = (
        *("__weakref__", "_addresses", "_cells", "_top", "doc_freqs", "key"),
        *("lacks_statistics", "length", "owner", "standing", "upkeep"),
    )

    def __init__(self, owner: "FollowedLists", leaf: Leaf, slots: Docs, codes: Docs, doc_freqs: Sequence[int]) -> None:
        self.owner, self.key = owner, owner.key(leaf)
        self.doc_freqs = np.array(doc_freqs, np.int64)
        """For each shard. Empty unless it is a term's list."""
        self.upkeep = 0.0
        """What following it has cost the engine since its last use, in seconds."""
        self.standing, self.lacks_statistics = Standing.PROVED, False
        self.replace(slots, codes)

    def replace(self, slots: Docs, codes: Docs) -> None:
        """Its size changes, so it must then be stored again."""
        cells = self._cells = np.empty((2, int(len(slots) * (1 + _GROWTH)) + _FEW), np.uint32)
        self.length, self._top = 0, 0.0
        self._addresses = (start := address_of(cells)), start + cells.nbytes // 2, address_of(self.doc_freqs)
        self.append(slots, codes)

    def append(self, slots: Docs | Sequence[int], codes: Docs | Sequence[int]) -> bool:
        """False if there is no room. The slots must ascend, from after its last."""
        start, end = self.length, self.length + len(slots)
        if end > self._cells.shape[1]:
            return False
        self._cells[0, start:end], self._cells[1, start:end], self.length = slots, codes, end
        if not len(self.doc_freqs):
            self._top = float(self._cells[1, start:end].view(np.float32).max(initial=self._top))
        return True

    @property
    def slots(self) -> Docs:
        return self._cells[0, : self.length]

    @property
    def codes(self) -> Docs:
        return self._cells[1, : self.length]

    @property
    def size(self) -> int:
        return _OVERHEAD + self._cells.nbytes

    @property
    def is_dead(self) -> bool:
        return self.owner.is_dead

    @property
    def may_serve(self) -> bool:
        return self.standing is not Standing.SUSPENDED and not self.lacks_statistics

    def as_list(self, boost: float, field: FieldScoring | None) -> TermList:
        """For one ranking. Nothing is copied, and nothing scored until that needs it."""
        slots, codes, doc_freqs = self._addresses
        kind, statistics = (CODES, field.addresses) if field else (4, (0, 0))
        row = pack_row_of_codes(slots, codes, self.length, self._top, COMPLETE, kind, boost, doc_freqs, *statistics)
        return TermList(self.slots, EMPTY.scores, self.length, None, row, (self.doc_freqs, field))


class FollowedLists:
    """The store owns them, so one that is evicted is gone from here too."""

    def __init__(self) -> None:
        self.terms: dict[str, WeakValueDictionary[str, FollowedList]] = {}
        """By field and term."""
        self.clauses: WeakValueDictionary[Leaf, FollowedList] = WeakValueDictionary()
        self.factor: float | None = None
        """Which of `bm25.FACTORS` the engine has. None until a list has shown it."""
        self.obstacles: dict[str, str] = {}
        """Why a field is not followed, where only trying has shown that."""
        self.is_dead = self.has_suspended = self.lacks_statistics = False
        self.catching_up: Task[None] | None = None
        self.usual_seconds, self.due_at = _FIRST_GUESS, 0.0
        """How long catching up takes, and when it should be over this time."""
        self.failures = 0
        """How often in a row it has not succeeded."""
        self.column_demands: dict[str, float] = {}
        """By field: what the searches that lacked its column have cost the engine, in seconds."""
        self._prefix = b"f" + next(_numbers).to_bytes(6)

    def __len__(self) -> int:
        return len(self.clauses) + sum(map(len, self.terms.values()))

    def key(self, leaf: Leaf) -> bytes:
        """One list serves a term under every boost."""
        return self._prefix + ("\0".join(leaf.term).encode() if leaf.term else leaf.key)

    def column_key(self, field: str) -> bytes:
        return b"c" + self._prefix + field.encode()

    def note_caught_up(self, seconds: float) -> None:
        """A merge takes many times as long, and says little of the next refresh."""
        self.usual_seconds += _SMOOTHING * (min(seconds, 2 * self.usual_seconds) - self.usual_seconds)
        self.failures = 0

    def all(self) -> list[FollowedList]:
        return [*self.clauses.values(), *(each for held in self.terms.values() for each in held.values())]

    def suspend_unproved(self) -> None:
        for each in self.all():
            if each.standing is Standing.UNPROVED:
                each.standing, self.has_suspended = Standing.SUSPENDED, True

    def add(self, leaf: Leaf, slots: Docs, codes: Docs, doc_freqs: Sequence[int]) -> FollowedList:
        followed = FollowedList(self, leaf, slots, codes, doc_freqs)
        if leaf.term:
            self.terms.setdefault(leaf.term[0], WeakValueDictionary())[leaf.term[1]] = followed
        else:
            self.clauses[leaf] = followed
        return followed

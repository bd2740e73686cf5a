"""The lists that one caller's snapshots of an index hand on to each other."""

from asyncio import Task
from enum import Enum, auto
from itertools import count
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from sidecar.composition.following.slots import Postings
from sidecar.composition.lists import POSTING_BYTES
from sidecar.search.plans import Leaf

# What Python spends on a list, and on its places in the store and in its index, beside the postings.
_OVERHEAD = 1000
# A list may grow by this share, and by these few, before its dead postings are taken out and it is counted anew.
_GROWTH = 1 / 16
_FEW = 16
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
    __slots__ = (
        "__weakref__",
        "added",
        "doc_freqs",
        "key",
        "lacks_statistics",
        "owner",
        "postings",
        "room",
        "size",
        "standing",
        "upkeep",
    )

    def __init__(self, owner: "FollowedLists", leaf: Leaf, postings: Postings, doc_freqs: NDArray[np.int64]) -> None:
        self.owner, self.key = owner, owner.key(leaf)
        self.doc_freqs = doc_freqs
        """For each shard. Empty unless it is a term's list."""
        self.upkeep = 0.0
        """What following it has cost the engine since its last use, in seconds."""
        self.standing, self.lacks_statistics = Standing.PROVED, False
        self.postings, self.added = postings, bytearray()
        """The second has those that have come since the first was last read."""
        self.replace(postings)

    @property
    def is_dead(self) -> bool:
        return self.owner.is_dead

    @property
    def may_serve(self) -> bool:
        return self.standing is not Standing.SUSPENDED and not self.lacks_statistics

    @property
    def has_outgrown_its_size(self) -> bool:
        return len(self.postings) + len(self.added) // POSTING_BYTES > self.room

    def whole(self) -> Postings:
        if self.added:
            self.postings = np.concatenate((self.postings, np.frombuffer(self.added, "<u8")))
            self.added = bytearray()
        return self.postings

    def replace(self, postings: Postings) -> None:
        """Its size changes, so it must then be stored again."""
        self.postings, self.added = postings, bytearray()
        self.room = int(len(postings) * (1 + _GROWTH)) + _FEW
        self.size = _OVERHEAD + POSTING_BYTES * self.room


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
        self._prefix = b"f" + next(_numbers).to_bytes(6)

    def __len__(self) -> int:
        return len(self.clauses) + sum(map(len, self.terms.values()))

    def key(self, leaf: Leaf) -> bytes:
        """One list serves a term under every boost."""
        return self._prefix + ("\0".join(leaf.term).encode() if leaf.term else leaf.key)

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

    def add(self, leaf: Leaf, postings: Postings, doc_freqs: NDArray[np.int64]) -> FollowedList:
        followed = FollowedList(self, leaf, postings, doc_freqs)
        if leaf.term:
            self.terms.setdefault(leaf.term[0], WeakValueDictionary())[leaf.term[1]] = followed
        else:
            self.clauses[leaf] = followed
        return followed

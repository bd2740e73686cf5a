"""All that changes the store. It waits for other workers and for the disk, so it runs in a thread."""

import os
from collections.abc import Collection, Sequence
from itertools import islice

import lmdb
from msgspec import Struct

from sidecar.shared_store import groups, pieces
from sidecar.shared_store.files import Place, Session
from sidecar.shared_store.groups import ID_BYTES, MAX_GROUPS, OWN, Group
from sidecar.shared_store.pieces import PIECE, Transaction
from sidecar.shared_store.uses import NEW, USED, Uses, mark_of

# The rest of the size is for the copies of pages that a transaction makes, and that readers keep alive.
_FULL = 0.85
# A group that has not been used for so many seconds gives way before any entry of the others.
_IDLE_SECONDS = 600
# In pieces. Deleting them frees that many pages at most, and takes a few milliseconds.
_STEP = 500
_SCRUB_DUE = OWN + b"S"


class Batch(Struct):
    """Changes to one group, which are made all or none."""

    group: bytes
    puts: dict[bytes, bytes] = {}
    deletes: list[bytes] = []
    abandoned: list[bytes] = []
    """Prefixes that are never used again."""
    creates: Group | None = None
    reserved: int | None = None
    """What the group is to reserve from now on."""

    @property
    def size(self) -> int:
        return sum([len(key) + len(value) for key, value in self.puts.items()])


class Writer:
    """Each method raises `lmdb.Error` or `Damaged`."""

    def __init__(self, session: Session, place: Place, uses: Uses) -> None:
        self._session, self._place, self._uses = session, place, uses
        self._hand = os.urandom(ID_BYTES)
        self._step = max(min(_STEP, place.size // (64 * PIECE)), 1)
        self.evictions = 0

    @property
    def used(self) -> int:
        counts = self._session.environment.stat()
        return counts["psize"] * (counts["branch_pages"] + counts["leaf_pages"] + counts["overflow_pages"])

    def write(self, batches: Sequence[Batch]) -> bool:
        """False if one of them is not written, since its group is gone or there is no room."""
        if not batches:
            return True
        # A small entry may make a copy of a whole page.
        needed = sum([batch.size + PIECE * min(len(batch.puts), self._step) for batch in batches])
        if not self._make_room(min(needed, self._place.size // 4)):
            return False
        with self._begin() as transaction:
            return all([self._apply(transaction, batch) for batch in batches])  # noqa: C419 (each is tried)

    def drop(self, group: bytes) -> None:
        with self._begin() as transaction:
            groups.drop(transaction, group)

    def purge(self, patterns: Collection[str], now: float) -> None:
        with self._begin() as transaction:
            groups.purge(transaction, patterns, now)
            if self._place.is_on_disk:
                pieces.put(transaction, _SCRUB_DUE, b"")

    def scrub(self) -> bool:
        """Moves what a purge has left to a new file. No worker writes meanwhile. False if another has done it.

        LMDB leaves deleted bytes in free pages, in the gaps of others, and in buffers that it fills later pages from.
        """
        with self._begin() as transaction:
            if is_due := pieces.get(transaction, _SCRUB_DUE) is not None:
                self._session.move(lambda new: self._copy(transaction, new))
        self._session.follow()
        return is_due

    def _copy(self, transaction: Transaction, new: "lmdb.Environment") -> None:
        for prefix in groups.prefixes_in_use(transaction):
            remaining = pieces.with_prefix(transaction, prefix)
            while some := list(islice(remaining, _STEP)):
                with new.begin(write=True) as copy:
                    copy.cursor().putmulti(some, append=True)

    def tidy(self) -> bool:
        """One step. Gives whether there was anything to do."""
        with self._begin() as transaction:
            return groups.collect_garbage(transaction, self._step)

    def _begin(self) -> Transaction:
        while True:
            environment = self._session.follow()
            transaction = environment.begin(write=True)
            if environment is self._session.follow():  # Else it has waited for a move.
                return transaction
            transaction.abort()

    def _apply(self, transaction: Transaction, batch: Batch) -> bool:
        if batch.creates is not None and not self._create(transaction, batch.creates):
            return False
        group = groups.find(transaction, batch.group)
        if group is None or (batch.reserved is not None and not self._reserve(transaction, group, batch.reserved)):
            return False
        for key in batch.deletes:
            pieces.delete(transaction, key)
        for prefix in batch.abandoned:
            groups.abandon(transaction, prefix)
        for key, value in batch.puts.items():
            pieces.put(transaction, key, value)
            self._uses.marks[mark_of(key)] |= NEW
        self._uses.note_group(batch.group)
        return True

    def _create(self, transaction: Transaction, group: Group) -> bool:
        if len(others := self._by_idleness(transaction)) >= MAX_GROUPS:
            groups.drop(transaction, others[-1].id)
        return groups.create(transaction, group)

    def _reserve(self, transaction: Transaction, group: Group, size: int) -> bool:
        others = [each for each in self._by_idleness(transaction) if each.reserved and each.id != group.id]
        while size + sum(each.reserved for each in others) > self._place.for_reserved:
            if not others or self._uses.idle_seconds(others[-1].id) < _IDLE_SECONDS:
                return False
            groups.drop(transaction, others.pop().id)
        group.reserved = size
        groups.update(transaction, group)
        return True

    def _by_idleness(self, transaction: Transaction) -> list[Group]:
        return sorted(groups.every(transaction), key=lambda group: self._uses.idle_seconds(group.id))

    def _make_room(self, needed: int) -> bool:
        room, rounds = _FULL * self._place.size - needed, 0
        while self.used > room:
            if room < 0 or rounds > 2 * USED + 2:
                return False
            with self._begin() as transaction:
                if not (groups.collect_garbage(transaction, self._step) or self._drop_idle(transaction)):
                    rounds += self._evict(transaction)
        return True

    def _drop_idle(self, transaction: Transaction) -> bool:
        idle = [each for each in self._by_idleness(transaction) if self._uses.idle_seconds(each.id) > _IDLE_SECONDS]
        if idle:
            groups.drop(transaction, idle[-1].id)
        return bool(idle)

    def _evict(self, transaction: Transaction) -> bool:
        """One step of CLOCK, which goes round the keys and takes those with no mark left. True at a round's end."""
        keys, marks = pieces.keys_from(transaction, b"", self._hand, self._step), self._uses.marks
        for key in keys:
            kind, mark = key[ID_BYTES : ID_BYTES + 1], mark_of(key)
            if not kind.islower():
                self._hand = key[:ID_BYTES] + b"a"
                return False
            if marks[mark]:
                marks[mark] = max(marks[mark] - 1, 0)
            else:
                pieces.delete(transaction, key)
                self.evictions += 1
        self._hand = keys[-1] + b"\xff" if keys else b""
        return not keys

"""Single lists on their way to the shared store, and back into a worker's own memory."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import msgspec

from sidecar.index.following.editors import Scored
from sidecar.index.following.followed_lists import FollowedList, ListState, field_of, name_of
from sidecar.index.list_store import ListStore
from sidecar.index.postings.lists import TermList
from sidecar.index.shared.records import (
    FIELD,
    PACKED,
    SCORED,
    SCORES,
    STATE,
    encode,
    hashed,
    list_record,
    prefix_of,
    read_list,
)
from sidecar.index.snapshots import Snapshot, StoredList
from sidecar.query.plans import Leaf
from sidecar.shared_store.store import SharedStore
from sidecar.shared_store.uses import USED, mark_of
from sidecar.shared_store.writer import Batch

read_state = msgspec.msgpack.Decoder(ListState).decode
# A longer list is not left to wait among the others, where it would crowd them out.
_QUEUED_BYTES = 64 << 10


def state_key(snapshot: Snapshot, field: str, name: bytes) -> bytes | None:
    prefix = snapshot.followed.common.prefixes.get(field)
    return None if prefix is None else snapshot.followed.group + STATE + prefix + hashed(name)


def packed_key(snapshot: Snapshot, state: ListState) -> bytes:
    prefix = snapshot.followed.common.prefixes.get(field_of(state.leaf), b"")
    return snapshot.followed.group + PACKED + prefix + state.packing + hashed(name_of(state.leaf))


def scores_key(snapshot: Snapshot, leaf: Leaf) -> bytes:
    return prefix_of(snapshot, SCORES) + hashed(leaf.key)


class SharedLists:
    """It does nothing for a snapshot without a group."""

    def __init__(self, lists: ListStore, store: SharedStore | None) -> None:
        self._lists, self._optional_store = lists, store

    @property
    def _store(self) -> SharedStore:
        assert self._optional_store is not None
        return self._optional_store

    async def put(self, snapshot: Snapshot, key: bytes, stored: StoredList) -> None:
        """`key` is its leaf's. A list of the released state folder has no leaf."""
        if not snapshot.followed.group:
            return
        own = prefix_of(snapshot, SCORES) + hashed(key)
        stored.mark, record = mark_of(own), list_record(stored.list)
        if len(record) > _QUEUED_BYTES:
            await self._store.commit(Batch(snapshot.followed.group, {own: record}))
        else:
            self._store.put_soon(own, record)
        self.note_statistics(stored)

    def note_statistics(self, stored: StoredList) -> None:
        """For whichever worker follows the next write."""
        snapshot, leaf = stored.snapshot, stored.leaf
        if snapshot.followed.group and leaf is not None and stored.list.floor is None:
            record = encode(Scored(leaf, stored.list.total, stored.statistics))
            self._store.put_soon(prefix_of(snapshot, SCORED) + hashed(leaf.key), record)

    def note_field(self, snapshot: Snapshot, field: str) -> None:
        if snapshot.followed.group:
            record = encode((field, snapshot.fields[field]))
            self._store.put_soon(prefix_of(snapshot, FIELD) + hashed(field.encode()), record)

    def has(self, snapshot: Snapshot, leaf: Leaf) -> bool:
        """Here or there."""
        if self._lists.has(snapshot, leaf):
            return True
        if not snapshot.followed.group:
            return False
        state = self._state_of(snapshot, leaf)
        if state is not None and FollowedList(snapshot.followed, state).may_serve:
            return not state.packing or self._store.has(packed_key(snapshot, state))
        return self._store.has(scores_key(snapshot, leaf))

    def lease(self, snapshot: Snapshot, key: bytes) -> AbstractContextManager[bool]:
        """Whether no other worker is doing the work that `key` names."""
        return self._store.uses.lease(key) if snapshot.followed.group else nullcontext(True)

    def fetching(self, snapshot: Snapshot, leaf: Leaf) -> AbstractContextManager[bool]:
        return self.lease(snapshot, scores_key(snapshot, leaf))

    async def copy(self, snapshot: Snapshot, leaves: Sequence[Leaf]) -> dict[Leaf, TermList]:
        """Those that are there. This worker's own memory keeps them too, if it will."""
        if not (snapshot.followed.group and leaves):
            return {}
        found, lists = await self._store.reading(self._read_all, snapshot, leaves), {}
        for leaf, each in zip(leaves, found, strict=True):
            if each is None or snapshot.is_dead:
                continue
            self._store.uses.marks[each.mark] = USED
            if isinstance(each, FollowedList):
                self._lists.put_followed(each)
                lists[leaf] = snapshot.scored(leaf, each)
            else:
                self._lists.put_copy(snapshot.key(leaf), each)
                lists[leaf] = each.list
        return lists

    def _read_all(self, snapshot: Snapshot, leaves: Sequence[Leaf]) -> list[FollowedList | StoredList | None]:
        return [self._read_followed(snapshot, leaf) or self._read_scores(snapshot, leaf) for leaf in leaves]

    def _read_scores(self, snapshot: Snapshot, leaf: Leaf) -> StoredList | None:
        record = self._store.get(key := scores_key(snapshot, leaf))
        return None if record is None else StoredList(read_list(record), snapshot, leaf, mark=mark_of(key))

    def _read_followed(self, snapshot: Snapshot, leaf: Leaf) -> FollowedList | None:
        if (state := self._state_of(snapshot, leaf)) is None:
            return None
        followed, key = FollowedList(snapshot.followed, state), packed_key(snapshot, state)
        followed.read_in, followed.mark = snapshot.generation, mark_of(key)
        if not followed.may_serve:
            return None
        earlier = self._lists.store.peek(followed.key)
        if isinstance(earlier, FollowedList) and earlier.state.packing == state.packing:
            followed.packed = earlier.packed
        elif state.packing:
            followed.packed = self._store.get(key) or b""
        return followed if followed.packed or not state.packing else None

    def _state_of(self, snapshot: Snapshot, leaf: Leaf) -> ListState | None:
        """One that a later snapshot has changed is of no use to this one."""
        key = state_key(snapshot, field_of(leaf), name_of(leaf))
        state = read_state(record) if key and (record := self._store.get(key)) else None
        return state if state is not None and state.generation <= snapshot.generation else None

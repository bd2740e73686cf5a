"""The editor for lists in the shared store. Other workers see its changes all at once, or never."""

import asyncio
import os
from collections.abc import AsyncIterator, Sequence

import msgspec

from sidecar.cluster.term_vectors import FieldStatistics
from sidecar.index.following.editors import Scored
from sidecar.index.following.followed_lists import FollowedList, field_of, name_of
from sidecar.index.list_store import ListStore
from sidecar.index.postings.lists import TermList
from sidecar.index.shared.lists import packed_key, read_state, scores_key, state_key
from sidecar.index.shared.records import (
    FIELD,
    HEAD,
    PACKED,
    SCORED,
    SCORES,
    STATE,
    Head,
    arrays_of,
    encode,
    head_of,
    prefix_of,
    read_list,
)
from sidecar.index.snapshots import Snapshot
from sidecar.query.plans import Leaf
from sidecar.shared_store.store import SharedStore
from sidecar.shared_store.uses import USED, mark_of
from sidecar.shared_store.writer import Batch

_read_scored = msgspec.msgpack.Decoder(Scored).decode
_read_field = msgspec.msgpack.Decoder(tuple[str, Sequence[FieldStatistics]]).decode
# Packed parts have new names, so they can be written ahead of the rest. That bounds the memory of a catch-up.
_WRITTEN_AHEAD = 2 << 20


class SharedEditor:
    def __init__(self, store: SharedStore, lists: ListStore, snapshot: Snapshot, head: Head) -> None:
        """`head` is the snapshot's own."""
        self._store, self._lists, self._snapshot, self._head = store, lists, snapshot, head
        self._followed, self._common = snapshot.followed, snapshot.followed.common
        self._changed: dict[bytes, FollowedList | None] = {}
        """By the key of its state. None for one that is dropped."""
        self._batch, self._ahead, self._ahead_bytes = Batch(self._followed.group), Batch(self._followed.group), 0

    async def scored_lists(self, snapshot: Snapshot) -> list[Scored]:
        await self._store.flush()
        async for record in self._store.scan(prefix_of(snapshot, FIELD)):
            snapshot.note_field(*_read_field(record))
        return [_read_scored(record) async for record in self._store.scan(prefix_of(snapshot, SCORED))]

    async def read_scored(self, snapshot: Snapshot, leaf: Leaf) -> TermList | None:
        record = await self._store.reading(self._store.get, scores_key(snapshot, leaf))
        return None if record is None else read_list(record)

    def get(self, field: str, name: bytes) -> FollowedList | None:
        if (key := state_key(self._snapshot, field, name)) is None:
            return None
        if key in self._changed:
            return self._changed[key]
        return None if (record := self._store.get(key)) is None else self._read(record)

    async def of_field(self, field: str) -> AsyncIterator[FollowedList]:
        if (own := self._common.prefixes.get(field)) is None:
            return
        prefix = self._followed.group + STATE + own
        changed = {key: each for key, each in self._changed.items() if key.startswith(prefix)}
        async for record in self._store.scan(prefix):
            if self._key_of(followed := self._read(record)) not in changed:
                yield followed
        for each in filter(None, changed.values()):
            yield each

    async def read_packed(self, followed: FollowedList) -> bool:
        if followed.state.packing and not followed.packed:
            key = packed_key(self._snapshot, followed.state)
            followed.packed = self._ahead.puts.get(key) or await self._store.reading(self._store.get, key) or b""
        return bool(followed.packed or not followed.state.packing)

    async def put(self, followed: FollowedList) -> None:
        leaf = followed.state.leaf
        self._common.prefixes.setdefault(field_of(leaf), os.urandom(6))
        if (earlier := self.get(field_of(leaf), name_of(leaf))) is not None:
            self.drop(earlier)
        self._common.shared_lists += 1
        self.note_change(followed)
        if followed.packed:
            self._ahead.puts[packed_key(self._snapshot, followed.state)] = followed.packed
            self._ahead_bytes += len(followed.packed)
            self.note_change(FollowedList(self._followed, followed.state))
        if self._ahead_bytes > min(_WRITTEN_AHEAD, self._store.place.size // 32):
            await self._write_ahead()

    def note_change(self, followed: FollowedList) -> None:
        self._changed[self._key_of(followed)], marks = followed, self._store.uses.marks
        if followed.state.upkeep and marks[followed.mark] == USED:  # So that the next use can be told.
            marks[followed.mark] = USED - 1

    def drop(self, followed: FollowedList) -> None:
        self._changed[self._key_of(followed)] = None
        self._batch.deletes.append(packed_key(self._snapshot, followed.state))
        self._common.shared_lists -= 1

    async def drop_field(self, field: str) -> None:
        self._common.shared_lists -= len([None async for _ in self.of_field(field)])
        prefix = self._common.prefixes.pop(field)
        self._batch.abandoned += [self._followed.group + kind + prefix for kind in (STATE, PACKED)]
        await self._lists.drop_field(self._followed, field)

    async def commit(self, snapshot: Snapshot) -> bool:
        batch, head = self._batch, self._head
        await self._write_ahead()
        if snapshot is not self._snapshot:
            head = head_of(snapshot)
            batch.abandoned += [prefix_of(self._snapshot, kind) for kind in (SCORES, SCORED, FIELD)]
            batch.puts |= await asyncio.to_thread(arrays_of, batch.group, snapshot)
        head.common = self._common
        batch.puts[self._followed.group + HEAD] = encode(head)
        await asyncio.to_thread(self._add_states, snapshot.generation)
        return await self._store.commit(batch)

    def _add_states(self, generation: int) -> None:
        for key, followed in self._changed.items():
            if followed is None:
                self._batch.deletes.append(key)
            else:
                followed.state.generation = generation
                self._batch.puts[key] = encode(followed.state)

    async def _write_ahead(self) -> None:
        """If that fails, those lists are found to be lost when they are needed."""
        if self._ahead.puts:
            await self._store.commit(self._ahead)
        self._ahead, self._ahead_bytes = Batch(self._followed.group), 0

    def _read(self, record: bytes) -> FollowedList:
        followed, marks = FollowedList(self._followed, read_state(record)), self._store.uses.marks
        followed.mark = mark_of(self._key_of(followed))
        if marks[followed.mark] == USED:
            followed.state.upkeep = 0
        return followed

    def _key_of(self, followed: FollowedList) -> bytes:
        leaf = followed.state.leaf
        return state_key(self._snapshot, field_of(leaf), name_of(leaf)) or b""

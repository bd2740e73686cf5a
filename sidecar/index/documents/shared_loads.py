"""Loads in the shared store. The blocks of documents are only there, and each worker has a copy of their index."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import msgspec
from msgspec import Struct

from sidecar.controls.attempts import Attempt
from sidecar.index.documents.documents import INDEX_BYTES, Block, DocumentPacker, Documents
from sidecar.index.documents.loads import Abandoned, Dropped, Load, schema_of
from sidecar.query.parts import digest
from sidecar.shared_store.store import SharedStore, monotonic_time, new_group, wall_time
from sidecar.shared_store.writer import Batch

# The kinds of key.
_HEAD = b"H"
_CONTENTS = b"C"
_VERSIONS = b"V"
_PLACES = b"P"
_BLOCK = b"B"


class StoredBlock:
    __slots__ = ("_length", "_store", "key")

    def __init__(self, store: SharedStore, key: bytes, length: int) -> None:
        self._store, self.key, self._length = store, key, length

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, part: slice, /) -> bytes:
        return self._store.get_part(self.key, part.start, part.stop) or b""


class Head(Struct):
    generation: bytes
    """The index's."""
    revision: bytes
    """It changes with all else."""
    documents_revision: bytes
    fetched_at: float
    """By the wall clock."""
    hit_bytes: float
    added: int
    unseen_fields: set[str] | None
    proved_up_to: list[int]


class _Contents(Struct):
    dictionary: bytes
    blocks: list[tuple[bytes, int]]
    """The key and the length of each."""


_encode = msgspec.msgpack.Encoder().encode
_read_head = msgspec.msgpack.Decoder(Head).decode


class SharedLoads:
    def __init__(self, store: SharedStore) -> None:
        self.store = store

    @contextmanager
    def lease(self, load: Load) -> Iterator[bool]:
        with self.store.uses.lease(_name_of(load)) as is_mine:
            yield is_mine

    def is_lost(self, load: Load) -> bool:
        return bool(load.group) and self.store.group_named(_name_of(load)) != load.group

    def newer_head(self, load: Load) -> tuple[bytes, Head] | None:
        group = self.store.group_named(_name_of(load))
        if group is None or (record := self.store.get(group + _HEAD)) is None:
            return None
        head = _read_head(record)
        return (group, head) if head.generation == load.key[2] and head.revision != load.revision else None

    async def read(self, attempt: Attempt, load: Load, group: bytes, head: Head) -> Documents | None:
        """The documents that go with that head. None if they have changed again, or are lost."""
        if load.documents is not None and (group, head.documents_revision) == (load.group, load.documents_revision):
            return load.documents
        return await asyncio.to_thread(self._read, group, head, schema_of(attempt).shards)

    def take_on(self, load: Load, group: bytes, head: Head) -> None:
        load.store, load.group, load.fetched_at = self.store, group, monotonic_time(head.fetched_at)
        load.revision, load.documents_revision = head.revision, head.documents_revision
        load.hit_bytes, load.added = head.hit_bytes, head.added
        load.unseen_fields, load.proved_up_to = head.unseen_fields, head.proved_up_to

    async def begin(self, attempt: Attempt, load: Load, likely_bytes: int) -> None:
        """It takes the place of the one that is there. The load stays this worker's own if that fails.

        Raises `Abandoned` if other loads leave it no room.
        """
        batch = new_group(_name_of(load), attempt.lookup.watch.names, load.fetched_at)
        if await self.store.commit(batch):
            load.store, load.group = self.store, batch.group
            reserved = min(likely_bytes + INDEX_BYTES * load.expected, self.store.place.for_reserved)
            await self._commit(load, Batch(load.group, reserved=reserved))

    async def store_last_block(self, load: Load, packer: DocumentPacker, expected_bytes: int) -> None:
        if packer.blocks and isinstance(block := packer.blocks[-1], bytes):
            batch = Batch(load.group, reserved=expected_bytes + INDEX_BYTES * load.expected)
            packer.blocks[-1] = self._stored(block, batch)
            await self._commit(load, batch)

    async def publish(self, attempt: Attempt, load: Load, old: Documents | None, new: Documents) -> Documents:
        """Gives the new documents, with their blocks in the store. Other workers see them whole, or not at all."""
        batch = Batch(load.group)
        if new is not old:
            new = await asyncio.to_thread(self._add_documents, batch, old, new, schema_of(attempt).shards)
        revision = os.urandom(8)
        documents_revision = load.documents_revision if new is old else revision
        batch.puts[load.group + _HEAD] = _encode(
            Head(
                load.key[2],
                revision,
                documents_revision,
                wall_time(load.fetched_at),
                load.hit_bytes,
                load.added,
                load.unseen_fields,
                load.proved_up_to,
            )
        )
        await self._commit(load, batch)
        load.revision, load.documents_revision = revision, documents_revision
        return new

    def _add_documents(self, batch: Batch, old: Documents | None, new: Documents, shards: int) -> Documents:
        blocks = [self._stored(each, batch) if isinstance(each, bytes) else each for each in new.blocks]
        keys = list(map(_key_of, blocks))
        batch.deletes += set(map(_key_of, old.blocks if old is not None else ())).difference(keys)
        batch.reserved = sum(map(len, blocks)) + INDEX_BYTES * len(new)
        contents = _Contents(new.dictionary, list(zip(keys, map(len, blocks), strict=True)))
        batch.puts[batch.group + _CONTENTS] = _encode(contents)
        batch.puts |= zip(_index_keys(batch.group, shards), chain(*new.index_by_shard(shards)), strict=True)
        return Documents(new.dictionary, blocks, new.versions, new.places)

    def _stored(self, block: bytes, batch: Batch) -> Block:
        key = batch.group + _BLOCK + os.urandom(8)
        batch.puts[key] = block
        return StoredBlock(self.store, key, len(block))

    async def _commit(self, load: Load, batch: Batch) -> None:
        if await self.store.commit(batch):
            return
        if not self.store.is_writable:
            load.may_be_shared = False
            raise Abandoned("the store cannot be written")
        if self.is_lost(load):
            raise Dropped
        raise Abandoned(f"they do not fit into `{self.store.place.setting}`")

    def _read(self, group: bytes, head: Head, shards: int) -> Documents | None:
        records = self.store.get_together([group + _HEAD, group + _CONTENTS, *_index_keys(group, shards)])
        if records is None or _read_head(records[0]).documents_revision != head.documents_revision:
            return None
        contents = msgspec.msgpack.decode(records[1], type=_Contents)
        blocks: list[Block] = [StoredBlock(self.store, key, length) for key, length in contents.blocks]
        return Documents(contents.dictionary, blocks, b"".join(records[2::2]), b"".join(records[3::2]))


def _name_of(load: Load) -> bytes:
    """Without the index's generation, so that a new one takes the place of the old."""
    scope, target, _, shown = load.key
    return digest("documents", scope, target, shown)


def _index_keys(group: bytes, shards: int) -> list[bytes]:
    return [group + kind + shard.to_bytes(2) for shard in range(shards) for kind in (_VERSIONS, _PLACES)]


def _key_of(block: Block) -> bytes:
    assert isinstance(block, StoredBlock)
    return block.key

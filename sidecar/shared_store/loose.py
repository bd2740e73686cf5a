"""Entries that stand alone, and that say themselves when they were fetched: words, single documents, and results."""

import asyncio
import time
from collections.abc import Callable
from hashlib import blake2b
from typing import Any, Generic, Protocol, TypeVar

import msgspec
from msgspec.structs import replace

from sidecar.eviction import Store, Traits
from sidecar.eviction.store import NO_TRAITS
from sidecar.shared_store.store import SharedStore, monotonic_time, new_group, wall_time
from sidecar.shared_store.uses import USED, mark_of

NAME = b"loose entries"
# The kinds of key, beside that of words. More of a prefix may follow.
ANSWER = b"a"
PIECE = b"d"
_LOOK_EVERY = 0.5


class LooseEntries:
    """They are not filed by index, so every purge drops them all."""

    def __init__(self, store: SharedStore, purged_at: Callable[[], float]) -> None:
        """`purged_at` takes account of the other workers' purges."""
        self.store, self._purged_at = store, purged_at
        self._group = store.group_named(NAME)

    def get(self, kind: bytes, key: bytes) -> bytes | None:
        if self._group is None or (value := self.store.get_at_once(own := _key(self._group, kind, key))) is None:
            return None
        self.store.uses.marks[mark_of(own)] = USED
        return value

    def put(self, kind: bytes, key: bytes, value: bytes, fetched_at: float) -> None:
        if self._group is not None and fetched_at >= self._purged_at():
            self.store.put_soon(_key(self._group, kind, key), value)

    def abandon(self, prefix: bytes) -> None:
        """Deletes the entries whose kind starts so."""
        if self._group is not None:
            self.store.abandon_soon(self._group + prefix)

    async def keep_a_group(self) -> None:
        while True:
            self._purged_at()
            with self.store.uses.lease(NAME) as is_mine:
                if is_mine and self.store.group_named(NAME) is None:
                    await self.store.commit(new_group(NAME, None, time.monotonic()))
            if (group := self.store.group_named(NAME)) is not None:
                self.store.uses.note_group(group)
            self._group = group
            await asyncio.sleep(_LOOK_EVERY)


def _key(group: bytes, kind: bytes, key: bytes) -> bytes:
    return group + kind + blake2b(key, digest_size=16).digest()


V = TypeVar("V", bound=Any)


class Entries(Protocol[V]):
    @property
    def peek(self) -> Callable[[bytes], V | None]: ...
    def touch(self, key: bytes) -> None: ...
    def put(self, key: bytes, value: V, traits: Traits = NO_TRAITS) -> None: ...


class Backed(Generic[V]):
    """A worker's own store, with the shared one behind it for some kinds of struct. Each has a `fetched_at`."""

    def __init__(
        self, own: Store[bytes, V], loose: LooseEntries, kind: bytes, shared: Any, traits_of: Callable[[V], Traits]
    ) -> None:
        """`shared` is the type of those, or their union."""
        self._own, self._loose, self._kind, self._shared, self._traits_of = own, loose, kind, shared, traits_of
        self._encode, self._decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(shared).decode

    def peek(self, key: bytes) -> V | None:
        value = self._own.peek(key)
        if value is None and (record := self._loose.get(self._kind, key)):
            stored = self._decode(record)
            value = replace(stored, fetched_at=monotonic_time(stored.fetched_at))
            self._own.put(key, value, self._traits_of(value))
        return value

    def touch(self, key: bytes) -> None:
        if key in self._own:
            self._own.touch(key)

    def put(self, key: bytes, value: V, traits: Traits = NO_TRAITS) -> None:
        self._own.put(key, value, traits)
        if isinstance(value, self._shared):
            record = self._encode(replace(value, fetched_at=wall_time(value.fetched_at)))
            self._loose.put(self._kind, key, record, value.fetched_at)

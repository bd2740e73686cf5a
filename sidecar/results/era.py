"""How a purge reaches every replica, also one that was not listening: it begins a new era, which Redis holds."""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import Struct

from sidecar.state_files import read_records, write_records

if TYPE_CHECKING:
    from redis.asyncio import Redis

_BYTES = 8
_REMEMBERED = 256


class _Saved(Struct, array_like=True):
    value: bytes | None
    is_over: bool


class Era:
    """Its value is part of every entry's key. Only one task may talk to Redis through it."""

    def __init__(self, redis: "Redis", key: str, purge: Callable[[], None]) -> None:
        """`purge` empties this replica's own caches."""
        self._redis, self._key, self._purge = redis, key, purge
        self.value: bytes | None = None
        self._past: deque[bytes] = deque(maxlen=_REMEMBERED)
        self._ends = self._stored_ends = 0
        self._file: Path | None = None
        self._saved, self._saving = _Saved(None, False), asyncio.Lock()

    @property
    def is_over(self) -> bool:
        """From a purge until Redis holds the next era."""
        return self._ends > self._stored_ends

    def end(self) -> None:
        self._ends += 1

    def keep_in(self, file: Path) -> None:
        """So that a restart neither misses a purge elsewhere, nor forgets one that is still to be told."""
        self._file = file
        for self._saved in read_records(file, _Saved):
            self.value, self._ends = self._saved.value, self._ends + self._saved.is_over

    async def save(self) -> None:
        async with self._saving:
            if self._file is not None and (state := _Saved(self.value, self.is_over)) != self._saved:
                await asyncio.to_thread(write_records, self._file, [state])
                self._saved = state

    async def agree(self) -> None:
        """It reads first, since a full Redis refuses any write, and since a write would hide another's purge."""
        stored = await self._read()
        if stored is None and not self.is_over:
            stored = await self._put_back()
        if stored in self._past:  # Redis has gone back in time, or a replica that missed a purge has put it back.
            self.end()
        elif stored is not None and stored != self.value:
            if self.value is not None:
                self._purge()
            self._begin(stored)
        if self.is_over:
            await self._store_next()

    async def _read(self) -> bytes | None:
        stored = await self._redis.get(self._key)
        return stored if isinstance(stored, bytes) else None

    async def _put_back(self) -> bytes | None:
        """An era that is lost, as by a restart or an eviction, is no purge. Where Redis is full, it may be one."""
        from redis.exceptions import OutOfMemoryError

        try:
            await self._redis.set(self._key, self.value or secrets.token_bytes(_BYTES), nx=True)
        except OutOfMemoryError:
            if self.value is not None:
                self._purge()
                self.end()
            raise
        return await self._read()

    async def _store_next(self) -> None:
        from redis.exceptions import OutOfMemoryError

        ends, value = self._ends, secrets.token_bytes(_BYTES)
        try:
            await self._redis.set(self._key, value)
        except OutOfMemoryError:
            await self._redis.delete(self._key)  # A full Redis still allows that, and nobody finds the old entries.
            raise
        self._stored_ends = ends
        self._begin(value)

    def _begin(self, value: bytes) -> None:
        if self.value is not None:
            self._past.append(self.value)
        self.value = value

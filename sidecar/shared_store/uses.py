"""What the workers tell each other without a transaction: which entries they use, and which work they are doing."""

import fcntl
import mmap
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xxhash import xxh3_64_intdigest

from sidecar.shared_store.files import filled

_MARKS = 1 << 20
_GROUPS = 1 << 14
_SIZE = _MARKS + 4 * _GROUPS + 4
# How many of the eviction's rounds an entry outlives.
USED = 3
NEW = 1


def mark_of(key: bytes) -> int:
    """Keys end in a digest, so the entries that belong together share a mark."""
    return int.from_bytes(key[-3:]) % _MARKS


class Uses:
    """Cells are shared by chance, and written without a lock. That can only make eviction a little worse."""

    def __init__(self, path: Path) -> None:
        filled(path, _SIZE)
        self._descriptor = os.open(path, os.O_RDWR)
        cells = memoryview(mmap.mmap(self._descriptor, _SIZE))
        self.marks, self._times = cells[:_MARKS], cells[_MARKS:-4].cast("I")
        self.moves = cells[-4:].cast("I")
        """One cell, written under a lock: how often the store has moved to a new file."""
        self._leases: set[int] = set()

    def note_group(self, group: bytes) -> None:
        self._times[int.from_bytes(group) % _GROUPS] = int(time.time())

    def idle_seconds(self, group: bytes) -> float:
        return time.time() - self._times[int.from_bytes(group) % _GROUPS]

    @contextmanager
    def lease(self, name: bytes) -> Iterator[bool]:
        """Whether nobody else has it. It never waits, and ends with its process."""
        place = xxh3_64_intdigest(name) >> 2
        if place in self._leases or not self._lock(place):
            yield False
            return
        self._leases.add(place)
        try:
            yield True
        finally:
            self._leases.remove(place)
            fcntl.lockf(self._descriptor, fcntl.LOCK_UN, 1, place)

    def _lock(self, place: int) -> bool:
        try:
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, place)
        except OSError:
            return False
        return True

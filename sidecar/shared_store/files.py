"""The store's files, and when they are given up: after damage, a crash in LMDB, or a crash of the machine."""

import faulthandler
import fcntl
import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import lmdb

from sidecar.private_files import owner_only
from sidecar.shared_store import walk

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_READERS = 2048
_LOCK_FILE_BYTES = 64 * (_READERS + 4)
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_WALK_SECONDS = 120


class Place(NamedTuple):
    folder: Path
    size: int
    for_reserved: int
    """How much of the size may be reserved, and so be kept from eviction."""
    is_on_disk: bool

    @property
    def setting(self) -> str:
        """The one that bounds what is reserved."""
        return "store.size" if self.is_on_disk else "snippets.memory"

    def file(self, suffix: str) -> Path:
        return self.folder / f"store-{FORMAT_VERSION}.{suffix}"

    @property
    def data(self) -> Path:
        return self.file("mdb")


@contextmanager
def in_memory(place: Place) -> Iterator[None]:
    """LMDB needs paths, so the folder gets links to this process's memory. /dev/shm is small in a container."""
    descriptors = {suffix: os.memfd_create(f"sidecar.{suffix}") for suffix in ("mdb", "mdb-lock", "uses")}
    try:
        for suffix, descriptor in descriptors.items():
            os.fchmod(descriptor, 0o600)
            place.file(suffix).symlink_to(f"/proc/{os.getpid()}/fd/{descriptor}")
        yield
    finally:
        for descriptor in descriptors.values():
            os.close(descriptor)


def check(place: Place) -> None:
    """Before any worker opens it."""
    with suppress(OSError):
        if place.data.exists() and (reason := _why_unsound(place)):
            discard(place, place.data.stat().st_ino, reason)


def _why_unsound(place: Place) -> str:
    if place.data.stat().st_size > place.size:
        return "it is larger than `store.size`"
    # Writes are not synced. The system has them all, unless it has crashed itself.
    if place.file("open").exists() and (boot := place.file("open").read_bytes()) and boot != _boot_id():
        return "the machine went down while it was open"
    command = [sys.executable, "-P", walk.__file__, str(place.data), str(place.size)]
    try:
        filled(place.file("mdb-lock"), _LOCK_FILE_BYTES)
        walked = subprocess.run(command, capture_output=True, text=True, timeout=_WALK_SECONDS)
    except subprocess.TimeoutExpired:
        return "it cannot be read in time"
    return f"it is damaged ({walked.stderr.strip()[-200:] or 'LMDB crashes on it'})" if walked.returncode else ""


def discard(place: Place, inode: int, fault: str = "") -> None:
    """Unless another worker has done so. Those who have it open go on with it until they notice."""
    with _alone(place), suppress(FileNotFoundError):
        if place.data.stat().st_ino == inode:
            if fault:
                log.warning("%s starts empty, as %s.", place.data, fault)
            place.file("mdb-lock").unlink(missing_ok=True)
            place.data.unlink()


def delete(place: Place) -> None:
    """For a process that does not have it open."""
    with suppress(FileNotFoundError):
        discard(place, place.data.stat().st_ino)


def filled(path: Path, size: int) -> None:
    """A file that is mapped for writing must have its blocks, or a full disk would crash the process."""
    with open(path, "ab", opener=owner_only) as file:
        file.write(bytes(max(size - file.tell(), 0)))


class Session:
    """One process's use of the files. Raises `OSError` or `lmdb.Error`."""

    def __init__(self, place: Place, moves: memoryview) -> None:
        self._place, self._moves, self.inode = place, moves, -1
        if place.is_on_disk:
            self._note_opening()
            self._watch_for_crashes()
        self.open()

    def open(self) -> None:
        """Unless it has the file open already. Any thread may call it."""
        place = self._place
        with _alone(place):
            if self.is_replaced:
                if not (place.file("mdb-lock").exists() and place.file("mdb-lock").stat().st_size):
                    filled(place.file("mdb-lock"), _LOCK_FILE_BYTES)
                self.environment = _opened(place.data, place.size, lock=True)
                self.inode = place.data.stat().st_ino
            self._moves_followed = self._moves[0]

    def follow(self) -> "lmdb.Environment":
        """Before each transaction. Groups outlive a move, so what is left in the old file would mislead."""
        if self._moves_followed != self._moves[0]:
            self.open()
        return self.environment

    def move(self, fill: Callable[["lmdb.Environment"], None]) -> None:
        """Within a transaction that writes, which keeps the others from changing the old file."""
        place, inode, scratch = self._place, self.inode, self._place.file("mdb.part")
        try:
            scratch.unlink(missing_ok=True)
            with _opened(scratch, place.size, lock=False) as new:
                fill(new)
            with _alone(place):
                if self.inode == inode and not self.is_replaced:  # Else it was discarded meanwhile.
                    self._moves[0] += 1
                    scratch.replace(place.data)
                    place.file("mdb-lock").unlink(missing_ok=True)
        finally:
            scratch.unlink(missing_ok=True)

    @property
    def is_replaced(self) -> bool:
        try:
            return self._place.data.stat().st_ino != self.inode
        except FileNotFoundError:
            return True

    def close(self) -> None:
        """The last to leave syncs the file, which then outlives a restart of the machine."""
        if self._place.is_on_disk:
            with suppress(OSError, lmdb.Error):
                fcntl.flock(self._opening, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self.follow().sync(True)
                os.ftruncate(self._opening, 0)
            os.close(self._opening)
        self.environment.close()

    def _note_opening(self) -> None:
        self._opening = owner_only(str(self._place.file("open")), os.O_RDWR | os.O_CREAT)
        fcntl.flock(self._opening, fcntl.LOCK_SH)
        os.pwrite(self._opening, _boot_id(), 0)
        os.fsync(self._opening)

    def _watch_for_crashes(self) -> None:
        """Damage that the check has missed must not crash every start."""
        place, crash = self._place, self._place.file("crash")
        descriptor = owner_only(str(crash), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        if (trace := crash.read_text(errors="replace")) and place.data.exists():
            discard(place, place.data.stat().st_ino, f"a worker has crashed: {trace[:500]!r}")
        os.ftruncate(descriptor, 0)
        faulthandler.enable(descriptor, all_threads=False)


def _opened(path: Path, size: int, *, lock: bool) -> "lmdb.Environment":
    return lmdb.open(
        str(path), size, subdir=False, sync=False, readahead=False, mode=0o600, max_readers=_READERS, lock=lock
    )


@contextmanager
def _alone(place: Place) -> Iterator[None]:
    folder = os.open(place.folder, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


def _boot_id() -> bytes:
    """Where the system does not say, it is never the same."""
    return _BOOT_ID.read_bytes() if _BOOT_ID.exists() else os.urandom(16)

"""One sidecar at a time may serve from a state folder. Commands that only read it take no lock.

The locks are the kernel's, so they end with their processes, and a file that is left over means nothing.
"""

import fcntl
import logging
import os
import time
from multiprocessing.reduction import DupFd
from pathlib import Path
from typing import Any

from sidecar.errors import UserError
from sidecar.private_files import owner_only

log = logging.getLogger(__name__)

# How long a process that was killed may take to go, and a worker that has drained to save its entries.
_DYING_SECONDS = 2.0
_SAVING_SECONDS = 60.0
_TRY_EVERY = 0.05


class WorkersLock:
    """A worker that is started with it holds it too, so it lasts until the last of them has ended."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def __reduce__(self) -> tuple[Any, ...]:
        return _inherited, (DupFd(self._descriptor),)


def _inherited(duplicate: Any) -> WorkersLock:
    return WorkersLock(duplicate.detach())


def lock_folder(folder: Path, drain_timeout: float) -> WorkersLock | None:
    """For the rest of this process. It refuses a sidecar that runs, and waits for the workers of one that is gone."""
    try:
        own, workers = (
            owner_only(str(folder / name), os.O_RDWR | os.O_CREAT) for name in ("sidecar.lock", "workers.lock")
        )
        if not _lock_within(own, _DYING_SECONDS):
            raise UserError(f"`state_dir`: {folder} is in use by another sidecar. Give each a folder of its own.")
        if not _lock_within(workers, 0):
            log.info("Waiting for the workers of an earlier sidecar to leave %s.", folder)
            if not _lock_within(workers, drain_timeout + _SAVING_SECONDS):
                raise UserError(f"`state_dir`: {folder} is still in use by an earlier sidecar's workers. End them.")
    except OSError as error:
        log.warning("%s cannot be locked, so make sure that no other sidecar uses it: %s.", folder, error.strerror)
        return None
    return WorkersLock(workers)


def _lock_within(descriptor: int, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(_TRY_EVERY)
        else:
            return True

"""Where the store is, by the settings. A sidecar that cannot have one works without it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lmdb

from sidecar.config.budgets import DOCUMENTS_SHARE_OF_DISK, shared_memory
from sidecar.config.settings import Settings
from sidecar.shared_store import files
from sidecar.shared_store.files import Place
from sidecar.shared_store.store import SharedStore

log = logging.getLogger(__name__)


def place_on_disk(settings: Settings) -> Place | None:
    """Before any worker starts."""
    if settings.state_dir is None:
        return None
    place = Place(settings.state_dir, settings.store.size, int(settings.store.size * DOCUMENTS_SHARE_OF_DISK), True)
    files.check(place)
    return place


@contextmanager
def place_in_memory(settings: Settings, folder: Path) -> Iterator[Place | None]:
    if not (sizes := shared_memory(settings)):
        yield None
        return
    place = Place(folder, sum(sizes.values()), sizes["snippets"], False)
    with files.in_memory(place):
        yield place


def open_store(place: Place | None, workers: int) -> SharedStore | None:
    try:
        return SharedStore(place, workers) if place else None
    except (OSError, lmdb.Error) as error:
        log.warning("The shared store cannot be opened, so this worker keeps all in its own memory: %s.", error)
        return None

"""The rule of docs/operations.md for sizing a sidecar, as numbers."""

import math
from typing import NamedTuple

from sidecar.config.budgets import DOCUMENTS_SHARE_OF_DISK, share_of_one_worker
from sidecar.config.settings import Settings

SEARCHES_A_CORE = 500
# Compressed documents take about this share of what the primary shards take on disk.
_DOCUMENTS_SHARE_OF_INDEX = 0.6
# Each worker keeps the order and the places of all documents, within a share of each of these two budgets.
_COMPOSITION_BYTES_A_DOCUMENT = 84
_SNIPPETS_BYTES_A_DOCUMENT = 32
# Loaded documents may take this share of `snippets.memory`.
_DOCUMENTS_SHARE_OF_SNIPPETS = 0.66
# For each worker, beside the budgets.
_PROCESS_BYTES = 300 << 20


class Sizing(NamedTuple):
    workers: int
    disk: int
    """`store.size`, with a `state_dir`."""
    snippets_without_disk: int
    composition: int
    snippets: int
    """The least for these two budgets, with a `state_dir`."""
    memory: int
    """For all processes, with a `state_dir`, and with budgets no lower than the settings have."""


def sizing_for(settings: Settings, documents: int, index_bytes: int, rate: float | None) -> Sizing:
    workers = settings.workers if rate is None else max(math.ceil(rate / SEARCHES_A_CORE), 1)
    packed = index_bytes * _DOCUMENTS_SHARE_OF_INDEX
    composition, snippets = (
        workers * documents * each for each in (_COMPOSITION_BYTES_A_DOCUMENT, _SNIPPETS_BYTES_A_DOCUMENT)
    )
    budgets = max(composition, settings.composition.memory) + max(snippets, settings.snippets.memory)
    memory = budgets + settings.results.memory + settings.limits.answers + workers * _PROCESS_BYTES
    disk, without_disk = packed / DOCUMENTS_SHARE_OF_DISK, packed / _DOCUMENTS_SHARE_OF_SNIPPETS
    return Sizing(workers, int(disk), int(without_disk), composition, snippets, memory)


def shortfalls(settings: Settings, needed: Sizing) -> dict[str, int]:
    """The settings that are too low, with what they should be."""
    own, workers = share_of_one_worker(settings), settings.workers
    # Without a disk, a part of the budget is the shared store's.
    composition = needed.composition * settings.composition.memory // max(own.composition.memory * workers, 1)
    wanted = {"composition.memory": (composition, settings.composition.memory)}
    if settings.state_dir is None:
        wanted["snippets.memory"] = needed.snippets_without_disk, settings.snippets.memory
    else:
        wanted["snippets.memory"] = needed.snippets, settings.snippets.memory
        wanted["store.size"] = needed.disk, settings.store.size
    return {name: size for name, (size, given) in wanted.items() if size > given}

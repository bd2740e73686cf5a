"""How the budgets are divided between the workers and the store that they share."""

import os

from sidecar.config.reloading import with_value
from sidecar.config.settings import Settings

# Without a disk, these shares of the budgets are the shared store's.
_SHARED = {"results": 1 / 4, "composition": 1 / 2, "snippets": 2 / 3}
_SMALLEST_STORE = 1 << 20
# On a disk, loaded documents may take this share. The rest is for term lists.
DOCUMENTS_SHARE_OF_DISK = 0.6


def shared_memory(settings: Settings) -> dict[str, int]:
    """By budget. Empty if the store is on disk, or there is none."""
    if settings.workers == 1 or settings.state_dir is not None or not hasattr(os, "memfd_create"):
        return {}
    sizes = {name: int(getattr(settings, name).memory * share) for name, share in _SHARED.items()}
    return sizes if sum(sizes.values()) >= _SMALLEST_STORE else {}


def share_of_one_worker(settings: Settings) -> Settings:
    shared = shared_memory(settings)
    for name in _SHARED:
        own = (getattr(settings, name).memory - shared.get(name, 0)) // settings.workers
        settings = with_value(settings, (name, "memory"), own)
    settings = with_value(settings, ("limits", "answers"), settings.limits.answers // settings.workers)
    return with_value(settings, ("background", "share"), settings.background.share / settings.workers)

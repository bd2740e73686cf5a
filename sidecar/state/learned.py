"""What the eviction policy has learned, across restarts."""

from collections.abc import Mapping
from pathlib import Path

from msgspec import Struct

from sidecar.eviction import FeatureCache
from sidecar.state_files import read_records


class Learned(Struct):
    store: str
    now: int
    lessons: int
    model: list[bytes]
    history: list[bytes]


def learned_by(stores: Mapping[str, object]) -> list[Learned]:
    return [
        Learned(
            name,
            learner.now,
            learner.lessons,
            *([each.tobytes() for each in tables] for tables in (learner.model.tables, learner.tables)),
        )
        for name, store in stores.items()
        if isinstance(store, FeatureCache) and (learner := store.learner).now
    ]


def restore_learned(path: Path, stores: Mapping[str, object]) -> None:
    """History fits only a store of the same budget. The model fits any."""
    for record in read_records(path, Learned):
        if isinstance(store := stores.get(record.store), FeatureCache):
            learner = store.learner
            for tables, saved in ((learner.model.tables, record.model), (learner.tables, record.history)):
                views = [memoryview(table).cast("B") for table in tables]
                if list(map(len, views)) == list(map(len, saved)):
                    for view, data in zip(views, saved, strict=True):
                        view[:] = data
                del views
            learner.now, learner.lessons = record.now, record.lessons
            learner.model.refresh(1.0)

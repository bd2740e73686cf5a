"""What is read about held lists while their index is calm, so that they can outlive a write, a restart or `max_age`."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from sidecar.cluster.background import Background, Urgent
from sidecar.cluster.engine import Engine, EngineUnavailable, Oversized
from sidecar.cluster.term_vectors import Term
from sidecar.composition.directory import Unfetchable
from sidecar.composition.following.changes import can_follow, term_vectors
from sidecar.composition.following.followed_lists import Standing
from sidecar.composition.list_fetcher import ListFetcher
from sidecar.composition.list_store import ListStore
from sidecar.composition.scheduling import batch_size
from sidecar.composition.shard_reader import Feature, ShardReader
from sidecar.composition.snapshots import Snapshot, StoredList
from sidecar.search.plans import term_leaf

# In seconds. A list that is younger than this is lost if the next change is a merge.
_READ_EVERY = 2.0


class Proofs:
    def __init__(
        self,
        lists: ListStore,
        fetcher: ListFetcher,
        reader: ShardReader,
        background: Background,
        clock: Callable[[], float],
    ) -> None:
        self._lists, self._fetcher, self._reader, self._background = lists, fetcher, reader, background
        self._clock = clock

    async def keep_reading_statistics(self) -> None:
        """A score gives its frequency only with the statistics that made it, and a merge leaves no trace of those."""
        while True:
            await asyncio.sleep(_READ_EVERY)
            for snapshot in self._lacking_statistics():
                if self._clock() - snapshot.began_at > _READ_EVERY or not snapshot.fields:
                    self._background.start((self, snapshot), partial(self._read, snapshot, self._background))

    async def read_last_statistics(self) -> None:
        """Before the lists are saved."""
        for snapshot in self._lacking_statistics():
            with suppress(EngineUnavailable, Oversized):
                await self._read(snapshot, Urgent(self._background))

    def count_suspended(self, snapshot: Snapshot) -> None:
        """A suspended list serves again once the engine counts as many documents for this caller as it has."""
        if snapshot.followed.has_suspended:
            self._background.start((self, snapshot.followed), partial(self._count, snapshot))

    def _lacking_statistics(self) -> list[Snapshot]:
        return [
            each
            for each in self._lists.snapshots.values()
            if each.without_statistics and each.is_followable and not each.is_busy and each.is_current(self._clock())
            if hasattr(each, "caller") and each.watch.rules.follow and self._reader.allows(each, Feature.TERM_VECTORS)
        ]

    async def _read(self, snapshot: Snapshot, engine: Engine) -> None:
        began, by_field = self._clock(), dict[str, list[tuple[str, StoredList]]]()
        for stored in list(snapshot.without_statistics.values()):
            if stored.leaf and stored.leaf.term and can_follow(snapshot, stored):
                by_field.setdefault(stored.leaf.term[0], []).append((stored.leaf.term[1], stored))
        snapshot.without_statistics.clear()
        shards = [term_vectors(snapshot, shard, engine) for shard in range(snapshot.schema.shards)]
        read = {}
        with self._reader.noting_refused_vectors(snapshot):
            read = {
                field: [await shard.statistics(field, [term for term, _ in held]) for shard in shards]
                for field, held in by_field.items()
            }
        if not read or not await self._reader.confirm(snapshot, began, at_once=True):
            return
        if await self._reader.segments(snapshot) != snapshot.segments or snapshot.segments is None:
            return
        for field, vectors in read.items():
            if not any(each.field_statistics.doc_count for each in vectors):
                continue
            snapshot.note_field(field, [each.field_statistics for each in vectors])
            for term, stored in by_field[field]:
                found = [each.terms.get(term) or Term() for each in vectors]
                stored.statistics = [(each.doc_freq, each.ttf) for each in found]
        return

    async def _count(self, snapshot: Snapshot) -> None:
        suspended = [
            (term_leaf(field, term), each)
            for field, held in snapshot.followed.terms.items()
            for term, each in list(held.items())
            if each.standing is Standing.SUSPENDED
        ]
        with suppress(Unfetchable):
            while suspended and snapshot.point_in_time is not None:
                batch = [suspended.pop() for _ in range(min(batch_size(snapshot), len(suspended)))]
                lengths = await self._fetcher.lengths(snapshot, [leaf for leaf, _ in batch])
                if snapshot.is_dead or snapshot.slots is None:
                    return
                for (_, each), length in zip(batch, lengths, strict=True):
                    if snapshot.slots.count_live(each.whole()) == length:
                        each.standing = Standing.PROVED
                    else:
                        self._lists.drop(each)
            snapshot.followed.has_suspended = bool(suspended)

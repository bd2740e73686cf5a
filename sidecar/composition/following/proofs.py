"""What is read about held lists while their index is calm, so that they can outlive a write, a restart or `max_age`."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from sidecar.cluster.background import Background, Urgent
from sidecar.cluster.engine import Engine, EngineUnavailable, Oversized
from sidecar.cluster.term_vectors import TERMS_AT_ONCE, Term, Vector
from sidecar.composition.directory import Unfetchable
from sidecar.composition.following.changes import can_follow, term_vectors
from sidecar.composition.following.followed_lists import Standing
from sidecar.composition.list_fetcher import ListFetcher
from sidecar.composition.list_store import ListStore, fetching_seconds
from sidecar.composition.scheduling import batch_size
from sidecar.composition.shard_reader import Feature, ShardReader
from sidecar.composition.snapshots import Snapshot, StoredList
from sidecar.search.plans import term_leaf

# In seconds. A list that is younger than this is lost if the next change is a merge.
_READ_EVERY = 2.0
# What reading one term's statistics costs the engine, as measured.
_TERM_SECONDS = 1e-5
_ABSENT = Term()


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
            for snapshot in self._lists.snapshots.values():
                if snapshot.is_ready and hasattr(snapshot, "caller") and snapshot.is_current(self._clock()):
                    self.complete(snapshot)
            for snapshot in self._lacking_statistics():
                if self._clock() - snapshot.began_at > _READ_EVERY or not snapshot.fields:
                    self._background.start((self, snapshot), partial(self._read, snapshot, self._background))

    async def read_last_statistics(self) -> None:
        """Before the lists are saved."""
        for snapshot in self._lacking_statistics():
            with suppress(EngineUnavailable, Oversized):
                await self._read(snapshot, Urgent(self._background))

    def complete(self, snapshot: Snapshot) -> None:
        """Reads what its followed lists still need before they serve. A search does not wait for that."""
        if snapshot.followed.lacks_statistics or snapshot.followed.has_suspended:
            self._background.start((self, snapshot, snapshot.followed), partial(self._complete, snapshot))

    async def _complete(self, snapshot: Snapshot) -> None:
        with suppress(Unfetchable):
            if snapshot.followed.lacks_statistics:
                await self._read_followed(snapshot)
            if snapshot.followed.has_suspended:
                await self._count_suspended(snapshot)

    def _lacking_statistics(self) -> list[Snapshot]:
        return [
            each
            for each in self._lists.snapshots.values()
            if each.without_statistics and each.is_followable and not each.is_busy and each.is_current(self._clock())
            if hasattr(each, "caller") and each.watch.rules.follow and self._reader.allows(each, Feature.TERM_VECTORS)
        ]

    async def _read(self, snapshot: Snapshot, engine: Engine) -> None:
        by_field: dict[str, list[tuple[str, StoredList]]] = {}
        for stored in list(snapshot.without_statistics.values()):
            if stored.leaf and stored.leaf.term and can_follow(snapshot, stored):
                by_field.setdefault(stored.leaf.term[0], []).append((stored.leaf.term[1], stored))
        snapshot.without_statistics.clear()
        for field, held in by_field.items():
            with suppress(Unfetchable):
                vectors = await self._statistics(snapshot, field, [term for term, _ in held], engine)
                snapshot.note_field(field, [each.field_statistics for each in vectors])
                for term, stored in held:
                    found = [each.terms.get(term) or _ABSENT for each in vectors]
                    stored.statistics = [(each.doc_freq, each.ttf) for each in found]

    async def _read_followed(self, snapshot: Snapshot) -> None:
        """An unused list is dropped once following it has cost as much as fetching it again would."""
        for field, held in list(snapshot.followed.terms.items()):
            lacking = [(term, each) for term, each in held.items() if each.lacks_statistics]
            lacking.sort(key=lambda pair: pair[1].upkeep)
            for start in range(0, len(lacking), TERMS_AT_ONCE):
                batch, engine = lacking[start : start + TERMS_AT_ONCE], Urgent(self._background)
                vectors = await self._statistics(snapshot, field, [term for term, _ in batch], engine)
                snapshot.payoff.invest(engine.seconds)
                for term, each in batch:
                    for shard, vector in enumerate(vectors):
                        each.doc_freqs[shard] = (vector.terms.get(term) or _ABSENT).doc_freq
                    each.lacks_statistics, each.upkeep = False, each.upkeep + _TERM_SECONDS
                    if each.upkeep > fetching_seconds(each.length):
                        self._lists.drop(each)
        snapshot.followed.lacks_statistics = False

    async def _statistics(self, snapshot: Snapshot, field: str, terms: list[str], engine: Engine) -> list[Vector]:
        """On each shard. Raises `Unfetchable` unless they are of the snapshot's own reader."""
        began, shards, vectors = self._clock(), range(snapshot.schema.shards), []
        if snapshot.is_current(began) and not snapshot.is_dead:
            with self._reader.noting_refused_vectors(snapshot):
                vectors = [await term_vectors(snapshot, shard, engine).statistics(field, terms) for shard in shards]
        if not any(each.field_statistics.doc_count for each in vectors):
            raise Unfetchable
        is_same = snapshot.segments is not None and await self._reader.segments(snapshot) == snapshot.segments
        if not (is_same and await self._reader.confirm(snapshot, began, at_once=True)):
            raise Unfetchable
        return vectors

    async def _count_suspended(self, snapshot: Snapshot) -> None:
        """A suspended list serves again once the engine counts as many documents for this caller as it has."""
        suspended = [
            (term_leaf(field, term), each)
            for field, held in snapshot.followed.terms.items()
            for term, each in held.items()
            if each.standing is Standing.SUSPENDED
        ]
        for start in range(0, len(suspended), batch_size(snapshot)):
            batch = suspended[start : start + batch_size(snapshot)]
            through, began = snapshot.point_in_time, self._clock()
            lengths = await self._fetcher.lengths(snapshot, [leaf for leaf, _ in batch])
            is_sound = through is not None or await self._reader.confirm(snapshot, began, at_once=True)
            if not is_sound or snapshot.is_dead:
                return
            for (_, each), length in zip(batch, lengths, strict=True):
                if snapshot.slots.count_live(each.slots) == length:
                    each.standing = Standing.PROVED
                else:
                    self._lists.drop(each)
        snapshot.followed.has_suspended = False

"""What is read about held lists while their index is calm, so that they can outlive a write, a restart or `max_age`."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from operator import itemgetter

from sidecar.cluster.background import Background, Urgent
from sidecar.cluster.engine import Engine, EngineUnavailable, Oversized
from sidecar.cluster.term_vectors import TERMS_AT_ONCE, Term, Vector
from sidecar.controls import costs
from sidecar.index.directory import Unfetchable
from sidecar.index.following.changes import can_follow, term_vectors
from sidecar.index.following.editors import Editor
from sidecar.index.following.followed_lists import FollowedList, name_of
from sidecar.index.list_fetcher import ListFetcher
from sidecar.index.list_store import ListStore
from sidecar.index.scheduling import batch_size, in_batches
from sidecar.index.shard_reader import Feature, ShardReader
from sidecar.index.shared.lists import SharedLists
from sidecar.index.shared.snapshots import SharedSnapshots
from sidecar.index.snapshots import Snapshot, StoredList
from sidecar.query.plans import term_leaf

# In seconds. A list that is younger than this is lost if the next change is a merge.
_READ_EVERY = 2.0
# What reading one term's statistics costs the engine, as measured.
_TERM_SECONDS = 1e-5
_GIVEN_AT_ONCE = 100
_ABSENT = Term()


class Proofs:
    def __init__(
        self,
        lists: ListStore,
        shared: SharedLists,
        snapshots: SharedSnapshots,
        fetcher: ListFetcher,
        reader: ShardReader,
        background: Background,
        clock: Callable[[], float],
    ) -> None:
        self._lists, self._fetcher, self._reader, self._background = lists, fetcher, reader, background
        self._shared, self._snapshots, self._clock = shared, snapshots, clock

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
        """Before a stop."""
        for snapshot in self._lacking_statistics():
            with suppress(EngineUnavailable, Oversized):
                await self._read(snapshot, Urgent(self._background))

    def complete(self, snapshot: Snapshot) -> None:
        """Reads what its followed lists still need before they serve. A search does not wait for that."""
        if snapshot.followed.common.lacks_statistics or snapshot.followed.common.has_suspended:
            self._background.start((self, snapshot, snapshot.followed), partial(self._complete, snapshot))

    async def _complete(self, snapshot: Snapshot) -> None:
        with suppress(Unfetchable), self._snapshots.lease(snapshot, b"completing") as is_mine:
            if not is_mine or (lists := self._snapshots.reader_of(snapshot)) is None:
                return
            if snapshot.followed.common.lacks_statistics:
                await self._read_followed(snapshot, lists)
            if snapshot.followed.common.has_suspended:
                await self._count_suspended(snapshot, lists)

    def _lacking_statistics(self) -> list[Snapshot]:
        return [
            each
            for each in self._lists.snapshots.values()
            if each.without_statistics and each.is_followable and not each.is_busy and each.is_current(self._clock())
            if hasattr(each, "caller") and each.watch.rules.follow and self._reader.allows(each, Feature.TERM_VECTORS)
        ]

    async def _read(self, snapshot: Snapshot, engine: Engine) -> None:
        by_field: dict[str, list[tuple[str, StoredList]]] = {}
        lacking = dict(snapshot.without_statistics)
        for stored in lacking.values():
            if stored.leaf and stored.leaf.term and stored.list.floor is None and can_follow(snapshot, stored.leaf):
                by_field.setdefault(stored.leaf.term[0], []).append((stored.leaf.term[1], stored))
        for field, held in by_field.items():
            with suppress(Unfetchable):
                vectors = await self._statistics(snapshot, field, [term for term, _ in held], engine)
                snapshot.note_field(field, [each.field_statistics for each in vectors])
                self._shared.note_field(snapshot, field)
                for term, stored in held:
                    found = [each.terms.get(term) or _ABSENT for each in vectors]
                    stored.statistics = [(each.doc_freq, each.ttf) for each in found]
                    self._shared.note_statistics(stored)
        # Only now, since a stop does not wait for a reading that is under way.
        for key, stored in lacking.items():
            if snapshot.without_statistics.get(key) is stored:
                del snapshot.without_statistics[key]

    async def _read_followed(self, snapshot: Snapshot, lists: Editor) -> None:
        """An unused list is dropped once following it has cost as much as fetching it again would."""
        for field in snapshot.followed.fields:
            epoch = snapshot.followed.common.epochs.get(field, 0)
            lacking = [
                (each.state.upkeep, name_of(each.state.leaf).decode())
                async for each in lists.of_field(field)
                if each.state.epoch != epoch
            ]
            lacking.sort(key=itemgetter(0))
            for batch in in_batches(lacking, TERMS_AT_ONCE):
                terms, engine = [term for _, term in batch], Urgent(self._background)
                vectors = await self._statistics(snapshot, field, terms, engine)
                snapshot.payoff.invest(engine.seconds)
                async with self._editing(snapshot) as editor:
                    for some in in_batches(terms, _GIVEN_AT_ONCE):
                        await asyncio.sleep(0)
                        if snapshot.is_dead:  # Its successor may have counted new documents since.
                            raise Unfetchable
                        for term in some:
                            _give_statistics(editor, field, term, vectors, epoch)
        async with self._editing(snapshot):
            snapshot.followed.common.lacks_statistics = False

    @asynccontextmanager
    async def _editing(self, snapshot: Snapshot) -> AsyncIterator[Editor]:
        """Raises `Unfetchable` if another snapshot is taking its place."""
        with self._snapshots.editing(snapshot) as editor:
            if editor is None or snapshot.is_dead:
                raise Unfetchable
            yield editor
            await editor.commit(snapshot)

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

    async def _count_suspended(self, snapshot: Snapshot, lists: Editor) -> None:
        """A suspended list serves again once the engine counts as many documents for this caller as it has."""
        for field in snapshot.followed.fields:
            suspended = [each async for each in lists.of_field(field) if each.is_suspended]
            for batch in in_batches(suspended, batch_size(snapshot)):
                terms = [name_of(each.state.leaf).decode() for each in batch]
                through, began = snapshot.point_in_time, self._clock()
                lengths = await self._fetcher.lengths(snapshot, [term_leaf(field, term) for term in terms])
                if through is None and not await self._reader.confirm(snapshot, began, at_once=True):
                    return
                async with self._editing(snapshot) as editor:
                    for term, length in zip(terms, lengths, strict=True):
                        if (followed := editor.get(field, term.encode())) is not None:
                            await _prove(editor, snapshot, followed, length)
        async with self._editing(snapshot):
            snapshot.followed.common.has_suspended = False


def _give_statistics(editor: Editor, field: str, term: str, vectors: Sequence[Vector], epoch: int) -> None:
    if (followed := editor.get(field, term.encode())) is None:
        return
    state = followed.state
    for shard, vector in enumerate(vectors):
        followed.count_documents(shard, vector.terms.get(term, _ABSENT).doc_freq)
    state.epoch, state.upkeep = epoch, state.upkeep + _TERM_SECONDS
    editor.note_change(followed)
    if state.upkeep > costs.of_list(state.length):
        editor.drop(followed)


async def _prove(editor: Editor, snapshot: Snapshot, followed: FollowedList, length: int) -> None:
    if await editor.read_packed(followed) and snapshot.slots.count_live(followed.postings()[0]) == length:
        followed.state.unproved_at = None
        editor.note_change(followed)
    else:
        editor.drop(followed)

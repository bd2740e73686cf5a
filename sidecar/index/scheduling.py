"""When lists are fetched: in place of the search that lacks them, or in the background if they are long.

Most new words are rare, and a rare word's list costs the engine less than the search would. So the request that had
to be made anyway is also the investment, and needs no forecast of demand.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import TypeVar

from sidecar.cluster.background import Background
from sidecar.cluster.engine import NoRoom
from sidecar.controls.attempts import Attempt
from sidecar.index.directory import Unfetchable
from sidecar.index.list_fetcher import ListFetcher
from sidecar.index.list_store import ListStore
from sidecar.index.postings.lists import TermList
from sidecar.index.shard_reader import Feature, ShardReader
from sidecar.index.shared.lists import SharedLists
from sidecar.index.shared.snapshots import SharedSnapshots
from sidecar.index.snapshots import Snapshot
from sidecar.query.plans import Leaf

_MAX_SEARCHES_AT_ONCE = 32
_MAX_QUEUED = 1000


class Scheduler:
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
        self._lists, self._fetcher, self._reader = lists, fetcher, reader
        self._shared, self._snapshots, self._background, self._clock = shared, snapshots, background, clock
        self._in_flight: dict[tuple[Snapshot, Leaf], asyncio.Future[None]] = {}
        """The lists that some search is fetching. Each future is done when that is over, however it ends."""

    async def in_place(self, attempt: Attempt, snapshot: Snapshot, leaves: Sequence[Leaf]) -> dict[Leaf, TermList]:
        """Those that are short. The others are left to the background."""
        if not snapshot.unfetchable.isdisjoint(leaves):
            return {}
        new = [leaf for leaf in leaves if (snapshot, leaf) not in self._in_flight] if self._in_flight else leaves
        is_quick = snapshot.queued.keys().isdisjoint(new) and len(new) <= batch_size(snapshot)
        if not (is_quick and attempt.may_ask and snapshot.point_in_time and self._background.is_calm):
            self.later(snapshot, new)
            return {}
        lists = await self._fetch_now(attempt, snapshot, new) if new else {}
        if len(lists) == len(new) < len(leaves):
            lists |= await self._from_others(attempt, snapshot, [leaf for leaf in leaves if leaf not in lists])
        return lists

    def later(self, snapshot: Snapshot, leaves: Sequence[Leaf], *, are_long: bool = False) -> None:
        """It also makes the snapshot ready, if it is not."""
        for leaf in leaves:
            if len(snapshot.queued) < _MAX_QUEUED * (1 + are_long):
                snapshot.queued[leaf] = are_long or snapshot.queued.get(leaf, False)
        self._background.start(snapshot, partial(self._work_off_queue, snapshot))

    def resume(self, snapshot: Snapshot) -> None:
        """With what it has inherited."""
        if snapshot.queued or not snapshot.is_prepared:
            self.later(snapshot, ())

    async def _fetch_now(self, attempt: Attempt, snapshot: Snapshot, leaves: Sequence[Leaf]) -> dict[Leaf, TermList]:
        over = asyncio.get_running_loop().create_future()
        for leaf in leaves:
            self._in_flight[snapshot, leaf] = over
        try:
            fetched = await self._fetcher.fetch(snapshot, leaves, attempt)
        except NoRoom:
            self.later(snapshot, leaves)
            return {}
        finally:
            for leaf in leaves:
                del self._in_flight[snapshot, leaf]
            over.set_result(None)
        if fetched.long:
            self.later(snapshot, fetched.long, are_long=True)
        return fetched.lists

    async def _from_others(self, attempt: Attempt, snapshot: Snapshot, leaves: list[Leaf]) -> dict[Leaf, TermList]:
        began = self._clock()
        for leaf in leaves:
            if (over := self._in_flight.get((snapshot, leaf))) is not None:
                await asyncio.shield(over)
        attempt.note_wait(self._clock() - began, 0)
        return self._lists.get_all(snapshot, leaves)

    async def _work_off_queue(self, snapshot: Snapshot) -> None:
        with snapshot.payoff, suppress(Unfetchable):
            await self._prepare(snapshot)
            while snapshot.queued and snapshot.payoff.is_open and snapshot.token is snapshot.watch.token:
                if snapshot.custom_preference and snapshot.point_in_time is None:
                    return
                # Long lists first: they are those of common words, for which most searches wait.
                long = next((leaf for leaf, is_long in snapshot.queued.items() if is_long), None)
                await (self._fetch_long(snapshot, long) if long else self._fetch_short(snapshot))
                # Without a point in time, searches add to the queue faster than it empties. So this cannot wait.
                if snapshot.queued and snapshot.is_prepared and snapshot.point_in_time is None:
                    await self._prepare(snapshot)

    async def _prepare(self, snapshot: Snapshot) -> None:
        if snapshot.token is not snapshot.watch.token or snapshot.is_dead:
            return None
        snapshot.began_at = min(snapshot.began_at, self._clock())
        snapshot.proved_at = min(snapshot.proved_at, snapshot.began_at)
        if snapshot.has_added_scores is None:
            try:
                snapshot.has_added_scores = await self._fetcher.finds_added_scores(snapshot, self._background)
            except Unfetchable:
                snapshot.payoff.note_failure("the engine fails one caller's requests for lists")
                raise
            if snapshot.has_added_scores and snapshot.is_ready:  # Its saved lists have them in every score.
                self._snapshots.abandon(snapshot)
                return self._lists.end(snapshot)
        if not snapshot.is_prepared:
            with self._snapshots.preparing(snapshot) as is_first:
                if not (is_first or snapshot.is_ready):
                    return None
                await self._prepare_directory(snapshot)
                if is_first:
                    await self._publish(snapshot)
        elif snapshot.point_in_time is None:
            await self._reader.pin(snapshot, self._background)
        snapshot.is_ready = snapshot.is_prepared = True
        return None

    async def _publish(self, snapshot: Snapshot) -> None:
        """It must not start to catch up meanwhile."""
        snapshot.is_being_listed = True
        try:
            await self._snapshots.publish(snapshot)
        finally:
            snapshot.is_being_listed = False

    async def _prepare_directory(self, snapshot: Snapshot) -> None:
        reader = self._reader
        can_read_segments = reader.allows(snapshot, Feature.SEGMENTS) and not snapshot.why_unfollowable
        may_follow = snapshot.watch.rules.follow and can_read_segments
        segments = await reader.segments(snapshot) if may_follow else None
        if snapshot.point_in_time is None:
            await reader.pin(snapshot, self._background)
        if segments is not None and await reader.segments(snapshot) == segments:
            snapshot.segments = segments if await self._is_of_its_token(snapshot) else None
        will_be_followed = may_follow and (snapshot.demand.has_seen_writes or snapshot.caller.authenticated)
        # With a point in time a write does not disturb the listing, and is followed afterwards.
        snapshot.is_being_listed = may_follow and snapshot.point_in_time is not None
        try:
            with suppress(Unfetchable):
                await self._fetcher.complete_directory(snapshot, even_by_hits=will_be_followed or self._snapshots.is_on)
        finally:
            snapshot.is_being_listed = False
        snapshot.is_followable = may_follow and snapshot.directory.is_complete

    async def _is_of_its_token(self, snapshot: Snapshot) -> bool:
        return snapshot.point_in_time is not None or await self._reader.confirm(snapshot, snapshot.began_at)

    async def _fetch_short(self, snapshot: Snapshot) -> None:
        batch = list(islice(snapshot.queued, batch_size(snapshot)))
        missing = [leaf for leaf in batch if not self._shared.has(snapshot, leaf)]
        fetched = await self._fetcher.fetch(snapshot, missing, self._background)
        snapshot.payoff.invest(fetched.engine_seconds)
        for leaf in batch:
            snapshot.queued.pop(leaf, None)
        snapshot.queued.update(dict.fromkeys(fetched.long, True))

    async def _fetch_long(self, snapshot: Snapshot, leaf: Leaf) -> None:
        with suppress(Unfetchable), self._shared.fetching(snapshot, leaf) as is_mine:
            if is_mine and not self._shared.has(snapshot, leaf):
                await self._fetcher.fetch_long(snapshot, leaf)
        snapshot.queued.pop(leaf, None)


T = TypeVar("T")


def in_batches(items: list[T], size: int) -> list[list[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def batch_size(snapshot: Snapshot) -> int:
    """How many lists one request may ask for."""
    return max(_MAX_SEARCHES_AT_ONCE // snapshot.schema.shards, 1)

"""Fetches the lists that are wanted: in the background, in batches, the most rewarding first."""

import asyncio
import heapq
from collections.abc import Sequence
from functools import partial
from operator import attrgetter

from sidecar.composition import packing
from sidecar.composition.fetching import PAGE, Fetch, Unfetchable
from sidecar.composition.lists import POSTING_BYTES
from sidecar.composition.packing import PackedFetch
from sidecar.eviction import Store, Traits
from sidecar.pipeline.background import Background
from sidecar.pipeline.ledger import Ledger
from sidecar.pipeline.ranking import asking
from sidecar.pipeline.ranking.asking import AnyFetch
from sidecar.pipeline.ranking.directories import Directories
from sidecar.pipeline.ranking.snapshots import Held, OnList, Snapshot, Stream, Want

_MAX_WANTED, _MAX_BATCH = 600, 40
_GATHER_SECONDS = 0.04
_LONG_LIST = 20_000
# No one list may take more than this share of the store.
_LONGEST_SHARE = 1 / 24
# Lists cost before they pay. What is not yet earned back may reach the time of so many searches, plus the stake.
ADVANCE = 300


class Filler:
    def __init__(
        self, store: Store[bytes, Held], for_directories: int, background: Background, on_list: OnList, ledger: Ledger
    ) -> None:
        self.stake = 0.0
        self.directories = Directories(for_directories, background, ledger)
        self._store, self._background, self._on_list, self._clock = store, background, on_list, ledger.clock
        self.longest = int(store.maxsize * _LONGEST_SHARE / POSTING_BYTES)
        self._fetched = {
            complete: ledger.metrics.lists_fetched.labels("complete" if complete else "truncated")
            for complete in (True, False)
        }

    def want(self, stream: Stream, want: Want) -> None:
        stream.wanted[want.leaf] = want
        if len(stream.wanted) > _MAX_WANTED:
            best = heapq.nlargest(_MAX_WANTED // 2, stream.wanted.values(), key=attrgetter("gain"))
            stream.wanted = {each.leaf: each for each in best}
        if self._can_afford(stream):
            self._background.start(stream.key, partial(self._drain, stream))

    async def fetch(self, stream: Stream, snapshot: Snapshot, wants: Sequence[Want]) -> int:
        """Gives the bytes that were stored."""
        (schema,) = snapshot.token.schemas.values()
        census = snapshot.census
        fetches: list[AnyFetch] = [
            PackedFetch(want.leaf, want.postings, self.longest, census)
            if census and want.depth is None
            else Fetch(want.leaf, want.depth, schema.shards, schema.max_window)
            for want in wants
        ]
        began, stored = self._clock(), 0
        while fetches and stream.watch.token is snapshot.token:
            completed, failed = await asking.advance(self._background, stream, snapshot, fetches)
            if any(isinstance(fetch, PackedFetch) for fetch in failed):
                self.directories.drop_census(stream, snapshot)
            for fetch in completed:
                stored += await self._keep(stream, snapshot, fetch, began)
            fetches = [fetch for fetch in fetches if fetch.pending]
        return stored

    def _can_afford(self, stream: Stream) -> bool:
        """The stake never grows past what it takes to fill the store once."""
        snapshot, usual = stream.snapshot, stream.usual
        whole_store = stream.demand.seconds_for(int(self._store.maxsize) // POSTING_BYTES, usual)
        return snapshot.debt < ADVANCE * usual + min(self.stake * snapshot.ordinary, whole_store)

    async def _drain(self, stream: Stream) -> None:
        while stream.wanted and stream.account.is_open and self._can_afford(stream):
            if self.directories.is_taking_a_census(stream):
                with stream.account.guard():
                    await self.directories.advance_census(stream, stream.snapshot)
                continue
            if len(stream.wanted) < _MAX_BATCH // 4:
                await asyncio.sleep(_GATHER_SECONDS)
            self.directories.check_census(stream)
            batch, snapshot = _next_batch(stream), stream.snapshot
            try:
                with stream.account.guard():
                    await self.fetch(stream, snapshot, batch)
            finally:
                for want in batch:
                    stream.wanted.pop(want.leaf, None)

    async def _keep(self, stream: Stream, snapshot: Snapshot, fetch: AnyFetch, began: float) -> int:
        arrived_at = self._clock()
        self._on_list(stream, fetch.leaf, fetch.total)
        try:
            listed = await asyncio.to_thread(fetch.result) if fetch.total > _LONG_LIST else fetch.result()
        except Unfetchable:
            return 0
        if stream.watch.token is not snapshot.token:
            return 0
        listed = self.directories.take_over(snapshot, listed)
        self._fetched[listed.floor is None].inc()
        held = Held(listed, snapshot, stream.watch.stamp(snapshot.token, began), began, arrived_at)
        self._store.put(snapshot.key(fetch.leaf), held, Traits(cost=fetch.seconds + stream.usual))
        snapshot.lists += 1
        snapshot.fetched_bytes += listed.size
        await asyncio.sleep(0)
        return listed.size


def _next_batch(stream: Stream) -> list[Want]:
    batch: list[Want] = []
    (schema,) = stream.snapshot.token.schemas.values()
    room = 1.0
    for want in heapq.nlargest(_MAX_BATCH, stream.wanted.values(), key=attrgetter("gain")):
        if stream.snapshot.census and want.depth is None:
            share = schema.shards * packing.most_for(want.postings, schema.shards) / packing.MOST_AT_ONCE
        else:
            share = want.postings / PAGE
        if not batch or (share <= room and want.postings <= packing.GAIN * PAGE):
            batch.append(want)
            room -= share
        if batch[0].postings > packing.GAIN * PAGE:  # A long list goes alone.
            break
    return batch

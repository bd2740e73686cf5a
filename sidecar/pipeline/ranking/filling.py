"""Fetches the lists that are wanted: in the background, in batches, the most rewarding first."""

import asyncio
import heapq
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from weakref import WeakSet

from sidecar.composition import fetching
from sidecar.composition.fetching import PAGE, Fetch, Unfetchable
from sidecar.composition.lists import POSTING_BYTES, Directory
from sidecar.eviction import Store, Traits
from sidecar.pipeline.background import Background
from sidecar.pipeline.ranking.snapshots import Held, OnList, Snapshot, Stream, Want
from sidecar.search.messages import warnings_in
from sidecar.search.strict_json import encode
from sidecar.telemetry.metrics import Metrics

_MAX_WANTED, _MAX_BATCH = 600, 40
_GATHER_SECONDS = 0.04
_LONG_LIST = 20_000
# Lists cost before they pay. What is not yet earned back may reach this share of the searches' own engine time,
# plus a start of so many searches, and never more than it takes to fill the store once.
_STAKE_SHARE, _STAKE_SEARCHES = 0.75, 100
_REFUSED_PAUSE = 300


class Filler:
    def __init__(
        self,
        store: Store[bytes, Held],
        for_directories: int,
        background: Background,
        on_list: OnList,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self._store, self._background, self._on_list, self._clock = store, background, on_list, clock
        self._for_directories = for_directories
        self.directories: WeakSet[Directory] = WeakSet()
        self._fetched = {
            complete: metrics.lists_fetched.labels("complete" if complete else "truncated")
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
        fetches = [Fetch(want.leaf, want.depth, schema.shards, schema.max_window) for want in wants]
        began, stored = self._clock(), 0
        while fetches and stream.watch.token is snapshot.token:
            for fetch in await self._one_request(stream, snapshot, fetches):
                stored += await self._keep(stream, snapshot, fetch, began)
            fetches = [fetch for fetch in fetches if fetch.pending]
        return stored

    def _can_afford(self, stream: Stream) -> bool:
        snapshot, whole_store = (
            stream.snapshot,
            stream.demand.seconds_for(int(self._store.maxsize) // POSTING_BYTES, stream.usual),
        )
        stake = min(_STAKE_SHARE * snapshot.ordinary, whole_store) + _STAKE_SEARCHES * stream.usual
        return snapshot.debt < stake

    async def _drain(self, stream: Stream) -> None:
        while stream.wanted and stream.account.is_open and self._can_afford(stream):
            if len(stream.wanted) < _MAX_BATCH // 4:
                await asyncio.sleep(_GATHER_SECONDS)
            batch, snapshot = _next_batch(stream), stream.snapshot
            try:
                with stream.account.guard():
                    await self.fetch(stream, snapshot, batch)
            finally:
                for want in batch:
                    stream.wanted.pop(want.leaf, None)

    async def _one_request(self, stream: Stream, snapshot: Snapshot, fetches: list[Fetch]) -> list[Fetch]:
        """Gives the fetches that it completed. Those that failed have nothing pending any more."""
        # A long list goes one page at a time, so that neither the engine nor the event loop is held for long.
        one_page = len(fetches) == 1 and fetches[0].page == PAGE
        pages = [(fetch, shard) for fetch in fetches for shard in fetch.pending[: 1 if one_page else None]]
        lines = (
            b"%s\n%s\n" % (encode({"preference": snapshot.preference(shard)}), fetch.request(shard))
            for fetch, shard in pages
        )
        reply, seconds = await self._background.ask(stream.asker.request(fetching.MSEARCH, b"".join(lines)))
        snapshot.invested += seconds
        stream.account.count(0, seconds)
        failed, postings = set(), 0
        if reply.status == 200 and not warnings_in(reply.headers):
            for (fetch, shard), response in zip(pages, fetching.read_responses(reply.body), strict=True):
                fetch.seconds += seconds / len(pages)
                try:
                    postings += fetch.take(shard, response)
                except Unfetchable:
                    failed.add(fetch)
            stream.demand.note_fetch(len(pages), postings, seconds)
        else:
            failed.update(fetches)
        if reply.status in (401, 403):
            stream.account.pause(_REFUSED_PAUSE, f"the engine refuses this caller's _msearch ({reply.status})")
        elif failed:
            stream.account.judge(-1, "its lists cannot be fetched")
        for fetch in failed:
            fetch.pending.clear()
        return [fetch for fetch in fetches if not fetch.pending and fetch not in failed]

    async def _keep(self, stream: Stream, snapshot: Snapshot, fetch: Fetch, began: float) -> int:
        arrived_at = self._clock()
        try:
            listed = await asyncio.to_thread(fetch.result) if fetch.total > _LONG_LIST else fetch.result()
        except Unfetchable:
            return 0
        if stream.watch.token is not snapshot.token:
            return 0
        self.directories.add(snapshot.directory)
        listed = snapshot.directory.take_over(
            listed, self._for_directories - sum(each.size for each in self.directories)
        )
        self._on_list(stream, fetch.leaf, listed.total)
        self._fetched[listed.floor is None].inc()
        held = Held(listed, snapshot, stream.watch.stamp(snapshot.token, began), began, arrived_at)
        self._store.put(snapshot.key(fetch.leaf), held, Traits(cost=fetch.seconds + stream.usual))
        snapshot.lists += 1
        snapshot.fetched_bytes += listed.size
        await asyncio.sleep(0)
        return listed.size


def _next_batch(stream: Stream) -> list[Want]:
    batch: list[Want] = []
    room = PAGE
    for want in heapq.nlargest(_MAX_BATCH, stream.wanted.values(), key=attrgetter("gain")):
        if want.postings <= room or not batch:
            batch.append(want)
            room -= want.postings
        if room <= 0:
            break
    return batch

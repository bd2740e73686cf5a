"""Fetches the lists that are wanted: in the background, in batches, the most rewarding first."""

import asyncio
import heapq
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from weakref import WeakSet

from sidecar.composition import fetching, packing
from sidecar.composition.demand import FIRST_DEPTH
from sidecar.composition.fetching import PAGE, Fetch, Response, Unfetchable
from sidecar.composition.lists import POSTING_BYTES, TermList
from sidecar.composition.packing import Census, PackedFetch
from sidecar.config.settings import Composition
from sidecar.eviction import Store, Traits
from sidecar.pipeline.background import Background
from sidecar.pipeline.engine import Oversized
from sidecar.pipeline.ledger import Account, Ledger
from sidecar.pipeline.ranking.snapshots import Held, OnList, Snapshot, Stream, Want
from sidecar.search.messages import warnings_in
from sidecar.search.strict_json import encode

_MAX_WANTED, _MAX_BATCH = 600, 40
_GATHER_SECONDS = 0.04
_LONG_LIST = 20_000
# No one list may take more than this share of the store.
_LONGEST_SHARE = 1 / 24
# Lists cost before they pay. What is not yet earned back may reach the time of so many searches, plus the stake.
ADVANCE = 600
_REFUSED_PAUSE = 300
# A directory and a census, for each number that a shard has given out.
_CENSUS_BYTES = 9

_AnyFetch = Fetch | PackedFetch


class Filler:
    def __init__(
        self, store: Store[bytes, Held], for_directories: int, background: Background, on_list: OnList, ledger: Ledger
    ) -> None:
        self.settings = Composition()
        self.snapshots: WeakSet[Snapshot] = WeakSet()
        self._store, self._background, self._on_list = store, background, on_list
        self._for_directories, self._ledger, self._clock = for_directories, ledger, ledger.clock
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
        census = self._census_of(stream, snapshot)
        fetches: list[_AnyFetch] = [
            PackedFetch(want.leaf, want.postings, self.longest, census)
            if census and want.depth is None
            else Fetch(want.leaf, want.depth, schema.shards, schema.max_window)
            for want in wants
        ]
        began, stored = self._clock(), 0
        while fetches and stream.watch.token is snapshot.token:
            for fetch in await self._one_request(stream, snapshot, fetches):
                stored += await self._keep(stream, snapshot, fetch, began)
            fetches = [fetch for fetch in fetches if fetch.pending]
        return stored

    def _can_afford(self, stream: Stream) -> bool:
        """The stake never grows past what it takes to fill the store once."""
        snapshot, usual = stream.snapshot, stream.usual
        whole_store = stream.demand.seconds_for(int(self._store.maxsize) // POSTING_BYTES, usual)
        return snapshot.debt < ADVANCE * usual + min(self.settings.stake * snapshot.ordinary, whole_store)

    @property
    def _room(self) -> int:
        return self._for_directories - sum(each.overhead for each in self.snapshots)

    async def _drain(self, stream: Stream) -> None:
        while stream.wanted and stream.account.is_open and self._can_afford(stream):
            if len(stream.wanted) < _MAX_BATCH // 4:
                await asyncio.sleep(_GATHER_SECONDS)
            if self._is_time_for_a_census(stream):
                with stream.account.guard():
                    await self._take_census(stream, stream.snapshot)
            batch, snapshot = _next_batch(stream), stream.snapshot
            try:
                with stream.account.guard():
                    await self.fetch(stream, snapshot, batch)
            finally:
                for want in batch:
                    stream.wanted.pop(want.leaf, None)

    def _census_of(self, stream: Stream, snapshot: Snapshot) -> Census | None:
        in_doubt = (snapshot.census_at or 0) <= max(stream.watch.voided_at, stream.watch.purged_at)
        if snapshot.census is not None and (in_doubt or not self.settings.scripts):
            self._drop_census(stream, snapshot)
        return snapshot.census

    def _drop_census(self, stream: Stream, snapshot: Snapshot) -> None:
        """What is wanted was chosen at the price of packed lists."""
        snapshot.census, stream.demand.packs = None, False
        stream.wanted.clear()

    def _is_time_for_a_census(self, stream: Stream) -> bool:
        """Once long lists, fetched or wanted, come to half of what it would cost."""
        snapshot = stream.snapshot
        if snapshot.census_at is not None or not self.settings.scripts or not self._scripts(stream).is_open:
            return False
        numbers = sum({shard: given + 1 for shard, _, given, _ in snapshot.token.counters[0].writes}.values())
        wanted = sum(want.postings for want in stream.wanted.values() if want.postings > FIRST_DEPTH)
        has_room = _CENSUS_BYTES * numbers < self._room + snapshot.overhead
        return has_room and wanted > 0 and 2 * (snapshot.unpacked + wanted) > numbers

    async def _take_census(self, stream: Stream, snapshot: Snapshot) -> None:
        snapshot.census_at = self._clock()
        (schema,) = snapshot.token.schemas.values()
        responses, _ = await self._ask(stream, snapshot, [(0, packing.probe())])
        if not (responses and responses[0].is_whole and responses[0].aggregations):
            self._scripts(stream).pause(_REFUSED_PAUSE, "the engine does not run the script")
            return
        fetch, is_whole = Fetch(packing.EVERY_DOCUMENT, None, schema.shards, schema.max_window), False
        while fetch.pending and stream.watch.token is snapshot.token:
            is_whole = bool(await self._one_request(stream, snapshot, [fetch]))
        with suppress(Unfetchable):
            everything = await asyncio.to_thread(fetch.result) if is_whole else None
            if everything is not None and self._in_directory(snapshot, everything).seq_nos is None:
                census = await asyncio.to_thread(Census, everything, schema.shards)
                if snapshot is stream.snapshot:
                    snapshot.census, stream.demand.packs = census, True

    def _scripts(self, stream: Stream) -> Account:
        return self._ledger.account("composition", "scripts", stream.asker.expression)

    async def _ask(
        self, stream: Stream, snapshot: Snapshot, searches: list[tuple[int, bytes]]
    ) -> tuple[list[Response], float]:
        """Each search is for one shard. Gives no responses if it fails as a whole."""
        lines = (
            b"%s\n%s\n" % (encode({"preference": snapshot.preference(shard), "request_cache": False}), search)
            for shard, search in searches
        )
        try:
            reply, seconds = await self._background.ask(stream.asker.request(fetching.MSEARCH, b"".join(lines)))
        except Oversized as oversized:
            oversized.discard()
            return [], 0
        snapshot.invested += seconds
        stream.account.count(0, seconds)
        if reply.status in (401, 403):
            stream.account.pause(_REFUSED_PAUSE, f"the engine refuses this caller's _msearch ({reply.status})")
        is_sound = reply.status == 200 and not warnings_in(reply.headers)
        return fetching.read_responses(reply.body) if is_sound else [], seconds

    async def _one_request(self, stream: Stream, snapshot: Snapshot, fetches: list[_AnyFetch]) -> list[_AnyFetch]:
        """Gives the fetches that it completed. Those that failed have nothing pending any more."""
        # A long list goes one page at a time, so that neither the engine nor the event loop is held for long.
        one_page = len(fetches) == 1 and fetches[0].is_long
        pages = [(fetch, shard) for fetch in fetches for shard in fetch.pending[: 1 if one_page else None]]
        responses, seconds = await self._ask(stream, snapshot, [(shard, f.request(shard)) for f, shard in pages])
        failed, hits = set() if len(responses) == len(pages) else set(fetches), 0
        for (fetch, shard), response in zip(pages, responses, strict=False):
            fetch.seconds += seconds / len(pages)
            try:
                hits += fetch.take(shard, response)
            except Unfetchable:
                failed.add(fetch)
        snapshot.unpacked += hits
        if failed:
            stream.account.judge(-1, "its lists cannot be fetched")
        else:
            stream.demand.note_fetch(len(pages), hits, seconds)
        for fetch in failed:
            fetch.pending.clear()
            if isinstance(fetch, PackedFetch):
                self._drop_census(stream, snapshot)
        return [fetch for fetch in fetches if not fetch.pending and fetch not in failed]

    def _in_directory(self, snapshot: Snapshot, listed: TermList) -> TermList:
        self.snapshots.add(snapshot)
        return listed if snapshot.is_dead else snapshot.directory.take_over(listed, self._room)

    async def _keep(self, stream: Stream, snapshot: Snapshot, fetch: _AnyFetch, began: float) -> int:
        arrived_at = self._clock()
        self._on_list(stream, fetch.leaf, fetch.total)
        try:
            listed = await asyncio.to_thread(fetch.result) if fetch.total > _LONG_LIST else fetch.result()
        except Unfetchable:
            return 0
        if stream.watch.token is not snapshot.token:
            return 0
        listed = self._in_directory(snapshot, listed)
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
        hits = stream.demand.as_hits(want.postings) if want.depth is None else want.postings
        if hits <= room or not batch:
            batch.append(want)
            room -= hits
        if room <= 0:
            break
    return batch

"""What snapshots know of their documents apart from any list: a directory, and a census. All share one budget."""

import asyncio
from contextlib import suppress
from weakref import WeakSet

from sidecar.composition import packing
from sidecar.composition.demand import FIRST_DEPTH
from sidecar.composition.fetching import Fetch, Unfetchable
from sidecar.composition.lists import TermList
from sidecar.composition.packing import Census
from sidecar.pipeline.background import Background
from sidecar.pipeline.ledger import Account, Ledger
from sidecar.pipeline.ranking import asking
from sidecar.pipeline.ranking.snapshots import Snapshot, Stream

# Both together, for each sequence number that a shard has given out.
_BYTES_A_NUMBER = 9


class Directories:
    def __init__(self, memory: int, background: Background, ledger: Ledger) -> None:
        self.snapshots: WeakSet[Snapshot] = WeakSet()
        self.may_run_scripts = True
        self._memory, self._background, self._ledger = memory, background, ledger

    def take_over(self, snapshot: Snapshot, listed: TermList) -> TermList:
        self.snapshots.add(snapshot)
        return listed if snapshot.is_dead else snapshot.directory.take_over(listed, self._room)

    def check_census(self, stream: Stream) -> None:
        snapshot, watch = stream.snapshot, stream.watch
        in_doubt = (snapshot.census_at or 0) <= max(watch.voided_at, watch.purged_at)
        if snapshot.census is not None and (in_doubt or not self.may_run_scripts):
            self.drop_census(stream, snapshot)

    def drop_census(self, stream: Stream, snapshot: Snapshot) -> None:
        """What is wanted goes too, as it was chosen at the price of packed lists."""
        snapshot.census = None
        stream.wanted.clear()

    def is_taking_a_census(self, stream: Stream) -> bool:
        return stream.snapshot.census_fetch is not None or self._is_due(stream)

    async def advance_census(self, stream: Stream, snapshot: Snapshot) -> None:
        """By one request, so that it keeps to the stake. Whatever goes wrong ends it."""
        fetch, snapshot.census_fetch = snapshot.census_fetch, None
        if fetch is None:
            snapshot.census_fetch = await self._begin(stream, snapshot)
        elif (await asking.advance(self._background, stream, snapshot, [fetch])).failed:
            return
        elif fetch.pending:
            snapshot.census_fetch = fetch if stream.watch.token is snapshot.token else None
        else:
            with suppress(Unfetchable):
                await self._finish(stream, snapshot, await asyncio.to_thread(fetch.result))

    @property
    def _room(self) -> int:
        return self._memory - sum(each.overhead for each in self.snapshots)

    def _is_due(self, stream: Stream) -> bool:
        """Once long lists, fetched or wanted, come to half of what it would cost."""
        snapshot = stream.snapshot
        if snapshot.census_at is not None or not self.may_run_scripts or not self._account(stream).is_open:
            return False
        numbers = sum({shard: last + 1 for shard, _, last, _ in snapshot.token.counters[0].writes}.values())
        wanted = sum(want.postings for want in stream.wanted.values() if want.postings > FIRST_DEPTH)
        has_room = _BYTES_A_NUMBER * numbers < self._room + snapshot.overhead
        return has_room and wanted > 0 and 2 * (snapshot.fetched_hits + wanted) > numbers

    async def _begin(self, stream: Stream, snapshot: Snapshot) -> Fetch | None:
        snapshot.census_at = self._ledger.clock()
        # This is not charged to the snapshot: most of it is the engine compiling the script, once.
        responses, _ = await asking.ask(self._background, stream, snapshot, [(0, packing.probe())])
        if not (responses and responses[0].is_whole and responses[0].aggregations):
            self._account(stream).pause(asking.REFUSED_PAUSE, "the engine does not run the script")
            return None
        (schema,) = snapshot.token.schemas.values()
        return Fetch(packing.EVERY_DOCUMENT, None, schema.shards, schema.max_window)

    async def _finish(self, stream: Stream, snapshot: Snapshot, everything: TermList) -> None:
        # A packed list leaves its sequence numbers to the directory.
        if self.take_over(snapshot, everything).seq_nos is None:
            census = await asyncio.to_thread(Census, everything, len(snapshot.directory.shards))
            if snapshot is stream.snapshot:
                snapshot.census = census

    def _account(self, stream: Stream) -> Account:
        return self._ledger.account("composition", "scripts", stream.asker.expression)

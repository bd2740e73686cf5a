"""When lists are fetched: in place of the search that lacks them, or in the background where that takes too long.

Most new words are rare, and a rare word's list costs the engine less than the search would. So the request that had
to be made anyway is also the investment, and needs no forecast of demand.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Engine, EngineUnavailable
from sidecar.composition.directory import Unfetchable
from sidecar.composition.list_fetcher import Fetched, ListFetcher
from sidecar.composition.list_store import ListStore
from sidecar.composition.lists import TermList
from sidecar.composition.shard_reader import ShardReader
from sidecar.composition.snapshots import Snapshot
from sidecar.controls.attempts import Attempt
from sidecar.search.plans import Leaf

# A search waits for lists as long as the engine would take over so many like it. Then the engine answers it.
_PATIENCE = 3
_MAX_SEARCHES_AT_ONCE = 32
_MAX_QUEUED = 1000


class _InFlight(NamedTuple):
    task: asyncio.Task[Fetched]
    deadline: float


class Scheduler:
    def __init__(
        self,
        lists: ListStore,
        fetcher: ListFetcher,
        reader: ShardReader,
        background: Background,
        clock: Callable[[], float],
    ) -> None:
        self._lists, self._fetcher, self._reader = lists, fetcher, reader
        self._background, self._clock = background, clock
        self._in_flight: dict[tuple[Snapshot, Leaf], _InFlight] = {}

    async def in_place(self, attempt: Attempt, snapshot: Snapshot, leaves: Sequence[Leaf]) -> dict[Leaf, TermList]:
        """Those that come in time. The others go on being fetched in the background."""
        if not snapshot.unfetchable.isdisjoint(leaves):
            return {}
        began, new = self._clock(), [leaf for leaf in leaves if (snapshot, leaf) not in self._in_flight]
        is_quick = snapshot.queued.keys().isdisjoint(new) and len(new) <= batch_size(snapshot)
        if not (is_quick and attempt.may_ask and snapshot.point_in_time and self._background.has_room):
            self.later(snapshot, new)
            return {}
        own = (
            self._start(snapshot, new, attempt.engine, began + _PATIENCE * attempt.baseline.cost.latency)
            if new
            else None
        )
        awaited = {self._in_flight[snapshot, leaf] for leaf in leaves}
        patience = min([each.deadline for each in awaited]) - began
        if patience <= 0:
            return {}
        done, _ = await asyncio.wait([each.task for each in awaited], timeout=patience)
        attempt.note_wait(self._clock() - began, own.result().engine_seconds if own and own in done else 0)
        return {leaf: listed for task in done for leaf, listed in task.result().lists.items()}

    def later(self, snapshot: Snapshot, leaves: Sequence[Leaf], *, are_long: bool = False) -> None:
        """It also makes the snapshot ready, if it is not."""
        for leaf in leaves:
            if len(snapshot.queued) < _MAX_QUEUED:
                snapshot.queued[leaf] = are_long or snapshot.queued.get(leaf, False)
        self._background.start(snapshot, partial(self._work_off_queue, snapshot))

    def _start(self, snapshot: Snapshot, leaves: list[Leaf], engine: Engine, deadline: float) -> asyncio.Task[Fetched]:
        in_flight = _InFlight(asyncio.create_task(self._fetch_now(snapshot, leaves, engine, deadline)), deadline)
        for leaf in leaves:
            self._in_flight[snapshot, leaf] = in_flight
        return in_flight.task

    async def _fetch_now(self, snapshot: Snapshot, leaves: list[Leaf], engine: Engine, deadline: float) -> Fetched:
        try:
            with suppress(EngineUnavailable), snapshot.payoff:
                fetched = await self._fetcher.fetch(snapshot, leaves, engine)
                if fetched.long:
                    self.later(snapshot, fetched.long, are_long=True)
                if self._clock() > deadline:  # Nobody has waited for it, so it was background work.
                    self._background.charge(fetched.engine_seconds)
                    snapshot.payoff.invest(fetched.engine_seconds)
                return fetched
            return Fetched({}, [], 0)
        finally:
            for leaf in leaves:
                del self._in_flight[snapshot, leaf]

    async def _work_off_queue(self, snapshot: Snapshot) -> None:
        with snapshot.payoff:
            await self._prepare(snapshot)
            while snapshot.queued and snapshot.payoff.is_open and snapshot.token is snapshot.watch.token:
                short = [leaf for leaf, is_long in snapshot.queued.items() if not is_long]
                await (self._fetch_short(snapshot, short) if short else self._fetch_long(snapshot))

    async def _prepare(self, snapshot: Snapshot) -> None:
        snapshot.began_at, snapshot.relayed_seconds = min(snapshot.began_at, self._clock()), 0
        if snapshot.token is not snapshot.watch.token:
            return
        if snapshot.point_in_time is None:
            await self._reader.pin(snapshot, self._background)
        if not snapshot.has_tried_packing:
            with suppress(Unfetchable):
                await self._fetcher.prepare_packing(snapshot)
        snapshot.is_ready = snapshot.has_tried_packing = True

    async def _fetch_short(self, snapshot: Snapshot, queued: list[Leaf]) -> None:
        batch = list(islice(queued, batch_size(snapshot)))
        missing = [leaf for leaf in batch if not self._lists.has(snapshot, leaf)]
        fetched = await self._fetcher.fetch(snapshot, missing, self._background)
        snapshot.payoff.invest(fetched.engine_seconds)
        for leaf in batch:
            snapshot.queued.pop(leaf, None)
        snapshot.queued.update(dict.fromkeys(fetched.long, True))

    async def _fetch_long(self, snapshot: Snapshot) -> None:
        leaf = next(iter(snapshot.queued))
        with suppress(Unfetchable):
            await self._fetcher.fetch_long(snapshot, leaf)
        snapshot.queued.pop(leaf, None)


def batch_size(snapshot: Snapshot) -> int:
    """How many lists one request may ask for."""
    return max(_MAX_SEARCHES_AT_ONCE // snapshot.schema.shards, 1)

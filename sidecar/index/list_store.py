"""The snapshots, their lists and their columns, within one budget."""

import asyncio
from collections.abc import Callable, Iterable
from operator import attrgetter

from cachetools import LRUCache

from sidecar.controls import costs
from sidecar.controls.admission import is_admitted, is_paid
from sidecar.controls.attempts import Attempt
from sidecar.eviction import Store, Traits, make_store
from sidecar.freshness.lookups import Lookup
from sidecar.freshness.tokens import ChangeToken
from sidecar.index.columns.column import Column
from sidecar.index.following.demand import Demand
from sidecar.index.following.followed_lists import FollowedList, FollowedLists
from sidecar.index.following.slots import NO_SLOTS
from sidecar.index.point_in_time import IDLE_SECONDS
from sidecar.index.postings.lists import POSTING_BYTES, TermList
from sidecar.index.shard_reader import ShardReader
from sidecar.index.snapshots import Snapshot, SnapshotKey, StoredList
from sidecar.query.plans import Leaf
from sidecar.shared_store.uses import USED

_MAX_SNAPSHOTS = 256
# Shares of the budget: the most for one list, and for all directories together.
_LONGEST_SHARE = 1 / 16
_DIRECTORIES_SHARE = 1 / 4
_SWEEP_EVERY = 1.0
# An outdated snapshot gives up its directory after so many seconds without a search, if others may need the room.
_IDLE_WHILE_OUTDATED = 60
_DROPPED_AT_ONCE = 100


class ListStore:
    def __init__(
        self, policy: str, memory: int, marks: memoryview | None, reader: ShardReader, clock: Callable[[], float]
    ) -> None:
        """`marks` tell the shared store which of its lists are in use, though they are read from copies here."""
        self._marks = memoryview(bytearray(1)) if marks is None else marks
        self.store: Store[bytes, StoredList | FollowedList | Column] = make_store(
            policy, memory, attrgetter("size"), is_dead=attrgetter("is_dead")
        )
        self.snapshots: dict[SnapshotKey, Snapshot] = {}
        self.longest = int(memory * _LONGEST_SHARE / POSTING_BYTES)
        """In postings."""
        self._for_directories = int(memory * _DIRECTORIES_SHARE)
        self._demands: LRUCache[SnapshotKey, Demand] = LRUCache(4 * _MAX_SNAPSHOTS)
        self._reader, self._clock = reader, clock

    def snapshot_for(self, attempt: Attempt, nodes: tuple[str, ...] | None) -> Snapshot:
        """It may be outdated, if it can catch up."""
        lookup = attempt.lookup
        key = lookup.caller.scope, lookup.watch, nodes
        snapshot = self.snapshots.pop(key, None)
        if snapshot is not None and not (snapshot.may_serve(lookup.at, lookup.since) or snapshot.may_catch_up):
            self.end(snapshot)
            snapshot = None
        if len(self.snapshots) >= _MAX_SNAPSHOTS:  # Callers that come once must not push out what others have paid for.
            self.end(min(self.snapshots.values(), key=attrgetter("is_admitted")))
        # The table's order is that of their use.
        snapshot = self.snapshots[key] = snapshot or self.new_snapshot(key, attempt.token)
        snapshot.caller, snapshot.payoff = lookup.caller, attempt.baseline.composition
        snapshot.demand.used_at = lookup.at
        return snapshot

    def admit_if_due(self, snapshot: Snapshot, lookup: Lookup) -> bool:
        """Once its searches have cost as much as making it ready will. Gives whether it is admitted."""
        demand, cost = snapshot.demand.seconds, costs.of_listing(snapshot.token.documents)
        if snapshot.is_admitted:
            return is_paid(demand, cost, lookup.watch)
        others = (each.demand.used_at for each in self.snapshots.values() if each.is_admitted)
        snapshot.is_started = is_admitted(demand, cost, others, lookup)
        return snapshot.is_started

    def new_snapshot(self, key: SnapshotKey, token: ChangeToken) -> Snapshot:
        demand = self._demands.get(key) or self._demands.setdefault(key, Demand(token, self._clock()))
        return Snapshot(key, token, demand, FollowedLists())

    def get_all(self, snapshot: Snapshot, leaves: Iterable[Leaf]) -> dict[Leaf, TermList]:
        """Those that are held."""
        store, prefix, held = self.store, snapshot.prefix, {}
        for leaf in leaves:
            if snapshot.slots is not NO_SLOTS and (followed := self._followed(snapshot, leaf)) is not None:
                store.touch(followed.key)
                held[leaf], self._marks[followed.mark] = snapshot.scored(leaf, followed), USED
            elif isinstance(stored := store.peek(key := prefix + leaf.key), StoredList):
                store.touch(key)
                held[leaf], self._marks[stored.mark] = stored.list, USED
        return held

    def peek(self, snapshot: Snapshot, leaf: Leaf) -> TermList | None:
        """One that this snapshot has fetched."""
        stored = self.store.peek(snapshot.key(leaf))
        return stored.list if isinstance(stored, StoredList) else None

    def has(self, snapshot: Snapshot, leaf: Leaf) -> bool:
        return snapshot.key(leaf) in self.store or self._followed(snapshot, leaf) is not None

    def put(self, key: bytes, stored: StoredList) -> None:
        """One that may come to be followed."""
        self.put_copy(key, stored)
        stored.snapshot.fetched[key] = stored.snapshot.without_statistics[key] = stored

    def put_copy(self, key: bytes, stored: StoredList, cost: float | None = None) -> None:
        """One that is of no concern to this worker's follower. `cost` is that of getting it again, in seconds."""
        self.store.put(key, stored, Traits(costs.of_list(stored.list.length) if cost is None else cost))

    def put_followed(self, followed: FollowedList) -> None:
        self.store.put(followed.key, followed, Traits(costs.of_list(followed.state.length)))
        followed.owner.index(followed)

    def drop(self, followed: FollowedList) -> None:
        if self.store.peek(followed.key) is followed:
            del self.store[followed.key]

    async def drop_field(self, followed: FollowedLists, field: str) -> None:
        for number, each in enumerate(list(followed.by_field.pop(field, {}).values())):
            self.drop(each)
            if number % _DROPPED_AT_ONCE == 0:
                await asyncio.sleep(0)

    @property
    def directory_room(self) -> int:
        return self._for_directories - self.store.reserved

    def count_directory(self, snapshot: Snapshot) -> None:
        """After it has changed."""
        size = 0 if snapshot.is_dead else snapshot.directory.size + snapshot.slots.size
        self.store.reserve(size - snapshot.reserved)
        snapshot.reserved = size

    def hand_over(self, old: Snapshot, new: Snapshot) -> None:
        """The new one takes the old one's place, but is not ready yet."""
        self.snapshots[new.key_in_store], new.queued = new, dict(old.queued)
        new.unfetchable = {leaf for leaf in old.unfetchable if not leaf.scored}
        self._retire(old)

    def make_ready(self, new: Snapshot) -> None:
        new.is_catching_up, new.is_ready = False, not new.is_dead
        self.count_directory(new)
        if self.directory_room < 0:
            self.end(new)

    def end(self, snapshot: Snapshot, *, with_followed: bool = True) -> None:
        """Its lists stay until their room is needed."""
        if self.snapshots.get(snapshot.key_in_store) is snapshot:
            del self.snapshots[snapshot.key_in_store]
        if with_followed and not snapshot.is_dead:
            snapshot.followed.is_dead = True
            if hasattr(snapshot, "payoff") and snapshot.began_at <= self._clock():
                snapshot.demand.seconds = min(snapshot.demand.seconds, 0)
                snapshot.payoff.write_off()
        self._retire(snapshot)
        if not snapshot.is_busy:
            snapshot.give_up_documents()

    async def keep_sweeping(self) -> None:
        """Closes each point in time that is outdated or idle, and at the end all."""
        try:
            while True:
                await asyncio.sleep(_SWEEP_EVERY)
                for snapshot in list(self.snapshots.values()):
                    self._sweep(snapshot, self._clock())
        finally:
            for snapshot in self.snapshots.values():
                self._reader.unpin(snapshot)
            await self._reader.closed()

    def _sweep(self, snapshot: Snapshot, now: float) -> None:
        if snapshot.is_busy:
            return
        if not snapshot.may_serve(now, snapshot.watch.purged_at):
            is_idle = now - snapshot.demand.used_at > _IDLE_WHILE_OUTDATED
            if not snapshot.may_catch_up or (is_idle and self.directory_room < self._for_directories / 2):
                self.end(snapshot)
            elif now - snapshot.token.read_at > _SWEEP_EVERY:
                self._reader.unpin(snapshot)
        elif snapshot.point_in_time and now - snapshot.point_in_time.used_at > IDLE_SECONDS:
            self._reader.unpin(snapshot)

    def _retire(self, snapshot: Snapshot) -> None:
        snapshot.is_dead = True
        for table in (snapshot.queued, snapshot.unfetchable, snapshot.term_sets, snapshot.without_statistics):
            table.clear()
        self.count_directory(snapshot)
        self._reader.unpin(snapshot)

    def _followed(self, snapshot: Snapshot, leaf: Leaf) -> FollowedList | None:
        followed = self.store.peek(snapshot.followed.key(leaf))
        if not isinstance(followed, FollowedList) or not followed.may_serve:
            return None
        if snapshot.followed.group and followed.read_in != snapshot.generation:
            return None
        return followed if snapshot.is_ready and not snapshot.is_dead else None

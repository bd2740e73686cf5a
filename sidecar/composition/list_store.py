"""The snapshots and their lists, within one budget."""

import asyncio
from collections.abc import Callable, Iterable

from sidecar.composition.directory import Directory
from sidecar.composition.lists import POSTING_BYTES, TermList
from sidecar.composition.point_in_time import IDLE_SECONDS
from sidecar.composition.shard_reader import ShardReader
from sidecar.composition.snapshots import Snapshot, SnapshotKey, StoredList, is_dead, size_of
from sidecar.controls.attempts import Attempt
from sidecar.eviction import Store, Traits, make_store
from sidecar.search.plans import Leaf

_MAX_SNAPSHOTS = 256
# Shares of the budget: the most for one list, and for all directories together.
_LONGEST_SHARE = 1 / 24
_DIRECTORIES_SHARE = 1 / 4
# What a list costs the engine, as measured: one request, and each posting.
_REQUEST_SECONDS = 5e-4
_POSTING_SECONDS = 3e-7
_SWEEP_EVERY = 1.0


class ListStore:
    def __init__(self, policy: str, memory: int, reader: ShardReader, clock: Callable[[], float]) -> None:
        self.store: Store[bytes, StoredList] = make_store(policy, memory, size_of, is_dead=is_dead)
        self.snapshots: dict[SnapshotKey, Snapshot] = {}
        self.longest = int(memory * _LONGEST_SHARE / POSTING_BYTES)
        """In postings."""
        self._for_directories = int(memory * _DIRECTORIES_SHARE)
        self._reader, self._clock = reader, clock

    def snapshot_for(self, attempt: Attempt, nodes: tuple[str, ...] | None) -> Snapshot:
        lookup = attempt.lookup
        key = lookup.caller.scope, lookup.watch, nodes
        snapshot = self.snapshots.pop(key, None)
        if snapshot is not None and not snapshot.may_serve(lookup.at, lookup.since):
            self.end(snapshot)
            snapshot = None
        if len(self.snapshots) >= _MAX_SNAPSHOTS:
            self.end(next(iter(self.snapshots.values())))
        # The table's order is that of their use.
        snapshot = self.snapshots[key] = snapshot or Snapshot(key, attempt.token)
        snapshot.caller, snapshot.payoff = lookup.caller, attempt.baseline.composition
        return snapshot

    def get_all(self, snapshot: Snapshot, leaves: Iterable[Leaf]) -> dict[Leaf, TermList]:
        """Those that are held."""
        store, held = self.store, {}
        for leaf in leaves:
            if (stored := store.peek(key := snapshot.key(leaf))) is not None:
                store.touch(key)
                held[leaf] = stored.list
        return held

    def has(self, snapshot: Snapshot, leaf: Leaf) -> bool:
        return snapshot.key(leaf) in self.store

    def put(self, snapshot: Snapshot, key: bytes, listed: TermList, cost: float | None = None) -> None:
        """`cost` is what having to get it again would take, in seconds."""
        cost = _REQUEST_SECONDS + _POSTING_SECONDS * len(listed.docs) if cost is None else cost
        self.store.put(key, StoredList(listed, snapshot), Traits(cost))

    @property
    def directory_room(self) -> int:
        return self._for_directories - self.store.reserved

    def count_directory(self, snapshot: Snapshot) -> None:
        """After it has changed."""
        size = 0 if snapshot.is_dead else snapshot.directory.size
        self.store.reserve(size - snapshot.reserved)
        snapshot.reserved = size

    def end(self, snapshot: Snapshot) -> None:
        """Its lists stay until their room is needed. A search that is using its directory keeps that."""
        key = snapshot.scope, snapshot.watch, snapshot.nodes
        if self.snapshots.get(key) is snapshot:
            del self.snapshots[key]
        if not snapshot.is_dead and hasattr(snapshot, "payoff") and snapshot.began_at <= self._clock():
            snapshot.payoff.write_off()
        snapshot.is_dead, snapshot.directory = True, Directory(snapshot.schema.shards)
        for table in (snapshot.queued, snapshot.unfetchable, snapshot.term_sets):
            table.clear()
        self.count_directory(snapshot)
        self._reader.unpin(snapshot)

    async def keep_sweeping(self) -> None:
        """Closes each point in time that is outdated or idle, and at the end all."""
        try:
            while True:
                await asyncio.sleep(_SWEEP_EVERY)
                now = self._clock()
                for snapshot in list(self.snapshots.values()):
                    if not snapshot.may_serve(now, snapshot.watch.purged_at):
                        self.end(snapshot)
                    elif snapshot.point_in_time and now - snapshot.point_in_time.used_at > IDLE_SECONDS:
                        self._reader.unpin(snapshot)
        finally:
            for snapshot in self.snapshots.values():
                self._reader.unpin(snapshot)
            await self._reader.closed()

"""When a worker gives its snapshot to the others, and when it takes theirs."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

import numpy as np

from sidecar.cluster.background import Background
from sidecar.freshness.tokens import ChangeToken
from sidecar.index.directory import BYTES_A_DOCUMENT, Directory
from sidecar.index.following.editors import Editor, OwnLists
from sidecar.index.following.followed_lists import FollowedLists
from sidecar.index.following.slots import NO_SLOTS, Slots, slots_with
from sidecar.index.list_store import ListStore
from sidecar.index.shared.editor import SharedEditor
from sidecar.index.shared.lists import SharedLists
from sidecar.index.shared.records import HEAD, Head, array_keys, arrays_of, encode, head_of, read_head
from sidecar.index.snapshots import Snapshot, basis_of
from sidecar.query.parts import digest
from sidecar.shared_store.store import SharedStore, monotonic_time, new_group

_LOOK_EVERY = 1.0


class SharedSnapshots:
    """Without a store, and while that cannot be written, new snapshots are a worker's own."""

    def __init__(
        self,
        store: SharedStore | None,
        lists: ListStore,
        shared: SharedLists,
        background: Background,
        clock: Callable[[], float],
    ) -> None:
        self._store, self._lists, self._shared, self._background, self._clock = store, lists, shared, background, clock

    @property
    def workers(self) -> int:
        """How many share what one of them fetches."""
        return self._store.workers if self._store else 1

    @property
    def is_on(self) -> bool:
        return self._store is not None and self._store.is_writable

    @contextmanager
    def preparing(self, snapshot: Snapshot) -> Iterator[bool]:
        """Whether no other worker is making one like it, or has done so."""
        if self._store is None or not self.is_on:
            yield True
            return
        with self._store.uses.lease(_name_of(snapshot)) as is_mine:
            yield is_mine and self._head_to_join(snapshot) is None

    async def publish(self, snapshot: Snapshot) -> None:
        """While `preparing`. Only a complete directory numbers the documents alike for all."""
        if self._store is None or not snapshot.directory.is_complete or snapshot.is_dead:
            return
        batch, followed = new_group(_name_of(snapshot), snapshot.watch.names, snapshot.proved_at), snapshot.followed
        batch.puts = await asyncio.to_thread(arrays_of, batch.group, snapshot)
        batch.puts[batch.group + HEAD] = encode(head_of(snapshot))
        if snapshot.proved_at >= snapshot.watch.purged_at and await self._store.commit(batch):
            followed.group = batch.group
            for key, stored in list(snapshot.fetched.items()):
                await self._shared.put(snapshot, key.removeprefix(snapshot.prefix), stored)
                await self._store.flush_if_full()

    def join_if_behind(self, snapshot: Snapshot, then: Callable[[Snapshot], None]) -> None:
        """For one that cannot serve as it is. It is busy meanwhile, and `then` is given its successor."""
        if snapshot.is_busy or (found := self._head_to_join(snapshot)) is None:
            return
        group, head = found
        if (group, head.generation) == (snapshot.followed.group, snapshot.generation):
            _bring_token_up(snapshot, head)
        else:
            work = partial(self._join, snapshot, group, head, then)
            snapshot.is_catching_up = self._background.start((self, snapshot), work)

    def abandon(self, snapshot: Snapshot) -> None:
        """Its head is not joined again, so the next snapshot takes its place in the store."""
        snapshot.demand.abandoned = snapshot.followed.group, snapshot.generation

    def reader_of(self, snapshot: Snapshot) -> Editor | None:
        """None if the snapshot is no longer the latest. Its changes must not be committed."""
        followed = snapshot.followed
        if self._store is None or not followed.group:
            return OwnLists(self._lists, followed)
        head = self._head_of(followed.group)
        if head is None or head.generation != snapshot.generation or snapshot.is_dead:
            return None
        followed.common.has_suspended = head.common.has_suspended
        followed.common.lacks_statistics = head.common.lacks_statistics
        followed.common.shared_lists = head.common.shared_lists
        return SharedEditor(self._store, self._lists, snapshot, head)

    @contextmanager
    def editing(self, snapshot: Snapshot) -> Iterator[Editor | None]:
        """None also while another is editing."""
        with self.lease(snapshot, b"editing") as is_mine:
            yield self.reader_of(snapshot) if is_mine else None

    def lease(self, snapshot: Snapshot, work: bytes) -> AbstractContextManager[bool]:
        return self._shared.lease(snapshot, snapshot.followed.group + work)

    async def keep_looking(self) -> None:
        """Ends the snapshots whose group is gone, and keeps the groups that are in use from being taken for idle."""
        while self._store is not None:
            await asyncio.sleep(_LOOK_EVERY)
            for snapshot in [each for each in self._lists.snapshots.values() if each.followed.group]:
                if self._store.group_named(_name_of(snapshot)) != snapshot.followed.group:
                    self._lists.end(snapshot)
                elif self._clock() - snapshot.demand.used_at < 2 * _LOOK_EVERY:
                    self._store.uses.note_group(snapshot.followed.group)

    def _head_of(self, group: bytes) -> Head | None:
        record = self._store.get(group + HEAD) if self._store else None
        return None if record is None else read_head(record)

    def _head_to_join(self, snapshot: Snapshot) -> tuple[bytes, Head] | None:
        """One that can serve, or be caught up."""
        watch, store = snapshot.watch, self._store
        group = store.group_named(_name_of(snapshot)) if store else None
        if group is None or watch.token is None or (head := self._head_of(group)) is None:
            return None
        proved_at, max_age = monotonic_time(head.proved_at), watch.rules.max_age[snapshot.caller.authenticated]
        if (group, head.generation) == snapshot.demand.abandoned or proved_at < watch.purged_at:
            return None
        if head.basis != basis_of(watch.token):
            return None
        is_young = self._clock() - proved_at < max_age
        may_serve = is_young and head.is_of(watch) and _hides_no_write(snapshot, head, self._clock())
        return (group, head) if may_serve or (head.is_followable and watch.rules.follow and self.is_on) else None

    async def _join(self, old: Snapshot, group: bytes, head: Head, then: Callable[[Snapshot], None]) -> None:
        try:
            has_room = BYTES_A_DOCUMENT * old.token.documents <= self._lists.directory_room + old.reserved
            found = await asyncio.to_thread(self._read, group, head, old.schema.shards) if has_room else None
        finally:
            old.is_catching_up = False
        token = old.watch.token
        if old.is_dead or token is None or head.basis != basis_of(token):
            return None
        if found is None:
            latest = self._head_of(group)  # Else it has merely moved on.
            if latest is None or latest.generation == head.generation:
                old.demand.abandoned = group, head.generation
            return None
        followed = old.followed if old.followed.group == group else FollowedLists(group)
        # No reading gives this token, so it is outdated until it is shown not to be.
        new = Snapshot(
            old.key_in_store, ChangeToken(token.settings, token.resolution, token.counters), old.demand, followed
        )
        new.caller, new.payoff, (new.directory, new.slots) = old.caller, old.payoff, found
        _take_on(new, head)
        old.followed.is_dead = followed is not old.followed
        self._lists.hand_over(old, new)
        self._lists.make_ready(new)
        return then(new) if new.is_ready else self.abandon(new)

    def _read(self, group: bytes, head: Head, shards: int) -> tuple[Directory, Slots] | None:
        assert self._store is not None
        records = self._store.get_together([group + HEAD, *array_keys(group, shards, has_slots=head.has_slots)])
        if records is None or read_head(records[0]).generation != head.generation:
            return None
        directory = Directory(shards)
        directory.shards = [np.frombuffer(each, np.uint32) for each in records[1 : 1 + shards]]
        directory.complete()
        slots = slots_with(np.frombuffer(records[-1], np.uint32).copy(), directory) if head.has_slots else NO_SLOTS
        return directory, slots


def _name_of(snapshot: Snapshot) -> bytes:
    return digest("lists", snapshot.scope, snapshot.watch.target, snapshot.nodes)


def _take_on(snapshot: Snapshot, head: Head) -> None:
    snapshot.generation, snapshot.state, snapshot.writes = head.generation, head.state, head.writes
    snapshot.began_at, snapshot.proved_at = monotonic_time(head.began_at), monotonic_time(head.proved_at)
    snapshot.has_added_scores, snapshot.runs_scripts = head.has_added_scores, head.runs_scripts
    snapshot.is_followable, snapshot.is_prepared, snapshot.segments = head.is_followable, True, head.segments
    snapshot.followed.common, snapshot.followed.failures = head.common, 0
    for field, by_shard in head.fields.items():
        snapshot.note_field(field, by_shard)
    _bring_token_up(snapshot, head)


def _bring_token_up(snapshot: Snapshot, head: Head) -> None:
    """Another worker may have seen a change before this one's poll did."""
    watch = snapshot.watch
    if watch.token is not None and head.is_of(watch):
        snapshot.token = watch.token
        if head.fingerprint == watch.fingerprint:
            watch.resume()


def _hides_no_write(snapshot: Snapshot, head: Head, now: float) -> bool:
    watch = snapshot.watch
    return head.fingerprint == watch.fingerprint or watch.hides_no_write(monotonic_time(head.began_at), now)

"""Term lists, across a restart. If their index has been written to since, they wait to be caught up with it."""

from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import suppress
from math import inf

import numpy as np

from sidecar.cluster.term_vectors import FieldStatistics
from sidecar.composition.directory import Unfetchable
from sidecar.composition.following.followed_lists import FollowedList, Standing
from sidecar.composition.following.slots import NO_SLOTS, Slots, first_slots
from sidecar.composition.list_store import ListStore
from sidecar.composition.lists import term_list
from sidecar.composition.snapshots import Snapshot, StoredList, basis_of
from sidecar.freshness.tokens import ChangeToken
from sidecar.freshness.watch import Watch
from sidecar.search.plans import Leaf, term_leaf
from sidecar.search.targets import Target
from sidecar.state.frames import Record


class _Snapshot(Record):
    """Its lists follow it."""

    target: Target
    scope: bytes
    nodes: tuple[str, ...] | None
    directory: list[bytes]
    is_complete: bool = False
    """Whether the directory has every document."""
    cell_types: tuple[str, ...] = ()
    """Of each shard's directory. Without them, the cells have 32 bits."""
    basis: bytes = b""
    """Empty if it cannot catch up."""
    is_current: bool = True
    writes: int = 0
    fields: dict[str, list[FieldStatistics]] | None = None
    factor: float | None = None
    has_slots: bool = False
    """If so, its lists name a document by its place among all that the directory has."""


class _List(Record):
    key: bytes
    docs: bytes
    seq_nos: bytes | None
    """Version 1 has them here if they were not in the directory."""
    scores: bytes
    total: int
    floor: float | None
    fetched_at: float
    leaf: Leaf | None = None
    statistics: list[tuple[int, int]] | None = None


class _FollowedList(Record):
    leaf: Leaf
    slots: bytes
    codes: bytes
    doc_freqs: list[int]
    is_proved: bool
    fetched_at: float


ListRecord = _Snapshot | _List | _FollowedList


def snapshots_to_save(lists: ListStore) -> list[Snapshot]:
    return [
        each
        for each in lists.snapshots.values()
        if each.is_ready and not each.has_added_scores and each.proved_at >= each.watch.purged_at
        if each.is_current(inf) or each.may_catch_up
    ]


def list_records(lists: ListStore, snapshots: Sequence[Snapshot], offset: float) -> Iterator[ListRecord]:
    fetched: dict[Snapshot, list[tuple[bytes, StoredList]]] = {}
    for key, stored in lists.store.entries():
        # Lists of doubles are term sets, which are soon built again.
        if isinstance(stored, StoredList) and stored.list.scores.dtype == np.float32:
            fetched.setdefault(stored.snapshot, []).append((key, stored))
    for snapshot in snapshots:
        yield _snapshot_record(snapshot)
        slots = NO_SLOTS if snapshot.slots is NO_SLOTS else first_slots(snapshot.directory)
        for key, stored in fetched.get(snapshot, ()):
            yield _list_record(key.removeprefix(snapshot.prefix), stored, slots, snapshot.proved_at + offset)
        yield from _followed_records(lists, snapshot, slots, snapshot.proved_at + offset)


def _snapshot_record(snapshot: Snapshot) -> _Snapshot:
    cells = snapshot.directory.shards
    return _Snapshot(
        target=snapshot.watch.target,
        scope=snapshot.scope,
        nodes=snapshot.nodes,
        directory=[each.tobytes() for each in cells],
        is_complete=snapshot.directory.is_complete,
        cell_types=tuple(each.dtype.str for each in cells),
        basis=basis_of(snapshot.token) if snapshot.is_followable else b"",
        is_current=snapshot.is_current(inf),
        writes=snapshot.writes,
        fields={field: list(by_shard) for field, by_shard in snapshot.fields.items()},
        factor=snapshot.followed.factor,
        has_slots=snapshot.slots is not NO_SLOTS,
    )


def _list_record(key: bytes, stored: StoredList, slots: Slots, fetched_at: float) -> _List:
    each, statistics = stored.list, list(stored.statistics) if stored.statistics else None
    named, places = (
        (each.docs, slice(None)) if slots is NO_SLOTS else stored.snapshot.slots.renumbered(each.docs, slots)
    )
    docs, scores = named.astype("<u4").tobytes(), each.scores[places].astype("<f4").tobytes()
    return _List(key, docs, None, scores, each.total, each.floor, fetched_at, stored.leaf, statistics)


def _followed_records(lists: ListStore, snapshot: Snapshot, slots: Slots, fetched_at: float) -> Iterator[_FollowedList]:
    followed = snapshot.followed
    held: list[tuple[Leaf, FollowedList]] = list(followed.clauses.items())
    held += [(term_leaf(field, term), each) for field, terms in followed.terms.items() for term, each in terms.items()]
    for leaf, each in held:
        if lists.store.peek(each.key) is each and each.may_serve:
            live, places = snapshot.slots.renumbered(each.slots, slots)
            cells = live.astype("<u4").tobytes(), each.codes[places].astype("<u4").tobytes()
            yield _FollowedList(leaf, *cells, each.doc_freqs.tolist(), each.standing is Standing.PROVED, fetched_at)


class ListRestorer:
    def __init__(
        self, lists: ListStore, watches: Mapping[Target, Watch], unchanged: Container[Target], offset: float
    ) -> None:
        self._lists, self._watches, self._unchanged, self._offset = lists, watches, unchanged, offset
        self._snapshot: Snapshot | None = None
        self._may_follow = False

    def restore(self, record: ListRecord) -> None:
        if isinstance(record, _Snapshot):
            self._snapshot = self._restore_snapshot(record)
        elif (snapshot := self._snapshot) is not None:
            with suppress(Unfetchable):
                if isinstance(record, _List):
                    self._restore_list(record, snapshot)
                else:
                    self._restore_followed(record, snapshot)
                snapshot.began_at = snapshot.proved_at = min(snapshot.proved_at, record.fetched_at + self._offset)
                snapshot.is_ready, snapshot.is_followable = True, self._may_follow

    def _restore_snapshot(self, record: _Snapshot) -> Snapshot | None:
        """It waits for its caller, whose credentials were not kept."""
        watch = self._watches.get(record.target)
        if watch is None or (token := watch.token) is None or len(token.schemas) != 1:
            return None
        self._may_follow = record.basis == basis_of(token)
        if not (record.is_current and record.target in self._unchanged):
            if not self._may_follow:
                return None
            token = ChangeToken(token.settings, token.resolution, token.counters)  # No reading will give this one.
        snapshot = self._lists.new_snapshot((record.scope, watch, record.nodes), token)
        types = record.cell_types or ["<u4"] * len(record.directory)
        snapshot.directory.shards = [np.frombuffer(*each).copy() for each in zip(record.directory, types, strict=True)]
        if record.is_complete:
            snapshot.directory.complete()
        if snapshot.directory.size > self._lists.directory_room:
            return None
        snapshot.slots = first_slots(snapshot.directory) if record.has_slots else NO_SLOTS
        snapshot.writes, snapshot.followed.factor = record.writes, record.factor
        for field, by_shard in (record.fields or {}).items():
            snapshot.note_field(field, by_shard)
        self._lists.snapshots[snapshot.key_in_store] = snapshot
        self._lists.count_directory(snapshot)
        return snapshot

    def _restore_list(self, record: _List, snapshot: Snapshot) -> None:
        if record.floor is not None and record.key.startswith(b"0"):  # A filter is of use only when complete.
            return
        docs, directory, lists = np.frombuffer(record.docs, "<u4"), snapshot.directory, self._lists
        if record.seq_nos is not None:
            shards, seq_nos = docs.astype(np.int64) >> directory.bits, np.frombuffer(record.seq_nos, "<i8")
            for shard in np.unique(shards).tolist():
                own = docs[shards == shard].astype(np.int64) - (shard << directory.bits)
                directory.learn(shard, own, seq_nos[shards == shard], lists.directory_room)
                lists.count_directory(snapshot)
        listed = term_list(docs, np.frombuffer(record.scores, "<f4"), record.total, record.floor)
        lists.put(snapshot.prefix + record.key, StoredList(listed, snapshot, record.leaf, record.statistics))

    def _restore_followed(self, record: _FollowedList, snapshot: Snapshot) -> None:
        slots, codes = np.frombuffer(record.slots, "<u4"), np.frombuffer(record.codes, "<u4")
        followed = snapshot.followed.add(record.leaf, slots, codes, record.doc_freqs)
        followed.standing = Standing.PROVED if record.is_proved else Standing.UNPROVED
        self._lists.put_followed(followed)

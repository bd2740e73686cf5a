"""The term lists of a state folder of format 1. They move on to the shared store once their caller searches."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from sidecar.freshness.watch import Watch
from sidecar.index.directory import Unfetchable
from sidecar.index.list_store import ListStore
from sidecar.index.postings.lists import term_list
from sidecar.index.snapshots import Snapshot, StoredList
from sidecar.query.targets import Target
from sidecar.state_files import Record


class _Snapshot(Record):
    """Its lists follow it."""

    target: Target
    scope: bytes
    nodes: tuple[str, ...] | None
    directory: list[bytes]


class _List(Record):
    key: bytes
    docs: bytes
    seq_nos: bytes | None
    """If they are not in the directory."""
    scores: bytes
    total: int
    floor: float | None
    fetched_at: float


ListRecord = _Snapshot | _List


class ListRestorer:
    def __init__(self, lists: ListStore, unchanged: Mapping[Target, Watch], offset: float) -> None:
        self._lists, self._unchanged, self._offset = lists, unchanged, offset
        self._snapshot: Snapshot | None = None

    def restore(self, record: ListRecord) -> None:
        if isinstance(record, _Snapshot):
            self._snapshot = self._restore_snapshot(record)
        elif (snapshot := self._snapshot) is not None:
            with suppress(Unfetchable):
                self._restore_list(record, snapshot)
                snapshot.began_at = snapshot.proved_at = min(snapshot.proved_at, record.fetched_at + self._offset)
                snapshot.is_ready = True

    def _restore_snapshot(self, record: _Snapshot) -> Snapshot | None:
        """It waits for its caller, whose credentials were not kept."""
        watch = self._unchanged.get(record.target)
        if watch is None or (token := watch.token) is None or len(token.schemas) != 1:
            return None
        snapshot = self._lists.new_snapshot((record.scope, watch, record.nodes), token)
        snapshot.directory.shards = [np.frombuffer(each, "<u4").copy() for each in record.directory]
        if snapshot.directory.size > self._lists.directory_room:
            return None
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
        lists.put(snapshot.prefix + record.key, StoredList(listed, snapshot, None))

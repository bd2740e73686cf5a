"""The stores' entries, across a restart. Results and term lists come back only if their change token still holds.

Documents, snippets and words need no check: their keys hold the version that they are of.
"""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from sidecar.cluster.word_terms import Analysed
from sidecar.composition.directory import Unfetchable
from sidecar.composition.list_store import ListStore
from sidecar.composition.lists import TermList, term_list
from sidecar.composition.snapshots import Snapshot
from sidecar.eviction import Store
from sidecar.freshness.poller import Poller
from sidecar.freshness.tokens import Stamp
from sidecar.freshness.watch import Watch
from sidecar.results.entries import Entry, Kept
from sidecar.search.messages import Reply, replayable
from sidecar.search.targets import Target, Window
from sidecar.snippets.document_loader import DocumentLoader, LoadKey
from sidecar.snippets.documents import Documents
from sidecar.snippets.store import Piece, traits_of
from sidecar.state.frames import read_records, write_records

# For reading every target's token at once, at a stop or a start.
READING_SECONDS = 10.0


class Stores(NamedTuple):
    results: Store[bytes, Entry]
    snippets: Store[bytes, Piece]
    words: Store[bytes, Analysed]
    lists: ListStore
    documents: DocumentLoader

    @property
    def by_name(self) -> dict[str, object]:
        return {"results": self.results, "snippets": self.snippets, "words": self.words, "lists": self.lists.store}


class _Record(Struct, tag=True, array_like=True):
    """All times are by the wall clock."""


class _Token(_Record):
    target: Target
    fingerprint: bytes


class _Page(Struct, array_like=True):
    reply: Reply
    window: Window | None
    after: bytes
    follows: bytes
    fetched_at: float
    born_at: float
    seconds: float


class _Result(_Record):
    key: bytes
    target: Target
    pages: list[_Page]


class _Piece(_Record):
    key: bytes
    piece: Piece


class _Word(_Record):
    key: bytes
    word: Analysed


class _Snapshot(_Record):
    """Its lists follow it."""

    target: Target
    scope: bytes
    nodes: tuple[str, ...] | None
    directory: list[bytes]
    is_complete: bool = False
    """Whether the directory has every document."""
    cell_types: list[str] = []
    """Of each shard's directory. Without them, the cells have 32 bits."""


class _List(_Record):
    key: bytes
    docs: bytes
    seq_nos: bytes | None
    """Version 1 has them here if they were not in the directory."""
    scores: bytes
    total: int
    floor: float | None
    fetched_at: float


class _Block(_Record):
    """Of compressed documents. It belongs to the next `_Documents`."""

    data: bytes


class _Documents(_Record):
    key: LoadKey
    dictionary: bytes
    versions: bytes
    places: bytes
    fetched_at: float


def save_entries(path: Path, stores: Stores, poller: Poller) -> None:
    """Once nothing is served any more."""
    poller.heed_unseen_writes(time.monotonic())
    write_records(path, _records(stores, poller.purged_at, time.time() - time.monotonic()))


def _records(stores: Stores, purged_at: float, offset: float) -> Iterator[_Record]:
    snapshots = [
        each
        for each in stores.lists.snapshots.values()
        if each.is_ready
        and not each.has_added_scores
        and each.is_current(inf)
        and each.began_at >= each.watch.purged_at
    ]
    used = {entry.watch for _, entry in stores.results.entries()} | {snapshot.watch for snapshot in snapshots}
    yield from (_Token(watch.target, watch.fingerprint) for watch in used if watch.token)
    for key, entry in stores.results.entries():
        sound = [page for page in entry.pages if _is_sound(page, entry.watch)]
        pages = [
            _Page(p.reply, p.window, p.after, p.follows, p.fetched_at + offset, p.born_at + offset, p.seconds)
            for p in sound
        ]
        if pages:
            yield _Result(key, entry.watch.target, pages)
    for load_key, load in stores.documents.loads.items():
        if (loaded := load.documents) is not None and load.fetched_at >= purged_at:
            yield from map(_Block, loaded.blocks)
            yield _Documents(load_key, loaded.dictionary, loaded.versions, loaded.places, load.fetched_at + offset)
    for key, piece in stores.snippets.entries():
        if piece.fetched_at >= purged_at:
            yield _Piece(key, replace(piece, fetched_at=piece.fetched_at + offset))
    for key, word in stores.words.entries():
        if word.fetched_at >= purged_at:
            yield _Word(key, replace(word, fetched_at=word.fetched_at + offset))
    lists: dict[Snapshot, list[tuple[bytes, TermList]]] = {}
    for key, stored in stores.lists.store.entries():
        lists.setdefault(stored.snapshot, []).append((key, stored.list))
    for snapshot in snapshots:
        yield from _snapshot_records(snapshot, lists.get(snapshot, []), snapshot.began_at + offset)


def _is_sound(page: Kept, watch: Watch) -> bool:
    if page.stamp is None or page.arrived_at > page.stamp.token.read_at:
        return False
    return watch.holds(page.stamp, page.fetched_at, inf) and page.fetched_at >= watch.purged_at


def _snapshot_records(snapshot: Snapshot, lists: list[tuple[bytes, TermList]], fetched_at: float) -> Iterator[_Record]:
    cells = snapshot.directory.shards
    directory, types = [each.tobytes() for each in cells], [each.dtype.str for each in cells]
    yield _Snapshot(
        snapshot.watch.target, snapshot.scope, snapshot.nodes, directory, snapshot.directory.is_complete, types
    )
    for key, each in lists:
        if each.scores.dtype == np.float32:  # The others are term sets, which are soon built again.
            docs, scores = each.docs.astype("<u4").tobytes(), each.scores.astype("<f4").tobytes()
            yield _List(key.removeprefix(snapshot.prefix), docs, None, scores, each.total, each.floor, fetched_at)


async def restore_entries(path: Path, stores: Stores, poller: Poller) -> None:
    """Before anything is served. The file is then removed, so that a crash cannot bring back what is purged later."""
    stamps = await _stamps_that_hold(path, poller)
    offset, snapshot, blocks = time.monotonic() - time.time(), None, []
    for record in read_records(path, _KINDS):
        if isinstance(record, _Result) and record.target in stamps:
            stores.results.put(record.key, _entry(record, *stamps[record.target], offset))
        elif isinstance(record, _Piece):
            piece = replace(record.piece, fetched_at=record.piece.fetched_at + offset)
            stores.snippets.put(record.key, piece, traits_of(piece))
        elif isinstance(record, _Word):
            stores.words.put(record.key, replace(record.word, fetched_at=record.word.fetched_at + offset))
        elif isinstance(record, _Block):
            blocks.append(record.data)
        elif isinstance(record, _Documents):
            loaded, blocks = Documents(record.dictionary, blocks, record.versions, record.places), []
            stores.documents.restore(record.key, loaded, record.fetched_at + offset)
        elif isinstance(record, _Snapshot):
            snapshot = (
                _restore_snapshot(record, stores.lists, *stamps[record.target]) if record.target in stamps else None
            )
        elif isinstance(record, _List) and snapshot is not None:
            with suppress(Unfetchable):
                _restore_list(record, stores.lists, snapshot, offset)
    with suppress(OSError):
        path.unlink()  # noqa: ASYNC240 (nothing is served yet)


async def _stamps_that_hold(path: Path, poller: Poller) -> dict[Target, tuple[Watch, Stamp]]:
    tokens = {}
    for record in read_records(path, _KINDS):
        if not isinstance(record, _Token):
            break
        tokens[poller.watch(record.target, time.monotonic())] = record.fingerprint
    await asyncio.gather(*(poller.read_now(watch, READING_SECONDS) for watch in tokens))
    return {
        watch.target: (watch, watch.resume())
        for watch, fingerprint in tokens.items()
        if watch.token is not None and watch.fingerprint == fingerprint
    }


def _restore_snapshot(record: _Snapshot, lists: ListStore, watch: Watch, stamp: Stamp) -> Snapshot | None:
    """It waits for its caller, whose credentials were not kept."""
    if len(stamp.token.schemas) != 1:
        return None
    key = record.scope, watch, record.nodes
    snapshot, types = Snapshot(key, stamp.token), record.cell_types or ["<u4"] * len(record.directory)
    snapshot.directory.shards = [np.frombuffer(*each).copy() for each in zip(record.directory, types, strict=True)]
    if record.is_complete:
        snapshot.directory.complete()
    if snapshot.directory.size > lists.directory_room:
        return None
    lists.snapshots[key] = snapshot
    lists.count_directory(snapshot)
    return snapshot


def _restore_list(record: _List, lists: ListStore, snapshot: Snapshot, offset: float) -> None:
    if record.floor is not None and record.key.startswith(b"0"):  # A filter is of use only when complete.
        return
    docs, directory = np.frombuffer(record.docs, "<u4"), snapshot.directory
    if record.seq_nos is not None:
        shards, seq_nos = docs.astype(np.int64) >> directory.bits, np.frombuffer(record.seq_nos, "<i8")
        for shard in np.unique(shards).tolist():
            own = docs[shards == shard].astype(np.int64) - (shard << directory.bits)
            directory.learn(shard, own, seq_nos[shards == shard], lists.directory_room)
            lists.count_directory(snapshot)
    lists.put(
        snapshot,
        snapshot.prefix + record.key,
        term_list(docs, np.frombuffer(record.scores, "<f4"), record.total, record.floor),
    )
    snapshot.began_at, snapshot.is_ready = min(snapshot.began_at, record.fetched_at + offset), True


def _entry(record: _Result, watch: Watch, stamp: Stamp, offset: float) -> Entry:
    pages = (
        Kept(
            replace(p.reply, headers=replayable(p.reply.headers)),
            p.window,
            p.after,
            p.follows,
            stamp,
            p.fetched_at + offset,
            p.fetched_at + offset,
            p.born_at + offset,
            p.seconds,
        )
        for p in record.pages
    )
    return Entry(tuple(pages), watch)


_KINDS = _Token | _Result | _Piece | _Word | _Snapshot | _List | _Block | _Documents

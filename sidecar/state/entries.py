"""The stores' entries, across a restart. Results and term lists come back only if their change token still holds.

Documents, snippets and words need no check: their keys hold the version that they are of.
"""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from sidecar.composition.lists import term_list
from sidecar.eviction import Traits
from sidecar.freshness.poller import Poller
from sidecar.freshness.tokens import Stamp
from sidecar.freshness.watch import Watch
from sidecar.pipeline.analyses import Analysed
from sidecar.pipeline.ranking.snapshots import Held, Snapshot
from sidecar.pipeline.stored.entries import Entry, Kept
from sidecar.pipeline.wiring import Wiring
from sidecar.search.messages import Reply, replayable
from sidecar.search.parse import Target, Window
from sidecar.snippets.shelf import Piece, traits_of
from sidecar.state.frames import read_records, write_records

# For reading every target's token at once, at a stop or a start.
READING_SECONDS = 10.0
_LIST_SECONDS, _POSTING_SECONDS = 0.002, 2e-6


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


class _List(_Record):
    key: bytes
    docs: bytes
    seq_nos: bytes | None
    scores: bytes
    total: int
    floor: float | None
    fetched_at: float


def save_entries(path: Path, wiring: Wiring, poller: Poller) -> None:
    """Once nothing is served any more."""
    poller.heed_unseen_writes(time.monotonic())
    write_records(path, _records(wiring, poller, time.time() - time.monotonic()))


def _records(wiring: Wiring, poller: Poller, offset: float) -> Iterator[_Record]:
    def is_sound(watch: Watch, stamp: Stamp | None, fetched_at: float, arrived_at: float) -> bool:
        confirmed = stamp is not None and arrived_at <= stamp.token.read_at and watch.holds(stamp, fetched_at, inf)
        return confirmed and fetched_at >= watch.purged_at

    used = {entry.watch for _, entry in wiring.results.store.entries()}
    used |= {watch for _, watch, _ in wiring.stock.snapshots()}
    yield from (_Token(watch.target, watch.fingerprint) for watch in used if watch.token)
    for key, entry in wiring.results.store.entries():
        sound = (p for p in entry.pages if is_sound(entry.watch, p.stamp, p.fetched_at, p.arrived_at))
        if pages := [
            _Page(p.reply, p.window, p.after, p.follows, p.fetched_at + offset, p.born_at + offset, p.seconds)
            for p in sound
        ]:
            yield _Result(key, entry.watch.target, pages)
    for key, piece in wiring.pieces.entries():
        if piece.fetched_at >= poller.purged_at:
            yield _Piece(key, replace(piece, fetched_at=piece.fetched_at + offset))
    for key, word in wiring.analyses.store.entries():
        if word.fetched_at >= poller.purged_at:
            yield _Word(key, replace(word, fetched_at=word.fetched_at + offset))
    lists: dict[Snapshot, list[tuple[bytes, Held]]] = {}
    for key, held in wiring.stock.store.entries():
        lists.setdefault(held.snapshot, []).append((key, held))
    for scope, watch, snapshot in wiring.stock.snapshots():
        yield _Snapshot(
            watch.target, scope, snapshot.nodes, [shard.astype("<u4").tobytes() for shard in snapshot.directory.shards]
        )
        for key, held in lists.get(snapshot, ()):
            each = held.list
            if each.members is None and is_sound(watch, held.stamp, held.fetched_at, held.arrived_at):
                seq_nos = None if each.seq_nos is None else each.seq_nos.astype("<i8").tobytes()
                docs, scores = each.docs.astype("<u4").tobytes(), each.scores.astype("<f4").tobytes()
                yield _List(
                    key.removeprefix(snapshot.prefix),
                    docs,
                    seq_nos,
                    scores,
                    each.total,
                    each.floor,
                    held.fetched_at + offset,
                )


async def restore_entries(path: Path, wiring: Wiring, poller: Poller) -> None:
    """Before anything is served. The file is then removed, so that a crash cannot bring back what is purged later."""
    tokens = {}
    for record in read_records(path, _KINDS):
        if not isinstance(record, _Token):
            break
        tokens[poller.watch(record.target, time.monotonic())] = record.fingerprint
    await asyncio.gather(*(poller.read_now(watch, READING_SECONDS) for watch in tokens))
    stamps = {}
    for watch, fingerprint in tokens.items():
        if watch.token is not None and watch.fingerprint == fingerprint:
            stamps[watch.target] = watch, watch.resume()
    offset, snapshot, stamp = time.monotonic() - time.time(), None, None
    for record in read_records(path, _KINDS):
        if isinstance(record, _Result) and record.target in stamps:
            wiring.results.store.put(record.key, _entry(record, *stamps[record.target], offset))
        elif isinstance(record, _Piece):
            wiring.pieces.put(
                record.key, replace(record.piece, fetched_at=record.piece.fetched_at + offset), traits_of(record.piece)
            )
        elif isinstance(record, _Word):
            wiring.analyses.store.put(record.key, replace(record.word, fetched_at=record.word.fetched_at + offset))
        elif isinstance(record, _Snapshot):
            snapshot = None
            if record.target in stamps and stamps[record.target][1].token.schemas:
                watch, stamp = stamps[record.target]
                snapshot = wiring.stock.restored[record.scope, watch, record.nodes] = Snapshot(
                    stamp.token, record.nodes
                )
                snapshot.directory.shards = [np.frombuffer(shard, "<u4").copy() for shard in record.directory]
                wiring.stock.filler.directories.snapshots.add(snapshot)
        elif isinstance(record, _List) and snapshot is not None and stamp is not None:
            seq_nos = None if record.seq_nos is None else np.frombuffer(record.seq_nos, "<i8")
            listed = term_list(
                np.frombuffer(record.docs, "<u4"),
                seq_nos,
                np.frombuffer(record.scores, "<f4"),
                record.total,
                record.floor,
            )
            cost = Traits(cost=_LIST_SECONDS + _POSTING_SECONDS * len(listed.docs))
            wiring.stock.store.put(
                snapshot.prefix + record.key, Held(listed, snapshot, stamp, record.fetched_at + offset, -inf), cost
            )
            snapshot.lists += 1
    with suppress(OSError):
        path.unlink()  # noqa: ASYNC240 (nothing is served yet)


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


_KINDS = _Token | _Result | _Piece | _Word | _Snapshot | _List

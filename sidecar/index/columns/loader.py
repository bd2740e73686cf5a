"""Reads a column once the searches that need it have cost as much, and after a write only its new documents.

Values are asked for by `_seq_no`. A version's values never change, so writes in between do not disturb a load.
"""

import asyncio
from collections.abc import Callable, Iterable
from functools import partial

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from sidecar.cluster.background import Background, Urgent
from sidecar.cluster.engine import Engine
from sidecar.cluster.size_guard import TooLarge, in_pages
from sidecar.controls import costs
from sidecar.controls.admission import is_paid
from sidecar.controls.attempts import Attempt
from sidecar.eviction import Traits
from sidecar.index.columns.column import Column, Piece, Value, column_of, piece_of
from sidecar.index.directory import Unfetchable
from sidecar.index.layout import Layout, Positions
from sidecar.index.list_fetcher import ListFetcher
from sidecar.index.list_requests import HITS_PAGE
from sidecar.index.list_store import ListStore
from sidecar.index.shard_reader import ShardReader
from sidecar.index.snapshots import Snapshot
from sidecar.query.facets import NO_FIELD
from sidecar.query.strict_json import encode

# After a failure, searches must cost the engine so many more seconds before the next try.
_SECONDS_AFTER_FAILURE = 60
# The most of the lists' budget that one column may take.
_SHARE_OF_STORE = 1 / 8
# Sorting more keywords would hold the GIL for too long.
_MAX_KEYWORDS = 50_000
# So many new documents are named one by one, and read without waiting for a turn.
_FEW = 1000

SeqNos = NDArray[np.int64]


class _Hit(Struct, gc=False):
    sort: list[int]
    fields: dict[str, list[Value]] = {}


class _Hits(Struct):
    hits: list[_Hit] = []


class _Bucket(Struct):
    doc_count: int


class _Answer(Struct):
    aggregations: dict[str, _Bucket]
    hits: _Hits = msgspec.field(default_factory=_Hits)


class ColumnLoader:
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

    def held(self, attempt: Attempt, snapshot: Snapshot, fields: Iterable[str]) -> dict[str, Column]:
        """Those that can serve now. It starts to read the others, if that is due."""
        lookup, followed, columns = attempt.lookup, snapshot.followed, {}
        for field in fields:
            column = self._lists.store.peek(key := followed.column_key(field))
            column = column if isinstance(column, Column) and column.fetched_at >= lookup.since else None
            is_aligned = column is not None and column.layout.is_same(snapshot.layout)
            if column is not None and is_aligned and not len(column.lacking):
                self._lists.store.touch(key)
                columns[field] = column
            if column is None or lookup.is_due_for_renewal(column.fetched_at):
                self._load_if_due(attempt, snapshot, field)
            if column is not None and not is_aligned:
                self._background.start(key, partial(self._load, snapshot, field, column))
        return columns

    def _load_if_due(self, attempt: Attempt, snapshot: Snapshot, field: str) -> None:
        demands, key = snapshot.followed.column_demands, (self, snapshot.followed.column_key(field))
        if not self._background.is_running(key):
            demands[field] = demands.get(field, 0) + attempt.baseline.cost.engine
            if is_paid(demands[field], costs.of_column(attempt.token.documents), snapshot.watch):
                demands[field] = 0
                self._background.start(key, partial(self._load, snapshot, field, None))

    async def _load(self, snapshot: Snapshot, field: str, old: Column | None) -> None:
        store, followed, began = self._lists.store, snapshot.followed, self._clock()
        with snapshot.payoff:
            try:
                if not snapshot.directory.is_complete:
                    await self._fetcher.complete_directory(snapshot, even_by_hits=True)
                if snapshot.is_dead:
                    return
                column = await self._read(snapshot, field, old, old.fetched_at if old else began)
                if old is None:  # A later reading shows whether the index was made anew meanwhile.
                    await self._reader.confirm(snapshot, began, at_once=True)
            except (Unfetchable, TooLarge):
                followed.column_demands[field] = -_SECONDS_AFTER_FAILURE * (not snapshot.is_dead)
                if not snapshot.is_dead:
                    store.pop(followed.column_key(field), None)
                return
            if old is None or store.peek(followed.column_key(field)) is old:
                store.put(followed.column_key(field), column, Traits(costs.of_column(column.layout.size)))

    async def _read(self, snapshot: Snapshot, field: str, old: Column | None, fetched_at: float) -> Column:
        layout, kind = snapshot.layout, "long" if field == NO_FIELD else snapshot.schema.value_fields[field].type
        room, keywords = self._lists.store.maxsize * _SHARE_OF_STORE, set[Value]()
        if not layout.directory.is_complete or 8 * layout.size > room:
            raise Unfetchable
        pieces, lacking = [piece_of(kind, np.empty(0, np.uint32), [])], [np.empty(0, np.uint32)]
        for shard in range(layout.shards):
            kept, positions, seq_nos = await asyncio.to_thread(_known_and_new, layout, shard, old)
            pieces += kept
            page = min(_FEW if old else HITS_PAGE, snapshot.schema.max_window)
            engine = Urgent(self._background) if old and len(seq_nos) <= _FEW else self._background
            read = partial(self._ask, snapshot, shard, field, kind, seq_nos, engine, are_few=old is not None)
            async for part, answer in in_pages(len(seq_nos), page, read):
                own, wanted = positions[part], seq_nos[part]
                pieces.append(await asyncio.to_thread(_piece_in, answer, field, kind, own, wanted))
                lacking.append(np.setdiff1d(own, pieces[-1].positions))
                keywords.update(pieces[-1].distinct if kind == "keyword" else ())
                if len(keywords) > _MAX_KEYWORDS or 4 * sum(len(each.codes) for each in pieces) > room:
                    raise Unfetchable
        joined = partial(column_of, kind, layout, pieces, np.concatenate(lacking), fetched_at, snapshot.followed)
        if (column := await asyncio.to_thread(joined)).size > room:
            raise Unfetchable
        return column

    async def _ask(
        self,
        snapshot: Snapshot,
        shard: int,
        field: str,
        kind: str,
        seq_nos: SeqNos,
        engine: Engine,
        part: slice,
        *,
        are_few: bool,
    ) -> tuple[slice, bytes]:
        body = _request(field, kind, seq_nos[part], are_few=are_few)
        while not snapshot.followed.is_dead:
            through, began = snapshot.point_in_time, self._clock()
            answer = await self._reader.search_documents(
                snapshot, shard, body, engine, None if field == NO_FIELD else field
            )
            snapshot.payoff.invest(min(self._clock() - began, costs.of_column(HITS_PAGE)))
            if answer is not None:
                return part, answer
            if through is None or through is snapshot.point_in_time:  # Else that was closed meanwhile.
                break
        raise Unfetchable


def _known_and_new(layout: Layout, shard: int, old: Column | None) -> tuple[list[Piece], Positions, SeqNos]:
    """What the old column has of a shard's documents, and the others in the order of their `_seq_no`."""
    (positions, seq_nos), kept = layout.versions(shard), []
    if old is not None:
        docs, is_known = old.layout.directory.find(shard, seq_nos)
        is_known[is_known] = ~np.isin(old.layout.positions_of(docs[is_known]), old.lacking)
        kept.append(old.piece_for(old.layout.positions_of(docs[is_known]), positions[is_known]))
        positions, seq_nos = positions[~is_known], seq_nos[~is_known]
    order = seq_nos.argsort()
    return kept, positions[order], seq_nos[order]


def _request(field: str, kind: str, seq_nos: SeqNos, *, are_few: bool) -> bytes:
    between = {"range": {"_seq_no": {"gte": int(seq_nos[0]), "lte": int(seq_nos[-1])}}}
    asked = {"field": field, "format": "epoch_millis"} if kind == "date" else field
    return encode(
        {
            "query": {"terms": {"_seq_no": seq_nos.tolist()}} if are_few else between,
            "size": len(seq_nos),
            "stored_fields": "_none_",
            **({} if field == NO_FIELD else {"docvalue_fields": [asked]}),
            "sort": ["_doc", "_seq_no"],
            "track_total_hits": False,
            "aggs": {"all": {"filter": {"match_all": {}}}},
        }
    )


def _piece_in(body: bytes, field: str, kind: str, positions: Positions, seq_nos: SeqNos) -> Piece:
    answer = msgspec.json.decode(body, type=_Answer)
    hits = answer.hits.hits
    given = np.array([hit.sort[1] for hit in hits], np.int64)
    places = seq_nos.searchsorted(given)
    # A document with a `_doc_count` stands for several in every bucket.
    if answer.aggregations["all"].doc_count != len(hits) or (seq_nos.take(places, mode="clip") != given).any():
        raise Unfetchable
    return piece_of(kind, positions[places], [hit.fields.get(field, ()) for hit in hits])

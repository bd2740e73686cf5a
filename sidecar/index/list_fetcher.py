"""Turns requests to the shards into term lists, and stores them. `scheduling.py` decides when."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise, repeat

import numpy as np
from msgspec import Struct

from sidecar.cluster.allowance import MAX_REPLY_BYTES
from sidecar.cluster.background import Background
from sidecar.cluster.engine import Engine
from sidecar.controls import costs
from sidecar.index import added_scores, list_requests
from sidecar.index.directory import BYTES_A_DOCUMENT, Directory, Unfetchable
from sidecar.index.document_order import list_documents
from sidecar.index.following.slots import NO_SLOTS
from sidecar.index.list_requests import (
    EVERY_DOCUMENT,
    FRAME_BYTES,
    HIT_BYTES,
    HITS_PAGE,
    PACKED_BYTES,
    PACKED_PAGE,
    Postings,
    Response,
    postings_in,
)
from sidecar.index.list_store import ListStore
from sidecar.index.point_in_time import PointInTime
from sidecar.index.postings.lists import EMPTY, Docs, Scores, TermList, compact_list, ordered_list
from sidecar.index.shard_reader import Feature, ShardReader
from sidecar.index.shared.lists import SharedLists
from sidecar.index.snapshots import Snapshot, StoredList
from sidecar.query.clause_reader import survives_writes
from sidecar.query.plans import Leaf
from sidecar.telemetry.metrics import Metrics

# A list of more postings takes longer to fetch than to leave its search to the engine.
_LONG = 20_000
_TRUNCATED_DEPTH = 4000
_MAX_UNFETCHABLE = 1000
# For more documents than this, a whole list is cheaper than a filter on them.
_MOST_NAMED = 2000

Pages = list[tuple[int, Postings]]
"""A list as it came: each page with its shard."""


class Fetched(Struct, frozen=True, gc=False):
    lists: dict[Leaf, TermList]
    long: list[Leaf]
    """Those that do not end within one page of each shard."""
    engine_seconds: float


class ListFetcher:
    def __init__(
        self,
        lists: ListStore,
        shared: SharedLists,
        reader: ShardReader,
        background: Background,
        note_length: Callable[[str, int], None],
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self.may_run_scripts = True
        self._lists, self._shared, self._reader, self._background = lists, shared, reader, background
        self._note_length, self._clock = note_length, clock
        self._complete, self._truncated = map(metrics.lists_fetched.labels, ("complete", "truncated"))

    async def fetch(self, snapshot: Snapshot, leaves: Sequence[Leaf], engine: Engine) -> Fetched:
        """With one request. Without a point in time, it then waits for a poll."""
        through, began, lists = snapshot.point_in_time, self._clock(), dict[Leaf, TermList]()
        # Expanding a word costs the engine more than its postings do, so that is not done twice.
        expanding = set(filter(_expands, leaves))
        most = min(self._lists.longest, PACKED_PAGE if expanding else _LONG) // snapshot.schema.shards
        whole, long, seconds = await self._first_pages(snapshot, through, leaves, most, engine)
        if whole and through is None and not await self._reader.confirm(snapshot, began):
            return Fetched(lists, long, seconds)
        for leaf, pages in whole.items():
            if snapshot.is_dead:
                break
            try:
                if expanding and snapshot.directory.is_complete and _length_of(pages) > _LONG:
                    lists[leaf] = await asyncio.to_thread(self._compact, snapshot, leaf, pages)
                else:
                    lists[leaf] = self._compact(snapshot, leaf, pages)
            except Unfetchable:
                _give_up(snapshot, leaf)
                continue
            stored = self._keep(snapshot, leaf, lists[leaf], seconds / len(expanding) if leaf in expanding else None)
            if snapshot.followed.group:
                await self._shared.put(snapshot, leaf.key, stored)
        return Fetched(lists, long, seconds)

    async def fetch_among(
        self, snapshot: Snapshot, leaves: Sequence[Leaf], docs: Docs, engine: Engine
    ) -> list[TermList] | None:
        """What these lists have of a few documents. It is not kept.

        Without a point in time, the caller must confirm it.
        """
        condition = _among(snapshot, docs)
        parts = [list_requests.restricted(leaf, condition) for leaf in leaves]
        whole, _, _ = await self._first_pages(snapshot, snapshot.point_in_time, parts, len(docs) + 1, engine)
        if snapshot.is_dead or not whole.keys() >= set(parts):
            return None
        return [self._plain(snapshot, part, whole[part]) for part in parts]

    async def fetch_frequencies(
        self, snapshot: Snapshot, term: tuple[str, str], docs: Docs, engine: Engine
    ) -> TermList | None:
        """A list whose scores are the term's frequencies, in these documents at least."""
        if not (self._packs(snapshot) and self._reader.allows(snapshot, Feature.FREQUENCIES)):
            return None
        leaf = list_requests.frequencies(*term)
        if len(docs) <= _MOST_NAMED:
            leaf = list_requests.restricted(leaf, _among(snapshot, docs))
        whole, _, _ = await self._first_pages(snapshot, snapshot.point_in_time, [leaf], PACKED_PAGE, engine)
        if leaf in snapshot.unfetchable:
            self._reader.note_refusal(snapshot, Feature.FREQUENCIES)
        with suppress(Unfetchable):
            return await asyncio.to_thread(self._plain, snapshot, leaf, whole[leaf]) if whole else None
        return None

    async def fetch_long(self, snapshot: Snapshot, leaf: Leaf) -> None:
        """In the background, a page at a time. Of one that is too long to hold, only the best postings are kept."""
        through, began, shards = snapshot.point_in_time, self._clock(), range(snapshot.schema.shards)
        (total,), floor, asked = await self.lengths(snapshot, [leaf]), None, _as_asked(snapshot, leaf)
        if total <= self._lists.longest:
            read = partial(self._packed_pages, total=total) if self._packs(snapshot) else self._pages_of_hits
            pages = [(shard, page) for shard in shards for page in await read(snapshot, through, asked, shard)]
        elif leaf.scored:
            depth = max(min(_TRUNCATED_DEPTH, snapshot.schema.max_window, self._lists.longest // len(shards)), 1)
            best = [
                await self._ask(snapshot, through, shard, list_requests.best_hits(asked, depth)) for shard in shards
            ]
            pages = list(enumerate(postings_in(response, is_by_score=True) for response in best))
            floor = max((float(page.scores[-1]) for _, page in pages if len(page.scores) == depth), default=None)
        else:  # A filter is of use only when complete.
            return _give_up(snapshot, leaf)
        if floor is None and sum(len(page.scores) for _, page in pages) != total:
            raise Unfetchable
        if (through is None and not await self._reader.confirm(snapshot, began)) or snapshot.is_dead:
            return None
        try:
            unpack = partial(self._compact, snapshot, leaf, pages, total, floor)
            listed = await asyncio.to_thread(unpack) if snapshot.directory.is_complete else unpack()
        except Unfetchable:
            return _give_up(snapshot, leaf)
        stored = self._keep(snapshot, leaf, listed, costs.of_list(total) if _expands(leaf) else None)
        return await self._shared.put(snapshot, leaf.key, stored)

    async def lengths(self, snapshot: Snapshot, leaves: Sequence[Leaf]) -> list[int]:
        shards = snapshot.schema.shards
        searches = [(shard, list_requests.length(leaf)) for leaf in leaves for shard in range(shards)]
        responses, seconds = await self._reader.search(
            snapshot, snapshot.point_in_time, searches, self._background, FRAME_BYTES
        )
        snapshot.payoff.invest(seconds)
        if not all(response.is_whole for response in responses):
            raise Unfetchable
        totals = [response.hits.total.value for response in responses]
        return [sum(totals[start : start + shards]) for start in range(0, len(totals), shards)]

    async def finds_added_scores(self, snapshot: Snapshot, engine: Engine) -> bool:
        """Whether a query that scores 1 gives more."""
        searches = [(shard, list_requests.as_hits(EVERY_DOCUMENT, 1)) for shard in range(snapshot.schema.shards)]
        responses, _ = await self._reader.search(snapshot, None, searches, engine, FRAME_BYTES)
        return any((postings_in(response).scores != 1).any() for response in responses)

    async def complete_directory(self, snapshot: Snapshot, *, even_by_hits: bool) -> None:
        """Lists all documents once for their order, if they fit. Packed lists need that, and so does following."""
        if BYTES_A_DOCUMENT * snapshot.token.documents > self._room_for(snapshot):
            return
        snapshot.runs_scripts = self.may_run_scripts and await self._runs_scripts(snapshot)
        if snapshot.directory.is_complete or not (snapshot.runs_scripts or even_by_hits):
            return
        through, began, directory = snapshot.point_in_time, self._clock(), Directory(snapshot.schema.shards)
        by_script = snapshot.runs_scripts and not snapshot.is_ready  # Lists that it has already go by `_doc` itself.
        directory.shards = [
            await list_documents(self._reader, snapshot, shard, self._background, by_script=by_script)
            for shard in range(snapshot.schema.shards)
        ]
        await asyncio.to_thread(directory.complete)
        is_sound = through is not None or await self._reader.confirm(snapshot, began)
        if is_sound and directory.is_complete and not snapshot.is_dead and directory.size <= self._room_for(snapshot):
            snapshot.directory = directory
            self._lists.count_directory(snapshot)

    def _room_for(self, snapshot: Snapshot) -> int:
        return self._lists.directory_room + snapshot.reserved

    async def _runs_scripts(self, snapshot: Snapshot) -> bool:
        if self._reader.allows(snapshot, Feature.SCRIPTS):
            probe = await self._ask(snapshot, None, 0, list_requests.packed(EVERY_DOCUMENT, 1))
            if not (probe.is_whole and probe.aggregations):
                self._reader.note_refusal(snapshot, Feature.SCRIPTS)
        return self._reader.allows(snapshot, Feature.SCRIPTS)

    def _packs(self, snapshot: Snapshot) -> bool:
        return self.may_run_scripts and snapshot.runs_scripts and snapshot.directory.is_complete

    async def _first_pages(
        self, snapshot: Snapshot, through: PointInTime | None, leaves: Sequence[Leaf], most: int, engine: Engine
    ) -> tuple[dict[Leaf, Pages], list[Leaf], float]:
        """The lists that have fewer than `most` postings on each shard, the others, and the engine's time."""
        shards, packs = snapshot.schema.shards, self._packs(snapshot)
        page = PACKED_PAGE // shards if packs else min(HITS_PAGE // shards, snapshot.schema.max_window)
        request, posting_bytes = (list_requests.packed, PACKED_BYTES) if packs else (list_requests.as_hits, HIT_BYTES)
        fitting = (MAX_REPLY_BYTES // (shards * len(leaves) or 1) - FRAME_BYTES) // posting_bytes
        most = max(min(page, most, fitting), 1)
        searches: list[tuple[int, bytes]] = []
        for leaf in leaves:
            searches += zip(range(shards), repeat(request(_as_asked(snapshot, leaf), most)))
        bytes_each = FRAME_BYTES + most * posting_bytes
        responses, seconds = await self._reader.search(snapshot, through, searches, engine, bytes_each)
        whole, long = dict[Leaf, Pages](), list[Leaf]()
        for number, leaf in enumerate(leaves):
            pages: Pages = []
            for shard, response in enumerate(responses[number * shards : (number + 1) * shards]):
                if not response.is_whole:
                    if response.status == 400:
                        _give_up(snapshot, leaf)
                    break
                if len((postings := postings_in(response)).scores) >= most:
                    long.append(leaf)
                    break
                pages.append((shard, postings))
            else:
                whole[leaf] = pages
        return whole, long, seconds

    async def _pages_of_hits(
        self, snapshot: Snapshot, through: PointInTime | None, leaf: Leaf, shard: int
    ) -> list[Postings]:
        size, pages, after = min(HITS_PAGE, snapshot.schema.max_window), [], None
        while True:
            pages.append(
                postings_in(await self._ask(snapshot, through, shard, list_requests.as_hits(leaf, size, after)))
            )
            docs = pages[-1].docs
            if docs is None or len(docs) < size:
                return pages
            after = int(docs[-1])

    async def _packed_pages(
        self, snapshot: Snapshot, through: PointInTime | None, leaf: Leaf, shard: int, total: int
    ) -> list[Postings]:
        parts = [leaf]
        if total >= PACKED_PAGE:
            starts = await asyncio.to_thread(snapshot.directory.every_nth_seq_no, shard, PACKED_PAGE)
            ranges = pairwise([0, *starts[1:], 1 << 32])
            parts = [list_requests.restricted(leaf, {"range": {"_seq_no": {"gte": a, "lt": b}}}) for a, b in ranges]
        return [
            postings_in(await self._ask(snapshot, through, shard, list_requests.packed(part, PACKED_PAGE)))
            for part in parts
        ]

    async def _ask(self, snapshot: Snapshot, through: PointInTime | None, shard: int, body: bytes) -> Response:
        if snapshot.is_dead:
            raise Unfetchable
        (response,), seconds = await self._reader.search(snapshot, through, [(shard, body)], self._background)
        snapshot.payoff.invest(seconds)
        return response

    def _keep(self, snapshot: Snapshot, leaf: Leaf, listed: TermList, expanding_seconds: float | None) -> StoredList:
        """`expanding_seconds` is the engine's time for a clause that expands. Such a list is never followed."""
        stored, key = StoredList(listed, snapshot, leaf), snapshot.prefix + leaf.key
        if expanding_seconds is None:
            self._lists.put(key, stored)
        else:
            self._lists.put_copy(key, stored, expanding_seconds)
        (self._complete if listed.floor is None else self._truncated).value += 1
        if leaf.term:
            self._note_length(leaf.term[1], listed.total)
        return stored

    def _plain(self, snapshot: Snapshot, leaf: Leaf, pages: Pages) -> TermList:
        return ordered_list(*self._postings(snapshot, leaf, pages))

    def _compact(
        self, snapshot: Snapshot, leaf: Leaf, pages: Pages, total: int | None = None, floor: float | None = None
    ) -> TermList:
        if floor and snapshot.has_added_scores and added_scores.needs_boost(leaf):
            floor /= added_scores.BOOST
        return compact_list(*self._postings(snapshot, leaf, pages), total, floor)

    def _postings(self, snapshot: Snapshot, leaf: Leaf, pages: Pages) -> tuple[Docs, Scores]:
        """In arrays of their own, as the snapshot numbers the documents."""
        directory, numbered, scored = snapshot.directory, [], []
        for shard, page in pages:
            if not len(page.scores):
                continue
            scored.append(page.scores)
            if page.docs is None or directory.is_complete:
                numbered.append(directory.docs_of(shard, page.seq_nos))
            else:
                numbered.append(directory.learn(shard, page.docs, page.seq_nos, self._lists.directory_room))
                self._lists.count_directory(snapshot)
        if not scored:  # As for a third of new words.
            return EMPTY.plain_docs, EMPTY.plain_scores
        docs = numbered[0] if len(numbered) == 1 else np.concatenate(numbered)
        scores = scored[0].copy() if len(scored) == 1 else np.concatenate(scored)
        if snapshot.has_added_scores and added_scores.needs_boost(leaf):
            scores /= np.float32(added_scores.BOOST)
        return docs if snapshot.slots is NO_SLOTS else snapshot.slots.of(docs), scores


def _expands(leaf: Leaf) -> bool:
    """Whether it is a fuzzy word, a prefix or another clause that is scored by many terms of the index."""
    return leaf.scored and leaf.term is None and not survives_writes(leaf)


def _length_of(pages: Pages) -> int:
    return sum([len(page.scores) for _, page in pages])


def _among(snapshot: Snapshot, docs: Docs) -> object:
    return {"terms": {"_seq_no": [seq_no for _, seq_no in snapshot.directory.versions_of(docs)]}}


def _as_asked(snapshot: Snapshot, leaf: Leaf) -> Leaf:
    return added_scores.boosted(leaf) if snapshot.has_added_scores and added_scores.needs_boost(leaf) else leaf


def _give_up(snapshot: Snapshot, leaf: Leaf) -> None:
    if len(snapshot.unfetchable) >= _MAX_UNFETCHABLE:
        snapshot.unfetchable.clear()
    snapshot.unfetchable.add(leaf)

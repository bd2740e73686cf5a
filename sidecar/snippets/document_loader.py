"""Loads an index's documents in bulk. One costs the engine 10 µs that way, and a request for a few costs 700.

A load starts once the searches that it would have helped have cost about as much as it will. So an index that is
seldom searched, or always written to, is never loaded, and no load costs more than the traffic already has.
"""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from math import inf
from urllib.parse import quote

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Oversized, ask_rewritten, engine_seconds, is_sound, request_as
from sidecar.controls.attempts import Attempt
from sidecar.controls.payoff import Payoffs
from sidecar.eviction import Store
from sidecar.search.ranking import Unfamiliar
from sidecar.search.strict_json import decode_object
from sidecar.snippets import documents
from sidecar.snippets.documents import INDEX_BYTES, DocumentPacker, Documents, Page
from sidecar.snippets.store import Piece
from sidecar.telemetry.status import LoadState

log = logging.getLogger(__name__)

LoadKey = tuple[bytes, str, bytes, bytes]
"""The caller's scope, the target, the index's generation, and what the template shows."""

# What loading costs the engine, as measured.
_SECONDS_A_BYTE = 8e-9
_SECONDS_A_DOCUMENT = 2e-6
# The rest of the budget is for the snippets and documents that the traffic shows.
_SHARE_OF_STORE = 0.75
# No text compresses to less than this, so a load that would not fit even then is not tried.
_BEST_COMPRESSION = 0.25
# Reading one page holds the GIL for about a millisecond.
_PAGE_BYTES = 600_000
_MAX_PAGE = 1000
_SAMPLE = 30
_MAX_REPLY = 64 << 20
_MAX_LOADS = 256
_IDLE_SECONDS = 600
_RETRY_AFTER = 600


class _Abandoned(Exception):
    """Its message is for the status page."""


class Load:
    def __init__(self, shown: bytes) -> None:
        self.shown = decode_object(shown)
        self.hit_bytes = 0.0
        """The mean on the last page. 0 before the first."""
        self.documents: Documents | None = None
        self.fetched_at = inf
        self.used_at = self.failed_at = -inf
        self.failure = ""
        self.packer: DocumentPacker | None = None
        self.expected = self.reserved = 0
        """How many documents there are, and how much of the budget it holds."""
        self.missed_seconds = 0.0
        """The engine's time that having all documents would have spared, since the last write or load."""
        self.token: object = None


class DocumentLoader:
    def __init__(self, store: Store[bytes, Piece], background: Background, payoffs: Payoffs) -> None:
        self.loads: dict[LoadKey, Load] = {}
        self.maxsize = int(store.maxsize * _SHARE_OF_STORE)
        self._store, self._background, self._payoffs = store, background, payoffs
        self._clock: Callable[[], float] = payoffs.clock

    @property
    def currsize(self) -> int:
        return self._store.reserved

    def __len__(self) -> int:
        return sum(len(load.documents or ()) for load in self.loads.values())

    def clear(self) -> None:
        for key in list(self.loads):
            self._drop(key)

    def whole_load(self, attempt: Attempt) -> Load | None:
        """The whole documents of its index, if they are here."""
        load = self.loads.get(_key(attempt, attempt.parts.whole_json)) if len(attempt.token.schemas) == 1 else None
        if load is None or load.documents is None or load.fetched_at < attempt.lookup.since:
            return None
        load.used_at = attempt.lookup.at
        return load if attempt.lookup.watch.rules.bulk_load else None

    def load_for(self, attempt: Attempt, *, whole: bool) -> Load | None:
        """For a search of one index. None where documents are not loaded, or would not spare its highlights."""
        lookup, parts = attempt.lookup, attempt.parts
        if not lookup.watch.rules.bulk_load or (parts.highlight is not None and not whole):
            return None
        key = _key(attempt, parts.whole_json if whole else parts.shown_json)
        load = self.loads.get(key)
        if load is None or load.fetched_at < lookup.since:
            load = self._replace(key)
        load.used_at = lookup.at
        return load

    def is_coming(self, load: Load) -> bool:
        return load.documents is None and self._clock() - load.failed_at > _RETRY_AFTER

    def note_missed(self, attempt: Attempt, load: Load, seconds: float) -> None:
        """The engine has spent this time on a search that the documents would have spared."""
        if load.packer is not None or self._clock() - load.failed_at <= _RETRY_AFTER:
            return
        if load.documents is None and load.token is not attempt.token:
            load.token, load.missed_seconds = attempt.token, 0
        load.missed_seconds += seconds
        load.expected = attempt.token.documents
        if self._is_due(load, load.hit_bytes or attempt.baseline.hit_bytes):
            self._background.start(load, partial(self._load, attempt, load))

    def restore(self, key: LoadKey, loaded: Documents, fetched_at: float) -> None:
        if self.currsize + loaded.size <= self.maxsize:
            load = self._replace(key)
            load.documents, load.fetched_at, load.expected, load.used_at = (
                loaded,
                fetched_at,
                len(loaded),
                self._clock(),
            )
            self._reserve(load, loaded.size)

    def states(self) -> list[LoadState]:
        return [
            LoadState(
                target,
                load.packer.count if load.packer else len(load.documents or ()),
                load.expected,
                load.reserved,
                self._state_of(load),
            )
            for (_, target, _, _), load in self.loads.items()
        ]

    def _state_of(self, load: Load) -> str:
        if load.packer is not None:
            return "loading"
        if load.documents is not None:
            return "loaded"
        return "waits until searches have cost as much" if self.is_coming(load) else f"not loaded: {load.failure}"

    def _is_due(self, load: Load, hit_bytes: float) -> bool:
        volume = load.expected * hit_bytes
        if volume * _BEST_COMPRESSION > self.maxsize:
            self._fail(load, "they do not fit into `snippets.memory`")
            return False
        return load.missed_seconds >= _SECONDS_A_BYTE * volume + _SECONDS_A_DOCUMENT * load.expected

    async def _load(self, attempt: Attempt, load: Load) -> None:
        try:
            if not load.hit_bytes:  # The searches' own hits may show far less than a whole document.
                await self._page(attempt, load, 0, min(_SAMPLE, attempt.token.max_window), None)
            if not self._is_due(load, load.hit_bytes):
                return
            load.documents, load.missed_seconds, load.packer = None, 0, DocumentPacker()
            load.fetched_at, packer = self._clock(), load.packer
            for shard in range(attempt.token.resolution.indices[0].schema.shards):
                await self._load_shard(attempt, load, packer, shard)
            loaded = await asyncio.to_thread(packer.finish)
            load.documents = loaded if load.packer is packer else None
        except (_Abandoned, Unfamiliar, Oversized) as error:
            self._fail(load, str(error) or "they are too large")
            log.info("The documents of %r are not loaded: %s.", attempt.lookup.search.target.expression, load.failure)
        finally:
            load.packer = None
            self._reserve(load, load.documents.size if load.documents is not None else 0)

    async def _load_shard(self, attempt: Attempt, load: Load, packer: DocumentPacker, shard: int) -> None:
        """A write in between may hide some from it. Those are fetched when a search needs them."""
        after = None
        while True:
            size = int(min(_PAGE_BYTES / load.hit_bytes + 1, _MAX_PAGE, attempt.token.max_window))
            page = await self._page(attempt, load, shard, size, after)
            await asyncio.to_thread(packer.add, shard, page)
            if load.packer is not packer:
                raise _Abandoned("they were dropped")
            self._make_room(load, packer)
            if len(page.records) < size:
                return
            after = page.last_doc

    async def _page(self, attempt: Attempt, load: Load, shard: int, size: int, after: int | None) -> Page:
        lookup, shown, began = attempt.lookup, load.shown, self._clock()
        # All pages must come from one copy, since each has its own order of documents.
        node = min(node for number, node, _ in attempt.token.counters[0].refreshes if number == shard)
        endpoint = "_search?preference=" + quote(f"_shards:{shard}|_prefer_nodes:{node}", safe="")
        body = documents.page_request(shown, size, after)
        request = request_as(lookup.caller, lookup.search.target.expression, endpoint, body)
        reply = await ask_rewritten(self._background, request, _MAX_REPLY)
        self._payoffs.spent["snippets"] += engine_seconds(reply, self._clock() - began)
        if not is_sound(reply):
            raise _Abandoned(f"the engine gives no whole page of them ({reply.status})")
        index = attempt.token.resolution.indices[0].name
        page = await asyncio.to_thread(
            documents.read_page, reply.body, index, shows_versions=bool(shown.get("seq_no_primary_term"))
        )
        load.hit_bytes = len(reply.body) / len(page.records) if page.records else load.hit_bytes or len(reply.body)
        return page

    def _make_room(self, load: Load, packer: DocumentPacker) -> None:
        """Gives up as soon as the pages so far show that all would not fit."""
        needed = max(packer.size, packer.size / (packer.count or 1) * load.expected, INDEX_BYTES * load.expected)
        idle = [
            key
            for key, other in self.loads.items()
            if self._clock() - other.used_at > _IDLE_SECONDS and other is not load
        ]
        while self.currsize - load.reserved + needed > self.maxsize:
            if not idle:
                raise _Abandoned("they do not fit into `snippets.memory`")
            self._drop(idle.pop())
        self._reserve(load, packer.size)

    def _fail(self, load: Load, reason: str) -> None:
        load.failed_at, load.failure = self._clock(), reason

    def _replace(self, key: LoadKey) -> Load:
        """Also drops what the same caller had of an earlier generation of the index."""
        for other in [each for each in self.loads if each == key or (each[:2] == key[:2] and each[2] != key[2])]:
            self._drop(other)
        if len(self.loads) >= _MAX_LOADS:
            self._drop(min(self.loads, key=lambda each: self.loads[each].used_at))
        load = self.loads[key] = Load(key[3])
        return load

    def _drop(self, key: LoadKey) -> None:
        load = self.loads.pop(key)
        load.documents = load.packer = None
        self._fail(load, "they were dropped")
        self._reserve(load, 0)

    def _reserve(self, load: Load, size: int) -> None:
        self._store.reserve(size - load.reserved)
        load.reserved = size


def _key(attempt: Attempt, shown: bytes) -> LoadKey:
    lookup, generation = attempt.lookup, attempt.token.resolution.indices[0].schema.generation
    return lookup.caller.scope, lookup.search.target.expression, generation, shown

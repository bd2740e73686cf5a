"""Loads an index's documents in bulk. One costs the engine 10 µs that way, and a request for a few costs 700.

A load starts once the searches that it would have helped have cost about as much as it will. So an index that is
seldom searched, or being written in bulk, is never loaded, and no load costs more than the traffic already has.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Oversized
from sidecar.controls.attempts import Attempt
from sidecar.controls.payoff import Payoffs
from sidecar.eviction import Store
from sidecar.freshness.lookups import Lookup
from sidecar.search.ranking import Unfamiliar
from sidecar.snippets.documents import INDEX_BYTES, DocumentPacker, Documents
from sidecar.snippets.load_follower import LoadFollower
from sidecar.snippets.load_renewal import LoadRenewal, provable_fields
from sidecar.snippets.loads import Abandoned, Load, Pages, schema_of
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
_SAMPLE = 30
# Searches must have been worth so many of the engine's seconds before a load is followed or renewed again.
_UPKEEP_SECONDS = 0.01
_MAX_LOADS = 256
_IDLE_SECONDS = 600
_RETRY_AFTER = 600


class DocumentLoader:
    def __init__(self, store: Store[bytes, Piece], background: Background, payoffs: Payoffs) -> None:
        self.loads: dict[LoadKey, Load] = {}
        self.maxsize = int(store.maxsize * _SHARE_OF_STORE)
        self._store, self._background = store, background
        self._pages = Pages(background, payoffs)
        self._follower = LoadFollower(self._pages, self._replace_documents)
        self._renewal = LoadRenewal(self._pages, background)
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
        if load is None or load.documents is None or not attempt.lookup.watch.rules.bulk_load:
            return None
        return self._used(attempt, load) if _is_worth_holding(load, attempt.lookup) else None

    def load_for(self, attempt: Attempt, *, whole: bool) -> Load | None:
        """For a search of one index. None where documents are not loaded, or would not spare its highlights."""
        lookup, parts = attempt.lookup, attempt.parts
        if not lookup.watch.rules.bulk_load or (parts.highlight is not None and not whole):
            return None
        key = _key(attempt, parts.whole_json if whole else parts.shown_json)
        load = self.loads.get(key)
        return self._used(attempt, load if load and _is_worth_holding(load, lookup) else self._replace(key))

    def _used(self, attempt: Attempt, load: Load) -> Load | None:
        """None while it waits to be renewed."""
        load.note_use(attempt.token, attempt.lookup.at)
        if load.documents is not None:
            self._keep_up(attempt, load)
        return load if load.fetched_at >= attempt.lookup.since else None

    def is_coming(self, load: Load) -> bool:
        return load.documents is None and self._clock() - load.failed_at > _RETRY_AFTER

    def note_missed(self, attempt: Attempt, load: Load, seconds: float) -> None:
        """The engine has spent this time on a search that the documents would have spared."""
        if self._background.is_running(load) or self._clock() - load.failed_at <= _RETRY_AFTER:
            return
        if load.is_written_in_bulk(attempt.lookup.at):
            load.missed_seconds = 0
        load.missed_seconds += seconds
        load.expected = attempt.token.documents
        if self._is_due(load, load.hit_bytes or attempt.baseline.hit_bytes):
            self._background.start(load, partial(self._load, attempt, load))

    def restore(self, key: LoadKey, loaded: Documents, fetched_at: float) -> Load | None:
        if self.currsize + loaded.size > self.maxsize:
            return None
        load = self._replace(key)
        load.documents, load.expected = loaded, len(loaded)
        load.fetched_at, load.used_at = fetched_at, self._clock()
        self._reserve(load, loaded.size)
        return load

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
        load.is_being_read = True
        try:
            await self._read(attempt, load)
            if load.unseen_fields is not None and not load.proved_up_to:  # No later proof would show a mask of today.
                await self._renew(attempt, load)
        finally:
            load.is_being_read = False

    async def _read(self, attempt: Attempt, load: Load) -> None:
        try:
            if not load.hit_bytes:  # The searches' own hits may show far less than a whole document.
                await self._pages.page(attempt, load, 0, min(_SAMPLE, attempt.token.max_window))
            if not self._is_due(load, load.hit_bytes):
                return
            load.documents, load.missed_seconds, load.packer = None, 0, DocumentPacker()
            load.fetched_at, packer, schema = self._clock(), load.packer, schema_of(attempt)
            load.followed = attempt.token
            is_renewed = attempt.lookup.caller.authenticated and attempt.lookup.watch.rules.follow
            load.unseen_fields = provable_fields(load.shown, schema) if is_renewed else None
            for shard in range(schema.shards):
                async for page in self._pages.of_shard(attempt, load, shard):
                    await asyncio.to_thread(packer.add, shard, page)
                    if load.packer is not packer:
                        raise Abandoned("they were dropped")
                    self._make_room(load, packer)
            loaded = await asyncio.to_thread(packer.finish)
            load.documents, load.added, load.proved_up_to = loaded if load.packer is packer else None, 0, []
        except (Abandoned, Unfamiliar, Oversized) as error:
            self._fail(load, str(error) or "they are too large")
            log.info("The documents of %r are not loaded: %s.", attempt.lookup.search.target.expression, load.failure)
        finally:
            load.packer = None
            self._reserve(load, load.documents.size if load.documents is not None else 0)

    def _keep_up(self, attempt: Attempt, load: Load) -> None:
        """Starts to follow or to renew one that is loaded, once its searches are worth that."""
        lookup = attempt.lookup
        if load.fetched_at < lookup.since:  # It would have served.
            load.served_seconds += attempt.baseline.cost.engine
        renews = bool(load.proved_up_to) and lookup.is_due_for_renewal(load.fetched_at)
        if not (renews or load.followed is not attempt.token) or load.served_seconds < _UPKEEP_SECONDS:
            return
        if renews or (lookup.watch.rules.follow and not load.is_written_in_bulk(lookup.at)):
            self._background.start(load, partial(self._update, attempt, load, renews=renews))

    async def _update(self, attempt: Attempt, load: Load, *, renews: bool) -> None:
        try:
            if renews:
                await self._renew(attempt, load)
            else:
                load.followed = attempt.token
                await self._follower.follow(attempt, load)
        except (Abandoned, Unfamiliar, Oversized) as error:
            log.debug("The documents of %r are not kept up: %s.", attempt.lookup.search.target.expression, error)
        finally:
            load.served_seconds = 0

    async def _renew(self, attempt: Attempt, load: Load) -> None:
        began, holds = self._clock(), False
        with suppress(Abandoned, Unfamiliar, Oversized):
            holds = await self._renewal.holds(attempt, load)
        if holds and load.fetched_at >= attempt.lookup.watch.purged_at:
            load.fetched_at = began
        else:
            load.unseen_fields, load.proved_up_to = None, []

    def _replace_documents(self, load: Load, old: Documents, new: Documents) -> None:
        if load.documents is not old:
            raise Abandoned("they were dropped")
        if self.currsize - load.reserved + new.size > self.maxsize:
            raise Abandoned("the new ones do not fit into `snippets.memory`")
        load.documents, load.expected = new, len(new)
        self._reserve(load, new.size)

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
                raise Abandoned("they do not fit into `snippets.memory`")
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


def _is_worth_holding(load: Load, lookup: Lookup) -> bool:
    """One that is still being read may be older than `max_age` before its first proof."""
    may_be_proved = load.unseen_fields is not None and (load.proved_up_to or load.is_being_read)
    return load.fetched_at >= (lookup.watch.purged_at if may_be_proved else lookup.since)


def _key(attempt: Attempt, shown: bytes) -> LoadKey:
    lookup, generation = attempt.lookup, attempt.token.resolution.indices[0].schema.generation
    return lookup.caller.scope, lookup.search.target.expression, generation, shown

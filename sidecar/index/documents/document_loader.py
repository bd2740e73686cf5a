"""Loads an index's documents in bulk. One costs the engine 10 µs that way, and a request for a few costs 700.

A load starts once the searches that it would have helped have cost about as much as it will. So an index that is
seldom searched, or being written in bulk, is never loaded, and no load costs more than the traffic already has.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from math import inf
from typing import Any

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Oversized
from sidecar.cluster.size_guard import SizeGuard
from sidecar.controls import costs
from sidecar.controls.admission import is_admitted, is_paid, with_search
from sidecar.controls.attempts import Attempt
from sidecar.controls.payoff import Payoffs
from sidecar.eviction import Store
from sidecar.freshness.lookups import Lookup
from sidecar.index.documents.documents import INDEX_BYTES, DocumentPacker, Documents
from sidecar.index.documents.load_follower import LoadFollower
from sidecar.index.documents.load_renewal import LoadRenewal, provable_fields
from sidecar.index.documents.loads import Abandoned, Dropped, Load, LoadKey, Pages, schema_of
from sidecar.index.documents.shared_loads import Head, SharedLoads
from sidecar.query.ranking import Unfamiliar
from sidecar.shared_store.store import SharedStore, monotonic_time
from sidecar.telemetry.status import LoadState

log = logging.getLogger(__name__)

# The first page may be of the smallest documents. A load stops once it has cost so many times what was paid.
_MOST_OVERRUN = 2
# The rest of the budget is for the snippets and documents that the traffic shows.
_SHARE_OF_STORE = 0.75
# No text compresses to less than this, so a load that would not fit even then is not tried.
_BEST_COMPRESSION = 0.25
# English text does to this. So much is reserved before a load starts.
_USUAL_COMPRESSION = 0.5
# More documents take minutes to load, and ranking so many is dear enough to be worth composing meanwhile.
_SOON_LOADED = 1_000_000
# Searches must have been worth so many of the engine's seconds before a load is followed or renewed again.
_UPKEEP_SECONDS = 0.01
_MAX_LOADS = 256
_IDLE_SECONDS = 600
_RETRY_AFTER = 600


class DocumentLoader:
    def __init__(
        self,
        store: Store[bytes, Any],
        shared: SharedStore | None,
        background: Background,
        guard: SizeGuard,
        payoffs: Payoffs,
    ) -> None:
        self._shared = SharedLoads(shared) if shared else None
        self._workers = shared.workers if shared else 1
        self.loads: dict[LoadKey, Load] = {}
        self.maxsize = int(store.maxsize * _SHARE_OF_STORE)
        self._store, self._background = store, background
        self._pages = Pages(background, guard, payoffs, self._workers)
        self._follower = LoadFollower(self._pages, self._replace_documents)
        self._renewal = LoadRenewal(self._pages, guard, background)
        self._clock: Callable[[], float] = payoffs.clock

    @property
    def currsize(self) -> int:
        return self._store.reserved

    def __len__(self) -> int:
        return sum(len(load.documents or ()) for load in self.loads.values())

    def clear(self) -> None:
        for key in list(self.loads):
            self._drop(key)

    def drop_purged(self, purged_at: Mapping[str, float]) -> None:
        """By target. One that is no longer known may have been purged too."""
        for key in [key for key, load in self.loads.items() if load.fetched_at < purged_at.get(key[1], inf)]:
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
        attempt.lookup.needs_proofs |= load.is_being_read or load.documents is not None
        if load.store is not None:
            load.store.uses.note_group(load.group)
        if load.documents is not None:
            self._keep_up(attempt, load)
        elif self._shared is not None:
            self._join_soon(attempt, load)
        return load if load.fetched_at >= attempt.lookup.since else None

    def is_coming_soon(self, load: Load) -> bool:
        is_quick = load.expected <= _SOON_LOADED and not (load.has_large_documents or load.least_bytes)
        return load.documents is None and self._may_try(load) and is_quick

    def note_missed(self, attempt: Attempt, load: Load, seconds: float) -> None:
        """The engine has spent this time on a search that the documents would have spared."""
        if self._background.is_running(load) or not self._may_try(load) or self._join_soon(attempt, load):
            return
        if self._shared is not None and self._shared.is_lost(load):
            load.documents, load.store, load.group, load.fetched_at = None, None, b"", inf
            self._reserve(load, 0)
        if load.is_written_in_bulk(attempt.lookup.at):
            load.missed_seconds = 0
        load.missed_seconds = with_search(load.missed_seconds, seconds * self._workers, attempt.lookup)
        load.expected = attempt.token.documents
        if self._is_due(load, load.hit_bytes or attempt.baseline.hit_bytes, attempt.lookup):
            self._background.start(load, partial(self._load, attempt, load))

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
        return "waits until searches have cost as much" if self._may_try(load) else f"not loaded: {load.failure}"

    def _is_due(self, load: Load, hit_bytes: float, lookup: Lookup) -> bool:
        volume, shared = max(load.expected * hit_bytes, load.least_bytes), self._sharing_for(load)
        if volume * _BEST_COMPRESSION > (shared.store.place.for_reserved if shared else self.maxsize):
            self._fail(load, f"they do not fit into `{shared.store.place.setting if shared else 'snippets.memory'}`")
            return False
        others = (each.used_at for each in self.loads.values() if each.reserved and each is not load)
        return is_admitted(load.missed_seconds, costs.of_documents(load.expected, volume), others, lookup)

    def _sharing_for(self, load: Load) -> SharedLoads | None:
        return self._shared if self._shared and self._shared.store.is_writable and load.may_be_shared else None

    def _head_to_join(self, attempt: Attempt, load: Load) -> tuple[bytes, Head] | None:
        """Of what another worker, or an earlier process, has loaded or followed."""
        if self._shared is None or (found := self._shared.newer_head(load)) is None:
            return None
        head, lookup = found[1], attempt.lookup
        may_be_proved = head.unseen_fields is not None and head.proved_up_to
        return (
            found
            if monotonic_time(head.fetched_at) >= (lookup.watch.purged_at if may_be_proved else lookup.since)
            else None
        )

    def _join_soon(self, attempt: Attempt, load: Load) -> bool:
        """Gives whether there is anything to join."""
        if self._background.is_running(load) or not self._may_try(load) or not self._head_to_join(attempt, load):
            return False
        return self._background.start(load, partial(self._join, attempt, load))

    async def _join(self, attempt: Attempt, load: Load) -> None:
        if self._shared is None or (found := self._head_to_join(attempt, load)) is None:
            return
        held = await self._shared.read(attempt, load, *found)
        if held is None or self.loads.get(load.key) is not load:
            return
        try:
            self._hold(load, held.size)
        except Abandoned as error:
            self._fail(load, str(error))
            return
        self._shared.take_on(load, *found)
        load.documents, load.expected, load.followed, load.missed_seconds = held, len(held), None, 0

    async def _load(self, attempt: Attempt, load: Load) -> None:
        with self._lease(load) as is_mine:
            if not is_mine or self._head_to_join(attempt, load):
                return
            load.is_being_read = True
            try:
                await self._read(attempt, load)
                if load.unseen_fields is not None and not load.proved_up_to:  # No later proof would show today's mask.
                    await self._renew(attempt, load)
            finally:
                load.is_being_read = False

    def _lease(self, load: Load) -> AbstractContextManager[bool]:
        return self._shared.lease(load) if self._shared else nullcontext(True)

    async def _read(self, attempt: Attempt, load: Load) -> None:
        try:
            if not load.hit_bytes:  # The searches' own hits may show far less than a whole document.
                await self._pages.sample(attempt, load)
            if self._is_due(load, load.hit_bytes, attempt.lookup):
                await self._read_all(attempt, load)
        except (Abandoned, Unfamiliar, Oversized) as error:
            if load.store is not None and load.documents is None:
                load.store.drop(load.group)
            has_lost_the_store = load.store is not None and not load.may_be_shared
            if not (has_lost_the_store or isinstance(error, Dropped)):
                self._fail(load, str(error) or "they are too large")
                log.info("The documents of %r are not loaded: %s.", load.key[1], load.failure)
        finally:
            load.packer = None
            self._reserve(load, load.documents.size if load.documents is not None else 0)

    async def _read_all(self, attempt: Attempt, load: Load) -> None:
        paid_seconds, read_bytes = load.missed_seconds, 0
        load.documents, load.missed_seconds, load.packer = None, 0, DocumentPacker()
        load.fetched_at, packer, schema = self._clock(), load.packer, schema_of(attempt)
        load.followed, load.added, load.proved_up_to, load.store, load.group = attempt.token, 0, [], None, b""
        is_renewed = attempt.lookup.caller.authenticated and attempt.lookup.watch.rules.follow
        load.unseen_fields = provable_fields(load.shown, schema) if is_renewed else None
        likely_bytes = int(load.expected * load.hit_bytes * _USUAL_COMPRESSION)
        if shared := self._sharing_for(load):
            await shared.begin(attempt, load, likely_bytes)
        self._hold(load, min(likely_bytes * (not load.group) + INDEX_BYTES * load.expected, self.maxsize))
        for shard in range(schema.shards):
            async for page in self._pages.of_shard(attempt, load, shard):
                read_bytes += sum(map(len, page.records))
                if not is_paid(_MOST_OVERRUN * paid_seconds, costs.of_documents(0, read_bytes), attempt.lookup.watch):
                    load.least_bytes = _MOST_OVERRUN * read_bytes
                    raise Dropped
                await asyncio.to_thread(packer.add, shard, page)
                await self._keep_last_block(load, packer)
        loaded = await asyncio.to_thread(packer.finish)
        if shared and load.group:
            loaded = await shared.publish(attempt, load, None, loaded)
        load.documents = loaded if load.packer is packer else None

    async def _keep_last_block(self, load: Load, packer: DocumentPacker) -> None:
        """Gives up as soon as the pages so far show that all would not fit."""
        expected_bytes = int(packer.packed_bytes * max(load.expected / (packer.count or 1), 1))
        if self._shared and load.group:
            await self._shared.store_last_block(load, packer, expected_bytes)
        if load.packer is not packer:
            raise Dropped
        self._hold(load, expected_bytes * (not load.group) + INDEX_BYTES * max(load.expected, packer.count))

    def _keep_up(self, attempt: Attempt, load: Load) -> None:
        """Starts to follow or to renew one that is loaded, once its searches are worth that."""
        lookup = attempt.lookup
        if load.fetched_at < lookup.since:  # It would have served.
            load.served_seconds += attempt.baseline.cost.engine
        renews = bool(load.proved_up_to) and lookup.is_due_for_renewal(load.fetched_at)
        is_behind = renews or load.followed is not attempt.token
        if not (is_behind and is_paid(load.served_seconds, _UPKEEP_SECONDS, lookup.watch)):
            return
        if renews or (lookup.watch.rules.follow and not load.is_written_in_bulk(lookup.at)):
            self._background.start(load, partial(self._update, attempt, load))

    async def _update(self, attempt: Attempt, load: Load) -> None:
        lookup = attempt.lookup
        try:
            with self._lease(load) as is_mine:
                await self._join(attempt, load)
                if not is_mine or (load.group and self._shared and self._shared.newer_head(load)):
                    return
                if load.proved_up_to and lookup.is_due_for_renewal(load.fetched_at):
                    await self._renew(attempt, load)
                elif lookup.watch.rules.follow:
                    load.followed = attempt.token
                    await self._follower.follow(attempt, load)
        except (Abandoned, Unfamiliar, Oversized) as error:
            log.debug("The documents of %r are not kept up: %s.", load.key[1], error)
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
        if self._shared and load.group and load.documents is not None:
            with suppress(Abandoned):
                await self._shared.publish(attempt, load, load.documents, load.documents)

    async def _replace_documents(self, attempt: Attempt, load: Load, old: Documents, new: Documents) -> None:
        if self._shared and load.group and load.documents is old:
            new = await self._shared.publish(attempt, load, old, new)
        if load.documents is not old:
            raise Abandoned("they were dropped")
        if self.currsize - load.reserved + new.size > self.maxsize:
            load.revision = load.documents_revision = b""
            raise Abandoned("the new ones do not fit into `snippets.memory`")
        load.documents, load.expected = new, len(new)
        self._reserve(load, new.size)

    def _hold(self, load: Load, needed: int) -> None:
        """Reserves so much for it, if need be in place of idle loads. Raises `Abandoned`."""
        idle = [
            key
            for key, other in self.loads.items()
            if self._clock() - other.used_at > _IDLE_SECONDS and other is not load
        ]
        while self.currsize - load.reserved + needed > self.maxsize:
            if not idle:
                raise Abandoned("they do not fit into `snippets.memory`")
            self._drop(idle.pop())
        self._reserve(load, needed)

    def _may_try(self, load: Load) -> bool:
        return self._clock() - load.failed_at > _RETRY_AFTER

    def _fail(self, load: Load, reason: str) -> None:
        load.failed_at, load.failure = self._clock(), reason

    def _replace(self, key: LoadKey) -> Load:
        """Also drops what the same caller had of an earlier generation of the index."""
        for other in [each for each in self.loads if each == key or (each[:2] == key[:2] and each[2] != key[2])]:
            self._drop(other)
        if len(self.loads) >= _MAX_LOADS:  # Callers that come once must not push out what others have paid for.
            self._drop(min(self.loads.values(), key=lambda each: (each.reserved > 0, each.used_at)).key)
        load = self.loads[key] = Load(key)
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

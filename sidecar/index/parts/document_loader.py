"""When stored fields are loaded: once the searches that they would have served have cost as much.

So an index that is seldom searched, or being written in bulk, is never loaded, and no load costs more than the traffic
already has. A load goes on beside refreshes, and joins whichever Searcher is the latest at its end.
"""

import asyncio
import dataclasses
import logging
from collections.abc import Callable
from contextlib import aclosing, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from msgspec.structs import replace

from sidecar.cluster.background import Background, Queued
from sidecar.cluster.engine import Oversized
from sidecar.controls import costs
from sidecar.controls.admission import is_admitted, is_paid, with_search
from sidecar.controls.attempts import Attempt
from sidecar.freshness.lookups import Lookup
from sidecar.index.held import HeldIndex, HeldIndices
from sidecar.index.parts.blocks import group_name_of, new_block_group
from sidecar.index.parts.load import Abandoned, Dropped, Load
from sidecar.index.parts.parts import Parts, kept_with
from sidecar.index.parts.stored_fields import PLACE_BYTES, Proof, StoredFields, no_stored_fields
from sidecar.index.parts.stored_fields_proof import provable_fields
from sidecar.index.parts.stored_fields_reader import Blocks
from sidecar.index.searcher import Searcher
from sidecar.index.updates import Update, Updates, without_parts
from sidecar.query.ranking import Unfamiliar
from sidecar.query.strict_json import decode_object
from sidecar.shared_store.store import SharedStore
from sidecar.telemetry.status import LoadState

log = logging.getLogger(__name__)

# The first page may be of the smallest documents. A load stops once it has cost so many times what was paid.
_MOST_OVERRUN = 2
# No text compresses to less than this, so a load that would not fit even then is not tried.
_BEST_COMPRESSION = 0.25
# English text does to this. So much is reserved before a load starts.
_USUAL_COMPRESSION = 0.5
# More documents take minutes to load, and ranking so many is dear enough to be worth composing meanwhile.
_SOON_LOADED = 1_000_000


class EarlierDocuments(Protocol):
    """Those that an earlier release has stored."""

    def has_documents(self, held: HeldIndex, shown: bytes) -> bool: ...
    async def documents_for(self, searcher: Searcher, shown: bytes) -> StoredFields | None: ...


@dataclass
class DocumentLoader:
    indices: HeldIndices
    updates: Updates
    parts: Parts
    background: Background
    store: SharedStore | None
    earlier: EarlierDocuments | None
    clock: Callable[[], float]

    def documents_for(self, attempt: Attempt, shown: bytes) -> StoredFields | None:
        """Those of other shard copies will do, since a version is the same on all."""
        lookup = attempt.lookup
        for held in self.indices.of_any_copies(attempt) if lookup.watch.rules.bulk_load else ():
            if held.searcher is not None and (stored := held.searcher.documents.get(shown)) is not None:
                held.load_of(shown, lookup.at).used_at, lookup.needs_proofs = lookup.at, True
                if stored.proved_at >= lookup.since:
                    return stored
        return None

    def note_missed(self, attempt: Attempt, shown: bytes, seconds: float) -> bool:
        """The engine has spent this time on a search that the documents would have spared.

        Gives whether they are paid for, and wait only for a Searcher.
        """
        lookup, held = attempt.lookup, next(iter(self.indices.of_any_copies(attempt)), None)
        if held is None or not lookup.watch.rules.bulk_load:
            return False
        (load := held.load_of(shown, lookup.at)).used_at = lookup.at
        if self.background.is_running(load):
            lookup.needs_proofs = True
            return False
        stored = held.searcher.documents.get(shown) if held.searcher else None
        if stored is not None and stored.proved_at < lookup.since and stored.is_renewable:
            return False
        if stored is not None and (stored.proved_at < lookup.since or (stored.group and stored.group.is_lost)):
            stored = None
        load.demand = 0 if held.demand.is_written_in_bulk(lookup.at) else load.demand
        load.demand = with_search(load.demand, seconds * self.updates.workers, lookup)
        if not load.may_try(lookup.at) or not self._is_due(attempt, held, load, stored):
            return False
        if held.searcher is not None:
            self.background.start(load, partial(self._load_documents, attempt, held, load, stored))
        return held.searcher is None

    def is_coming_soon(self, held: HeldIndex, shown: bytes) -> bool:
        load, now = held.loads.get(shown), self.clock()
        if load is None or (held.searcher is not None and shown in held.searcher.documents):
            return False
        is_quick = held.demand.token.documents <= _SOON_LOADED and not (load.has_large_documents or load.least_bytes)
        return is_quick and load.may_try(now)

    def is_ruled_out(self, attempt: Attempt, shown: bytes) -> bool:
        """Whether a load has lately failed, mostly for lack of room, and none is held."""
        held = next(iter(self.indices.of_any_copies(attempt)), None)
        if held is None or (load := held.loads.get(shown)) is None or load.may_try(self.clock()):
            return False
        return held.searcher is None or shown not in held.searcher.documents

    def count(self) -> int:
        return sum(each.count for held in self.indices if held.searcher for each in held.searcher.documents.values())

    def states(self) -> list[LoadState]:
        return [
            self._state_of(held, load) for held in self.indices for load in held.loads.values() if load.is_of_documents
        ]

    def _state_of(self, held: HeldIndex, load: Load) -> LoadState:
        target, expected = held.reader.expression, held.demand.token.documents
        if load.loaded is not None:
            return LoadState(target, load.loaded, expected, load.reserved, "loading")
        if held.searcher and (stored := held.searcher.documents.get(load.shown)):
            return LoadState(target, stored.count, stored.count + len(stored.lacking), stored.size, "loaded")
        waits = "waits until searches have cost as much"
        return LoadState(target, 0, expected, 0, waits if load.may_try(self.clock()) else f"not loaded: {load.failure}")

    def _is_due(self, attempt: Attempt, held: HeldIndex, load: Load, stored: StoredFields | None) -> bool:
        """With `stored`, for those that it lacks."""
        lookup, hit_bytes = attempt.lookup, load.hit_bytes or attempt.baseline.hit_bytes
        if stored is not None:
            lacking = len(stored.lacking)
            return lacking > 0 and is_paid(load.demand, costs.of_documents(lacking, lacking * hit_bytes), lookup.watch)
        if load.may_be_inherited and self.earlier and self.earlier.has_documents(held, load.shown):
            return True
        count, store = held.demand.token.documents, self._store_for(load)
        load.may_be_inherited, volume = False, max(count * hit_bytes, load.least_bytes)
        if volume * _BEST_COMPRESSION > (store.place.for_reserved if store else self.indices.documents.limit):
            load.fail(f"they do not fit into `{store.place.setting if store else 'snippets.memory'}`", lookup.at)
            return False
        others = (each.demand.used_at for each in self.indices if each is not held and each.has_documents)
        return is_admitted(load.demand, costs.of_documents(count, volume), others, lookup)

    def _store_for(self, load: Load) -> SharedStore | None:
        return self.store if self.store and self.store.is_writable and load.may_be_shared else None

    async def _load_documents(self, attempt: Attempt, held: HeldIndex, load: Load, old: StoredFields | None) -> None:
        """With `old`, only those that it lacks."""
        engine, revision = Queued(self.background), held.revision
        lease = self.store.uses.lease(group_name_of(held.reader, load.shown)) if self.store else nullcontext(True)
        try:
            with lease as is_mine:
                if is_mine and self.updates.is_behind(held):  # The other worker may just have finished.
                    await self.updates.apply(held, None)
                if is_mine and held.searcher is not None and held.revision == revision:
                    await self._load(attempt, engine, held, load, old)
        except (Abandoned, Unfamiliar, Oversized) as error:
            load.may_be_shared &= self.store is not None and self.store.is_writable
            if not isinstance(error, Dropped):
                load.fail(str(error) or "they are too large", self.clock())
                log.info("The documents of %r are not loaded: %s.", held.reader.expression, load.failure)
        finally:
            self.parts.payoffs.spent["snippets"] += engine.seconds
            load.loaded, load.reserved = None, 0
            self.indices.account(held)

    async def _load(
        self, attempt: Attempt, engine: Queued, held: HeldIndex, load: Load, old: StoredFields | None
    ) -> None:
        searcher = held.searcher
        assert searcher is not None
        if not searcher.ids.is_complete:
            raise Abandoned("their order cannot be read, or does not fit into `composition.memory`")
        if load.may_be_inherited and self.earlier is not None:
            load.may_be_inherited = False
            if (inherited := await self.earlier.documents_for(searcher, load.shown)) is not None:
                return await self._join(held, load, Blocks(inherited), is_new=True)
        if not load.hit_bytes:  # The searches' own hits may show far less than a whole document.
            pages = self.parts.stored_fields.pages(
                engine, searcher.reader, load, searcher.ids, searcher.ids.live_from(0)
            )
            async with aclosing(pages):
                await anext(pages, None)
        if not self._is_due(attempt, held, load, old):
            return None
        stored = old or await self._begin(attempt.lookup, held, searcher, load)
        try:
            blocks = await self._read(engine, held, load, stored)
            if await self.parts.shards.has_same_index(searcher.reader):
                await self._join(held, load, blocks, is_new=old is None)
        finally:
            is_joined = held.searcher is not None and load.shown in held.searcher.documents
            if old is None and stored.group is not None and not is_joined:
                await stored.group.keep_only((), None)
        return None

    async def _begin(self, lookup: Lookup, held: HeldIndex, searcher: Searcher, load: Load) -> StoredFields:
        """They take the place of those that are held."""
        if load.shown in searcher.documents:
            await self.updates.apply(held, partial(without_parts, [load.shown]), waits=True)
        reader, began, store = searcher.reader, self.clock(), self._store_for(load)
        is_renewed = lookup.caller.authenticated and lookup.watch.rules.follow
        fields = provable_fields(decode_object(load.shown), reader.schema) if is_renewed else None
        group = await new_block_group(store, reader, load.shown, began) if store else None
        stored = no_stored_fields(searcher.ids, began, None if fields is None else Proof(frozenset(fields)), group)
        likely_bytes = int(len(stored.lacking) * load.hit_bytes * _USUAL_COMPRESSION)
        await self._reserve(held, load, stored, min(likely_bytes, self.indices.documents.limit - _places_size(stored)))
        return stored

    async def _read(self, engine: Queued, held: HeldIndex, load: Load, stored: StoredFields) -> Blocks:
        """It gives up as soon as the pages so far show that all would not fit, or cost far more than was paid."""
        paid, load.demand, load.loaded, blocks = load.demand, 0, 0, Blocks(stored)
        async for blocks in self.parts.stored_fields.read(engine, held.reader, load, stored):
            if held.is_ended:
                raise Dropped
            if not is_paid(_MOST_OVERRUN * paid, costs.of_documents(0, blocks.read_bytes), held.reader.watch):
                load.least_bytes = _MOST_OVERRUN * blocks.read_bytes
                raise Dropped
            expected_bytes, load.loaded = blocks.size * len(stored.lacking) // blocks.count, blocks.count
            blocks.packed[-1] = await kept_with(stored, blocks.packed[-1], expected_bytes)
            await self._reserve(held, load, stored, expected_bytes)
        return blocks

    async def _reserve(self, held: HeldIndex, load: Load, stored: StoredFields, block_bytes: int) -> None:
        budget, needed = self.indices.documents, _places_size(stored) + (0 if stored.group else block_bytes)
        await self.updates.make_room(budget, needed - load.reserved)
        if budget.used + needed - load.reserved > budget.limit:
            raise Abandoned("they do not fit into `snippets.memory`")
        load.reserved = needed
        self.indices.account(held)

    async def _join(self, held: HeldIndex, load: Load, blocks: Blocks, *, is_new: bool) -> None:
        target = dataclasses.replace(blocks.target, hit_bytes=load.hit_bytes or blocks.target.hit_bytes)

        async def step(latest: Searcher | None) -> Update | None:
            if latest is None or latest.ids.numbering != target.ids.numbering:
                return None
            stored = target if is_new else latest.documents.get(load.shown)
            if stored is None or (stored.group, stored.dictionary) != (target.group, target.dictionary):
                return None
            stored = await asyncio.to_thread(blocks.added_to, stored, latest.ids, are_first=is_new)
            if is_new and stored.is_renewable:  # No later proof would show today's mask.
                stored = await self.parts.proved(latest, load.shown, stored)
            load.reserved = 0
            return Update(replace(latest, documents={**latest.documents, load.shown: stored}))

        await self.updates.apply(held, step, waits=True)


def shown_of(attempt: Attempt, *, whole: bool) -> bytes | None:
    """What its stored fields would show. None where they are not loaded, or would not spare its highlights."""
    parts = attempt.parts
    if not (attempt.lookup.watch.rules.bulk_load and attempt.window.size) or (
        parts.highlight is not None and not whole
    ):
        return None
    return parts.whole_json if whole else parts.shown_json


def _places_size(stored: StoredFields) -> int:
    return PLACE_BYTES * (len(stored.ids) - len(stored.places))

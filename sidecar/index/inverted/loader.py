"""When an index is inverted: once its searches have cost as much. Then the terms' statistics are read as needed."""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from msgspec.structs import replace

from sidecar.cluster.background import Background, Queued
from sidecar.cluster.engine import Oversized
from sidecar.cluster.lexicons import Lexicons, lexicon_key
from sidecar.cluster.term_vectors import NoTermVectors
from sidecar.controls import costs
from sidecar.controls.admission import is_admitted, is_paid, price_of
from sidecar.freshness.lookups import Lookup
from sidecar.index.held import HeldIndex, HeldIndices
from sidecar.index.inverted import checks, statistics
from sidecar.index.inverted.field import empty_field
from sidecar.index.inverted.follower import InvertedFollower
from sidecar.index.inverted.index import KEY, InvertedIndex
from sidecar.index.inverted.operations import Operations
from sidecar.index.inverted.slots import Text
from sidecar.index.parts.load import Abandoned, Load
from sidecar.index.searcher import Searcher
from sidecar.index.shard_reader import Feature
from sidecar.index.updates import Update, Updates, without_parts
from sidecar.query.schema import Schema

log = logging.getLogger(__name__)

_MAX_FIELDS = 16
# In each field of a document, until the engine has told.
_USUAL_POSTINGS = 15
# With its share of the terms and the slots. Indices of 3 to 7 million postings took 6 to 8.5, as measured. A larger one
# takes less, but one that only just fits leaves no room for columns, or for the texts that writes bring.
_POSTING_BYTES = 6
# So many terms are read from one reader, which is quick enough to fit between most refreshes.
_TERMS_A_ROUND = 16_000
# Operations that are not shown after so many seconds are not merely waiting for a refresh.
_LONGEST_DOUBT = 3.0
# Once it is in use, its upkeep may take one part in so many of what searches would cost, and so many seconds at once.
_UPKEEP_FACTOR = 5
_MOST_AT_ONCE = 4.0
_MAX_WORDS = 500_000
_words_in = re.compile(rb"[a-z0-9]{1,40}").findall
_DOES_NOT_FIT = "its terms do not fit into `composition.memory`"


@dataclass
class InvertedLoader:
    indices: HeldIndices
    updates: Updates
    follower: InvertedFollower
    lexicons: Lexicons
    background: Background
    clock: Callable[[], float]

    def note_search(self, held: HeldIndex, lookup: Lookup, fields: Iterable[str]) -> None:
        """`fields` are those that its texts search. It starts whatever is due."""
        load, sources = held.load_of(KEY, lookup.at), held.reader.schema.term_sources
        load.used_at = lookup.at
        for name in fields:
            if name not in held.text_fields and len(held.text_fields) < _MAX_FIELDS and sources[name].can_be_inverted:
                held.text_fields.add(name)
        if (searcher := held.searcher) is None or self.background.is_running(load) or not load.may_try(lookup.at):
            return
        if self.obstacle(held) or held.demand.is_written_in_bulk(lookup.at):
            return
        index = searcher.inverted
        if index is None or not index.fields.keys() >= held.text_fields or index.slots.are_mostly_dead:
            self._load_if_due(held, lookup, load, None)
        elif not index.is_of(searcher.version.generation) and searcher.reader.is_current(lookup.at):
            self._load_if_due(held, lookup, load, index)
        elif held.is_whole:
            held.demand.unspent = min(held.demand.unspent, _UPKEEP_FACTOR * _MOST_AT_ONCE)
        if index is not None and self._lacks_statistics(index) and (held.demand.unspent >= 0 or not index.factor):
            self.background.start(load, partial(self._guarded, held, load, self._read_statistics))

    def obstacle(self, held: HeldIndex) -> str:
        """Why it cannot be inverted for its caller, whatever its searches cost."""
        searcher, reader = held.searcher, held.reader
        if not reader.watch.rules.hold_whole:
            return "`composition.hold_whole` is off"
        if not held.text_fields.intersection(reader.schema.text_fields):
            return "the term vectors of none of its fields show all that the index has"
        if searcher is not None and searcher.version.has_added_scores:
            return "the statistics also count the documents that the caller's filter hides"
        if searcher is not None and searcher.version.segments is None:
            return "its writes are not followed"
        if not self.follower.shards.allows(reader, Feature.TERM_VECTORS):
            return "the engine gives no term vectors"
        return ""

    def explain(self, held: HeldIndex) -> str:
        searcher, load = held.searcher, held.load_of(KEY, self.clock())
        if searcher is not None and searcher.inverted is not None and held.is_whole:
            return f"All terms of {', '.join(searcher.inverted.fields)} are held, and follow writes."
        obstacle = self.obstacle(held) if searcher is not None or not held.reader.watch.rules.hold_whole else ""
        if why := obstacle or ("" if load.may_try(self.clock()) else load.failure):
            return f"Its index is not held whole, as {why}."
        is_loading = self.background.is_running(load) or (searcher is not None and searcher.inverted is not None)
        return (
            "Its index is being read whole."
            if is_loading
            else "Its index is read whole once searches have cost as much."
        )

    def _load_if_due(self, held: HeldIndex, lookup: Lookup, load: Load, old: InvertedIndex | None) -> None:
        """With `old`, only the texts that it lacks."""
        assert held.searcher is not None
        ids = held.searcher.ids
        documents = len(ids) - ids.dead if old is None else len(old.slots.lacking(ids))
        postings = documents * (load.hit_bytes or _USUAL_POSTINGS * len(held.text_fields))
        others = (
            each.demand.used_at
            for each in self.indices
            if each is not held and each.searcher and each.searcher.inverted
        )
        if is_admitted(held.demand.unspent, costs.of_inverting(documents, postings), others, lookup):
            self.background.start(
                load, partial(self._guarded, held, load, partial(self._load, old=old, since=lookup.analysed_since))
            )

    def _lacks_statistics(self, index: InvertedIndex) -> bool:
        if index.settled is None or index.settled.doubted_at is not None:
            return index.settled is not None and self._has_doubted_too_long(index)
        return not index.factor or bool(index.wanted) or not all(each.is_all_known for each in index.fields.values())

    def _has_doubted_too_long(self, index: InvertedIndex) -> bool:
        since = index.settled.doubted_at if index.settled else None
        return since is not None and self.clock() - since > _LONGEST_DOUBT

    async def _guarded(
        self, held: HeldIndex, load: Load, work: Callable[[HeldIndex, Load, Queued], Awaitable[None]]
    ) -> None:
        engine, reader, was_in_use = Queued(self.background), held.reader, held.is_whole
        with reader.payoff, self.follower.shards.noting_refused_vectors(reader):
            try:
                await work(held, load, engine)
            except (Abandoned, Oversized) as error:
                load.fail(str(error) or "its term vectors are too large", self.clock())
                log.info("%r is not held whole, as %s.", reader.expression, load.failure)
                await self.updates.apply(held, partial(without_parts, [KEY]), waits=True)
            except NoTermVectors:
                load.fail("the engine gives no term vectors of some documents", self.clock())
                raise
            finally:
                held.demand.unspent -= price_of(engine.seconds * (_UPKEEP_FACTOR if was_in_use else 1), reader.watch)
                held.reader.payoff.count(0, engine.seconds)
                load.reserved = 0
                self.indices.account(held)

    async def _load(self, held: HeldIndex, load: Load, engine: Queued, old: InvertedIndex | None, since: float) -> None:
        if (searcher := held.searcher) is None:
            return
        fields = sorted(held.text_fields)
        if old is None and not await self._is_paid_and_fits(held, load, engine, searcher, fields):
            return
        index = old or InvertedIndex({name: empty_field(searcher.ids.shards) for name in fields}, {})
        room = (
            self.indices.columns.limit
            - self.indices.columns.used
            + (searcher.inverted.size if searcher.inverted else 0)
        )

        analyzers, words = _analyzers_of(searcher.reader.schema, fields if old is None else ()), dict[bytes, None]()

        def on_texts(so_far: InvertedIndex, texts: list[Text]) -> None:
            load.reserved = 0 if old else so_far.size
            if so_far.size > room:
                raise Abandoned(_DOES_NOT_FIT)
            for each in texts if analyzers and len(words) < _MAX_WORDS else ():
                words.update(dict.fromkeys(_words_in(each.source.lower())))

        index = await self.follower.with_texts(engine, searcher, index, on_texts)
        if await self.follower.shards.has_same_index(searcher.reader):
            load.reserved = 0
            await self.updates.apply(held, partial(_with_index, searcher, index), waits=True)
            await self._read_statistics(held, load, engine)
        caller, expression, schema = held.reader.caller, held.reader.expression, held.reader.schema
        for name in analyzers if not held.is_ended else ():
            await self.lexicons.learn(engine, caller, expression, lexicon_key(caller, schema, name), name, words, since)

    async def _is_paid_and_fits(
        self, held: HeldIndex, load: Load, engine: Queued, searcher: Searcher, fields: list[str]
    ) -> bool:
        """By the engine's own count of the postings."""
        ids, reader, postings = searcher.ids, searcher.reader, 0
        for shard in range(ids.shards):
            read = await reader.term_vectors(shard, engine).statistics_of(dict.fromkeys(fields, ()))
            postings += sum(each.field_statistics.sum_doc_freq for each in read.values())
        documents = len(ids) - ids.dead
        load.hit_bytes = postings / (documents or 1)
        await self.updates.make_room(self.indices.columns, size := _POSTING_BYTES * postings)
        if size > self.indices.columns.limit:
            raise Abandoned(_DOES_NOT_FIT)
        return is_paid(held.demand.unspent, costs.of_inverting(documents, postings), reader.watch)

    async def _read_statistics(self, held: HeldIndex, load: Load, engine: Queued) -> None:
        """Round by round, for as long as the Searcher is the engine's. The next search starts it again."""
        while (searcher := held.searcher) and (index := searcher.inverted) and self._lacks_statistics(index):
            if not (index.is_of(searcher.version.generation) and searcher.reader.is_current(self.clock())):
                return
            if (more := await self.follower.if_of_its_reader(searcher, self._round(engine, searcher, index))) is None:
                return
            await self.updates.apply(held, partial(_in_place_of, index, more), waits=True)
            if held.is_whole and not index.factor:
                log.info("%r is held whole, in %.1f MB.", searcher.reader.expression, more.size / (1 << 20))

    async def _round(self, engine: Queued, searcher: Searcher, index: InvertedIndex) -> InvertedIndex | None:
        """None if the reader has changed meanwhile."""
        assert index.settled is not None
        if self._has_doubted_too_long(index):
            return _without_doubt(index)
        fields, slots, wanted = dict(index.fields), index.slots, list(index.wanted)
        deleted = [sum(each.deleted_docs for each in own.values()) for own in index.settled.segments]
        # Under an earlier analysis, documents may have other terms with the same totals. So each is read once.
        may_infer, left = bool(index.factor) or searcher.reader.schema.is_as_created, _TERMS_A_ROUND
        for name, field in fields.items():
            field, first = field.with_terms([text for own, text in wanted if own == name])
            if may_infer and not field.is_all_known and left > 0:
                field = await asyncio.to_thread(statistics.completed, field, slots, deleted)
            for shard in range(searcher.ids.shards):
                terms = np.union1d(
                    first[~field.is_known[shard, first]], statistics.unknown_terms(field, shard, max(left, 0))
                )
                if len(terms):
                    read = (await self.follower.read(engine, searcher, {name: field}, shard, {name: terms}))[name]
                    if read.field_statistics != field.totals[shard]:
                        return None
                    field = await asyncio.to_thread(statistics.with_read, field, slots, shard, terms, read.terms)
                    left -= len(terms)
            if field.is_all_known and (field is not fields[name] or not index.factor):
                field = await asyncio.to_thread(statistics.completed, field, slots, deleted)
            fields[name] = field
        for each in wanted:
            index.wanted.pop(each, None)
        index = replace(index, fields=fields)
        if index.factor or not all(each.is_all_known for each in fields.values()):
            return index
        factor = await checks.factor_of(self.follower.shards, engine, searcher, index)
        return replace(index, factor=factor) if factor else None


def _analyzers_of(schema: Schema, fields: Iterable[str]) -> set[str]:
    """Those of queries that take a text word by word, and whose words cannot be told here."""
    texts = [schema.text_fields[name] for name in fields if name in schema.text_fields]
    by_word = [each for each in texts if each.is_plain or each.splitting is not None]
    return {each.search_analyzer for each in by_word if not (each.is_standard or each.is_ambiguous)}


def _without_doubt(index: InvertedIndex) -> InvertedIndex:
    """All statistics are then read again."""
    assert index.settled is not None
    fields, operations = dict(index.fields), list(index.settled.operations)
    for shard, own in enumerate(operations):
        if own.doubted_until is not None:
            fields = {name: statistics.forgotten(each, shard) for name, each in fields.items()}
            operations[shard] = Operations(own.doubted_until)
    return replace(index, fields=fields, settled=replace(index.settled, operations=(*operations,), doubted_at=None))


async def _with_index(first: Searcher, index: InvertedIndex, latest: Searcher | None) -> Update | None:
    if latest is None or latest.ids.numbering != first.ids.numbering:
        return None
    return Update(replace(latest, inverted=index))


async def _in_place_of(old: InvertedIndex, new: InvertedIndex, latest: Searcher | None) -> Update | None:
    return Update(replace(latest, inverted=new)) if latest is not None and latest.inverted is old else None

"""Hands the lists of one snapshot on to the next, with what has changed. Neither snapshot serves meanwhile."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from msgspec import Struct

from sidecar.cluster.engine import Engine
from sidecar.cluster.term_vectors import FieldStatistics
from sidecar.composition.following.bm25 import AMBIGUOUS, FACTORS, MAX_FREQUENCY, FieldScoring, scoring_of
from sidecar.composition.following.changes import Changes
from sidecar.composition.following.followed_lists import FollowedList, Standing
from sidecar.composition.following.slots import NO_SLOTS, Slots, first_slots
from sidecar.composition.following.term_changes import TermChanges, Verdict
from sidecar.composition.kernels import Kernels
from sidecar.composition.list_fetcher import ListFetcher
from sidecar.composition.list_store import ListStore
from sidecar.composition.lists import DEAD, Docs, TermList
from sidecar.composition.snapshots import Snapshot
from sidecar.search.plans import Leaf

# The longest that the event loop is held, in seconds.
_TURN = 0.0003
# A list of more postings is worked on in a thread.
_ON_THE_LOOP = 30_000


class _Scores(Struct, frozen=True):
    """A term's list as it was fetched, with the statistics that gave its scores."""

    leaf: Leaf
    listed: TermList
    slots: Docs
    statistics: Sequence[tuple[int, int]]
    field: FieldScoring


class Update:
    def __init__(
        self, lists: ListStore, fetcher: ListFetcher, kernels: Kernels, engine: Engine, clock: Callable[[], float]
    ) -> None:
        self._lists, self._fetcher, self._kernels, self._engine, self._clock = lists, fetcher, kernels, engine, clock
        self._turn_began = clock()

    async def apply(self, old: Snapshot, new: Snapshot, changes: Changes) -> None:
        self._new, self._changes, self._followed = new, changes, new.followed
        self._old, self._after = old, new.slots
        await self._drop_lost(old)
        await self._adopt_fetched(old)
        for field, by_shard in changes.fields.items():
            new.note_field(field, [each.field for each in by_shard])
            self._followed.obstacles.pop(field, None)
            for shard, terms in enumerate(by_shard):
                await self._add_terms(field, shard, terms)
        await self._add_clauses()
        if self._after.dead > len(self._after.docs) / 2:
            await self._renumber()

    async def _drop_lost(self, old: Snapshot) -> None:
        for key in list(old.fetched):
            self._lists.store.pop(key, None)
            await self._take_turns()
        followed, changes = self._followed, self._changes
        followed.obstacles |= changes.obstacles
        lost = [each for leaf, each in followed.clauses.items() if leaf not in changes.clauses]
        for field in followed.terms.keys() - changes.fields.keys():
            lost += followed.terms.pop(field).values()
        for each in lost:
            self._lists.drop(each)
            await self._take_turns()

    async def _adopt_fetched(self, old: Snapshot) -> None:
        fields = {name: _earlier_scoring(old.fields.get(name), each) for name, each in self._changes.fields.items()}
        terms = []
        for stored in self._changes.fetched:
            leaf, listed = stored.leaf, stored.list
            if leaf in self._changes.clauses:
                bits = listed.scores.view(np.uint32)
                self._lists.put_followed(self._followed.add(leaf, self._slots_in(listed), bits, ()))
            elif leaf and leaf.term and (field := fields.get(leaf.term[0])):
                statistics = stored.statistics or _earlier_term(leaf.term[1], self._changes.fields[leaf.term[0]])
                terms += [_Scores(leaf, listed, self._slots_in(listed), statistics, field)] if statistics else []
            await self._take_turns()
        self._followed.factor = self._followed.factor or self._factor_of(terms)
        for each in terms if self._followed.factor else ():
            if (codes := await self._codes_of(each)) is not None:
                followed = self._followed.add(each.leaf, each.slots, codes, [count for count, _ in each.statistics])
                followed.standing = self._standing_of(each)
                self._lists.put_followed(followed)
            await self._take_turns()

    def _slots_in(self, listed: TermList) -> Docs:
        return self._changes.earlier.of(listed.docs) if self._old.slots is NO_SLOTS else listed.docs

    def _factor_of(self, terms: Sequence[_Scores]) -> float | None:
        for each in sorted((each for each in terms if each.listed.total), key=lambda each: each.listed.total)[:8]:
            fitting = [factor for factor in FACTORS if self._decoded(each, factor, None) is not None]
            if len(fitting) == 1:
                return fitting[0]
        return None

    def _standing_of(self, scores: _Scores) -> Standing:
        """Rights may have been narrowed for a while between two proofs, and the list fetched just then.

        It was not, if it has all the term's documents. Nor, on OpenSearch, if it has any and its scores are BM25's:
        a mask leaves no postings, and a new document filter adds to the scores.
        """
        new, count = self._new, scores.listed.total
        would_show = count and new.schema.is_opensearch and not new.has_added_scores
        is_whole = count == sum(doc_freq for doc_freq, _ in scores.statistics)
        return Standing.PROVED if is_whole or would_show or not new.caller.authenticated else Standing.UNPROVED

    async def _codes_of(self, scores: _Scores) -> Docs | None:
        slots, factor = scores.slots, self._followed.factor
        assert factor is not None
        decode = partial(self._decoded, scores, factor)
        codes = await asyncio.to_thread(decode, None) if len(slots) > _ON_THE_LOOP else decode(None)
        if codes is None or codes.all():
            return codes
        is_live = self._after.docs.take(slots) != DEAD
        if (wanted := (codes == AMBIGUOUS) & is_live).any():
            known = await self._ask_frequencies(scores, wanted)
            codes = None if known is None else await asyncio.to_thread(decode, known)
        return codes if codes is not None and codes[is_live].all() else None

    def _decoded(self, scores: _Scores, factor: float, known: Docs | None) -> Docs | None:
        earlier, boost = self._changes.earlier, scores.leaf.boost * factor
        shards = earlier.docs.take(scores.slots) >> np.uint32(earlier.bits) if earlier.shards > 1 else scores.slots
        return self._kernels.loaded.decoded(scores.listed, shards, boost, scores.statistics, scores.field, known)

    async def _ask_frequencies(self, scores: _Scores, wanted: np.typing.NDArray[np.bool_]) -> Docs | None:
        """A version's frequencies are the same in every reader, so the new one can tell them."""
        term, docs = scores.leaf.term, self._after.docs.take(scores.slots[wanted])
        assert term is not None
        told = await self._fetcher.fetch_frequencies(self._new, term, docs, self._engine)
        if told is None or not told.total or told.scores.max() > MAX_FREQUENCY:
            self._followed.obstacles[term[0]] = "has ambiguous scores, and the engine does not tell frequencies"
            return None
        places = told.docs.searchsorted(scores.slots)
        is_told = told.docs.take(places, mode="clip") == scores.slots
        return np.where(is_told, told.scores.take(places, mode="clip"), 0).astype(np.uint32)

    async def _add_terms(self, field: str, shard: int, changes: TermChanges) -> None:
        if (held := self._followed.terms.get(field)) is None:
            return
        slots = self._after.of(self._changes.new_docs[shard]).tolist()
        for term, (places, codes) in changes.postings.items():
            if (followed := held.get(term)) is not None:
                followed.doc_freqs[shard] += len(places)
                if not followed.append(own := [slots[place] for place in places], codes):
                    await self._compact(followed, self._after, own, codes)
                await self._take_turns()
        for term, followed in list(held.items()) if changes.verdict is Verdict.UNEXPLAINED else ():
            if (read := changes.terms.get(term)) is not None:
                followed.doc_freqs[shard] = read.doc_freq
            elif changes.field.doc_count:
                followed.lacks_statistics = self._followed.lacks_statistics = True
            else:
                followed.doc_freqs[shard] = 0
            await self._take_turns()

    async def _add_clauses(self) -> None:
        for leaf, part in self._changes.clauses.items():
            if (followed := self._followed.clauses.get(leaf)) is not None and part.total:
                is_new = part.docs >= len(self._changes.earlier.docs)  # Another shard may have the same `_seq_no`.
                slots, bits = part.docs[is_new], part.scores[is_new].view(np.uint32)
                if not followed.append(slots, bits):
                    await self._compact(followed, self._after, slots.tolist(), bits.tolist())

    async def _renumber(self) -> None:
        """Once most slots are dead."""
        slots = await asyncio.to_thread(first_slots, self._new.directory)
        for followed in self._followed.all():
            await self._compact(followed, slots)
            await self._take_turns()
        self._new.slots = slots

    async def _compact(
        self, followed: FollowedList, into: Slots, slots: Sequence[int] = (), codes: Sequence[int] = ()
    ) -> None:
        """Takes its dead postings out, and adds these."""

        def compacted() -> tuple[Docs, Docs]:
            live, places = self._after.renumbered(followed.slots, into)
            more_slots, more_codes = np.array(slots, np.uint32), np.array(codes, np.uint32)
            return np.append(live, more_slots), np.append(followed.codes[places], more_codes)

        followed.replace(*await asyncio.to_thread(compacted) if followed.length > _ON_THE_LOOP else compacted())
        if self._lists.store.peek(followed.key) is followed:
            self._lists.put_followed(followed)

    async def _take_turns(self) -> None:
        if self._clock() - self._turn_began > _TURN:
            await asyncio.sleep(0)
            self._turn_began = self._clock()


def _earlier_scoring(known: Sequence[FieldStatistics] | None, by_shard: Sequence[TermChanges]) -> FieldScoring | None:
    if known is None and all(each.verdict is Verdict.EXPLAINED for each in by_shard):
        known = [each.earlier_field for each in by_shard]
    return scoring_of(known) if known else None


def _earlier_term(term: str, by_shard: Sequence[TermChanges]) -> list[tuple[int, int]] | None:
    is_explained = all(each.verdict is Verdict.EXPLAINED for each in by_shard)
    return [each.earlier_term(term) for each in by_shard] if is_explained else None

"""Hands the lists of one snapshot on to the next, with what has changed. Neither snapshot serves meanwhile."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import TypeVar

import numpy as np
from msgspec import Struct

from sidecar.cluster.engine import Engine
from sidecar.cluster.term_vectors import FieldStatistics
from sidecar.index.following.changes import Changes
from sidecar.index.following.editors import Editor, Scored
from sidecar.index.following.followed_lists import CLAUSES, FollowedList, name_of
from sidecar.index.following.slots import NO_SLOTS, Slots, first_slots
from sidecar.index.following.term_changes import TermChanges, Verdict
from sidecar.index.list_fetcher import ListFetcher
from sidecar.index.list_store import ListStore
from sidecar.index.postings.bm25 import AMBIGUOUS, FACTORS, MAX_FREQUENCY, FieldScoring
from sidecar.index.postings.lists import DEAD, Docs, Scores, TermList
from sidecar.index.snapshots import Snapshot, scoring_of
from sidecar.query.plans import Leaf

T = TypeVar("T")

# The longest that the event loop is held, in seconds.
_TURN = 0.0003
# A list of more postings is worked on in a thread.
_ON_THE_LOOP = 30_000
# So many of the shortest lists are tried to learn the engine's factor.
_TRIED = 8


class _Scores(Struct, frozen=True):
    """A term's list as it was fetched, with the statistics that gave its scores."""

    leaf: Leaf
    slots: Docs
    scores: Scores
    statistics: Sequence[tuple[int, int]]
    field: FieldScoring


class Update:
    def __init__(
        self,
        lists: ListStore,
        editor: Editor,
        fetcher: ListFetcher,
        engine: Engine,
        clock: Callable[[], float],
    ) -> None:
        self._lists, self._editor, self._fetcher = lists, editor, fetcher
        self._engine, self._clock, self._turn_began = engine, clock, clock()

    async def apply(self, old: Snapshot, new: Snapshot, changes: Changes) -> None:
        self._new, self._changes, self._followed, self._common = new, changes, new.followed, new.followed.common
        self._old, self._after = old, new.slots
        await self._drop_lost(old)
        await self._adopt_clauses()
        await self._adopt_terms()
        for field, by_shard in changes.fields.items():
            new.note_field(field, [each.field for each in by_shard])
            self._common.obstacles.pop(field, None)
            for shard, terms in enumerate(by_shard):
                await self._add_terms(field, shard, terms)
            if any(each.verdict is Verdict.UNEXPLAINED for each in by_shard):
                await self._start_epoch(field, by_shard)
        await self._add_clauses()
        if self._after.dead > len(self._after.docs) / 2:
            await self._renumber()

    async def _drop_lost(self, old: Snapshot) -> None:
        for key in list(old.fetched):
            self._lists.store.pop(key, None)
            await self._take_turns()
        self._common.obstacles |= self._changes.obstacles
        async for each in self._editor.of_field(CLAUSES):
            if each.state.leaf not in self._changes.clauses:
                self._editor.drop(each)
        for field in self._followed.fields - self._changes.fields.keys():
            await self._editor.drop_field(field)

    async def _adopt_clauses(self) -> None:
        for leaf in [each.leaf for each in self._changes.fetched if each.leaf in self._changes.clauses]:
            if postings := await self._postings_of(leaf):
                slots, scores = postings
                new_list = partial(self._followed.new_list, leaf, slots, scores.view(np.uint32), ())
                await self._editor.put(await _run(len(slots), new_list))

    async def _adopt_terms(self) -> None:
        """The shortest come first, since they show the factor soonest. Only one at a time is unpacked."""
        old, changes = self._old, self._changes
        fields = {name: _earlier_scoring(old.fields.get(name), each) for name, each in changes.fields.items()}
        terms = sorted((each for each in changes.fetched if each.leaf.term), key=lambda each: each.total)
        if self._common.factor is None:
            self._common.factor = await self._factor_of([each for each in terms if each.total], fields)
        for each in terms if self._common.factor else ():
            scores = await self._scores_of(each, fields)
            if scores is not None and (codes := await self._codes_of(scores)) is not None:
                doc_freqs = [count for count, _ in scores.statistics]
                followed = await _run(
                    each.total, partial(self._followed.new_list, each.leaf, scores.slots, codes, doc_freqs)
                )
                followed.state.unproved_at = None if self._is_proved(scores) else self._common.renewals
                await self._editor.put(followed)
            await self._take_turns()

    async def _scores_of(self, scored: Scored, fields: Mapping[str, FieldScoring | None]) -> _Scores | None:
        assert scored.leaf.term is not None
        name, term = scored.leaf.term
        if (field := fields.get(name)) is None:
            return None
        statistics = scored.statistics or _earlier_term(term, self._changes.fields[name])
        postings = await self._postings_of(scored.leaf) if statistics else None
        return _Scores(scored.leaf, *postings, statistics, field) if postings and statistics else None

    async def _postings_of(self, leaf: Leaf) -> tuple[Docs, Scores] | None:
        def with_slots(listed: TermList) -> tuple[Docs, Scores]:
            docs, scores = listed.postings()
            return self._changes.earlier.of(docs) if self._old.slots is NO_SLOTS else docs, scores

        listed = await self._editor.read_scored(self._old, leaf)
        return None if listed is None else await _run(listed.length, partial(with_slots, listed))

    async def _factor_of(self, terms: Sequence[Scored], fields: Mapping[str, FieldScoring | None]) -> float | None:
        tried = 0
        for each in terms:
            if (scores := await self._scores_of(each, fields)) is not None:
                decode = partial(self._decoded, scores, known=None)
                fitting = [one for one in FACTORS if await _run(each.total, partial(decode, one)) is not None]
                if len(fitting) == 1:
                    return fitting[0]
                if (tried := tried + 1) == _TRIED:
                    break
            await self._take_turns()
        return None

    def _is_proved(self, scores: _Scores) -> bool:
        """Rights may have been narrowed for a while between two proofs, and the list fetched just then.

        It was not, if it has all the term's documents. Nor, on OpenSearch, if it has any and its scores are BM25's:
        a mask leaves no postings, and a new document filter adds to the scores.
        """
        new, count = self._new, len(scores.slots)
        would_show = count > 0 and new.schema.is_opensearch and not new.has_added_scores
        is_whole = count == sum(doc_freq for doc_freq, _ in scores.statistics)
        return is_whole or would_show or not new.caller.authenticated

    async def _codes_of(self, scores: _Scores) -> Docs | None:
        slots, factor = scores.slots, self._common.factor
        assert factor is not None
        decode = partial(self._decoded, scores, factor)
        codes = await _run(len(slots), partial(decode, None))
        if codes is None or codes.all():
            return codes
        is_live = self._after.docs.take(slots) != DEAD
        if (wanted := (codes == AMBIGUOUS) & is_live).any():
            known = await self._ask_frequencies(scores, wanted)
            codes = None if known is None else await asyncio.to_thread(decode, known)
        return codes if codes is not None and codes[is_live].all() else None

    def _decoded(self, scores: _Scores, factor: float, known: Docs | None) -> Docs | None:
        from sidecar.index.postings.frequency_kernel import decoded  # It takes numba, which is loaded by now.

        earlier, boost = self._changes.earlier, scores.leaf.boost * factor
        shards = earlier.docs.take(scores.slots) >> np.uint32(earlier.bits) if earlier.shards > 1 else scores.slots
        return decoded(scores.scores, shards, boost, scores.statistics, scores.field, known)

    async def _ask_frequencies(self, scores: _Scores, wanted: np.typing.NDArray[np.bool_]) -> Docs | None:
        """A version's frequencies are the same in every reader, so the new one can tell them."""
        term, docs = scores.leaf.term, self._after.docs.take(scores.slots[wanted])
        assert term is not None
        told = await self._fetcher.fetch_frequencies(self._new, term, docs, self._engine)
        if told is None or not told.total or told.plain_scores.max() > MAX_FREQUENCY:
            self._common.obstacles[term[0]] = "has ambiguous scores, and the engine does not tell frequencies"
            return None
        slots, frequencies = told.postings()
        places = slots.searchsorted(scores.slots)
        is_told = slots.take(places, mode="clip") == scores.slots
        return np.where(is_told, frequencies.take(places, mode="clip"), 0).astype(np.uint32)

    async def _add_terms(self, field: str, shard: int, changes: TermChanges) -> None:
        slots = self._after.of(self._changes.new_docs[shard]).tolist()
        for term, (places, codes) in changes.postings.items():
            if (followed := self._editor.get(field, term.encode())) is not None:
                followed.count_documents(shard, followed.state.doc_freqs[shard] + len(places))
                await self._append(followed, [slots[place] for place in places], codes)
            await self._take_turns()

    async def _start_epoch(self, field: str, by_shard: Sequence[TermChanges]) -> None:
        """Any term's statistics may have moved on some shards. Only those that were read there still have any."""
        earlier, self._common.lacks_statistics = self._common.epochs.get(field, 0), True
        self._common.epochs[field] = earlier + 1
        moved = {shard: each for shard, each in enumerate(by_shard) if each.verdict is Verdict.UNEXPLAINED}
        read = [each.terms for each in moved.values() if each.field.doc_count]
        for term in set(read[0]).intersection(*read[1:]) if read else ():
            followed = self._editor.get(field, term.encode())
            if followed is not None and (followed.state.epoch == earlier or len(moved) == len(by_shard)):
                for shard, each in moved.items():
                    followed.count_documents(shard, each.terms[term].doc_freq if each.field.doc_count else 0)
                followed.state.epoch = earlier + 1
                self._editor.note_change(followed)
            await self._take_turns()

    async def _add_clauses(self) -> None:
        for leaf, part in self._changes.clauses.items():
            if (followed := self._editor.get(CLAUSES, name_of(leaf))) is not None and part.total:
                slots, scores = part.postings()
                is_new = slots >= len(self._changes.earlier.docs)  # Another shard may have the same `_seq_no`.
                await self._append(followed, slots[is_new].tolist(), scores[is_new].view(np.uint32).tolist())

    async def _append(self, followed: FollowedList, slots: Sequence[int], codes: Sequence[int]) -> None:
        if followed.append(slots, codes):
            self._editor.note_change(followed)
        else:
            await self._compact(followed, self._after, slots, codes)

    async def _renumber(self) -> None:
        """Once most slots are dead."""
        slots = await asyncio.to_thread(first_slots, self._new.directory)
        for field in (CLAUSES, *self._followed.fields):
            async for followed in self._editor.of_field(field):
                await self._compact(followed, slots)
                await self._take_turns()
        self._new.slots = slots

    async def _compact(
        self, followed: FollowedList, into: Slots, slots: Sequence[int] = (), codes: Sequence[int] = ()
    ) -> None:
        """Takes its dead postings out, and adds these."""

        def compacted() -> FollowedList:
            own_slots, own_codes = followed.postings()
            live, places = self._after.renumbered(own_slots, into)
            more_slots, more_codes = np.array(slots, np.uint32), np.array(codes, np.uint32)
            other = FollowedList(self._followed, copy(followed.state))
            other.replace(np.append(live, more_slots), np.append(own_codes[places], more_codes))
            return other

        if await self._editor.read_packed(followed):
            await self._editor.put(await _run(followed.state.length, compacted))
        else:
            self._editor.drop(followed)

    async def _take_turns(self) -> None:
        if self._clock() - self._turn_began > _TURN:
            await asyncio.sleep(0)
            self._turn_began = self._clock()


async def _run(postings: int, work: Callable[[], T]) -> T:
    return await asyncio.to_thread(work) if postings > _ON_THE_LOOP else work()


def _earlier_scoring(known: Sequence[FieldStatistics] | None, by_shard: Sequence[TermChanges]) -> FieldScoring | None:
    if known is None and all(each.verdict is Verdict.EXPLAINED for each in by_shard):
        known = [each.earlier_field for each in by_shard]
    return scoring_of(known) if known else None


def _earlier_term(term: str, by_shard: Sequence[TermChanges]) -> list[tuple[int, int]] | None:
    is_explained = all(each.verdict is Verdict.EXPLAINED for each in by_shard)
    return [each.earlier_term(term) for each in by_shard] if is_explained else None

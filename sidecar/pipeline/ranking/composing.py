"""WHICH HITS, by composition: from the lists alone, or with one narrowed request to the engine."""

import asyncio
from collections.abc import Sequence
from functools import partial
from math import inf
from typing import NamedTuple

from sidecar.composition import pages
from sidecar.composition.lists import TermList
from sidecar.composition.max_score import TooMuchWork
from sidecar.composition.proof import NO_LIST, ROUNDING, Outcome, rank
from sidecar.pipeline.analyses import Analyses, Analyzer
from sidecar.pipeline.job import Job
from sidecar.pipeline.ledger import Account
from sidecar.pipeline.ranking import term_sets
from sidecar.pipeline.ranking.filling import ADVANCE
from sidecar.pipeline.ranking.snapshots import Held, Snapshot, Stream
from sidecar.pipeline.ranking.stocking import Stock
from sidecar.pipeline.ranking.warming import Warmer
from sidecar.search.plans import Leaf, NotComposable, Plan, plan_for, rounds_alike
from sidecar.search.ranking import Ranking
from sidecar.search.shapes import Shape, texts_in
from sidecar.telemetry.metrics import Metrics

# In look-ups of a document in a list. More than the first is done in a thread; more than the second, by the engine.
_WORK_ON_THE_LOOP, _WORK_IN_A_THREAD = 60_000, 1_500_000
_MAX_THREADS = 2
_MAX_CANDIDATES = 200
# The engine walks a remainder's postings in full, where by itself it would skip most.
_MAX_REMAINDER = 3000
# The share of a search that composing it must save. Few are composed at first, so each stands for several.
_WORTH_LISTS, _WEIGHT = 0.3, 4


class Composed(NamedTuple):
    ranking: Ranking
    fetched_at: float
    """Of its oldest list."""
    snapshot: Snapshot
    is_stale: bool = False
    is_approximate: bool = False


class Shortlist(NamedTuple):
    outcome: Outcome
    seq_nos: list[int]
    remainder: list[Leaf]
    track: float
    slack: float
    fetched_at: float
    snapshot: Snapshot


class Composer:
    def __init__(self, stock: Stock, analyses: Analyses, warmer: Warmer | None, metrics: Metrics) -> None:
        self._stock, self._analyses, self._warmer, self._seconds = stock, analyses, warmer, metrics.composition_seconds
        self._threads = 0

    def takes(self, job: Job) -> bool:
        shape = job.parts.shape
        if shape is None or not _is_composable(job, shape) or pages.tracking_of(job.parts) is None:
            return False
        return self.backed_off(job) is None

    def backed_off(self, job: Job) -> Account | None:
        for plan in ("ranking", "highlighted") if job.parts.highlight is not None else ("ranking",):
            if not (account := self._stock.ledger.account("composition", plan, job.target)).is_open:
                return account
        return self._stock.resting(job)

    def note_saving(self, job: Job, snapshot: Snapshot, saved: float) -> None:
        """Documents pile up for every query, but snippets only for the same terms. So lists may never pay."""
        share = max(saved / (job.kind.work or 1), -1)
        job.kind.note_composed(share)
        half_the_stake = ADVANCE * job.kind.work + self._stock.filler.stake * snapshot.ordinary / 2
        if job.parts.highlight is not None and snapshot.debt > half_the_stake:
            account = self._stock.ledger.account("composition", "highlighted", job.target)
            account.judge(_WEIGHT * (share - _WORTH_LISTS), "highlighting the missing hits costs nearly a whole search")

    async def compose(self, job: Job, *, may_narrow: bool) -> Composed | Shortlist | None:
        """For a search that it takes."""
        shape, track = job.parts.shape, pages.tracking_of(job.parts)
        assert shape is not None and track is not None
        if (stream := self._stock.stream_for(job)) is None or (plan := self._plan(job, stream, shape)) is None:
            return None
        if self._warmer is not None and not stream.is_warmed:
            self._warmer.start(job, stream, shape)
        snapshot, former = stream.snapshot, stream.former
        cover = term_sets.covered(plan, snapshot, partial(self._held, job, snapshot))
        lists = [held.list if held else None for held in cover[1]]
        job.later(stream.account, self._stock.note_search, job, stream, plan.leaves, lists)
        if (
            job.lookup.is_current
            and snapshot.token is job.token
            and (composed := await self._from(job, stream, snapshot, cover, track, may_narrow))
        ):
            if cover[0] is plan and isinstance(composed, Composed) and term_sets.can_be_covered(plan):
                job.later(
                    stream.account, term_sets.note_sets, self._stock, stream, plan.leaves, list(filter(None, cover[1]))
                )
            return composed
        if (
            former is not None
            and job.lookup.at - former.token.confirmed_at < job.lookup.watch.rules.max_stale
            and former.token.schemas == job.token.schemas
        ):
            composed = await self._from(
                job, stream, former, term_sets.covered(plan, former, partial(self._held, job, former)), track, False
            )
            return composed._replace(is_stale=True) if isinstance(composed, Composed) else None
        return None

    def lacking(self, job: Job, shape: Shape) -> list[str] | None:
        """The terms and clauses that have no usable list. None if this search cannot be composed."""
        if not _is_composable(job, shape) or (stream := self._stock.stream_for(job)) is None:
            return None
        if (plan := self._plan(job, stream, shape, again=True)) is None:
            return ["words that are not analysed yet"]
        helds = ((leaf, self._stock.store.peek(stream.snapshot.key(leaf))) for leaf in plan.leaves)
        return [
            ":".join(leaf.term) if leaf.term else leaf.clause.decode()
            for leaf, held in helds
            if held is None or held.arrived_at > job.token.read_at
        ]

    def _plan(self, job: Job, stream: Stream, shape: Shape, *, again: bool = False) -> Plan | None:
        (schema,) = job.token.schemas.values()
        known: dict[tuple[str, str], list[str] | None] = {}
        for text in texts_in(shape):
            for field, _ in text.fields:
                analyzer = Analyzer(self._analyses, job, schema.text_fields[field].search_analyzer)
                for word in text.words:
                    tokens = analyzer.use(word)
                    known[field, word] = None if tokens is None else [token.term for token in tokens]
                unknown = [word for word in text.words if known[field, word] is None]
                if unknown and not again and stream.account.is_open:
                    then = partial(self._note_analysed, job, stream, shape, field, unknown)
                    self._analyses.want(analyzer, unknown, stream.account, then)
        try:
            return plan_for(shape, lambda field, word: known[field, word])
        except NotComposable:
            return None

    def _note_analysed(self, job: Job, stream: Stream, shape: Shape, field: str, words: list[str]) -> None:
        """A word's first use counts too, though its terms were not known then."""
        (schema,) = job.token.schemas.values()
        analyzer = Analyzer(self._analyses, job, schema.text_fields[field].search_analyzer)
        new = {(field, token.term) for word in words for token in analyzer(word) or ()}
        if plan := self._plan(job, stream, shape, again=True):
            self._stock.note_uses(job, stream, [leaf for leaf in plan.leaves if leaf.term in new])

    def _held(self, job: Job, snapshot: Snapshot, leaf: Leaf) -> Held | None:
        store, key, watch = self._stock.store, snapshot.key(leaf), job.lookup.watch
        if (held := store.peek(key)) is None or held.arrived_at > snapshot.token.read_at:
            return None
        is_former = snapshot.token is not watch.token
        if (
            held.fetched_at < job.since
            or held.stamp.void
            or not (is_former or watch.holds(held.stamp, held.fetched_at, job.lookup.at))
        ):
            del store[key]
            return None
        store.touch(key)
        return held if leaf.scored or held.list.floor is None else None

    async def _from(
        self, job: Job, stream: Stream, snapshot: Snapshot, cover: term_sets.Cover, track: float, may_narrow: bool
    ) -> Composed | Shortlist | None:
        plan, helds, members = cover
        remainder = [leaf for leaf, held in zip(plan.leaves, helds, strict=True) if held is None]
        if remainder and not (may_narrow and self._can_supply(stream, remainder, len(helds))):
            return None
        directory = snapshot.directory  # The snapshot may end while a thread ranks.
        began, lists = job.clock(), [held.list if held else NO_LIST for held in helds]
        truncated = [each.floor is not None for each in lists]
        # Sums over several truncated lists are hardly ever proved.
        if sum(truncated) > 1 and not (may_narrow or job.lookup.watch.rules.approximate):
            return None
        if (
            outcome := await self._rank(plan, lists, job.window.end, track, is_sure=not (remainder or any(truncated)))
        ) is None:
            return None
        fetched_at = min(held.fetched_at for held in helds if held)
        if outcome.is_proved or (job.lookup.watch.rules.approximate and not remainder):
            ((index, schema),) = job.token.schemas.items()
            hits, best = pages.page_of(
                outcome,
                directory,
                lists,
                members if job.parts.highlight is not None else None,
                job.window,
                index,
                schema.shards,
            )
            ranking = Ranking(pages.opening(job.parts, schema.shards, outcome.total, track, best), hits, pages.CLOSING)
            self._seconds.observe(job.clock() - began)
            return Composed(ranking, fetched_at, snapshot, is_approximate=not outcome.is_proved)
        if not may_narrow or len(outcome.docs) > _MAX_CANDIDATES + job.window.end or track == inf:
            return None
        slack = 0.0 if rounds_alike(plan.root) else ROUNDING
        return Shortlist(outcome, directory.seq_nos(outcome.docs, lists), remainder, track, slack, fetched_at, snapshot)

    def _can_supply(self, stream: Stream, remainder: Sequence[Leaf], leaves: int) -> bool:
        """A term whose list was never seen is most likely rare."""
        postings = sum(self._stock.wish(stream, leaf).total or 0 for leaf in remainder if leaf.is_analysed)
        return len(remainder) < leaves and all(leaf.scored for leaf in remainder) and postings <= _MAX_REMAINDER

    async def _rank(
        self, plan: Plan, lists: list[TermList], depth: int, track: float, *, is_sure: bool
    ) -> Outcome | None:
        """Much work is done only where it is sure to spare the engine."""
        try:
            return rank(plan, lists, depth, track, _WORK_ON_THE_LOOP)
        except TooMuchWork:
            if not is_sure or self._threads == _MAX_THREADS:
                return None
        self._threads += 1
        try:
            return await asyncio.to_thread(rank, plan, lists, depth, track, _WORK_IN_A_THREAD)
        except TooMuchWork:
            return None
        finally:
            self._threads -= 1


def _is_composable(job: Job, shape: Shape) -> bool:
    resolution = job.token.resolution
    if len(resolution.indices) != 1 or resolution.is_routed or not job.lookup.watch.rules.composition:
        return False
    (schema,) = job.token.schemas.values()
    if schema.may_skip_shards and (resolution.alias_definitions or b'"bool":' in job.lookup.search.body):
        return False
    return all(field in schema.text_fields for text in texts_in(shape) for field, _ in text.fields)

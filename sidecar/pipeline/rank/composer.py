"""RANK, by composition: a search's words become a plan, and the plan's lists are summed."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from msgspec import Struct

from sidecar.controls.admission import with_search
from sidecar.controls.attempts import Attempt
from sidecar.execute import pages
from sidecar.execute.collector import Collector, filters_of
from sidecar.execute.kernels.loading import Kernels
from sidecar.execute.outcome import Collected
from sidecar.execute.suspects import are_ruled_out
from sidecar.execute.term_sets import TermSets
from sidecar.freshness.lookups import Lookup
from sidecar.index.added_scores import with_added_score
from sidecar.index.columns.column import Column
from sidecar.index.columns.loader import ColumnLoader
from sidecar.index.copies import Copies
from sidecar.index.following.follower import Follower
from sidecar.index.following.slots import NO_SLOTS
from sidecar.index.list_fetcher import ListFetcher
from sidecar.index.list_store import ListStore
from sidecar.index.postings.lists import TermList
from sidecar.index.scheduling import Scheduler
from sidecar.index.shared.lists import SharedLists
from sidecar.index.snapshots import Snapshot
from sidecar.pipeline.rank.obstacles import obstacle_of
from sidecar.pipeline.rank.plan_lists import PlanLists
from sidecar.pipeline.rank.planner import Planner
from sidecar.pipeline.rank.warming import Warmer
from sidecar.query.facets import columns_of
from sidecar.query.java import Unsure
from sidecar.query.plans import Leaf, NotComposable, Plan
from sidecar.query.ranking import Ranking
from sidecar.query.shapes import texts_in
from sidecar.query.shared_terms import suspects_in
from sidecar.telemetry.metrics import Metrics

_MOST_SAVED_UP = 30


class Composed(Struct, frozen=True, gc=False):
    ranking: Ranking
    snapshot: Snapshot
    is_stale: bool
    is_approximate: bool
    is_from_whole_lists: bool
    proved_at: float
    """When the caller's rights were last shown to be those of all that it was made from."""


class Composer:
    def __init__(
        self,
        lists: ListStore,
        shared: SharedLists,
        term_sets: TermSets,
        scheduler: Scheduler,
        columns: ColumnLoader,
        fetcher: ListFetcher,
        follower: Follower,
        planner: Planner,
        copies: Copies,
        kernels: Kernels,
        warmer: Warmer | None,
        metrics: Metrics,
    ) -> None:
        self._lists, self._term_sets, self._scheduler, self._fetcher = lists, term_sets, scheduler, fetcher
        self._planner, self._copies, self._kernels, self._warmer = planner, copies, kernels, warmer
        self._shared, self._follower, self._columns = shared, follower, columns
        self._plan_lists = PlanLists(lists, shared, scheduler, columns)
        self._seconds = metrics.composition_seconds.labels()

    def snapshot_for(self, attempt: Attempt) -> Snapshot | None:
        """None if the search cannot be composed, or it is not known yet which shard copies it would go to."""
        if obstacle_of(attempt) or not attempt.baseline.composition.is_open:
            return None
        if attempt.token.has_single_copies:
            return self._lists.snapshot_for(attempt, None)
        if (chosen := self._copies.choose(attempt)) is None:
            return None
        snapshot = self._lists.snapshot_for(attempt, chosen.nodes)
        snapshot.custom_preference = chosen.custom_preference
        return snapshot

    def note_demand(self, attempt: Attempt, snapshot: Snapshot) -> None:
        demand, token = snapshot.demand, snapshot.watch.token
        if token is not demand.token and token is not None:
            demand.note_change(token, is_followed=not self._follower.obstacle(snapshot, attempt.text_fields))
        seconds = attempt.baseline.cost.engine * self._follower.workers
        demand.seconds = with_search(demand.seconds, seconds, attempt.lookup)
        attempt.lookup.needs_proofs |= snapshot.is_admitted
        if not snapshot.is_ready:
            self._follower.join_if_behind(snapshot)

    def start_if_due(self, snapshot: Snapshot, lookup: Lookup) -> None:
        """A snapshot is made ready once the searches have cost as much as that will."""
        if not snapshot.is_busy and (self._lists.admit_if_due(snapshot, lookup) or self._warmer is not None):
            self._scheduler.later(snapshot, ())

    async def compose(self, attempt: Attempt, snapshot: Snapshot) -> Composed | None:
        """For a snapshot that is ready, or is about to be."""
        lookup = attempt.lookup
        if not self._kernels.are_ready:
            return None
        is_current = snapshot.is_ready and snapshot.is_current(lookup.at)
        if not is_current or lookup.is_due_for_renewal(snapshot.proved_at):
            snapshot = await self._follower.caught_up(attempt, snapshot)
            if not (snapshot.is_ready and snapshot.may_serve(lookup.at, lookup.since)):
                return None
            is_current = snapshot.is_current(lookup.at)
        lookup.watch.composable_searches = min(lookup.watch.composable_searches + is_current, _MOST_SAVED_UP)
        is_stale = not (lookup.is_current and is_current)
        if is_stale and lookup.at - snapshot.token.confirmed_at >= lookup.watch.rules.max_stale:
            return None
        if not snapshot.is_prepared:  # It is from a state folder of format 1.
            self._scheduler.later(snapshot, ())
            if snapshot.has_added_scores is None and lookup.caller.authenticated:
                return None
        with suppress(Unsure):
            return await self._from_lists(attempt, snapshot, is_stale=is_stale)
        return None

    async def _from_lists(self, attempt: Attempt, snapshot: Snapshot, *, is_stale: bool) -> Composed | None:
        asked, columns = attempt.parts.collecting, dict[str, Column]()
        if asked.facets or asked.sort:
            fields = columns_of(asked.facets, asked.sort, snapshot.schema)
            if len(columns := self._columns.held(attempt, snapshot, fields)) < len(fields):
                return None
        plan = await self._plan(attempt, snapshot)
        if plan is None or plan.clauses >= attempt.token.settings.max_clauses:
            return None
        if snapshot.has_added_scores:
            plan = with_added_score(plan)
        elif attempt.parts.highlight is None and snapshot.term_sets:
            plan = self._term_sets.cover(snapshot, plan)
        filters = filters_of(attempt) if asked.facets or asked.post_filter else []
        suspects = [each.term for each in suspects_in(plan, lambda leaf: True)] if plan.reaches else []
        if (held := await self._plan_lists.get(attempt, snapshot, plan, filters + suspects)) is None:
            return None
        began = attempt.clock()
        collector = Collector(self._kernels, self._fetcher, attempt, snapshot, plan, held, filters, columns)
        if plan.reaches and not are_ruled_out(plan, held, snapshot.layout):
            return None
        found = await collector.collect()
        if snapshot.is_dead:
            return None
        ranking = self._page(attempt, snapshot, plan, collector.lists[: len(plan.leaves)], found)
        self._seconds.observe(attempt.clock() - began)
        proved_at = min([snapshot.proved_at, *(column.fetched_at for column in columns.values())])
        return Composed(ranking, snapshot, is_stale, not found.is_proved, collector.has_whole_lists, proved_at)

    def _page(
        self, attempt: Attempt, snapshot: Snapshot, plan: Plan, lists: Sequence[TermList], found: Collected
    ) -> Ranking:
        parts, start = attempt.parts, attempt.window.start
        if attempt.lookup.search.template.is_count:
            return pages.count_of(found, snapshot.schema.shards)
        ranking = pages.page_of(found, start, snapshot.directory, snapshot.index, parts, attempt.baseline.phases or b"")
        ranking.terms = plan.terms
        if parts.highlight is None:
            if snapshot.slots is NO_SLOTS and self._term_sets.is_due(plan):
                asyncio.get_running_loop().call_soon(self._term_sets.count, snapshot, plan.leaves, lists)
        elif parts.is_plain and not plan.keywords and plan.terms is not None:
            docs = snapshot.slots.of(found.docs[start:])
            ranking.note_terms_of_hits = partial(
                pages.note_terms, ranking.hits, docs, plan.leaves, lists, snapshot.schema
            )
        return ranking

    def explain(self, attempt: Attempt) -> tuple[bool, str]:
        """Whether it would be composed, and why."""
        if obstacle := obstacle_of(attempt):
            return False, f"Composition does not take it: {obstacle}."
        if (shape := attempt.shape) is None:
            return False, "Composition does not take it: its text is not one of plain words."
        if not attempt.baseline.composition.is_open:
            return False, f"Composition has backed off: {attempt.baseline.composition.reason}."
        if (snapshot := self.snapshot_for(attempt)) is None:
            return False, "Composition has yet to learn which shard copies its `preference` leads to."
        if not self._kernels.are_ready:
            return False, "Composition starts once its kernels are compiled."
        if not snapshot.is_ready:
            return False, "Composition starts once the searches have cost as much as starting will."
        if not snapshot.may_serve(attempt.lookup.at, attempt.lookup.since):
            return False, "The engine answers until the lists have caught up with the index, or are renewed."
        try:
            plan = self._planner.plan_at_once(attempt.lookup, snapshot.schema, shape)
        except NotComposable:
            return False, "Composition lacks the analysis of a word, or cannot take what the words become."
        lacking = [leaf for leaf in plan.leaves if not self._shared.has(snapshot, leaf)]
        names = ", ".join(":".join(leaf.term) if leaf.term else leaf.clause.decode() for leaf in lacking)
        return (
            True,
            f"Composition would first fetch the lists of: {names}." if lacking else "Composition has all its lists.",
        )

    def explain_following(self, attempt: Attempt) -> list[str]:
        """Which of its lists would not outlive a write, and why."""
        if (snapshot := self.snapshot_for(attempt)) is None or (shape := attempt.shape) is None:
            return []
        lists: list[tuple[Leaf, TermList | None]] = []
        with suppress(NotComposable):
            leaves = self._planner.plan_at_once(attempt.lookup, snapshot.schema, shape).leaves
            lists = [(leaf, self._lists.peek(snapshot, leaf)) for leaf in leaves]
        obstacles = self._follower.obstacles(snapshot, attempt.text_fields, lists)
        return [f"Lists are dropped at a write: {each}." for each in obstacles] or ["Its lists follow writes."]

    async def _plan(self, attempt: Attempt, snapshot: Snapshot) -> Plan | None:
        if (shape := attempt.shape) is None:
            return None
        lookup, schema = attempt.lookup, snapshot.schema
        if self._warmer is not None and (text := next(texts_in(shape))).analyzer is None:
            self._warmer.start(snapshot, text, partial(self._planner.analyzer, lookup, schema))
        return await self._planner.plan(lookup, schema, shape, attempt if attempt.may_ask else None)

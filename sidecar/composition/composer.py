"""RANK, by composition: a search's words become a plan, and the plan's lists are summed."""

import asyncio
from contextlib import suppress
from functools import partial

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from sidecar.cluster.planner import Planner
from sidecar.composition import pages
from sidecar.composition.added_scores import with_added_score
from sidecar.composition.copies import Copies
from sidecar.composition.following.demand import start_seconds
from sidecar.composition.following.follower import Follower
from sidecar.composition.following.slots import NO_SLOTS
from sidecar.composition.kernels import Kernels
from sidecar.composition.list_fetcher import ListFetcher
from sidecar.composition.list_store import ListStore
from sidecar.composition.lists import TermList, term_list
from sidecar.composition.outcome import Outcome
from sidecar.composition.scheduling import Scheduler
from sidecar.composition.snapshots import Snapshot
from sidecar.composition.term_sets import TermSets
from sidecar.composition.warming import Warmer
from sidecar.controls.attempts import Attempt
from sidecar.search.parts import UNTRACKED
from sidecar.search.plans import Clauses, Leaf, NotComposable, Plan
from sidecar.search.ranking import Ranking
from sidecar.search.shapes import texts_in
from sidecar.telemetry.metrics import Metrics

_MOST_SAVED_UP = 30


class Composed(Struct, frozen=True, gc=False):
    ranking: Ranking
    snapshot: Snapshot
    is_stale: bool
    is_approximate: bool
    is_from_whole_lists: bool


class Composer:
    def __init__(
        self,
        lists: ListStore,
        term_sets: TermSets,
        scheduler: Scheduler,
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
        self._follower = follower
        self._seconds = metrics.composition_seconds.labels()

    def snapshot_for(self, attempt: Attempt) -> Snapshot | None:
        """None if the search cannot be composed, or it is not known yet which shard copies it would go to."""
        if not _is_composable(attempt) or not attempt.baseline.composition.is_open:
            return None
        nodes = None if attempt.token.has_single_copies else self._copies.nodes_for(attempt)
        return self._lists.snapshot_for(attempt, nodes) if nodes or attempt.token.has_single_copies else None

    def note_demand(self, attempt: Attempt, snapshot: Snapshot) -> None:
        demand, token = snapshot.demand, snapshot.watch.token
        if token is not demand.token and token is not None:
            demand.note_change(token, is_followed=not self._follower.obstacle(snapshot, attempt.parts.fields))
        demand.seconds += attempt.baseline.cost.engine

    def start_if_due(self, snapshot: Snapshot) -> None:
        """A snapshot is made ready once the searches have cost as much as that will."""
        is_due = snapshot.demand.seconds >= start_seconds(snapshot.token) or self._warmer is not None
        if is_due and not snapshot.is_busy:
            self._scheduler.later(snapshot, ())

    async def compose(self, attempt: Attempt, snapshot: Snapshot) -> Composed | None:
        """For a snapshot that is ready, or is about to be."""
        lookup, parts = attempt.lookup, attempt.parts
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
        if snapshot.has_added_scores is None and lookup.caller.authenticated:  # An earlier process saved it.
            self._scheduler.later(snapshot, ())
            return None
        plan = await self._plan(attempt, snapshot)
        if plan is None or plan.clauses >= attempt.token.settings.max_clauses:
            return None
        if snapshot.has_added_scores:
            plan = with_added_score(plan)
        elif parts.highlight is None and snapshot.term_sets:
            plan = self._term_sets.cover(snapshot, plan)
        held = self._lists.get_all(snapshot, plan.leaves)
        if missing := [leaf for leaf in plan.leaves if leaf not in held]:
            before = attempt.cost
            held |= await self._scheduler.in_place(attempt, snapshot, list(dict.fromkeys(missing)))
            attempt.count_as_investment(before)
            if snapshot.is_dead or not all(map(held.__contains__, missing)):
                return None
        lists = list(map(held.__getitem__, plan.leaves))
        began, are_whole = attempt.clock(), {each.floor for each in lists} == {None}
        assert parts.tracked is not None
        outcome = await self._kernels.rank(plan.root, lists, attempt.window.end, parts.tracked, snapshot.slots)
        if outcome and outcome.contenders is not None and not lookup.watch.rules.approximate:
            outcome = await self._settle(attempt, snapshot, plan, lists, outcome)
        if outcome is None or snapshot.is_dead or not (outcome.is_proved or lookup.watch.rules.approximate):
            return None
        ranking = pages.page_of(outcome, attempt.window.start, snapshot.directory, snapshot.index, parts)
        if parts.highlight is not None:
            ranking.terms, docs = plan.terms, snapshot.slots.of(outcome.docs[attempt.window.start :])
            ranking.note_terms_of_hits = partial(
                pages.note_terms, ranking.hits, docs, plan.leaves, lists, snapshot.schema
            )
        elif snapshot.slots is NO_SLOTS and self._term_sets.is_due(plan):
            asyncio.get_running_loop().call_soon(self._term_sets.count, snapshot, plan.leaves, lists)
        self._seconds.observe(attempt.clock() - began)
        return Composed(ranking, snapshot, is_stale, not outcome.is_proved, are_whole)

    def explain(self, attempt: Attempt) -> tuple[bool, str]:
        """Whether it would be composed, and why."""
        if not attempt.parts.is_composable or (shape := attempt.shape) is None:
            return False, "Composition takes only sums of plain terms, by score, without aggregations."
        if not attempt.baseline.composition.is_open:
            return False, f"Composition has backed off: {attempt.baseline.composition.reason}."
        if (snapshot := self.snapshot_for(attempt)) is None:
            return False, "Composition is off here, or the index, a field or its analyzer is not one that it takes."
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
        lacking = [leaf for leaf in plan.leaves if not self._lists.has(snapshot, leaf)]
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
        obstacles = self._follower.obstacles(snapshot, attempt.parts.fields, lists)
        return [f"Lists are dropped at a write: {each}." for each in obstacles] or ["Its lists follow writes."]

    async def _plan(self, attempt: Attempt, snapshot: Snapshot) -> Plan | None:
        if (shape := attempt.shape) is None:
            return None
        lookup, schema = attempt.lookup, snapshot.schema
        if self._warmer is not None:
            self._warmer.start(snapshot, next(texts_in(shape)), partial(self._planner.analyzer, lookup, schema))
        return await self._planner.plan(lookup, schema, shape, attempt if attempt.may_ask else None)

    async def _settle(
        self, attempt: Attempt, snapshot: Snapshot, plan: Plan, lists: list[TermList], unproved: Outcome
    ) -> Outcome | None:
        """Asks the engine what the truncated lists lack of the contenders, and ranks those alone."""
        contenders = unproved.contenders
        if contenders is None or not attempt.may_ask or snapshot.point_in_time is None:
            return None
        truncated = [leaf for leaf, listed in zip(plan.leaves, lists, strict=True) if listed.floor is not None]
        docs = snapshot.slots.docs.take(contenders) if snapshot.slots is not NO_SLOTS else contenders
        if (parts := await self._fetcher.fetch_among(snapshot, truncated, docs, attempt)) is None:
            return None
        complete = [listed if listed.floor is None else parts.pop(0) for listed in lists]
        complete.append(term_list(contenders, np.zeros(len(contenders), np.float32)))
        root = Clauses((plan.root,), filters=(len(lists),))
        settled = await self._kernels.rank(root, complete, attempt.window.end, UNTRACKED, snapshot.slots)
        return settled and replace(settled, total=unproved.total)


def _is_composable(attempt: Attempt) -> bool:
    resolution, parts = attempt.token.resolution, attempt.parts
    if not parts.is_composable or not attempt.lookup.watch.rules.composition:
        return False
    if len(resolution.indices) != 1 or resolution.is_routed:
        return False
    schema, settings, body = resolution.indices[0].schema, attempt.token.settings, attempt.lookup.search.body
    may_skip_shards = schema.shards > (1 if schema.is_read_only else settings.skips_above)
    if len(body) > settings.max_query_length or (
        may_skip_shards and (resolution.alias_definitions or b'"bool":' in body)
    ):
        return False
    return schema.text_fields.keys() >= parts.fields

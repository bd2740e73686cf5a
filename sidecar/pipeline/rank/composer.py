"""Finds the Searcher of a search's caller, and binds its template to that."""

from dataclasses import dataclass

from sidecar.cluster.word_terms import WordTerms
from sidecar.compiler import Compiler
from sidecar.controls.admission import with_search
from sidecar.controls.attempts import Attempt
from sidecar.execute.collectors import EngineTraits
from sidecar.execute.hits.viewing import BoundView
from sidecar.execute.kernels.loading import Loaded
from sidecar.execute.lacks import UnknownWords
from sidecar.execute.prepared import PreparedSearch
from sidecar.execute.term_sets import TermSets
from sidecar.freshness.lookups import Lookup
from sidecar.index.columns.loader import ColumnLoader
from sidecar.index.copies import Copies
from sidecar.index.documents.loads import Load
from sidecar.index.following.follower import Follower
from sidecar.index.list_store import ListStore
from sidecar.index.scheduling import Scheduler
from sidecar.index.searcher import Searcher
from sidecar.index.shared.lists import SharedLists
from sidecar.index.snapshots import Snapshot
from sidecar.pipeline.rank.analyzers import Analyzers
from sidecar.pipeline.rank.obstacles import explained, refusal_of
from sidecar.pipeline.rank.warming import Warmer
from sidecar.query.facets import columns_of
from sidecar.query.plans import Leaf
from sidecar.query.refusal import Refusal


@dataclass
class Composer:
    lists: ListStore
    shared: SharedLists
    term_sets: TermSets
    scheduler: Scheduler
    columns: ColumnLoader
    follower: Follower
    words: WordTerms
    copies: Copies
    kernels: Compiler[Loaded]
    warmer: Warmer | None

    def snapshot_for(self, attempt: Attempt) -> Snapshot | None:
        """None if the search cannot be composed, or it is not known yet which shard copies it would go to."""
        if refusal_of(attempt) or not attempt.baseline.composition.is_open:
            return None
        if attempt.token.has_single_copies:
            return self.lists.snapshot_for(attempt, None)
        if (chosen := self.copies.choose(attempt)) is None:
            return None
        snapshot = self.lists.snapshot_for(attempt, chosen.nodes)
        snapshot.custom_preference = chosen.custom_preference
        return snapshot

    def note_demand(self, attempt: Attempt, snapshot: Snapshot) -> None:
        demand, token = snapshot.demand, snapshot.watch.token
        if token is not demand.token and token is not None:
            is_followed = not self.follower.obstacle(snapshot, attempt.planner.text_fields)
            demand.note_change(token, snapshot.watch, is_followed=is_followed)
        seconds = attempt.baseline.cost.engine * self.follower.workers
        demand.seconds = with_search(demand.seconds, seconds, attempt.lookup)
        attempt.lookup.needs_proofs |= snapshot.is_admitted
        if not snapshot.is_ready:
            self.follower.join_if_behind(snapshot)

    def start_if_due(self, snapshot: Snapshot, lookup: Lookup) -> None:
        """A snapshot is made ready once the searches have cost as much as that will."""
        if not snapshot.is_busy and (self.lists.admit_if_due(snapshot, lookup) or self.warmer is not None):
            self.scheduler.later(snapshot, ())

    async def searcher_for(self, attempt: Attempt, snapshot: Snapshot, documents: Load | None) -> Searcher | None:
        """For a snapshot that is ready, or is about to be. None if it, or a column, cannot serve yet."""
        lookup, asked = attempt.lookup, attempt.parts.collecting
        if self.kernels.result is None:
            return None
        if not (snapshot.is_ready and snapshot.is_current(lookup.at)) or lookup.is_due_for_renewal(snapshot.proved_at):
            snapshot = await self.follower.caught_up(attempt, snapshot)
            if not (snapshot.is_ready and snapshot.may_serve(lookup.at, lookup.since)):
                return None
        if is_current := snapshot.is_current(lookup.at):
            lookup.watch.note_composable_search()
        is_stale = not (lookup.is_current and is_current)
        if is_stale and lookup.at - snapshot.token.confirmed_at >= lookup.watch.rules.max_stale:
            return None
        if not snapshot.is_prepared:  # It is from a state folder of format 1.
            self.scheduler.later(snapshot, ())
            if snapshot.has_added_scores is None and lookup.caller.authenticated:
                return None
        fields = columns_of(asked.facets, asked.sort, snapshot.schema)
        if len(columns := self.columns.held(attempt, snapshot, fields)) < len(fields):
            return None
        return Searcher(snapshot, self.lists, columns, documents, is_stale)

    def prepare(self, attempt: Attempt, searcher: Searcher, view: BoundView | None) -> PreparedSearch:
        lookup, token, baseline, schema = attempt.lookup, attempt.token, attempt.baseline, searcher.snapshot.schema
        analyzers, scoring = Analyzers(self.words, lookup, schema), attempt.parts.scoring
        assert self.kernels.result is not None and scoring is not None
        if self.warmer is not None and (text := next(scoring.texts())).analyzer is None:
            self.warmer.start(searcher.snapshot, text, analyzers.of)
        engine = EngineTraits(
            schema=schema,
            max_buckets=token.settings.max_buckets,
            max_clauses=token.settings.max_clauses,
            may_search_concurrently=token.may_search_concurrently,
            has_aliases=bool(token.resolution.alias_definitions),
            has_stable_ties=lookup.has_stable_ties,
            shows_max_score=baseline.shows_max_score,
            phases=baseline.phases or b"",
        )
        return PreparedSearch(
            searcher=searcher,
            parts=attempt.parts,
            planner=attempt.planner,
            terms_of=analyzers.terms_of,
            engine=engine,
            kernels=self.kernels.result,
            term_sets=self.term_sets,
            view=view,
            headers=baseline.headers or (),
            largest_answer=lookup.watch.rules.largest_answer,
            has_hits=bool(attempt.window.size),
            is_count=lookup.search.template.is_count,
            may_guess=lookup.watch.rules.approximate,
        )

    def explain(self, attempt: Attempt) -> tuple[bool, list[str]]:
        """Whether it would be composed, and why."""
        if refusal := refusal_of(attempt):
            return False, explained(refusal)
        try:
            leaves: tuple[Leaf, ...] | None = self._leaves_of(attempt)
        except Refusal as refusal:
            return False, explained(refusal)
        except UnknownWords:
            leaves = None
        if not attempt.baseline.composition.is_open:
            return False, [f"Composition has backed off: {attempt.baseline.composition.reason}."]
        if (snapshot := self.snapshot_for(attempt)) is None:
            return False, ["Composition has yet to learn which shard copies its `preference` leads to."]
        lists = [(leaf, self.lists.peek(snapshot, leaf)) for leaf in leaves or ()]
        obstacles = self.follower.obstacles(snapshot, attempt.planner.text_fields, lists)
        following = [f"Lists are dropped at a write: {each}." for each in obstacles] or ["Its lists follow writes."]
        if waiting := self._what_it_waits_for(attempt.lookup, snapshot):
            return False, [waiting, *following]
        if leaves is None:
            return False, ["Composition lacks the analysis of a word.", *following]
        lacking = [leaf for leaf in leaves if not self.shared.has(snapshot, leaf)]
        names = ", ".join(":".join(leaf.term) if leaf.term else leaf.clause.decode() for leaf in lacking)
        about = f"Composition would first fetch the lists of: {names}." if lacking else "Composition has all its lists."
        return True, [about, *following]

    def _leaves_of(self, attempt: Attempt) -> tuple[Leaf, ...]:
        analyzers = Analyzers(self.words, attempt.lookup, attempt.token.resolution.indices[0].schema)
        return attempt.planner.plan(attempt.lookup.search.values, analyzers.terms_of).leaves

    def _what_it_waits_for(self, lookup: Lookup, snapshot: Snapshot) -> str:
        if self.kernels.result is None:
            return "Composition starts once its kernels are compiled."
        if not snapshot.is_ready:
            return "Composition starts once the searches have cost as much as starting will."
        if not snapshot.may_serve(lookup.at, lookup.since):
            return "The engine answers until the lists have caught up with the index, or are renewed."
        return ""

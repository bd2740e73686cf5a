"""Finds the Searchers of a search's caller, and binds its template to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sidecar.compiler import Compiler
from sidecar.controls.attempts import Attempt
from sidecar.execute.bound_index import BoundIndex, EngineTraits, check_none_reads_clock
from sidecar.execute.hits.viewing import BoundView
from sidecar.execute.lacks import UnknownWords
from sidecar.freshness.lookups import Lookup
from sidecar.index.copies import Copies
from sidecar.index.held import HeldIndex, HeldIndices
from sidecar.index.inverted.loader import InvertedLoader
from sidecar.index.parts.stored_fields import StoredFields
from sidecar.index.refresh.refresher import Refresher
from sidecar.index.searcher import Searcher
from sidecar.pipeline.rank.analyzers import Analyzers
from sidecar.pipeline.rank.binder import Binder, why_a_column_is_lacking
from sidecar.pipeline.rank.members import Members
from sidecar.pipeline.rank.obstacles import Obstacles, explained, refusal_of
from sidecar.query.binding import divided
from sidecar.query.cache_status import COMPOSED, PARTLY_COMPOSED, Served
from sidecar.query.facets import Facet
from sidecar.query.plans import Leaf
from sidecar.query.refusal import Obstacle, Refusal

if TYPE_CHECKING:
    from sidecar.execute.prepared import PreparedSearch


@dataclass
class Composer:
    indices: HeldIndices
    members: Members
    refresher: Refresher
    binder: Binder
    inverted: InvertedLoader
    copies: Copies
    executor: "Compiler[type[PreparedSearch]]"

    def held_for(self, member: Attempt) -> HeldIndex | None:
        """None if it is not known yet which shard copies the search would go to."""
        if member.token.has_single_copies:
            return self.indices.acquire(member, None)
        return None if (chosen := self.copies.choose(member)) is None else self.indices.acquire(member, chosen)

    async def prepare(
        self,
        attempt: Attempt,
        held: Sequence[HeldIndex],
        documents: Callable[[Attempt], StoredFields | None],
        views: Sequence[BoundView | None],
    ) -> "PreparedSearch | None":
        """None if a Searcher, or a column, cannot serve yet. `documents` is asked once the Searchers are at hand."""
        lookup, token, baseline, members = attempt.lookup, attempt.token, attempt.baseline, attempt.members
        if (executor := self.executor.result) is None:
            return None
        searchers = [await self.refresher.searcher_for(*each) for each in zip(members, held, strict=True)]
        facets, others = divided(attempt.parts, attempt.bindings)
        bound, is_stale = list[BoundIndex](), False
        for member, own, searcher, view in zip(members, held, searchers, views, strict=True):
            if searcher is not None and (is_current := _may_rank(lookup, member.lookup, searcher)) is not None:
                own.has_ranked, is_stale = True, is_stale or not is_current
                try:
                    bound.append(self.binder.bind(member, searcher, facets, documents(member), view))
                except Refusal:
                    attempt.refusal = why_a_column_is_lacking(member, own, facets)
        attempt.remainder = tuple(others)
        if len(bound) < len(members) or (is_stale and attempt.has_remainder):
            return None
        is_read_only = any(schema.is_read_only for schema in token.schemas.values())
        engine = EngineTraits(
            is_opensearch=all(schema.is_opensearch for schema in token.schemas.values()),
            max_buckets=token.settings.max_buckets,
            may_search_concurrently=token.may_search_concurrently,
            skips_above=1 if is_read_only else token.settings.skips_above,
            has_stable_ties=lookup.has_stable_ties,
            shows_max_score=baseline.shows_max_score,
            phases=baseline.phases or b"",
        )
        return executor(
            indices=bound,
            parts=attempt.parts,
            facets=facets,
            engine=engine,
            headers=baseline.headers or (),
            largest_answer=lookup.watch.rules.largest_answer,
            has_hits=bool(attempt.window.size),
            is_count=lookup.search.template.is_count,
            may_guess=lookup.watch.rules.approximate,
            is_stale=is_stale,
        )

    def explain(self, attempt: Attempt) -> tuple[Served | None, list[str]]:
        """How it would be composed if its documents are at hand, or None if not at all, and why."""
        if refusal := refusal_of(attempt):
            return None, explained(Obstacles([refusal], ()))
        if not attempt.baseline.composition.is_open:
            return None, [f"Composition has backed off: {attempt.baseline.composition.reason}."]
        facets, others = divided(attempt.parts, attempt.bindings)
        attempt.remainder = tuple(others)
        try:
            attempt.own_members = self.members.of(attempt)
            verdicts = [self._explain(member, facets) for member in attempt.members]
        except Refusal as refusal:
            is_passing = refusal.obstacle is Obstacle.NOT_YET
            return None, [f"Composition has to wait: {refusal}."] if is_passing else explained(Obstacles([refusal], ()))
        why = list(dict.fromkeys(each for _, own in verdicts for each in own))
        ways = [served for served, _ in verdicts]
        if None in ways:
            return None, why
        return PARTLY_COMPOSED if attempt.has_remainder or PARTLY_COMPOSED in ways else COMPOSED, why

    def _explain(self, member: Attempt, facets: list[Facet]) -> tuple[Served | None, list[str]]:
        """Raises `Refusal`."""
        held = self.held_for(member)
        try:
            leaves: Sequence[Leaf] | None = self._leaves_of(member)
        except UnknownWords:
            leaves = None
        if held is None:
            return None, ["Composition has yet to learn which shard copies its `preference` leads to."]
        if refusal := why_a_column_is_lacking(member, held, facets):
            raise refusal
        obstacles = self.refresher.obstacles(held, member.binding.text_fields, leaves or ())
        following = [f"Lists are dropped at a write: {each}." for each in obstacles] or ["Its lists follow writes."]
        following += [self.inverted.explain(held)] * member.parts.has_text
        if waiting := self._what_it_waits_for(member.lookup, held):
            return None, [waiting, *following]
        if leaves is None:
            return None, ["Composition lacks the analysis of a word.", *following]
        lacking = [leaf for leaf in leaves if held.searcher and not held.searcher.has_list(leaf)]
        names = ", ".join(":".join(leaf.term) if leaf.term else leaf.clause.decode() for leaf in lacking)
        about = f"Composition would first fetch the lists of: {names}." if lacking else "Composition has all its lists."
        return PARTLY_COMPOSED if lacking else COMPOSED, [about, *following]

    def _leaves_of(self, member: Attempt) -> list[Leaf]:
        """Those that need a list, once the columns of its filters are held."""
        binding = member.binding
        tested = frozenset(clause for path, clause in binding.filters if not path)
        analyzers = Analyzers(self.binder.words, member.lookup, binding.schema)
        plan = binding.planner(tested).plan(member.lookup.search.values, analyzers.terms_of)
        leaves = [leaf for leaf in plan.leaves if leaf not in plan.tested]
        if member.lookup.reads_clock:
            check_none_reads_clock(leaves, binding.schema)
        return leaves

    def _what_it_waits_for(self, lookup: Lookup, held: HeldIndex) -> str:
        if self.executor.result is None:
            return "Composition starts once its kernels are compiled."
        if held.searcher is None:
            return "Composition starts once the searches have cost as much as starting will."
        if not held.searcher.may_serve(lookup.at, lookup.since):
            return "The engine answers until the lists have caught up with the index, or are renewed."
        return ""


def _may_rank(whole: Lookup, own: Lookup, searcher: Searcher) -> bool | None:
    """Whether it is current. None if it is too stale to be used."""
    if is_current := searcher.reader.is_current(own.at):
        whole.watch.note_composable_search()
    if whole.is_read and own.is_read and is_current:
        return True
    return False if own.at - searcher.reader.token.confirmed_at < whole.watch.rules.max_stale else None

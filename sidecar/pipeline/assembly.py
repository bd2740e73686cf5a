"""Can we help? A search is two questions: which hits (RANK), and what to show of them (SHOW)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sidecar.cluster.engine import NoRoom, Oversized
from sidecar.controls.attempts import Attempt
from sidecar.execute.hits.viewing import BoundView
from sidecar.execute.lacks import Lack, MissingHits
from sidecar.freshness.lookups import Lookup, Lookups
from sidecar.index.held import HeldIndex
from sidecar.index.inverted.loader import InvertedLoader
from sidecar.index.parts.document_loader import DocumentLoader, shown_of
from sidecar.pipeline.leases import Leases
from sidecar.pipeline.rank.composer import Composer
from sidecar.pipeline.rank.obstacles import Indices, Obstacles, obstacles_of, refusal_of
from sidecar.pipeline.rank.remainder import Remainders
from sidecar.pipeline.rank.supplier import Supplier
from sidecar.pipeline.show.gathering import Source
from sidecar.pipeline.show.hit_renderer import HitRenderer
from sidecar.query.cache_status import PARTIAL_STALE, PARTLY_COMPOSED, STALE_HIT, Found
from sidecar.query.parts import MAX_HITS
from sidecar.query.refusal import Refusal, Refusals

if TYPE_CHECKING:
    from sidecar.execute.prepared import PreparedSearch


@dataclass
class Assembler:
    lookups: Lookups
    composer: Composer
    supplier: Supplier
    remainders: Remainders
    renderer: HitRenderer
    loader: DocumentLoader
    inverted: InvertedLoader
    leases: Leases

    def may_help(self, lookup: Lookup) -> bool:
        """The template says so at once. Any search may be dear to show again after a write."""
        parts = lookup.search.template.parts
        if parts is None or parts.refusal is None:
            return parts is not None
        return _may_rewrite(lookup) and (parts.highlight is not None or lookup.outdated_bytes > 0)

    def obstacles(self, lookup: Lookup) -> Obstacles:
        """Those of its template."""
        return obstacles_of(
            lookup.search.template, Indices.of(lookup.token, lookup.watch.rules) if lookup.token else None
        )

    async def answer(
        self, attempt: Attempt, prepared: "PreparedSearch | None" = None, lack: Lack | Refusal | None = None
    ) -> Found | None:
        """None if the search must go to the engine. It names the technique that is to be charged for the attempt.

        With `prepared`, that has been called already, and has raised `lack`.
        """
        found, composition, refusals = None, attempt.baseline.composition, Refusals()
        views = [index.view for index in prepared.indices] if prepared else []
        try:
            if prepared is None and attempt.may_use_stores:
                with composition, refusals:
                    attempt.own_members = self.composer.members.of(attempt)
                    with attempt.baseline.snippets:
                        views = self.renderer.views_for(attempt)
                    if self.renderer.is_worth_composing(attempt, views):
                        prepared = await self._prepare(attempt, views or [None] * len(attempt.members))
            if prepared is not None and not isinstance(lack, Refusal):
                with composition, refusals:
                    found = await self._by_composition(attempt, prepared, lack)
            if found or attempt.requests:
                attempt.payoff = composition
            if found is None and attempt.may_ask and _may_rewrite(attempt.lookup):
                found = await self._ranked_by_the_engine(attempt, views[0] if len(views) == 1 else None)
        except NoRoom:
            found = None
        except Oversized as oversized:
            if oversized.is_for_lack_of_room:
                raise
            (attempt.payoff or attempt.baseline.snippets).pause("its answers are too large to hold")
        finally:
            for member in attempt.own_members:
                self.lookups.note_fetch(member.lookup)
            attempt.own_members = ()
        if found is None:
            attempt.given_up_after = attempt.cost
            attempt.refusal = lack if isinstance(lack, Refusal) else refusals.joined() or attempt.refusal
        return found

    async def _prepare(self, attempt: Attempt, views: Sequence[BoundView | None]) -> "PreparedSearch | None":
        """Each search counts towards what it would need, and starts whatever is due."""
        shown = shown_of(attempt, whole=views[0] is not None)
        if (refusal := refusal_of(attempt)) or not attempt.baseline.composition.is_open:
            for member in (
                () if refusal or not (attempt.parts.has_text and self.composer.executor.result) else attempt.members
            ):
                self._while_paused(member)
            if len(views) == 1 and views[0] is not None:
                self._keep_up_documents(attempt.members[0])
            return None
        ready = [self._ready_index(member, shown) for member in attempt.members]
        if len(held := [each for each in ready if each is not None]) < len(ready):
            return None
        prepared = await self.composer.prepare(
            attempt, held, lambda member: None if shown is None else self.loader.documents_for(member, shown), views
        )
        if prepared is not None and not attempt.has_remainder:
            self.leases.grant(attempt, prepared, [each.demand for each in held])
        return prepared

    def _keep_up_documents(self, member: Attempt) -> None:
        """Whole documents serve the engine's rankings too."""
        if latest := next(iter(self.composer.indices.of_any_copies(member)), None):
            self.composer.refresher.note_search(member, latest, ())
            self.composer.refresher.keep_up(member.lookup, latest)

    def _while_paused(self, member: Attempt) -> None:
        """An index that is held whole may pay where fetched lists have not."""
        if latest := next(iter(self.composer.indices.of_any_copies(member)), None):
            latest.demand.unspent += member.demand
            self.inverted.note_search(latest, member.lookup, member.binding.searched_fields)
            if latest.searcher is not None and latest.searcher.inverted is not None and not latest.is_whole:
                self._keep_up_documents(member)
            member.baseline.composition.resume_if_paused_before(latest.whole_since)

    def _ready_index(self, member: Attempt, shown: bytes | None) -> HeldIndex | None:
        """None unless it has a Searcher, and is not about to get its documents."""
        refresher = self.composer.refresher
        if (held := self.composer.held_for(member)) is None:
            self._keep_up_documents(member)
            return None
        refresher.note_search(member, held, member.binding.text_fields)
        if member.parts.has_text and self.composer.executor.result is not None:
            self.inverted.note_search(held, member.lookup, member.binding.searched_fields)
        are_paid_for, are_coming = False, shown is None and self.renderer.is_view_coming(member)
        if shown is not None and self.loader.documents_for(member, shown) is None:
            are_paid_for = self.loader.note_missed(member, shown, member.demand)
            are_coming = self.loader.is_coming_soon(held, shown)
        if held.searcher is None and (are_paid_for or not are_coming):
            refresher.open_if_due(held, member.lookup, at_once=are_paid_for or self.composer.binder.warmer is not None)
        # A ranking saves little while its documents must be fetched, so the first waits for those that come soon.
        return None if held.searcher is None or (are_coming and not held.has_ranked) else held

    async def _by_composition(self, attempt: Attempt, prepared: "PreparedSearch", lack: Lack | None) -> Found | None:
        try:
            found = await self.supplier.answer(attempt, prepared, lack)
            self.renderer.count_local(found, prepared.parts)
        except MissingHits as missing:
            # Its frames hold it too, and that cycle would keep a whole Searcher until the next collection.
            missing.__traceback__ = None
            members = zip(attempt.members, prepared.indices, strict=True)
            sources = {index.name: Source(member, index.documents, index.view) for member, index in members}
            if (shown := await self.renderer.render(attempt, missing.ranking, sources)) is None:
                return None
            found = prepared.labelled(shown, missing.ranking)
        if attempt.has_remainder and not await self.remainders.add_to(found, attempt, prepared.indices[0]):
            return None
        if prepared.is_stale:
            found.served, found.complete = PARTIAL_STALE if attempt.requests else STALE_HIT, False
        elif attempt.requests:
            found.served = PARTLY_COMPOSED
        return found

    async def _ranked_by_the_engine(self, attempt: Attempt, view: BoundView | None) -> Found | None:
        with (snippets := attempt.baseline.snippets):
            if view is not None and attempt.parts.highlight is not None:
                if not snippets.is_open or (terms := await self.renderer.terms_to_highlight(attempt, view)) is None:
                    return None
                attempt.payoff = attempt.payoff or snippets
                return await self.renderer.with_own_highlights(attempt, view, terms)
            if attempt.requests:
                return None
            if attempt.may_use_stores and self.renderer.is_ranked_apart(attempt):
                attempt.payoff = snippets
                return await self.renderer.from_ranking_alone(attempt)
            if self.renderer.is_worth_keeping(attempt):
                return await self.renderer.ask_and_keep(attempt)
        return None


def _may_rewrite(lookup: Lookup) -> bool:
    """Whether the engine may be asked for its ranking and its documents apart."""
    window, parts = lookup.search.window, lookup.search.template.parts
    return window is not None and window.size <= MAX_HITS and parts is not None and parts.is_separable

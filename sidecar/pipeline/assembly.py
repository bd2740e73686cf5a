"""Can we help? A search is two questions: which hits (RANK), and what to show of them (SHOW)."""

from msgspec.structs import replace

from sidecar.cluster.engine import NoRoom, Oversized
from sidecar.controls.attempts import Attempt
from sidecar.execute.hits.views import View
from sidecar.freshness.lookups import Lookup
from sidecar.index.documents.document_loader import DocumentLoader
from sidecar.index.snapshots import Snapshot
from sidecar.pipeline.rank.composer import Composer
from sidecar.pipeline.rank.obstacles import obstacle_of
from sidecar.pipeline.show.hit_renderer import HitRenderer
from sidecar.query.cache_status import COMPOSED, PARTIAL_STALE, PARTLY_COMPOSED, STALE_HIT, Found
from sidecar.query.messages import approximate
from sidecar.query.parts import MAX_HITS


class Assembler:
    def __init__(self, composer: Composer, renderer: HitRenderer, loader: DocumentLoader) -> None:
        self._composer, self._renderer, self._loader = composer, renderer, loader

    def may_help(self, lookup: Lookup) -> bool:
        """The template says so at once. Any search may be dear to show again after a write."""
        parts = lookup.search.template.parts
        if parts is None or not parts.obstacle:
            return parts is not None
        return _may_rewrite(lookup) and (parts.highlight is not None or lookup.outdated_bytes > 0)

    def obstacle(self, lookup: Lookup, attempt: Attempt | None) -> str:
        """What keeps its template from being composed. Empty if nothing does."""
        if attempt is not None:
            return obstacle_of(attempt)
        of_index = lookup.token.resolution.obstacle if lookup.token else ""
        return lookup.search.template.obstacle or "it reads the clock" * lookup.reads_clock or of_index

    async def answer(self, attempt: Attempt) -> Found | None:
        """None if the search must go to the engine. It names the technique that is to be charged for the attempt."""
        found, view, composition = None, None, attempt.baseline.composition
        try:
            with attempt.baseline.snippets:
                view = self._renderer.view_for(attempt) if attempt.may_use_stores else None
            with composition:
                if attempt.may_use_stores and (snapshot := self._composer.snapshot_for(attempt)):
                    found = await self._by_composition(attempt, snapshot, view)
            if found or attempt.requests:
                attempt.payoff = composition
            if found is None and attempt.may_ask and _may_rewrite(attempt.lookup):
                found = await self._ranked_by_the_engine(attempt, view)
        except NoRoom:
            found = None
        except Oversized as oversized:
            if oversized.is_for_lack_of_room:
                raise
            (attempt.payoff or attempt.baseline.snippets).pause("its answers are too large to hold")
        if found is None:
            attempt.given_up_after = attempt.cost
        return found

    async def _by_composition(self, attempt: Attempt, snapshot: Snapshot, view: View | None) -> Found | None:
        load = self._loader.load_for(attempt, whole=view is not None) if attempt.window.size else None
        if load is not None and load.documents is None:
            self._loader.note_missed(attempt, load, attempt.baseline.cost.engine)
        self._composer.note_demand(attempt, snapshot)
        if not (snapshot.is_ready or snapshot.is_followable):
            # A ranking saves little while its documents must be fetched, so it waits for those that come soon.
            are_coming = self._loader.is_coming_soon(load) if load else self._renderer.is_view_coming(attempt)
            if not are_coming:
                self._composer.start_if_due(snapshot, attempt.lookup)
            return None
        composed = await self._composer.compose(attempt, snapshot)
        found = await self._renderer.render(attempt, composed.ranking, load, view) if composed else None
        if composed is None or found is None:
            return None
        if composed.is_approximate:
            found.reply = replace(found.reply, headers=found.reply.headers + approximate("composition"))
        if composed.is_stale:
            found.served, found.complete = PARTIAL_STALE if attempt.requests else STALE_HIT, False
        else:
            found.served = PARTLY_COMPOSED if attempt.requests else COMPOSED
        found.is_cheap_to_repeat &= composed.is_from_whole_lists
        found.oldest, found.ranked_at = min(found.oldest, composed.proved_at), composed.snapshot.began_at
        found.copies = snapshot.address if snapshot.nodes else None
        return found

    async def _ranked_by_the_engine(self, attempt: Attempt, view: View | None) -> Found | None:
        with (snippets := attempt.baseline.snippets):
            if view is not None and attempt.parts.highlight is not None:
                if not snippets.is_open or (terms := await self._renderer.terms_to_highlight(attempt, view)) is None:
                    return None
                attempt.payoff = attempt.payoff or snippets
                return await self._renderer.with_own_highlights(attempt, view, terms)
            if attempt.requests:
                return None
            if attempt.may_use_stores and self._renderer.is_likely_stored(attempt):
                attempt.payoff = snippets
                return await self._renderer.from_ranking_alone(attempt)
            if self._renderer.is_worth_keeping(attempt):
                return await self._renderer.ask_and_keep(attempt)
        return None


def _may_rewrite(lookup: Lookup) -> bool:
    """Whether the engine may be asked for its ranking and its documents apart."""
    return lookup.search.window is not None and lookup.search.window.size <= MAX_HITS

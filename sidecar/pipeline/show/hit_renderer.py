"""SHOW: hits from what is stored, highlighted here if they can be, and from the engine only the missing ones."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from msgspec.structs import replace

from sidecar.cluster.engine import is_sound
from sidecar.controls.attempts import Attempt
from sidecar.execute.hits.viewing import BoundView
from sidecar.execute.lacks import UnknownWords
from sidecar.index.parts.document_loader import DocumentLoader, shown_of
from sidecar.index.parts.stored_fields import StoredFields
from sidecar.pipeline.rank.analyzers import Analyzers
from sidecar.pipeline.rank.obstacles import Obstacles, explained
from sidecar.pipeline.show.gathering import Gathering, Source
from sidecar.pipeline.show.hit_fetcher import HitFetcher, take_hits_apart
from sidecar.pipeline.show.ranking_fetcher import RankingFetcher
from sidecar.pipeline.show.stored_hits import HitStores, StoredHits
from sidecar.pipeline.show.viewer import Viewer
from sidecar.query import completeness
from sidecar.query.cache_status import RANKED_AHEAD, Found
from sidecar.query.parts import Parts
from sidecar.query.ranking import Ranking, Terms, Unfamiliar, put_together
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.telemetry.metrics import Metrics

# Loading a lighter one costs the engine so little that a second step never pays.
_HEAVY_DOCUMENT = 4000
# With these, the engine or a gateway may be refusing only our version of the request.
_REFUSALS = (400, 403, 405, 500)
_SOURCES = ("store", "highlighter", "supersnippet", "engine")


class HitRenderer:
    def __init__(
        self,
        stores: HitStores,
        loader: DocumentLoader,
        fetcher: HitFetcher,
        rankings: RankingFetcher,
        viewer: Viewer,
        metrics: Metrics,
    ) -> None:
        self._stores, self._loader, self._fetcher = stores, loader, fetcher
        self._rankings, self._viewer = rankings, viewer
        self._shown = {each: metrics.hits_shown.labels(each) for each in _SOURCES}
        self._highlighted = {each: metrics.highlighted_pages.labels(each) for each in ("sidecar", "both")}

    def views_for(self, attempt: Attempt) -> list[BoundView | None]:
        """One for each of its members. Empty unless all their hits are to be made from whole documents."""
        parts, members = attempt.parts, attempt.members
        # Without highlights, a narrower load is cheaper.
        if parts.highlight is None and not (
            parts.shown_json != parts.whole_json and all(map(self._whole_documents, members))
        ):
            return []
        views = [self._viewer.view_for(member) for member in members]
        bound: list[BoundView | None] = [view for view in views if isinstance(view, BoundView)]
        return bound if len(bound) == len(views) else []

    def is_view_coming(self, attempt: Attempt) -> bool:
        view = self._viewer.view_for(attempt) if attempt.parts.highlight is not None else None
        return isinstance(view, Refusal) and view.obstacle is Obstacle.NOT_YET

    def explain(self, attempt: Attempt) -> tuple[bool, list[str]]:
        """Whether its highlights would be made here, and why."""
        for member in attempt.members:
            if isinstance(view := self._viewer.view_for(member), BoundView):
                with suppress(Refusal, UnknownWords):
                    plan = member.binding.planner().plan(member.lookup.search.values, self._analyzers(member).terms_of)
                    if not view.view.takes(plan.terms):
                        unknown = "they depend on the places of words, or on terms that are not known here"
                        view = Refusal(Obstacle.HIGHLIGHT, unknown)
            if isinstance(view, Refusal):
                return False, explained(Obstacles((), [("its highlights", each) for each in view.one_by_one()]))
        return attempt.baseline.snippets.is_open, ["Its highlights would be made here."]

    def has_all_documents(self, attempt: Attempt, views: Sequence[BoundView | None]) -> bool:
        """Whether any hit could be shown without a request."""
        shown = shown_of(attempt, whole=bool(views))
        return shown is not None and all(self._loader.documents_for(member, shown) for member in attempt.members)

    def is_worth_composing(self, attempt: Attempt, views: Sequence[BoundView | None]) -> bool:
        """Not if the engine must send the documents for its highlights anyway, and ranks them at little more cost."""
        if len(views) != 1 or views[0] is None or attempt.parts.highlight is None:
            return True
        is_ruled_out = self._loader.is_ruled_out(attempt.members[0], attempt.parts.whole_json)
        return not is_ruled_out or self._rankings.is_worth_composing(attempt)

    def is_ranked_apart(self, attempt: Attempt) -> bool:
        """Whether it should pay to ask the engine for the ranking alone: for stored hits, or for later pages."""
        if not (_is_dear_to_show(attempt) and attempt.baseline.snippets.is_open):
            return False
        if attempt.lookup.watch.rules.supersnippets or self._stores.has_shown_page(attempt):
            return True
        return self._rankings.is_asked_apart(attempt, is_sample_free=False) and bool(self._stores.for_search(attempt))

    def is_worth_keeping(self, attempt: Attempt) -> bool:
        """A search that has come again after one write is likely to come after the next."""
        is_wanted = attempt.lookup.outdated_bytes > 0 or attempt.lookup.watch.rules.supersnippets
        return is_wanted and _is_dear_to_show(attempt) and attempt.baseline.snippets.is_open

    async def terms_to_highlight(self, attempt: Attempt, view: BoundView) -> Terms | None:
        """None if they are not known, or cannot be found here."""
        try:
            plan = await self._analyzers(member := attempt.members[0]).plan(member)
        except Refusal:
            return None
        return plan.terms if view.view.takes(plan.terms) else None

    def count_local(self, found: Found, parts: Parts) -> None:
        """An answer that a prepared search has shown by itself."""
        is_highlighted = parts.highlight is not None and found.from_whole_documents
        self._shown["highlighter" if is_highlighted else "store"].value += found.local_hits
        self._highlighted["sidecar"].value += is_highlighted

    async def render(self, attempt: Attempt, ranking: Ranking, sources: Mapping[str, Source]) -> Found | None:
        """None if a hit is missing and cannot be had in the version that was ranked. `sources` are by index."""
        views = {name: each.view for name, each in sources.items() if each.view is not None}
        if not all(view.view.takes(ranking.terms[name]) for name, view in views.items()):
            sources, views = {}, {}
        page = Gathering(attempt, ranking, sources)
        await page.take_loaded()
        if views and not await self._show_from_whole_documents(page):
            return None
        return await self._completed(page)

    async def from_ranking_alone(
        self, attempt: Attempt, view: BoundView | None = None, terms: Terms = ()
    ) -> Found | None:
        if (stored := self._stores.for_search(attempt)) is None:
            return None
        schemas, member = attempt.token.schemas.values(), attempt.members[0]
        documents = self._whole_documents(member) if view else None
        with_ids = sum(each.shards for each in schemas) > 1 or (
            not documents and any(s.may_repeat_numbers for s in schemas)
        )
        try:
            if (ranked := await self._rankings.ranking(attempt, stored.parts, with_ids=with_ids)) is None:
                return None
            ranking, _ = take_hits_apart(attempt, ranked.reply, stored)
        except Unfamiliar:  # An index has joined the target since the last reading.
            return None
        ranking.terms = dict.fromkeys(attempt.token.schemas, terms)
        sources = dict.fromkeys(attempt.token.schemas, Source(member, documents, view)) if view else {}
        found = await self.render(attempt, ranking, sources)
        # A request for missing hits has been checked already, and with it the ranking.
        if found is None or not (found.asked or await self._fetcher.were_the_same_indices(attempt)):
            return None
        found.asked, found.is_cheap_to_repeat = found.asked or ranked.at == attempt.lookup.at, False
        found.ranked_at, found.oldest = ranked.at, min(found.oldest, ranked.at)
        found.served = RANKED_AHEAD if ranked.is_prefetched else found.served
        return found

    async def with_own_highlights(self, attempt: Attempt, view: BoundView, terms: Terms) -> Found | None:
        """The engine ranks. It sends the whole documents in the same answer, unless it pays to ask for them apart."""
        member, rules = attempt.members[0], attempt.lookup.watch.rules
        is_apart = self._rankings.is_asked_apart(attempt, is_sample_free=True) and self._stores.for_search(attempt)
        if is_apart or self._whole_documents(member) or rules.supersnippets:
            return await self.from_ranking_alone(attempt, view, terms)
        reply = await self._fetcher.page(attempt, _parts(attempt).of_whole_documents())
        if not is_sound(reply):
            return None
        try:
            ranking, whole = take_hits_apart(attempt, reply, None)
        except Unfamiliar:
            return None
        ranking.terms = dict.fromkeys(attempt.token.schemas, terms)
        page = Gathering(attempt, ranking, dict.fromkeys(attempt.token.schemas, Source(member, None, view)))
        page.shown, page.found.asked = list(whole), True
        await self._view(page, range(len(whole)))
        return await self._completed(page)

    async def ask_and_keep(self, attempt: Attempt) -> Found | None:
        """The ordinary request, with each hit's version. None if the search must go as it came."""
        if (stored := self._stores.for_search(attempt)) is None:
            return None
        reply = await self._fetcher.page(attempt, stored.parts)
        if reply.status != 200:
            return None if reply.status in _REFUSALS else Found(reply, False)
        if attempt.window != attempt.lookup.search.window and not completeness.is_complete(reply.body):
            return None  # A shard may fail on a hit of a later page.
        try:
            ranking, shown = take_hits_apart(attempt, reply, stored)
        except Unfamiliar:
            attempt.baseline.snippets.note_failure("the engine's hits are not laid out as expected")
            return None
        if is_sound(reply):
            page = Gathering(attempt, ranking, {})
            page.shown = list(shown)
            page.keep_soon(stored, range(len(shown)), notes_page=True)
        whole = replace(reply, body=put_together(ranking, shown))
        return Found(whole, completeness.is_complete(reply.body), window=attempt.window)

    async def _show_from_whole_documents(self, page: Gathering) -> bool:
        """Afterwards only the hits that are refused are missing."""
        attempt = page.attempt
        if not all(page.shown):
            stored = self._stores.for_search(attempt) if attempt.lookup.watch.rules.supersnippets else None
            if stored is not None and stored.has_supersnippets and not any(page.shown):
                return await self._show_by_supersnippets(page, stored)
            if not await self._gather(page, self._stores.for_search(attempt, whole=True), is_whole=True):
                return False
        await self._view(page, range(len(page.shown)))
        return True

    async def _show_by_supersnippets(self, page: Gathering, stored: StoredHits) -> bool:
        """Of a whole document that has to be fetched, only what the search shows of it is kept."""
        stored.keeps_snippets = False
        page.take_stored(stored)
        missing = page.missing
        if not await page.fetch(self._fetcher, missing, stored.parts.of_whole_documents()):
            return False
        await self._view(page, missing)
        page.keep_soon(stored, missing)
        return True

    async def _view(self, page: Gathering, places: Sequence[int]) -> None:
        """The hits at these places are whole documents so far."""
        for name, source, own in page.by_source(places):
            whole = [each for place in own if (each := page.shown[place])]
            page.fill(own, shown := await self._viewer.show(source, whole, page.ranking.terms[name] or ()))
            page.highlighted_here += (len(shown) - shown.count(None)) * (page.attempt.parts.highlight is not None)
        page.found.from_whole_documents = True

    async def _completed(self, page: Gathering) -> Found | None:
        if not all(page.shown) and not await self._gather(page, self._stores.for_search(page.attempt)):
            return None
        self._count(page)
        return page.answer()

    async def _gather(self, page: Gathering, stored: StoredHits | None, *, is_whole: bool = False) -> bool:
        """The missing hits from the store, and the rest from the engine."""
        attempt, parts = page.attempt, stored.parts if stored else _parts(page.attempt)
        if stored is not None:
            page.take_stored(stored)
        missing, before = page.missing, attempt.cost
        if not await page.fetch(self._fetcher, missing, parts.of_whole_documents() if is_whole else parts):
            return False
        shown = attempt.parts.whole_json if is_whole else attempt.parts.shown_json
        for _, source, _ in page.by_source(missing if is_whole or not page.found.from_whole_documents else ()):
            if source.documents is not None:
                self._loader.note_missed(source.attempt, shown, attempt.engine_time - before.engine)
        if stored is not None:
            if missing and parts.highlight is None:  # Unlike a snippet, a document serves any later query.
                attempt.count_as_investment(before)
            page.keep_soon(stored, missing, notes_page=not is_whole and _is_dear_to_show(attempt))
        return True

    def _whole_documents(self, attempt: Attempt) -> StoredFields | None:
        return self._loader.documents_for(attempt, attempt.parts.whole_json)

    def _analyzers(self, attempt: Attempt) -> Analyzers:
        return Analyzers(self._stores.words, attempt.lookup, attempt.token.resolution.indices[0].schema)

    def _count(self, page: Gathering) -> None:
        counts = {"engine": page.from_engine, "highlighter": page.highlighted_here, "supersnippet": page.approximated}
        counts["store"] = len(page.shown) - sum(counts.values())
        for source, count in counts.items():
            if count > 0:
                self._shown[source].inc(count)
        if page.found.from_whole_documents and page.attempt.parts.highlight is not None:
            self._highlighted["both" if page.from_engine else "sidecar"].inc()


def _parts(attempt: Attempt) -> Parts:
    parts = attempt.lookup.search.parts()
    assert parts is not None
    return parts


def _is_dear_to_show(attempt: Attempt) -> bool:
    lookup = attempt.lookup
    hit_bytes = max(attempt.baseline.hit_bytes, lookup.outdated_bytes / (attempt.window.size or 1))
    is_heavy = hit_bytes > _HEAVY_DOCUMENT * lookup.watch.rules.payback
    return lookup.watch.rules.snippets and (attempt.parts.highlight is not None or is_heavy)

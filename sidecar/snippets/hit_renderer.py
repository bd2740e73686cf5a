"""SHOW: hits from what is stored, highlighted here if they can be, and from the engine only the missing ones."""

import asyncio
from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from sidecar.cluster.engine import is_sound
from sidecar.cluster.planner import Planner
from sidecar.controls.attempts import Attempt
from sidecar.search import completeness
from sidecar.search.cache_status import WITH_SNIPPETS, Found
from sidecar.search.messages import Reply, approximate
from sidecar.search.parts import Parts
from sidecar.search.ranking import Hit, Ranking, Shown, Terms, Unfamiliar, put_together
from sidecar.snippets.document_loader import DocumentLoader, Load
from sidecar.snippets.hit_fetcher import fetch_hits, take_hits_apart
from sidecar.snippets.stored_hits import HitStores, StoredHits
from sidecar.snippets.viewer import Viewer
from sidecar.snippets.views import View
from sidecar.telemetry.metrics import Metrics

# Loading a lighter one costs the engine so little that a second step never pays.
_HEAVY_DOCUMENT = 4000
# With these, the engine or a gateway may be refusing only our version of the request.
_REFUSALS = (400, 403, 405)
_SOURCES = ("store", "highlighter", "supersnippet", "engine")


class _Page(Struct):
    """One search's hits, while they are gathered."""

    attempt: Attempt
    ranking: Ranking
    load: Load | None
    found: Found
    shown: list[Shown | None]
    from_engine: int = 0
    highlighted_here: int = 0
    approximated: int = 0

    @property
    def missing(self) -> list[int]:
        return [place for place, each in enumerate(self.shown) if each is None]


class HitRenderer:
    def __init__(
        self, stores: HitStores, loader: DocumentLoader, viewer: Viewer, planner: Planner, metrics: Metrics
    ) -> None:
        self._stores, self._loader, self._viewer, self._planner = stores, loader, viewer, planner
        self._shown = {each: metrics.hits_shown.labels(each) for each in _SOURCES}
        self._highlighted = {each: metrics.highlighted_pages.labels(each) for each in ("sidecar", "both")}

    def view_for(self, attempt: Attempt) -> View | None:
        """None unless its hits are to be made from whole documents. Without highlights, a narrower load is cheaper."""
        parts = attempt.parts
        if parts.highlight is None and not ("_source" in parts.shown and self._loader.whole_load(attempt)):
            return None
        view = self._viewer.view_for(attempt)
        return view if isinstance(view, View) else None

    def explain(self, attempt: Attempt) -> tuple[bool, str]:
        """Whether its highlights would be made here, and why."""
        view = self._viewer.view_for(attempt)
        if isinstance(view, View):
            return attempt.baseline.snippets.is_open, "Its highlights would be made here."
        return False, f"Its highlights are the engine's: {view}."

    def is_likely_stored(self, attempt: Attempt) -> bool:
        """Whether it should pay to ask the engine for the ranking alone."""
        if not (_is_dear_to_show(attempt) and attempt.baseline.snippets.is_open):
            return False
        return attempt.lookup.watch.rules.supersnippets or self._stores.has_shown_page(attempt)

    def is_worth_keeping(self, attempt: Attempt) -> bool:
        """A search that has come again after one write is likely to come after the next."""
        is_wanted = attempt.lookup.outdated_bytes > 0 or attempt.lookup.watch.rules.supersnippets
        return is_wanted and _is_dear_to_show(attempt) and attempt.baseline.snippets.is_open

    async def terms_to_highlight(self, attempt: Attempt) -> Terms | None:
        """None if they are not plain, or not known."""
        (schema,), shape = attempt.token.schemas.values(), attempt.shape
        plan = await self._planner.plan(attempt.lookup, schema, shape, attempt) if shape else None
        return plan.terms if plan else None

    async def render(
        self, attempt: Attempt, ranking: Ranking, load: Load | None = None, view: View | None = None
    ) -> Found | None:
        """None if a hit is missing and cannot be had in the version that was ranked."""
        page = _new_page(attempt, ranking, load)
        documents = load.documents if load else None
        if load and documents:
            page.shown, page.found.oldest = documents.shown(ranking.hits), load.fetched_at
        if view is not None and not await self._show_through(view, page):
            return None
        return await self._completed(page)

    async def from_ranking_alone(self, attempt: Attempt, view: View | None = None, terms: Terms = ()) -> Found | None:
        if (stored := self._stores.for_search(attempt)) is None:
            return None
        with_ids = sum(schema.shards for schema in attempt.token.schemas.values()) > 1
        reply = await attempt.search(stored.parts.ranking_alone(*attempt.window, with_ids=with_ids))
        if not is_sound(reply):
            return None
        try:
            ranking, _ = take_hits_apart(attempt, reply, stored)
        except Unfamiliar:  # An index has joined the target since the last reading.
            return None
        ranking.terms = terms
        if found := await self.render(attempt, ranking, self._loader.whole_load(attempt) if view else None, view):
            found.asked, found.is_cheap_to_repeat = True, False
        return found

    async def with_own_highlights(self, attempt: Attempt, view: View, terms: Terms) -> Found | None:
        """The engine ranks. It also sends the whole documents, unless they are likely to be here."""
        if self._loader.whole_load(attempt) or attempt.lookup.watch.rules.supersnippets:
            return await self.from_ranking_alone(attempt, view, terms)
        parts = attempt.lookup.search.parts()
        assert parts is not None
        reply = await attempt.search(parts.of_whole_documents().whole(*attempt.window))
        if not is_sound(reply):
            return None
        try:
            ranking, whole = take_hits_apart(attempt, reply, None)
        except Unfamiliar:
            return None
        page = _new_page(attempt, ranking, None)
        page.found.asked = True
        await self._view(view, page, range(len(whole)), whole, terms)
        return await self._completed(page)

    async def ask_and_keep(self, attempt: Attempt) -> Found | None:
        """The ordinary request, with each hit's version. None if the search must go as it came."""
        if (stored := self._stores.for_search(attempt)) is None:
            return None
        reply = await attempt.search(stored.parts.whole(*attempt.window))
        if reply.status != 200:
            return None if reply.status in _REFUSALS else Found(reply, False)
        try:
            ranking, shown = take_hits_apart(attempt, reply, stored)
        except Unfamiliar:
            attempt.baseline.snippets.note_failure("the engine's hits are not laid out as expected")
            return None
        if is_sound(reply):
            _keep_soon(attempt, stored, list(zip(ranking.hits, shown, strict=True)), ranking.hits)
        whole = replace(reply, body=put_together(ranking, shown))
        return Found(whole, completeness.is_complete(reply.body), window=attempt.window)

    async def _show_through(self, view: View, page: _Page) -> bool:
        """`page` has whole documents so far. Afterwards it has gaps only for the hits that are refused."""
        attempt = page.attempt
        if all(page.shown):
            return await self._view_all(view, page)
        stored = self._stores.for_search(attempt) if attempt.lookup.watch.rules.supersnippets else None
        if stored is not None and stored.has_supersnippets and not any(page.shown):
            return await self._show_by_supersnippets(view, page, stored)
        stored = self._stores.for_search(attempt, whole=True)
        self._take_stored(page, stored)
        return await self._fetch_missing(page, stored, _parts(attempt).of_whole_documents()) and (
            await self._view_all(view, page)
        )

    async def _view_all(self, view: View, page: _Page) -> bool:
        page.from_engine = page.from_engine if page.attempt.parts.highlight is None else 0
        await self._view(view, page, range(len(page.shown)), list(filter(None, page.shown)), page.ranking.terms)
        return True

    async def _show_by_supersnippets(self, view: View, page: _Page, stored: StoredHits) -> bool:
        """Of a whole document that has to be fetched, only what the search shows of it is kept."""
        attempt, hits, stored.keeps_snippets = page.attempt, page.ranking.hits, False
        self._take_stored(page, stored)
        missing = page.missing
        if not await self._fetch_missing(page, None, _parts(attempt).of_whole_documents()):
            return False
        page.from_engine = 0
        await self._view(view, page, missing, [each for at in missing if (each := page.shown[at])], page.ranking.terms)
        _keep_soon(attempt, stored, [(hits[at], each) for at in missing if (each := page.shown[at])], ())
        return True

    async def _view(self, view: View, page: _Page, places: Sequence[int], whole: list[Shown], terms: Terms) -> None:
        shown = await self._viewer.show(page.attempt, view, whole, terms)
        for place, each in zip(places, shown, strict=True):
            page.shown[place] = each
        page.found.from_whole_documents = True
        if page.attempt.parts.highlight is not None:
            page.highlighted_here = len(shown) - shown.count(None)
        page.load = page.load if all(shown) else None

    async def _completed(self, page: _Page) -> Found | None:
        attempt, found = page.attempt, page.found
        if all(page.shown):
            found.is_cheap_to_repeat = not found.asked and page.load is not None and bool(page.load.documents)
        else:
            stored = self._stores.for_search(attempt)
            self._take_stored(page, stored)
            if not await self._fetch_missing(page, stored, stored.parts if stored else _parts(attempt)):
                return None
        self._count(page)
        labels = approximate("supersnippets") if page.approximated else ()
        found.reply = Reply(200, found.reply.headers + labels, put_together(page.ranking, filter(None, page.shown)))
        return found

    def _take_stored(self, page: _Page, stored: StoredHits | None) -> None:
        attempt, hits = page.attempt, page.ranking.hits
        if stored is not None:
            if stored.parts.highlight is not None and page.ranking.note_terms_of_hits:
                page.ranking.note_terms_of_hits()
            page.shown = [each or stored.get(hit) for hit, each in zip(hits, page.shown, strict=True)]
            page.found.oldest = min(page.found.oldest, stored.oldest)
            page.approximated += stored.approximated
        page_size = (attempt.lookup.search.window or attempt.window).size
        if not all(page.shown) and all(page.shown[:page_size]):
            # The page that was asked for is here. Later ones are not worth a request of their own.
            page.found.window = attempt.window._replace(size=page.shown.index(None) // page_size * page_size)
            del page.shown[page.found.window.size :], hits[page.found.window.size :]

    async def _fetch_missing(self, page: _Page, stored: StoredHits | None, parts: Parts) -> bool:
        attempt, hits, missing, before = page.attempt, page.ranking.hits, page.missing, page.attempt.cost
        fetched = await fetch_hits(attempt, parts, [hits[place] for place in missing]) if missing else []
        if fetched is None:
            return False
        for place, each in zip(missing, fetched, strict=True):
            page.shown[place] = each
        page.from_engine, page.found.asked = len(missing), page.found.asked or bool(missing)
        if missing and page.load is not None:
            self._loader.note_missed(attempt, page.load, attempt.engine_time - before.engine)
        if stored is not None:
            if missing and parts.highlight is None:  # Unlike a snippet, a document serves any later query.
                attempt.count_as_investment(before)
            is_as_asked = parts.highlight is not None or attempt.parts.highlight is None
            new = [(hits[place], each) for place, each in zip(missing, fetched, strict=True)]
            _keep_soon(attempt, stored, new, hits if is_as_asked else ())
        return True

    def _count(self, page: _Page) -> None:
        counts = {"engine": page.from_engine, "highlighter": page.highlighted_here, "supersnippet": page.approximated}
        counts["store"] = len(page.shown) - sum(counts.values())
        for source, count in counts.items():
            if count > 0:
                self._shown[source].inc(count)
        if page.found.from_whole_documents and page.attempt.parts.highlight is not None:
            self._highlighted["both" if page.from_engine else "sidecar"].inc()


def _new_page(attempt: Attempt, ranking: Ranking, load: Load | None) -> _Page:
    reply = Reply(200, attempt.baseline.headers or (), b"")
    found = Found(reply, True, WITH_SNIPPETS, asked=False, window=attempt.window)
    return _Page(attempt, ranking, load, found, [None] * len(ranking.hits))


def _parts(attempt: Attempt) -> Parts:
    parts = attempt.lookup.search.parts()
    assert parts is not None
    return parts


def _is_dear_to_show(attempt: Attempt) -> bool:
    lookup = attempt.lookup
    hit_bytes = max(attempt.baseline.hit_bytes, lookup.outdated_bytes / attempt.window.size)
    return lookup.watch.rules.snippets and (attempt.parts.highlight is not None or hit_bytes > _HEAVY_DOCUMENT)


def _keep_soon(attempt: Attempt, stored: StoredHits, new: Sequence[tuple[Hit, Shown]], page: Sequence[Hit]) -> None:
    """The client need not wait for this."""

    def keep() -> None:
        with attempt.baseline.snippets:
            for hit, shown in new:
                stored.keep(hit, shown)
            if page and _is_dear_to_show(attempt):
                stored.note_page(page)

    asyncio.get_running_loop().call_soon(keep)

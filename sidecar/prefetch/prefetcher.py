"""Follows who turns pages, chooses how many to fetch, and asks the engine that deep."""

from collections.abc import Callable, Hashable
from contextlib import suppress

from cachetools import FIFOCache

from sidecar.cluster.engine import Engine, NoRoom, Oversized, ask_untouched, engine_seconds, rewritable
from sidecar.cluster.size_guard import SizeGuard, TooLarge
from sidecar.config.settings import Prefetch
from sidecar.controls import costs
from sidecar.controls.payoff import Cost, Payoffs
from sidecar.freshness.lookups import Lookup
from sidecar.prefetch.estimates import DEPTHS, CostFit, PageTurns
from sidecar.prefetch.model import Costs, good_pages
from sidecar.query import completeness, windows
from sidecar.query.cache_status import Found
from sidecar.query.messages import Request
from sidecar.query.parts import MAX_HITS
from sidecar.query.ranking import Unfamiliar
from sidecar.query.targets import Target, Window
from sidecar.query.templates import Search

_EPSILON = 0.04
_MAX_TARGETS = 1024
_MAX_SESSIONS = 20_000
# Below this chance of a turn, no depth could repay its first extra page.
_HARDLY_EVER = 0.03
# Above so many first pages for each later one, nothing more is learned until somebody turns again.
_NOBODY_TURNS = 200
_BROAD_WORDS = 3


class _Learned:
    def __init__(self) -> None:
        self.turns = PageTurns()
        self.fits = {highlights: CostFit(highlights=highlights) for highlights in (False, True)}
        self.views_since_a_turn = 0


class Prefetcher:
    def __init__(self, settings: Prefetch, fullness: Callable[[], float], guard: SizeGuard, payoffs: Payoffs) -> None:
        self.settings, self._fullness, self._guard, self._payoffs = settings, fullness, guard, payoffs
        self._learned: dict[Target, _Learned] = {}
        self._depths_after: FIFOCache[Hashable, int] = FIFOCache(_MAX_SESSIONS)
        """How deep each user is in a search that goes on by `search_after`."""
        self._chances = [payoffs.metrics.page_turns.labels(page) for page in ("1", "2", "later")]
        self._one_page = payoffs.metrics.prefetch_depth.labels("1")

    def note_view(self, lookup: Lookup) -> int | None:
        """Of a page that was missing or fetched ahead. Gives its depth, from 0, or None not to prefetch."""
        search, window = lookup.search, lookup.search.window
        if window is None or not _may_prefetch(lookup):
            return None
        learned, depth = self._for(search.target), window.start // window.size
        if search.after:
            session = lookup.key, lookup.user
            depth = self._depths_after[session] = self._depths_after.get(session, 0) + 1
        learned.views_since_a_turn = 0 if depth else learned.views_since_a_turn + 1
        if (
            learned.views_since_a_turn > _NOBODY_TURNS
            and self.settings.pages is None
            and self.settings.highlight_ahead_above
        ):
            self._one_page.inc()
            return None
        kind = _kind(search)
        if depth:
            learned.turns.note_turn(kind, depth - 1)
        learned.turns.note_view(kind, depth)
        return depth

    def window_for(self, lookup: Lookup, depth: int | None) -> Window | None:
        """What to fetch for this search. Highlights are dear, so later pages with them are only ranked."""
        search, window = lookup.search, lookup.search.window
        if window is None or depth is None or search.template.is_highlighted:
            return window
        pages = self._pages(lookup, window, depth)
        self._payoffs.metrics.prefetch_depth.labels(str(pages)).inc()
        return Window(window.start, pages * window.size)

    def may_be_turned(self, lookup: Lookup) -> bool:
        return _may_prefetch(lookup) and self._chance(lookup) >= _HARDLY_EVER

    def pages_to_rank(self, lookup: Lookup, ranking_seconds: float, shards: int) -> int:
        """For a search whose pages are shown on demand. 1 if a ranking is best made with each page's own hits."""
        window = lookup.search.window
        if window is None or not (_may_prefetch(lookup) and lookup.has_stable_ties):
            return 1
        if self.settings.pages is not None:
            return self._most_pages(lookup, window)
        if self._chance(lookup) < _HARDLY_EVER:
            return 1
        p = self._for(lookup.search.target).turns.geometric(_kind(lookup.search), self._depth_of(lookup))
        apart = Costs(0, ranking_seconds, 0, costs.of_ids(window.size, shards), lambda pages: 0)
        pages = good_pages(apart, p, _EPSILON, self._most_pages(lookup, window))
        # A request for the page's hits is made either way. Joining them with a ranking takes a look at the index.
        together = (ranking_seconds - costs.of_request(shards) - costs.REQUEST) / (1 - p)
        return pages if apart.work(pages, p) < together else 1

    def next_window(self, lookup: Lookup, depth: int | None) -> Window | None:
        """The highlighted pages to fetch in the background, if they are likely enough to be wanted."""
        search, window = lookup.search, lookup.search.window
        if window is None or depth is None or not search.template.is_highlighted or search.after:
            return None
        if self._for(search.target).turns.chance(_kind(search), depth) < self.settings.highlight_ahead_above:
            return None
        following = Window(window.end, window.size)
        if following.end > _max_window(lookup) or not self._payoffs.of_prefetch(lookup).is_open:
            return None
        return Window(following.start, self._pages(lookup, following, depth + 1) * window.size)

    async def fetch(self, lookup: Lookup, window: Window | None, engine: Engine) -> Found:
        """The engine's answer: to the request as it came, unless the window has more pages than that."""
        search, began = lookup.search, self._payoffs.clock()
        found = await self._fetch_window(lookup, window, engine) if window and window != search.window else None
        if found is None or (not found.complete and found.reply.status in (200, 403, 405, 429, 500)):
            # A deeper window can fail where the page would not, and a gateway may let only GET through.
            deeper, found = found, await ask_untouched(engine, search, lookup.request)
            if deeper is not None and found.complete:
                self._payoffs.of_prefetch(lookup).note_failure(
                    "the engine fails the deeper search, and answers the original"
                )
        learned = self._learned.get(search.target)
        if found.complete and search.window and learned and learned.views_since_a_turn <= _NOBODY_TURNS:
            self._note_fetch(learned, lookup, search.window, found, self._payoffs.clock() - began)
        return found

    async def fetch_ahead(self, lookup: Lookup, window: Window, engine: Engine) -> Found | None:
        """Pages that nobody waits for. They buy latency with the engine's time, as the operator has chosen."""
        began, found = self._payoffs.clock(), await self._fetch_window(lookup, window, engine)
        if found is not None:
            self._payoffs.spent["prefetch"] += engine_seconds(found.reply, self._payoffs.clock() - began)
        return found

    async def _fetch_window(self, lookup: Lookup, window: Window, engine: Engine) -> Found | None:
        """None if the request must go as it came."""
        search, headers = lookup.search, rewritable(lookup.request.headers, lookup.caller)
        request, reply = Request("POST", search.template.url, headers, windows.deeper_body(search, window)), None
        try:
            with suppress(Oversized, TooLarge):
                reply = await self._guard.ask(engine, request, lookup.caller, search.target.expression)
        except NoRoom:
            return None
        if reply is None or len(reply.body) > lookup.watch.rules.largest_answer:
            self._payoffs.of_prefetch(lookup).note_failure("its windows are too large to keep")
            return None
        # A 400 may point at a line and column, which must be those of the client's own text.
        if reply.status == 400:
            return None
        found = Found(reply, reply.status == 200 and completeness.is_complete(reply.body), window=window)
        if reply.status == 200 and search.window and window != search.window:
            with suppress(Unfamiliar):
                size, is_stable = search.window.size, lookup.has_stable_ties
                found.pages = windows.split(search, reply.body, window, size, has_stable_ties=is_stable)
            if not found.pages or found.pages[0].window.start != window.start:
                self._payoffs.of_prefetch(lookup).note_failure("its pages cannot be cut from a deeper window")
                return None
        return found

    def _note_fetch(self, learned: _Learned, lookup: Lookup, page: Window, found: Found, seconds: float) -> None:
        """Later pages are charged now, and credited when they are used."""
        fit, hits = learned.fits[lookup.search.template.is_highlighted], (found.window or page).size
        fit.note(hits, seconds, len(found.reply.body))
        if hits > page.size:
            fitted = fit.costs(page.size, 1, 0)
            one, all_pages = fitted.request(1), fitted.request(hits // page.size)
            self._payoffs.of_prefetch(lookup).record(Cost(one, one), Cost(all_pages, all_pages))

    def _pages(self, lookup: Lookup, window: Window, depth: int) -> int:
        search, learned = lookup.search, self._for(lookup.search.target)
        most = self._most_pages(lookup, window)
        if self.settings.pages is not None:
            return most
        kind = _kind(search)
        chance = learned.turns.chance(kind, depth)
        self._chances[min(depth, DEPTHS - 1)].set(chance)
        if chance < _HARDLY_EVER or lookup.token is None or not self._payoffs.of_prefetch(lookup).is_open:
            return 1
        shards = sum(index.schema.shards for index in lookup.token.resolution.indices)
        fitted = learned.fits[search.template.is_highlighted].costs(window.size, shards, self._fullness())
        return good_pages(fitted, learned.turns.geometric(kind, depth), _EPSILON, most)

    def _most_pages(self, lookup: Lookup, window: Window) -> int:
        room = min(_max_window(lookup) - window.start, MAX_HITS) // window.size
        return max(min(self.settings.pages or self.settings.max_pages, room), 1)

    def _depth_of(self, lookup: Lookup) -> int:
        search, window = lookup.search, lookup.search.window
        if search.after:
            return self._depths_after.get((lookup.key, lookup.user), 1)
        return window.start // window.size if window else 0

    def _chance(self, lookup: Lookup) -> float:
        return self._for(lookup.search.target).turns.chance(_kind(lookup.search), self._depth_of(lookup))

    def _for(self, target: Target) -> _Learned:
        if (learned := self._learned.get(target)) is None:
            if len(self._learned) >= _MAX_TARGETS:
                del self._learned[next(iter(self._learned))]
            learned = self._learned[target] = _Learned()
        return learned


def _may_prefetch(lookup: Lookup) -> bool:
    return lookup.is_sliceable and lookup.watch.rules.prefetch and lookup.is_watched


def _kind(search: Search) -> Hashable:
    return search.template.is_highlighted, min(len(search.words), _BROAD_WORDS)


def _max_window(lookup: Lookup) -> int:
    return lookup.token.max_window if lookup.token else 0

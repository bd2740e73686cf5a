"""Follows who turns pages, and chooses how many to fetch."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from cachetools import FIFOCache, LRUCache

from sidecar.config.settings import Prefetch
from sidecar.pipeline.ledger import Account, Ledger
from sidecar.pipeline.stored.lookups import Lookup
from sidecar.prefetch.estimates import DEPTHS, CostFit, PageTurns
from sidecar.prefetch.model import good_pages
from sidecar.search.parse import Search, Target, Window
from sidecar.search.parts import MAX_HITS
from sidecar.telemetry.metrics import Metrics

_EPSILON = 0.04
_MAX_TARGETS, _MAX_SESSIONS = 1024, 20_000
# Below this, no depth could repay its first extra page.
_HARDLY_EVER = 0.03
_BROAD_WORDS = 3
_HIGHLIGHT = b'"highlight":'


class _Seen(NamedTuple):
    end: int
    depth: int


class _Learned:
    def __init__(self) -> None:
        self.turns = PageTurns()
        self.fits = {highlights: CostFit(highlights=highlights) for highlights in (False, True)}


class Prefetcher:
    def __init__(self, settings: Prefetch, fullness: Callable[[], float], ledger: Ledger, metrics: Metrics) -> None:
        self.settings, self._fullness, self._ledger = settings, fullness, ledger
        self._learned: LRUCache[Target, _Learned] = LRUCache(_MAX_TARGETS)
        self._sessions: FIFOCache[Hashable, _Seen] = FIFOCache(_MAX_SESSIONS)
        self._chances = [metrics.page_turns.labels(page) for page in ("1", "2", "later")]
        self._depths = metrics.prefetch_depth

    def note_view(self, lookup: Lookup) -> int | None:
        """Gives the page's depth, from 0. None if this search is never prefetched."""
        search, window = lookup.search, lookup.search.window
        if window is None or not search.is_sliceable or not lookup.watch.rules.prefetch:
            return None
        turns, kind, session = self._for(search.target).turns, _kind(search), (lookup.key, lookup.user)
        before, depth = self._sessions.pop(session, None), window.start // window.size + bool(search.after)
        if before is not None and (search.after or window.start == before.end):
            turns.note_turn(kind, before.depth)
            depth = before.depth + 1
        turns.note_view(kind, depth)
        self._sessions[session] = _Seen(window.end, depth)
        return depth

    def window_for(self, lookup: Lookup, depth: int | None) -> Window | None:
        """What to fetch for this search. Highlights are dear, so the page asked for never waits for later ones."""
        search, window = lookup.search, lookup.search.window
        if window is None or depth is None or (_HIGHLIGHT in search.body and self.settings.pages is None):
            return window
        pages = self._pages(lookup, window, depth)
        self._depths.labels(str(pages)).inc()
        return Window(window.start, pages * window.size)

    def next_window(self, lookup: Lookup, depth: int | None) -> Window | None:
        """The highlighted pages to fetch in the background, if they are likely enough to be wanted."""
        search, window = lookup.search, lookup.search.window
        if window is None or depth is None or _HIGHLIGHT not in search.body or search.after:
            return None
        if self._for(search.target).turns.chance(_kind(search), depth) < self.settings.highlight_ahead_above:
            return None
        following = Window(window.end, window.size)
        pages = self._pages(lookup, following, depth + 1)
        return Window(following.start, pages * window.size) if following.end <= _max_window(lookup) else None

    def note_fetch(self, search: Search, window: Window, seconds: float, size: int) -> None:
        """An ordinary request. Its later pages are charged now, and credited when they are used."""
        fit = self._for(search.target).fits[_HIGHLIGHT in search.body]
        fit.note(window.size, seconds, size)
        if search.window and window.size > search.window.size:
            costs = fit.costs(search.window.size, 1, 0)
            extra = costs.request(window.size // search.window.size) - costs.request(1)
            self.account(search).count(0, extra)
            self.account(search).judge(-extra / costs.request(1) / 2, "too few prefetched pages are used")

    def account(self, search: Search) -> Account:
        return self._ledger.account("prefetch", "pages", search.target.expression)

    def _pages(self, lookup: Lookup, window: Window, depth: int) -> int:
        search, learned = lookup.search, self._for(lookup.search.target)
        room = min(_max_window(lookup) - window.start, MAX_HITS) // window.size
        most = max(min(self.settings.pages or self.settings.max_pages, room), 1)
        if self.settings.pages is not None:
            return most
        self._chances[min(depth, DEPTHS - 1)].set(chance := learned.turns.chance(_kind(search), depth))
        if chance < _HARDLY_EVER or lookup.token is None or not self.account(search).is_open:
            return 1
        shards = sum(index.schema.shards for index in lookup.token.resolution.indices)
        costs = learned.fits[_HIGHLIGHT in search.body].costs(window.size, shards, self._fullness())
        return good_pages(costs, learned.turns.geometric(_kind(search), depth), _EPSILON, most)

    def _for(self, target: Target) -> _Learned:
        return self._learned.get(target) or self._learned.setdefault(target, _Learned())


def _kind(search: Search) -> Hashable:
    return _HIGHLIGHT in search.body, min(len(search.words), _BROAD_WORDS)


def _max_window(lookup: Lookup) -> int:
    return (lookup.token.max_window if lookup.token else None) or 0

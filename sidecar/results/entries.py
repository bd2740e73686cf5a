"""What the result cache holds of one search: the pages that were fetched, each with its own freshness."""

from collections.abc import Callable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from sidecar.freshness.lookups import Lookup
from sidecar.freshness.tokens import Stamp
from sidecar.freshness.watch import Watch
from sidecar.query import windows
from sidecar.query.messages import Reply, labels_in
from sidecar.query.targets import Window
from sidecar.query.templates import Search

# What Python spends on an entry and on each page, beside their bodies.
ENTRY_OVERHEAD, _PAGE_OVERHEAD = 700, 300
MAX_PAGES = 24


class Prefetched:
    """Marks a page that nobody has asked for yet, and reports its fate."""

    __slots__ = ("_report",)

    def __init__(self, report: Callable[[str], None]) -> None:
        self._report: Callable[[str], None] | None = report
        report("fetched")

    def use(self) -> bool:
        """Whether this is its first use."""
        report, self._report = self._report, None
        if report:
            report("used")
        return report is not None

    def __del__(self) -> None:
        if self._report:
            self._report("wasted")


class Kept(Struct, frozen=True, gc=False):
    reply: Reply
    window: Window | None
    after: bytes
    """The `search_after` that its window counts from."""
    follows: bytes
    """Another, under which it is the first page."""
    stamp: Stamp | None
    """None if the change token was unknown: such a page is only ever served as stale."""
    fetched_at: float
    arrived_at: float
    born_at: float
    """When its oldest piece was fetched, for `max_age`."""
    seconds: float
    """What the engine took over it, or would have."""
    prefetched: Prefetched | None = None
    technique: str = "results"

    @property
    def last_known_fresh(self) -> float:
        if self.stamp is None or self.stamp.void:
            return self.fetched_at
        return max(self.fetched_at, self.stamp.token.confirmed_at)

    def window_after(self, after: bytes) -> Window | None:
        if after == self.after or self.window is None:
            return self.window
        return Window(0, self.window.size) if after and after == self.follows else None


class Entry(Struct, frozen=True, gc=False):
    pages: tuple[Kept, ...]
    watch: Watch


def size_of(entry: Entry) -> int:
    size = ENTRY_OVERHEAD
    for page in entry.pages:
        size += _PAGE_OVERHEAD + len(page.reply.body) + sum([len(value) for _, value in page.reply.headers])
    return size


def exact_page(entry: Entry, window: Window | None, after: bytes) -> Kept | None:
    for page in entry.pages:
        if page.window_after(after) == window:
            return page
    return None


def cut_page(pages: Sequence[Kept], lookup: Lookup) -> tuple[Reply, list[Kept]] | None:
    """From fresh pages. Those of different fetches join only if a later reading has confirmed each."""
    search, wanted = lookup.search, lookup.search.window
    placed = [(window, page) for page in pages if (window := page.window_after(search.after))]
    if wanted is None or not placed or (search.after and wanted.start):
        return None
    # Past the limit the engine refuses, even where there are no more hits.
    if wanted.end > ((lookup.token and lookup.token.max_window) or max(window.end for window, _ in placed)):
        return None
    found = windows.cut(
        [(window, page.reply.body) for window, page in placed], wanted, has_stable_ties=lookup.has_stable_ties
    )
    if found is None:
        return None
    used = [placed[number][1] for number in found[1]]
    if len({page.arrived_at for page in used}) > 1 and not all(_can_join(page, search) for page in used):
        return None
    return replace(used[0].reply, body=found[0]), used


def _can_join(page: Kept, search: Search) -> bool:
    if page.stamp is None or page.arrived_at > page.stamp.token.read_at or labels_in(page.reply.headers):
        return False
    return page.stamp.token.has_single_copies or search.is_pinned


def as_page(whole: Kept, page: windows.Page) -> Kept:
    return replace(whole, reply=replace(whole.reply, body=page.body), window=page.window, follows=page.follows)


def is_fresh(page: Kept, lookup: Lookup) -> bool:
    return page.born_at >= lookup.rights_since and is_unchanged(page, lookup)


def is_unchanged(page: Kept, lookup: Lookup) -> bool:
    watch, now = lookup.watch, lookup.at
    return (
        lookup.is_current
        and page.stamp is not None
        and page.fetched_at >= watch.purged_at
        and now - page.born_at < lookup.max_age
        and watch.holds(page.stamp, page.fetched_at, now)
    )

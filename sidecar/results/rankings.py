"""Rankings that the engine has made ahead, for pages that are shown only if somebody turns to them."""

from collections.abc import Callable, Sequence

from cachetools import LRUCache
from msgspec.structs import replace

from sidecar.freshness.lookups import Lookup
from sidecar.query.messages import Reply, replayable
from sidecar.query.windows import Page
from sidecar.results import entries
from sidecar.results.entries import Entry, Kept, Prefetched


class KeptRankings:
    """They are as fresh as stored answers. A page is turned soon or never, so the least recently used go first."""

    def __init__(self, memory: int, report: Callable[[str], None]) -> None:
        self.store: LRUCache[bytes, Entry] = LRUCache(memory, entries.size_of)
        self._report = report

    def page_for(self, lookup: Lookup) -> Kept | None:
        entry = self.store.get(lookup.key) if lookup.may_use_results and lookup.accepted else None
        page = entries.exact_page(entry, lookup.search.window, lookup.search.after) if entry else None
        return page if page is not None and entries.is_fresh(page, lookup) else None

    def keep(self, lookup: Lookup, reply: Reply, pages: Sequence[Page]) -> None:
        if not (pages and lookup.may_use_results and lookup.token):
            return
        whole = Kept(
            reply=Reply(200, replayable(reply.headers), b""),
            window=None,
            after=lookup.search.after,
            follows=b"",
            stamp=lookup.watch.stamp(lookup.token, lookup.at),
            fetched_at=lookup.at,
            arrived_at=lookup.at,
            born_at=lookup.at,
            seconds=0,
        )
        kept = (replace(entries.as_page(whole, page), prefetched=Prefetched(self._report)) for page in pages)
        if entries.size_of(entry := Entry(tuple(kept), lookup.watch)) <= self.store.maxsize:
            self.store[lookup.key] = entry

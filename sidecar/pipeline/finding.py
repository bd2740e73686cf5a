"""Finds the answer to a search that the result cache lacks, as deep as prefetching asks."""

from functools import partial

from msgspec.structs import replace

from sidecar.pipeline.assembly import Assembly
from sidecar.pipeline.background import Background, InBackground
from sidecar.pipeline.engine import Engine, EngineUnavailable, Oversized, ask_rewritten, ask_untouched
from sidecar.pipeline.job import Jobs, rewritable
from sidecar.pipeline.prefetching import Prefetcher
from sidecar.pipeline.served import Found
from sidecar.pipeline.stored.lookups import Lookup
from sidecar.pipeline.stored.results import Results
from sidecar.search import completeness, windows
from sidecar.search.callers import Caller
from sidecar.search.messages import Request
from sidecar.search.parse import Search, Window
from sidecar.search.parts import url_of


class Finder:
    def __init__(
        self,
        jobs: Jobs,
        assembly: Assembly,
        prefetcher: Prefetcher,
        results: Results,
        engine: Engine,
        background: Background,
    ) -> None:
        self._jobs, self._assembly, self._prefetcher, self._results = jobs, assembly, prefetcher, results
        self._engine, self._background = engine, background

    async def find(self, lookup: Lookup, window: Window | None, request: Request, caller: Caller) -> Found:
        """`window` starts where the search's own does."""
        try:
            found = await self._find(lookup, window, request, caller)
        except EngineUnavailable:
            if old := self._results.stand_in(lookup):
                return old
            raise
        return (self._results.stand_in(lookup) if found.reply.status >= 429 else None) or found

    async def _find(self, lookup: Lookup, window: Window | None, request: Request, caller: Caller) -> Found:
        search, began = lookup.search, self._jobs.clock()
        try:
            found = await self._in_window(self._engine, lookup, window, request, caller) if window else None
        except Oversized:
            if window == search.window:  # It is now sent again, untouched, which must not become the rule.
                self._assembly.harvesting(search).back_off("its answers are too large to hold")
                raise
            self._prefetcher.account(search).judge(-5, "its windows are too large to keep")
            found = None
        if found is None or self._may_be_our_doing(found, search, window, request):
            rewritten, found = found, await ask_untouched(self._engine, search, request)
            if rewritten is not None and found.complete:
                account = (
                    self._prefetcher.account(search) if window != search.window else self._assembly.harvesting(search)
                )
                account.judge(-5, "the engine fails the rewritten search, and answers the original")
        if (
            found.complete
            and found.served is None
            and search.is_sliceable
            and (fetched := found.window or search.window)
        ):
            self._prefetcher.note_fetch(search, fetched, self._jobs.clock() - began, len(found.reply.body))
        return found

    def _may_be_our_doing(self, found: Found, search: Search, window: Window | None, request: Request) -> bool:
        """A deeper window can fail where the page would not, and a gateway may let only GET through."""
        if found.complete or found.served is not None:
            return False
        if found.reply.status in (403, 405):
            return request.method != "POST" or not request.url.startswith(url_of(search).partition("?")[0])
        return window != search.window and found.reply.status in (200, 429, 500)

    def fetch_ahead(self, lookup: Lookup, window: Window, request: Request, caller: Caller) -> None:
        """Later pages, in the background, and only while the budget has room."""
        if self._background.has_room and lookup.search.window and self._prefetcher.account(lookup.search).is_open:
            search = replace(lookup.search, window=Window(window.start, lookup.search.window.size))
            if not self._results.holds(lookup, search):
                ahead = replace(lookup, search=search, answer=None)
                self._background.start((lookup.key, window.start), partial(self._ahead, ahead, window, request, caller))

    async def _ahead(self, lookup: Lookup, window: Window, request: Request, caller: Caller) -> None:
        engine = InBackground(self._background)
        if found := await self._in_window(engine, lookup, window, request, caller, is_asked_for=False):
            self._prefetcher.account(lookup.search).count(0, engine.seconds)
            self._results.take_in(lookup, found, is_asked_for=False)

    async def _in_window(
        self,
        engine: Engine,
        lookup: Lookup,
        window: Window,
        request: Request,
        caller: Caller,
        *,
        is_asked_for: bool = True,
    ) -> Found | None:
        """None if the request must go just as it came."""
        search = lookup.search
        if (job := self._jobs.job_for(lookup, request, caller, window, engine)) and (
            found := await self._assembly.find(job)
        ):
            return found
        if is_asked_for and window == search.window:
            return None
        deeper = Request(
            "POST", url_of(search), rewritable(request.headers, caller), windows.deeper_body(search, window)
        )
        reply = await ask_rewritten(engine, deeper)
        return (
            None
            if reply.status == 400
            else Found(reply, reply.status == 200 and completeness.is_complete(reply.body), window=window)
        )

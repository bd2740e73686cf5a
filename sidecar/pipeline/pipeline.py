"""The path of a search, top to bottom. Any step may raise `Bypass`, and the request is then streamed through."""

from functools import partial

from msgspec.structs import replace

from sidecar.pipeline.background import Background
from sidecar.pipeline.checks.shadowing import Shadow
from sidecar.pipeline.checks.verifying import Verifier
from sidecar.pipeline.chores import Chores
from sidecar.pipeline.finding import Finder
from sidecar.pipeline.flights import Flights
from sidecar.pipeline.multi import MultiSearches
from sidecar.pipeline.parsed import MultiSearch, ParsedRequests
from sidecar.pipeline.prefetching import Prefetcher
from sidecar.pipeline.ranking.tiering import Tiers
from sidecar.pipeline.served import COLLAPSED, Answer
from sidecar.pipeline.stored.lookups import Lookup
from sidecar.pipeline.stored.results import Results
from sidecar.pipeline.stored.sharing import Sharing
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Caller
from sidecar.search.messages import Request, replayable
from sidecar.search.parse import Window
from sidecar.search.routes import Route


class Pipeline:
    def __init__(
        self,
        parsed: ParsedRequests,
        results: Results,
        finder: Finder,
        prefetcher: Prefetcher,
        multi: MultiSearches,
        background: Background,
        chores: Chores,
        tiers: Tiers | None,
        sharing: Sharing | None,
        verifier: Verifier,
        shadow: Shadow,
    ) -> None:
        self._parsed, self._results, self._finder = parsed, results, finder
        self._prefetcher, self._multi, self._background = prefetcher, multi, background
        self._chores, self._tiers, self._sharing = chores, tiers, sharing
        self._verifier, self._shadow = verifier, shadow
        self._flights: Flights[Answer] = Flights()

    async def answer(self, route: Route, request: Request, caller: Caller) -> Answer:
        try:
            search = self._parsed.parse(route, request.url, request.body, caller)
            if isinstance(search, MultiSearch):
                if self._shadow.is_on:
                    raise Bypass(Reason.SHADOW)
                return await self._multi.answer(search, request, caller)

            lookup = await self._results.look_up(search, caller, search.endpoint, request.user)
            if self._shadow.is_on:
                return await self._shadow.answer(lookup, request, caller)
            if lookup.answer is not None:
                return self._hit(lookup, lookup.answer, request, caller)
            return await self._miss(lookup, request, caller)
        finally:
            self._chores.do_next()

    def repeat(self, route: Route, request: Request, caller: Caller) -> Answer | None:
        """The same path, for a hit that needs no wait. None for all else."""
        search = self._parsed.parse(route, request.url, request.body, caller)
        if isinstance(search, MultiSearch) or self._shadow.is_on:
            return None
        lookup = self._results.look_up_at_once(search, caller, request.user)
        return self._hit(lookup, lookup.answer, request, caller) if lookup and lookup.answer else None

    def _hit(self, lookup: Lookup, answer: Answer, request: Request, caller: Caller) -> Answer:
        search = lookup.search
        if lookup.needs_renewal:
            self._background.start(lookup.key, partial(self._find_and_keep, lookup, search.window, request, caller))
        depth = None if search.is_first_page else self._prefetcher.note_view(lookup)
        return self._follow_up(lookup, answer, depth, request, caller)

    async def _miss(self, lookup: Lookup, request: Request, caller: Caller) -> Answer:
        depth = self._prefetcher.note_view(lookup)
        find = partial(self._find_and_keep, lookup, self._prefetcher.window_for(lookup, depth), request, caller)
        answer, joined = await self._flights.share(self._results.flight_key(lookup), find)
        if joined:
            answer = Answer(replace(answer.reply, headers=replayable(answer.reply.headers)), COLLAPSED)
        return self._follow_up(lookup, answer, depth, request, caller)

    def _follow_up(self, lookup: Lookup, answer: Answer, depth: int | None, request: Request, caller: Caller) -> Answer:
        """What an answer sets going in the background: the next tier, later pages, and a check of it."""
        if self._tiers is not None and lookup.watch.rules.tier:
            self._tiers.note(lookup.search, lookup.watch)
        if depth is not None and answer.reply.status == 200 and (ahead := self._prefetcher.next_window(lookup, depth)):
            self._finder.fetch_ahead(lookup, ahead, request, caller)
        self._verifier.sample(lookup, request, answer)
        return answer

    async def _find_and_keep(self, lookup: Lookup, window: Window | None, request: Request, caller: Caller) -> Answer:
        found = await self._sharing.find(lookup) if self._sharing else None
        if found is None:
            find = partial(self._finder.find, lookup, window, request, caller)
            found = await (
                self._tiers.around(find, lookup, caller) if self._tiers and lookup.watch.rules.tier else find()
            )
        page = self._results.take_in(lookup, found)
        if self._sharing:
            self._sharing.offer(lookup, replace(found, reply=page))
        return Answer(page, found.served or lookup.forwarded, technique=found.technique)

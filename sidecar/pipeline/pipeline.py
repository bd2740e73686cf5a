"""The path of a search, top to bottom. Any step may raise `Bypass`, and the request is then streamed through."""

from functools import partial

from sidecar.pipeline.assembly import Assembly
from sidecar.pipeline.background import Background
from sidecar.pipeline.engine import Engine, ask_untouched
from sidecar.pipeline.flights import Flights
from sidecar.pipeline.job import Jobs
from sidecar.pipeline.multi import MultiSearches
from sidecar.pipeline.parsed import MultiSearch, ParsedRequests
from sidecar.pipeline.results import Lookup, Results
from sidecar.pipeline.served import COLLAPSED, Answer, Found
from sidecar.search.callers import Caller
from sidecar.search.messages import Request
from sidecar.search.routes import Route


class Pipeline:
    def __init__(
        self,
        parsed: ParsedRequests,
        results: Results,
        jobs: Jobs,
        assembly: Assembly,
        engine: Engine,
        background: Background,
    ) -> None:
        self._parsed, self._results, self._jobs, self._assembly = parsed, results, jobs, assembly
        self._engine, self._background = engine, background
        self._flights: Flights[Answer] = Flights()
        self._multi = MultiSearches(results, jobs, assembly, engine, background)

    async def answer(self, route: Route, request: Request, caller: Caller) -> Answer:
        search = self._parsed.parse(route, request.url, request.body, caller)
        if isinstance(search, MultiSearch):
            return await self._multi.answer(search, request, caller)

        lookup = await self._results.look_up(search, caller, search.endpoint, request.user)
        if lookup.answer is not None:
            if lookup.needs_renewal:
                self._background.start(lookup.key, partial(self._find_and_keep, lookup, request, caller))
            return lookup.answer

        find = partial(self._find_and_keep, lookup, request, caller)
        answer, joined = await self._flights.share(self._results.flight_key(lookup), find)
        return Answer(answer.reply, COLLAPSED) if joined else answer

    async def _find_and_keep(self, lookup: Lookup, request: Request, caller: Caller) -> Answer:
        found = await self._find(lookup, request, caller)
        self._results.take_in(lookup, found)
        return Answer(found.reply, found.served or lookup.forwarded)

    async def _find(self, lookup: Lookup, request: Request, caller: Caller) -> Found:
        job = self._jobs.job_for(lookup, request, caller)
        if job is not None and (found := await self._assembly.find(job)) is not None:
            return found
        return await ask_untouched(self._engine, lookup.search, request)

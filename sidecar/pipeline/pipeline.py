"""The path of a search, top to bottom. Any step may raise `Bypass`, and the request is then streamed through."""

from functools import partial

from msgspec.structs import replace

from sidecar.pipeline.engine import Engine, Oversized
from sidecar.pipeline.flights import Flights
from sidecar.pipeline.multi import MultiSearches
from sidecar.pipeline.parsed import MultiSearch, ParsedRequests
from sidecar.pipeline.results import Lookup, Results
from sidecar.pipeline.served import COLLAPSED, Answer
from sidecar.search import completeness
from sidecar.search.callers import Caller
from sidecar.search.messages import Reply, Request
from sidecar.search.parse import Search
from sidecar.search.routes import Route


class Pipeline:
    def __init__(self, parsed: ParsedRequests, results: Results, engine: Engine) -> None:
        self._parsed, self._results, self._engine = parsed, results, engine
        self._flights: Flights[Reply] = Flights()
        self._multi = MultiSearches(results, engine, self._flights)

    async def answer(self, route: Route, request: Request, caller: Caller) -> Answer:
        search = self._parsed.parse(route, request.url, request.body, caller)
        if isinstance(search, MultiSearch):
            return await self._multi.answer(search, request, caller)

        lookup = await self._results.look_up(search, caller, search.endpoint, request.user)
        if lookup.answer is not None:
            if lookup.needs_renewal:
                self._flights.detach(lookup.key, partial(self._fetch, search, request, lookup))
            return lookup.answer

        fetch = partial(self._fetch, search, request, lookup)
        reply, joined = await self._flights.share(self._results.flight_key(lookup), fetch)
        return Answer(reply, COLLAPSED if joined else lookup.forwarded)

    async def close(self) -> None:
        await self._flights.close()

    async def _fetch(self, search: Search, request: Request, lookup: Lookup) -> Reply:
        reply, complete = await self._ask_and_check(search, request)
        self._results.note_status(lookup, reply.status)
        if complete:
            self._results.keep(lookup, reply)
        return reply

    async def _ask_and_check(self, search: Search, request: Request) -> tuple[Reply, bool]:
        """The engine's reply, and whether it is a complete answer."""
        signs = search.hidden_signs
        if not signs:
            reply = await self._engine.ask(request)
            return reply, reply.status == 200 and completeness.is_complete(reply.body)
        try:
            reply = await self._engine.ask(replace(request, url=completeness.showing(request.url, signs)))
        except Oversized as oversized:
            oversized.discard()  # It holds what the client did not ask for.
            raise
        if reply.status != 200:
            return reply, False
        return replace(reply, body=completeness.hiding(reply.body, signs)), completeness.is_complete(reply.body)

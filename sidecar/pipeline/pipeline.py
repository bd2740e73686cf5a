"""The path of a search, top to bottom. Any step may raise `Bypass`, and the request is then streamed through."""

from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Engine, EngineUnavailable, engine_seconds
from sidecar.controls.attempts import Attempt
from sidecar.controls.controls import Controls
from sidecar.controls.shadow import Shadow
from sidecar.controls.verification import Verifier
from sidecar.freshness.lookups import Lookup, Lookups
from sidecar.pipeline.assembly import Assembler
from sidecar.pipeline.batch import ItemRelay
from sidecar.pipeline.multi import MultiSearches
from sidecar.prefetch.prefetcher import Prefetcher
from sidecar.query.bypass import Bypass, Reason
from sidecar.query.cache_status import COLLAPSED, PREFETCHED, Answer, Found
from sidecar.query.callers import Caller
from sidecar.query.messages import Request, replayable, warnings_in
from sidecar.query.msearch import MultiSearch
from sidecar.query.parse import Parser
from sidecar.query.routes import Route
from sidecar.query.targets import Window
from sidecar.results.cache import ResultCache
from sidecar.results.confirmed import SharedResults
from sidecar.results.flights import Flights
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.template_tally import TemplateTally
from sidecar.tier.serving import Tiers


@dataclass
class Pipeline:
    parser: Parser
    lookups: Lookups
    results: ResultCache
    flights: Flights
    sharing: list[SharedResults]
    tiers: Tiers | None
    assembler: Assembler
    prefetcher: Prefetcher
    multi: MultiSearches
    controls: Controls
    verifier: Verifier
    shadow: Shadow
    engine: Engine
    background: Background
    tally: TemplateTally
    metrics: Metrics

    async def answer(self, route: Route, request: Request, caller: Caller) -> Answer:
        search = self.parser.parse(route, request, caller)
        if isinstance(search, MultiSearch):
            if self.shadow.is_on:
                raise Bypass(Reason.SHADOW)
            return await self.multi.answer(search, request, caller, self._serve)
        asked = search, request, caller, search.template.endpoint
        lookup = self.lookups.at_once(*asked) or await self.lookups.begin(*asked)
        self.results.consult(lookup)
        return await (self.shadow.answer(lookup) if self.shadow.is_on else self._serve(lookup, None))

    async def _serve(self, lookup: Lookup, item: ItemRelay | None) -> Answer:
        """An item of an `_msearch` reaches the engine through its relay."""
        answer = self._hit(lookup, lookup.answer, item) if lookup.answer else await self._miss(lookup, item)
        if self.tiers is not None and lookup.watch.rules.tier:
            self.tiers.note(lookup.search, lookup.watch)
        self.verifier.sample(lookup, answer)
        self.metrics.direct_seconds.inc(answer.direct_seconds)
        self.tally.row_of(lookup.search.template).count(answer.served)
        return answer

    def _hit(self, lookup: Lookup, answer: Answer, item: ItemRelay | None) -> Answer:
        if lookup.needs_renewal:
            renew = partial(self._find_and_store, lookup, lookup.search.window, item.alone() if item else None)
            self.background.start(lookup.key, renew)
        if answer.served is PREFETCHED:
            self._fetch_ahead(lookup, self.prefetcher.note_view(lookup))
        return answer

    async def _miss(self, lookup: Lookup, item: ItemRelay | None) -> Answer:
        depth = self.prefetcher.note_view(lookup)
        window = self.prefetcher.window_for(lookup, depth)
        if item is None:
            key = self.results.flight_key(lookup)
            answer, joined = await self.flights.share(key, self._find_and_store, lookup, window, None)
        else:  # Its whole batch shares a flight.
            answer, joined = await self._find_and_store(lookup, window, item), False
        if joined:
            return Answer(
                replace(answer.reply, headers=replayable(answer.reply.headers)),
                COLLAPSED,
                (),
                "",
                answer.direct_seconds,
            )
        if depth is not None and answer.reply.status == 200:
            self._fetch_ahead(lookup, depth)
        return answer

    async def _find_and_store(self, lookup: Lookup, window: Window | None, item: ItemRelay | None) -> Answer:
        find = partial(self._find_or_stand_in, lookup, window, item)
        found = await self._shared(lookup)
        if found is None and self.tiers is not None and lookup.watch.rules.tier and (item is None or item.may_ask):
            found = await self.tiers.around(find, lookup)
        found = found or await find()
        if item is not None:
            # The right to `_search` is not the right to `_msearch`, and a warning does not say which item it is about.
            found.asked &= item.was_used
            found.complete &= not warnings_in(found.reply.headers)
        page = self.results.take_in(lookup, found)
        for others in self.sharing:
            others.offer(lookup, replace(found, reply=page))
        return Answer(page, found.served or lookup.forwarded, (), found.technique, found.direct_seconds)

    async def _shared(self, lookup: Lookup) -> Found | None:
        for others in self.sharing:
            if (found := await others.find(lookup)) and min(found.oldest, found.ranked_at) >= lookup.rights_since:
                return found
        return None

    async def _find_or_stand_in(self, lookup: Lookup, window: Window | None, item: ItemRelay | None) -> Found:
        try:
            found = await self._find(lookup, window, item)
        except EngineUnavailable:
            if old := self.results.stand_in(lookup):
                return old
            raise
        return (self.results.stand_in(lookup) if found.reply.status >= 429 else None) or found

    async def _find(self, lookup: Lookup, window: Window | None, item: ItemRelay | None) -> Found:
        attempt = self.controls.attempt(lookup, window, self.engine) if self.assembler.may_help(lookup) else None
        if attempt is None:
            return await self._relay(lookup, window, item or self.engine, None)
        attempt.may_ask = item is None or (item.may_ask and attempt.may_use_stores)
        is_overloaded = self.controls.is_overloaded(attempt)
        is_control = not is_overloaded and self.controls.choose(attempt)
        local = None if is_control or is_overloaded else await self.assembler.answer(attempt)
        attempt.engine = item or self.engine
        if is_control:
            found = await self._relay(lookup, lookup.search.window, attempt, attempt)
            self.controls.answer_too(lookup, found, self.assembler.answer)
        elif local is None or (item is not None and local.reply.status != 200):
            found = await self._relay(lookup, window, attempt, attempt)
        elif self.controls.holds_back(attempt, local):
            found = await self._relay(lookup, lookup.search.window, attempt, attempt)
            self.controls.judge(attempt, local, found.reply)
        else:
            found, local.direct_seconds = local, attempt.baseline.direct_seconds
        self.controls.record(attempt, found)
        return found

    async def _relay(self, lookup: Lookup, window: Window | None, engine: Engine, attempt: Attempt | None) -> Found:
        began = self.tally.clock()
        found = await self.prefetcher.fetch(lookup, window, engine)
        waited = self.tally.clock() - began
        seconds = found.direct_seconds = engine_seconds(found.reply, waited)
        self.metrics.engine_search_seconds.labels().observe(waited, 1 + (attempt.stands_for if attempt else 0))
        self.tally.row_of(lookup.search.template).note_engine(seconds, self.assembler.obstacle(lookup, attempt))
        return found

    def _fetch_ahead(self, lookup: Lookup, depth: int | None) -> None:
        """Later highlighted pages, in the background, and only while the budget has room."""
        window, page = self.prefetcher.next_window(lookup, depth), lookup.search.window
        if window and page and self.background.has_room:
            ahead = replace(lookup, search=replace(lookup.search, window=Window(window.start, page.size)), answer=None)
            if not self.results.holds(lookup, ahead.search):
                self.background.start((lookup.key, window.start), partial(self._store_ahead, ahead, window))

    async def _store_ahead(self, lookup: Lookup, window: Window) -> None:
        if found := await self.prefetcher.fetch_ahead(lookup, window, self.background):
            found.asked = not lookup.is_item
            self.results.take_in(lookup, found, is_asked_for=False)

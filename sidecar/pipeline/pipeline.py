"""The path of a search, top to bottom. Any step may raise `Bypass`, and the request is then streamed through."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Engine, EngineUnavailable, engine_seconds
from sidecar.controls.attempts import Attempt
from sidecar.controls.controls import Controls
from sidecar.controls.shadow import Shadow
from sidecar.controls.verification import Verifier
from sidecar.execute.lacks import Lack
from sidecar.freshness.lookups import Lookup, Lookups
from sidecar.pipeline.assembly import Assembler
from sidecar.pipeline.batch import ItemRelay
from sidecar.pipeline.leases import Lease, Leases
from sidecar.pipeline.multi import MultiSearches
from sidecar.pipeline.terms_lookups import TermsLookups
from sidecar.prefetch.prefetcher import Prefetcher
from sidecar.query.bypass import Bypass, Reason
from sidecar.query.cache_status import COLLAPSED, COMPOSED, PREFETCHED, Answer, Found
from sidecar.query.callers import Caller
from sidecar.query.messages import Request, replayable, warnings_in
from sidecar.query.msearch import MultiSearch
from sidecar.query.parse import Parser
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.routes import Route
from sidecar.query.targets import NO_HITS, Window
from sidecar.query.templates import Search
from sidecar.results.cache import ResultCache
from sidecar.results.confirmed import SharedResults
from sidecar.results.flights import Flights
from sidecar.telemetry.index_figures import IndexFigures
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.template_tally import TemplateTally
from sidecar.tier.serving import Tiers

Later = Callable[[], Awaitable[Answer]]


class _Begun(NamedTuple):
    """A search whose prepared search has been called, and what that has raised."""

    lease: Lease
    lack: Lack | Refusal


@dataclass
class Pipeline:
    parser: Parser
    terms_lookups: TermsLookups
    lookups: Lookups
    results: ResultCache
    flights: Flights
    sharing: list[SharedResults]
    tiers: Tiers | None
    leases: Leases
    assembler: Assembler
    prefetcher: Prefetcher
    multi: MultiSearches
    controls: Controls
    verifier: Verifier
    shadow: Shadow
    engine: Engine
    background: Background
    tally: TemplateTally
    by_index: IndexFigures
    metrics: Metrics

    def answer(self, route: Route, request: Request, caller: Caller) -> Answer | Later:
        """At once if that takes no waiting."""
        try:
            search = self.parser.parse(route, request, caller)
        except Bypass as bypass:
            if bypass.reason is not Reason.LOOKUP or route.endpoint == "_msearch" or self.shadow.is_on:
                raise
            return partial(self._after_its_lookups, route, request, caller)
        if isinstance(search, MultiSearch):
            if self.shadow.is_on:
                raise Bypass(Reason.SHADOW)
            return partial(self.multi.answer, search, request, caller, self._serve_item)
        if (lookup := self.lookups.at_once(search, request, caller, search.template.endpoint)) is None:
            return partial(self._after_a_reading, search, request, caller)
        self.results.consult(lookup)
        return partial(self.shadow.answer, lookup) if self.shadow.is_on else self._serve(lookup, None)

    async def _after_its_lookups(self, route: Route, request: Request, caller: Caller) -> Answer:
        request = await self.terms_lookups.with_values(request, caller)
        search = self.parser.parse(route, request, caller)
        assert isinstance(search, Search)
        return await self._after_a_reading(search, request, caller)

    async def _after_a_reading(self, search: Search, request: Request, caller: Caller) -> Answer:
        lookup = await self.lookups.begin(search, request, caller, search.template.endpoint)
        self.results.consult(lookup)
        return await (self.shadow.answer(lookup) if self.shadow.is_on else self._serve_item(lookup, None))

    async def _serve_item(self, lookup: Lookup, item: ItemRelay | None) -> Answer:
        """An item of an `_msearch` reaches the engine through its relay."""
        answer = self._serve(lookup, item)
        return answer if isinstance(answer, Answer) else await answer()

    def _serve(self, lookup: Lookup, item: ItemRelay | None) -> Answer | Later:
        if lookup.answer is not None:
            return self._counted(lookup, self._hit(lookup, lookup.answer, item))
        if (lease := self.leases.current_for(lookup)) is None:
            return partial(self._miss, lookup, item, None)
        try:
            return self._counted(lookup, self._composed(lookup, lease))
        except (Lack, Refusal) as lack:
            return partial(self._miss, lookup, item, _Begun(lease, lack.with_traceback(None)))
        except Exception as error:
            lease.baseline.composition.note_fault(error)
            return partial(self._miss, lookup, item, _Begun(lease, Refusal(Obstacle.UNCERTAIN)))

    def _composed(self, lookup: Lookup, lease: Lease) -> Answer:
        search, prepared, began = lookup.search, lease.prepared, self.tally.clock()
        found = prepared.answer(
            search.values, search.window or NO_HITS, lookup.engine_time() if lookup.reads_clock else None
        )
        self.leases.note_answer(lease, found, self.tally.clock() - began)
        self.assembler.renderer.count_local(found, prepared.parts)
        self.results.take_composed(lookup, found)
        return Answer(found.reply, COMPOSED, (), "composition", found.direct_seconds)

    def _counted(self, lookup: Lookup, answer: Answer) -> Answer:
        if self.tiers is not None and lookup.watch.rules.tier:
            self.tiers.note(lookup.search, lookup.watch)
        self.verifier.sample(lookup, answer)
        self.metrics.direct_seconds.inc(answer.direct_seconds)
        (row := self.tally.row_of(lookup.search.template)).count(answer.served)
        self.by_index.count(lookup.watch.index_name, answer.served, answer.reply.status, self.tally.clock() - lookup.at)
        if answer.served.outcome != "hit" and row.is_due_for_obstacles():
            row.obstacles = self.assembler.obstacles(lookup).summary()
        return answer

    def _hit(self, lookup: Lookup, answer: Answer, item: ItemRelay | None) -> Answer:
        if lookup.needs_renewal:
            renew = partial(self._find_and_store, lookup, lookup.search.window, item.alone() if item else None)
            self.background.start(lookup.key, renew)
        if answer.served is PREFETCHED:
            self._fetch_ahead(lookup, self.prefetcher.note_view(lookup))
        return answer

    async def _miss(self, lookup: Lookup, item: ItemRelay | None, begun: _Begun | None) -> Answer:
        # Later pages of a prepared search are composed when they are asked for.
        depth = None if begun else self.prefetcher.note_view(lookup)
        window = lookup.search.window if depth is None else self.prefetcher.window_for(lookup, depth)
        if item is None:
            key = self.results.flight_key(lookup)
            answer, joined = await self.flights.share(key, self._find_and_store, lookup, window, None, begun)
        else:  # Its whole batch shares a flight.
            answer, joined = await self._find_and_store(lookup, window, item, begun), False
        if joined:
            reply = replace(answer.reply, headers=replayable(answer.reply.headers))
            answer = Answer(reply, COLLAPSED, direct_seconds=answer.direct_seconds)
        elif depth is not None and answer.reply.status == 200:
            self._fetch_ahead(lookup, depth)
        return self._counted(lookup, answer)

    async def _find_and_store(
        self, lookup: Lookup, window: Window | None, item: ItemRelay | None, begun: _Begun | None = None
    ) -> Answer:
        find = partial(self._find_or_stand_in, lookup, window, item, begun)
        found = await self._shared(lookup) if self.sharing else None
        if found is None and self.tiers is not None and lookup.watch.rules.tier and (item is None or item.may_ask):
            found = await self.tiers.around(find, lookup)
        found = found or await find()
        if item is not None:
            # The right to `_search` is not the right to `_msearch`, and a warning does not say which item it is about.
            found.asked &= item.was_used
            found.complete &= not warnings_in(found.reply.headers)
        page = self.results.take_in(lookup, found)
        for others in self.sharing if lookup.is_watched else ():
            others.offer(lookup, replace(found, reply=page))
        return Answer(page, found.served or lookup.forwarded, (), found.technique, found.direct_seconds)

    async def _shared(self, lookup: Lookup) -> Found | None:
        for others in self.sharing:
            if (found := await others.find(lookup)) and min(found.oldest, found.ranked_at) >= lookup.rights_since:
                return found
        return None

    async def _find_or_stand_in(
        self, lookup: Lookup, window: Window | None, item: ItemRelay | None, begun: _Begun | None
    ) -> Found:
        try:
            found = await self._find(lookup, window, item, begun)
        except EngineUnavailable:
            if old := self.results.stand_in(lookup):
                return old
            raise
        return (self.results.stand_in(lookup) if found.reply.status >= 429 else None) or found

    async def _find(self, lookup: Lookup, window: Window | None, item: ItemRelay | None, begun: _Begun | None) -> Found:
        if begun is not None:
            prepared = begun.lease.prepared
            leased = self.controls.attempt_under(begun.lease.baseline, lookup, prepared.parts, self.engine)
            leased.may_ask = item is None or item.may_ask
            leased.own_members = begun.lease.members_of(leased)
            return await self._settle(leased, await self.assembler.answer(leased, prepared, begun.lack), window, item)
        attempt = self.controls.attempt(lookup, window, self.engine) if self.assembler.may_help(lookup) else None
        if attempt is None:
            return await self._relay(lookup, window, item or self.engine, None)
        attempt.may_ask = item is None or (item.may_ask and attempt.may_use_stores)
        if self.controls.is_overloaded(attempt):
            return await self._settle(attempt, None, window, item)
        if self.controls.choose(attempt):
            return await self._control(attempt, item)
        return await self._settle(attempt, await self.assembler.answer(attempt), window, item)

    async def _control(self, attempt: Attempt, item: ItemRelay | None) -> Found:
        """The engine answers, and the local answer is made afterwards."""
        lookup, attempt.engine = attempt.lookup, item or self.engine
        found = await self._relay(lookup, lookup.search.window, attempt, attempt)
        self.controls.answer_too(lookup, found, self.assembler.answer)
        self.controls.record(attempt, found)
        return found

    async def _settle(
        self, attempt: Attempt, local: Found | None, window: Window | None, item: ItemRelay | None
    ) -> Found:
        """The local answer, unless there is none or it is on probation."""
        lookup, attempt.engine = attempt.lookup, item or self.engine
        if local is None or (item is not None and local.reply.status != 200):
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
        (row := self.tally.row_of(lookup.search.template)).note_engine(seconds)
        if attempt is not None and (refusal := attempt.refusal) and refusal.obstacle is not Obstacle.NOT_YET:
            row.note_refusal(refusal)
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

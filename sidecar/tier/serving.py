"""Answers from the static tier: ahead of the main index where it is expected to do well, and in its place."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from hashlib import sha256
from typing import NamedTuple
from urllib.parse import urlencode

from cachetools import LRUCache

from sidecar.cluster.engine import Engine, EngineUnavailable, ask_rewritten
from sidecar.config.settings import Tier
from sidecar.controls.payoff import FREE, Cost, Payoff, Payoffs
from sidecar.freshness.lookups import Lookup
from sidecar.freshness.tokens import ChangeToken
from sidecar.freshness.watch import Watch
from sidecar.query import completeness
from sidecar.query.analysis import analysis_request, read_analysis
from sidecar.query.cache_status import FROM_THE_TIER, Found
from sidecar.query.callers import Caller
from sidecar.query.messages import Reply, Request, approximate, replayable
from sidecar.query.parts import Parts
from sidecar.query.planner import Planner
from sidecar.query.plans import Plan
from sidecar.query.ranking import NotStrictJson
from sidecar.query.refusal import Refusal
from sidecar.query.templates import Search
from sidecar.tier import answers
from sidecar.tier.answers import Current, TierAnswer
from sidecar.tier.catalog import alias_of
from sidecar.tier.guide import query_for
from sidecar.tier.keeping import Keeper, Live, query_to_count
from sidecar.tier.planning import within
from sidecar.tier.targets import Resolve, TierTargets, source_of

_JSON = (("Content-Type", "application/json"),)
_RENDERING = ("rest_total_hits_as_int", "track_total_hits", "timeout")
_MAX_WORDS, _MAX_REMEMBERED = 50_000, 5000
_CHECK_SECONDS, _HOME_SECONDS = 1.0, 3.0
_SMOOTHING = 0.05


class _Asked(NamedTuple):
    live: Live
    parts: Parts
    alias_filter: bytes


class Tiers:
    def __init__(self, keeper: Keeper, home: Engine, source: Engine, resolve: Resolve, payoffs: Payoffs) -> None:
        """`home` is asked with the sidecar's own credentials. No caller has rights to the copy."""
        self.keeper, self._home, self._source, self._payoffs = keeper, home, source, payoffs
        self._targets = TierTargets(keeper, resolve)
        self._terms: LRUCache[tuple[str, str, str], list[str]] = LRUCache(_MAX_WORDS)
        self._queries: LRUCache[tuple[bytes, bytes], bytes] = LRUCache(_MAX_REMEMBERED)
        self._answered: LRUCache[bytes, ChangeToken | None] = LRUCache(_MAX_REMEMBERED)
        self._usual = 0.0

    @property
    def _settings(self) -> Tier:
        return self.keeper.settings.tier

    def note(self, search: Search, watch: Watch) -> None:
        """Count a search's query towards the next build."""
        if not search.is_first_page or watch.token is None or (source := source_of(watch.token.resolution)) is None:
            return
        uuid, alias_filter = source
        if (query := self._queries.get(key := (search.series, alias_filter))) is None:
            query = self._queries[key] = query_to_count(search, alias_filter)
        if query:
            self.keeper.count(query, search.target.expression, uuid)

    def _may_have_tier(self, lookup: Lookup) -> bool:
        """By the last reading, without waiting for another."""
        token = lookup.watch.token
        if token is None:
            return bool(self.keeper.live)
        return self._targets.tier_under(lookup.search.target.expression, token.resolution) is not None

    async def _tier_for(self, lookup: Lookup) -> _Asked | None:
        if (parts := lookup.search.parts()) is None or not answers.takes(parts):
            return None
        found = await self._targets.tier_for(lookup)
        return _Asked(found[0], parts, found[1]) if found and self._may_serve(lookup.caller, found[0]) else None

    async def around(self, find: Callable[[], Awaitable[Found]], lookup: Lookup) -> Found:
        """The tier's answer if the gate lets it, else what `find` gets from the main index, else the tier's."""
        is_renewal = lookup.answer is not None
        if is_renewal or not self._may_have_tier(lookup):
            return await find()
        from_the_tier = partial(self._answer, lookup)
        if self._may_go_ahead(lookup) and (found := await from_the_tier(is_fallback=False)):
            self._answered[lookup.key] = lookup.token
            return found
        if "fallback" not in self._settings.serve:
            return await self._timed(find)
        main = asyncio.ensure_future(self._timed(find))
        try:
            await asyncio.wait([main], timeout=self._settings.patience)
            if not main.done() and (found := await from_the_tier(is_fallback=True)):
                return found
            found = await main
        except EngineUnavailable:
            if found := await from_the_tier(is_fallback=True):
                return found
            raise
        finally:
            main.cancel()
        if found.complete or not answers.is_refusal(found.reply):
            return found
        return await from_the_tier(is_fallback=True) or found

    async def covers(self, lookup: Lookup) -> bool:
        """Whether it would be tried ahead of the main index."""
        if not self._may_go_ahead(lookup) or (tier := await self._tier_for(lookup)) is None:
            return False
        (live, parts, _), window = tier, lookup.search.window
        if not (window and answers.is_plain_first_page(parts, window) and self._payoff(live, False).is_open):
            return False
        return self._passes_gate(tier, await self._plan(live, parts))

    def _may_go_ahead(self, lookup: Lookup) -> bool:
        """A search that comes again goes to the main index, whose exact answer can be stored."""
        is_repeat = lookup.watch.rules.results and lookup.token and self._answered.get(lookup.key) is lookup.token
        return "covered" in self._settings.serve and lookup.accepted and lookup.is_read and not is_repeat

    def _passes_gate(self, tier: _Asked, plan: Plan | None) -> bool:
        terms = [leaf.term for leaf in plan.leaves if leaf.term] if plan else None
        return (
            tier.live.guide.expected_recall(within(tier.parts.query, tier.alias_filter), terms) >= self._settings.recall
        )

    def _payoff(self, live: Live, is_fallback: bool) -> Payoff:
        return self._payoffs.of("tier", "fallback" if is_fallback else "covered", live.label.target)

    async def _timed(self, find: Callable[[], Awaitable[Found]]) -> Found:
        began = self._payoffs.clock()
        found = await find()
        if found.complete:  # The tier must beat the other techniques too, not only the engine.
            self._usual += (_SMOOTHING if self._usual else 1) * (self._payoffs.clock() - began - self._usual)
        return found

    def _may_serve(self, caller: Caller, live: Live) -> bool:
        if live.label.is_public and self.keeper.settings.credentials.is_anonymous:
            return True
        match caller.credentials:
            case ():  # Such a caller has the very rights that the copy was made with.
                return self.keeper.settings.credentials.lend
            case (("authorization", value),):
                return f"sha256:{sha256(value.encode(errors='replace')).hexdigest()}" in self._settings.identities
        return False

    async def _answer(self, lookup: Lookup, *, is_fallback: bool) -> Found | None:
        if (tier := await self._tier_for(lookup)) is None:
            return None
        search, (live, parts, alias_filter) = lookup.search, tier
        payoff, began = self._payoff(live, is_fallback), self._payoffs.clock()
        if (
            not payoff.is_open
            or search.window is None
            or not (is_fallback or answers.is_plain_first_page(parts, search.window))
        ):
            return None
        try:
            with payoff, suppress(NotStrictJson):
                # A plan may take a request for the analysis of its words.
                if (
                    not is_fallback
                    and live.guide.best_recall(within(parts.query, alias_filter)) < self._settings.recall
                ):
                    return None
                plan = await self._plan(live, parts)
                if not is_fallback and not self._passes_gate(tier, plan):
                    return None
                query_string = urlencode(
                    {name: parts.parameters[name] for name in _RENDERING if name in parts.parameters}
                )
                query = within(query_for(plan, live.guide) if plan else parts.query, alias_filter)
                body = answers.body_for(parts, search.window, query if plan or alias_filter else None)
                reply = await self._ask_home(live, f"_search?{query_string}", body)
                if reply.status != 200 or not completeness.is_complete(reply.body):
                    _note_failure(payoff, "it fails")
                    return None
                answer = answers.read_answer(reply.body)
                currents = await self._currents(live, answer, parts, lookup, is_fallback)
                if currents is None or (not is_fallback and any(map(answers.has_changed, answer.hits, currents))):
                    return None
                seconds = self._payoffs.clock() - began
                payoff.record(FREE if is_fallback else Cost(self._usual, self._usual), Cost(seconds, seconds))
                body = answers.as_the_main_index(answer, currents, parts, live.label.source)
                return Found(
                    Reply(200, replayable(reply.headers) + approximate("tier"), body), False, FROM_THE_TIER, asked=False
                )
        except EngineUnavailable:
            _note_failure(payoff, "it does not answer")
        return None

    async def _plan(self, live: Live, parts: Parts) -> Plan | None:
        """None if the query must go unchanged, and be ranked by the tier's own statistics."""
        analyzers = live.label.analyzers
        texts = (
            [(field, text.words) for text in parts.scoring.texts() for field, _ in text.fields] if parts.scoring else []
        )
        if parts.scoring is None or not parts.is_plain or any(field not in analyzers for field, _ in texts):
            return None
        for field, words in texts:
            if unknown := [word for word in words if (live.name, analyzers[field], word) not in self._terms]:
                reply = await self._ask_home(live, "_analyze", analysis_request(analyzers[field], unknown))
                if reply.status != 200:
                    return None
                for word, tokens in zip(unknown, read_analysis(unknown, reply.body), strict=True):
                    self._terms[live.name, analyzers[field], word] = [token.term for token in tokens]

        def terms_of(field: str, text: str, words: Sequence[str], chosen: str | None) -> list[str]:
            return [term for word in words for term in self._terms[live.name, analyzers[field], word]]

        try:
            return Planner(parts.scoring, None).plan((), terms_of)
        except (Refusal, KeyError):
            return None

    async def _ask_home(self, live: Live, endpoint: str, body: bytes) -> Reply:
        try:
            async with asyncio.timeout(_HOME_SECONDS):
                reply = await ask_rewritten(self._home, Request("POST", f"/{live.name}/{endpoint}", _JSON, body))
                if reply.status != 404:
                    return reply
                self.keeper.look_again()  # A rebuild has just replaced it. Meanwhile the alias leads to the new one.
                url = f"/{alias_of(live.label.target)}/{endpoint}"
                return await ask_rewritten(self._home, Request("POST", url, _JSON, body))
        except TimeoutError:
            raise EngineUnavailable(504, "the tier did not answer") from None

    async def _currents(
        self, live: Live, answer: TierAnswer, parts: Parts, lookup: Lookup, is_fallback: bool
    ) -> list[Current] | None:
        """What the source says of each hit. None if the hits must not be shown."""
        unknown = [Current()] * len(answer.hits)
        untouched = (
            lookup.is_current
            and lookup.token is not None
            and all(
                live.label.last_writes.get(shard) == seq_no
                for each in lookup.token.counters
                for shard, _, seq_no, _ in each.writes
            )
        )
        if not answer.hits or (
            untouched and not is_fallback and not parts.shown.keys() & {"version", "seq_no_primary_term"}
        ):
            return unknown
        request = Request(
            "POST",
            f"/{live.label.source}/_mget?_source=false",
            lookup.caller.credentials + _JSON,
            answers.check_for(answer.hits),
        )
        try:
            async with asyncio.timeout(_CHECK_SECONDS):
                reply = await ask_rewritten(self._source, request)
        except (EngineUnavailable, TimeoutError):
            return unknown if is_fallback else None
        if reply.status != 200 or b"security_exception" in reply.body:
            return unknown if is_fallback and reply.status != 200 and answers.is_refusal(reply) else None
        currents = answers.read_check(reply.body)
        return currents if is_fallback or all(current.found is not None for current in currents) else None


def _note_failure(payoff: Payoff, reason: str) -> None:
    """A fallback is the last resort, so it is tried however often it has failed."""
    if payoff.use != "fallback":
        payoff.note_failure(reason)

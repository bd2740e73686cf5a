"""`_msearch`, item by item. Each takes the path of a search, and those that need the engine share one request."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from sidecar.cluster.background import LoadedEngine
from sidecar.cluster.engine import rewritable
from sidecar.freshness.lookups import Lookup, Lookups
from sidecar.pipeline.answer_memory import SMALL, AnswerMemory, Held
from sidecar.pipeline.batch import Batch, ItemRelay
from sidecar.query import msearch
from sidecar.query.bypass import Bypass, Reason
from sidecar.query.cache_status import (
    COLLAPSED,
    MISS,
    PARTIAL,
    PARTIAL_STALE,
    STALE_HIT,
    STALE_IF_ERROR,
    Answer,
    Served,
    bypassed,
)
from sidecar.query.callers import Caller
from sidecar.query.messages import Headers, Reply, Request, labels_in
from sidecar.query.msearch import Item, MultiSearch
from sidecar.results.cache import ResultCache
from sidecar.results.flights import Flights

T = TypeVar("T")
Serve = Callable[[Lookup, ItemRelay], Awaitable[Answer]]

# More missing items than this make no requests of their own, which would be dearer than the one for all.
_FEW_ITEMS = 8


@dataclass
class MultiSearches:
    lookups: Lookups
    results: ResultCache
    flights: Flights
    engine: LoadedEngine
    memory: AnswerMemory

    async def answer(self, multi: MultiSearch, request: Request, caller: Caller, serve: Serve) -> Answer:
        with Held(self.memory) as held:
            request = replace(request, headers=rewritable(request.headers, caller))
            lookups = await self._look_up_all(multi, request, caller, held)
            return await self._answer(multi, request, lookups, partial(_serve_and_hold, serve, held))

    async def _answer(
        self, multi: MultiSearch, request: Request, lookups: Sequence[Lookup | Reason], serve: Serve
    ) -> Answer:
        reasons = [each for each in lookups if isinstance(each, Reason)]
        if len(reasons) == len(lookups):
            raise Bypass(reasons[0])
        batch = Batch(request, len(lookups), self.engine, self.flights)
        may_ask = sum(isinstance(each, Reason) or each.answer is None for each in lookups) <= _FEW_ITEMS
        relays = [
            ItemRelay(
                batch,
                number,
                item,
                object() if isinstance(each, Reason) else self.results.flight_key(each),
                may_ask=may_ask,
            )
            for number, (item, each) in enumerate(zip(multi.items, lookups, strict=True))
        ]
        try:
            answers = await _all(
                [partial(_answer_item, batch, serve, *pair) for pair in zip(lookups, relays, strict=True)]
            )
        finally:
            batch.close()
        if batch.failure is not None and any(each.reply.status != 200 for each in answers):
            return Answer(batch.failure, MISS)
        served = tuple(each.served for each in answers)
        parts, headers = (
            msearch.joined_responses(batch.took, [each.reply for each in answers]),
            _headers(answers, relays),
        )
        if sum(map(len, parts)) <= SMALL:
            return Answer(Reply(200, headers, b"".join(parts)), _served(served, relays, batch), served)
        return Answer(Reply(200, headers, b""), _served(served, relays, batch), served, parts=tuple(parts))

    async def _look_up_all(
        self, multi: MultiSearch, request: Request, caller: Caller, held: Held
    ) -> list[Lookup | Reason]:
        look_up = partial(self._look_up, request=request, caller=caller, via=f"{multi.index}/_msearch", held=held)
        if len({item.search.target for item in multi.items if not isinstance(item.search, Reason)}) > 1:
            return await _all([partial(look_up, item) for item in multi.items])  # Their targets share readings.
        return [await look_up(item) for item in multi.items]

    async def _look_up(self, item: Item, request: Request, caller: Caller, via: str, held: Held) -> Lookup | Reason:
        if isinstance(item.search, Reason):
            return item.search
        try:
            lookup = await self.lookups.begin(item.search, request, caller, via)
        except Bypass as bypass:
            return bypass.reason
        self.results.consult(lookup)
        if lookup.answer is not None:
            _hold(held, lookup.answer)
            if len(lookup.answer.reply.body) > SMALL:  # It may have been cut from a longer one, which takes time.
                await asyncio.sleep(0)
        return lookup


async def _serve_and_hold(serve: Serve, held: Held, lookup: Lookup, relay: ItemRelay) -> Answer:
    answer = await serve(lookup, relay)
    _hold(held, answer)
    return answer


def _hold(held: Held, answer: Answer) -> None:
    if not held.add(answer.reply.body):
        raise Bypass(Reason.MEMORY)


async def _answer_item(batch: Batch, serve: Serve, lookup: Lookup | Reason, relay: ItemRelay) -> Answer:
    try:
        if isinstance(lookup, Reason):
            return Answer(await relay.ask(batch.request), bypassed(lookup))
        return await serve(lookup, relay)
    finally:
        batch.leave()


async def _all(works: Sequence[Callable[[], Awaitable[T]]]) -> list[T]:
    """One starts in each turn of the event loop, so that many do not hold it."""
    if len(works) == 1:
        return [await works[0]()]
    tasks = []
    try:
        for work in works:
            tasks.append(asyncio.ensure_future(work()))
            await asyncio.sleep(0)
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def _served(served: tuple[Served, ...], relays: Sequence[ItemRelay], batch: Batch) -> Served:
    is_stale = any(each.detail == "stale" for each in served)
    if STALE_IF_ERROR in served:
        return STALE_IF_ERROR
    if all(relay.was_used for relay in relays):
        return COLLAPSED if batch.was_joined else served[0] if all(s.outcome == "bypass" for s in served) else MISS
    if len(set(served)) == 1 or all(each.outcome == "hit" for each in served):
        return STALE_HIT if is_stale and served[0].outcome == "hit" else served[0]
    return PARTIAL_STALE if is_stale else PARTIAL


def _headers(answers: Sequence[Answer], relays: Sequence[ItemRelay]) -> Headers:
    replies = [each.reply for each in answers]
    first = next((reply for reply, relay in zip(replies, relays, strict=True) if relay.was_used), replies[0])
    labels = [label for reply in replies for label in labels_in(reply.headers)]
    return tuple(dict.fromkeys([*first.headers, *labels]))

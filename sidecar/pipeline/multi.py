"""`_msearch`, item by item. Each takes the path of a search, and those that need the engine share one request."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from sidecar.cluster.engine import Engine, rewritable
from sidecar.freshness.lookups import Lookup, Lookups
from sidecar.pipeline.batch import Batch, ItemRelay
from sidecar.results.cache import ResultCache
from sidecar.results.flights import Flights
from sidecar.search import msearch
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.cache_status import (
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
from sidecar.search.callers import Caller
from sidecar.search.messages import Reply, Request, labels_in
from sidecar.search.msearch import Item, MultiSearch

Serve = Callable[[Lookup, ItemRelay], Awaitable[Answer]]

# More missing items than this make no requests of their own, which would be dearer than the one for all.
_FEW_ITEMS = 8


@dataclass
class MultiSearches:
    lookups: Lookups
    results: ResultCache
    flights: Flights
    engine: Engine

    async def answer(self, multi: MultiSearch, request: Request, caller: Caller, serve: Serve) -> Answer:
        request = replace(request, headers=rewritable(request.headers, caller))
        lookups = await self._look_up_all(multi, request, caller)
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
        return Answer(_joined(answers, relays, batch.took), _served(served, relays, batch), served)

    async def _look_up_all(self, multi: MultiSearch, request: Request, caller: Caller) -> list[Lookup | Reason]:
        look_up = partial(self._look_up, request=request, caller=caller, via=f"{multi.index}/_msearch")
        if len({item.search.target for item in multi.items if not isinstance(item.search, Reason)}) > 1:
            return await asyncio.gather(*map(look_up, multi.items))  # Their targets share one reading.
        return [await look_up(item) for item in multi.items]

    async def _look_up(self, item: Item, request: Request, caller: Caller, via: str) -> Lookup | Reason:
        if isinstance(item.search, Reason):
            return item.search
        try:
            lookup = await self.lookups.begin(item.search, request, caller, via)
        except Bypass as bypass:
            return bypass.reason
        self.results.consult(lookup)
        return lookup


async def _answer_item(batch: Batch, serve: Serve, lookup: Lookup | Reason, relay: ItemRelay) -> Answer:
    try:
        if isinstance(lookup, Reason):
            return Answer(await relay.ask(batch.request), bypassed(lookup))
        return await serve(lookup, relay)
    finally:
        batch.leave()


async def _all(works: Sequence[Callable[[], Awaitable[Answer]]]) -> list[Answer]:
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


def _joined(answers: Sequence[Answer], relays: Sequence[ItemRelay], took: int) -> Reply:
    replies = [each.reply for each in answers]
    items = [msearch.as_item(each.body) if each.status == 200 else each.body for each in replies]
    first = next((reply for reply, relay in zip(replies, relays, strict=True) if relay.was_used), replies[0])
    labels = [label for reply in replies for label in labels_in(reply.headers)]
    return Reply(200, tuple(dict.fromkeys([*first.headers, *labels])), msearch.join_responses(took, items))

"""`_msearch`, item by item. Only the missing items go upstream, in one request."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Engine, EngineUnavailable, ask_rewritten, engine_seconds, rewritable
from sidecar.controls.attempts import Attempt
from sidecar.controls.controls import Controls
from sidecar.freshness.lookups import Lookup, Lookups
from sidecar.pipeline.assembly import Assembler
from sidecar.results.cache import ResultCache
from sidecar.results.flights import Flights
from sidecar.search import completeness, msearch
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.cache_status import (
    COLLAPSED,
    MISS,
    PARTIAL,
    PARTIAL_STALE,
    STALE_HIT,
    STALE_IF_ERROR,
    Answer,
    Found,
    Served,
    bypassed,
)
from sidecar.search.callers import Caller
from sidecar.search.messages import Reply, Request, labels_in, replayable, warnings_in
from sidecar.search.msearch import Item, MultiSearch

# More items than this make no requests of their own, which would be dearer than the one for all.
_FEW_ITEMS = 8


class _Part(Struct):
    item: Item
    lookup: Lookup | None
    served: Served
    answer: Answer | None = None
    attempt: Attempt | None = None
    held_back: Found | None = None
    """A local answer on probation."""


@dataclass
class MultiSearches:
    lookups: Lookups
    results: ResultCache
    flights: Flights
    assembler: Assembler
    controls: Controls
    engine: Engine
    background: Background
    clock: Callable[[], float]

    async def answer(self, multi: MultiSearch, request: Request, caller: Caller) -> Answer:
        request = replace(request, headers=rewritable(request.headers, caller))
        parts = await self._look_up_all(multi, request, caller)
        if not any(part.lookup for part in parts):
            raise Bypass(next(reason for reason in Reason if reason == parts[0].served.detail))
        self._renew(parts, request)
        await self._assemble_missing(parts)

        served, missing = tuple(part.served for part in parts), [part for part in parts if part.answer is None]
        if not missing:
            return Answer(_joined(parts, None), _without_the_engine(served), served)
        try:
            reply, joined = await self._share(missing, request)
        except EngineUnavailable:
            if old := self._stand_in(parts):
                return old
            raise
        if reply.status >= 429 and (old := self._stand_in(parts)):
            return old
        if joined:
            reply = replace(reply, headers=replayable(reply.headers))
        if len(missing) == len(parts):
            return Answer(
                reply,
                COLLAPSED if joined else served[0] if all(s.outcome == "bypass" for s in served) else MISS,
                served,
            )
        if reply.status != 200:
            return Answer(reply, MISS)
        return Answer(
            _joined(parts, reply), PARTIAL_STALE if any(each.detail == "stale" for each in served) else PARTIAL, served
        )

    async def _look_up_all(self, multi: MultiSearch, request: Request, caller: Caller) -> list[_Part]:
        look_up = partial(self._look_up, request=request, caller=caller, via=f"{multi.index}/_msearch")
        if len({item.search.target for item in multi.items if not isinstance(item.search, Reason)}) > 1:
            return await asyncio.gather(*map(look_up, multi.items))  # Their targets share one reading.
        return [await look_up(item) for item in multi.items]

    async def _look_up(self, item: Item, request: Request, caller: Caller, via: str) -> _Part:
        if isinstance(item.search, Reason):
            return _Part(item, None, bypassed(item.search))
        try:
            lookup = await self.lookups.begin(item.search, request, caller, via)
        except Bypass as bypass:
            return _Part(item, None, bypassed(bypass.reason))
        self.results.consult(lookup)
        return _Part(item, lookup, lookup.answer.served if lookup.answer else lookup.forwarded, lookup.answer)

    async def _assemble_missing(self, parts: Sequence[_Part]) -> None:
        missing = [part for part in parts if part.answer is None]
        if len(missing) <= _FEW_ITEMS:
            await asyncio.gather(*(self._assemble(part, may_ask=True) for part in missing))
        else:
            for part in missing:
                await self._assemble(part, may_ask=False)
                await asyncio.sleep(0)

    async def _assemble(self, part: _Part, *, may_ask: bool) -> None:
        lookup = part.lookup
        if lookup is None or lookup.search.window is None or not self.assembler.may_help(lookup):
            return
        attempt = part.attempt = self.controls.attempt(lookup, lookup.search.window, self.engine)
        if attempt is None or not attempt.may_use_stores:
            return
        attempt.may_ask = may_ask
        with suppress(EngineUnavailable):
            found = await self.assembler.answer(attempt)
            if found is not None and self.controls.holds_back(attempt, found):
                part.held_back = found
            elif found is not None and found.reply.status == 200:
                self.controls.record(attempt, found)
                found.asked = False  # The right to `_search` is not the right to `_msearch`.
                part.served = found.served or lookup.forwarded
                part.answer = Answer(self.results.take_in(lookup, found), part.served)

    def _stand_in(self, parts: Sequence[_Part]) -> Answer | None:
        """Only if there is an old answer for every missing item."""
        for part in parts:
            if part.answer is None:
                if part.lookup is None or (old := self.results.stand_in(part.lookup)) is None:
                    return None
                part.answer, part.served = Answer(old.reply, STALE_IF_ERROR), STALE_IF_ERROR
        return Answer(_joined(parts, None), STALE_IF_ERROR, tuple(part.served for part in parts))

    def _renew(self, parts: Sequence[_Part], request: Request) -> None:
        if due := {
            part.lookup.search.key + part.lookup.key: part
            for part in parts
            if part.lookup and part.lookup.needs_renewal
        }:
            self.background.start(tuple(due), partial(self._fetch, list(due.values()), request))

    async def _share(self, parts: Sequence[_Part], request: Request) -> tuple[Reply, bool]:
        keys = [self.results.flight_key(part.lookup) for part in parts if part.lookup]
        if len(keys) < len(parts):
            return await self._fetch(parts, request), False
        return await self.flights.share((request.url, *keys), self._fetch, parts, request)

    async def _fetch(self, parts: Sequence[_Part], request: Request) -> Reply:
        began = self.clock()
        reply = await ask_rewritten(self.engine, replace(request, body=b"".join(part.item.lines for part in parts)))
        waited = self.clock() - began
        if reply.status == 200:
            for part, response in zip(parts, msearch.split_responses(reply.body)[1], strict=True):
                if part.attempt is not None:
                    part.attempt.note_wait(waited, engine_seconds(reply, waited) / len(parts))
                self._take_in(part, response, reply)
        elif reply.status in (401, 403):  # Only a refusal says anything of single items: a malformed one fails all.
            for lookup in filter(None, (part.lookup for part in parts)):
                self.results.take_in(lookup, Found(reply, False))
        return reply

    def _take_in(self, part: _Part, response: bytes, reply: Reply) -> None:
        if part.lookup is None:
            return
        if (body := msearch.as_answer(response)) is None:
            found = Found(Reply(msearch.status_of(response), (), b""), False)
        else:
            # A warning does not say which item it is about, so it cannot be replayed with the right one.
            found = Found(replace(reply, body=body), completeness.is_complete(body) and not warnings_in(reply.headers))
        self.results.take_in(part.lookup, found)
        if part.attempt is not None:
            self.controls.record(part.attempt, found)
            if part.held_back is not None:
                self.controls.judge(part.attempt, part.held_back, found.reply)


def _without_the_engine(served: tuple[Served, ...]) -> Served:
    """Of an `_msearch` of which no item was sent on. Some may have made requests of their own."""
    is_stale = any(each.detail == "stale" for each in served)
    if all(each.outcome == "hit" for each in served):
        return STALE_HIT if is_stale else served[0]
    return PARTIAL_STALE if is_stale else PARTIAL


def _joined(parts: Sequence[_Part], fetched: Reply | None) -> Reply:
    took, responses = msearch.split_responses(fetched.body) if fetched else (0, [])
    rest = iter(responses)
    items = [msearch.as_item(part.answer.reply.body) if part.answer else next(rest) for part in parts]
    replies = ([fetched] if fetched else []) + [part.answer.reply for part in parts if part.answer]
    labels = [label for reply in replies for label in labels_in(reply.headers)]
    return Reply(200, tuple(dict.fromkeys([*replies[0].headers, *labels])), msearch.join_responses(took, items))

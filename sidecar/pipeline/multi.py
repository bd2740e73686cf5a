"""`_msearch`, item by item. Only the missing items go upstream, in one request."""

import asyncio
from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from sidecar.pipeline.engine import Engine, Oversized
from sidecar.pipeline.flights import Flights
from sidecar.pipeline.parsed import MultiSearch
from sidecar.pipeline.results import Lookup, Results
from sidecar.pipeline.served import COLLAPSED, HIT, MISS, PARTIAL, PARTIAL_STALE, STALE_HIT, Answer, Served, bypassed
from sidecar.search import completeness, msearch
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Caller
from sidecar.search.messages import Headers, Reply, Request
from sidecar.search.msearch import Item

# An item and what the cache knows of it, or why it bypasses.
_Part = tuple[Item, Lookup | Reason]


class MultiSearches:
    def __init__(self, results: Results, engine: Engine, flights: Flights[Reply]) -> None:
        self._results, self._engine, self._flights = results, engine, flights

    async def answer(self, multi: MultiSearch, request: Request, caller: Caller) -> Answer:
        parts = await self._look_up_all(multi, caller, request.user)
        if all(isinstance(lookup, Reason) for _, lookup in parts):
            raise Bypass(next(lookup for _, lookup in parts if isinstance(lookup, Reason)))
        stored = [lookup.answer if isinstance(lookup, Lookup) else None for _, lookup in parts]
        served = [_served(lookup) for _, lookup in parts]
        self._renew(parts, request)

        missing = [part for part, answer in zip(parts, stored, strict=True) if answer is None]
        if not missing:
            return Answer(_assemble(stored, None), STALE_HIT if STALE_HIT in served else HIT, tuple(served))
        try:
            reply, joined = await self._share(missing, request)
        except Oversized as oversized:
            if len(missing) < len(parts):
                oversized.discard()  # It answers only some of the items.
            raise
        if len(missing) == len(parts):
            return Answer(reply, COLLAPSED if joined else MISS, tuple(served))
        if reply.status != 200:
            return Answer(reply, MISS)
        return Answer(_assemble(stored, reply), PARTIAL_STALE if STALE_HIT in served else PARTIAL, tuple(served))

    async def _look_up_all(self, multi: MultiSearch, caller: Caller, user: str | None) -> list[_Part]:
        look_up = partial(self._look_up, caller=caller, via=f"{multi.index}/_msearch", user=user)
        if len({item.search.target for item in multi.items if not isinstance(item.search, Reason)}) > 1:
            return await asyncio.gather(*map(look_up, multi.items))  # Their targets share one reading.
        return [await look_up(item) for item in multi.items]

    async def _look_up(self, item: Item, caller: Caller, via: str, user: str | None) -> _Part:
        if isinstance(item.search, Reason):
            return item, item.search
        try:
            return item, await self._results.look_up(item.search, caller, via, user)
        except Bypass as bypass:
            return item, bypass.reason

    def _renew(self, parts: Sequence[_Part], request: Request) -> None:
        if due := [(item, lookup) for item, lookup in parts if isinstance(lookup, Lookup) and lookup.needs_renewal]:
            self._flights.detach(tuple(lookup.key for _, lookup in due), partial(self._fetch, due, request))

    async def _share(self, parts: Sequence[_Part], request: Request) -> tuple[Reply, bool]:
        keys = [self._results.flight_key(lookup) for _, lookup in parts if isinstance(lookup, Lookup)]
        if len(keys) < len(parts):
            return await self._fetch(parts, request), False
        return await self._flights.share((request.url, *keys), partial(self._fetch, parts, request))

    async def _fetch(self, parts: Sequence[_Part], request: Request) -> Reply:
        headers = tuple(header for header in request.headers if header[0].lower() != "content-encoding")
        reply = await self._engine.ask(replace(request, headers=headers, body=b"".join(i.lines for i, _ in parts)))
        if reply.status != 200:
            # Only a refusal says anything of the single items: one malformed item fails them all.
            for _, lookup in parts if reply.status in (401, 403) else ():
                if isinstance(lookup, Lookup):
                    self._results.note_status(lookup, reply.status)
            return reply
        # A warning does not say which item it is about, so it cannot be replayed with the right one.
        warned = bool(_warnings(reply.headers))
        for (_, lookup), response in zip(parts, msearch.split_responses(reply.body)[1], strict=True):
            if isinstance(lookup, Lookup):
                self._results.note_status(lookup, msearch.status_of(response))
                if not warned and (body := msearch.as_answer(response)) and completeness.is_complete(body):
                    self._results.keep(lookup, Reply(200, reply.headers, body))
        return reply


def _served(lookup: Lookup | Reason) -> Served:
    if isinstance(lookup, Reason):
        return bypassed(lookup)
    return lookup.answer.served if lookup.answer else lookup.forwarded


def _warnings(headers: Headers) -> list[tuple[str, str]]:
    return [header for header in headers if header[0].lower() == "warning"]


def _assemble(stored: Sequence[Answer | None], fetched: Reply | None) -> Reply:
    took, responses = msearch.split_responses(fetched.body) if fetched else (0, [])
    rest = iter(responses)
    body = msearch.join_responses(took, [msearch.as_item(each.reply.body) if each else next(rest) for each in stored])
    replies = ([fetched] if fetched else []) + [each.reply for each in stored if each]
    warnings = [warning for reply in replies for warning in _warnings(reply.headers)]
    return Reply(200, tuple(dict.fromkeys([*replies[0].headers, *warnings])), body)

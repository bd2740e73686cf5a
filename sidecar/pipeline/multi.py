"""`_msearch`, item by item. Only the missing items go upstream, in one request."""

import asyncio
from collections.abc import Sequence
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from sidecar.pipeline.assembly import Assembly
from sidecar.pipeline.background import Background
from sidecar.pipeline.engine import Engine, EngineUnavailable, ask_rewritten
from sidecar.pipeline.flights import Flights
from sidecar.pipeline.job import Job, Jobs, rewritable
from sidecar.pipeline.parsed import MultiSearch
from sidecar.pipeline.served import (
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
from sidecar.pipeline.stored.lookups import Lookup
from sidecar.pipeline.stored.results import Results
from sidecar.search import completeness, msearch
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Caller
from sidecar.search.messages import Reply, Request, labels_in, replayable, warnings_in
from sidecar.search.msearch import Item


class _Part(Struct):
    item: Item
    lookup: Lookup | None
    served: Served
    answer: Answer | None = None
    job: Job | None = None


class MultiSearches:
    def __init__(
        self, results: Results, jobs: Jobs, assembly: Assembly, engine: Engine, background: Background
    ) -> None:
        self._results, self._jobs, self._assembly = results, jobs, assembly
        self._engine, self._background = engine, background
        self._flights: Flights[Reply] = Flights()

    async def answer(self, multi: MultiSearch, request: Request, caller: Caller) -> Answer:
        parts = await self._look_up_all(multi, request, caller)
        if not any(part.lookup for part in parts):
            raise Bypass(next(reason for reason in Reason if reason == parts[0].served.detail))
        request = replace(request, headers=rewritable(request.headers, caller))
        self._renew(parts, request)

        served, missing = tuple(part.served for part in parts), [part for part in parts if part.answer is None]
        if not missing:
            return Answer(_assemble(parts, None), STALE_HIT if STALE_HIT in served else served[0], served)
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
        return Answer(_assemble(parts, reply), PARTIAL_STALE if STALE_HIT in served else PARTIAL, served)

    async def _look_up_all(self, multi: MultiSearch, request: Request, caller: Caller) -> list[_Part]:
        look_up = partial(self._look_up, request=request, caller=caller, via=f"{multi.index}/_msearch")
        if len({item.search.target for item in multi.items if not isinstance(item.search, Reason)}) > 1:
            return await asyncio.gather(*map(look_up, multi.items))  # Their targets share one reading.
        return [await look_up(item) for item in multi.items]

    async def _look_up(self, item: Item, request: Request, caller: Caller, via: str) -> _Part:
        if isinstance(item.search, Reason):
            return _Part(item, None, bypassed(item.search))
        try:
            lookup = await self._results.look_up(item.search, caller, via, request.user)
        except Bypass as bypass:
            return _Part(item, None, bypassed(bypass.reason))
        if lookup.answer is not None:
            return _Part(item, lookup, lookup.answer.served, lookup.answer)
        job = self._jobs.job_for(lookup, request, caller, item.search.window, self._engine)
        if job is not None and (found := await self._assembly.find(job, may_ask=False)) and found.served:
            return _Part(item, lookup, found.served, Answer(self._results.take_in(lookup, found), found.served))
        return _Part(item, lookup, lookup.forwarded, job=job)

    def _stand_in(self, parts: Sequence[_Part]) -> Answer | None:
        """Only if there is an old answer for every missing item."""
        for part in parts:
            if part.answer is None:
                if part.lookup is None or (old := self._results.stand_in(part.lookup)) is None:
                    return None
                part.answer, part.served = Answer(old.reply, STALE_IF_ERROR), STALE_IF_ERROR
        return Answer(_assemble(parts, None), STALE_IF_ERROR, tuple(part.served for part in parts))

    def _renew(self, parts: Sequence[_Part], request: Request) -> None:
        if due := {
            part.lookup.search.key + part.lookup.key: part
            for part in parts
            if part.lookup and part.lookup.needs_renewal
        }:
            self._background.start(tuple(due), partial(self._fetch, list(due.values()), request))

    async def _share(self, parts: Sequence[_Part], request: Request) -> tuple[Reply, bool]:
        keys = [self._results.flight_key(part.lookup) for part in parts if part.lookup]
        if len(keys) < len(parts):
            return await self._fetch(parts, request), False
        return await self._flights.share((request.url, *keys), partial(self._fetch, parts, request))

    async def _fetch(self, parts: Sequence[_Part], request: Request) -> Reply:
        bodies = [self._assembly.body_for_item(part.job) if part.job else None for part in parts]
        lines = (
            msearch.with_body(part.item, body) if body else part.item.lines
            for part, body in zip(parts, bodies, strict=True)
        )
        reply = await ask_rewritten(self._engine, replace(request, body=b"".join(lines)))
        if reply.status == 200:
            took, responses = msearch.split_responses(reply.body)
            taken = [self._take_in(*each, reply, len(parts)) for each in zip(parts, bodies, responses, strict=True)]
            if None not in taken:
                return replace(reply, body=msearch.join_responses(took, list(filter(None, taken))))
        elif reply.status in (401, 403):  # Only a refusal says anything of single items: a malformed one fails all.
            for lookup in filter(None, (part.lookup for part in parts)):
                self._results.take_in(lookup, Found(reply, False))
        if any(bodies) and reply.status in (200, 400):
            return await self._fetch([replace(part, job=None) for part in parts], request)
        return reply

    def _take_in(self, part: _Part, rewritten: bytes | None, response: bytes, reply: Reply, items: int) -> bytes | None:
        """The item's response as the client should see it. None if it must be asked for again, untouched."""
        if part.lookup is None:
            return response
        if (body := msearch.as_answer(response)) is None:
            self._results.take_in(part.lookup, Found(Reply(msearch.status_of(response), (), b""), False))
            return response
        found: Found | None = Found(replace(reply, body=body), completeness.is_complete(body))
        if rewritten and part.job:
            seconds = (part.job.clock() - part.lookup.at) / items
            found = self._assembly.take_in_item(part.job, replace(reply, body=body), seconds)
        if found is None:
            return None
        # A warning does not say which item it is about, so it cannot be replayed with the right one.
        self._results.take_in(part.lookup, replace(found, complete=False) if warnings_in(reply.headers) else found)
        return msearch.as_item(found.reply.body)


def _assemble(parts: Sequence[_Part], fetched: Reply | None) -> Reply:
    took, responses = msearch.split_responses(fetched.body) if fetched else (0, [])
    rest = iter(responses)
    items = [msearch.as_item(part.answer.reply.body) if part.answer else next(rest) for part in parts]
    replies = ([fetched] if fetched else []) + [part.answer.reply for part in parts if part.answer]
    labels = [label for reply in replies for label in labels_in(reply.headers)]
    return Reply(200, tuple(dict.fromkeys([*replies[0].headers, *labels])), msearch.join_responses(took, items))

"""Runs one cell. The contenders start cold, and take turns on slices of the log, in a rotating order.

A JVM's speed drifts by tens of percent over minutes, and taking turns gives each contender the same share of that.
A contender is suspended between its turns, so that all its background work falls into its own slices.
"""

import asyncio
import time
from contextlib import ExitStack, asynccontextmanager

import msgspec
from msgspec.structs import replace

from sidecar.query.messages import Request
from sidecar.replay.driver import Load, Server
from sidecar.replay.engine_stats import EngineStats
from sidecar.replay.measures import Phase
from sidecar.replay.verdicts import Verdicts
from tests.bench.contenders import started
from tests.bench.workloads import WRITES_A_SECOND
from tests.bench.writer import SEARCHES_A_SECOND, STALE_AFTER, Writer

SLICE = 1000
SLICES_A_QUARTER = 4
PARTS = ("first quarter", "second quarter", "second half")
# For a request that the engine was still working on when its sender was suspended.
_SETTLE_SECONDS = 0.1
_CHECKED = 400


async def settle(engine, index):
    """A merge, or the flush that follows five minutes after the last write, would move the engine's scores and ties."""
    for action in ("_flush", "_forcemerge"):
        await engine.exchange(Request("POST", f"/{index}/{action}", (), b""))
    await _settle_merges(engine, index)
    for action in ("_flush", "_refresh", "_cache/clear?request=true"):
        await engine.exchange(Request("POST", f"/{index}/{action}", (), b""))


async def _settle_merges(engine, index):
    merges = Request("GET", f"/{index}/_stats/merge?filter_path=_all.total.merges.current", (), b"")
    for _ in range(2):  # A refresh may start another.
        while b'"current":0' not in (await engine.exchange(merges)).reply.body:  # noqa: ASYNC110
            await asyncio.sleep(0.2)
        await engine.exchange(Request("POST", f"/{index}/_refresh", (), b""))


class Part:
    """What one contender did in one part of the log."""

    def __init__(self):
        self.phase, self.first_pages, self.later_pages = Phase(), Phase(), Phase()
        self.proxy_seconds = self.shown_direct = self.shown_actual = 0.0

    def add(self, answer):
        self.phase.add(answer)
        (self.later_pages if b'"from":' in answer.request.body else self.first_pages).add(answer)

    def row(self):
        return msgspec.to_builtins(self.phase.summary()) | {
            "proxy_cpu_ms": 1000 * self.proxy_seconds / self.phase.latencies.count,
            "status_page_share": self.shown_actual / self.shown_direct if self.shown_direct else None,
            "first_page_p50_ms": self.first_pages.latencies.percentile_ms(50),
            "later_page_hits": self.later_pages.hits / max(self.later_pages.latencies.count, 1),
        }


class Entrant:
    def __init__(self, name, contender, session):
        self.name, self.contender, self.server = name, contender, Server(contender.url, session)
        self.parts, self.verdicts = {}, Verdicts()
        self.last_requests = []
        self.stale = self.checked = self.sent = self.most_memory_mb = 0
        self.slices = []
        """How many requests it had been sent by the end of each, and the engine's CPU in it."""

    async def take_turn(self, part, requests, load):
        answers, cpu, began = {}, self.contender.cpu_seconds(), time.monotonic()
        spelt = (replace(request, url=request.url + self.contender.query_string) for request in requests)
        self.contender.resume()
        direct_before, actual_before = self.contender.engine_seconds()
        await self.server.drive(spelt, load, answers.__setitem__)
        direct, actual = self.contender.engine_seconds()
        self.contender.suspend()
        part.shown_direct += direct - direct_before
        part.shown_actual += actual - actual_before
        part.phase.seconds += time.monotonic() - began
        part.proxy_seconds += self.contender.cpu_seconds() - cpu
        self.sent, self.last_requests = self.sent + len(requests), requests
        self.most_memory_mb = max(self.most_memory_mb, self.contender.memory_mb())
        for answer in answers.values():
            part.add(answer)
        return answers

    async def measure(self, requests, load, stats):
        """One turn, for a benchmark that takes no others in between."""
        part, before = self.parts.setdefault("second half", Part()), await stats.read()
        answers = await self.take_turn(part, requests, load)
        part.phase.add_work(before, await stats.read())
        self.contender.resume()
        return answers

    def row(self, mode):
        for mismatch in self.verdicts.first[:3]:
            print(self.name, mismatch)
        self.contender.resume()
        return {
            "contender": self.name,
            "parts": {name: part.row() for name, part in self.parts.items()},
            "memory_mb": self.most_memory_mb,
            "metrics": self.contender.metrics(),
            "slices": self.slices,
            "approximate": self.verdicts.approximate,
            "wrong": self.verdicts.mismatches,
            **({"stale": self.stale, "checked": self.checked} if mode in WRITES_A_SECOND else {}),
        }


class CellRun:
    def __init__(self, session, engine_url, index, cell, requests, load):
        self._session, self._engine, self._index, self._mode = session, Server(engine_url, session), index, cell.mode
        self._stats, self._writer = (
            EngineStats(self._engine),
            Writer(self._engine, index, WRITES_A_SECOND.get(cell.mode, 1)),
        )
        quarter, half = len(requests) // 4, len(requests) // 2
        self._parts = dict(zip(PARTS, (requests[:quarter], requests[quarter:half], requests[half:]), strict=True))
        self._slice = max(SLICE, -(-quarter // SLICES_A_QUARTER))
        self._load, self._turns = load, 0
        self._is_written = cell.mode in WRITES_A_SECOND

    async def run(self, names, *, second_half_only=False):
        """The first name is `direct`, whose answers are the expected ones. It may sit out the first half."""
        await settle(self._engine, self._index)
        with ExitStack() as stack:
            entrants = []
            for name in names:
                contender = stack.enter_context(started(name, self._engine.url, self._mode, self._index))
                stack.callback(contender.resume)
                contender.suspend()
                entrants.append(Entrant(name, contender, self._session))
            for part, requests in self._parts.items():
                load = await self._load_for_second_half() if part == "second half" else Load(self._load.concurrency)
                self._work = await self._stats.read()
                taking_part = entrants[1:] if second_half_only and part != "second half" else entrants
                for start in range(0, len(requests), self._slice):
                    await self._take_turns(taking_part, part, requests[start : start + self._slice], load)
            await self._writer.clear_up()
            return [entrant.row(self._mode) for entrant in entrants]

    async def _load_for_second_half(self):
        if self._is_written:
            return Load(self._load.concurrency, self._load.rate or SEARCHES_A_SECOND)
        if self._mode == "paced":
            requests, began = self._parts["second quarter"][-2 * SLICE :], time.monotonic()
            await self._engine.drive(iter(requests), Load(8), lambda *_: None)
            return Load(self._load.concurrency, len(requests) / (time.monotonic() - began) / 2)
        return self._load

    async def _take_turns(self, entrants, part_name, requests, load):
        answers, first = {}, self._turns % len(entrants)
        self._turns += 1
        documents = await self._writer.choose_documents(requests) if self._is_written else []
        for entrant in entrants[first:] + entrants[:first]:
            part = entrant.parts.setdefault(part_name, Part())
            if self._is_written:
                await self._check(entrant)
                self._work = await self._stats.read()
            async with self._writes(documents):
                answers[entrant] = await entrant.take_turn(part, requests, load)
            await asyncio.sleep(_SETTLE_SECONDS)
            before, self._work = self._work, await self._stats.read()
            part.phase.add_work(before, self._work)
            entrant.slices.append((entrant.sent, self._work.cpu_ms - before.cpu_ms))
        for entrant in entrants:
            for number, answer in answers[entrant].items():
                if self._is_written:
                    entrant.stale += self._writer.is_stale(answer)
                elif entrants[0].name == "direct":
                    entrant.verdicts.judge(answers[entrants[0]][number], answer)

    async def _check(self, entrant):
        """Under writes two turns see different indices. So some of its last searches are compared while none is made.

        That also lets it catch up with the writes of the others' turns, which are no part of its own traffic.
        """
        if not entrant.contender.pid or not entrant.last_requests:
            return
        await _settle_merges(self._engine, self._index)
        entrant.contender.resume()
        await asyncio.sleep(STALE_AFTER)
        for request in entrant.last_requests[-_CHECKED:]:
            # The same words in a request that no cache has seen.
            unseen = replace(request, body=request.body.replace(b'"body":"', b'"body":" ', 1))
            answer = await entrant.server.exchange(unseen)
            entrant.verdicts.judge(await self._engine.exchange(unseen), answer)
            entrant.checked += answer.served.startswith(("hit", "fwd=partial"))
        entrant.contender.suspend()

    @asynccontextmanager
    async def _writes(self, documents):
        stop = asyncio.Event()
        writing = asyncio.create_task(self._writer.run(documents, stop))
        try:
            yield
        finally:
            stop.set()
            await writing

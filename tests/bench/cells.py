"""Runs one cell. Each contender starts cold and warms up on the log's first half.

They then take turns on slices of the second half, in a rotating order. A JVM's speed drifts by tens of percent
over minutes, and taking turns gives each contender the same share of that.
"""

import asyncio
import time
from contextlib import ExitStack, asynccontextmanager

import msgspec
from msgspec.structs import replace

from sidecar.replay.driver import Load, Server
from sidecar.replay.engine_stats import EngineStats
from sidecar.replay.measures import Phase
from sidecar.replay.run import measure
from sidecar.replay.verdicts import Verdicts
from sidecar.search.messages import Request
from tests.bench.contenders import started
from tests.bench.writer import SEARCHES_A_SECOND, Writer

SLICE = 1000
MAX_SLICES = 12


class Entrant:
    def __init__(self, name, contender, session):
        self.name, self.contender, self.server = name, contender, Server(contender.url, session)
        self.phase, self.verdicts = Phase(), Verdicts()
        self.cpu_seconds = self.stale = 0
        self.first_pages, self.later_pages = Phase(), Phase()
        self.slices = []
        """How many requests it had been sent by the end of each, and the engine's CPU in it."""

    def spelt(self, requests):
        return (replace(request, url=request.url + self.contender.query_string) for request in requests)

    async def run_slice(self, requests, load, stats, phase, done):
        before, after = await measure(self.server, self.spelt(requests), load, stats, phase, done)
        self.slices.append((len(requests) + (self.slices[-1][0] if self.slices else 0), after.cpu_ms - before.cpu_ms))

    async def measure(self, requests, load, stats):
        answers, cpu = {}, self.contender.cpu_seconds()
        await self.run_slice(requests, load, stats, self.phase, answers.__setitem__)
        self.cpu_seconds += self.contender.cpu_seconds() - cpu
        for answer in answers.values():
            (self.later_pages if b'"from":' in answer.request.body else self.first_pages).add(answer)
        return answers

    def row(self, mode):
        for mismatch in self.verdicts.first[:3]:
            print(self.name, mismatch)
        return msgspec.to_builtins(self.phase.summary()) | {
            "contender": self.name,
            "proxy_cpu_ms": 1000 * self.cpu_seconds / self.phase.latencies.count,
            "memory_mb": self.contender.memory_mb(),
            "first_page_p50_ms": self.first_pages.latencies.percentile_ms(50),
            "later_page_hits": self.later_pages.hits / max(self.later_pages.latencies.count, 1),
            "ledger": self.contender.ledger(),
            "slices": self.slices,
            "approximate": self.verdicts.approximate,
            **({"stale": self.stale} if mode == "writes" else {"wrong": self.verdicts.mismatches}),
        }


def _turns(requests, entrants):
    size = max(SLICE, -(-len(requests) // MAX_SLICES))
    for turn, start in enumerate(range(0, len(requests), size)):
        yield requests[start : start + size], entrants[turn % len(entrants) :] + entrants[: turn % len(entrants)]


class CellRun:
    def __init__(self, session, engine_url, index, cell, requests, load, seconds):
        self._session, self._engine, self._index, self._mode = session, Server(engine_url, session), index, cell.mode
        self._stats, self._writer = EngineStats(self._engine), Writer(self._engine, index)
        self._first, self._second = requests[: len(requests) // 2], requests[len(requests) // 2 :]
        self._load = load
        if cell.mode == "writes":  # The pace is fixed, so time limits how much of the log can be measured.
            self._load, self._second = (
                Load(load.concurrency, SEARCHES_A_SECOND),
                self._second[: seconds * SEARCHES_A_SECOND],
            )

    async def run(self, names, *, measures_warm_up=False):
        """The first name is `direct`, whose answers are the expected ones."""
        await self._settle()
        with ExitStack() as stack:
            entrants = [
                Entrant(name, stack.enter_context(started(name, self._engine.url, self._mode)), self._session)
                for name in names
            ]
            if measures_warm_up:
                for requests, order in _turns(self._first, entrants):
                    for entrant in order:
                        await entrant.run_slice(requests, self._load, self._stats, Phase(), lambda *_: None)
            else:
                for entrant in entrants:
                    await self._warm_up(entrant)
            if self._mode == "paced":
                self._load = Load(self._load.concurrency, await self._capacity() / 2)
            for requests, order in _turns(self._second, entrants):
                await self._slice(requests, order, entrants[0])
            return [entrant.row(self._mode) for entrant in entrants]

    async def _settle(self):
        """A merge that ended in the middle of the cell would move the engine's own scores and ties."""
        for action in ("_flush", "_forcemerge"):
            await self._engine.exchange(Request("POST", f"/{self._index}/{action}", (), b""))
        merges = Request("GET", f"/{self._index}/_stats/merge?filter_path=_all.total.merges.current", (), b"")
        while b'"current":0' not in (await self._engine.exchange(merges)).reply.body:  # noqa: ASYNC110
            await asyncio.sleep(1)
        for action in ("_flush", "_refresh", "_cache/clear?request=true"):
            await self._engine.exchange(Request("POST", f"/{self._index}/{action}", (), b""))

    async def _capacity(self):
        requests, began = self._first[-2 * SLICE :], time.monotonic()
        await self._engine.drive(iter(requests), Load(8), lambda *_: None)
        return len(requests) / (time.monotonic() - began)

    async def _warm_up(self, entrant):
        requests = self._first[-SLICE:] if entrant.name == "direct" else self._first  # It keeps nothing.
        async with self._writes(await self._documents_for(requests)):
            await entrant.server.drive(entrant.spelt(requests), Load(self._load.concurrency), lambda *_: None)

    async def _slice(self, requests, order, direct):
        answers, documents = {}, await self._documents_for(requests)
        for entrant in order:
            async with self._writes(documents):
                answers[entrant] = await entrant.measure(requests, self._load, self._stats)
        for entrant in order:
            for number, answer in answers[entrant].items():
                if self._mode == "writes":
                    entrant.stale += self._writer.is_stale(answer)
                else:
                    entrant.verdicts.judge(answers[direct][number], answer)

    async def _documents_for(self, requests):
        return await self._writer.choose_documents(requests) if self._mode == "writes" else []

    @asynccontextmanager
    async def _writes(self, documents):
        stop = asyncio.Event()
        writing = asyncio.create_task(self._writer.run(documents, stop))
        try:
            yield
        finally:
            stop.set()
            await writing

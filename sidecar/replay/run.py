"""A replay. The target and the engine take turns on slices of the log, and each is measured alone.

An engine gets faster as it warms up, and whoever is second finds a slice's data in its caches. So each goes first in
every other slice.
"""

import asyncio
import re
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, takewhile
from typing import NamedTuple

from sidecar.query.comparison import difference
from sidecar.query.messages import Request
from sidecar.replay.driver import Exchange, Load, Server
from sidecar.replay.engine_stats import EngineStats, Work
from sidecar.replay.measures import Phase, Timeline
from sidecar.replay.own_stats import OwnStats
from sidecar.replay.verdicts import Verdicts
from sidecar.replay.writes import WriteRate

# Each turn waits a second for the engine's count of its CPU, so they are neither many nor short.
_SLICES = 16
_SHORTEST_SLICE = 100
_LONGEST_SLICE = 2000
# A slice's answers wait in memory for the other's.
_SLICE_BYTES = 128 << 20
_EXCHANGE_OVERHEAD = 500
# For a request of the target's that the engine is still working on.
_SETTLE_SECONDS = 0.2
# How long a change may take to show before a second look.
_FRESH_WITHIN = 0.5
_STORED = ("hit; detail=result", "hit; detail=shared")
_SOME_HITS = re.compile(
    rb'"hits"\s*:\s*\[\s*\{|"(?:value|total|count|doc_count)"\s*:\s*[1-9]\d*(?!\d*\s*,\s*"successful)'
)


def slice_size(total: int | None) -> int:
    return min(max(total // _SLICES, _SHORTEST_SLICE), _LONGEST_SLICE) if total else _LONGEST_SLICE // 2


def _were_stored_before(answers: list[Exchange]) -> bool:
    """A sidecar that has just started answers next to no search from its result cache the first time."""
    first_times = {(each.request.url, each.request.body): each.served for each in reversed(answers)}
    return 2 * sum(served in _STORED for served in first_times.values()) > len(first_times)


class Turn(NamedTuple):
    answers: list[Exchange]
    before: Work | None
    after: Work | None

    @property
    def cpu_ms(self) -> int | None:
        return self.after.cpu_ms - self.before.cpu_ms if self.before and self.after else None

    @property
    def waited(self) -> float:
        return sum(each.seconds for each in self.answers)


class Replay:
    def __init__(
        self, target: Server, engine: Server | None, admin: Server | None, load: Load, advance: Callable[[], None]
    ) -> None:
        self.target, self.engine, self.load, self._advance = target, engine, load, advance
        self.warm_up, self.measured, self.direct = Phase(), Phase(), Phase()
        self.timeline, self.verdicts = Timeline(), Verdicts()
        self.unanswered = self.with_hits = self.asked_again = self._slices = 0
        self.was_warm = False
        """Whether the target had the log's answers already."""
        self.writes_per_second: float | None = None
        self.first_error: str | None = None
        self._stats, self._own = EngineStats(engine or target), OwnStats(admin)
        self._work: Work | None = None

    async def run(self, requests: Iterable[Request], warm_up: int, size: int) -> None:
        """`size` is that of a slice."""
        requests = iter(requests)
        head = list(islice(requests, _SHORTEST_SLICE))
        requests, writes = chain(head, requests), WriteRate(self.engine or self.target, head)
        await writes.start()
        for part, phase, direct in (
            (islice(requests, warm_up), self.warm_up, Phase()),
            (requests, self.measured, self.direct),
        ):
            for first in part:
                await self._take_turns(chain([first], islice(part, size - 1)), phase, direct)
        self.writes_per_second = await writes.since_the_start()

    async def _take_turns(self, requests: Iterator[Request], phase: Phase, direct: Phase) -> None:
        self._slices += 1
        if self.engine is None:
            self.timeline.add((await self._turn(self.target, requests, phase)).answers, None, None)
            return
        if self._slices % 2:
            ours = await self._turn(self.target, requests, phase)
            theirs = await self._turn(self.engine, (each.request for each in ours.answers), direct, is_second=True)
        else:
            theirs = await self._turn(self.engine, requests, direct)
            ours = await self._turn(self.target, (each.request for each in theirs.answers), phase, is_second=True)
        cpu = (ours.cpu_ms, theirs.cpu_ms) if ours.cpu_ms is not None and theirs.cpu_ms is not None else None
        self.timeline.add(ours.answers, (ours.waited, theirs.waited), cpu)
        await self._compare(self.engine, ours, theirs)

    async def _turn(
        self, server: Server, requests: Iterator[Request], phase: Phase, *, is_second: bool = False
    ) -> Turn:
        answers: dict[int, Exchange] = {}
        held, is_target = 0, server is self.target

        def keep(number: int, exchange: Exchange) -> None:
            nonlocal held
            self._note(exchange)
            phase.add(exchange)
            answers[number] = exchange
            held += _EXCHANGE_OVERHEAD + len(exchange.request.body) + len(exchange.reply.body)

        room = takewhile(lambda _: is_second or held < _SLICE_BYTES, iter(int, 1))
        before, own = self._work or await self._stats.read(), await self._own.cpu_seconds() if is_target else None
        began = time.monotonic()
        await server.drive((each for _, each in zip(room, requests, strict=False)), self.load, keep)
        phase.seconds += time.monotonic() - began
        if is_target:
            await self._own.wait_for_background_work()
            phase.add_own_work(own, await self._own.cpu_seconds())
        await asyncio.sleep(_SETTLE_SECONDS)
        self._work = await self._stats.read()
        phase.add_work(before, self._work)
        turn = Turn([answers[number] for number in sorted(answers)], before, self._work)
        if is_target and self._slices == 1:
            self.was_warm = _were_stored_before(turn.answers)
        return turn

    async def _compare(self, engine: Server, ours: Turn, theirs: Turn) -> None:
        refreshes = {work.refreshes for turn in (ours, theirs) for work in (turn.before, turn.after) if work}
        suspects = []
        for answer, expected in zip(ours.answers, theirs.answers, strict=True):
            if len(refreshes) > 1 and not answer.approximate and difference(expected.reply, answer.reply):
                suspects.append(answer.request)
            else:
                self.verdicts.judge(expected, answer)
        self.asked_again += len(suspects)
        for start in range(0, len(suspects), 64):
            await asyncio.gather(*(self._look_again(engine, request) for request in suspects[start : start + 64]))
            self._work = None  # Those are part of no turn.

    async def _look_again(self, engine: Server, request: Request) -> None:
        """The cluster was written to during the slice. A difference counts if it lasts while the engine holds still."""
        earlier = await engine.exchange(request)
        await asyncio.sleep(_FRESH_WITHIN)
        actual, expected = await self.target.exchange(request), await engine.exchange(request)
        if difference(earlier.reply, expected.reply) and difference(expected.reply, actual.reply):
            self.verdicts.overtaken += 1
        else:
            self.verdicts.judge(expected, actual)

    def _note(self, exchange: Exchange) -> None:
        self._advance()
        reply = exchange.reply
        self.unanswered += reply.status == 0
        self.with_hits += reply.status == 200 and _SOME_HITS.search(reply.body) is not None
        if reply.status != 200 and self.first_error is None:
            self.first_error = f"{reply.status or 'no answer'}: {reply.body[:300].decode(errors='replace')}"

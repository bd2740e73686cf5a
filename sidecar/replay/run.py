"""A replay. Each round of the log goes to the target and then to the engine, so that each is measured alone."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, takewhile

from sidecar.replay.driver import Exchange, Load, Server
from sidecar.replay.engine_stats import EngineStats, Work
from sidecar.replay.measures import Phase, Timeline
from sidecar.replay.verdicts import Verdicts
from sidecar.search.comparison import difference
from sidecar.search.messages import Request

# A round's answers wait in memory for the engine's.
_ROUND_BYTES = 128 << 20
_EXCHANGE_OVERHEAD = 500
# For work that the target still does in the background after its last answer.
_SETTLE_SECONDS = 0.2
# How long a change may take to show before a second look.
_FRESH_WITHIN = 0.5


async def measure(
    server: Server,
    requests: Iterator[Request],
    load: Load,
    stats: EngineStats,
    phase: Phase,
    done: Callable[[int, Exchange], None],
) -> tuple[Work | None, Work | None]:
    """Add one stretch to `phase`. Gives the engine's totals before and after."""

    def record(number: int, exchange: Exchange) -> None:
        phase.add(exchange)
        done(number, exchange)

    before, began = await stats.read(), time.monotonic()
    await server.drive(requests, load, record)
    phase.seconds += time.monotonic() - began
    await asyncio.sleep(_SETTLE_SECONDS)
    after = await stats.read()
    phase.add_work(before, after)
    return before, after


class Replay:
    def __init__(self, target: Server, engine: Server | None, load: Load, advance: Callable[[], None]) -> None:
        self.target, self.engine, self.load, self._advance = target, engine, load, advance
        self.warm_up, self.measured, self.direct = Phase(), Phase(), Phase()
        self.timeline, self.verdicts = Timeline(), Verdicts()
        self.unanswered = 0
        self.first_error: str | None = None
        self._stats = EngineStats(engine or target)

    async def run(self, requests: Iterable[Request], warm_up: int) -> None:
        requests = iter(requests)
        for part, phase, direct in (
            (islice(requests, warm_up), self.warm_up, Phase()),
            (requests, self.measured, self.direct),
        ):
            for first in part:
                await self._round(chain([first], part), phase, direct)

    async def _round(self, requests: Iterator[Request], phase: Phase, direct: Phase) -> None:
        answers: dict[int, Exchange] = {}
        held = 0

        def keep(number: int, exchange: Exchange) -> None:
            nonlocal held
            self._note(exchange)
            self.timeline.add(exchange)
            if self.engine:
                answers[number] = exchange
                held += _EXCHANGE_OVERHEAD + len(exchange.request.body) + len(exchange.reply.body)

        room = takewhile(lambda _: held < _ROUND_BYTES, iter(int, 1))
        before, _ = await measure(
            self.target, (r for _, r in zip(room, requests, strict=False)), self.load, self._stats, phase, keep
        )
        if self.engine:
            await self._compare(self.engine, [answers[number] for number in sorted(answers)], direct, before)

    async def _compare(self, engine: Server, answers: list[Exchange], direct: Phase, before: Work | None) -> None:
        expected: dict[int, Exchange] = {}

        def keep(number: int, exchange: Exchange) -> None:
            self._note(exchange)
            expected[number] = exchange

        _, after = await measure(engine, (answer.request for answer in answers), self.load, self._stats, direct, keep)
        written = before is not None and after is not None and before.refreshes != after.refreshes
        suspects = []
        for number, answer in enumerate(answers):
            if written and not answer.approximate and difference(expected[number].reply, answer.reply):
                suspects.append(answer.request)
            else:
                self.verdicts.judge(expected[number], answer)
        for start in range(0, len(suspects), 64):
            await asyncio.gather(*(self._look_again(engine, request) for request in suspects[start : start + 64]))

    async def _look_again(self, engine: Server, request: Request) -> None:
        """The cluster was written to during the round. A difference counts if it lasts while the engine holds still."""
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
        if reply.status != 200 and self.first_error is None:
            self.first_error = f"{reply.status or 'no answer'}: {reply.body[:300].decode(errors='replace')}"

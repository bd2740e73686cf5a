"""The items of one `_msearch` that need the engine go to it in one request."""

import asyncio
from collections.abc import Hashable

from msgspec import Struct
from msgspec.structs import replace

from sidecar.cluster.background import LoadedEngine
from sidecar.cluster.engine import ask_rewritten
from sidecar.query import msearch
from sidecar.query.messages import Reply, Request, replayable
from sidecar.query.msearch import Item
from sidecar.results.flights import Flights


class _Waiting(Struct):
    number: int
    lines: bytes
    flight_key: Hashable
    reply: asyncio.Future[Reply]


class Batch:
    """It is sent once each of its items either waits for it or is done."""

    def __init__(self, request: Request, items: int, engine: LoadedEngine, flights: Flights) -> None:
        self.request, self.engine, self.flights = request, engine, flights
        self.took, self.was_joined = 0, False
        self.failure: Reply | None = None
        """The engine's last reply, if that was a failure of the whole request."""
        self._busy, self._waiting = items, list[_Waiting]()
        self._sending: list[asyncio.Task[None]] = []

    async def ask(self, number: int, lines: bytes, flight_key: Hashable) -> Reply:
        """Gives what `_search` would have said. An item's error is as it stood in the `_msearch`."""
        waiting = _Waiting(number, lines, flight_key, asyncio.get_running_loop().create_future())
        if self._busy == 1 and not self._waiting:
            return (await self._replies([waiting]))[0]
        self._waiting.append(waiting)
        self.leave()
        try:
            return await waiting.reply
        finally:
            self._busy += waiting.reply.cancelled()

    def leave(self) -> None:
        self._busy -= 1
        if not self._busy and self._waiting:
            waiting, self._waiting = sorted(self._waiting, key=lambda each: each.number), []
            self._sending.append(asyncio.create_task(self._send(waiting)))

    def close(self) -> None:
        for task in self._sending:
            if not task.done():
                self.flights.abandon(task)

    async def _send(self, waiting: list[_Waiting]) -> None:
        outcomes: list[Reply | Exception]
        try:
            outcomes = [*await self._replies(waiting)]
        except Exception as error:
            outcomes = [error] * len(waiting)
        for each, outcome in zip(waiting, outcomes, strict=True):
            if each.reply.done():
                continue
            self._busy += 1
            if isinstance(outcome, Exception):
                each.reply.set_exception(outcome)
            else:
                each.reply.set_result(outcome)

    async def _replies(self, waiting: list[_Waiting]) -> list[Reply]:
        request = replace(self.request, body=b"".join([each.lines for each in waiting]))
        key = request.url, request.body, *(each.flight_key for each in waiting)
        reply, self.was_joined = await self.flights.share(key, ask_rewritten, self.engine, request)
        reply = replace(reply, headers=replayable(reply.headers)) if self.was_joined else reply
        self.failure = None if reply.status == 200 else reply
        if self.failure is not None:
            return [reply] * len(waiting)
        took, responses = msearch.split_responses(reply.body)
        self.took += took
        return [
            Reply(msearch.status_of(response), reply.headers, msearch.as_answer(response) or response)
            for _, response in zip(waiting, responses, strict=True)
        ]


class ItemRelay:
    """It stands in for the engine, for one item's own search."""

    def __init__(self, batch: Batch, number: int, item: Item, flight_key: Hashable, *, may_ask: bool) -> None:
        self._batch, self._number, self._item, self._flight_key = batch, number, item, flight_key
        self.may_ask = may_ask
        """Whether the item may also make requests of its own."""
        self.was_used = False

    def alone(self) -> "ItemRelay":
        """For work that goes on after the client has its answer."""
        batch = Batch(self._batch.request, 1, self._batch.engine, self._batch.flights)
        return ItemRelay(batch, 0, self._item, self._flight_key, may_ask=self.may_ask)

    async def ask(self, request: Request, *, background: bool = False, limit: int = 0) -> Reply:
        """The client's own request stands for the item as it was written."""
        lines, self.was_used = self._item.lines, True
        if request is not self._batch.request:
            lines = b"%s\n%s\n" % (lines.partition(b"\n")[0], request.body)
        if not limit:
            return await self._batch.ask(self._number, lines, self._flight_key)
        (allowance := self._batch.engine.allowance).take_bytes(limit, yields=True)
        try:
            return await self._batch.ask(self._number, lines, self._flight_key)
        finally:
            allowance.give_back_bytes(limit)

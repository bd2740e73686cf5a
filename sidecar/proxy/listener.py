"""The handler of the main port: a search goes to the pipeline, and all else is streamed through."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import msgspec

from sidecar.cluster.engine import EngineUnavailable, OpenReply, Oversized
from sidecar.config.settings import Settings
from sidecar.pipeline.answer_memory import SMALL, AnswerMemory, Held
from sidecar.pipeline.pipeline import Later, Pipeline
from sidecar.proxy import compression
from sidecar.proxy.clients import ClientConnection, Incoming
from sidecar.proxy.headers import answer_head, without
from sidecar.proxy.heads import BLANK_LINE, Head, Heads
from sidecar.proxy.relay import Relay, end_of_head, send_on
from sidecar.proxy.repeats import Repeats
from sidecar.query.bypass import Bypass, Reason
from sidecar.query.cache_status import HIT, MISS, Answer, Served, bypassed
from sidecar.query.messages import Headers, Reply, Request
from sidecar.query.splitting_headers import SplittingHeaders, advice_on
from sidecar.telemetry.logs import opaque_id
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.query_log import QueryLogWriter

log = logging.getLogger(__name__)

_LOG_ERRORS_EVERY = 1.0
_ERROR_TYPES = {413: "too_large", 429: "rejected_execution", 502: "upstream_unavailable", 504: "upstream_timeout"}
_LOOK_EVERY = 0.02
# A search that begins later than this after another's start or end has not waited behind it.
_BACK_TO_BACK_SECONDS = 0.001
# After the drain, for answers that are written but not yet sent.
_LAST_WRITES_SECONDS = 2


class _Streamed(NamedTuple):
    reason: Reason
    reply: OpenReply | None = None
    """If the engine has begun to answer."""


_Outcome = Answer | _Streamed | Later
_UNKNOWN = None, 0


class Listener:
    def __init__(
        self,
        settings: Settings,
        lent: object,
        pipeline: Pipeline,
        relay: Relay,
        memory: AnswerMemory,
        secret: bytes,
        query_log: QueryLogWriter | None,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self._pipeline, self._relay, self._secret, self._query_log = pipeline, relay, secret, query_log
        self._memory, self._metrics, self._clock = memory, metrics, clock
        self.repeats = Repeats(pipeline, metrics, clock)
        self._searching, self._busy_at = 0, 0.0
        self._last_client: ClientConnection | None = None
        self.clients: set[ClientConnection] = set()
        self.draining, self._error_logged_at = False, -float("inf")
        metrics.in_flight.set_function(lambda: self._searching)
        self.configure(settings, lent)

    def configure(self, settings: Settings, lent: object) -> None:
        self._ignored_headers, self._splitting = (
            settings.identity.ignore_headers,
            SplittingHeaders(self._note_splitting),
        )
        self._metrics.splitting_headers.clear()
        self.heads, self.limits = Heads(settings, self._secret, lent, self._splitting), settings.limits
        # The query log wants every search, and a client's certificate is no part of its request's bytes.
        self._may_repeat = self._query_log is None and not settings.tls.client_ca_file
        self.repeats.clear()

    @property
    def splitting_headers(self) -> list[str]:
        return self._splitting.names

    def _note_splitting(self, name: str) -> None:
        self._metrics.splitting_headers.labels(name).set(1)
        log.warning("%s", advice_on(self._splitting.names, self._ignored_headers))

    def take(self, client: ClientConnection, raw: bytes) -> bool:
        """A search with a head that has come before needs no parser, and no task unless it must wait."""
        start, blank_line, body = raw.partition(BLANK_LINE)
        head, length = self.heads.by_bytes.get(start, _UNKNOWN)
        if head is None or not blank_line or len(body) != length or (head.peer and head.peer != client.address):
            return False
        search, outcome, began = self._begin(client, head, body)
        if isinstance(outcome, Answer) and len(outcome.reply.body) <= SMALL:
            client.answer_unparsed(answer_head(outcome.reply, outcome.served) + outcome.reply.body)
            self._record(head, search, outcome.served, outcome, began)
            if outcome.served is HIT and self._may_repeat:
                self.repeats.learn(raw, head, search)
            return True
        request = Incoming()
        request.method, request.raw, request.is_whole, request.keeps_alive = head.method.encode(), raw, True, True
        request.rest = partial(self._finish, client, head, search, outcome, began)
        client.go_on_with(request)
        return True

    async def handle(self, client: ClientConnection, request: Incoming) -> None:
        head = self.heads.of(client, request)
        opaque_id.set(head.opaque_id)
        if head.route.endpoint is None:
            return await self._pass_on(client, request, head)
        if head.oddities and not self.heads.tolerated.covers(head.oddities):
            return await self._search_with_an_odd_head(client, request, head)
        if head.expectation and head.expects_continue:
            client.let_go_on(request)
        return await self._search(client, request, head)

    async def _pass_on(self, client: ClientConnection, request: Incoming, head: Head) -> None:
        try:
            reply = await self._relay.open(client, request, head)
        except EngineUnavailable as error:
            return self._respond(client, request, self._error(error), None)
        return await self._stream(client, request, reply, reply.headers)

    async def _search_with_an_odd_head(self, client: ClientConnection, request: Incoming, head: Head) -> None:
        """It shares no flight either, since a refusal would be its own."""
        log.debug("Bypass: %r", [kind for kind, _ in head.oddities])
        began, served = self._clock(), bypassed(head.route.bypass or head.caller.bypass or Reason.UNKNOWN)
        try:
            reply = await self._relay.open(client, request, head)
            if reply.status == 200:
                self.heads.note_answered(head, reply.headers)
            await self._stream(client, request, reply, (*reply.headers, ("Cache-Status", served.header)))
        except EngineUnavailable as error:
            self._respond(client, request, self._error(error), served)
        finally:
            self._metrics.count_search(served, (), self._clock() - began)

    def abandon(self, task: asyncio.Task[None]) -> None:
        self._pipeline.flights.abandon(task)

    async def drain(self, seconds: float) -> None:
        """Wait for the requests in flight, and close all connections."""
        self.draining = True
        self.heads.clear()
        self.repeats.clear()
        await self._wait_while(lambda: any(client.is_busy for client in self.clients), seconds)
        for client in list(self.clients):
            client.close()
        await self._wait_while(lambda: bool(self.clients), _LAST_WRITES_SECONDS)
        for client in list(self.clients):
            client.drop()

    async def _wait_while(self, holds: Callable[[], bool], seconds: float) -> None:
        deadline = self._clock() + seconds
        while holds() and self._clock() < deadline:  # noqa: ASYNC110 (an event would cost every request)
            await asyncio.sleep(_LOOK_EVERY)

    async def _search(self, client: ClientConnection, request: Incoming, head: Head) -> None:
        body = await client.read(request)
        if not request.is_whole:
            body = await self._read_on(client, request, body)
        if _is_plain(request, head) and not (head.oddities or self.draining):
            self.heads.learn_bytes(request.raw, body, head)
        await self._finish(client, head, *self._begin(client, head, body), request)

    def _begin(self, client: ClientConnection, head: Head, body: bytes) -> tuple[Request, _Outcome, float]:
        """All of a search that takes no waiting. Also gives when it began."""
        began = self._clock()
        is_behind_another = client is not self._last_client and began - self._busy_at < _BACK_TO_BACK_SECONDS
        queued, self._busy_at, self._last_client = client.silent_seconds if is_behind_another else 0.0, began, client
        search = Request(head.method, head.url, head.search_headers, body, head.user, queued)
        if reason := head.route.bypass or head.caller.bypass:
            return search, _Streamed(reason), began
        if len(body) > self.limits.parsed_body:
            return search, _Streamed(Reason.TOO_LARGE), began
        try:
            return search, self._pipeline.answer(head.route, search, head.caller), began
        except Exception as error:
            return search, self._streamed_after(error), began

    async def _finish(
        self, client: ClientConnection, head: Head, search: Request, outcome: _Outcome, began: float, request: Incoming
    ) -> None:
        served, answer = MISS, None
        opaque_id.set(head.opaque_id)
        self._searching += 1
        try:
            if not isinstance(outcome, Answer | _Streamed):
                try:
                    outcome = await outcome()
                except EngineUnavailable:
                    raise
                except Exception as error:
                    outcome = self._streamed_after(error)
            if isinstance(outcome, Answer):
                served, answer = outcome.served, outcome
                if await self._send(client, request, head, answer):
                    if served is HIT and self._may_repeat and _is_plain(request, head):
                        self.repeats.learn(request.raw, head, search)
                    return None
                outcome, answer = _Streamed(Reason.MEMORY), None
            served = bypassed(outcome.reason)
            stream = outcome.reply or await self._relay.open(client, request, head, search.body)
            headers = (*_for_this_client(head, stream.headers), ("Cache-Status", served.header))
            return await self._stream(client, request, stream, headers)
        except EngineUnavailable as error:
            return self._respond(client, request, self._error(error), served)
        finally:
            self._searching -= 1
            self._record(head, search, served, answer, began)

    async def _read_on(self, client: ClientConnection, request: Incoming, start: bytes) -> bytes:
        """The whole body, or a start of it that is over the limit."""
        body = bytearray(start)
        while len(body) <= self.limits.parsed_body and (chunk := await client.read(request)):
            body += chunk
        return bytes(body)

    def _streamed_after(self, error: Exception) -> _Streamed:
        if isinstance(error, Bypass):
            return _Streamed(error.reason)
        if isinstance(error, Oversized):
            return _Streamed(Reason.MEMORY if error.is_for_lack_of_room else Reason.TOO_LARGE, error.claim())
        log.error("A fault in the result cache. The engine answers instead.", exc_info=error)
        self._metrics.faults.labels("results").inc()
        return _Streamed(Reason.FAULT)

    def _respond(self, client: ClientConnection, request: Incoming, reply: Reply, served: Served | None) -> None:
        request.keeps_alive &= not self.draining
        head = answer_head(reply, served, end_of_head(request))
        client.write(head, b"" if request.method == b"HEAD" else reply.body)

    async def _send(self, client: ClientConnection, request: Incoming, head: Head, answer: Answer) -> bool:
        """False if there is no room for it to wait for the client."""
        reply, parts = answer.reply, answer.parts
        if head.echoed:
            reply = Reply(reply.status, _for_this_client(head, reply.headers), reply.body)
        if head.gets_gzip and compression.SHORTEST <= answer.size <= self.limits.stored_answer:
            reply, parts = await compression.compressed(reply, b"".join(parts) or reply.body), ()
        if len(reply.body) <= SMALL and not parts:
            self._respond(client, request, reply, answer.served)
            return True
        parts = parts or (reply.body,)
        with Held(self._memory) as held:
            if not all(held.add(_whole_of(part)) for part in parts):
                return False
            request.keeps_alive &= not self.draining
            start = answer_head(reply, answer.served, end_of_head(request), sum(map(len, parts)))
            await client.send([start] if request.method == b"HEAD" else [start, *parts])
        return True

    async def _stream(self, client: ClientConnection, request: Incoming, reply: OpenReply, headers: Headers) -> None:
        request.keeps_alive &= not self.draining
        await send_on(client, request, reply, headers)

    def _record(self, head: Head, search: Request, served: Served, answer: Answer | None, began: float) -> None:
        self._busy_at = self._clock()
        seconds = self._busy_at - began
        self._metrics.count_search(served, answer.items if answer else (), seconds)
        if answer is not None and served.outcome != "hit":
            self._metrics.engine_responses.labels("search", str(answer.reply.status)).value += 1
        if self._query_log and self._is_replayable(head, search, served):
            size, waited = answer.size if answer else None, None if served.outcome == "hit" else seconds
            self._query_log.record(search, head.caller, served.header, size, waited)

    def _is_replayable(self, head: Head, search: Request, served: Served) -> bool:
        whole = len(search.body) <= self.limits.parsed_body
        return whole and head.route.bypass is None and served.detail not in (Reason.STATEFUL, Reason.FORMAT)

    def _error(self, error: EngineUnavailable) -> Reply:
        self._metrics.upstream_errors.labels(str(error.status)).inc()
        if self._clock() - self._error_logged_at > _LOG_ERRORS_EVERY:
            self._error_logged_at = self._clock()
            log.warning("A client got %d: %s.", error.status, error)
        cause = {"type": f"sidecar_{_ERROR_TYPES[error.status]}_exception", "reason": f"search-sidecar: {error}"}
        body = msgspec.json.encode({"error": {"root_cause": [cause], **cause}, "status": error.status})
        return Reply(error.status, (("Content-Type", "application/json"),), body)


def _is_plain(request: Incoming, head: Head) -> bool:
    """Whether the same bytes would get the same response."""
    is_special = request.is_old or head.echoed or head.expectation or head.gets_gzip or request.method == b"HEAD"
    return bool(request.raw) and request.keeps_alive and not is_special


def _whole_of(part: bytes | memoryview) -> bytes:
    return cast(bytes, part.obj) if isinstance(part, memoryview) else part


def _for_this_client(head: Head, headers: Headers) -> Headers:
    """The reply may have been fetched for another request. The engine echoes each one's own ids."""
    return (*without({"x-opaque-id", *(name.lower() for name, _ in head.echoed)}, headers), *head.echoed)

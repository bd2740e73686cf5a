"""The handler of the main port: a search goes to the pipeline, and all else is streamed through."""

import asyncio
import logging
from collections.abc import Callable

import msgspec

from sidecar.cluster.engine import EngineUnavailable, OpenReply, Oversized
from sidecar.config.settings import Settings
from sidecar.pipeline.pipeline import Pipeline
from sidecar.proxy.clients import ClientConnection, Incoming
from sidecar.proxy.headers import answer_head, without
from sidecar.proxy.heads import Head, Heads
from sidecar.proxy.relay import Relay, end_of_head, send_on
from sidecar.proxy.repeats import Repeats
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.cache_status import HIT, MISS, Answer, Served, bypassed
from sidecar.search.messages import Headers, Reply, Request
from sidecar.telemetry.logs import opaque_id
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.query_log import QueryLogWriter

log = logging.getLogger(__name__)

_LOG_ERRORS_EVERY = 1.0
_ERROR_TYPES = {413: "too_large", 429: "rejected_execution", 502: "upstream_unavailable", 504: "upstream_timeout"}
_LOOK_EVERY = 0.02
# After the drain, for answers that are written but not yet sent.
_LAST_WRITES_SECONDS = 2


class Listener:
    def __init__(
        self,
        settings: Settings,
        lent: object,
        pipeline: Pipeline,
        relay: Relay,
        secret: bytes,
        query_log: QueryLogWriter | None,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self._pipeline, self._relay, self._secret, self._query_log = pipeline, relay, secret, query_log
        self._metrics, self._clock = metrics, clock
        self.repeats = Repeats(pipeline, metrics, clock)
        self._searching = 0
        self.clients: set[ClientConnection] = set()
        self.draining, self._error_logged_at = False, -float("inf")
        metrics.in_flight.set_function(lambda: self._searching)
        self.configure(settings, lent)

    def configure(self, settings: Settings, lent: object) -> None:
        self.heads, self.limits = Heads(settings, self._secret, lent), settings.limits
        # The query log wants every search, and a client's certificate is no part of its request's bytes.
        self._may_repeat = self._query_log is None and not settings.tls.client_ca_file
        self.repeats.clear()

    async def handle(self, client: ClientConnection, request: Incoming) -> None:
        head = self.heads.of(client, request)
        opaque_id.set(head.opaque_ids[0][1] if head.opaque_ids else None)
        if head.expects_continue:
            client.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if head.route.endpoint is not None:
            return await self._search(client, request, head)
        try:
            reply = await self._relay.open(client, request, head)
        except EngineUnavailable as error:
            return self._respond(client, request, self._error(error), None)
        return await self._stream(client, request, reply, reply.headers)

    def abandon(self, task: asyncio.Task[None]) -> None:
        self._pipeline.flights.abandon(task)

    async def drain(self, seconds: float) -> None:
        """Wait for the requests in flight, and close all connections."""
        self.draining = True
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
        began, served, answer = self._clock(), MISS, None
        body = await client.read(request)
        if not request.is_whole:
            body = await self._read_on(client, request, body)
        search = Request(head.method, head.url, head.search_headers, body, head.user)
        self._searching += 1
        try:
            outcome = await self._answer(head, search)
            if isinstance(outcome, Answer):
                served, answer, reply = outcome.served, outcome, outcome.reply
                if head.opaque_ids:
                    reply = Reply(reply.status, _for_this_client(head, reply.headers), reply.body)
                self._respond(client, request, reply, served)
                if served is HIT and self._may_repeat and _is_plain(request, head):
                    self.repeats.learn(request.raw, head, search)
                return None
            served = bypassed(outcome if isinstance(outcome, Reason) else Reason.TOO_LARGE)
            stream = await self._relay.open(client, request, head, body) if isinstance(outcome, Reason) else outcome
            headers = (*_for_this_client(head, stream.headers), ("Cache-Status", served.header))
            return await self._stream(client, request, stream, headers)
        except EngineUnavailable as error:
            return self._respond(client, request, self._error(error), served)
        finally:
            self._searching -= 1
            self._record(head, search, served, answer, self._clock() - began)

    async def _read_on(self, client: ClientConnection, request: Incoming, start: bytes) -> bytes:
        """The whole body, or a start of it that is over the limit."""
        body = bytearray(start)
        while len(body) <= self.limits.parsed_body and (chunk := await client.read(request)):
            body += chunk
        return bytes(body)

    async def _answer(self, head: Head, search: Request) -> Answer | OpenReply | Reason:
        """An answer, one that is too large to hold, or the reason to stream the request through."""
        if reason := head.route.bypass or head.caller.bypass:
            return reason
        if len(search.body) > self.limits.parsed_body:
            return Reason.TOO_LARGE
        try:
            return await self._pipeline.answer(head.route, search, head.caller)
        except Bypass as bypass:
            return bypass.reason
        except Oversized as oversized:
            return oversized.claim() or Reason.TOO_LARGE
        except EngineUnavailable:
            raise
        except Exception:
            log.exception("A fault in the result cache. The engine answers instead.")
            self._metrics.faults.labels("results").inc()
            return Reason.FAULT

    def _respond(self, client: ClientConnection, request: Incoming, reply: Reply, served: Served | None) -> None:
        request.keeps_alive &= not self.draining
        head = answer_head(reply, served, end_of_head(request))
        client.write(head, b"" if request.method == b"HEAD" else reply.body)

    async def _stream(self, client: ClientConnection, request: Incoming, reply: OpenReply, headers: Headers) -> None:
        request.keeps_alive &= not self.draining
        await send_on(client, request, reply, headers)

    def _record(self, head: Head, search: Request, served: Served, answer: Answer | None, seconds: float) -> None:
        self._metrics.count_search(served, answer.items if answer else (), seconds)
        if self._query_log and self._is_replayable(head, search, served):
            size, waited = len(answer.reply.body) if answer else None, None if served.outcome == "hit" else seconds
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
    is_special = request.is_old or head.opaque_ids or head.expects_continue or request.method == b"HEAD"
    return bool(request.raw) and request.keeps_alive and not is_special


def _for_this_client(head: Head, headers: Headers) -> Headers:
    """The reply may have been fetched for another request. The engine echoes each one's own X-Opaque-Id."""
    return (*without({"x-opaque-id"}, headers), *head.opaque_ids)

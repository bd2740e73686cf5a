"""The handler of the main port: a search goes to the pipeline, and all else is streamed through."""

import asyncio
import logging
from collections.abc import Callable
from typing import NamedTuple

import msgspec
from aiohttp import HttpVersion11, web

from sidecar.config.settings import Settings
from sidecar.pipeline.engine import EngineUnavailable, OpenReply, Oversized
from sidecar.pipeline.pipeline import Pipeline
from sidecar.pipeline.served import MISS, Answer, Served, bypassed
from sidecar.proxy.headers import end_to_end, without
from sidecar.proxy.ports import subject_of
from sidecar.proxy.relay import Relay
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Caller, Callers
from sidecar.search.messages import Headers, Request
from sidecar.search.routes import Route, route_of
from sidecar.telemetry.logs import opaque_id
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.query_log import QueryLogWriter
from sidecar.telemetry.tally import Tally

log = logging.getLogger(__name__)

_LOG_ERRORS_EVERY = 1.0
_ERROR_TYPES = {413: "too_large", 429: "rejected_execution", 502: "upstream_unavailable", 504: "upstream_timeout"}
_FORMS_BYTES, _FORM_OVERHEAD = 4 << 20, 1000


class Form(NamedTuple):
    """All that the line and headers of a search say."""

    route: Route
    method: str
    url: str
    headers: Headers
    user: str | None
    caller: Caller
    length: int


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
        self._tally = Tally(metrics)
        self._busy = self._searching = 0
        self.draining, self._error_logged_at = False, -float("inf")
        metrics.in_flight.set_function(lambda: self._searching)
        self.configure(settings, lent)

    def configure(self, settings: Settings, lent: object) -> None:
        tls = settings.tls
        self.callers = Callers(
            self._secret, settings.identity.ignore_headers, lent if settings.credentials.lend else None
        )
        self._max_body, self._user_header = settings.limits.parsed_body, settings.identity.user_header
        self._subject_header = tls.subject_header if tls.client_ca_file else None
        self._relay.client_timeout = settings.limits.client_timeout
        self.forms: dict[bytes, Form] = {}
        self._forms_bytes = 0

    def remember(self, head: bytes, request: web.BaseRequest) -> None:
        """For the lane. A certificate is of the connection, and an X-Opaque-Id is seldom sent twice."""
        if head not in self.forms and self._subject_header is None and "X-Opaque-Id" not in request.headers:
            if self._forms_bytes > _FORMS_BYTES:
                self.forms, self._forms_bytes = {}, 0
            url = _url_of(request)
            form = self._form_of(request, url, route_of(request.method, url))
            if form.route.endpoint and not (form.route.bypass or form.caller.bypass) and form.length <= self._max_body:
                self.forms[head] = form
            self._forms_bytes += _FORM_OVERHEAD + 3 * len(head) + 200 * len(request.headers)

    def repeat(self, form: Form, body: bytes) -> Answer | None:
        """A hit, if there is one without any wait."""
        began, search = self._clock(), Request(form.method, form.url, form.headers, body, form.user)
        try:
            answer = None if self.draining else self._pipeline.repeat(form.route, search, form.caller)
        except Exception:  # It comes up again on the ordinary path, which deals with it.
            return None
        if answer is not None:
            self._record(form, search, answer.served, answer, began)
        return answer

    async def __call__(self, request: web.BaseRequest) -> web.StreamResponse:
        self._busy += 1
        if "X-Opaque-Id" in request.headers:
            opaque_id.set(request.headers["X-Opaque-Id"])
        try:
            response = await self._handle(request)
        finally:
            self._busy -= 1
        if self.draining and not response.prepared:
            response.force_close()
        return response

    async def drain(self, seconds: float) -> None:
        """Wait for the requests in flight. aiohttp's own shutdown stops reading, which would strand an upload."""
        self.draining = True
        deadline = self._clock() + seconds
        while self._busy and self._clock() < deadline:  # noqa: ASYNC110 (an event would cost every request)
            await asyncio.sleep(0.02)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        url = _url_of(request)
        if request.headers.get("Expect", "").lower() == "100-continue" and request.version == HttpVersion11:
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0
        route = route_of(request.method, url)
        if route.endpoint is not None:
            return await self._search(request, self._form_of(request, url, route))
        try:
            return await self._relay.through(request, url, route, self._headers_of(request))
        except EngineUnavailable as error:
            return self._error(error, ())

    def _headers_of(self, request: web.BaseRequest) -> Headers:
        if (name := self._subject_header) is None:
            return end_to_end(request.headers.items())
        subject = subject_of(request.get_extra_info("peercert") or {})
        return (*without({name.lower()}, end_to_end(request.headers.items())), (name, subject))

    def _form_of(self, request: web.BaseRequest, url: str, route: Route) -> Form:
        headers = self._headers_of(request)
        user = request.headers.get(self._user_header) if self._user_header else None
        caller = self.callers.identify(headers)
        return Form(route, request.method, url, headers, user, caller, request.content_length or 0)

    async def _search(self, request: web.BaseRequest, form: Form) -> web.StreamResponse:
        began = self._clock()
        search = Request(form.method, form.url, form.headers, await self._read_head(request), form.user)
        served, answer = MISS, None
        self._searching += 1
        try:
            outcome = await self._answer(form.route, search, form.caller)
            if isinstance(outcome, Answer):
                served, answer = outcome.served, outcome
                return _respond(request, answer)
            served = bypassed(outcome if isinstance(outcome, Reason) else Reason.TOO_LARGE)
            label = (("Cache-Status", served.header),)
            if isinstance(outcome, Reason):
                return await self._relay.through(request, form.url, form.route, form.headers, search.body, label)
            outcome.headers = _for_this_client(request, outcome.headers)
            return await self._relay.send_on(request, outcome, label)
        except EngineUnavailable as error:
            return self._error(error, (("Cache-Status", served.header),))
        finally:
            self._searching -= 1
            self._record(form, search, served, answer, began)

    def _record(self, form: Form, search: Request, served: Served, answer: Answer | None, began: float) -> None:
        seconds = self._clock() - began
        self._tally.count(served, answer.items if answer else (), seconds)
        if self._query_log and self._is_replayable(form.route, search, served):
            size, waited = len(answer.reply.body) if answer else None, None if served.outcome == "hit" else seconds
            self._query_log.record(search, form.caller, served.header, size, waited)

    async def _answer(self, route: Route, search: Request, caller: Caller) -> Answer | OpenReply | Reason:
        """An answer, one that is too large to hold, or the reason to stream the request through."""
        if reason := route.bypass or caller.bypass:
            return reason
        if len(search.body) > self._max_body:
            return Reason.TOO_LARGE
        try:
            return await self._pipeline.answer(route, search, caller)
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

    def _is_replayable(self, route: Route, search: Request, served: Served) -> bool:
        whole = len(search.body) <= self._max_body
        return whole and route.bypass is None and served.detail not in (Reason.STATEFUL, Reason.FORMAT)

    async def _read_head(self, request: web.BaseRequest) -> bytes:
        """The whole body, or a start of it that is over the limit."""
        if not request.body_exists:
            return b""
        content = request.content
        if content.is_eof():
            return content.read_nowait()
        body = bytearray()
        while len(body) <= self._max_body and (chunk := await self._relay.next_chunk(request)):
            body += chunk
        return bytes(body)

    def _error(self, error: EngineUnavailable, headers: Headers) -> web.Response:
        self._metrics.upstream_errors.labels(error.status).inc()
        if self._clock() - self._error_logged_at > _LOG_ERRORS_EVERY:
            self._error_logged_at = self._clock()
            log.warning("A client got %d: %s.", error.status, error)
        cause = {"type": f"sidecar_{_ERROR_TYPES[error.status]}_exception", "reason": f"search-sidecar: {error}"}
        body = msgspec.json.encode({"error": {"root_cause": [cause], **cause}, "status": error.status})
        return web.Response(status=error.status, body=body, headers=headers, content_type="application/json")


def _url_of(request: web.BaseRequest) -> str:
    """The absolute form, as sent to a forward proxy, loses its host."""
    return url if (url := request.raw_path).startswith("/") else "/" + request.rel_url.raw_path_qs.lstrip("/")


def _respond(request: web.BaseRequest, answer: Answer) -> web.Response:
    reply, served = answer.reply, answer.served
    headers = reply.headers
    if "X-Opaque-Id" in request.headers:
        headers = _for_this_client(request, headers)
    return web.Response(status=reply.status, body=reply.body, headers=(*headers, ("Cache-Status", served.header)))


def _for_this_client(request: web.BaseRequest, headers: Headers) -> Headers:
    """The reply may have been fetched for another request. The engine echoes each one's own X-Opaque-Id."""
    own = [("X-Opaque-Id", value) for value in request.headers.getall("X-Opaque-Id", ())]
    return (*without({"x-opaque-id"}, headers), *own)

"""The handler of the main port: a search goes to the pipeline, and all else is streamed through."""

import asyncio
import logging
from collections.abc import Callable

import msgspec
from aiohttp import HttpVersion11, web

from sidecar.pipeline.engine import EngineUnavailable, Oversized
from sidecar.pipeline.pipeline import Pipeline
from sidecar.pipeline.served import COLLAPSED, MISS, Answer, Served, bypassed
from sidecar.proxy.headers import end_to_end
from sidecar.proxy.relay import Relay, send_on
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Callers
from sidecar.search.messages import Headers, Request
from sidecar.search.routes import Route, route_of
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.tally import Tally

log = logging.getLogger(__name__)

_NOT_FOR_OTHERS = frozenset({"x-opaque-id", "set-cookie"})


class Listener:
    def __init__(
        self,
        pipeline: Pipeline,
        relay: Relay,
        callers: Callers,
        max_body: int,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self._pipeline, self._relay, self._callers = pipeline, relay, callers
        self._max_body, self._metrics, self._clock = max_body, metrics, clock
        self._tally = Tally(metrics)
        self._busy = self._searching = 0
        self.draining = False
        metrics.in_flight.set_function(lambda: self._searching)

    async def __call__(self, request: web.BaseRequest) -> web.StreamResponse:
        self._busy += 1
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
        url = request.raw_path
        if not url.startswith("/"):  # The absolute form, as sent to a forward proxy. Its host is ignored.
            url = "/" + request.rel_url.raw_path_qs.lstrip("/")
        if request.headers.get("Expect", "").lower() == "100-continue" and request.version == HttpVersion11:
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0
        route = route_of(request.method, url)
        if route.endpoint is not None:
            return await self._search(request, url, route)
        try:
            return await self._relay.through(request, url, route)
        except EngineUnavailable as error:
            return self._error(error, ())

    async def _search(self, request: web.BaseRequest, url: str, route: Route) -> web.StreamResponse:
        began = self._clock()
        headers = end_to_end(request.headers)
        caller = self._callers.identify(headers)
        served: Served = MISS
        items: tuple[Served, ...] = ()
        body, reply = b"", None
        self._searching += 1
        try:
            try:
                if reason := route.bypass or caller.bypass:
                    raise Bypass(reason)
                body = await self._read_head(request)
                if len(body) > self._max_body:
                    raise Bypass(Reason.TOO_LARGE)
                answer = await self._pipeline.answer(route, Request(request.method, url, headers, body), caller)
                served, items = answer.served, answer.items
                return _respond(request, answer)
            except Bypass as bypass:
                served = bypassed(bypass.reason)
            except Oversized as oversized:
                served, reply = bypassed(Reason.TOO_LARGE), oversized.claim()
            except (EngineUnavailable, ConnectionError, web.RequestPayloadError):
                raise
            except Exception:
                log.exception("A fault in the result cache. The engine answers instead.")
                self._metrics.faults.labels("results").inc()
                served = bypassed(Reason.FAULT)
            label = (("Cache-Status", served.header),)
            if reply is not None:
                reply.headers = _for_this_client(request, reply.headers)
                return await send_on(request, reply, label)
            return await self._relay.through(request, url, route, body, label)
        except EngineUnavailable as error:
            return self._error(error, (("Cache-Status", served.header),))
        finally:
            self._searching -= 1
            self._tally.count(served, items, self._clock() - began)

    async def _read_head(self, request: web.BaseRequest) -> bytes:
        """The whole body, or a start of it that is over the limit."""
        if not request.body_exists:
            return b""
        content = request.content
        if content.is_eof():
            return content.read_nowait()
        body = bytearray()
        while len(body) <= self._max_body and (chunk := await content.readany()):
            body += chunk
        return bytes(body)

    def _error(self, error: EngineUnavailable, headers: Headers) -> web.Response:
        self._metrics.upstream_errors.labels(error.status).inc()
        kind = "sidecar_upstream_timeout_exception" if error.status == 504 else "sidecar_upstream_unavailable_exception"
        cause = {"type": kind, "reason": f"search-sidecar: {error}"}
        body = msgspec.json.encode({"error": {"root_cause": [cause], **cause}, "status": error.status})
        return web.Response(status=error.status, body=body, headers=headers, content_type="application/json")


def _respond(request: web.BaseRequest, answer: Answer) -> web.Response:
    reply, served = answer.reply, answer.served
    headers = reply.headers
    if served is COLLAPSED or (served.outcome == "hit" and "X-Opaque-Id" in request.headers):
        headers = _for_this_client(request, headers)
    return web.Response(status=reply.status, body=reply.body, headers=(*headers, ("Cache-Status", served.header)))


def _for_this_client(request: web.BaseRequest, headers: Headers) -> Headers:
    """The reply may have been fetched for another request. The engine echoes each one's own X-Opaque-Id."""
    own = [("X-Opaque-Id", value) for value in request.headers.getall("X-Opaque-Id", ())]
    return (*[header for header in headers if header[0].lower() not in _NOT_FOR_OTHERS], *own)

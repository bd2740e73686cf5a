"""Streams a request to the engine and its reply back, untouched and in constant memory."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from math import inf

from aiohttp import web

from sidecar.pipeline.engine import EngineUnavailable, OpenReply
from sidecar.proxy.upstream import Upstream
from sidecar.search.messages import Headers
from sidecar.search.routes import Effect, Route
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)


class Relay:
    def __init__(self, upstream: Upstream, note_write: Callable[[Effect], None], metrics: Metrics) -> None:
        self._upstream, self._note_write, self._metrics = upstream, note_write, metrics
        self.client_timeout = inf
        self._sent = {kind: metrics.upstream_requests.labels(kind) for kind in ("search", "write", "other")}

    async def through(
        self, request: web.BaseRequest, url: str, route: Route, headers: Headers, head: bytes = b"", extra: Headers = ()
    ) -> web.StreamResponse:
        """`head` is what has been read of the body. `extra` is added to the reply's headers."""
        reads_only = route.effect is Effect.NONE
        self._sent["search" if route.endpoint else "other" if reads_only else "write"].inc()
        content = request.content
        body = head + content.read_nowait() if content.is_eof() and request.body_exists else head
        whole = not request.body_exists or content.at_eof()
        # A scroll moves on with each request, so it is a read that must not be sent twice.
        repeatable = reads_only and route.bypass is None and "scroll" not in url
        status = None
        try:
            reply = await self._upstream.open(
                request.method,
                url,
                headers,
                body if whole else self._rest(body, request),
                repeatable=repeatable,
            )
            status = reply.status
        finally:
            # The client has not seen the reply yet, so nothing that it asks next can pass the new reading.
            if not reads_only:
                self._after_write(route.effect, status)
        return await self.send_on(request, reply, extra)

    def _after_write(self, effect: Effect, status: int | None) -> None:
        if effect is Effect.UNSEEN and status in (401, 403):
            effect = Effect.WRITE
        self._note_write(effect)
        self._metrics.purges.inc(effect is Effect.UNSEEN)

    async def send_on(self, request: web.BaseRequest, reply: OpenReply, extra: Headers) -> web.StreamResponse:
        response = web.StreamResponse(status=reply.status, headers=reply.headers + extra)
        try:
            await response.prepare(request)
            async for chunk in reply.chunks():
                async with asyncio.timeout(self.client_timeout):
                    await response.write(chunk)
        except EngineUnavailable as error:
            # The status is sent. Only a broken connection tells the client that the body is not whole.
            log.warning("A reply was cut short: %s.", error)
            request.protocol.force_close()
        except (ConnectionError, TimeoutError):
            _drop(request)
        finally:
            reply.close()
        return response

    async def next_chunk(self, request: web.BaseRequest) -> bytes:
        """Of the request's body. Empty at its end."""
        try:
            async with asyncio.timeout(self.client_timeout):
                return await request.content.readany()
        except TimeoutError:
            _drop(request)
            raise asyncio.CancelledError from None

    async def _rest(self, head: bytes, request: web.BaseRequest) -> AsyncIterator[bytes]:
        if head:
            yield head
        while chunk := await self.next_chunk(request):
            yield chunk


def _drop(request: web.BaseRequest) -> None:
    log.debug("A client hung up, or stalled and was dropped.")
    if request.transport is not None:
        request.transport.abort()

"""Streams a request to the engine and its reply back, untouched and in constant memory."""

import logging
from collections.abc import AsyncIterator

from aiohttp import web

from sidecar.freshness.poller import Poller
from sidecar.pipeline.engine import EngineUnavailable, OpenReply
from sidecar.proxy.headers import end_to_end
from sidecar.proxy.upstream import Upstream
from sidecar.search.messages import Headers
from sidecar.search.routes import Effect, Route
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)


class Relay:
    def __init__(self, upstream: Upstream, poller: Poller, metrics: Metrics) -> None:
        self._upstream, self._poller, self._metrics = upstream, poller, metrics
        self._sent = {kind: metrics.upstream_requests.labels(kind) for kind in ("search", "write", "other")}

    async def through(
        self, request: web.BaseRequest, url: str, route: Route, head: bytes = b"", extra: Headers = ()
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
                end_to_end(request.headers),
                body if whole else _rest(body, request),
                repeatable=repeatable,
            )
            status = reply.status
        finally:
            # The client has not seen the reply yet, so nothing that it asks next can pass the new reading.
            if not reads_only:
                self._after_write(route.effect, status)
        return await send_on(request, reply, extra)

    def _after_write(self, effect: Effect, status: int | None) -> None:
        self._poller.note_write(only_documents=effect is Effect.DOCUMENTS)
        if effect is Effect.UNSEEN and status not in (401, 403):
            self._poller.purge()
            self._metrics.purges.inc()


async def send_on(request: web.BaseRequest, reply: OpenReply, extra: Headers) -> web.StreamResponse:
    response = web.StreamResponse(status=reply.status, headers=reply.headers + extra)
    try:
        await response.prepare(request)
        async for chunk in reply.chunks():
            await response.write(chunk)
    except EngineUnavailable as error:
        # The status is sent. Only a broken connection tells the client that the body is not whole.
        log.warning("A reply was cut short: %s.", error)
        request.protocol.force_close()
    except ConnectionError:
        log.debug("The client hung up in mid-reply.")
    finally:
        reply.close()
    return response


async def _rest(head: bytes, request: web.BaseRequest) -> AsyncIterator[bytes]:
    if head:
        yield head
    async for chunk in request.content.iter_any():
        yield chunk

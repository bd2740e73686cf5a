"""Streams a request to the engine and its reply back, untouched and in constant memory."""

import logging
from collections.abc import AsyncIterator, Callable

from sidecar.cluster.engine import EngineUnavailable, OpenReply
from sidecar.proxy.clients import ClientConnection, Incoming
from sidecar.proxy.headers import response_head
from sidecar.proxy.heads import Head
from sidecar.proxy.upstream import Upstream
from sidecar.search.messages import Headers
from sidecar.search.routes import Effect
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

_WITHOUT_BODY = frozenset({204, 304})


class Relay:
    def __init__(self, upstream: Upstream, note_write: Callable[[Effect], None], metrics: Metrics) -> None:
        self._upstream, self._note_write, self._metrics = upstream, note_write, metrics
        self._sent = {kind: metrics.upstream_requests.labels(kind) for kind in ("search", "write", "other")}

    async def open(self, client: ClientConnection, request: Incoming, head: Head, taken: bytes = b"") -> OpenReply:
        """`taken` is what has been read of the body."""
        route = head.route
        reads_only = route.effect is Effect.NONE
        self._sent["search" if route.endpoint else "other" if reads_only else "write"].inc()
        body = taken + await client.read(request) if request.is_whole else _rest(taken, client, request)
        # A scroll moves on with each request, so it is a read that must not be sent twice.
        repeatable = reads_only and route.bypass is None and "scroll" not in head.url
        status = None
        try:
            reply = await self._upstream.open(head.method, head.url, head.headers, body, repeatable=repeatable)
            status = reply.status
        finally:
            # The client has not seen the reply yet, so nothing that it asks next can pass the new reading.
            if not reads_only:
                self._after_write(route.effect, status)
        return reply

    def _after_write(self, effect: Effect, status: int | None) -> None:
        if effect is Effect.UNSEEN and status in (401, 403):
            effect = Effect.WRITE
        self._note_write(effect)
        self._metrics.purges.inc(effect is Effect.UNSEEN)


async def send_on(client: ClientConnection, request: Incoming, reply: OpenReply, headers: Headers) -> None:
    """With these headers in place of the reply's own."""
    has_body = request.method != b"HEAD" and reply.status not in _WITHOUT_BODY
    lacks_length = has_body and "content-length" not in [name.lower() for name, _ in headers]
    if lacks_length and request.is_old:  # Only the connection's end can then mark the body's.
        request.keeps_alive = False
    in_chunks = lacks_length and not request.is_old
    try:
        framing = b"Transfer-Encoding: chunked\r\n" if in_chunks else b""
        unsent = response_head(reply.status, headers) + framing + end_of_head(request)
        async for chunk in reply.chunks():
            client.write(unsent, *((b"%x\r\n" % len(chunk), chunk, b"\r\n") if in_chunks else (chunk,)))
            unsent = b""
            await client.drain()
        if unsent or in_chunks:
            client.write(unsent, b"0\r\n\r\n" * in_chunks)
    except EngineUnavailable as error:
        # The status may be sent. Only a broken connection tells the client that the body is not whole.
        log.warning("A reply was cut short: %s.", error)
        client.drop()
    finally:
        reply.close()


def end_of_head(request: Incoming) -> bytes:
    if not request.keeps_alive:
        return b"Connection: close\r\n\r\n"
    return b"Connection: keep-alive\r\n\r\n" if request.is_old else b"\r\n"


async def _rest(taken: bytes, client: ClientConnection, request: Incoming) -> AsyncIterator[bytes]:
    if taken:
        yield taken
    while chunk := await client.read(request):
        yield chunk

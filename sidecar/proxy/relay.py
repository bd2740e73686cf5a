"""Streams a request to the engine and its reply back, untouched and in constant memory."""

import logging
from collections.abc import AsyncIterator, Callable
from functools import partial

from sidecar.cluster.engine import EngineUnavailable, OpenReply
from sidecar.proxy.clients import ClientConnection, Incoming
from sidecar.proxy.connection import Withheld
from sidecar.proxy.headers import response_head
from sidecar.proxy.heads import Head
from sidecar.proxy.link import Body
from sidecar.proxy.nodes import Unreachable
from sidecar.proxy.upstream import Upstream
from sidecar.query.messages import Headers
from sidecar.query.routes import Effect, Route
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

_WITHOUT_BODY = frozenset({204, 304})
_REFUSED_UNREAD = frozenset({401, 405, 406, 414, 415, 417, 431})
# A gateway says these of a request that it has passed on, and no longer waits for.
_GAVE_UP = frozenset({408, 499})


class Relay:
    def __init__(self, upstream: Upstream, note_write: Callable[[Effect], None], metrics: Metrics) -> None:
        self._upstream, self._note_write, self._metrics = upstream, note_write, metrics
        self._sent = {kind: metrics.upstream_requests.labels(kind) for kind in ("search", "write", "other")}

    async def open(self, client: ClientConnection, request: Incoming, head: Head, taken: bytes = b"") -> OpenReply:
        """`taken` is what has been read of the body."""
        route, headers = head.route, head.headers
        reads_only = route.effect is Effect.NONE
        kind = "search" if route.endpoint else "other" if reads_only else "write"
        self._sent[kind].inc()
        body: Body = taken + await client.read(request) if request.is_whole else _rest(taken, client, request)
        if head.expectation is not None and not request.may_go_on:
            headers += (("Expect", head.expectation),)
            if head.expects_continue and not isinstance(body, bytes):
                body = Withheld(aiter(body), partial(client.let_go_on, request))
        # A scroll moves on with each request, so it is a read that must not be sent twice.
        repeatable = reads_only and not route.keeps_state and route.bypass is None and "scroll" not in head.url
        effect, has_reply = route.effect, False
        try:
            reply = await self._upstream.open(head.method, head.url, headers, body, repeatable=repeatable)
            has_reply = True
            self._metrics.engine_responses.labels(kind, str(reply.status)).inc()
            if _changed_nothing(route, reply.status):
                effect = Effect.NONE
        except EngineUnavailable as error:
            if error.status < 500 or isinstance(error.__context__, Unreachable):  # It was never sent.
                effect = Effect.NONE
            raise
        finally:
            if not request.is_whole and head.expectation is not None and not request.may_go_on:
                request.keeps_alive = False  # What the client sends next may be this body, or another request.
            # The client has not seen the reply yet, so nothing that it asks next can pass the new reading.
            # Only a bulk is acted on before all of it has come.
            if effect is not Effect.NONE and (request.is_whole or route.may_fail_halfway or has_reply):
                self._note_write(effect)
                self._metrics.purges.inc(effect is Effect.UNSEEN)
        return reply


def _changed_nothing(route: Route, status: int) -> bool:
    if route.may_fail_halfway:
        return status in _REFUSED_UNREAD
    return 400 <= status < 500 and status not in _GAVE_UP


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

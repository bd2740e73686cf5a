"""A lane past aiohttp, for hits whose request line and headers it has parsed before, byte for byte.

The lane parses nothing. It takes a request only while all earlier ones on the connection are known to be over.
"""

import asyncio
from functools import lru_cache

from aiohttp import HttpVersion11, web

from sidecar.proxy.headers import MAX_HEADER
from sidecar.proxy.listener import Listener
from sidecar.search.messages import Headers

# Many clients send the body apart from the head. One that takes longer is aiohttp's to wait for.
_BODY_PATIENCE = 0.05
# aiohttp closes a connection on which it sees no request for long, so it gets one after this share of that time.
_SHARE_OF_IDLE_TIME = 0.1
_UNUSUAL = ("Transfer-Encoding", "Expect", "Upgrade")


class MainServer(web.Server):
    """Gives each connection a lane, or turns it away at once if there are too many."""

    max_connections = 0

    def __init__(self, listener: Listener, idle_seconds: float) -> None:
        super().__init__(listener, handler_cancellation=True)
        self._listener, self._idle_seconds = listener, idle_seconds

    def __call__(self) -> web.RequestHandler:
        return Lane(self, self._listener, self._idle_seconds)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        if len(self._connections) > self.max_connections:
            transport.abort()


class Lane(web.RequestHandler):
    def __init__(self, server: web.Server, listener: Listener, idle_seconds: float) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            auto_decompress=False,
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=idle_seconds,
            max_line_size=MAX_HEADER,
            max_field_size=MAX_HEADER,
        )
        self._listener, self._head, self._held = listener, b"", b""
        self._handed_over = 0
        """How many bytes aiohttp has been given since the end of a request."""
        self._turn: asyncio.Handle | None = None
        self._note_aiohttps_turn()

    def data_received(self, data: bytes) -> None:
        if self._handed_over or not data:
            return self._hand_over(data)
        if self._turn is not None:
            self._turn.cancel()
        self._held += data
        # All connections are read, then answered, then written to. Between system calls, the same code is far slower.
        self._turn = self._loop.call_soon(self._answer)
        return None

    def _answer(self) -> None:
        data, self._held, self._turn = self._held, b"", None
        self._head = head = data[: data.find(b"\r\n\r\n") + 4]
        form, transport = self._listener.forms.get(head), self.transport
        if form is None or transport is None or transport.get_write_buffer_size() or self._loop.time() > self._until:
            self._hand_over(data)
        elif form.length and len(data) == len(head):
            self._held, self._turn = data, self._loop.call_later(_BODY_PATIENCE, self._stop_waiting)
        elif len(data) == len(head) + form.length and (answer := self._listener.repeat(form, data[len(head) :])):
            opening, body = _opening(answer.reply.headers, answer.served.header), answer.reply.body
            self._loop.call_soon(_write, transport, b"%s%d\r\n\r\n%s" % (opening, len(body), body))
        else:
            self._hand_over(data)

    async def finish_response(
        self, request: web.BaseRequest, response: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
        response, is_reset = await super().finish_response(request, response, start_time)
        if (
            self._head.endswith(b"\r\n\r\n")
            and self._handed_over == len(self._head) + (request.content_length or 0)
            and request.version == HttpVersion11
            and response.keep_alive
            and not any(name in request.headers for name in _UNUSUAL)
        ):
            self._handed_over = 0
            self._note_aiohttps_turn()
            if response.headers.get("Cache-Status", "").startswith("sidecar; hit"):
                self._listener.remember(self._head, request)
        else:
            self._head = b""  # Where the next request starts is unknown, so this connection stays with aiohttp.
        return response, is_reset

    def _hand_over(self, data: bytes) -> None:
        self._handed_over += len(data)
        super().data_received(data)

    def _stop_waiting(self) -> None:
        data, self._held, self._turn = self._held, b"", None
        self._hand_over(data)

    def _note_aiohttps_turn(self) -> None:
        self._until = self._loop.time() + _SHARE_OF_IDLE_TIME * self.keepalive_timeout


def _write(transport: asyncio.Transport, response: bytes) -> None:
    if not transport.is_closing():
        transport.write(response)


@lru_cache(maxsize=64)
def _opening(headers: Headers, cache_status: str) -> bytes:
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers)
    return f"HTTP/1.1 200 OK\r\n{lines}Cache-Status: {cache_status}\r\nContent-Length: ".encode(
        errors="surrogateescape"
    )

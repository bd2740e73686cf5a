"""HTTP/1.1 towards clients, on httptools. A general server costs more for each request than all the rest of a hit.

Each connection has one task, which takes its requests in turn.
"""

import asyncio
import logging
import socket
import struct
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Protocol, cast

from httptools import HttpParserError, HttpParserInvalidURLError, HttpParserUpgrade, HttpRequestParser

from sidecar.config.settings import Limits
from sidecar.proxy import raw_urls
from sidecar.proxy.headers import MAX_FIELDS, MAX_HEAD, MAX_HEADER, response_head
from sidecar.proxy.timeouts import Timeout

log = logging.getLogger(__name__)

# Past this many bytes that nobody has taken yet, the client must wait.
_MAX_UNREAD = 1 << 18
# The event loop writes one piece far more cheaply than two, so up to this size they are copied into one.
_JOINED = 1 << 16
_SENT_AT_ONCE = 1 << 16
# Closing while a client still sends would reset the connection, and it might never see its answer.
_LINGER_SECONDS = 10.0
# The field `tcpi_last_data_recv`, in milliseconds.
_SILENCE = struct.Struct("=52xI")
_BAD_REQUEST = (
    response_head(400, (("Content-Type", "text/plain"), ("Connection", "close"))) + b"Content-Length: %d\r\n\r\n%s"
)


class Incoming:
    """A request whose body may still be arriving."""

    __slots__ = ("chunks", "fields", "is_old", "is_whole", "keeps_alive", "may_go_on", "method", "raw", "rest", "url")

    def __init__(self) -> None:
        self.method = self.url = self.raw = b""
        """`raw` is all its bytes, if they came at once and alone."""
        self.fields: list[tuple[bytes, bytes]] = []
        self.chunks: list[bytes] = []
        self.is_whole = self.keeps_alive = self.is_old = self.may_go_on = False
        """`is_old` is for HTTP/1.0, and `may_go_on` for a client that has been sent 100 Continue."""
        self.rest: Callable[[Incoming], Awaitable[None]] | None = None
        """What is left to do, if the handler has begun it."""


class _Repeats(Protocol):
    def take(self, client: "ClientConnection", raw: bytes) -> bool: ...


class Handler(Protocol):
    limits: Limits
    clients: set["ClientConnection"]

    @property
    def repeats(self) -> _Repeats: ...

    def take(self, client: "ClientConnection", raw: bytes) -> bool:
        """Whether it knows these bytes for one whole request. It has then answered that, or handed it back."""

    async def handle(self, client: "ClientConnection", request: Incoming) -> None: ...

    def abandon(self, task: asyncio.Task[None]) -> None:
        """The client of this task has hung up in mid-request."""


class ClientConnection(asyncio.Protocol):
    def __init__(self, handler: Handler) -> None:
        self._handler, self._loop = handler, asyncio.get_running_loop()
        self._parser: HttpRequestParser | None = HttpRequestParser(self)
        self._parsing = Incoming()
        self._requests: deque[Incoming] = deque()
        self._arrival: asyncio.Future[None] | None = None
        self._writable = asyncio.Event()
        self._timeout = Timeout(self.drop)
        self._head_bytes = self._unread = 0
        self._refusal = ""
        self._is_reading = True
        self.is_busy = self._is_closed = self._is_in_request = self._had_raw_url = False
        self.held = b""
        """What has arrived and is not parsed, since it may be a repeat."""

    # What a handler calls.

    @property
    def certificate(self) -> dict[str, Any]:
        return self._transport.get_extra_info("peercert") or {}

    @property
    def silent_seconds(self) -> float:
        """Since its last bytes reached this machine, by the system's count. Only Linux tells that."""
        try:
            info = self._transport.get_extra_info("socket").getsockopt(
                socket.IPPROTO_TCP, socket.TCP_INFO, _SILENCE.size
            )
            return float(_SILENCE.unpack(info)[0]) / 1000
        except (AttributeError, OSError, struct.error):
            return 0.0

    async def read(self, request: Incoming) -> bytes:
        """What has come of its body. Empty at the end."""
        while not request.chunks and not request.is_whole:
            self._timeout.start(self._handler.limits.client_timeout)
            try:
                await self._more()
            finally:
                self._timeout.stop()
        chunks, request.chunks = request.chunks, []
        return b"".join(chunks)

    def let_go_on(self, request: Incoming) -> None:
        if not request.may_go_on:
            request.may_go_on = True
            self.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def write(self, *pieces: bytes) -> None:
        if self._transport.is_closing():
            return
        if sum(map(len, pieces)) <= _JOINED:
            self._transport.write(b"".join(pieces))
        else:
            self._transport.writelines(pieces)

    async def send(self, parts: Iterable[bytes | memoryview]) -> None:
        """As fast as the client reads, so that no more than a little of them is ever copied for it."""
        unsent, size = list[memoryview](), 0
        for part in (memoryview(each) for each in parts):
            for start in range(0, len(part), _SENT_AT_ONCE):
                unsent.append(piece := part[start : start + _SENT_AT_ONCE])
                size += len(piece)
                if size >= _SENT_AT_ONCE:
                    self.write(b"".join(unsent))
                    unsent, size = [], 0
                    await asyncio.sleep(0)
                    await self.drain()
        self.write(b"".join(unsent))

    def answer_unparsed(self, response: bytes) -> None:
        self.held = b""
        if not self._transport.is_closing():
            self._transport.write(response)
        self._timeout.start(self._handler.limits.idle_connection)

    def go_on_with(self, request: Incoming) -> None:
        """For one that has been taken unparsed, and needs the connection's task after all."""
        self._requests.append(request)
        self._wake()

    def parse_held(self, more: bytes = b"") -> None:
        data, self.held, was_idle = self.held + more, b"", self._is_idle()
        self._unread += len(data)
        if self._unread > _MAX_UNREAD and self._is_reading and not self._is_closed:
            self._is_reading = False
            self._transport.pause_reading()
        rest: bytes | None = data
        while rest is not None and self._parser is not None:
            rest = self._parse(self._parser, rest)
        if was_idle and len(self._requests) == 1 and not (self._is_in_request or self._refusal):
            self._requests[0].raw = data
        self._wake()

    async def drain(self) -> None:
        """Wait until the client has taken most of what was written."""
        if not self._writable.is_set():
            async with asyncio.timeout(self._handler.limits.client_timeout):
                await self._writable.wait()
        if self._is_closed:
            raise ConnectionResetError("The client has hung up.")

    def drop(self) -> None:
        self._transport.abort()

    def close(self) -> None:
        """Once all that was written is sent."""
        self._transport.close()

    def _is_idle(self) -> bool:
        """Whether all earlier requests are over, and their answers on the way."""
        is_at_work = self.is_busy or self._requests or self._is_in_request
        return not is_at_work and self._parser is not None and self._writable.is_set()

    async def _serve(self) -> None:
        try:
            while True:
                if not self._requests:
                    self._timeout.start(self._handler.limits.idle_connection)
                    while not self._requests and not self._refusal:
                        await self._more()
                    self._timeout.stop()
                if not self._requests:
                    self.write(_BAD_REQUEST % (len(self._refusal), self._refusal.encode()))
                    break
                request, self.is_busy = self._requests.popleft(), True
                await (request.rest(request) if request.rest else self._handler.handle(self, request))
                self.is_busy = False
                if not request.is_whole:
                    await self._discard(request)
                if not request.keeps_alive or self._is_closed:
                    break
                if not self._writable.is_set():
                    await self.drain()
            self.close()
        except (ConnectionError, TimeoutError):
            self.drop()
        except Exception:
            log.exception("A fault while serving a client. Its connection is dropped.")
            self.drop()
        finally:
            self.is_busy = False

    async def _discard(self, request: Incoming) -> None:
        async with asyncio.timeout(_LINGER_SECONDS):
            while await self.read(request):
                pass

    def _more(self) -> asyncio.Future[None]:
        if self._refusal or self._is_closed:
            raise ConnectionResetError("The client has hung up, or sent what is not HTTP.")
        self._unread = 0
        if not self._is_reading:
            self._is_reading = True
            self._transport.resume_reading()
        self._arrival = self._loop.create_future()
        return self._arrival

    def _wake(self) -> None:
        if self._arrival is not None and not self._arrival.done():
            self._arrival.set_result(None)

    def _refuse(self, reason: str) -> None:
        self._refusal, self._parser = reason, None

    def _parse(self, parser: HttpRequestParser, data: bytes) -> bytes | None:
        """Gives what must be parsed anew."""
        arriving = self._parsing
        try:
            parser.feed_data(data)
        except HttpParserUpgrade as upgrade:
            return self._without_upgrade(self._requests.pop()) + data[upgrade.args[0] :]
        except HttpParserError as error:
            # Behind another request in the same packet, it is not known where this one starts.
            is_in_url = isinstance(error, HttpParserInvalidURLError) and arriving is self._parsing
            if (
                is_in_url
                and len(arriving.url) < MAX_HEAD
                and (again := raw_urls.disguised(parser.get_method(), arriving.url, data))
            ):
                self._parser, self._parsing, self._had_raw_url = HttpRequestParser(self), Incoming(), True
                return again
            self._refuse(self._refusal or f"This is not HTTP/1.1: {error}.")
        if arriving is self._parsing and not arriving.method:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD:
                self._refuse("The request's headers are too long.")
        return None

    def _without_upgrade(self, request: Incoming) -> bytes:
        """The parser stops at a head that offers another protocol. A new one gets that head without the offer."""
        self._parser, self._parsing = HttpRequestParser(self), Incoming()
        if request.method == b"CONNECT":
            self._refuse("CONNECT is not supported.")
        fields = b"".join(b"%s: %s\r\n" % field for field in request.fields if field[0].lower() != b"upgrade")
        return b"%s %s HTTP/1.%d\r\n%s\r\n" % (request.method, request.url, not request.is_old, fields)

    # What asyncio calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.address: str = (transport.get_extra_info("peername") or ("unknown",))[0]
        self._writable.set()
        self._task = self._loop.create_task(self._serve())
        self._handler.clients.add(self)
        if len(self._handler.clients) > self._handler.limits.connections:
            self.drop()

    def data_received(self, data: bytes) -> None:
        if self.held or not self._is_idle():
            self.parse_held(data)
        elif self._handler.repeats.take(self, data):
            self.held = data
        elif not self._handler.take(self, data):
            self.parse_held(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._is_closed, self._parser = True, None
        self._timeout.close()
        self._handler.clients.discard(self)
        self._writable.set()
        self._wake()
        if self.is_busy:
            self._handler.abandon(self._task)

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    # What the parser calls.

    def on_message_begin(self) -> None:
        self._is_in_request = True

    def on_url(self, piece: bytes) -> None:
        self._parsing.url += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self._parsing.method:  # Trailers are dropped.
            self._parsing.fields.append((name, value))

    def on_headers_complete(self) -> None:
        request, parser = self._parsing, cast(HttpRequestParser, self._parser)
        if self._had_raw_url:
            request.url = raw_urls.restored(request.url)
        if len(request.fields) > MAX_FIELDS or (self._unread + self._head_bytes > MAX_HEADER and _is_too_long(request)):
            self._refusal = "The request's headers are too long, or too many."
            raise ValueError
        request.method, request.keeps_alive = parser.get_method(), parser.should_keep_alive()
        request.is_old = parser.get_http_version() != "1.1"
        self._head_bytes = 0
        self._requests.append(request)

    def on_body(self, chunk: bytes) -> None:
        self._parsing.chunks.append(chunk)

    def on_message_complete(self) -> None:
        self._parsing.is_whole, self._parsing, self._is_in_request = True, Incoming(), False


def _is_too_long(request: Incoming) -> bool:
    return max([len(request.url), *(len(name) + len(value) for name, value in request.fields)]) > MAX_HEADER

"""One HTTP/1.1 connection to a node, on httptools. aiohttp's client costs as much as all the rest of a miss."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser

from sidecar.proxy.headers import MAX_HEAD
from sidecar.proxy.timeouts import Timeout
from sidecar.query.messages import Headers

_MAX_UNREAD = 1 << 18
_FRAMING = frozenset({b"content-length", b"transfer-encoding"})
# After a request that it could not parse, the engine keeps the connection open but ignores all that comes on it.
_SPOILING = frozenset({400, 413, 414, 417, 431})


@dataclass
class Withheld:
    """A body that its client sends only when told to go on."""

    chunks: AsyncIterator[bytes]
    go_on: Callable[[], None]

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self.chunks


class Connection(asyncio.Protocol):
    """One exchange at a time. Whatever goes wrong is an `OSError`, and ends the connection."""

    def __init__(self, host: str) -> None:
        self._host, self._loop = host, asyncio.get_running_loop()
        self._arrival: asyncio.Future[None] | None = None
        self._upload: asyncio.Task[None] | None = None
        self._writable = asyncio.Event()
        self._error: OSError | None = None
        self._is_whole = True
        self._timeout = Timeout(lambda: self.end(TimeoutError()))
        self.idle_since = 0.0

    @property
    def is_reusable(self) -> bool:
        return self._is_whole and self._error is None and self._upload is None

    async def send(
        self, method: str, url: str, headers: Headers, body: bytes | AsyncIterable[bytes], patience: float
    ) -> None:
        """Returns once `status` and `fields` have come. The node may stall for `patience` seconds at a time."""
        self.status, self._unread, self._is_whole = 0, 0, False
        self.fields: list[tuple[bytes, bytes]] = []
        self._chunks: list[bytes] = []
        self._is_head, self._patience = method == "HEAD", patience
        self._parser = HttpResponseParser(self)
        self._go_on = body.go_on if isinstance(body, Withheld) else None
        head, has_length, is_coded = _head(method, url, headers, self._host)
        if not isinstance(body, bytes):
            framing = b"" if has_length or is_coded else b"Transfer-Encoding: chunked\r\n"
            self._transport.write(b"%s%s\r\n" % (head, framing))
            self._upload = self._loop.create_task(self._send_body(body, in_chunks=not has_length))
        elif is_coded:
            chunk = b"%x\r\n%s\r\n" % (len(body), body) if body else b""
            self._transport.write(b"%s\r\n%s0\r\n\r\n" % (head, chunk))
        elif not has_length and (body or method in ("POST", "PUT")):
            self._transport.write(b"%sContent-Length: %d\r\n\r\n%s" % (head, len(body), body))
        else:
            self._transport.write(b"%s\r\n%s" % (head, body))
        while not self.status:
            await self._more()

    def read_at_once(self, limit: int) -> bytes | None:
        """The reply's body, if all of it has come and is within the limit."""
        return b"".join(self._chunks) if self._is_whole and self._unread <= min(limit, _MAX_UNREAD) else None

    async def read(self) -> bytes:
        """What has come of the reply's body. Empty at its end."""
        while not self._chunks and not self._is_whole:
            await self._more()
        if self._unread > _MAX_UNREAD and self._error is None:
            self._transport.resume_reading()
        chunks, self._chunks, self._unread = self._chunks, [], 0
        return b"".join(chunks)

    def end(self, error: OSError | None = None) -> None:
        """To the node, this cancels the request."""
        self._error = self._error or error or ConnectionResetError("The connection is closed.")
        self._transport.abort()
        self._timeout.close()
        if self._upload is not None:
            self._upload.cancel()
        self._wake()

    def _more(self) -> asyncio.Future[None]:
        if self._error is not None:
            raise self._error
        self._arrival = self._loop.create_future()
        # An upload times its own stalls, since the client's do not count.
        if self._upload is None:
            self._timeout.start(self._patience)
        return self._arrival

    def _wake(self) -> None:
        self._timeout.stop()
        if self._arrival is not None and not self._arrival.done():
            self._arrival.set_result(None)

    async def _send_body(self, body: AsyncIterable[bytes], *, in_chunks: bool) -> None:
        try:
            async for chunk in body:
                self._transport.writelines((b"%x\r\n" % len(chunk), chunk, b"\r\n") if in_chunks else (chunk,))
                async with asyncio.timeout(self._patience):
                    await self._writable.wait()
            if in_chunks:
                self._transport.write(b"0\r\n\r\n")
        except BaseException as error:  # Also a cancellation: half a body must never look like a whole one.
            self._upload = None
            self.end(error if isinstance(error, OSError) else None)
        self._upload = None
        self._wake()

    # What asyncio calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._writable.set()

    def data_received(self, data: bytes) -> None:
        if self._is_whole:
            return self.end()
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade):
            return self.end(ConnectionError("The node does not speak HTTP."))
        self._unread += len(data)
        if self._unread > MAX_HEAD and not self.status:
            self.end(ConnectionError("The node's headers are too long."))
        elif self._unread > _MAX_UNREAD and self._chunks and not self._is_whole and self._error is None:
            self._transport.pause_reading()
        return self._wake()

    def connection_lost(self, error: Exception | None) -> None:
        if not self._is_whole and self._error is None and error is None and self.status:
            # A reply that announces no length ends with its connection.
            self._is_whole = not _FRAMING.intersection(name.lower() for name, _ in self.fields)
        self.end(error if isinstance(error, OSError) else None)

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    # What the parser calls. Anything after the reply's end would be taken for the next request's.

    def on_message_begin(self) -> None:
        if self._is_whole:
            self.end()

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:
            self.fields.append((name, value))

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) < 200:
            self.fields.clear()
            if status == 100 and self._go_on is not None:
                self._go_on()
        elif not self.status:
            self.status = status
            if self._is_head:
                self.on_message_complete()

    def on_body(self, chunk: bytes) -> None:
        if self._is_whole:
            self.end()
        else:
            self._chunks.append(chunk)

    def on_message_complete(self) -> None:
        if self.status:
            self._is_whole = True
            if not self._parser.should_keep_alive() or self.status in _SPOILING:
                self.end()


@lru_cache(maxsize=32)
def _head(method: str, url: str, headers: Headers, host: str) -> tuple[bytes, bool, bool]:
    """And whether it gives the body's length, and whether its transfer codings."""
    names = {name.lower() for name, _ in headers}
    headers = headers if "host" in names else (("Host", host), *headers)
    lines = [f"{method} {url} HTTP/1.1", *(f"{name}: {value}" for name, value in headers)]
    return b"".join(map(_line, lines)), "content-length" in names, "transfer-encoding" in names


def _line(text: str) -> bytes:
    if "\n" in text or "\r" in text:
        raise ValueError("A request's URL or header has a line break in it.")
    return text.encode(errors="surrogateescape") + b"\r\n"

"""Pooled connections to the engine."""

import asyncio
import logging
from collections.abc import AsyncIterable, AsyncIterator, Callable

import aiohttp
from aiohttp import ClientResponse, ClientSession
from yarl import URL

from sidecar.config.settings import Settings
from sidecar.pipeline.engine import EngineUnavailable, Oversized
from sidecar.proxy.headers import end_to_end
from sidecar.search.callers import is_signed
from sidecar.search.messages import Headers, Reply, Request
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

MAX_HEADER = 64 << 10
_SET_ANEW = frozenset({"host", "accept-encoding", "content-length"})
_LENGTH = frozenset({"content-length"})
_FAILURES = (aiohttp.ClientError, TimeoutError, OSError)


class StreamedReply:
    def __init__(self, response: ClientResponse, head: bytes = b"") -> None:
        self.status = response.status
        self.headers = end_to_end(response.headers)
        self._response, self._head = response, head

    async def chunks(self) -> AsyncIterator[bytes]:
        if self._head:
            yield self._head
        try:
            async for chunk in self._response.content.iter_any():
                yield chunk
        except _FAILURES as error:
            raise _unavailable(error) from None

    def close(self) -> None:
        """The connection returns to the pool if the body was read to its end. Else closing it cancels the request."""
        self._response.release()


class Upstream:
    def __init__(
        self, settings: Settings, metrics: Metrics, clock: Callable[[], float], urls: list[str] | None = None
    ) -> None:
        self._urls = list(urls or settings.upstream.urls)
        self._timeout = settings.upstream.timeout
        self._max_answer = settings.limits.stored_answer
        self._sent = {
            False: metrics.upstream_requests.labels("search"),
            True: metrics.upstream_requests.labels("background"),
        }
        self._clock = clock
        self.waiting, self.troubled_at = 0, -float("inf")
        self._session = ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(sock_connect=settings.upstream.connect_timeout, sock_read=self._timeout),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent", "Content-Type"),
            auto_decompress=False,
            max_field_size=MAX_HEADER,
        )
        # aiohttp would send a PUT or DELETE again when a connection drops, and has no public switch for that.
        self._session._retry_connection = False

    async def ask(self, request: Request, *, background: bool = False) -> Reply:
        """A search. It changes nothing, so it is sent again if a pooled connection turns out to be dead."""
        self._sent[background].inc()
        self.waiting += 1
        headers = tuple([header for header in request.headers if header[0].lower() not in _SET_ANEW])
        try:
            response = await self._send(request.method, request.url, headers, request.body, repeatable=True)
            if response.status >= 429:
                self.troubled_at = self._clock()
            return await self._read(response)
        except _FAILURES as error:
            self.troubled_at = self._clock()
            raise _unavailable(error) from None
        finally:
            self.waiting -= 1

    async def open(
        self, method: str, url: str, headers: Headers, body: bytes | AsyncIterable[bytes], *, repeatable: bool
    ) -> StreamedReply:
        """Any request, as it came. A signature covers the Host header, so then that stays too."""
        if not is_signed(headers):
            headers = tuple([header for header in headers if header[0].lower() != "host"])
        try:
            if isinstance(body, bytes):
                return StreamedReply(await self._send(method, url, headers, body, repeatable=repeatable))
            async with asyncio.timeout(None) as stall:
                response = await self._send(method, url, headers, self._unless_stalled(body, stall), repeatable=False)
            return StreamedReply(response)
        except _FAILURES as error:
            raise _unavailable(error) from None

    async def close(self) -> None:
        await self._session.close()

    async def _unless_stalled(self, body: AsyncIterable[bytes], stall: asyncio.Timeout) -> AsyncIterator[bytes]:
        """aiohttp times the engine only once the body is sent. This covers an engine that stops reading it."""
        loop = asyncio.get_running_loop()
        async for chunk in body:
            _reschedule(stall, loop.time() + self._timeout)
            yield chunk
            _reschedule(stall, None)

    async def _send(
        self, method: str, url: str, headers: Headers, body: bytes | AsyncIterable[bytes], *, repeatable: bool
    ) -> ClientResponse:
        nodes_left = len(self._urls)
        while True:
            node = self._urls[0]
            try:
                return await self._session.request(
                    method, URL(node + url, encoded=True), headers=headers, data=body or None, allow_redirects=False
                )
            except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
                # Nothing was sent, so even a write may go to the next node.
                if self._urls[0] == node:
                    self._urls.append(self._urls.pop(0))
                nodes_left -= 1
                if not nodes_left:
                    raise
            except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError):
                if not repeatable:
                    raise
                repeatable = False

    async def _read(self, response: ClientResponse) -> Reply:
        chunks, size = [], 0
        try:
            while size <= self._max_answer and (chunk := await response.content.readany()):
                chunks.append(chunk)
                size += len(chunk)
        except BaseException:
            response.close()
            raise
        if size > self._max_answer:
            raise Oversized(StreamedReply(response, b"".join(chunks)))
        response.release()
        return Reply(response.status, end_to_end(response.headers, _LENGTH), b"".join(chunks))


def _reschedule(timeout: asyncio.Timeout, when: float | None) -> None:
    try:
        timeout.reschedule(when)
    except RuntimeError:
        log.debug("The engine answered before it had read the whole body.")


def _unavailable(error: BaseException) -> EngineUnavailable:
    # The reason goes to the client, so it does not name the node.
    log.debug("Upstream failure: %r", error)
    if isinstance(error, TimeoutError):
        return EngineUnavailable(504, "the engine did not answer in time")
    if isinstance(error, aiohttp.ClientSSLError):
        return EngineUnavailable(502, "the TLS handshake with the engine failed")
    if isinstance(error, aiohttp.ClientConnectorError):
        return EngineUnavailable(502, "the engine cannot be reached")
    return EngineUnavailable(502, "the connection to the engine broke")

"""Pooled connections to the engine's nodes."""

import asyncio
import logging
from collections.abc import AsyncIterable, AsyncIterator, Callable

import aiohttp
from aiohttp import ClientResponse, ClientSession
from yarl import URL

from sidecar.cluster.credentials import client_context, own_authorization
from sidecar.config.settings import Settings
from sidecar.pipeline.engine import EngineUnavailable, Oversized
from sidecar.proxy.headers import end_to_end
from sidecar.proxy.nodes import Node, Nodes
from sidecar.proxy.signing import Signer, canonical_url, hashed
from sidecar.search.callers import is_signed
from sidecar.search.messages import Headers, Reply, Request
from sidecar.telemetry.metrics import Metrics
from sidecar.text_files import read_text

log = logging.getLogger(__name__)

MAX_HEADER = 64 << 10
_SET_ANEW = frozenset({"host", "accept-encoding", "content-length"})
_LENGTH = frozenset({"content-length"})
_FAILURES = (aiohttp.ClientError, TimeoutError, OSError)
_NOTHING_SENT = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError)
_CHECK_EVERY, _CHECK_SECONDS = 1.0, 2.0

Body = bytes | AsyncIterable[bytes]


class StreamedReply:
    def __init__(self, response: ClientResponse, nodes: Nodes, node: Node) -> None:
        self.status = response.status
        self.headers = end_to_end(response.headers)
        self._response, self._head = response, b""
        self._place: tuple[Nodes, Node] | None = nodes, node

    async def whole(self, limit: int) -> Reply:
        chunks, size = [], 0
        try:
            while size <= limit and (chunk := await self._response.content.readany()):
                chunks.append(chunk)
                size += len(chunk)
        except BaseException:
            self.close()
            raise
        if size > limit:
            self._head = b"".join(chunks)
            raise Oversized(self)
        self.close()
        return Reply(self.status, tuple([h for h in self.headers if h[0].lower() not in _LENGTH]), b"".join(chunks))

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
        if self._place is not None:
            (nodes, node), self._place = self._place, None
            node.busy -= 1
            nodes.leave()


class Link:
    """All that the settings say of the way to a cluster. Making one reads files, and may fail."""

    def __init__(self, settings: Settings, urls: list[str], *, as_itself: bool) -> None:
        upstream, limits, own = settings.upstream, settings.limits, settings.credentials
        self.urls, self.limits, self.seconds = urls, limits, upstream.timeout
        self.timeout = aiohttp.ClientTimeout(sock_connect=upstream.connect_timeout, sock_read=upstream.timeout)
        self.ssl = client_context(settings, as_itself=as_itself) or True
        self.authorization = own_authorization(own) if as_itself else None
        self.signer = Signer(own.aws_region, own.aws_service) if as_itself and own.aws_region else None
        certificate = read_text(own.cert_file) if as_itself and own.cert_file else None
        self.lent = (own.username or self.authorization, certificate, self.signer and self.signer.access_key)
        """Who the engine takes a caller for that brings no credentials, if the sidecar's are lent."""


class Upstream:
    def __init__(self, link: Link, metrics: Metrics, clock: Callable[[], float]) -> None:
        self._sent = {
            flag: metrics.upstream_requests.labels("background" if flag else "search") for flag in (False, True)
        }
        self._clock, self._seconds = clock, metrics.upstream_seconds
        self.waiting, self.troubled_at = 0, -float("inf")
        self._session = ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent", "Content-Type"),
            auto_decompress=False,
            max_field_size=MAX_HEADER,
        )
        # aiohttp would send a PUT or DELETE again when a connection drops, and has no public switch for that.
        self._session._retry_connection = False
        self.use(link)

    def use(self, link: Link) -> None:
        """Requests in flight keep the old one."""
        self._link, self.nodes = link, Nodes(link.urls, link.limits.in_flight, link.limits.queue)

    async def ask(self, request: Request, *, background: bool = False) -> Reply:
        """A search. It changes nothing, so it may be sent again."""
        self._sent[background].inc()
        self.waiting, began = self.waiting + 1, self._clock()
        headers = tuple([header for header in request.headers if header[0].lower() not in _SET_ANEW])
        try:
            reply = await self._send(request.method, request.url, headers, request.body, repeatable=True)
            try:
                return await reply.whole(self._link.limits.stored_answer)
            except (aiohttp.ClientPayloadError, ConnectionError):  # The client has had nothing of it yet.
                reply = await self._send(request.method, request.url, headers, request.body, repeatable=True)
                return await reply.whole(self._link.limits.stored_answer)
        except _FAILURES as error:
            self.troubled_at = self._clock()
            raise _unavailable(error) from None
        finally:
            self.waiting -= 1
            if not background:
                self._seconds.observe(self._clock() - began)

    async def open(self, method: str, url: str, headers: Headers, body: Body, *, repeatable: bool) -> StreamedReply:
        """Any request, as it came. A signature covers the Host header, so then that stays too."""
        if not is_signed(headers):
            headers = tuple([header for header in headers if header[0].lower() != "host"])
        try:
            if isinstance(body, bytes):
                return await self._send(method, url, headers, body, repeatable=repeatable)
            async with asyncio.timeout(None) as stall:
                return await self._send(method, url, headers, self._unless_stalled(body, stall), repeatable=False)
        except _FAILURES as error:
            raise _unavailable(error) from None

    async def check_health(self) -> bool:
        """Whether any node answers. A 401 is an answer."""

        async def check(node: Node) -> None:
            timeout = aiohttp.ClientTimeout(total=_CHECK_SECONDS)
            try:
                async with self._session.head(node.url + "/", timeout=timeout, ssl=self._link.ssl) as response:
                    node.mark(is_up=response.status < 500)
            except _FAILURES:
                node.mark(is_up=False)

        await asyncio.gather(*map(check, nodes := list(self.nodes.all)))
        return any(node.is_up for node in nodes)

    async def keep_checking(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_EVERY)
            if len(self.nodes.all) > 1 or not self.nodes.all[0].is_up:
                await self.check_health()

    async def close(self) -> None:
        await self._session.close()

    async def _unless_stalled(self, body: AsyncIterable[bytes], stall: asyncio.Timeout) -> AsyncIterator[bytes]:
        """aiohttp times the engine only once the body is sent. This covers an engine that stops reading it."""
        loop = asyncio.get_running_loop()
        async for chunk in body:
            _reschedule(stall, loop.time() + self._link.seconds)
            yield chunk
            _reschedule(stall, None)

    async def _send(self, method: str, url: str, headers: Headers, body: Body, *, repeatable: bool) -> StreamedReply:
        nodes = self.nodes
        if nodes.is_full:
            self.troubled_at = self._clock()
        await nodes.enter()
        try:
            response, node = await self._to_some_node(nodes, method, url, headers, body, repeatable)
        except BaseException:
            nodes.leave()
            raise
        if response.status >= 429:
            self.troubled_at = self._clock()
        return StreamedReply(response, nodes, node)

    async def _to_some_node(
        self, nodes: Nodes, method: str, url: str, headers: Headers, body: Body, repeatable: bool
    ) -> tuple[ClientResponse, Node]:
        link, body_hash = self._link, None
        if (link.authorization or link.signer) and not any(name.lower() == "authorization" for name, _ in headers):
            if link.authorization:
                headers += (("Authorization", link.authorization),)
            else:
                url, (body, body_hash) = canonical_url(url), await hashed(body)
        tried: list[Node] = []
        while True:
            tried.append(node := nodes.pick(tried))
            is_last = len(tried) >= len(nodes.all)
            node.busy += 1
            try:
                signature = (
                    await link.signer.headers_for(method, node.url + url, body_hash)
                    if link.signer and body_hash
                    else ()
                )
                response = await self._session.request(
                    method,
                    URL(node.url + url, encoded=True),
                    headers=headers + signature,
                    data=body or None,
                    allow_redirects=False,
                    timeout=link.timeout,
                    ssl=link.ssl,
                )
            except BaseException as error:
                node.busy -= 1
                if not _may_try_again(error, node, repeatable, len(nodes.all) - len(tried)):
                    raise
                continue
            if is_last or not repeatable or response.status not in (502, 503):
                return response, node
            node.busy -= 1
            response.release()


def _may_try_again(error: BaseException, node: Node, repeatable: bool, untried: int) -> bool:
    if isinstance(error, _NOTHING_SENT):  # So even a write may go to the next node.
        node.mark(is_up=False)
        return untried > 0
    # A pooled connection may have been closed by its node, which is worth one more try even if there is no other.
    return repeatable and untried >= 0 and isinstance(error, aiohttp.ServerDisconnectedError | aiohttp.ClientOSError)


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
        return EngineUnavailable(502, "the TLS handshake with the engine failed; `sidecar check` says why")
    if isinstance(error, aiohttp.ClientConnectorError):
        return EngineUnavailable(502, "the engine cannot be reached")
    return EngineUnavailable(502, "the connection to the engine broke")

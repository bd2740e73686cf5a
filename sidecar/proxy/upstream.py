"""Requests to the engine: credentials, retries, and the nodes' health."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterable, AsyncIterator, Callable
from functools import lru_cache

from sidecar.cluster.credentials import client_context, own_authorization
from sidecar.cluster.engine import EngineUnavailable, Oversized
from sidecar.config.settings import Settings
from sidecar.proxy.connection import Connection
from sidecar.proxy.headers import end_to_end, without
from sidecar.proxy.nodes import Node, Nodes, Unreachable
from sidecar.proxy.signing import Signer, canonical_url, hashed
from sidecar.search.callers import is_signed
from sidecar.search.messages import Headers, Reply, Request
from sidecar.telemetry.metrics import Metrics
from sidecar.text_files import read_text

log = logging.getLogger(__name__)

_LENGTH, _HOST = frozenset({"content-length"}), frozenset({"host"})
_CHECK_EVERY, _CHECK_SECONDS = 1.0, 2.0

_forwarded = lru_cache(maxsize=32)(end_to_end)

Body = bytes | AsyncIterable[bytes]


class StreamedReply:
    def __init__(self, connection: Connection, nodes: Nodes, node: Node) -> None:
        self.status, self._headers = connection.status, connection.headers
        self._connection, self._head = connection, b""
        self._place: tuple[Nodes, Node] | None = nodes, node

    @property
    def headers(self) -> Headers:
        return end_to_end(self._headers)

    async def whole(self, limit: int) -> Reply:
        if (body := self._connection.read_at_once(limit)) is None:
            body = await self._read(limit)
        self.close()
        return Reply(self.status, _forwarded(without(_LENGTH, self._headers)), body)

    async def _read(self, limit: int) -> bytes:
        chunks, size = [], 0
        try:
            while size <= limit and (chunk := await self._connection.read()):
                chunks.append(chunk)
                size += len(chunk)
        except BaseException:
            self.close()
            raise
        if size > limit:
            self._head = b"".join(chunks)
            raise Oversized(self)
        return b"".join(chunks)

    async def chunks(self) -> AsyncIterator[bytes]:
        if self._head:
            yield self._head
        try:
            # Once it is closed, the connection may be carrying another request's reply.
            while self._place is not None and (chunk := await self._connection.read()):
                yield chunk
        except OSError as error:
            raise _unavailable(error) from None

    def close(self) -> None:
        """The connection returns to the pool if the whole body has come. Else closing it cancels the request."""
        if self._place is not None:
            (nodes, node), self._place = self._place, None
            node.release(self._connection)
            node.busy -= 1
            nodes.leave()


class Link:
    """All that the settings say of the way to a cluster. Making one reads files, and may fail."""

    def __init__(self, settings: Settings, urls: list[str], *, as_itself: bool) -> None:
        upstream, limits, own = settings.upstream, settings.limits, settings.credentials
        self.urls, self.limits, self.seconds = urls, limits, upstream.timeout
        self.connect_seconds, self.tls = upstream.connect_timeout, client_context(settings, as_itself=as_itself)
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
        self._clock, self._seconds = clock, metrics.upstream_seconds.labels()
        self.waiting, self.troubled_at = 0, -float("inf")
        self._link, self.nodes = link, _nodes_of(link)

    def use(self, link: Link) -> None:
        """Requests in flight keep the old one."""
        self.close()
        self._link, self.nodes = link, _nodes_of(link)

    async def ask(self, request: Request, *, background: bool = False, limit: int = 0) -> Reply:
        """A search. It changes nothing, so it may be sent again."""
        self._sent[background].inc()
        self.waiting, began = self.waiting + 1, self._clock()
        limit = limit or self._link.limits.stored_answer
        try:
            reply = await self._send(request.method, request.url, request.headers, request.body, repeatable=True)
            try:
                return await reply.whole(limit)
            except ConnectionError:  # The client has had nothing of it yet.
                reply = await self._send(request.method, request.url, request.headers, request.body, repeatable=True)
                return await reply.whole(limit)
        except OSError as error:
            self.troubled_at = self._clock()
            raise _unavailable(error) from None
        finally:
            self.waiting -= 1
            if not background:
                self._seconds.observe(self._clock() - began)

    async def open(self, method: str, url: str, headers: Headers, body: Body, *, repeatable: bool) -> StreamedReply:
        """Any request, as it came. A signature covers the Host header, so then that stays too."""
        headers = headers if is_signed(headers) else without(_HOST, headers)
        try:
            return await self._send(method, url, headers, body, repeatable=repeatable and isinstance(body, bytes))
        except OSError as error:
            raise _unavailable(error) from None

    async def check_health(self) -> bool:
        """Whether any node answers. A 401 is an answer."""

        async def check(node: Node) -> None:
            try:
                async with asyncio.timeout(_CHECK_SECONDS):
                    connection = await _exchange(self._link, node, "HEAD", "/", (), b"")
                node.release(connection)
                node.mark(is_up=connection.status < 500)
            except OSError:
                node.mark(is_up=False)

        await asyncio.gather(*map(check, nodes := list(self.nodes.all)))
        return any(node.is_up for node in nodes)

    async def keep_checking(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_EVERY)
            for node in self.nodes.all:
                node.close_idle()
            if len(self.nodes.all) > 1 or not self.nodes.all[0].is_up:
                await self.check_health()

    def close(self) -> None:
        for node in self.nodes.all:
            node.close()

    async def _send(self, method: str, url: str, headers: Headers, body: Body, *, repeatable: bool) -> StreamedReply:
        nodes = self.nodes
        if nodes.is_full:
            self.troubled_at = self._clock()
        await nodes.enter()
        try:
            connection, node = await self._to_some_node(nodes, method, url, headers, body, repeatable)
        except BaseException:
            nodes.leave()
            raise
        if connection.status >= 429:
            self.troubled_at = self._clock()
        return StreamedReply(connection, nodes, node)

    async def _to_some_node(
        self, nodes: Nodes, method: str, url: str, headers: Headers, body: Body, repeatable: bool
    ) -> tuple[Connection, Node]:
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
                connection = await _exchange(link, node, method, url, headers + signature, body)
            except BaseException as error:
                node.busy -= 1
                if not _may_try_again(error, node, repeatable, len(nodes.all) - len(tried)):
                    raise
                continue
            if is_last or not repeatable or connection.status not in (502, 503):
                return connection, node
            node.busy -= 1
            node.release(connection)


def _nodes_of(link: Link) -> Nodes:
    return Nodes([Node(url, link.tls) for url in link.urls], link.limits.in_flight, link.limits.queue)


async def _exchange(link: Link, node: Node, method: str, url: str, headers: Headers, body: Body) -> Connection:
    connection = await node.connect(link.connect_seconds)
    try:
        await connection.send(method, node.path + url, headers, body, link.seconds)
    except BaseException:
        connection.end()
        raise
    return connection


def _may_try_again(error: BaseException, node: Node, repeatable: bool, untried: int) -> bool:
    if isinstance(error, Unreachable):  # So even a write may go to the next node.
        node.mark(is_up=False)
        return untried > 0
    # A pooled connection may have been closed by its node, which is worth one more try even if there is no other.
    return repeatable and untried >= 0 and isinstance(error, ConnectionError)


def _unavailable(error: OSError) -> EngineUnavailable:
    # The reason goes to the client, so it does not name the node.
    cause = error.__cause__ if isinstance(error, Unreachable) else error
    log.debug("Upstream failure: %r", cause)
    if isinstance(cause, TimeoutError):
        return EngineUnavailable(504, "the engine did not answer in time")
    if isinstance(cause, ssl.SSLError):
        return EngineUnavailable(502, "the TLS handshake with the engine failed; `sidecar check` says why")
    if isinstance(error, Unreachable):
        return EngineUnavailable(502, "the engine cannot be reached")
    return EngineUnavailable(502, "the connection to the engine broke")

"""Requests to the engine: the callers', the sidecar's own, and those for the nodes' health."""

import asyncio
import logging
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable
from functools import lru_cache, partial

from sidecar.cluster import overload
from sidecar.cluster.allowance import MAX_REPLY_BYTES, Allowance
from sidecar.cluster.engine import EngineUnavailable, Oversized, engine_seconds
from sidecar.pipeline.answer_memory import SMALL, AnswerMemory
from sidecar.proxy.connection import Connection
from sidecar.proxy.headers import decoded, end_to_end, without
from sidecar.proxy.link import Body, Link
from sidecar.proxy.nodes import Node, Unreachable
from sidecar.query.callers import is_signed
from sidecar.query.messages import Headers, Reply, Request
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

_HOST = frozenset({"host"})
_OWN_HEADERS = (("X-Opaque-Id", "search-sidecar"),)
# What writing an answer takes the engine, as measured. `took` leaves it out, which matters for documents in bulk.
_SECONDS_A_BYTE = 4e-9
# A request for lists or documents has a script or a point in time. It costs this much more than `took` shows.
_SECONDS_A_FETCH = 0.001
_MAX_OWN_REPLY = 256 << 20
_CHECK_EVERY = 1.0
_CHECK_SECONDS = 2.0


class StreamedReply:
    def __init__(self, connection: Connection, give_back: Callable[[], None]) -> None:
        self.status, self._fields = connection.status, connection.fields
        self._connection, self._head = connection, deque[bytes]()
        """What was read before it proved too large to hold."""
        self._memory: AnswerMemory | None = None
        self._taken = 0
        self._give_back: Callable[[], None] | None = give_back

    @property
    def headers(self) -> Headers:
        return _forwarded(tuple(self._fields))

    async def whole(self, limit: int, memory: AnswerMemory | None = None) -> Reply:
        if (body := self._connection.read_at_once(limit)) is None:
            body = await self._read(limit, memory)
        self.close()
        fields = tuple([field for field in self._fields if field[0].lower() != b"content-length"])
        return Reply(self.status, _forwarded(fields), body)

    async def _read(self, limit: int, memory: AnswerMemory | None) -> bytes:
        size, self._memory = 0, memory
        try:
            while chunk := await self._connection.read():
                self._head.append(chunk)
                size += len(chunk)
                if size > limit or not self._count(size):
                    raise Oversized(self, is_for_lack_of_room=size <= limit)
        except Oversized:
            raise
        except BaseException:
            self.close()
            raise
        return b"".join(self._head)

    def _count(self, size: int) -> bool:
        """False if there is no room for so much of it."""
        if self._memory is not None and size > SMALL:
            if not self._memory.take(size - self._taken):
                return False
            self._taken = size
        return True

    async def chunks(self) -> AsyncIterator[bytes]:
        while self._head:
            yield self._head.popleft()
        try:
            # Once it is closed, the connection may be carrying another request's reply.
            while self._give_back is not None and (chunk := await self._connection.read()):
                yield chunk
        except OSError as error:
            raise _unavailable(error) from None

    def close(self) -> None:
        if self._memory is not None:
            self._memory.give_back(self._taken)
            self._memory = None
        if self._give_back is not None:
            give_back, self._give_back = self._give_back, None
            give_back()


class Upstream:
    def __init__(
        self, link: Link, metrics: Metrics, clock: Callable[[], float], allowance: Allowance | None = None
    ) -> None:
        self._sent = {
            flag: metrics.upstream_requests.labels("background" if flag else "search") for flag in (False, True)
        }
        self._clock, self._seconds = clock, metrics.upstream_seconds.labels()
        self.link, self.waiting, self.allowance = link, 0, allowance or Allowance(clock)
        self._engine_seconds, self._poll_seconds = metrics.engine_seconds.labels(), metrics.poll_seconds.labels()
        self.memory = AnswerMemory(link.limits.answers)

    def use(self, link: Link) -> None:
        """Requests in flight keep the old one."""
        self.close()
        self.link, self.memory.limit = link, link.limits.answers

    async def ask(self, request: Request, *, background: bool = False, limit: int = 0) -> Reply:
        """A search. It changes nothing, so it may be sent again."""
        if limit := min(limit, MAX_REPLY_BYTES):
            self.allowance.take_bytes(limit, yields=not background)
        self._sent[background].inc()
        self.waiting, began = self.waiting + 1, self._clock()
        uncounted = _SECONDS_A_FETCH if limit else 0.0
        most, memory = (limit, None) if limit else (self.link.limits.stored_answer, self.memory)
        try:
            reply = await self._send(request.method, request.url, request.headers, request.body, repeatable=True)
            try:
                return self._counted(await reply.whole(most, memory), began, uncounted)
            except ConnectionError:  # The client has had nothing of it yet.
                reply = await self._send(request.method, request.url, request.headers, request.body, repeatable=True)
                return self._counted(await reply.whole(most, memory), began, uncounted)
        except OSError as error:
            self.allowance.note_trouble()
            raise _unavailable(error) from None
        finally:
            self.waiting -= 1
            if limit:
                self.allowance.give_back_bytes(limit)
            if not background:
                self._seconds.observe(self._clock() - began)

    async def open(self, method: str, url: str, headers: Headers, body: Body, *, repeatable: bool) -> StreamedReply:
        """Any request, as it came. A signature covers the Host header, so then that stays too."""
        headers = headers if is_signed(headers) else without(_HOST, headers)
        try:
            return await self._send(method, url, headers, body, repeatable=repeatable and isinstance(body, bytes))
        except OSError as error:
            raise _unavailable(error) from None

    async def get_as_itself(self, url: str) -> Reply:
        """It takes no place among the callers' requests. Raises `OSError`."""
        channel, began = self.link.own, self._clock()
        connection, node = await channel.send("GET", url, _OWN_HEADERS, b"", repeatable=True)
        reply = StreamedReply(connection, partial(channel.release, connection, node))
        try:
            whole, before = await reply.whole(_MAX_OWN_REPLY), self._engine_seconds.value
            self._counted(whole, began)
            self._poll_seconds.value += self._engine_seconds.value - before
            return whole
        except Oversized:
            raise OSError("Its answer is too large.") from None
        finally:
            reply.close()

    async def check_health(self) -> bool:
        """Whether any node answers. The engine checks no credentials for OPTIONS, and so counts no failed login."""
        link = self.link

        async def check(node: Node) -> None:
            try:
                async with asyncio.timeout(_CHECK_SECONDS):
                    connection, _ = await link.own.send("OPTIONS", "/", _OWN_HEADERS, b"", repeatable=True, only=node)
                node.mark(is_up=connection.status not in (502, 503, 504))
                link.own.release(connection, node)
            except OSError:
                node.mark(is_up=False)

        await asyncio.gather(*map(check, link.nodes))
        return any(node.is_up for node in link.nodes)

    async def keep_checking(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_EVERY)
            for pool in self.link.pools:
                pool.close_idle()
            if len(self.link.nodes) > 1 or not self.link.nodes[0].is_up:
                await self.check_health()

    def close(self) -> None:
        for pool in self.link.pools:
            pool.close()

    def _counted(self, reply: Reply, began: float, uncounted: float = 0.0) -> Reply:
        waited = self._clock() - began
        seconds = engine_seconds(reply, waited) + uncounted + _SECONDS_A_BYTE * len(reply.body)
        self._engine_seconds.value += min(seconds, waited)
        if reply.status == 429 or overload.shows_overload(reply):
            self.allowance.note_trouble()
        return reply

    async def _send(self, method: str, url: str, headers: Headers, body: Body, *, repeatable: bool) -> StreamedReply:
        link = self.link
        if not link.places.take():
            self.allowance.note_trouble()
            await link.places.wait()
        try:
            connection, node = await link.callers.send(method, url, headers, body, repeatable=repeatable)
        except BaseException:
            link.places.leave()
            raise
        if connection.status in overload.STATUSES:
            self.allowance.note_trouble()

        def give_back() -> None:
            link.callers.release(connection, node)
            link.places.leave()

        return StreamedReply(connection, give_back)


@lru_cache(maxsize=32)
def _forwarded(fields: tuple[tuple[bytes, bytes], ...]) -> Headers:
    return end_to_end(decoded(*field) for field in fields)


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

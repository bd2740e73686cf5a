"""Results for other processes. Each is filed under the value of its change token, so none can find an outdated one."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple, Protocol

import msgspec
from msgspec import Struct

from sidecar.freshness.lookups import Lookup
from sidecar.freshness.tokens import Stamp
from sidecar.query.cache_status import SHARED, Found
from sidecar.query.messages import Headers, Reply, replayable

_MAX_WAITING_BYTES = 8 << 20
_MAX_WAITING_SECONDS = 5.0


class SharedResults(Protocol):
    async def find(self, lookup: Lookup) -> Found | None: ...

    def offer(self, lookup: Lookup, found: Found) -> None:
        """`found` holds just the page that was asked for."""


class _Shared(Struct, array_like=True):
    headers: Headers
    body: bytes
    fetched_at: float
    born_at: float
    """Both by the wall clock."""
    direct_seconds: float = 0.0


class _Waiting(Struct):
    lookup: Lookup
    found: Found
    stamp: Stamp
    arrived_at: float


class Confirmed(NamedTuple):
    lookup: Lookup
    record: bytes
    fetched_at: float
    born_at: float


def name_of(lookup: Lookup) -> bytes:
    return b"".join((lookup.key, lookup.search.key, lookup.watch.fingerprint))


def may_look(lookup: Lookup) -> bool:
    return lookup.token is not None and lookup.watch.rules.results and lookup.is_current and lookup.accepted


def born_at_of(record: bytes) -> float:
    """By the wall clock."""
    return msgspec.msgpack.decode(record, type=_Shared).born_at


def found_in(record: bytes, lookup: Lookup, now: float) -> Found | None:
    shared, offset = msgspec.msgpack.decode(record, type=_Shared), now - time.time()
    born_at = min(shared.born_at, shared.fetched_at) + offset
    if lookup.at - born_at >= lookup.max_age or born_at < lookup.watch.purged_at:
        return None
    reply = Reply(200, shared.headers, shared.body)
    return Found(
        reply,
        True,
        SHARED,
        shared.born_at + offset,
        False,
        shared.fetched_at + offset,
        direct_seconds=shared.direct_seconds,
    )


class Unconfirmed:
    """An answer waits here until a later reading has confirmed its token."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._waiting: deque[_Waiting] = deque()
        self._bytes, self._clock = 0, clock

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, lookup: Lookup, found: Found) -> None:
        is_wanted = lookup.watch.rules.results and found.complete and found.asked
        if lookup.token is not None and is_wanted and self._bytes < _MAX_WAITING_BYTES:
            self._waiting.append(_Waiting(lookup, found, lookup.watch.stamp(lookup.token, lookup.at), self._clock()))
            self._bytes += len(found.reply.body)

    def clear(self) -> None:
        self._waiting.clear()
        self._bytes = 0

    def take_confirmed(self) -> Iterator[Confirmed]:
        now, offset = self._clock(), time.time() - self._clock()
        while self._waiting:
            first = self._waiting[0]
            lookup, found, watch, token = first.lookup, first.found, first.lookup.watch, first.stamp.token
            is_confirmed = token.read_at >= first.arrived_at
            if not is_confirmed and token is watch.token and now - first.arrived_at < _MAX_WAITING_SECONDS:
                return
            self._bytes -= len(self._waiting.popleft().found.reply.body)
            fetched_at, born_at = min(lookup.at, found.ranked_at), min(lookup.at, found.oldest)
            if is_confirmed and watch.holds(first.stamp, fetched_at, inf) and fetched_at >= watch.purged_at:
                shared = _Shared(
                    replayable(found.reply.headers),
                    found.reply.body,
                    fetched_at + offset,
                    born_at + offset,
                    found.direct_seconds,
                )
                yield Confirmed(lookup, msgspec.msgpack.encode(shared), fetched_at, born_at)

"""A `terms` lookup becomes a `terms` clause of the values that it names, as it does in the engine.

The document is read with the caller's credentials. Like the engine, that sees writes before any refresh. So its values
are used again only until its index takes a write, and while the caller's rights there are sure to be the same.
"""

from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import quote, urlencode

from cachetools import LRUCache
from msgspec.structs import replace

from sidecar.cluster.engine import Engine, NoRoom, Oversized, ask_rewritten, request_as
from sidecar.config.settings import Settings
from sidecar.freshness.poller import Poller
from sidecar.freshness.watch import Watch
from sidecar.query.bypass import Bypass, Reason
from sidecar.query.callers import Caller
from sidecar.query.messages import Request, warnings_in
from sidecar.query.strict_json import Json, decode_object, encode
from sidecar.query.targets import target_of
from sidecar.query.terms_lookups import LookedUp, lookups_in, values_in

_MEMORY = 8 << 20
_ENTRY_BYTES = 600
_BYTES_A_BYTE = 8
_LARGEST_DOCUMENT = 32 << 10
_MAX_LOOKUPS = 4


class _Read(NamedTuple):
    values: list[Json]
    at: float
    state: object
    size: int


class TermsLookups:
    def __init__(self, poller: Poller, engine: Engine, clock: Callable[[], float]) -> None:
        self._poller, self._engine, self._clock = poller, engine, clock
        self.store: LRUCache[tuple[bytes, LookedUp], _Read] = LRUCache(_MEMORY, lambda each: each.size)

    def configure(self, settings: Settings) -> None:
        self._recheck = settings.identity.recheck

    async def with_values(self, request: Request, caller: Caller) -> Request:
        """Raises `Bypass` unless it had lookups, and now has their values."""
        body = decode_object(request.body) if request.body and not caller.gzipped else {}
        places = lookups_in(body)
        if not 0 < len(places) <= _MAX_LOOKUPS:
            raise Bypass(Reason.LOOKUP)
        for clause, field, looked_up in places:
            clause[field] = await self._values(looked_up, caller)
        return replace(request, body=encode(body))

    async def _values(self, wanted: LookedUp, caller: Caller) -> list[Json]:
        poller, began = self._poller, self._clock()
        watch = poller.watch(target_of(wanted.index, {}), began)
        if watch.rules.bypass is Reason.DISABLED or not watch.rules.results:
            raise Bypass(Reason.LOOKUP)
        if watch.token and any(each.replicates_segments for each in watch.token.resolution.indices):
            raise Bypass(Reason.LOOKUP)  # The engine's own lookup may read a replica, which lacks the newest writes.
        known = self.store.get(key := (caller.scope, wanted))
        if known is not None and known.at > max(began - self._recheck, watch.purged_at):
            is_read = poller.is_current(watch, began) or await poller.read_now(watch)
            if is_read and known.state == _state_of(watch):
                return known.values
        state = _state_of(watch) if poller.is_recent(watch, began) else None
        values, size = await self._read(wanted, caller)
        self.store[key] = _Read(values, began, state, size)
        return values

    async def _read(self, wanted: LookedUp, caller: Caller) -> tuple[list[Json], int]:
        parameters = {"_source_includes": wanted.path, "preference": "_local"}  # The copy that the engine would read.
        parameters |= {"routing": wanted.routing} if wanted.routing else {}
        endpoint = f"_doc/{quote(wanted.id, safe='')}?{urlencode(parameters)}"
        try:
            reply = await ask_rewritten(
                self._engine, request_as(caller, wanted.index, endpoint, method="GET"), _LARGEST_DOCUMENT
            )
        except (Oversized, NoRoom):
            raise Bypass(Reason.LOOKUP) from None
        if reply.status not in (200, 404) or warnings_in(reply.headers):
            raise Bypass(Reason.LOOKUP)
        return values_in(reply.body, wanted.path), _ENTRY_BYTES + _BYTES_A_BYTE * len(reply.body)


def _state_of(watch: Watch) -> object:
    """It moves with each write, shown or not."""
    token = watch.token
    return (token.resolution, [each.writes for each in token.counters], watch.voided_at) if token else object()

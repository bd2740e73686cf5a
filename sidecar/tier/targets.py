"""Which tier may serve a search's target, and through which filter."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable

from cachetools import TTLCache

from sidecar.freshness.lookups import Lookup
from sidecar.freshness.tokens import Resolution, Unreadable
from sidecar.query.strict_json import encode
from sidecar.query.targets import Target
from sidecar.tier.keeping import Keeper, Live
from sidecar.tier.planning import filter_for

Resolve = Callable[[Target], Awaitable[Resolution]]

_RESOLVING_SECONDS = 1.0
# A reading serves the searches of so many seconds, as a poll does.
_SHARED_SECONDS, _MAX_READINGS = 0.25, 256


class TierTargets:
    def __init__(self, keeper: Keeper, resolve: Resolve) -> None:
        self._keeper, self._resolve = keeper, resolve
        self._readings: TTLCache[Hashable, asyncio.Task[Resolution | None]] = TTLCache(_MAX_READINGS, _SHARED_SECONDS)

    async def tier_for(self, lookup: Lookup) -> tuple[Live, bytes] | None:
        """By its aliases as they are now. If the cluster does not say, by those that were last known."""
        target, token = lookup.search.target, lookup.watch.token
        known = token.resolution if token else None
        if not (lookup.is_read and known):
            if (reading := self._readings.get(key := (target, lookup.changes))) is None:
                reading = self._readings[key] = asyncio.create_task(self._read(target))
            known = await asyncio.shield(reading) or known
        return self.tier_under(target.expression, known)

    def tier_under(self, target: str, known: Resolution | None) -> tuple[Live, bytes] | None:
        own = self._keeper.live.get(target)
        if known is None:
            return (own, b"") if own and own.label.sees_all else None
        if own is not None and not own.label.is_unfiltered and own.label.aliases == known.alias_filter:
            return (own, b"") if [each.uuid for each in known.indices] == [own.label.source_uuid] else None
        if (source := source_of(known)) is None or (live := self._keeper.live_for(source[0])) is None:
            return None
        alias_filter = source[1]
        new_fields = known.indices[0].schema.field_types.keys() - live.label.fields if alias_filter else ()
        return None if any(encode(name) in alias_filter for name in new_fields) else (live, alias_filter)

    async def _read(self, target: Target) -> Resolution | None:
        try:
            async with asyncio.timeout(_RESOLVING_SECONDS):
                return await self._resolve(target)
        except (Unreadable, TimeoutError):
            return None


def source_of(known: Resolution) -> tuple[str, bytes] | None:
    """The uuid of the one index that is searched, and the filter of the alias that leads there."""
    narrowing = known.narrowings.get(known.indices[0].name) if len(known.indices) == 1 else None
    alias_filter = None if narrowing is None else filter_for(narrowing)
    return None if alias_filter is None else (known.indices[0].uuid, alias_filter)

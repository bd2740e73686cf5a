"""Results in the shared store, so that a repeat is a hit at whichever worker it arrives."""

import asyncio
from collections.abc import Callable
from math import inf

from sidecar.freshness.lookups import Lookup
from sidecar.freshness.tokens import ChangeToken
from sidecar.freshness.watch import Watch
from sidecar.query.cache_status import Found
from sidecar.results.confirmed import Unconfirmed, found_in, may_look, name_of
from sidecar.shared_store.loose import ANSWER, LooseEntries

_LOOK_EVERY = 0.1
_FINGERPRINT_BYTES = 8


class BetweenWorkers:
    def __init__(self, loose: LooseEntries, clock: Callable[[], float]) -> None:
        self._loose, self._clock, self._unconfirmed = loose, clock, Unconfirmed(clock)
        self._in_use: dict[Watch, tuple[ChangeToken | None, bytes]] = {}
        """The prefix of the answers that were last stored or found for it."""

    async def find(self, lookup: Lookup) -> Found | None:
        record = self._loose.get(_prefix_of(lookup.watch), name_of(lookup)) if may_look(lookup) else None
        if record is None:
            return None
        self._use(lookup.watch)
        return found_in(record, lookup, self._clock())

    def offer(self, lookup: Lookup, found: Found) -> None:
        if not found.is_cheap_to_repeat:
            self._unconfirmed.add(lookup, found)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            for each in self._unconfirmed.take_confirmed():
                self._loose.put(self._use(each.lookup.watch), name_of(each.lookup), each.record, each.fetched_at)
            for watch, (token, prefix) in list(self._in_use.items()):
                is_forgotten = watch.purged_at == inf
                if is_forgotten or (token is not watch.token and prefix != _prefix_of(watch)):
                    self._loose.abandon(self._in_use.pop(watch)[1])

    def _use(self, watch: Watch) -> bytes:
        prefix = _prefix_of(watch)
        if watch in self._in_use and (earlier := self._in_use[watch][1]) != prefix:
            self._loose.abandon(earlier)
        self._in_use[watch] = watch.token, prefix
        return prefix


def _prefix_of(watch: Watch) -> bytes:
    """The answers of one change token lie together, so that they can be deleted together."""
    return ANSWER + watch.fingerprint[:_FINGERPRINT_BYTES]

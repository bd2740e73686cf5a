"""Results in the shared store, so that a repeat is a hit at whichever worker it arrives."""

import asyncio
from collections.abc import Callable

from sidecar.freshness.lookups import Lookup
from sidecar.results.confirmed import Unconfirmed, found_in, may_look, name_of
from sidecar.search.cache_status import Found
from sidecar.shared_store.loose import LooseEntries

_KIND = b"a"
_LOOK_EVERY = 0.1


class BetweenWorkers:
    def __init__(self, loose: LooseEntries, clock: Callable[[], float]) -> None:
        self._loose, self._clock, self._unconfirmed = loose, clock, Unconfirmed(clock)

    async def find(self, lookup: Lookup) -> Found | None:
        record = self._loose.get(_KIND, name_of(lookup)) if may_look(lookup) else None
        return None if record is None else found_in(record, lookup, self._clock())

    def offer(self, lookup: Lookup, found: Found) -> None:
        if not found.is_cheap_to_repeat:
            self._unconfirmed.add(lookup, found)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            for each in self._unconfirmed.take_confirmed():
                self._loose.put(_KIND, name_of(each.lookup), each.record, each.fetched_at)

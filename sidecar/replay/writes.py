"""How often the log's indices are written to while it is replayed. A replay itself sends no write."""

import time
from collections.abc import Iterable

import msgspec

from sidecar.query.messages import Request
from sidecar.query.templates import Search
from sidecar.replay.driver import Server
from sidecar.replay.logged import in_url
from sidecar.replay.requests import searches_in

_MAX_TARGETS = 20
_STATS = (
    "/{}/_stats/indexing?filter_path=indices.*.primaries.indexing.index_total,indices.*.primaries.indexing.delete_total"
)


class WriteRate:
    def __init__(self, server: Server, requests: Iterable[Request]) -> None:
        """`requests` are the log's first."""
        searches = (each for request in requests for each in searches_in(request) if isinstance(each, Search))
        self._server, self._targets = server, list(dict.fromkeys(each.target.expression for each in searches))
        self._before: dict[str, int] | None = None
        self._began = 0.0

    async def start(self) -> None:
        self._before, self._began = await self._totals(), time.monotonic()

    async def since_the_start(self) -> float | None:
        """In documents a second. None if the engine does not say."""
        if self._before is None or (after := await self._totals()) is None:
            return None
        writes = sum(max(total - self._before.get(index, 0), 0) for index, total in after.items())
        return writes / (time.monotonic() - self._began)

    async def _totals(self) -> dict[str, int] | None:
        totals: dict[str, int] = {}
        for target in self._targets[:_MAX_TARGETS]:
            reply = (await self._server.exchange(Request("GET", _STATS.format(in_url(target)), (), b""))).reply
            try:
                indices = msgspec.json.decode(reply.body)["indices"]
                totals |= {name: sum(each["primaries"]["indexing"].values()) for name, each in indices.items()}
            except (ValueError, KeyError, TypeError, AttributeError):
                return None
        return totals or None

"""A point in time for each shard, which keeps all of a snapshot's lists on one reader and one copy.

One for the whole index would not do: a search through it cannot be sent to a single shard.
"""

from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import quote

import msgspec

from sidecar.cluster.engine import Engine, EngineUnavailable, Oversized, ask_rewritten, request_as
from sidecar.composition.list_requests import with_tiebreaker
from sidecar.search.callers import Caller
from sidecar.search.strict_json import encode

IDLE_SECONDS = 60
"""It is closed after so long without use, since it keeps the engine from deleting merged segments."""
# The engine closes it after this long, should the sidecar have died.
_KEEP_ALIVE = "2m"


class _Opened(msgspec.Struct):
    pit_id: str = ""
    """OpenSearch's name for it."""
    id: str = ""
    """Elasticsearch's."""


class PointInTime:
    def __init__(self, caller: Caller, now: float, *, is_opensearch: bool) -> None:
        self.used_at = now
        self.has_answered = False
        self._caller, self._is_opensearch = caller, is_opensearch
        self._endpoint = "_search/point_in_time" if is_opensearch else "_pit"
        self._ids: list[str] = []
        self._openings: list[bytes] = []

    async def open(self, engine: Engine, expression: str, preferences: Iterable[str]) -> int:
        """One for each preference. Gives the engine's status, which is 200 if all are open."""
        for preference in preferences:
            endpoint = f"{self._endpoint}?keep_alive={_KEEP_ALIVE}&preference={quote(preference, safe='')}"
            reply = await ask_rewritten(engine, request_as(self._caller, expression, endpoint))
            if reply.status != 200:
                return reply.status
            opened = msgspec.json.decode(reply.body, type=_Opened)
            self._ids.append(opened.pit_id or opened.id)
            self._openings.append(b'{"pit":%s,' % encode({"id": self._ids[-1], "keep_alive": _KEEP_ALIVE}))
        return 200

    def through(self, shard: int, body: bytes) -> bytes:
        return self._openings[shard] + (body if self._is_opensearch else with_tiebreaker(body))[1:]

    async def close(self, engine: Engine) -> None:
        ids, self._ids = self._ids, []
        bodies = [{"pit_id": ids}] * bool(ids) if self._is_opensearch else [{"id": each} for each in ids]
        with suppress(EngineUnavailable, Oversized):
            for body in bodies:
                await engine.ask(request_as(self._caller, "", self._endpoint, encode(body), "DELETE"), background=True)

"""The engine's own account of its work, from the nodes' statistics."""

import asyncio
import time
from typing import NamedTuple

import msgspec

from sidecar.query.messages import Request
from sidecar.replay.driver import Server

_STATS = Request(
    "GET",
    "/_nodes/stats/process,indices/search,refresh?filter_path=nodes.*.process.cpu.total_in_millis,"
    "nodes.*.indices.search.query_total,nodes.*.indices.refresh.external_total",
    (),
    b"",
)
# A node repeats its last CPU figure for a second.
_CACHED_SECONDS = 1.05


class Work(NamedTuple):
    cpu_ms: int
    shard_searches: int
    refreshes: int


class EngineStats:
    def __init__(self, server: Server) -> None:
        self._server = server
        self._read_at = -_CACHED_SECONDS

    async def read(self) -> Work | None:
        """Totals over all nodes. None if they may not be read."""
        await asyncio.sleep(max(0.0, self._read_at + _CACHED_SECONDS - time.monotonic()))
        reply = (await self._server.exchange(_STATS)).reply
        try:
            nodes = msgspec.json.decode(reply.body)["nodes"].values()
            work = Work(
                sum(node["process"]["cpu"]["total_in_millis"] for node in nodes),
                sum(node["indices"]["search"]["query_total"] for node in nodes),
                sum(node["indices"]["refresh"]["external_total"] for node in nodes),
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            return None
        self._read_at = time.monotonic()
        return work

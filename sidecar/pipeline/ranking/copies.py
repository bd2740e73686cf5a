"""Which copy of each shard a search's lists must come from, since copies differ in scores and ties."""

from collections.abc import Hashable
from functools import partial
from urllib.parse import quote

import msgspec
from cachetools import LRUCache

from sidecar.pipeline.background import Background
from sidecar.pipeline.job import Asker, Job

_MAX_PREFERENCES = 4096


class _Copy(msgspec.Struct):
    node: str
    shard: int


class _SearchShards(msgspec.Struct):
    shards: list[list[_Copy]]


class Copies:
    def __init__(self, background: Background) -> None:
        self._background = background
        self._preferred: LRUCache[Hashable, tuple[object, tuple[str, ...] | None]] = LRUCache(_MAX_PREFERENCES)

    def nodes_for(self, job: Job) -> tuple[str, ...] | None:
        """One for each shard. None while it is unknown where the search's `preference` leads."""
        (schema,), (counters,) = job.token.schemas.values(), job.token.counters
        copies: list[list[str]] = [[] for _ in range(schema.shards)]
        for shard, node, _ in sorted(counters.refreshes):
            copies[shard].append(node)
        preference = job.parts.parameters.get("preference")
        if preference is None:
            return tuple(nodes[shard % len(nodes)] for shard, nodes in enumerate(copies))
        key, routing = (job.asker.scope, job.lookup.watch, preference), (job.lookup.watch.state, copies)
        asked_under, nodes = self._preferred.get(key, (None, None))
        if asked_under == routing:
            return nodes
        # The first sighting only leaves a mark: many preferences are never seen again.
        if key in self._preferred:
            self._background.start(key, partial(self._ask, key, job.asker, preference, routing))
        self._preferred[key] = None, None
        return None

    async def _ask(self, key: Hashable, asker: Asker, preference: str, routing: object) -> None:
        request = asker.request(f"_search_shards?preference={quote(preference, safe='')}", b"", "GET")
        reply, _ = await self._background.ask(request)
        nodes = None
        if reply.status == 200:
            shards = msgspec.json.decode(reply.body, type=_SearchShards).shards
            nodes = tuple(first.node for first, *_ in sorted(shards, key=lambda copies: copies[0].shard))
        self._preferred[key] = routing, nodes

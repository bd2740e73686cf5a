"""Which copy of each shard a search's lists must come from, since copies differ in scores and ties."""

from collections.abc import Hashable
from functools import partial
from urllib.parse import quote

import msgspec
from cachetools import LRUCache

from sidecar.cluster.background import Background
from sidecar.cluster.engine import request_as
from sidecar.controls.attempts import Attempt
from sidecar.freshness.lookups import Lookup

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

    def nodes_for(self, attempt: Attempt) -> tuple[str, ...] | None:
        """One for each shard. None while it is unknown where the search's `preference` leads, or it leads nowhere."""
        (index,), (counters,) = attempt.token.resolution.indices, attempt.token.counters
        preference = attempt.parts.parameters.get("preference")
        copies: list[list[str]] = [[] for _ in range(index.schema.shards)]
        for shard, node, _ in sorted(counters.refreshes):
            copies[shard].append(node)
        if not preference:
            if index.has_search_replicas:
                searched = {(copy.shard, copy.node) for copy in index.copies if copy.is_search_replica}
                copies = [[node for node in nodes if (shard, node) in searched] for shard, nodes in enumerate(copies)]
            return tuple(nodes[shard % len(nodes)] for shard, nodes in enumerate(copies)) if all(copies) else None
        key, routing = (
            (attempt.lookup.caller.scope, attempt.lookup.watch, preference),
            (attempt.lookup.watch.state, copies),
        )
        asked_under, nodes = self._preferred.get(key, (None, None))
        if asked_under == routing:
            return nodes
        # The first sighting only leaves a mark: many preferences are never seen again.
        if key in self._preferred:
            self._background.start(key, partial(self._ask, key, attempt.lookup, preference, routing))
        self._preferred[key] = None, None
        return None

    async def _ask(self, key: Hashable, lookup: Lookup, preference: str, routing: object) -> None:
        endpoint = f"_search_shards?preference={quote(preference, safe='')}"
        request = request_as(lookup.caller, lookup.search.target.expression, endpoint, method="GET")
        reply = await self._background.ask(request)
        nodes = None
        if reply.status == 200:
            shards = msgspec.json.decode(reply.body, type=_SearchShards).shards
            nodes = tuple(first.node for first, *_ in sorted(shards, key=lambda copies: copies[0].shard))
        self._preferred[key] = routing, nodes

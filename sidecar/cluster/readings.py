"""The requests behind a change token."""

import asyncio
from collections.abc import Iterator, Mapping
from hashlib import blake2b
from typing import Any, TypeVar

import msgspec
from cachetools import LRUCache, TTLCache
from msgspec import Struct, field

from sidecar.cluster.client import Control, in_path
from sidecar.cluster.metadata import Alias, IndexState, digest_index, digest_settings, filter_bypass, filter_digest
from sidecar.freshness.tokens import (
    ClusterSettings,
    Counters,
    IndexMetadata,
    Resolution,
    StateVersion,
    Unreadable,
    Unsettled,
)
from sidecar.search.targets import Target

T = TypeVar("T")

_STATE = "cluster:monitor/state"
_SETTINGS = "cluster:monitor/state, or on Elasticsearch 8 and later cluster:monitor/settings"
_STATS = "indices:monitor/stats"
_ALIASES = "indices:admin/aliases/get"
# The engine's request line holds 4 KB by default.
_MAX_PATH = 3000
_REMEMBERED_INDICES = 16384
_DEFAULTS_SECONDS = 60

_Layers = dict[str, dict[str, Any]]


class _Metadata(Struct):
    indices: dict[str, IndexState] = {}


class _State(Struct):
    metadata: _Metadata = field(default_factory=_Metadata)


class _Aliases(Struct):
    aliases: dict[str, Alias] = {}


class _Routing(Struct):
    node: str


class _Refresh(Struct):
    total: int
    external_total: int


class _SeqNo(Struct):
    max_seq_no: int
    local_checkpoint: int


class _Documents(Struct):
    count: int = 0


class _Copy(Struct):
    """One that is starting or closing lacks some of these."""

    routing: _Routing
    refresh: _Refresh | None = None
    seq_no: _SeqNo | None = None
    docs: _Documents = field(default_factory=_Documents)


class _IndexStats(Struct):
    uuid: str
    shards: dict[int, list[_Copy]]


class _Failures(Struct):
    failed: int


class _Stats(Struct):
    shards: _Failures = field(name="_shards")
    indices: dict[str, _IndexStats] = {}


_STATS_PARAMETERS = {
    "level": "shards",
    "filter_path": "_shards.failed,indices.*.uuid,indices.*.shards.*.routing.node,"
    "indices.*.shards.*.refresh.*total,indices.*.shards.*.seq_no,indices.*.shards.*.docs.count",
}


class Readings:
    def __init__(self, control: Control) -> None:
        self.control = control
        self._indices: LRUCache[tuple[str, int], IndexMetadata] = LRUCache(_REMEMBERED_INDICES)
        self._settings: TTLCache[bytes, ClusterSettings] = TTLCache(1, _DEFAULTS_SECONDS)

    async def state_version(self) -> StateVersion:
        return decode(await self.control.get("/_cluster/state/version", _STATE), StateVersion)

    async def cluster_settings(self) -> ClusterSettings:
        text = await self.control.get("/_cluster/settings", _SETTINGS, {"flat_settings": "true"})
        if (settings := self._settings.get(text)) is None:
            # The defaults show what a node's own file sets. They are long, so they are seldom read.
            parameters = {"flat_settings": "true", "include_defaults": "true", "filter_path": "defaults"}
            defaults = await self.control.get("/_cluster/settings", _SETTINGS, parameters)
            layers = decode(defaults, _Layers) | decode(text, _Layers)
            merged = layers.get("defaults", {}) | layers.get("persistent", {}) | layers.get("transient", {})
            settings = self._settings[text] = digest_settings(_digest(text), merged)
        return settings

    async def resolve(self, target: Target) -> Resolution:
        path = in_path(target.expression)
        expansion = {"expand_wildcards": target.expand_wildcards, "ignore_unavailable": "true"}
        parameters = expansion | {"flat_settings": "true", "filter_path": "metadata.indices"}
        state = await self.control.get(f"/_cluster/state/metadata/{path}", _STATE, parameters)
        # Mappings can run to megabytes. Readings are made one at a time, so the thread has `_indices` to itself.
        indices = await asyncio.to_thread(self._digest_indices, state)
        schemas = {index.name: index.schema for index in indices if index.is_open}
        if any(schema.obstacle for schema in schemas.values()):
            schemas = {}
        if not indices or {index.name for index in indices}.issuperset(target.names):
            return Resolution(indices, b"", None, schemas, False, filter_digest(None))
        by_index = decode(await self.control.get(f"/{path}/_alias", _ALIASES, expansion), dict[str, _Aliases])
        reasons = (filter_bypass(target, each.aliases, indices) for each in by_index.values())
        own = next(
            (each.aliases[target.expression].filter for each in by_index.values() if target.expression in each.aliases),
            None,
        )
        routed = any(alias.search_routing for each in by_index.values() for alias in each.aliases.values())
        definitions = _digest(msgspec.json.encode(sorted(_definitions(by_index))))
        return Resolution(
            indices,
            definitions,
            next(filter(None, reasons), None),
            schemas,
            routed,
            filter_digest(msgspec.json.decode(own or b"null")),
        )

    def _digest_indices(self, text: bytes) -> tuple[IndexMetadata, ...]:
        indices = []
        for name, index in sorted(decode(text, _State).metadata.indices.items()):
            key = index.settings["index.uuid"], index.version
            if key not in self._indices:
                self._indices[key] = digest_index(name, index)
            indices.append(self._indices[key])
        return tuple(indices)

    async def counters(self, indices: list[IndexMetadata]) -> Mapping[str, Counters]:
        found: dict[str, _IndexStats] = {}
        for names in _batches([in_path(index.name) for index in indices]):
            stats = decode(await self.control.get(f"/{names}/_stats/refresh,docs", _STATS, _STATS_PARAMETERS), _Stats)
            if stats.shards.failed:
                raise Unsettled("A shard failed to report its statistics.")
            found |= stats.indices
        return {index.name: _counters(index, found.get(index.name)) for index in indices}


def decode(text: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(text, type=kind)
    except ValueError as error:
        raise Unreadable(f"The cluster's answer is not the one expected of the engine: {error}.") from None


def _digest(text: bytes) -> bytes:
    return blake2b(text, digest_size=16).digest()


def _definitions(by_index: Mapping[str, _Aliases]) -> Iterator[tuple[str, str, bytes]]:
    for index, each in by_index.items():
        for name, alias in each.aliases.items():
            yield index, name, bytes(alias.filter)


def _batches(names: list[str]) -> Iterator[str]:
    batch = ""
    for name in names:
        if batch and len(batch) + len(name) > _MAX_PATH:
            yield batch
            batch = ""
        batch = f"{batch},{name}" if batch else name
    if batch:
        yield batch


def _counters(index: IndexMetadata, stats: _IndexStats | None) -> Counters:
    if stats is None or stats.uuid != index.uuid or len(stats.shards) != index.schema.shards:
        raise Unsettled(f"Not every shard of {index.name!r} reports statistics ({_STATS}).")
    refreshes, writes = set(), set()
    for shard, copies in stats.shards.items():
        for copy in copies:
            if copy.refresh is None or copy.seq_no is None:
                raise Unsettled(f"A shard of {index.name!r} is not started.")
            # A replica that is sent its segments shows them after a refresh that does not count as external.
            is_external = copy.refresh.external_total and not index.replicates_segments
            refreshes.add(
                (shard, copy.routing.node, copy.refresh.external_total if is_external else copy.refresh.total)
            )
            writes.add((shard, copy.routing.node, copy.seq_no.max_seq_no, copy.seq_no.local_checkpoint))
    return Counters(frozenset(refreshes), frozenset(writes), sum(each[0].docs.count for each in stats.shards.values()))

"""Parts of the cluster state. A node may answer from an older one, so each reply counts for the version it shows."""

import asyncio
from collections.abc import Mapping
from functools import partial
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

from msgspec import Struct, field

from sidecar.cluster.client import Control, decode
from sidecar.cluster.metadata import IndexState, digest_index, with_names_of
from sidecar.freshness.tokens import IndexMetadata, ShardCopy, StateVersion, Unsettled
from sidecar.query.parts import digest

T = TypeVar("T")

PERMISSION = "cluster:monitor/state"
# The engines pass over a part that they do not know. Only OpenSearch knows `cluster_manager_node`.
_PARTS = "version,cluster_manager_node,nodes"
_HEAD = "version,state_uuid,cluster_manager_node,nodes.*.ephemeral_id"
_ROUTING = ",".join(
    f"routing_table.indices.*.shards.*.{name}" for name in ("state", "primary", "node", "searchOnly", "allocation_id")
)
_OUTLINE = ",".join(
    f"metadata.indices.*.{name}" for name in ("version", "aliases", "settings.index.uuid", "settings.index.hidden")
)
# Each try may reach another node.
_TRIES = 3


class _Node(Struct):
    ephemeral_id: str


class _Allocation(Struct):
    id: str = ""


class _Routed(Struct):
    state: str
    primary: bool
    node: str | None = None
    allocation_id: _Allocation = field(default_factory=_Allocation)
    search_only: bool = field(default=False, name="searchOnly")


class _Shards(Struct):
    shards: dict[int, list[_Routed]] = {}


class _ByIndex(Struct, Generic[T]):
    indices: dict[str, T] = {}


class _Settings(Struct):
    uuid: str
    hidden: str = "false"


class _Outlined(Struct):
    version: int
    settings: dict[str, _Settings]
    aliases: list[str] = []


class _State(Struct, Generic[T]):
    version: int
    state_uuid: str
    nodes: dict[str, _Node]
    cluster_manager_node: str | None = None
    metadata: _ByIndex[T] = field(default_factory=_ByIndex)
    routing_table: _ByIndex[_Shards] = field(default_factory=_ByIndex)

    def copies_of(self, index: str) -> frozenset[ShardCopy]:
        shards = self.routing_table.indices.get(index, _Shards()).shards
        return frozenset(
            ShardCopy(
                shard=shard,
                node=copy.node,
                run=self.nodes[copy.node].ephemeral_id,
                allocation=copy.allocation_id.id,
                is_primary=copy.primary,
                is_search_replica=copy.search_only,
            )
            for shard, copies in shards.items()
            for copy in copies
            if copy.state in ("STARTED", "RELOCATING") and copy.node is not None and copy.node in self.nodes
        )


class Outline(Struct, frozen=True):
    """Enough of an index to tell whether it has changed."""

    uuid: str
    version: int
    copies: frozenset[ShardCopy]
    aliases: list[str]
    is_hidden: bool

    def is_of(self, index: IndexMetadata) -> bool:
        return (self.uuid, self.version, self.copies) == (index.uuid, index.version, index.copies)


class States:
    """Gives no state that is older than one it has given before, unless the cluster has been started anew."""

    def __init__(self, control: Control) -> None:
        self._control = control
        self.newest: StateVersion | None = None
        self.runs: dict[str, str] = {}
        """The nodes' ids by their ephemeral ids, as last read."""
        self.late_replies = 0
        # By all but their aliases. One lives only as long as a target uses it.
        self._indices: WeakValueDictionary[bytes, IndexMetadata] = WeakValueDictionary()

    async def shown_version(self) -> StateVersion:
        return decode(await self._control.get("/_cluster/state/version", PERMISSION), StateVersion)

    async def version(self) -> StateVersion:
        state = await self.shown_version()
        if self.newest is not None and state != self.newest and state.version <= self.newest.version:
            self.late_replies += 1
            state, _ = await self._read(_PARTS, {"filter_path": _HEAD}, _State[None])
        self.newest = state
        return state

    async def indices(self, path: str, expansion: Mapping[str, str]) -> tuple[StateVersion, tuple[IndexMetadata, ...]]:
        parameters = {**expansion, "flat_settings": "true", "filter_path": f"{_HEAD},{_ROUTING},metadata.indices"}
        version, state = await self._read(f"{_PARTS},routing_table,metadata/{path}", parameters, _State[IndexState])
        # Mappings can run to megabytes. Readings are made one at a time, so the thread has `_indices` to itself.
        return version, await asyncio.to_thread(self._digested, state)

    async def outlines(self, path: str, expansion: Mapping[str, str]) -> tuple[StateVersion, dict[str, Outline]]:
        parameters = {**expansion, "filter_path": f"{_HEAD},{_ROUTING},{_OUTLINE}"}
        version, state = await self._read(f"{_PARTS},routing_table,metadata/{path}", parameters, _State[_Outlined])
        return version, await asyncio.to_thread(_outlines_in, state)

    async def _read(
        self, path: str, parameters: Mapping[str, str], kind: type[_State[T]]
    ) -> tuple[StateVersion, _State[T]]:
        for _ in range(_TRIES):
            text = await self._control.get(f"/_cluster/state/{path}", PERMISSION, parameters)
            state = await asyncio.to_thread(partial(decode, text, kind))
            runs = {node.ephemeral_id: name for name, node in state.nodes.items()}
            # Versions go back only when all nodes start again, on a copy of their data.
            if self.newest is None or state.version >= self.newest.version or runs.keys().isdisjoint(self.runs):
                self.newest, self.runs = StateVersion(state.version, state.state_uuid), runs
                return self.newest, state
            self.late_replies += 1
        raise Unsettled("Nodes answer from an older cluster state than another has shown.")

    def _digested(self, state: _State[IndexState]) -> tuple[IndexMetadata, ...]:
        indices = []
        for name, index in sorted(state.metadata.indices.items()):
            copies, is_opensearch = state.copies_of(name), state.cluster_manager_node is not None
            key = digest(
                [name, index.state, index.settings, index.mappings, index.mapping_version, index.primary_terms],
                sorted(copies),
            )
            if (known := self._indices.get(key)) is None:
                known = digest_index(name, index, copies, is_opensearch=is_opensearch)
            elif (known.version, known.aliases) != (index.version, frozenset(index.aliases)):
                known = with_names_of(index, known)
            self._indices[key] = known
            indices.append(known)
        return tuple(indices)


def _outlines_in(state: _State[_Outlined]) -> dict[str, Outline]:
    return {
        name: Outline(
            uuid=index.settings["index"].uuid,
            version=index.version,
            copies=state.copies_of(name),
            aliases=index.aliases,
            is_hidden=index.settings["index"].hidden == "true",
        )
        for name, index in state.metadata.indices.items()
    }

"""The counts of refreshes and writes of each shard copy."""

from collections.abc import Mapping

from msgspec import Struct, field

from sidecar.cluster.client import Control, batches, decode, in_path
from sidecar.freshness.tokens import Counters, IndexMetadata, Unsettled

_PERMISSION = "indices:monitor/stats"
_PARAMETERS = {
    "level": "shards",
    "filter_path": "_shards.failed,_shards.failures,indices.*.uuid,"
    "indices.*.shards.*.routing.node,indices.*.shards.*.routing.state,"
    "indices.*.shards.*.refresh.*total,indices.*.shards.*.seq_no,indices.*.shards.*.docs.count",
}
_OVERLOADS = (b"circuit_breaking_exception", b"rejected_execution_exception")


class _Routing(Struct):
    node: str
    state: str = "STARTED"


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


async def read_counters(control: Control, indices: list[IndexMetadata]) -> Mapping[str, Counters]:
    found: dict[str, _IndexStats] = {}
    for batch in batches(indices, lambda index: index.name):
        path = in_path(",".join(index.name for index in batch))
        text = await control.get(f"/{path}/_stats/refresh,docs", _PERMISSION, _PARAMETERS)
        stats = decode(text, _Stats)
        if stats.shards.failed:
            is_overloaded = any(kind in text for kind in _OVERLOADS)
            raise control.back_off() if is_overloaded else Unsettled("A shard failed to report its statistics.")
        found |= stats.indices
    return {index.name: _counters(index, found.get(index.name)) for index in indices}


def _counters(index: IndexMetadata, stats: _IndexStats | None) -> Counters:
    if stats is None or stats.uuid != index.uuid or len(stats.shards) != index.schema.shards:
        raise Unsettled(f"Not every shard of {index.name!r} reports statistics ({_PERMISSION}).")
    refreshes, writes = set(), set()
    documents: dict[int, int] = {}
    for shard, copies in stats.shards.items():
        for copy in copies:
            if copy.routing.state == "INITIALIZING" or copy.refresh is None or copy.seq_no is None:
                continue  # It answers no search, and moves the token once it does.
            # A replica that is sent its segments shows them after a refresh that does not count as external.
            is_external = copy.refresh.external_total and not index.replicates_segments
            refreshes.add(
                (shard, copy.routing.node, copy.refresh.external_total if is_external else copy.refresh.total)
            )
            writes.add((shard, copy.routing.node, copy.seq_no.max_seq_no, copy.seq_no.local_checkpoint))
            documents.setdefault(shard, copy.docs.count)
    if len(documents.keys() & {copy.shard for copy in index.copies}) != index.schema.shards:
        raise Unsettled(f"A shard of {index.name!r} is not started.")
    return Counters(frozenset(refreshes), frozenset(writes), sum(documents.values()))

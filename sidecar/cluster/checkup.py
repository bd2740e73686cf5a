"""Tries everything that polling needs, and says what is missing."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator

from msgspec import Struct, field

from sidecar.cluster import segments, term_vectors
from sidecar.cluster.client import Control, Refused, decode, in_path
from sidecar.cluster.findings import Finding
from sidecar.cluster.index_patterns import unmatched_patterns
from sidecar.cluster.readings import Readings
from sidecar.config.settings import Settings
from sidecar.config.sizing import SEARCHES_A_CORE, shortfalls, sizing_for
from sidecar.freshness.tokens import ClusterSettings, IndexMetadata, Resolution, Unreadable
from sidecar.query.bypass import Reason
from sidecar.query.targets import Target

_SIZES = "_all.primaries.docs.count,_all.primaries.store.size_in_bytes"

Describe = Callable[[Iterable[IndexMetadata], ClusterSettings, Settings], Iterator[Finding]]


class _Version(Struct):
    number: str
    distribution: str = "elasticsearch"


class _Info(Struct):
    cluster_name: str
    version: _Version


class _Sizes(Struct):
    all: dict[str, dict[str, dict[str, int]]] = field(default_factory=dict, name="_all")


async def check_cluster(
    control: Control, settings: Settings, expression: str, rate: float | None, describe: Describe
) -> AsyncIterator[Finding]:
    try:
        info = decode(await control.get("/", "cluster:monitor/main"), _Info)
        yield Finding("ok", f"reached {info.cluster_name}: {info.version.distribution} {info.version.number}")
    except Refused as refusal:
        yield Finding("note", f"reached the cluster, but not its version, which polling does not need. {refusal}")
    except Unreadable as failure:
        yield Finding("failed", f"{', '.join(settings.upstream.urls)}: {failure}")
        return
    readings, path = Readings(control), in_path(expression)
    findings = [
        await _try("the cluster state", readings.state_version()),
        await _try("the cluster settings", readings.cluster_settings()),
        await _try(f"the statistics of {expression}", control.get(f"/{path}/_stats/refresh", "indices:monitor/stats")),
        await _try(f"the aliases of {expression}", control.get(f"/{path}/_alias", "indices:admin/aliases/get")),
    ]
    for finding in findings:
        yield finding
    if failures := [finding.text for finding in findings if finding.verdict == "failed"]:
        if any("index_not_found_exception" in text for text in failures):
            yield Finding("note", f"there is no index or alias {expression}. Check its spelling, or leave out --index")
        else:
            yield Finding("note", "without these there are no hits, except on indices that have `freshness.max_stale`")
        return
    try:
        resolution = await readings.resolve(Target(expression))
        await readings.counters([index for index in resolution.indices if index.is_open])
    except Unreadable as failure:
        yield Finding("failed", f"cannot read change tokens. {failure}")
        return
    yield Finding("ok", f"can read the change tokens of {len(resolution.indices)} indices")
    async for finding in _check_following(control, resolution):
        yield finding
    async for finding in _estimate_size(control, settings, path, rate):
        yield finding
    for warning in await unmatched_patterns(control, settings.indices.keys()):
        yield Finding("note", warning)
    if (reason := resolution.bypass) and reason is not Reason.CLOCK:
        yield Finding(
            "note", f"an alias's filter makes the searches of {expression} bypass ({reason}). {reason.remedy}"
        )
    for finding in describe(resolution.indices, await readings.cluster_settings(), settings):
        yield finding


async def _check_following(control: Control, resolution: Resolution) -> AsyncIterator[Finding]:
    for index in [each for each in resolution.indices if each.is_open][:1]:
        finding = await _try(
            f"the segments of {index.name}",
            control.get(f"/{in_path(index.name)}/_segments", segments.PERMISSION, {"filter_path": "_shards"}),
        )
        if finding.verdict == "ok":
            yield finding
        else:
            yield Finding("note", f"{finding.text} Term lists will be dropped at each write, and at `max_age`.")
        yield Finding(
            "note",
            f"on a secured cluster, callers need {term_vectors.PERMISSION}, or each write drops their cached scores",
        )


async def _estimate_size(control: Control, settings: Settings, path: str, rate: float | None) -> AsyncIterator[Finding]:
    try:
        answer = await control.get(f"/{path}/_stats/docs,store", "indices:monitor/stats", {"filter_path": _SIZES})
        primaries = decode(answer, _Sizes).all.get("primaries", {})
    except Unreadable as failure:
        yield Finding("note", f"cannot read the size of the indices. {failure}")
        return
    documents, size = primaries.get("docs", {}).get("count", 0), primaries.get("store", {}).get("size_in_bytes", 0)
    needed = sizing_for(settings, documents, size, rate)
    yield Finding(
        "size",
        f"{documents:,} documents take {_spelt(size)}. Allow {_spelt(needed.memory)} of memory, and for each identity "
        f"{_spelt(needed.disk)} of disk in `state_dir`, or else {_spelt(needed.snippets_without_disk)} of "
        "`snippets.memory`",
    )
    if rate is None:
        yield Finding("size", f"allow a core and a worker for each {SEARCHES_A_CORE} searches a second; see --rate")
    else:
        yield Finding(
            "size", f"for {rate:,.0f} searches a second, allow {needed.workers:,} workers in all, with a core for each"
        )
    for name, wanted in shortfalls(settings, needed).items():
        remedy = ", or set a `state_dir`" * (name == "snippets.memory" and settings.state_dir is None)
        yield Finding("note", f"`{name}` is too small for these indices. Raise it to {_spelt(wanted)}{remedy}")


def _spelt(size: int) -> str:
    """Rounded up, and as a setting takes it."""
    return f"{math.ceil(size / (1 << 20))}MB" if size < 1 << 32 else f"{math.ceil(size / (1 << 30))}GB"


async def _try(what: str, reading: Awaitable[object]) -> Finding:
    try:
        await reading
    except Unreadable as failure:
        return Finding("failed", f"cannot read {what}. {failure}")
    return Finding("ok", f"can read {what}")

"""The status page: what the sidecar saves, whether it is right, and what to change."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable

from msgspec import Struct
from prometheus_client.registry import Collector

from sidecar.query.bypass import Reason
from sidecar.query.splitting_headers import advice_on
from sidecar.telemetry import html, overview, plots, template_tally
from sidecar.telemetry.samples import Sample
from sidecar.telemetry.template_tally import TemplateRow

_SAMPLE_EVERY, _SAMPLES = 5.0, 120
_SHOWN_TARGETS, _SHOWN_REASONS = 30, 5
_CLOCK = "time, UTC"
_TECHNIQUES = ("results", "composition", "snippets", "prefetch", "tier")
_STORES = {
    "answers": "large answers on their way",
    "demand": "counts of words searched",
    "disk": "the shared store, on disk",
    "documents": "documents loaded in bulk",
    "lists": "term lists",
    "parsed": "templates",
    "rankings": "rankings of later pages",
    "shared": "the shared store",
    "snippets": "single documents and snippets",
    "words": "the terms of words",
}


class TargetState(Struct, frozen=True, order=True):
    name: str
    state: str
    unchanged_for: float
    max_stale: float


class LoadState(Struct, frozen=True):
    """Of one bulk load of documents. Each caller and each choice of fields has its own."""

    target: str
    documents: int
    expected: int
    memory: int
    state: str


class Details(Struct):
    """What metrics may not say, as it names indices."""

    mode: str
    targets: list[TargetState]
    backed_off: list[tuple[str, str]]
    """Technique, and where and why."""
    tiers: list[tuple[str, int, float]]
    """Target, documents, and when it was built."""
    loads: list[LoadState] = []
    templates: list[TemplateRow] = []
    splitting_headers: list[str] = []
    tier_builds: list[tuple[str, str]] = []
    """Target, and how far its build is."""
    ignored_headers: list[str] = []
    needs_restart: list[str] = []
    warnings: list[str] = []
    """Of settings that have no effect."""

    def joined(self, other: "Details") -> "Details":
        targets = {target.name: target for target in self.targets + other.targets}
        return Details(
            self.mode,
            list(targets.values()),
            sorted({*self.backed_off, *other.backed_off}),
            self.tiers or other.tiers,
            self.loads + other.loads,
            template_tally.merged(self.templates + other.templates),
            sorted({*self.splitting_headers, *other.splitting_headers}),
            self.tier_builds + other.tier_builds,
            self.ignored_headers or other.ignored_headers,
            self.needs_restart or other.needs_restart,
            self.warnings or other.warnings,
        )


class StatusPage:
    def __init__(self, collector: Callable[[], Awaitable[Collector]]) -> None:
        self._collector, self._started_at = collector, time.monotonic()
        self._samples: deque[Sample] = deque(maxlen=_SAMPLES)

    async def keep_sampling(self) -> None:
        while True:
            self._samples.append(await self._sample())
            await asyncio.sleep(_SAMPLE_EVERY)

    async def render(self, details: Details, why_unready: str | None) -> str:
        now = await self._sample()
        # A last step that is very short would say little.
        samples = [*(each for each in self._samples if now.at - each.at > 1), now]
        return await asyncio.to_thread(_page, samples, details, why_unready, time.monotonic() - self._started_at)

    async def _sample(self) -> Sample:
        return Sample((await self._collector()).collect())


def _page(samples: list[Sample], details: Details, why_unready: str | None, uptime: float) -> str:
    now, counted = samples[-1], "shadow_searches_total" if details.mode == "shadow" else "searches_total"
    return html.render(
        "status.html",
        details=details,
        alarms=overview.alarms(samples, why_unready),
        identity=overview.identity(samples, why_unready, uptime),
        notices=[each.replace("`", "") for each in _notices(details)],
        headlines=overview.headlines(now, counted, is_shadow=details.mode == "shadow"),
        latencies=overview.latencies(samples),
        errors=overview.errors(now),
        templates=template_tally.table_of(details.templates),
        remedies=template_tally.remedies_for(details.templates),
        rates=plots.lines(overview.rates(samples, counted), _CLOCK, "searches a second", clock=True),
        medians=plots.lines(overview.medians(samples), _CLOCK, "ms", clock=True),
        savings=_savings(now, details),
        memory=_memory(now),
        indices=_indices(now),
        freshness=_freshness(details),
        loads=_loads(details),
        tiers=_tiers(details),
        bypasses=_bypasses(now),
    )


def _notices(details: Details) -> list[str]:
    notices = [advice_on(details.splitting_headers, details.ignored_headers)] if details.splitting_headers else []
    if details.needs_restart:
        notices.append(f"These settings have changed, and take a restart: {', '.join(details.needs_restart)}.")
    return notices + details.warnings


def _savings(now: Sample, details: Details) -> list[list[str]]:
    rows = [["technique", "without it", "with it", "state"]]
    for name in _TECHNIQUES:
        saved, spent = (now(f"engine_{what}_seconds_total", technique=name) for what in ("saved", "spent"))
        reasons = [reason for technique, reason in details.backed_off if technique == name][:3]
        rows.append(
            [
                name,
                f"{saved:,.2f} s",
                f"{spent:,.2f} s",
                "; ".join(reasons) or ("at work" if saved or spent else "unused"),
            ]
        )
    # With these two, the columns add up to the headline.
    relayed, polls = (
        now("engine_direct_seconds_total") - now("engine_saved_seconds_total"),
        now("engine_poll_seconds_total"),
    )
    rest = now("engine_actual_seconds_total") - now("engine_spent_seconds_total") - polls
    rows.append(["searches left to the engine, and checks", f"{max(relayed, 0):,.2f} s", f"{max(rest, 0):,.2f} s", ""])
    return [*rows, ["polls", "", f"{polls:,.2f} s", ""]]


def _indices(now: Sample) -> list[list[str]]:
    rows = [["index", "searches", "no request", "errors", "mean latency"]]
    for name in dict(now.by("index_search_seconds_total", "index")[:_SHOWN_TARGETS]):
        searches, hits = now("index_searches_total", index=name), now("index_searches_total", index=name, outcome="hit")
        errors, seconds = now("index_search_errors_total", index=name), now("index_search_seconds_total", index=name)
        rows.append(
            [
                name,
                f"{searches:,.0f}",
                f"{hits / searches:.0%}",
                f"{errors:,.0f}",
                f"{1000 * seconds / searches:,.1f} ms",
            ]
        )
    return rows


def _memory(now: Sample) -> list[list[str]]:
    return [["store", "entries", "in use", "of"]] + [
        [
            _STORES.get(name, name),
            f"{entries:,.0f}" if (entries := now("store_entries", store=name)) else "",
            f"{now('store_bytes', store=name) / 2**20:,.1f} MB",
            f"{limit / 2**20:,.1f} MB",
        ]
        for name, limit in now.by("store_limit_bytes", "store")
    ]


def _freshness(details: Details) -> list[list[str]]:
    return [["index", "state", "unchanged for", "max_stale"]] + [
        [each.name, each.state, f"{each.unchanged_for:,.0f} s", f"{each.max_stale:g} s"]
        for each in details.targets[:_SHOWN_TARGETS]
    ]


def _loads(details: Details) -> list[list[str]]:
    return [["index", "state", "documents", "memory"]] + [
        [each.target, each.state, f"{each.documents:,} of {each.expected:,}", f"{each.memory / 2**20:,.1f} MB"]
        for each in details.loads[:_SHOWN_TARGETS]
    ]


def _tiers(details: Details) -> list[list[str]]:
    rows = (
        [name, f"{documents:,}", f"{(time.time() - built_at) / 3600:.1f} hours ago"]
        for name, documents, built_at in details.tiers
    )
    return [["index", "documents", "built"], *rows]


def _bypasses(now: Sample) -> list[list[str]]:
    remedies = {reason.value: reason.remedy.replace("`", "") for reason in Reason}
    top = now.by("bypasses_total", "reason")[:_SHOWN_REASONS]
    return [["reason", "searches", "remedy"], *([reason, f"{count:,.0f}", remedies[reason]] for reason, count in top)]

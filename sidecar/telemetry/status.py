"""The status page: what the sidecar saves, whether it is right, and what to change."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable

from msgspec import Struct
from prometheus_client.registry import Collector

from sidecar.query.bypass import Reason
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
_LIVE = """<script>setInterval(async () => {
  const note = document.getElementById("lost");
  try {
    const response = await fetch(location.pathname);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    document.querySelector("main").replaceWith(fresh.querySelector("main"));
  } catch { note.hidden = false; }
}, 2000)</script>"""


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
    parts = [
        '<p id="lost" hidden class="notice bad">The sidecar does not answer. These figures are old.</p>',
        *(html.notice(each, is_bad=True) for each in overview.alarms(now, why_unready)),
        html.paragraph(overview.identity(now, why_unready, uptime)),
        html.paragraph("Shadow mode: the engine answers everything. This is what would have been saved.")
        * (details.mode == "shadow"),
        *map(_splitting, details.splitting_headers),
        html.tiles(overview.headlines(now, counted, is_shadow=details.mode == "shadow")),
        html.side_by_side(
            html.heading("Latency") + html.table(overview.latencies(samples)),
            html.heading("Errors") + html.table(overview.errors(now)),
        ),
        html.paragraph(overview.CAVEAT),
        html.side_by_side(
            html.heading("How searches were served")
            + plots.lines(overview.rates(samples, counted), _CLOCK, "searches a second", clock=True),
            html.heading("Median latency") + plots.lines(overview.medians(samples), _CLOCK, "ms", clock=True),
        ),
        html.side_by_side(
            html.heading("Engine time by technique") + html.table(_savings(now, details)),
            html.heading("Memory and disk") + html.table(_memory(now)),
        ),
        html.side_by_side(
            html.heading("Freshness") + html.table(_freshness(details)),
            html.heading("Static tier")
            + (html.table(_tiers(details)) if details.tiers else html.paragraph("None is built."))
            + "".join(html.paragraph(f"Building the tier of {name}. {step}.") for name, step in details.tier_builds),
        ),
        html.heading("Commonest templates"),
        html.table(template_tally.table_of(details.templates)) if details.templates else html.paragraph("None yet."),
        html.heading("Documents loaded in bulk"),
        html.table(_loads(details)) if details.loads else html.paragraph("No search has needed any."),
        html.heading("Why searches bypassed"),
        html.table(_bypasses(now)) if now("bypasses_total") else html.paragraph("No search has bypassed the cache."),
    ]
    return html.page("search-sidecar", "<main>", *parts, "</main>", _LIVE)


def _splitting(header: str) -> str:
    return html.paragraph(
        f"The header {header} has many values, and each has a cache of its own. "
        "If it changes no answer and no rights, add it to identity.ignore_headers."
    )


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
    relayed = max(now("engine_direct_seconds_total") - now("engine_saved_seconds_total"), 0)
    rest = max(now("engine_actual_seconds_total") - now("engine_spent_seconds_total") - relayed, 0)
    rows.append(["searches left to the engine", f"{relayed:,.2f} s", f"{relayed:,.2f} s", ""])
    return [*rows, ["polls, checks and transfers", "", f"{rest:,.2f} s", ""]]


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

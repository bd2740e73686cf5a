"""The status page: what the sidecar saves, whether it is right, and what to change."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from itertools import pairwise

from msgspec import Struct
from prometheus_client.parser import text_string_to_metric_families

from sidecar.search.bypass import Reason
from sidecar.telemetry import html, plots, template_tally
from sidecar.telemetry.template_tally import TemplateRow

_SAMPLE_EVERY, _SAMPLES = 5.0, 120
_SHOWN_TARGETS, _SHOWN_REASONS = 30, 5
_OUTCOMES = ("hit", "partial", "miss", "stale", "bypass")
_TECHNIQUES = ("results", "composition", "snippets", "prefetch", "tier")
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
        )


class _Sample:
    def __init__(self, exposition: bytes) -> None:
        self.at = time.monotonic()
        self._values: dict[str, list[tuple[dict[str, str], float]]] = {}
        for family in text_string_to_metric_families(exposition.decode()):
            for each in family.samples:
                if not each.name.endswith("_bucket"):
                    self._values.setdefault(each.name.removeprefix("sidecar_"), []).append((each.labels, each.value))

    def __call__(self, name: str, **labels: str) -> float:
        return sum(value for own, value in self._values.get(name, ()) if labels.items() <= own.items())

    def by(self, name: str, *labels: str) -> list[tuple[str, float]]:
        """The largest first."""
        named = [
            (", ".join(filter(None, map(own.get, labels))), value) for own, value in self._values.get(name, ()) if value
        ]
        return sorted(named, key=lambda each: -each[1])


class StatusPage:
    def __init__(self, exposition: Callable[[], Awaitable[bytes]]) -> None:
        self._exposition = exposition
        self._samples: deque[_Sample] = deque(maxlen=_SAMPLES)

    async def keep_sampling(self) -> None:
        while True:
            self._samples.append(await self._sample())
            await asyncio.sleep(_SAMPLE_EVERY)

    async def render(self, details: Details) -> str:
        now = await self._sample()
        # A last step that is very short would say little.
        samples = [*(each for each in self._samples if now.at - each.at > 1), now]
        return await asyncio.to_thread(_page, samples, details)

    async def _sample(self) -> _Sample:
        return await asyncio.to_thread(_Sample, await self._exposition())


def _page(samples: list[_Sample], details: Details) -> str:
    now, counted = samples[-1], "shadow_searches_total" if details.mode == "shadow" else "searches_total"
    parts = [
        '<p id="lost" hidden><b>The sidecar does not answer. These figures are old.</b></p>',
        html.paragraph("Shadow mode: the engine answers everything. This is what would have been saved.")
        * (details.mode == "shadow"),
        *map(_splitting, details.splitting_headers),
        html.tiles(_headlines(now, counted)),
        html.side_by_side(
            html.heading("How searches were served")
            + plots.lines(_rates(samples, counted), "minutes", "searches a second"),
            html.heading("Latency") + plots.lines(_latencies(samples), "minutes", "mean, ms"),
        ),
        html.side_by_side(
            html.heading("Engine time saved, by estimate") + html.table(_savings(now, details)),
            html.heading("Memory") + html.table(_memory(now)),
        ),
        html.side_by_side(
            html.heading("Freshness") + html.table(_freshness(details)),
            html.heading("Static tier")
            + (html.table(_tiers(details)) if details.tiers else html.paragraph("None is built.")),
        ),
        html.heading("Commonest templates"),
        html.table(template_tally.table_of(details.templates)) if details.templates else html.paragraph("None yet."),
        html.heading("Documents loaded in bulk"),
        html.table(_loads(details)) if details.loads else html.paragraph("No search has needed any."),
        html.heading("Why searches bypassed"),
        html.table(_bypasses(now)) if now("bypasses_total") else html.paragraph("None has."),
    ]
    return html.page("search-sidecar", "<main>", *parts, "</main>", _LIVE)


def _splitting(header: str) -> str:
    return html.paragraph(
        f"The header {header} has many values, and each has a cache of its own. "
        "If it changes no answer and no rights, add it to identity.ignore_headers."
    )


def _headlines(now: _Sample, counted: str) -> list[tuple[str, str]]:
    searches, checks = now(counted), now("verifications_total")
    return [
        (f"{searches:,.0f}", "searches"),
        (f"{now(counted, outcome='hit') / (searches or 1):.0%}", "needed no engine request"),
        (
            f"{now('engine_saved_seconds_total') - now('engine_spent_seconds_total'):,.1f} s",
            "of engine time saved, net",
        ),
        (f"{now('verifications_total', result='mismatch'):,.0f}", f"mismatches in {checks:,.0f} answers checked"),
    ]


def _rates(samples: list[_Sample], counted: str) -> dict[str, plots.Points]:
    return {
        outcome: [
            (
                (new.at - samples[-1].at) / 60,
                max(new(counted, outcome=outcome) - old(counted, outcome=outcome), 0) / (new.at - old.at),
            )
            for old, new in pairwise(samples)
        ]
        for outcome in _OUTCOMES
    }


def _latencies(samples: list[_Sample]) -> dict[str, plots.Points]:
    def means(name: str, **labels: str) -> plots.Points:
        return [
            (
                (new.at - samples[-1].at) / 60,
                1000 * (new(f"{name}_sum", **labels) - old(f"{name}_sum", **labels)) / count,
            )
            for old, new in pairwise(samples)
            if (count := new(f"{name}_count", **labels) - old(f"{name}_count", **labels)) > 0
        ]

    own = "search_duration_seconds"
    return {
        "hits": means(own, outcome="hit"),
        "all searches": means(own),
        "the engine's answers": means("upstream_duration_seconds"),
    }


def _savings(now: _Sample, details: Details) -> list[list[str]]:
    rows = [["technique", "saved", "spent", "state"]]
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
    return rows


def _memory(now: _Sample) -> list[list[str]]:
    return [["store", "entries", "in use", "of"]] + [
        [
            name,
            f"{now('store_entries', store=name):,.0f}",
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


def _bypasses(now: _Sample) -> list[list[str]]:
    remedies = {reason.value: reason.remedy.replace("`", "") for reason in Reason}
    top = now.by("bypasses_total", "reason")[:_SHOWN_REASONS]
    return [["reason", "searches", "remedy"], *([reason, f"{count:,.0f}", remedies[reason]] for reason, count in top)]

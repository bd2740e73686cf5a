"""A replay's outcome: for programs, for the terminal, and as one HTML file."""

from msgspec import Struct
from rich.console import Console

from sidecar.replay.measures import Summary
from sidecar.replay.run import Replay
from sidecar.replay.verdicts import Mismatch
from sidecar.telemetry import html, plots, terminal

_PERCENTILES = (*range(1, 100), 99.5)


class Report(Struct):
    requests: int
    mismatches: int
    compared: int
    overtaken_by_writes: int
    approximate: int
    recall_at_10: float | None
    errors: int
    unanswered: int
    first_error: str | None
    differences: list[Mismatch]
    notes: list[str]
    warm_up: Summary | None
    target: Summary | None
    engine: Summary | None

    @property
    def passed(self) -> bool:
        return not self.mismatches and not self.unanswered and self.errors < self.requests


def report_of(replay: Replay, notes: list[str]) -> Report:
    verdicts = replay.verdicts
    return Report(
        requests=replay.warm_up.latencies.count + replay.measured.latencies.count,
        mismatches=verdicts.mismatches,
        compared=verdicts.compared,
        overtaken_by_writes=verdicts.overtaken,
        approximate=verdicts.approximate,
        recall_at_10=verdicts.recall_at_10,
        errors=replay.warm_up.errors + replay.measured.errors,
        unanswered=replay.unanswered,
        first_error=replay.first_error,
        differences=verdicts.first,
        notes=notes,
        warm_up=replay.warm_up.summary(),
        target=replay.measured.summary(),
        engine=replay.direct.summary(),
    )


def print_report(report: Report, console: Console) -> None:
    for rows in (_figures(report), _ways(report)):
        console.print(terminal.table(rows), "")
    for line in _findings(report):
        console.print(line, soft_wrap=True)


def html_report(report: Report, replay: Replay) -> str:
    latency = {
        name: [(float(percent), phase.latencies.percentile_ms(percent)) for percent in _PERCENTILES]
        for name, phase in (("target", replay.measured), ("engine", replay.direct))
        if phase.latencies.count
    }
    return html.page(
        "Replay report",
        *map(html.paragraph, _findings(report)),
        html.table(_figures(report)),
        html.heading("Latency"),
        plots.lines(latency, "percentile", "ms"),
        html.heading("Hits along the log"),
        plots.lines({"target": replay.timeline.points()}, "requests, warm-up included", "% hits"),
        html.heading("How requests were served"),
        html.table(_ways(report)),
    )


def _figures(report: Report) -> list[list[str]]:
    named = {"warm-up": report.warm_up, "target": report.target, "engine": report.engine}
    columns = [["", *_column(None)]] + [[name, *_column(each)] for name, each in named.items() if each]
    return [list(row) for row in zip(*columns, strict=True)]


def _column(summary: Summary | None) -> list[str]:
    """The rows' names if there is no summary."""
    percentiles = ("mean", "p50", "p90", "p99", "max")
    if summary is None:
        engine = ["engine requests", "shard searches (node's count)", "engine CPU a request, ms"]
        return ["requests", "errors", "a second", *(f"{name}, ms" for name in percentiles), "hits", *engine]
    searches, cpu = summary.engine_shard_searches, summary.engine_cpu_ms_per_request
    return [
        f"{summary.requests:,}",
        f"{summary.errors:,}",
        f"{summary.requests_per_second:,.0f}",
        *(f"{summary.latency_ms[name]:.2f}" for name in percentiles),
        f"{summary.hit_share:.1%}",
        f"{summary.engine_requests:,}",
        "unknown" if searches is None else f"{searches:,}",
        "unknown" if cpu is None else f"{cpu:.2f}",
    ]


def _ways(report: Report) -> list[list[str]]:
    summary = report.target or report.warm_up
    ways = summary.served.items() if summary else ()
    rows = [[name, f"{way.requests:,}", f"{way.share:.1%}", f"{way.p50_ms:.2f}"] for name, way in ways]
    return [["served", "requests", "share", "p50, ms"], *rows]


def _findings(report: Report) -> list[str]:
    lines = [f"Note: {note}" for note in report.notes]
    if report.first_error:
        lines.append(f"{report.errors:,} of the target's answers were errors. The first error was {report.first_error}")
    target, engine = report.target, report.engine
    if target and target.engine_cpu_ms_per_request is None:
        lines.append("The engine's CPU is unknown: /_nodes/stats could not be read (cluster:monitor/nodes/stats).")
    elif target and engine and engine.engine_cpu_ms_per_request:
        ratio = (target.engine_cpu_ms_per_request or 0) / engine.engine_cpu_ms_per_request
        lines.append(f"Behind the target, the engine used {ratio:.2f} of the CPU that it used alone.")
    if report.approximate:
        lines.append(f"{report.approximate:,} answers were marked approximate, with recall@10 {report.recall_at_10}.")
    if report.overtaken_by_writes:
        lines.append(f"{report.overtaken_by_writes:,} answers could not be judged: the index kept changing.")
    for each in report.differences:
        lines.append(f"Differs ({each.served}): {each.request}\n  {each.difference}")
    if engine or report.compared:
        lines.append(f"{report.mismatches:,} mismatches in {report.compared:,} answers compared with the engine's.")
    else:
        lines.append("Answers were not checked. --compare URL checks each against the engine.")
    # A log's text must not steer the terminal.
    return ["".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in line) for line in lines]

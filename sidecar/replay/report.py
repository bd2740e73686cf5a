"""A replay's outcome: for programs, for the terminal, and as one HTML file."""

from msgspec import Struct
from rich.console import Console

from sidecar.replay.conclusions import (
    SHORTEST_TELLING_LOG,
    on_writes,
    share_of_cpu,
    still_warming_up,
    too_short,
    verdict_of,
)
from sidecar.replay.measures import Summary
from sidecar.replay.run import Replay
from sidecar.replay.verdicts import Mismatch
from sidecar.telemetry import html, plots, terminal
from sidecar.telemetry.terminal import printable

_PERCENTILES = (*range(1, 100), 99.5)
_ALONG_THE_LOG = "searches, warm-up included"


class Run(Struct):
    """What was replayed, where and when."""

    date: str
    log: str
    format: str
    first_search: str
    target_url: str
    engine_url: str | None


class Report(Struct):
    verdict: str
    run: Run
    warnings: list[str]
    requests: int
    writes_per_second: float | None
    """To the log's indices, by others, while it was replayed."""
    mismatches: int
    compared: int
    asked_again: int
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


def report_of(replay: Replay, run: Run, notes: list[str]) -> Report:
    verdicts, requests = replay.verdicts, replay.warm_up.latencies.count + replay.measured.latencies.count
    target, engine = replay.measured.summary(), replay.direct.summary()
    errors = replay.warm_up.errors + replay.measured.errors
    faults = _faults(replay, requests, errors, are_swapped=_is_sidecar(engine) and not _is_sidecar(target))
    # A target that refuses every search is no sidecar, so its answers say nothing about one.
    mismatches, is_short = verdicts.mismatches * (errors < requests), requests < SHORTEST_TELLING_LOG
    warming_up = still_warming_up(share_of_cpu(target, engine), replay.timeline.last_share_of_cpu())
    verdict = verdict_of(
        target, engine, mismatches=mismatches, is_sound=not faults, is_short=is_short, unjudged=verdicts.overtaken
    )
    writes = on_writes(replay.writes_per_second, target, is_paced=replay.load.rate is not None)
    return Report(
        verdict=verdict if mismatches or faults else f"{verdict} {writes}",
        run=run,
        warnings=faults + (too_short(requests) or warming_up * _is_sidecar(target)),
        requests=requests,
        writes_per_second=replay.writes_per_second,
        mismatches=verdicts.mismatches,
        compared=verdicts.compared,
        asked_again=replay.asked_again,
        overtaken_by_writes=verdicts.overtaken,
        approximate=verdicts.approximate,
        recall_at_10=verdicts.recall_at_10,
        errors=errors,
        unanswered=replay.unanswered,
        first_error=replay.first_error,
        differences=verdicts.first,
        notes=notes,
        warm_up=replay.warm_up.summary(),
        target=target,
        engine=engine,
    )


def _is_sidecar(summary: Summary | None) -> bool:
    return summary is not None and set(summary.served) != {"engine"}


def _faults(replay: Replay, requests: int, errors: int, *, are_swapped: bool) -> list[str]:
    """What keeps a run from showing anything."""
    warnings = []
    if replay.unanswered:
        warnings.append(f"{replay.unanswered:,} requests got no answer.")
    if errors == requests:
        warnings.append("Every answer was an error. Check --index, and that --target is the port for searches.")
    elif not replay.with_hits:
        warnings.append("Every answer was empty. Check --index, and --field or --template, against the first search.")
    if not replay.measured.latencies.count:
        warnings.append("The warm-up took the whole log.")
    if are_swapped:
        warnings.append("--compare names a sidecar, and --target does not. Swap them.")
    if replay.was_warm and replay.engine:
        warnings.append(
            "The sidecar had these answers already, so nothing was new to it. "
            "Empty it with POST /purge on its admin port, and run again. "
            "That deletes its own query log, so copy that first."
        )
    return warnings


def _opening(report: Report) -> list[str]:
    run = report.run
    against = f", and to the engine alone at {run.engine_url}" if run.engine_url else ""
    measured = report.target.requests if report.target else 0
    return list(
        map(
            printable,
            [
                *(f"Warning: {each}" for each in report.warnings),
                f"On {run.date}, {report.requests:,} searches of {run.log} went to {run.target_url}{against}. "
                f"The figures are of the last {measured:,}.",
            ],
        )
    )


def print_report(report: Report, console: Console) -> None:
    console.print(printable(report.verdict), style="bold", soft_wrap=True)
    console.print(*_opening(report), "", sep="\n", soft_wrap=True)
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
    how_read = printable(f"The log was read as {report.run.format}. Its first search: {report.run.first_search}")
    return html.render(
        "replay.html",
        report=report,
        texts=[*_opening(report), how_read, *_findings(report)],
        saving=plots.lines(replay.timeline.saved_percents(), _ALONG_THE_LOG, "% saved; below 0, it costs more"),
        figures=_figures(report),
        latency=plots.lines(latency, "percentile", "ms"),
        hits=plots.lines({"target": replay.timeline.hit_percents()}, _ALONG_THE_LOG, "% hits"),
        ways=_ways(report),
    )


def _figures(report: Report) -> list[list[str]]:
    named = {"warm-up": report.warm_up, "target": report.target, "engine": report.engine}
    columns = [["", *_column(None)]] + [[name, *_column(each)] for name, each in named.items() if each]
    return [list(row) for row in zip(*columns, strict=True)]


def _column(summary: Summary | None) -> list[str]:
    """The rows' names if there is no summary."""
    percentiles = ("mean", "p50", "p90", "p99", "max")
    if summary is None:
        engine = [
            "engine requests",
            "shard searches (node's count)",
            "engine CPU a request, ms",
            "own CPU a request, ms",
        ]
        return ["requests", "errors", "requests a second", *(f"{name}, ms" for name in percentiles), "hits", *engine]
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
        "" if summary.own_cpu_ms_per_request is None else f"{summary.own_cpu_ms_per_request:.2f}",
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
    if target and target.own_cpu_ms_per_request is None and _is_sidecar(target):
        lines.append(
            "The sidecar's own CPU is unknown, and its background work may count as the engine's. See --admin."
        )
    if report.approximate:
        lines.append(f"{report.approximate:,} answers were marked approximate, with recall@10 {report.recall_at_10}.")
    if report.asked_again:
        lines.append(
            f"{report.asked_again:,} searches were sent again, since the index changed between the two sides' turns."
        )
    if report.overtaken_by_writes:
        lines.append(f"{report.overtaken_by_writes:,} answers could not be judged: the index kept changing.")
    for each in report.differences:
        lines += [f"Differs ({each.served}): {each.request}", f"  {each.difference}"]
    if engine or report.compared:
        lines.append(f"{report.mismatches:,} mismatches in {report.compared:,} answers compared with the engine's.")
    else:
        lines.append("Answers were not checked. --compare URL checks each against the engine.")
    return list(map(printable, lines))

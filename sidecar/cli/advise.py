import os
import time
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sidecar.cli import options
from sidecar.errors import UserError
from sidecar.replay.formats import Format

if TYPE_CHECKING:
    from sidecar.advice.mappings import IndicesOf


def advise(
    log: options.LogPath,
    field: options.FieldName = None,
    template: options.TemplateFile = None,
    index: options.IndexName = None,
    upstream: Annotated[
        str | None, typer.Option(metavar="URL", help="The cluster, to check the searches against its mappings.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option("--config", metavar="FILE", help="The settings. The mappings are then read too.")
    ] = None,
    as_json: options.AsJson = False,
    report: options.ReportFile = None,
    answer_size: Annotated[
        str, typer.Option(metavar="SIZE", help="An answer's size, if the log does not say.")
    ] = "10KB",
    all_policies: Annotated[bool, typer.Option("--all-policies", help="Also the paper's other baselines.")] = False,
    shards: Annotated[int, typer.Option(min=1, max=1024, metavar="N", help="How many the index has.")] = 1,
    limit: Annotated[int, typer.Option(min=2, metavar="N", help="Read this many requests at most.")] = 200_000,
    log_format: options.LogFormat = Format.AUTO,
    encoding: options.Encoding = None,
    first_page: options.FirstPage = 1,
    repeats_are_pages: options.RepeatsArePages = False,
) -> None:
    """Work out from a query log what the sidecar would save and how to set it. It sends no search."""
    from sidecar.advice import memory
    from sidecar.advice import report as shown
    from sidecar.advice.composition import advise_composition
    from sidecar.advice.paging import advise_paging
    from sidecar.advice.templates import advise_templates
    from sidecar.advice.traffic import read_traffic
    from sidecar.cli import output
    from sidecar.config.units import byte_count
    from sidecar.eviction import POLICIES
    from sidecar.eviction.simulator import SIMULATED
    from sidecar.replay.logs import QueryLog
    from sidecar.replay.requests import RequestMaker, template_for

    try:
        answer_bytes = byte_count(answer_size)
    except ValueError as error:
        raise UserError(f"--answer-size: {error}") from None
    output.check_writable(report, log)
    entries = QueryLog(log, log_format, encoding, first_page, repeats_are_pages)
    make = RequestMaker(template_for(field or (None if template else "text"), template), index)
    with _mappings(config, upstream) as indices_of:
        traffic = read_traffic(islice(output.Announced(entries, make), limit), make, indices_of)
    notes = entries.notes + shown.notes_on(traffic, limit)
    if not traffic.asked:
        raise UserError("\n".join([f"No search in {log} can be judged.", *notes]))

    trace, policies = memory.trace_of(traffic, answer_bytes), list(SIMULATED) if all_policies else [*POLICIES, "belady"]
    with output.progress_bar() as bar:
        task = bar.add_task("Simulating", total=len(policies) * len(memory.sizes_for(trace)))
        topics = [memory.advise_memory(trace, policies, lambda: bar.advance(task))]

    topics += [advise_templates(traffic), advise_composition(traffic), advise_paging(traffic, shards)]

    if as_json:
        output.print_json(
            {"requests": traffic.total, "notes": notes, "config": shown.config_of(topics)}
            | {topic.name: topic.figures for topic in topics}
        )
    else:
        shown.print_advice(topics, notes, output.plain_console())
    if report:
        output.write_report(report, shown.html_advice(topics, notes))


def _mappings(config: Path | None, upstream: str | None) -> "AbstractContextManager[IndicesOf | None]":
    from sidecar.advice.mappings import indices_at
    from sidecar.cluster.client import Control
    from sidecar.config.loading import load_settings
    from sidecar.proxy.link import Link
    from sidecar.proxy.upstream import Upstream
    from sidecar.telemetry.metrics import Metrics

    if config is None and upstream is None:
        return nullcontext()
    settings = load_settings(config, os.environ, {"--upstream": upstream})
    engine = Upstream(Link(settings, settings.upstream.urls, lends=False), Metrics(), time.monotonic)
    return indices_at(Control(engine.get_as_itself), engine.close, settings)

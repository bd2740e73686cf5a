import os
import re
from datetime import UTC, datetime
from itertools import islice
from typing import Annotated

import typer

from sidecar.cli import options
from sidecar.errors import UserError
from sidecar.replay.formats import Format

_USUAL_WARM_UP = "10%"


def replay(
    log: options.LogPath,
    target: Annotated[str, typer.Option(metavar="URL", help="The sidecar, or whatever is to be measured.")],
    compare: Annotated[str | None, typer.Option(metavar="URL", help="The engine, to check every answer.")] = None,
    admin: Annotated[
        str | None,
        typer.Option(metavar="URL", help="The sidecar's admin port, for its own CPU. By default 9601 beside 9201."),
    ] = None,
    index: options.IndexName = None,
    field: options.FieldName = None,
    template: options.TemplateFile = None,
    as_json: options.AsJson = False,
    report: options.ReportFile = None,
    concurrency: Annotated[int, typer.Option(min=1, max=900, metavar="N", help="Requests in flight.")] = 4,
    rate: Annotated[
        float | None, typer.Option(min=0.01, metavar="N", help="Requests a second, in place of a concurrency.")
    ] = None,
    warm_up: Annotated[
        str | None,
        typer.Option("--warm-up", "--warmup", metavar="N|N%", help="Reported apart. By default 10% of a file."),
    ] = None,
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many requests.")] = None,
    header: Annotated[list[str] | None, typer.Option(metavar="'NAME: VALUE'", help="Sent to both URLs.")] = None,
    log_format: options.LogFormat = Format.AUTO,
    encoding: options.Encoding = None,
    first_page: options.FirstPage = 1,
    repeats_are_pages: options.RepeatsArePages = False,
) -> None:
    """Send a query log's searches, and report what was saved and whether the answers were right."""
    import uvloop

    from sidecar.cli import output
    from sidecar.replay.driver import Load, Server, open_session
    from sidecar.replay.logs import QueryLog
    from sidecar.replay.own_stats import usual_admin_url
    from sidecar.replay.report import Run, html_report, print_report, report_of
    from sidecar.replay.requests import RequestMaker, template_for
    from sidecar.replay.run import Replay, slice_size

    urls = [_url("--target", target), *([_url("--compare", compare)] if compare else [])]
    headers = tuple(map(_header, header or ()))
    output.check_writable(report, log)
    make = RequestMaker(template_for(field, template), index, pinned=compare is not None)
    entries = QueryLog(log, log_format, encoding, first_page, repeats_are_pages)
    # Reading a file twice finds its mistakes before anything is sent. The count also ends a log that still grows.
    announced = output.Announced(entries, make)
    total = sum(1 for _ in islice(announced, limit)) if entries.is_rereadable else None
    admin_url, token = (
        _url("--admin", admin) if admin else usual_admin_url(urls[0]),
        os.environ.get("SIDECAR_ADMIN_TOKEN"),
    )
    date = datetime.now(UTC).strftime("%Y-%m-%d at %H:%M UTC")
    warming = _count(warm_up or (_USUAL_WARM_UP if total else "0"), total)

    async def run() -> Replay:
        with output.progress_bar() as bar:
            task = bar.add_task("Replaying", total=total and total * len(urls))
            async with open_session() as session:
                first, *second = (Server(url, session, headers) for url in urls)
                own = (
                    Server(admin_url, session, (("Authorization", f"Bearer {token}"),) if token else ())
                    if admin_url
                    else None
                )
                load = Load(concurrency, rate)
                replayed = Replay(first, next(iter(second), None), own, load, lambda: bar.advance(task))
                await replayed.run(map(make, islice(announced, total or limit)), warming, slice_size(total))
        return replayed

    replayed = uvloop.run(run())
    facts = Run(date, str(log), announced.format, announced.first_search, urls[0], urls[1] if compare else None)
    outcome = report_of(replayed, facts, entries.notes)
    if as_json:
        output.print_json(outcome)
    else:
        print_report(outcome, output.plain_console())
    if report:
        output.write_report(report, html_report(outcome, replayed))
    if not outcome.passed:
        raise typer.Exit(1)


def _url(flag: str, text: str) -> str:
    from sidecar.config.units import base_url

    if "@" in text:
        raise UserError(f"{flag}: a URL may not hold credentials. Use --header 'Authorization: Basic ...'.")
    try:
        return base_url(text)
    except ValueError as error:
        raise UserError(f"{flag}: {error}") from None


def _header(text: str) -> tuple[str, str]:
    if not (match := re.fullmatch(r"([\w-]+): *([ -~]*)", text, re.ASCII)):
        raise UserError("--header is written 'Name: value', on one line.")
    return match[1], match[2]


def _count(warm_up: str, total: int | None) -> int:
    if not (match := re.fullmatch(r"([0-9]+)|([0-9]{1,2})%", warm_up)):
        raise UserError(f"--warm-up: {warm_up!r} is neither a number of requests nor a share below 100%.")
    if match[1]:
        return int(match[1])
    if total is None:
        raise UserError("--warm-up: the length of a pipe is unknown. Give a number of requests.")
    return total * int(match[2]) // 100

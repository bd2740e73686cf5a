"""What commands that read a log write."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import msgspec
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from sidecar.errors import UserError
from sidecar.replay.formats import DESCRIPTIONS
from sidecar.replay.logged import Logged
from sidecar.replay.logs import QueryLog
from sidecar.replay.requests import RequestMaker
from sidecar.telemetry.terminal import printable

_SHOWN_BODY = 300


class Announced:
    """A log's entries. Before the first, it says how the log was read, so that a wrong guess shows at once."""

    def __init__(self, log: QueryLog, make: RequestMaker) -> None:
        self._log, self._make = log, make
        self.format = self.first_search = ""

    def __iter__(self) -> Iterator[Logged]:
        for entry in self._log:
            if not self.format:
                request = self._make(entry)
                body = request.body[:_SHOWN_BODY].decode(errors="replace").strip()
                self.format, self.first_search = (
                    DESCRIPTIONS[self._log.detected],
                    f"{request.method} {request.url} {body}".strip(),
                )
                for line in (f"Reading {self._log.path} as {self.format}.", f"The first search: {self.first_search}"):
                    print(printable(line), file=sys.stderr)
            yield entry


def plain_console() -> Console:
    """Users' text is never read as markup."""
    return Console(markup=False, highlight=False, emoji=False)


def progress_bar() -> Progress:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal)


def print_json(outcome: object) -> None:
    text = msgspec.json.format(msgspec.json.encode(outcome)).decode()
    # JSON lets some controls stand unescaped in a string, such as U+009B, which starts an escape sequence.
    print("".join(each if each.isprintable() or each == "\n" else json.dumps(each)[1:-1] for each in text))


def check_writable(report: Path | None, log: Path) -> None:
    """Before a long run, not after it."""
    if report is None:
        return
    if report.is_dir() or not report.parent.is_dir():
        raise UserError(f"--report: {report} is not a file in a folder that exists.")
    if report.exists() and log.exists() and report.samefile(log):
        raise UserError(f"--report: {report} is the log itself.")


def write_report(report: Path, page: str) -> None:
    try:
        report.write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"--report: {report}: {error.strerror}.") from None

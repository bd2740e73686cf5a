"""What commands that read a log write."""

import json
import sys
from collections.abc import Iterator
from itertools import chain, islice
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

_SHOWN_SEARCHES, _SHOWN_BODY = 3, 300


class Announced:
    """A log's entries. Before the first, it says how the log was read, so that a wrong guess or file shows at once."""

    def __init__(self, log: QueryLog, make: RequestMaker) -> None:
        self._log, self._make = log, make
        self.format = self.first_search = ""

    def __iter__(self) -> Iterator[Logged]:
        entries = iter(self._log)
        head = list(islice(entries, _SHOWN_SEARCHES))
        if not self.format:
            self.format, first = DESCRIPTIONS[self._log.detected], list(map(self._spelt, head))
            self.first_search = first[0]
            for line in (f"Reading {self._log.path} as {self.format}. Its first searches:", *(f"  {s}" for s in first)):
                print(printable(line), file=sys.stderr)
        return chain(head, entries)

    def _spelt(self, entry: Logged) -> str:
        request = self._make(entry)
        return f"{request.method} {request.url} {request.body[:_SHOWN_BODY].decode(errors='replace').strip()}".strip()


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

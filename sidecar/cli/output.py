"""What commands that read a log write."""

from pathlib import Path

import msgspec
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from sidecar.errors import UserError


def plain_console() -> Console:
    """Users' text is never read as markup."""
    return Console(markup=False, highlight=False, emoji=False)


def progress_bar() -> Progress:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal)


def print_json(outcome: object) -> None:
    print(msgspec.json.format(msgspec.json.encode(outcome)).decode())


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

"""Tables and text for the terminal."""

import logging
from collections.abc import Sequence

from rich.table import Column, Table


def table(rows: Sequence[Sequence[str]]) -> Table:
    """The first row is the header. A column of numbers is set to the right."""
    header, *body = rows
    numeric = [any(row[at][:1].isdigit() for row in body) for at in range(len(header))]
    columns = (
        Column(printable(name), justify="right" if right else "left", overflow="fold")
        for name, right in zip(header, numeric, strict=True)
    )
    shown = Table(*columns, box=None, pad_edge=False)
    for row in body:
        shown.add_row(*map(printable, row))
    return shown


def printable(text: str) -> str:
    """As one line. Text from a log or a cluster must not steer the terminal, or pass for a line of the sidecar's."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


class OneLine(logging.Formatter):
    """Only a trace takes more lines."""

    def __init__(self) -> None:
        super().__init__("%(asctime)s %(levelname)s %(message)s")

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))

    def format(self, record: logging.LogRecord) -> str:
        return "\n".join(map(printable, super().format(record).split("\n")))

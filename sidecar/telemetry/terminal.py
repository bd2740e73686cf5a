"""Tables for the terminal."""

from collections.abc import Sequence

from rich.table import Column, Table


def table(rows: Sequence[Sequence[str]]) -> Table:
    """The first row is the header. A column of numbers is set to the right."""
    header, *body = rows
    numeric = [any(row[at][:1].isdigit() for row in body) for at in range(len(header))]
    columns = (
        Column(name, justify="right" if right else "left", overflow="fold")
        for name, right in zip(header, numeric, strict=True)
    )
    shown = Table(*columns, box=None, pad_edge=False)
    for row in body:
        shown.add_row(*row)
    return shown


def printable(text: str) -> str:
    """A log's text must not steer the terminal."""
    return "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)

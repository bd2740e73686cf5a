"""Logs of time, user, query, page and count, as CSV or TSV."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from sidecar.replay.counts import whole_number
from sidecar.replay.lines import BadLine, Line
from sidecar.replay.logged import Logged, read_time

_DELIMITERS = "\t;,|"
_LONGEST_SNIFFED = 300
_ORDER = ("time", "user", "query", "page")
_NAMES = {
    spelling: column
    for column, spellings in {
        "time": "time timestamp date datetime ts querytime",
        "user": "user userid uid anonid session sessionid visitor client",
        "query": "query q queries querytext search searchquery searchterm searchterms keyword keywords term text "
        "topqueries searchphrase searchkeyword searchstring phrase key keys label originalquery",
        "page": "page pagenumber pageno pagenum",
        "count": "count counts searches searchcount totalsearches totaluniquesearches uniquesearches numberofsearches "
        "eventcount totalevents events frequency freq occurrences doccount n cnt num total times volume "
        "impressions nbsearches nbvisits",
    }.items()
    for spelling in spellings.split()
}
# In a report with no count of searches, these come nearest. In a log of single searches they do not.
_NEARLY_COUNTS = re.compile(r"(?:total|active|unique)?(?:sessions|visits|views|pageviews|users|visitors)|.+impressions")
_TIME = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d|\d+([.,]\d+)?$")
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_TITLE_LINES = 20
# A larger number is a time.
_MOST_SEARCHES = 10**8
_NO_QUERY_COLUMN = "this is a table with no column named `query`. Name one, or use --format lines."


class Layout(NamedTuple):
    delimiter: str
    columns: dict[str, int]
    width: int
    header: int
    """The header's line, or 0 if there is none."""
    quotes_all: bool = False
    remark: str = ""
    """What was assumed about the columns."""


def find_layout(sample: Sequence[Line]) -> Layout | None:
    """None if the lines are not a table."""
    for at, line in enumerate(sample[:_TITLE_LINES]):
        if line.text.startswith("#") or (delimiter := _delimiter_of([line])) is None:
            continue
        cells = cells_of(line.text, delimiter)
        names = [column_of(cell) for cell in cells]
        # A line of a plain log may have a comma and the word "search", so the rows must fit the header too.
        fits = sum(map(bool, names)) > 1 or _most_have(sample[at + 1 :], delimiter, len(cells))
        if len(cells) > 1 and "query" in names and fits:
            return _with_header(line, delimiter, sample[at + 1 :])
        if len(set(names) - {None}) > 1 and _most_have(sample[at + 1 :], delimiter, len(cells)):
            raise BadLine(line.number, _NO_QUERY_COLUMN)
    return _without_header(sample, delimiter) if (delimiter := _delimiter_of(sample)) else None


def _delimiter_of(sample: Sequence[Line]) -> str | None:
    """The rarer in text go first, since queries and times hold commas."""
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    with suppress(csv.Error):
        return sniffer.sniff("\n".join(line.text[:_LONGEST_SNIFFED] for line in sample), _DELIMITERS).delimiter
    return None


def _with_header(header: Line, delimiter: str, rows: Sequence[Line]) -> Layout:
    cells = cells_of(header.text, delimiter)
    names, plain = list(map(column_of, cells)), list(map(_plain, cells))
    columns = {name: names.index(name) for name in (*_ORDER, "count") if name in names}
    # Of two columns that could be the query, one that says so wins.
    if "query" in plain:
        columns["query"] = plain.index("query")
    remark = ""
    if not columns.keys() & {"count", "user"}:
        nearest = next((at for at, name in enumerate(plain) if _NEARLY_COUNTS.fullmatch(name)), None)
        first_row = cells_of(rows[0].text, delimiter) if rows else []
        if nearest is not None:
            columns["count"], remark = nearest, f"the column {cells[nearest]!r} is taken for the count."
        elif len(columns) == 1 and any(whole_number(cell) is not None for cell in first_row):
            remark = "no column is known as a count, so each row is one search. If one is, name it `count`."
    return Layout(delimiter, columns, len(cells), header.number, header.text.startswith('"'), remark)


def _without_header(sample: Sequence[Line], delimiter: str) -> Layout | None:
    rows = [(line, cells_of(line.text, delimiter)) for line in sample]
    timed = [cells for _, cells in rows if len(cells) > 2 and _TIME.match(cells[0].strip())]
    if len(timed) * 2 >= len(rows) and timed:
        width = len(timed[0])
        if width <= len(_ORDER):
            first = next(line for line, cells in rows if cells is timed[0])
            return Layout(delimiter, {name: n for n, name in enumerate(_ORDER[:width])}, width, first.number - 1)
    if layout := _with_counts([cells for _, cells in rows], delimiter):
        return layout
    if _with_counts([cells for _, cells in rows[1:]], delimiter) and len(rows[0][1]) == 2:
        raise BadLine(sample[0].number, _NO_QUERY_COLUMN)
    width = len(rows[0][1])
    if len(rows) > 1 and (width > 2 or (width > 1 and delimiter == "\t")) and all(len(c) == width for _, c in rows):
        raise BadLine(sample[0].number, _NO_QUERY_COLUMN)
    return None


def _with_counts(rows: Sequence[list[str]], delimiter: str) -> Layout | None:
    """Two columns, of which one has only numbers."""
    if len(rows) < 2 or any(len(cells) != 2 for cells in rows):
        return None
    for at in (1, 0):
        numbers = [whole_number(cells[at]) for cells in rows]
        if None not in numbers:
            kind = "count" if max(filter(None, numbers), default=0) < _MOST_SEARCHES else "time"
            return Layout(delimiter, {"query": 1 - at, kind: at}, 2, 0)
    return None


def read_table(lines: Iterable[Line], layout: Layout, first_page: int, note: Callable[[str], None]) -> Iterator[Logged]:
    if layout.remark:
        note(f"line {layout.header}: {layout.remark}")
    for number, cells in rows_of((line for line in lines if line.number > layout.header), layout):
        if not any(cell.strip() for cell in cells):
            continue
        if "count" in layout.columns and _starts_another_table(cells):
            note(f"line {number}: another table of the export starts here. The rest is skipped.")
            return
        if "count" in layout.columns and len(cells) == layout.width + 1 and not cells[layout.columns["query"]].strip():
            continue  # Google Analytics labels its row of totals in a cell past the last column.
        if any(cell.strip() for cell in cells[layout.width :]):
            raise BadLine(
                number, f"{len(cells)} columns, not {layout.width}. Quote a query that holds {layout.delimiter!r}."
            )
        if len(cells) <= layout.columns["query"]:
            raise BadLine(number, f"{len(cells)} of {layout.width} columns, and the query is not among them.")
        row = {name: cells[at].strip() for name, at in layout.columns.items() if at < len(cells)}
        if len(row) > 1 and all(_is_heading(cell, name) for name, cell in row.items()):
            continue  # The header again, where two files were joined.
        if not row["query"]:
            note(f"line {number}: no query. Such rows are skipped.")
            continue
        time, count = read_time(row.get("time", "")), _count(row["count"], number) if "count" in row else None
        # Beside a count, a page is the site's own on which the search was made.
        page = _page(row.get("page", ""), first_page, number) if count is None else 1
        yield Logged(row["query"], page, user=row.get("user") or None, time=time, count=count)


def _is_heading(cell: str, column: str) -> bool:
    return column_of(cell) == column or (column == "count" and bool(_NEARLY_COUNTS.fullmatch(_plain(cell))))


def _starts_another_table(cells: Sequence[str]) -> bool:
    names = list(map(column_of, cells))
    is_header = "count" in names and "query" not in names and all(whole_number(cell) is None for cell in cells)
    return is_header or cells[0].startswith("# ")


def _count(cell: str, number: int) -> int:
    if (count := whole_number(cell)) is None:
        raise BadLine(number, f"the count {cell[:40]!r} is not a whole number.")
    return count


def rows_of(lines: Iterable[Line], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    if layout.delimiter == "\t":
        for line in lines:
            yield line.number, [_unquoted(cell, layout.quotes_all) for cell in line.text.split("\t")]
        return
    spanned: list[int] = []

    def texts() -> Iterator[str]:
        for line in lines:
            spanned.append(line.number)
            yield line.text + "\n"

    try:
        for cells in csv.reader(texts(), delimiter=layout.delimiter, skipinitialspace=True, strict=True):
            yield spanned[0], cells
            spanned.clear()
    except csv.Error as error:
        raise BadLine(spanned[0], f'broken quoting ({error}). A quote inside a quoted cell is written "".') from None


def _unquoted(cell: str, quotes_all: bool) -> str:
    """In TSV, quotes are the user's own (a phrase), unless a spreadsheet has plainly added them."""
    match = _QUOTED.fullmatch(cell)
    return match[1].replace('""', '"') if match and (quotes_all or '""' in match[1]) else cell


def _page(cell: str, first_page: int, number: int) -> int:
    if not cell:
        return 1
    match = re.fullmatch(r"\+?([0-9]{1,9})([.,]0+)?", cell)
    if not match:
        raise BadLine(number, f"the page {cell[:40]!r} is not a whole number.")
    if int(match[1]) < first_page:
        raise BadLine(number, "page 0. If this log counts pages from 0, say so with --first-page 0.")
    return int(match[1]) - first_page + 1


def cells_of(text: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [text]


@lru_cache(maxsize=1024)
def column_of(heading: str) -> str | None:
    return _NAMES.get(_plain(heading))


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _most_have(lines: Sequence[Line], delimiter: str, width: int) -> bool:
    return 2 * sum(len(cells_of(line.text, delimiter)) == width for line in lines) > len(lines)

"""Any query log, as a stream of entries. The format is told from its first lines."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path

from cachetools import LRUCache
from msgspec.structs import replace

from sidecar.errors import UserError
from sidecar.replay.access_logs import is_access_line, read_access_line, read_access_log
from sidecar.replay.counts import are_counted_lines, read_counted_lines, with_repeats
from sidecar.replay.detection import detect
from sidecar.replay.dev_tools import read_dev_tools
from sidecar.replay.formats import DESCRIPTIONS, Format
from sidecar.replay.json_logs import read_entry, read_export, read_ndjson
from sidecar.replay.lines import BadLine, Line, read_lines
from sidecar.replay.logged import Logged, Note, search_body_in, search_of
from sidecar.replay.records import Records
from sidecar.replay.slow_logs import find_columns, read_columns, read_slow_log
from sidecar.replay.slow_searches import whole_searches
from sidecar.replay.tables import find_layout, read_table
from sidecar.telemetry.query_log import log_files

_SAMPLE = 40
_MAX_BLANK = 10_000
_TITLE_LINES = 5
_MAX_USERS = 100_000
# Text that was copied from Markdown has these round it.
_is_fence = re.compile(r"```\w*\s*").fullmatch
# What `grep -o` cuts out of a URL.
_is_parameter = re.compile(r"[?&]?(?:q|query|search|s|keywords?|term)=\S*").fullmatch
_is_body = re.compile(r'\{\s*"\w+"\s*:.*\}', re.DOTALL).fullmatch
_HEADERS = ("query", "queries", "search term", "search terms", "search_term")


@dataclass
class QueryLog:
    path: Path
    """A file, `-` for standard input, or the sidecar's `state_dir`."""
    format: Format = Format.AUTO
    encoding: str | None = None
    first_page: int = 1
    repeats_are_pages: bool = False
    detected: Format = Format.AUTO
    """What the last reading took it for."""
    _notes: dict[str, tuple[str, int]] = field(default_factory=dict)

    @property
    def is_rereadable(self) -> bool:
        return str(self.path) != "-" and (self.path.is_file() or self.path.is_dir())

    @property
    def notes(self) -> list[str]:
        """What the last reading skipped or assumed."""
        return [first if n == 1 else f"{first} ({n:,} lines)" for first, n in self._notes.values()]

    def __iter__(self) -> Iterator[Logged]:
        self._notes.clear()
        entries = chain.from_iterable(map(self._read, log_files(self.path) if self.path.is_dir() else [self.path]))
        empty = True
        for entry in _with_pages(entries) if self.repeats_are_pages else entries:
            empty = False
            yield entry
        if empty:
            raise UserError(
                "\n".join(
                    [
                        f"{self.path} holds no searches. It was read as {DESCRIPTIONS.get(self.detected, 'empty')}.",
                        *self.notes,
                    ]
                )
            )

    def _note(self, text: str) -> None:
        kind = text.partition(": ")[2]
        first, count = self._notes.get(kind, (text, 0))
        self._notes[kind] = first, count + 1

    def _read(self, path: Path) -> Iterator[Logged]:
        try:
            lines = (line for line in read_lines(path, self.encoding, self._note) if not _is_fence(line.text))
            head, sample = [], []
            for line in lines:
                head.append(line)
                if line.text.strip(" \t,;"):
                    sample.append(line)
                if len(sample) == _SAMPLE or len(head) == _MAX_BLANK:
                    break
            entries = whole_searches(self._entries(chain(head, lines), sample), self._note)
            yield from with_repeats(entries, self._note)
        except BadLine as bad:
            raise UserError(f"{path}, {bad}") from None

    def _entries(self, lines: Iterable[Line], sample: Sequence[Line]) -> Iterator[Logged]:
        kind = self.detected = detect(sample) if self.format is Format.AUTO else self.format
        match kind:
            case Format.NDJSON:
                records = read_ndjson(self._after_the_title(lines, sample), Records(self.first_page, self._note))
                return self._with_requests(records)
            case Format.JSON:
                return self._with_requests(read_export(lines, Records(self.first_page, self._note)))
            case Format.SLOWLOG:
                if columns := find_columns(sample):
                    return read_columns(lines, columns, self._note)
                return read_slow_log(lines, partial(read_entry, Records(self.first_page, self._note)), self._note)
            case Format.ACCESS:
                return read_access_log(lines, self.first_page, self._note)
            case Format.DEVTOOLS:
                return read_dev_tools(lines, self._note)
            case Format.LINES:
                if self.format is Format.LINES:
                    return _one_a_line(lines, ())
                return self._with_requests(_one_a_line(lines, sample))
        if kind is Format.COUNTS and (are_counted_lines(sample) or not (sample and find_layout(sample))):
            return self._with_requests(read_counted_lines(lines))
        if not sample or (layout := find_layout(sample)) is None:
            raise BadLine(1, "no header with a column named `query`, and no rows of time, user and query.")
        self.detected = Format.COUNTS if "count" in layout.columns else Format.TABLE
        return self._with_requests(read_table(lines, layout, self.first_page, self._note))

    def _with_requests(self, entries: Iterator[Logged]) -> Iterator[Logged]:
        """What a record or a column calls a query may be a whole request."""
        return _as_requests(entries, self.first_page, self._note)

    def _after_the_title(self, lines: Iterable[Line], sample: Sequence[Line]) -> Iterator[Line]:
        first = next((line.number for line in sample[:_TITLE_LINES] if line.text.lstrip().startswith("{")), 0)
        if sample and sample[0].number < first:
            self._note(f"line {sample[0].number}: taken for a title, and skipped.")
        return (line for line in lines if line.number >= first)


def _one_a_line(lines: Iterable[Line], sample: Sequence[Line]) -> Iterator[Logged]:
    headers = (line for line in sample[:2] if line.text.strip(' \t"').lower() in _HEADERS)
    header = next((line.number for line in headers), 0)
    return (Logged(words) for number, text in lines if number > header and (words := text.strip()))


def _as_requests(entries: Iterator[Logged], first_page: int, note: Note) -> Iterator[Logged]:
    """Where most queries are URLs or bodies, they are requests. Among others, they are what a user pasted."""
    head = list(islice(entries, _SAMPLE))
    requests = sum(bool(is_access_line(e.words) or _is_parameter(e.words) or _is_body(e.words)) for e in head)
    if 2 * requests <= len(head):
        yield from chain(head, entries)
        return

    def note_row(text: str) -> None:
        note(text.replace("line", "query", 1))

    for number, entry in enumerate(chain(head, entries), 1):
        if entry.request is not None:
            yield entry
        elif _is_body(entry.words):
            yield replace(entry, words="", request=search_of("", search_body_in(entry.words) or entry.words.encode()))
        else:
            text = f"/?{entry.words.lstrip('?&')}" if _is_parameter(entry.words) else entry.words
            for found in read_access_line(number, text, first_page, note_row):
                yield replace(entry, words=found.words, page=max(entry.page, found.page), request=found.request)


def _with_pages(entries: Iterable[Logged]) -> Iterator[Logged]:
    """Some logs give no page. There, a user's immediate repeat is most likely the next one."""
    last: LRUCache[str | None, tuple[int, int]] = LRUCache(_MAX_USERS)
    for entry in entries:
        words, page = last.get(entry.user, (0, 0))
        if entry.words and words == hash(entry.words):
            entry = replace(entry, page=page + 1)
        last[entry.user] = hash(entry.words), entry.page
        yield entry

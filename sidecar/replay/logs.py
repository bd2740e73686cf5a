"""Any query log, as a stream of entries. The format is told from its first lines."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from cachetools import LRUCache
from msgspec.structs import replace

from sidecar.errors import UserError
from sidecar.replay.formats import Format
from sidecar.replay.lines import BadLine, Line, read_lines
from sidecar.replay.logged import Logged
from sidecar.replay.records import SLOW_LOG_LINE, read_ndjson, read_slow_log
from sidecar.replay.tables import find_layout, read_table
from sidecar.telemetry.query_log import log_files

_SAMPLE, _MAX_BLANK = 40, 10_000
_TITLE_LINES = 5
_MAX_USERS = 100_000
_JSON_OBJECT = re.compile(r'\s*\{\s*("[^"]*"\s*:|\}\s*$)')


@dataclass
class QueryLog:
    path: Path
    """A file, `-` for standard input, or the sidecar's `state_dir`."""
    format: Format = Format.AUTO
    encoding: str | None = None
    first_page: int = 1
    repeats_are_pages: bool = False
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
            raise UserError("\n".join([f"{self.path} holds no searches.", *self.notes]))

    def _note(self, text: str) -> None:
        kind = text.partition(": ")[2]
        first, count = self._notes.get(kind, (text, 0))
        self._notes[kind] = first, count + 1

    def _read(self, path: Path) -> Iterator[Logged]:
        try:
            lines = read_lines(path, self.encoding, self._note)
            head, sample = [], []
            for line in lines:
                head.append(line)
                if line.text.strip(" \t,;"):
                    sample.append(line)
                if len(sample) == _SAMPLE or len(head) == _MAX_BLANK:
                    break
            yield from self._entries(chain(head, lines), sample)
        except BadLine as bad:
            raise UserError(f"{path}, {bad}") from None

    def _entries(self, lines: Iterable[Line], sample: Sequence[Line]) -> Iterator[Logged]:
        kind = _detect(sample) if self.format is Format.AUTO else self.format
        if kind is Format.NDJSON:
            first = next((line.number for line in sample[:_TITLE_LINES] if line.text.lstrip().startswith("{")), 0)
            if sample and sample[0].number < first:
                self._note(f"line {sample[0].number}: taken for a title, and skipped.")
            return read_ndjson((line for line in lines if line.number >= first), self._note)
        if kind is Format.SLOWLOG:
            return read_slow_log(lines, self._note)
        if kind is not Format.LINES and sample and (layout := find_layout(sample)):
            return read_table(lines, layout, self.first_page, self._note)
        if kind is Format.TABLE:
            raise BadLine(1, "no header with a column named `query`, and no rows of time, user and query.")
        return _one_a_line(lines, sample if kind is Format.AUTO else ())


def _detect(sample: Sequence[Line]) -> Format:
    """AUTO is left for what is either a table or plain lines."""
    if sample and re.fullmatch(r"\s*(\[\s*(\{.*)?|\{)\s*", sample[0].text):
        raise BadLine(sample[0].number, "this is one JSON document. Write one request a line, as `jq -c '.[]'` does.")
    if sample and 2 * sum(bool(_JSON_OBJECT.match(line.text)) for line in sample) >= len(sample):
        return Format.NDJSON
    return Format.SLOWLOG if any(SLOW_LOG_LINE.search(line.text) for line in sample) else Format.AUTO


def _one_a_line(lines: Iterable[Line], sample: Sequence[Line]) -> Iterator[Logged]:
    headers = (line for line in sample[:2] if line.text.strip(' \t"').lower() in ("query", "queries"))
    header = next((line.number for line in headers), 0)
    return (Logged(words) for number, text in lines if number > header and (words := text.strip()))


def _with_pages(entries: Iterable[Logged]) -> Iterator[Logged]:
    """Some logs give no page. There, a user's immediate repeat is most likely the next one."""
    last: LRUCache[str | None, tuple[int, int]] = LRUCache(_MAX_USERS)
    for entry in entries:
        words, page = last.get(entry.user, (0, 0))
        if entry.words and words == hash(entry.words):
            entry = replace(entry, page=page + 1)
        last[entry.user] = hash(entry.words), entry.page
        yield entry

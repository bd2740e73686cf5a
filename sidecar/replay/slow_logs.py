"""The engine's slow logs, of shards or of whole requests: as it writes them, or inside a CSV export."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from cachetools import FIFOCache
from msgspec.structs import replace

from sidecar.replay.lines import Line
from sidecar.replay.logged import Logged, Note, is_search_body, read_time, search_of
from sidecar.replay.tables import Layout, cells_of, rows_of

SLOW_LOG_LINE = re.compile(r"took\[[\d.]+\w*\],.*?\bsource\[", re.DOTALL)
_JSON_FIELDS = (re.compile(r'[".]took(?:_millis)?"+\s*:'), re.compile(r'[".]source"+\s*:\s*"*\{'))
_SHARD = re.compile(r"\[(?P<index>[^\[\]]+)\]\[(?P<shard>\d+)\]")
_SHARD_AT_THE_END = re.compile(_SHARD.pattern + r":? *$")
_INDICES = re.compile(r"\bindices\[\[?([^\]]*)\]")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT[\d:.,]+")
_JSON_STRING_BODY = re.compile(r'(?:[^"\\]|\\.)*', re.DOTALL)
_OF_INDEXING = re.compile(r"indexing[._]slowlog|i\.i\.s\.")
# `aws logs --output text` puts a list's entries on one line.
_BETWEEN_ENTRIES = re.compile(r"\t(?=\[\d{4}-)")
# The fields of an entry in JSON or in columns: as OpenSearch and Elasticsearch 7 name them, and as ECS does.
SOURCE_FIELDS = ("source", "elasticsearch.slowlog.source", "elasticsearch.slowlog.source_query")
_MESSAGE_FIELDS = ("elasticsearch.slowlog.message", "message")
_INDEX_FIELDS = ("indices", "elasticsearch.index.name")
_LOGGER_FIELDS = ("component", "log.logger", "elasticsearch.slowlog.logger", "type", "event.dataset")
_TIME_FIELDS = ("timestamp", "@timestamp", "time")
# One search leaves a line for each shard and phase. Those this close together are taken for one search.
_ONE_SEARCH_SECONDS = 5
_RECENT_SEARCHES = 1000
_TITLE_LINES = 5
_DELIMITERS = ",;\t"
_DOUBLED_QUOTES = re.compile(r'\{\\?""\S')


class SlowSearches:
    def __init__(self, note: Note) -> None:
        self._note = note
        self._recent: FIFOCache[int, tuple[float, set[tuple[str, bool]]]] = FIFOCache(_RECENT_SEARCHES)
        self._of_shards: FIFOCache[int, tuple[float, int]] = FIFOCache(_RECENT_SEARCHES)
        """By body: when a shard last logged it, and how many such searches still lack their request's entry."""

    def read_fields(self, number: int, fields: Mapping[str, str], count: int | None = None) -> Iterator[Logged]:
        def first(names: Sequence[str]) -> str:
            return next((fields[name] for name in names if fields.get(name, "") not in ("", "-")), "")

        message, logger = first(_MESSAGE_FIELDS), " ".join(fields.get(name, "") for name in _LOGGER_FIELDS)
        if SLOW_LOG_LINE.search(message):
            yield from self.read_text(number, message, read_time(first(_TIME_FIELDS)))
            return
        if _OF_INDEXING.search(logger):
            self._note(f"line {number}: not a search slow log entry. Such lines are skipped.")
            return
        where = _SHARD.match(message)
        index = where["index"] if where else re.sub(r'[\[\]"\s]', "", first(_INDEX_FIELDS))
        shard = where["shard"] if where else fields.get("elasticsearch.shard.id")
        part = (shard, "fetch" in logger) if shard else None
        for entry in self._read(number, index, part, read_time(first(_TIME_FIELDS)), first(SOURCE_FIELDS)):
            yield replace(entry, count=count)

    def read_text(self, number: int, text: str, time: float | None = None) -> Iterator[Logged]:
        found = SLOW_LOG_LINE.search(text)
        if found is None or _OF_INDEXING.search(prefix := text[: found.start()]):
            self._note(f"line {number}: not a search slow log entry. Such lines are skipped.")
            return
        where, named, stamp = _SHARD_AT_THE_END.search(prefix), _INDICES.search(found[0]), _TIMESTAMP.search(prefix)
        index = where["index"] if where else named[1].replace(" ", "") if named else ""
        # Not every layout names the logger, but only the fetch phase has no total.
        is_fetch = ".fetch" in prefix or "total_hits[-1]" in found[0]
        part = (where["shard"], is_fetch) if where else None
        yield from self._read(number, index, part, read_time(stamp[0]) if stamp else time, text[found.end() :])

    def _read(
        self, number: int, index: str, part: tuple[str, bool] | None, time: float | None, source: str
    ) -> Iterator[Logged]:
        """`part` is a shard, and whether it is the fetch phase. It is None for a whole request."""
        if (body := _body_at_start(source)) is None:
            self._note(
                f"line {number}: the search's `source` is missing, cut short or no search. Such lines are skipped."
            )
            return
        if part is not None:
            began, parts = self._recent.get(hash((index, body)), (0.0, None))
            if parts is not None and part not in parts and abs((time or 0) - began) <= _ONE_SEARCH_SECONDS:
                parts.add(part)
                return
            self._recent[hash((index, body))] = time or 0, {part}
            self._of_shards[hash(body)] = time or 0, self._awaited(body, time) + 1
        elif awaited := self._awaited(body, time):
            # OpenSearch writes both logs to one file, and a request's entry follows those of its shards.
            self._of_shards[hash(body)] = time or 0, awaited - 1
            return
        if not index:
            self._note(f"line {number}: the log names no index. Without --index, such searches go to all indices.")
        yield Logged(request=search_of(index, body), time=time)

    def _awaited(self, body: bytes, time: float | None) -> int:
        last, searches = self._of_shards.get(hash(body), (0.0, 0))
        return searches if abs((time or 0) - last) <= _ONE_SEARCH_SECONDS else 0


def has_entry(text: str) -> bool:
    return bool(SLOW_LOG_LINE.search(text) or all(field.search(text) for field in _JSON_FIELDS))


def find_columns(sample: Sequence[Line]) -> Layout | None:
    """Of an export that has a column for each field, as Discover's has."""
    for at, line in enumerate(sample[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            names = [cell.strip(' "').lower().removeprefix("_source.") for cell in line.text.split(delimiter)]
            sources = [n for n, name in enumerate(names) if name in SOURCE_FIELDS]
            # Other exports have a `source` too: the file or the service that an entry came from.
            rows = (cells_of(row.text, delimiter) for row in sample[at + 1 :] if sources)
            if any(cells[n].startswith("{") for cells in rows for n in sources if n < len(cells)):
                return Layout(delimiter, {name: n for n, name in enumerate(names)}, len(names), line.number)
    return None


def read_columns(lines: Iterable[Line], layout: Layout, note: Note) -> Iterator[Logged]:
    searches = SlowSearches(note)
    if not layout.columns.keys() & {*_MESSAGE_FIELDS, "elasticsearch.shard.id", "indices"}:
        note(f"line {layout.header}: no column names the shard, so a search counts once for each shard and phase.")
    for number, cells in rows_of((line for line in lines if line.number > layout.header), layout):
        if any(cells):
            row = {name: cells[at].strip() for name, at in layout.columns.items() if at < len(cells)}
            yield from searches.read_fields(number, row)


def read_slow_log(
    lines: Iterable[Line], read_json: Callable[[int, str], Iterator[Logged]], note: Note
) -> Iterator[Logged]:
    """An entry may follow a prefix, such as a container's name or the time that an export adds."""
    searches = SlowSearches(note)
    for number, row in lines:
        text = _cell_of(row) if _DOUBLED_QUOTES.search(row) else row
        if not SLOW_LOG_LINE.search(text) and has_entry(text):
            yield from read_json(number, text[text.index("{") : text.rfind("}") + 1])
        elif text.strip(' \t,;"'):
            entries = _BETWEEN_ENTRIES.split(text)
            for entry in dict.fromkeys(filter(SLOW_LOG_LINE.search, entries)) or [text]:
                yield from searches.read_text(number, entry)


def _cell_of(row: str) -> str:
    """In CSV, the entry is the cell whose quotes are doubled."""
    for delimiter in _DELIMITERS:
        for cell in cells_of(row, delimiter):
            if has_entry(cell) and not _DOUBLED_QUOTES.search(cell):
                return cell
    return row


def _body_at_start(source: str) -> bytes | None:
    """Some layouts escape it as a JSON string's content."""
    with suppress(ValueError, RecursionError):
        if source.startswith('{\\"') and (escaped := _JSON_STRING_BODY.match(source)):
            source = json.loads(f'"{escaped[0]}"', strict=False)
        body, end = json.JSONDecoder().raw_decode(source)
        return source[:end].encode() if isinstance(body, dict) and is_search_body(body) else None
    return None

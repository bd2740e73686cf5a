"""The engine's slow logs, of shards or of whole requests: as it writes them, or inside a CSV export."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from msgspec.structs import replace

from sidecar.replay.lines import Line
from sidecar.replay.logged import Logged, Note, SlowPart, is_search_body, read_time, search_of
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
_TOTAL_FIELDS = ("total_shards", "elasticsearch.slowlog.total_shards")
_HITS_FIELDS = ("total_hits", "elasticsearch.slowlog.total_hits")
_MILLIS_FIELDS = ("took_millis", "elasticsearch.slowlog.took_millis")
_TOOK_FIELDS = ("took", "elasticsearch.slowlog.took")
_TOOK = re.compile(r"(\d+(?:\.\d+)?)(nanos|micros|ms|s|m|h)\b")
_UNITS = {"nanos": 1e-9, "micros": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_NUMBER = re.compile(r"\d{1,9}")
_TOTAL_SHARDS = re.compile(r"\btotal_shards\[(\d{1,9})\]")
_TITLE_LINES = 5
_DELIMITERS = ",;\t"
_DOUBLED_QUOTES = re.compile(r'\{\\?""\S')


class SlowEntries:
    def __init__(self, note: Note) -> None:
        self._note = note

    def read_fields(self, number: int, fields: Mapping[str, str], count: int | None = None) -> Iterator[Logged]:
        def first(names: Sequence[str]) -> str:
            return next((fields[name] for name in names if fields.get(name, "") not in ("", "-")), "")

        message, logger = first(_MESSAGE_FIELDS), " ".join(fields.get(name, "") for name in _LOGGER_FIELDS)
        if SLOW_LOG_LINE.search(message):
            yield from self.read_text(number, f"{logger} {message}", read_time(first(_TIME_FIELDS)))
            return
        if _OF_INDEXING.search(logger):
            self._note(f"line {number}: not a search slow log entry. Such lines are skipped.")
            return
        where, total = _SHARD.match(message), _NUMBER.fullmatch(first(_TOTAL_FIELDS))
        part = SlowPart(
            index=where["index"] if where else re.sub(r'[\[\]"\s]', "", first(_INDEX_FIELDS)),
            shard=where["shard"] if where else fields.get("elasticsearch.shard.id") or None,
            is_fetch="fetch" in logger or first(_HITS_FIELDS) == "-1",
            total_shards=int(total[0]) if total else None,
            line=number,
        )
        seconds = _seconds(f"{first(_TOOK_FIELDS)} {first(_MILLIS_FIELDS)}ms")
        for entry in self._read(number, part, read_time(first(_TIME_FIELDS)), first(SOURCE_FIELDS)):
            yield replace(entry, count=count, engine_seconds=seconds)

    def read_text(self, number: int, text: str, time: float | None = None) -> Iterator[Logged]:
        found = SLOW_LOG_LINE.search(text)
        if found is None or _OF_INDEXING.search(prefix := text[: found.start()]):
            self._note(f"line {number}: not a search slow log entry. Such lines are skipped.")
            return
        where, named, stamp = _SHARD_AT_THE_END.search(prefix), _INDICES.search(found[0]), _TIMESTAMP.search(prefix)
        total = _TOTAL_SHARDS.search(found[0])
        part = SlowPart(
            index=where["index"] if where else named[1].replace(" ", "") if named else "",
            shard=where["shard"] if where else None,
            # Not every layout names the logger, but only the fetch phase has no total.
            is_fetch=".fetch" in prefix or "total_hits[-1]" in found[0],
            total_shards=int(total[1]) if total else None,
            line=number,
        )
        for entry in self._read(number, part, read_time(stamp[0]) if stamp else time, text[found.end() :]):
            yield replace(entry, engine_seconds=_seconds(found[0]))

    def _read(self, number: int, part: SlowPart, time: float | None, source: str) -> Iterator[Logged]:
        if (body := _body_at_start(source)) is None:
            self._note(
                f"line {number}: the search's `source` is missing, cut short or no search. Such lines are skipped."
            )
            return
        yield Logged(request=search_of(part.index, body), time=time, part=part)


def _seconds(text: str) -> float | None:
    """The first duration in it."""
    return float(found[1]) * _UNITS[found[2]] if (found := _TOOK.search(text)) else None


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
    slow = SlowEntries(note)
    if not layout.columns.keys() & {*_MESSAGE_FIELDS, "elasticsearch.shard.id", "indices"}:
        note(f"line {layout.header}: no column names the shard, so a search counts once for each shard and phase.")
    for number, cells in rows_of((line for line in lines if line.number > layout.header), layout):
        if any(cells):
            row = {name: cells[at].strip() for name, at in layout.columns.items() if at < len(cells)}
            yield from slow.read_fields(number, row)


def read_slow_log(
    lines: Iterable[Line], read_json: Callable[[int, str], Iterator[Logged]], note: Note
) -> Iterator[Logged]:
    """An entry may follow a prefix, such as a container's name or the time that an export adds."""
    slow = SlowEntries(note)
    for number, row in lines:
        text = _cell_of(row) if _DOUBLED_QUOTES.search(row) else row
        if not SLOW_LOG_LINE.search(text) and has_entry(text):
            yield from read_json(number, text[text.index("{") : text.rfind("}") + 1])
        elif text.strip(' \t,;"'):
            entries = _BETWEEN_ENTRIES.split(text)
            for entry in dict.fromkeys(filter(SLOW_LOG_LINE.search, entries)) or [text]:
                yield from slow.read_text(number, entry)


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

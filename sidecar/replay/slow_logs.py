"""The engine's slow logs, of shards or of whole requests: as it writes them, or inside a CSV export."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from cachetools import FIFOCache

from sidecar.replay.lines import Line
from sidecar.replay.logged import Logged, Note, read_time, search_of

SLOW_LOG_LINE = re.compile(r"took\[[\d.]+\w*\],.*?\bsource\[", re.DOTALL)
SHARD = re.compile(r"\[(?P<index>[^\[\]]+)\]\[(?P<shard>\d+)\]")
_SHARD_AT_THE_END = re.compile(SHARD.pattern + r":? *$")
_INDICES = re.compile(r"\bindices\[\[?([^\]]*)\]")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT[\d:.,]+")
_JSON_STRING_BODY = re.compile(r'(?:[^"\\]|\\.)*', re.DOTALL)
# One search leaves a line for each shard and phase. Those this close together are taken for one search.
_ONE_SEARCH_SECONDS = 5
_RECENT_SEARCHES = 1000


class SlowSearches:
    def __init__(self, note: Note) -> None:
        self._note = note
        self._recent: FIFOCache[int, tuple[float, set[tuple[str, bool]]]] = FIFOCache(_RECENT_SEARCHES)

    def read_text(self, number: int, text: str) -> Iterator[Logged]:
        found = SLOW_LOG_LINE.search(text)
        if found is None or re.search(r"indexing|i\.i\.s\.", prefix := text[: found.start()]):
            self._note(f"line {number}: not a search slow log entry. Such lines are skipped.")
            return
        where, named, time = _SHARD_AT_THE_END.search(prefix), _INDICES.search(found[0]), _TIMESTAMP.search(prefix)
        index = where["index"] if where else named[1].replace(" ", "") if named else ""
        # Not every layout names the logger, but only the fetch phase has no total.
        is_fetch = ".fetch" in prefix or "total_hits[-1]" in found[0]
        part = (where["shard"], is_fetch) if where else None
        yield from self.read(number, index, part, read_time(time[0]) if time else None, text[found.end() :])

    def read(
        self, number: int, index: str, part: tuple[str, bool] | None, time: float | None, source: str
    ) -> Iterator[Logged]:
        """`part` is a shard, and whether it is the fetch phase. It is None for a whole request."""
        if (body := _body_at_start(source)) is None:
            self._note(f"line {number}: the search's `source` is missing or cut short. Such lines are skipped.")
            return
        if part is not None:
            began, parts = self._recent.get(hash((index, body)), (0.0, None))
            if parts is not None and part not in parts and abs((time or 0) - began) <= _ONE_SEARCH_SECONDS:
                parts.add(part)
                return
            self._recent[hash((index, body))] = time or 0, {part}
        if not index:
            self._note(f"line {number}: the log names no index. Without --index, such searches go to all indices.")
        yield Logged(request=search_of(index, body), time=time)


def read_slow_log(lines: Iterable[Line], note: Note) -> Iterator[Logged]:
    searches = SlowSearches(note)
    for number, text in lines:
        if text.strip():
            yield from searches.read_text(number, _cell_of(text) if 'source[{""' in text else text)


def _cell_of(row: str) -> str:
    """In CSV, the entry is the cell whose quotes are doubled."""
    for delimiter in ",;\t":
        with suppress(csv.Error):
            for cell in next(csv.reader([row], delimiter=delimiter, skipinitialspace=True)):
                if SLOW_LOG_LINE.search(cell) and 'source[{""' not in cell:
                    return cell
    return row


def _body_at_start(source: str) -> bytes | None:
    """Some layouts escape it as a JSON string's content."""
    with suppress(ValueError, RecursionError):
        if source.startswith('{\\"') and (escaped := _JSON_STRING_BODY.match(source)):
            source = json.loads(f'"{escaped[0]}"', strict=False)
        body, end = json.JSONDecoder().raw_decode(source)
        return source[:end].encode() if isinstance(body, dict) else None
    return None

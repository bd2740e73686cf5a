"""Logs in JSON: a record a line, or a whole export, as of CloudWatch or Query Insights. Records may lie deep in it."""

import json
import re
from collections.abc import Iterable, Iterator

import msgspec
from msgspec import Raw

from sidecar.replay.lines import BadLine, Line
from sidecar.replay.logged import Logged
from sidecar.replay.records import Records

_MAX_FILE = 256 << 20
_MAX_DEPTH = 8
_NOT_BLANK = re.compile(r"[^\s,]")
_LOG_LEVEL = re.compile(r'"(?:log\.)?level"\s*:')


def read_export(lines: Iterable[Line], records: Records) -> Iterator[Logged]:
    """It may be several documents, one after the other."""
    text, decoder, number, at = _whole(lines), json.JSONDecoder(object_pairs_hook=len), 1, 0
    while (start := found.start() if (found := _NOT_BLANK.search(text, at)) else -1) >= 0:
        try:
            end = decoder.raw_decode(text, start)[1]
        except json.JSONDecodeError as error:
            raise BadLine(error.lineno, f"this is not JSON: {error.msg}.") from None
        except RecursionError:
            raise BadLine(number, "this JSON is nested too deeply.") from None
        number += text.count("\n", at, start)
        yield from _entries_in(number, text[start:end].encode(), records)
        number, at = number + text.count("\n", start, end), end


def read_ndjson(lines: Iterable[Line], records: Records) -> Iterator[Logged]:
    is_console = False
    for number, text in lines:
        is_console = is_console or bool(not records.seen and _LOG_LEVEL.search(text))
        try:
            yield from _entries_in(number, text.strip().encode(), records) if text.strip() else ()
        except BadLine:
            if not (records.is_own_log or is_console) or _is_json(text):
                raise
            # A server's console has stack traces and the JVM's warnings between its entries.
            cause = "cut short, as after a crash" if records.is_own_log else "not JSON"
            records.note(f"line {number}: {cause}. Such lines are skipped.")


def read_entry(records: Records, number: int, text: str) -> Iterator[Logged]:
    """A record that was cut out of a line of some other format."""
    if text.startswith("{") and _is_json(text):
        yield from _entries_in(number, text.encode(), records)
    else:
        records.note(f"line {number}: its JSON is cut short. Such lines are skipped.")


def _entries_in(number: int, document: bytes, records: Records) -> Iterator[Logged]:
    try:
        msgspec.json.decode(document, type=dict[str, Raw] | list[Raw])
        seen = records.seen
        yield from _entries(number, document, records, 0, is_listed=False)
        if records.seen == seen:
            records.note(
                f"line {number}: this JSON has no `query`, `body` or `path`, and no log's entry. It is skipped."
            )
    except (ValueError, RecursionError) as error:
        raise BadLine(number, f"not a JSON request: {error}.") from None


def _entries(number: int, value: bytes, records: Records, depth: int, *, is_listed: bool) -> Iterator[Logged]:
    if depth > _MAX_DEPTH:
        return
    if value.startswith(b"["):
        items = msgspec.json.decode(value, type=list[Raw])
        are_queries = depth == 0 and _are_queries(items, records)
        for item in items:
            yield from _entries(number, bytes(item), records, depth + 1, is_listed=are_queries)
    elif value.startswith(b"{"):
        members = msgspec.json.decode(value, type=dict[str, Raw])
        if records.is_record(members):
            yield from records.read(number, value, members)
        else:
            # A hit may give its document again, in `fields` or `highlight`.
            for member in [members["_source"]] if "_source" in members else members.values():
                yield from _entries(number, bytes(member), records, depth + 1, is_listed=False)
    elif value.startswith(b'"'):
        text = msgspec.json.decode(value, type=str)
        if records.is_log_line(text):
            yield from records.read_log_line(number, text)
        elif text.lstrip().startswith('{"') and _is_json(text):
            yield from _entries(number, text.strip().encode(), records, depth + 1, is_listed=False)
        elif is_listed and text.strip():
            records.seen += 1
            yield Logged(text.strip())


def _are_queries(items: list[Raw], records: Records) -> bool:
    """Whether a list's strings are queries. Among a log's lines, the other strings are its other lines."""
    texts = [msgspec.json.decode(item, type=str) for item in items if bytes(item).startswith(b'"')]
    return not any(records.is_log_line(text) or text.startswith('{"') for text in texts)


def _is_json(text: str) -> bool:
    try:
        msgspec.json.decode(text, type=Raw)
    except (ValueError, RecursionError):
        return False
    return True


def _whole(lines: Iterable[Line]) -> str:
    texts, size = [], 0
    for number, text in lines:
        texts.append(text)
        if (size := size + len(text)) > _MAX_FILE:
            raise BadLine(number, "this JSON is over 256 MB long. Write one record a line, as `jq -c '.[]'` does.")
    return "\n".join(texts)

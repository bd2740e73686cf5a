"""Logs of whole requests: NDJSON, the engine's search slow log, and the sidecar's own query log."""

import re
from collections.abc import Callable, Iterable, Iterator
from urllib.parse import quote

import msgspec
from cachetools import FIFOCache
from msgspec import Raw, Struct, field

from sidecar.replay.lines import BadLine, Line
from sidecar.replay.logged import Logged, read_time
from sidecar.search.messages import Request
from sidecar.search.routes import route_of
from sidecar.telemetry.query_log import FORMAT_VERSION

SLOW_LOG_LINE = re.compile(r"\[(?P<index>[^\[\]]+)\]\[(?P<shard>\d+)\]:? took\[")
_SLOW_LOG_SOURCE = re.compile(r"source\[(\{.*\})\],?(?: id\[.*\],?)?\s*$")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT[\d:.,]+")
_SHARD = re.compile(r"\[(?P<index>[^\[\]]+)\]\[(?P<shard>\d+)\]")
_SEARCH_KEYS = frozenset(
    "query aggs aggregations suggest size from sort _source highlight post_filter track_total_hits collapse".split()
)
_MSEARCH_HEADER_KEYS = frozenset({"index", "routing", "preference", "search_type"})
_BULK_ACTIONS = frozenset({"index", "create", "update", "delete"})
# One search leaves a line for each shard and phase. Those this close together are taken for one search.
_ONE_SEARCH_SECONDS = 5
_RECENT_SEARCHES = 1000


class _Record(Struct):
    sidecar_query_log: int | None = None
    method: str = "POST"
    path: str | None = None
    url: str | None = None
    index: str | list[str] | None = None
    params: dict[str, str | int | bool] = {}
    body: Raw = Raw()
    query: Raw = Raw()
    page: int = 1
    user: str | int | None = None
    time: str | float | None = None
    timestamp: str | float | None = None
    answer_bytes: int | None = None
    engine_seconds: float | None = None


class _SlowRecord(Struct):
    source: str = ""
    message: str = ""
    component: str = ""
    timestamp: str = ""
    ecs_source: str = field(default="", name="elasticsearch.slowlog.source")
    ecs_message: str = field(default="", name="elasticsearch.slowlog.message")
    ecs_component: str = field(default="", name="log.logger")
    ecs_timestamp: str = field(default="", name="@timestamp")


class _SlowSearches:
    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self._recent: FIFOCache[int, tuple[float, set[tuple[str, str, bool]]]] = FIFOCache(_RECENT_SEARCHES)

    def read(self, number: int, index: str, shard: str, logger: str, time: str, source: str) -> Iterator[Logged]:
        try:
            msgspec.json.decode(source, type=dict[str, Raw])
        except ValueError:
            self._note(f"line {number}: the slow log's `source` is missing or cut short. Such lines are skipped.")
            return
        moment, part = read_time(time), (index, shard, "fetch" in logger)
        began, parts = self._recent.get(hash((index, source)), (0.0, None))
        if parts is not None and part not in parts and (moment or 0) - began <= _ONE_SEARCH_SECONDS:
            parts.add(part)
            return
        self._recent[hash((index, source))] = moment or 0, {part}
        yield Logged(request=search_request(f"/{in_url(index)}/_search", source.encode()), time=moment)


def in_url(index: str) -> str:
    return quote(index, safe=",*")


def search_request(url: str, body: bytes, method: str = "POST") -> Request:
    media_type = "application/x-ndjson" if route_of(method, url).endpoint == "_msearch" else "application/json"
    return Request(method, url, (("Content-Type", media_type),) if body else (), body)


def read_slow_log(lines: Iterable[Line], note: Callable[[str], None]) -> Iterator[Logged]:
    searches = _SlowSearches(note)
    for number, text in lines:
        if head := SLOW_LOG_LINE.search(text):
            source, prefix = _SLOW_LOG_SOURCE.search(text, head.end()), text[: head.start()]
            time = _TIMESTAMP.search(prefix)
            # Not every layout names the logger, but only the fetch phase has no total.
            phase = "fetch" if ".fetch" in prefix or "total_hits[-1]" in text.partition("source[")[0] else "query"
            where = head["index"], head["shard"], phase
            yield from searches.read(number, *where, time[0] if time else "", source[1] if source else "")
        elif text.strip():
            note(f"line {number}: not a search slow log entry. Such lines are skipped.")


def read_ndjson(lines: Iterable[Line], note: Callable[[str], None]) -> Iterator[Logged]:
    searches, own_log = _SlowSearches(note), False
    header: _Record | None = None
    for number, text in lines:
        if not (text := text.strip()):
            continue
        try:
            keys = msgspec.json.decode(text, type=dict[str, Raw])
            if keys.keys() & {"took", "elasticsearch.slowlog.took"}:
                yield from _slow_record(number, msgspec.json.decode(text, type=_SlowRecord), searches)
                continue
            if len(keys) == 1 and keys.keys() < _BULK_ACTIONS and bytes(*keys.values()).startswith(b"{"):
                raise BadLine(number, "this is a bulk action. Replay sends searches only.")
            record = msgspec.json.decode(text, type=_Record)
        except (ValueError, RecursionError) as error:
            if not own_log:
                raise BadLine(number, f"not a JSON request: {error}.") from None
            note(f"line {number}: cut short, as after a crash. Such lines are skipped.")
            continue
        own_log = record.sidecar_query_log is not None
        if (record.sidecar_query_log or 0) > FORMAT_VERSION:
            raise BadLine(number, f"query log format {record.sidecar_query_log} needs a newer sidecar.")
        if header is None and keys.keys() <= _MSEARCH_HEADER_KEYS:
            header = record
        elif logged := _entry(number, text, record, header, not keys or bool(keys.keys() & _SEARCH_KEYS), note):
            header = None
            yield logged


def _slow_record(number: int, record: _SlowRecord, searches: _SlowSearches) -> Iterator[Logged]:
    where = _SHARD.search(record.message or record.ecs_message)
    if where is None:
        raise BadLine(number, "a slow log entry whose `message` names no index and shard.")
    source = record.source or record.ecs_source
    if source.startswith('{\\"'):  # Some versions escape it twice.
        source = msgspec.json.decode(f'"{source}"', type=str)
    logger, time = record.component or record.ecs_component, record.timestamp or record.ecs_timestamp
    return searches.read(number, where["index"], where["shard"], logger, time, source)


def _entry(
    number: int, text: str, record: _Record, header: _Record | None, is_body: bool, note: Callable[[str], None]
) -> Logged | None:
    user = None if record.user is None else str(record.user)
    time = read_time(str(record.time or record.timestamp))
    if bytes(record.query).startswith(b'"'):
        if record.page < 1:
            raise BadLine(number, "`page` counts from 1.")
        return Logged(msgspec.json.decode(record.query, type=str), record.page, user=user, time=time)
    url, index = record.path or record.url, (header or record).index
    if record.body or url:
        body = _body(record.body)
    elif is_body:
        members = msgspec.json.decode(text, type=dict[str, Raw])
        beside = members.keys() & {"index", "user", "time", "timestamp"}
        body = msgspec.json.encode({k: v for k, v in members.items() if k not in beside}) if beside else text.encode()
    else:
        raise BadLine(number, "this object has no `query`, `body` or `path`.")
    if url is None:
        url = f"/{in_url(index if isinstance(index, str) else ','.join(index))}/_search" if index else "/_search"
    # The host in a log is never contacted.
    url = "/" + quote(re.sub(r"^https?://[^/]*", "", url).lstrip("/"), safe="/?&=%,*:+@!$'()")
    for name, value in record.params.items():
        spelt = str(value).lower() if isinstance(value, bool) else str(value)
        url += f"{'&' if '?' in url else '?'}{quote(name)}={quote(spelt)}"
    method = record.method.upper()
    route = route_of(method, url)
    if route.endpoint is None or route.bypass or re.search(r"[?&]scroll=", url):
        note(f"line {number}: not a plain search. Writes, scrolls and other APIs are skipped.")
        return None
    request = search_request(url, body, method)
    return Logged("", 1, request, user, time, record.answer_bytes, record.engine_seconds)


def _body(raw: Raw) -> bytes:
    body = bytes(raw)
    if body.startswith(b'"'):
        return msgspec.json.decode(body, type=str).encode()
    if body.startswith(b"["):
        return b"".join(bytes(line) + b"\n" for line in msgspec.json.decode(body, type=list[Raw]))
    return b"" if body == b"null" else body

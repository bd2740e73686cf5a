"""One JSON record: a request, a user's words, an entry of a slow log or an access log, or one of the top queries."""

import re
from collections.abc import Iterator, Mapping
from urllib.parse import quote

import msgspec
from msgspec import Raw, Struct, field

from sidecar.replay.access_logs import Accessed, entries_of, is_access_line, read_access_line
from sidecar.replay.lines import BadLine
from sidecar.replay.logged import Logged, Note, in_url, logged_request, read_time
from sidecar.replay.slow_logs import SHARD, SLOW_LOG_LINE, SlowSearches
from sidecar.telemetry.query_log import FORMAT_VERSION

Members = Mapping[str, Raw]

_SEARCH_KEYS = frozenset(
    "query aggs aggregations suggest size from sort _source highlight post_filter track_total_hits collapse".split()
)
_MSEARCH_HEADER_KEYS = frozenset({"index", "routing", "preference", "search_type"})
_BULK_ACTIONS = frozenset({"index", "create", "update", "delete"})
_URL_KEYS = frozenset({"path", "url", "uri", "request_uri"})
_SOURCE_KEYS = frozenset({"source", "elasticsearch.slowlog.source"})
_BESIDE_A_SOURCE = frozenset({"took", "took_millis", "elasticsearch.slowlog.took", "indices", "measurements"})
# Other names for the user's words.
_WORDS_KEYS = ("query", "q", "search_term", "keyword", "term", "key")


class _Record(Struct):
    sidecar_query_log: int | None = None
    method: str | None = None
    request_method: str | None = None
    path: str | None = None
    url: str | None = None
    uri: str | None = None
    request_uri: str | None = None
    args: str = ""
    index: str | list[str] | None = None
    params: dict[str, str | int | bool] = {}
    body: Raw = Raw()
    request_body: Raw = Raw()
    page: int = 1
    count: int | None = None
    doc_count: int | None = None
    user: str | int | None = None
    time: str | float | None = None
    timestamp: str | float | None = None
    answer_bytes: int | None = None
    engine_seconds: float | None = None


class _Slow(Struct):
    """Also one of the top queries, which has `indices`."""

    source: Raw = Raw()
    indices: str | list[str] = ""
    message: str = ""
    component: str = ""
    timestamp: str | float = ""
    ecs_source: Raw = field(default=Raw(), name="elasticsearch.slowlog.source")
    ecs_message: str = field(default="", name="elasticsearch.slowlog.message")
    ecs_component: str = field(default="", name="log.logger")
    ecs_timestamp: str = field(default="", name="@timestamp")


class Records:
    """Each method raises `ValueError` for a member of the wrong type."""

    def __init__(self, first_page: int, note: Note) -> None:
        self._first_page, self.note, self._slow = first_page, note, SlowSearches(note)
        self._header: _Record | None = None
        self.is_own_log, self.seen = False, 0
        """`seen` counts the records and the lines of logs, also those that gave no search."""

    def is_record(self, members: Members) -> bool:
        """Else it may hold some."""
        keys = members.keys()
        if _is_slow(members) or keys <= _MSEARCH_HEADER_KEYS or keys & {"sidecar_query_log", "body"}:
            return True
        if any(self.is_log_line(_text(members.get(name))) for name in ("message", "@message", "log", "request")):
            return False
        is_hit = keys >= {"_index", "_source"}
        has_url = any(_text(members.get(name)) for name in _URL_KEYS)
        return not is_hit and bool(keys & _SEARCH_KEYS or has_url or _words_in(members) or _is_bulk_action(members))

    def is_log_line(self, text: str) -> bool:
        return bool(SLOW_LOG_LINE.search(text) or (" HTTP/" in text and is_access_line(text)))

    def read_log_line(self, number: int, text: str) -> Iterator[Logged]:
        self.seen += 1
        if SLOW_LOG_LINE.search(text):
            return self._slow.read_text(number, text)
        return read_access_line(number, text, self._first_page, self.note)

    def read(self, number: int, whole: bytes, members: Members) -> Iterator[Logged]:
        self.seen += 1
        if _is_slow(members):
            yield from self._read_slow(number, msgspec.json.decode(whole, type=_Slow))
            return
        if _is_bulk_action(members):
            raise BadLine(number, "this is a bulk action. Replay sends searches only.")
        record = msgspec.json.decode(whole, type=_Record)
        self.is_own_log = record.sidecar_query_log is not None
        if (record.sidecar_query_log or 0) > FORMAT_VERSION:
            raise BadLine(number, f"query log format {record.sidecar_query_log} needs a newer sidecar.")
        if self._header is None and members.keys() <= _MSEARCH_HEADER_KEYS:
            self._header = record
            return
        header, self._header = self._header, None
        yield from self._read_search(number, whole, members, record, (header or record).index)

    def _read_slow(self, number: int, slow: _Slow) -> Iterator[Logged]:
        where, source = SHARD.search(slow.message or slow.ecs_message), slow.source or slow.ecs_source
        indices = slow.indices.strip("[]").replace(" ", "") if isinstance(slow.indices, str) else ",".join(slow.indices)
        part = (where["shard"], "fetch" in (slow.component or slow.ecs_component)) if where else None
        time = read_time(str(slow.timestamp or slow.ecs_timestamp))
        return self._slow.read(
            number, where["index"] if where else indices, part, time, _text(source) or bytes(source).decode()
        )

    def _read_search(
        self, number: int, whole: bytes, members: Members, record: _Record, index: str | list[str] | None
    ) -> Iterator[Logged]:
        user, time = None if record.user is None else str(record.user), read_time(str(record.time or record.timestamp))
        count = record.doc_count if record.count is None else record.count
        if record.page < 1 or (count or 0) < 0:
            raise BadLine(number, "`page` counts from 1." if record.page < 1 else "a count cannot be negative.")
        url = record.request_uri or record.path or record.url or record.uri
        if (words := _words_in(members)) and not (url and "/_" in url):
            yield Logged(words, record.page, user=user, time=time, count=count)
            return
        body = _body(record.body or record.request_body) if record.body or url else _body_among(whole, members)
        method = (record.method or record.request_method or "POST").upper()
        if url is None:
            url = f"/{in_url(index if isinstance(index, str) else ','.join(index))}/_search" if index else "/_search"
        url = _with_parameters(url, record)
        if not re.search(r"(?:^|/)_", url) or "status" in members:  # It is of an access log.
            yield from entries_of(Accessed(number, method, url, body, user, time), self._first_page, self.note)
        elif request := logged_request(number, method, url, body, self.note):
            yield Logged("", 1, request, user, time, record.answer_bytes, record.engine_seconds, count)


def _text(raw: Raw | None) -> str:
    """Empty unless it is a string."""
    return msgspec.json.decode(raw, type=str) if raw is not None and bytes(raw).startswith(b'"') else ""


def _words_in(members: Members) -> str:
    names = _WORDS_KEYS if "doc_count" in members else _WORDS_KEYS[:-1]
    return next(filter(None, (_text(members.get(name)) for name in names)), "")


def _is_slow(members: Members) -> bool:
    return bool(members.keys() & _SOURCE_KEYS and members.keys() & _BESIDE_A_SOURCE)


def _is_bulk_action(members: Members) -> bool:
    return len(members) == 1 and members.keys() < _BULK_ACTIONS and bytes(*members.values()).startswith(b"{")


def _with_parameters(url: str, record: _Record) -> str:
    pairs = [record.args] if record.args and "?" not in url else []
    for name, value in record.params.items():
        pairs.append(f"{quote(name)}={quote(str(value).lower() if isinstance(value, bool) else str(value))}")
    return url + "".join(f"{'&' if place or '?' in url else '?'}{pair}" for place, pair in enumerate(pairs))


def _body_among(whole: bytes, members: Members) -> bytes:
    beside = members.keys() & {"index", "user", "time", "timestamp", "count"}
    return msgspec.json.encode({k: v for k, v in members.items() if k not in beside}) if beside else whole


def _body(raw: Raw) -> bytes:
    body = bytes(raw)
    if body.startswith(b'"'):
        return _text(raw).encode() if body != b'"-"' else b""
    if body.startswith(b"["):
        return b"".join(bytes(line) + b"\n" for line in msgspec.json.decode(body, type=list[Raw]))
    return b"" if body == b"null" else body

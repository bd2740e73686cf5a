"""One JSON record: a request, a user's words, an entry of a slow log or an access log, or one of the top queries."""

import re
from collections.abc import Iterator, Mapping
from urllib.parse import quote

import msgspec
from msgspec import Raw, Struct

from sidecar.replay.access_logs import (
    STATUS_FIELDS,
    Accessed,
    accessed_in,
    entries_of,
    is_access_line,
    read_access_line,
)
from sidecar.replay.counts import whole_number
from sidecar.replay.lines import BadLine
from sidecar.replay.logged import Logged, Note, in_url, is_search_body, logged_request, read_time, search_body_in
from sidecar.replay.slow_logs import SLOW_LOG_LINE, SOURCE_FIELDS, SlowEntries
from sidecar.replay.tables import column_of
from sidecar.telemetry.query_log import FORMAT_VERSION

Members = Mapping[str, Raw]

_BESIDE_A_BODY = frozenset({"index", "user", "time", "timestamp", "count"})
_MSEARCH_HEADER_KEYS = frozenset({"index", "routing", "preference", "search_type"})
_BULK_ACTIONS = frozenset({"index", "create", "update", "delete"})
_URL_KEYS = frozenset({"path", "url", "uri", "request_uri"})
_LINE_KEYS = ("message", "@message", "log", "request")
# Objects whose members count as the record's own: Caddy's and Google's request, and the fields of ECS.
_REQUEST_KEYS = ("request", "httpRequest")
_ECS_KEYS = ("elasticsearch", "log", "event")
_BESIDE_A_SOURCE = frozenset({"took", "took_millis", "indices", "measurements", "elasticsearch.slowlog.took"})
# Other names for the user's words.
_WORDS_KEYS = ("query", "q", "search_term", "keyword", "term")
_is_query_string = re.compile(r"\w+=").match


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
    user: str | int | None = None
    time: str | float | None = None
    timestamp: str | float | None = None
    answer_bytes: int | None = None
    engine_seconds: float | None = None


class _Measurement(Struct):
    count: int = 1


class Records:
    """Each method raises `ValueError` for a member of the wrong type."""

    def __init__(self, first_page: int, note: Note) -> None:
        self._first_page, self.note, self._slow = first_page, note, SlowEntries(note)
        self._header: _Record | None = None
        self.is_own_log, self.seen = False, 0
        """`seen` counts the records and the lines of logs, also those that gave no search."""

    def is_record(self, members: Members) -> bool:
        """Else it may hold some."""
        keys = members.keys()
        if _is_slow(members) or keys <= _MSEARCH_HEADER_KEYS or keys & {"sidecar_query_log", "body"}:
            return True
        if keys >= {"_index", "_source"}:
            return False
        has_url = any(_text(members.get(name)) for name in _URL_KEYS)
        is_search = has_url or _is_body(members) or _words_in(members) is not None
        return bool(is_search or _accessed(0, members) or self._line_in(members) or _is_bulk_action(members))

    def _line_in(self, members: Members) -> str:
        return next(filter(self.is_log_line, (_text(members.get(name)) for name in _LINE_KEYS)), "")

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
            yield from self._read_slow(number, members)
        elif request := _accessed(number, members):
            yield from entries_of(request, self._first_page, self.note)
        elif SLOW_LOG_LINE.search(_text(members.get("message"))):  # Other members may give its phase and time.
            yield from self._slow.read_fields(number, _fields_of(members))
        elif line := self._line_in(members):
            yield from self.read_log_line(number, line)
        else:
            yield from self._read_request(number, whole, members)

    def _read_request(self, number: int, whole: bytes, members: Members) -> Iterator[Logged]:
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

    def _read_slow(self, number: int, members: Members) -> Iterator[Logged]:
        """Also one of the top queries, which has `measurements`."""
        measured = msgspec.json.decode(members.get("measurements", b"{}"), type=dict[str, _Measurement])
        count = max((measurement.count for measurement in measured.values()), default=1)
        if count > 1:
            self.note(f"line {number}: a group's one example is repeated for all its searches. That overstates hits.")
        return self._slow.read_fields(number, _fields_of(members), count if count > 1 else None)

    def _read_search(
        self, number: int, whole: bytes, members: Members, record: _Record, index: str | list[str] | None
    ) -> Iterator[Logged]:
        user, time = None if record.user is None else str(record.user), read_time(str(record.time or record.timestamp))
        count = _count_in(members)
        if record.page < 1:
            raise BadLine(number, "`page` counts from 1.")
        url = record.request_uri or record.path or record.url or record.uri
        engine_url = url if url and "/_" in url else ""
        words, body = _words_in(members), _body(record.body or record.request_body)
        if not body and (held := _body_in_query(members)):
            words, body, url = None, held, engine_url or None
        elif words and engine_url and _is_query_string(words):
            record.args, words = record.args or words, None
        elif engine_url and (body or not words or "?" in engine_url or record.args or record.params):
            words = None
        if words is not None:
            entry = Logged(words, record.page, user=user, time=time, count=count)
            yield from self._read_words(number, entry, names_index=bool(index or engine_url))
            return
        if not (record.body or url or body):
            body = _body_among(whole, members)
        method = (record.method or record.request_method or "POST").upper()
        if url is None:
            url = f"/{in_url(index if isinstance(index, str) else ','.join(index))}/_search" if index else "/_search"
        url = _with_parameters(url, record)
        if not re.search(r"(?:^|/)_", url):  # It is of an access log.
            yield from entries_of(Accessed(number, method, url, body, user, time), self._first_page, self.note)
        elif request := logged_request(number, method, url, body, self.note):
            yield Logged("", 1, request, user, time, record.answer_bytes, record.engine_seconds, count)

    def _read_words(self, number: int, entry: Logged, *, names_index: bool) -> Iterator[Logged]:
        if not entry.words.strip():
            self.note(f"line {number}: no query. Such rows are skipped.")
            return
        if names_index:
            self.note(f"line {number}: only its words are used, and not its index. Name that with --index.")
        yield entry


def _text(raw: Raw | None) -> str:
    """Empty unless it is a string."""
    return msgspec.json.decode(raw, type=str) if raw is not None and bytes(raw).startswith(b'"') else ""


def _spelled(raw: Raw) -> str:
    """A string's text, or any other value's JSON."""
    text = bytes(raw).decode()
    return _text(raw) if text.startswith('"') else "" if text == "null" else text


def _fields_of(members: Members) -> dict[str, str]:
    return {name: _spelled(value) for name, value in _dotted(members).items()}


def _members(raw: Raw | None) -> Members:
    """Empty unless it is an object."""
    return msgspec.json.decode(raw, type=dict[str, Raw]) if raw is not None and bytes(raw).startswith(b"{") else {}


def _dotted(members: Members) -> Members:
    """Filebeat nests the fields that the engine names with dots."""
    if "elasticsearch" not in members:
        return members
    flat = dict(members)
    for outer in _ECS_KEYS:
        for name, value in _members(members.get(outer)).items():
            flat[f"{outer}.{name}"] = value
            flat |= {f"{outer}.{name}.{inner}": leaf for inner, leaf in _members(value).items()}
    return flat


def _accessed(number: int, members: Members) -> Accessed | None:
    """None unless it is an access log's entry, which has the answer's status or a request line."""
    if "sidecar_query_log" in members:
        return None
    fields = {name.lower(): value for name, value in members.items()}
    for outer in _REQUEST_KEYS:
        fields |= {name.lower(): value for name, value in _members(members.get(outer)).items()}
    if not (fields.keys() & STATUS_FIELDS or "cs-uri-stem" in fields or _text(fields.get("request"))):
        return None
    if (words := _words_in(members)) and "=" not in words:  # A site's own log, with the words beside the URL.
        return None
    row = {name: _spelled(value) for name, value in fields.items()}
    return accessed_in(number, row | {"body": _body(fields["body"]).decode()} if "body" in fields else row)


def _words_in(members: Members) -> str | None:
    """Beside a count, they may have any name that a table's column of queries may have."""
    names = [name for name in _WORDS_KEYS if name in members]
    is_request = "body" in members or "sidecar_query_log" in members or _members(members.get("query"))
    if not is_request and any(column_of(name) == "count" for name in members):
        names += [name for name in members if column_of(name) == "query"]
    values = [_only_item(members[name]) for name in names]
    texts = [_text(value) for value in values if bytes(value).startswith(b'"')]
    return next(filter(None, texts), "") if texts else None


def _body_in_query(members: Members) -> bytes | None:
    """An application may log the whole body as its `query`, as a string or as an object."""
    query = members.get("query")
    if "query" in _members(query):  # No query clause has that name.
        return bytes(members["query"])
    return search_body_in(_text(query))


def _only_item(raw: Raw) -> Raw:
    """Search Console's API gives a row's query in a list of its dimensions."""
    items = msgspec.json.decode(raw, type=list[Raw]) if bytes(raw).startswith(b"[") else []
    return items[0] if len(items) == 1 else raw


def _count_in(members: Members) -> int | None:
    """A count may be in a string, as BigQuery and Matomo write it."""
    # In a log of single searches, `total` and the like are numbers of hits.
    is_one_search = bool(members.keys() & {"user", "time", "timestamp"})
    names = [name for name in members if column_of(name) == "count" and name != "total" and not is_one_search]
    text = _spelled(members["count"]) if "count" in members else _spelled(members[names[0]]) if names else ""
    if (count := whole_number(text)) is None and text and "count" in members:
        raise ValueError(f"the count {text[:40]!r} is negative or not a whole number")
    return count


def _is_body(members: Members) -> bool:
    own = {name: value for name, value in members.items() if name not in _BESIDE_A_BODY}
    return bool(own) and is_search_body(own)


def _is_slow(members: Members) -> bool:
    keys = _dotted(members).keys()
    return bool(not keys.isdisjoint(SOURCE_FIELDS) and keys & _BESIDE_A_SOURCE)


def _is_bulk_action(members: Members) -> bool:
    return len(members) == 1 and members.keys() < _BULK_ACTIONS and bytes(*members.values()).startswith(b"{")


def _with_parameters(url: str, record: _Record) -> str:
    pairs = [record.args] if record.args and "?" not in url else []
    for name, value in record.params.items():
        pairs.append(f"{quote(name)}={quote(str(value).lower() if isinstance(value, bool) else str(value))}")
    return url + "".join(f"{'&' if place or '?' in url else '?'}{pair}" for place, pair in enumerate(pairs))


def _body_among(whole: bytes, members: Members) -> bytes:
    beside = members.keys() & _BESIDE_A_BODY
    return msgspec.json.encode({k: v for k, v in members.items() if k not in beside}) if beside else whole


def _body(raw: Raw) -> bytes:
    body = bytes(raw)
    if body.startswith(b'"'):
        return _text(raw).encode() if body != b'"-"' else b""
    if body.startswith(b"["):
        return b"".join(bytes(line) + b"\n" for line in msgspec.json.decode(body, type=list[Raw]))
    return b"" if body == b"null" else body

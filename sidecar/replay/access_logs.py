"""Access logs of web servers and load balancers: of requests to the engine, or to a site's own search page."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit

from sidecar.replay.lines import Line
from sidecar.replay.logged import Logged, Note, logged_request, read_time
from sidecar.search.routes import route_of

_METHODS = "GET|POST|PUT|DELETE|HEAD|OPTIONS|PATCH"
_REQUEST_LINE = re.compile(rf"\b(?P<method>{_METHODS}) (?P<url>(?:https?:/)?/\S*) HTTP/[\d.]+")
# A list of URLs, each perhaps with its method.
_BARE_URL = re.compile(rf"\s*(?:(?P<method>{_METHODS}) +)?(?P<url>(?:https?://[^/\s]+)?/[^\s?]*\?\S+=\S*)\s*$")
_W3C_HEADER = "#Fields:"
_ADDRESS = re.compile(r"\b\d{1,3}(?:\.\d{1,3}){3}\b")
_COMMON_TIME = re.compile(r"\[(\d\d/\w{3}/\d{4}:[\d:]{8} [+-]\d{4})\]")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+)?")
_BODY = re.compile(r'\{\s*(?:\\x22|\\"|")')
_ENGINE_API = re.compile(r"/_[a-z]")
# The parameters in which search pages take their words, the likeliest first.
_WORDS = "q query search s keyword keywords term search_term searchterm search_query text k".split()


class Accessed(NamedTuple):
    line: int
    method: str
    url: str
    body: bytes
    user: str | None
    time: float | None


def is_access_line(text: str) -> bool:
    return bool(_REQUEST_LINE.search(text) or _BARE_URL.match(text) or text.startswith(_W3C_HEADER))


def read_access_log(lines: Iterable[Line], first_page: int, note: Note) -> Iterator[Logged]:
    fields: list[str] = []
    for number, text in lines:
        if text.startswith(_W3C_HEADER):
            fields = text.lower().split()[1:]
        elif text.strip() and not text.startswith("#"):
            yield from read_access_line(number, _as_common(fields, text) if fields else text, first_page, note)


def read_access_line(number: int, text: str, first_page: int, note: Note) -> Iterator[Logged]:
    if (found := _REQUEST_LINE.search(text) or _BARE_URL.match(text)) is None:
        note(f"line {number}: no request in it. Such lines are skipped.")
        return
    before, body = text[: found.start()], _body_in(text[found.end() :])
    address = _ADDRESS.search(before)
    request = Accessed(
        number, found["method"] or "GET", found["url"], body, address[0] if address else None, _time_in(before)
    )
    yield from entries_of(request, first_page, note)


def entries_of(request: Accessed, first_page: int, note: Note) -> Iterator[Logged]:
    number, method, url, body, user, time = request
    try:
        parts = urlsplit(url)
    except ValueError:
        return note(f"line {number}: no request in it. Such lines are skipped.")
    parameters = {name.lower(): values[0] for name, values in parse_qs(parts.query).items()}
    if not _ENGINE_API.search(parts.path):
        words = next((parameters[name].strip() for name in _WORDS if name in parameters), "")
        if not words:
            return note(f"line {number}: no search, and no parameter such as `q`. Such requests are skipped.")
        page = parameters.get("page", "")
        yield Logged(
            words, max(int(page) - first_page + 1, 1) if re.fullmatch("[0-9]{1,4}", page) else 1, None, user, time
        )
    elif route_of(method, parts.path).endpoint and not (body or parameters.keys() & {"q", "source"}):
        note(f"line {number}: a search whose body is not in the log. Such requests are skipped; a slow log has bodies.")
    elif search := logged_request(number, method, url, body, note):
        yield Logged(request=search, user=user, time=time)
    return None


def _as_common(fields: list[str], text: str) -> str:
    """Of the W3C's format, which IIS and CloudFront write."""
    row = dict(zip(fields, text.split(), strict=False))
    url = f"{row.get('cs-uri-stem', '')}?{row.get('cs-uri-query', '')}"
    return f"{row.get('c-ip', '')} {row.get('date')}T{row.get('time')} {row.get('cs-method', 'GET')} {url} HTTP/1.1"


def _time_in(text: str) -> float | None:
    if found := _COMMON_TIME.search(text):
        with suppress(ValueError):
            return datetime.strptime(found[1], "%d/%b/%Y:%H:%M:%S %z").timestamp()
    return read_time(found[0]) if (found := _ISO_TIME.search(text)) else None


def _body_in(rest: str) -> bytes:
    """nginx logs `$request_body` with its quotes escaped, in one of two ways. Empty unless it is whole."""
    if (start := _BODY.search(rest)) is None:
        return b""
    text = rest[start.start() :]
    with suppress(ValueError, RecursionError):
        if start[0].endswith("x22"):
            text = codecs.escape_decode(text.partition('"')[0].encode())[0].decode()
        elif start[0].endswith('\\"'):
            text = json.JSONDecoder(strict=False).raw_decode(f'"{text}"')[0]
        end = json.JSONDecoder().raw_decode(text)[1]
        return (text if text[end:].startswith("\n{") else text[:end]).encode()
    return b""

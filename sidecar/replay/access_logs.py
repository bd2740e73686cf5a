"""Access logs of web servers and load balancers: of requests to the engine, or to a site's own search page."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import parse_qs, urlsplit

from sidecar.query.routes import route_of
from sidecar.replay.lines import Line
from sidecar.replay.logged import Logged, Note, logged_request, read_time

_METHODS = "GET|POST|PUT|DELETE|HEAD|OPTIONS|PATCH"
_REQUEST_LINE = re.compile(rf"\b(?P<method>{_METHODS}) (?P<url>(?:https?:/)?/\S*) HTTP/[\d.]+")
# A list of URLs, each perhaps with its method.
_BARE_URL = re.compile(rf"\s*(?:(?P<method>{_METHODS}) +)?(?P<url>(?:https?://[^/\s]+)?/[^\s?]*\?\S+=\S*)\s*$")
_W3C_HEADER = "#Fields:"
_ADDRESS = re.compile(r"\b\d{1,3}(?:\.\d{1,3}){3}\b")
_COMMON_TIME = re.compile(r"\[(\d\d/\w{3}/\d{4}:[\d:]{8}(?: [+-]\d{4}|\.\d+))\]")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+)?")
_BODY = re.compile(r'\{\s*(?:\\x22|\\"|")')
_ENGINE_API = re.compile(r"/_[a-z]")
# The parameters in which search pages take their words, the likeliest first.
_WORDS = "q query search s keyword keywords term search_term searchterm search_query text k".split()
# Beside an image `q` is its quality, and beside a script `s` is no search either.
_STATIC_FILE = re.compile(r"\.(?:jpe?g|png|gif|webp|avif|svg|ico|css|js|woff2?)$", re.IGNORECASE)
_PARAMETERS = re.compile(r"[^\s{=]+=")
_ENCODED_TWICE = re.compile(r"%25(?=[0-9A-Fa-f]{2})")
# What nginx, Envoy, Caddy, Traefik, the W3C and Google's load balancers call each field, in lower case.
_FIELDS = {
    "status": "status response_code status_code downstreamstatus sc-status",
    "request": "request",
    "method": "method request_method requestmethod cs-method",
    "url": "request_uri requestpath requesturl path url uri cs-uri-stem",
    "parameters": "args query_string cs-uri-query query",
    "body": "request_body body",
    "user": "user client_ip remote_ip remote_addr remoteip clienthost c-ip",
    "time": "startutc start_time time_iso8601 time_local time timestamp @timestamp ts",
}
STATUS_FIELDS = frozenset(_FIELDS["status"].split())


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
            if not fields:
                yield from read_access_line(number, text, first_page, note)
            elif request := accessed_in(number, dict(zip(fields, text.split(), strict=False))):
                yield from entries_of(request, first_page, note)
            else:
                note(f"line {number}: no request in it. Such lines are skipped.")


def accessed_in(number: int, row: Mapping[str, str]) -> Accessed | None:
    """The request in an entry whose fields have names, if they give a URL."""

    def field(kind: str) -> str:
        return next((row[name] for name in _FIELDS[kind].split() if row.get(name, "") not in ("", "-")), "")

    line = _REQUEST_LINE.search(field("request"))
    method, url = (line["method"], line["url"]) if line else (field("method").upper() or "GET", field("url"))
    if not url:
        return None
    if "?" not in url and _PARAMETERS.match(parameters := field("parameters").removeprefix("?")):
        url += f"?{parameters}"
    if "x-edge-location" in row:  # CloudFront may encode the percent signs of a URL again.
        url = _ENCODED_TWICE.sub("%", url)
    time = read_time(f"{row['date']}T{field('time')}" if "date" in row else field("time"))
    return Accessed(number, method, url, field("body").encode(), field("user") or None, time)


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
        if not words or _STATIC_FILE.search(parts.path):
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


def _time_in(text: str) -> float | None:
    if found := _COMMON_TIME.search(text):
        return read_time(found[1])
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

"""From a log's entries to requests. A query's text only ever enters one as a JSON string."""

import json
from pathlib import Path

from msgspec.structs import replace

from sidecar.errors import UserError
from sidecar.query import strict_json
from sidecar.query.bypass import Bypass, Reason
from sidecar.query.messages import Request
from sidecar.query.parse import parse_msearch, parse_search
from sidecar.query.routes import route_of
from sidecar.query.strict_json import Json
from sidecar.query.templates import Search
from sidecar.replay.logged import Logged, in_url, search_request
from sidecar.text_files import read_text

PLACEHOLDER = "{{query}}"
_PREFERENCE = "sidecar-replay"


def template_for(field: str | None, file: Path | None) -> dict[str, Json]:
    if field and file:
        raise UserError("Give --field or --template, not both.")
    if file:
        return _read_template(file)
    if field:
        return {"query": {"match": {field: PLACEHOLDER}}}
    return {"query": {"multi_match": {"query": PLACEHOLDER, "lenient": True}}}


def _read_template(file: Path) -> dict[str, Json]:
    text = read_text(file)
    if PLACEHOLDER not in text:
        raise UserError(f'{file}: the template must have "{PLACEHOLDER}" where the words go.')
    try:
        json.loads(text)
        template = strict_json.decode_object(text.encode())
    except json.JSONDecodeError as error:
        hint = f' Write "{PLACEHOLDER}" in quotes.' if PLACEHOLDER in text[max(error.pos - 1, 0) :][:10] else ""
        raise UserError(f"{file}, line {error.lineno}: this is not JSON: {error.msg}.{hint}") from None
    except Bypass as bypass:
        raise UserError(f"{file}: the template must be one search body ({bypass}).") from None
    if not all(type(template.get(name, 0)) is int for name in ("from", "size")):
        raise UserError(f"{file}: `from` and `size` must be whole numbers. A log's pages are counted from them.")
    return template


class RequestMaker:
    def __init__(self, template: dict[str, Json], index: str | None, *, pinned: bool = False) -> None:
        """`index` replaces the one in the log. `pinned` sends every request to the same copy of each shard."""
        self._template, self._pinned = template, pinned
        self._prefix = f"/{in_url(index)}" if index else ""
        if route_of("POST", f"{self._prefix}/_search").endpoint is None:
            raise UserError(f"--index: {index!r} is not the name of an index, alias or pattern.")

    def __call__(self, entry: Logged) -> Request:
        request = entry.request or search_request("/_search", self._body(entry))
        path, mark, query_string = request.url.partition("?")
        if self._prefix:
            path = self._prefix + path[path.rindex("/") :]
        if self._pinned and path.endswith("/_msearch"):
            request = replace(request, body=_pin_items(request.body))
        elif self._pinned and "preference=" not in query_string:
            mark, query_string = "?", "&".join(filter(None, [query_string, f"preference={_PREFERENCE}"]))
        return replace(request, url=path + mark + query_string)

    def _body(self, entry: Logged) -> bytes:
        body = {name: _filled(value, entry.words) for name, value in self._template.items()}
        start, size = body.get("from", 0), body.get("size", 10)
        if entry.page > 1 and isinstance(start, int) and isinstance(size, int):
            body["from"] = start + (entry.page - 1) * size
        return strict_json.encode(body)


def _filled(value: Json, words: str) -> Json:
    if isinstance(value, dict):
        return {name: _filled(member, words) for name, member in value.items()}
    if isinstance(value, list):
        return [_filled(item, words) for item in value]
    return value.replace(PLACEHOLDER, words) if isinstance(value, str) else value


def _pin_items(body: bytes) -> bytes:
    lines = body.split(b"\n")
    try:
        for at in range(0, len(lines) - 1, 2):
            lines[at] = strict_json.encode({"preference": _PREFERENCE, **strict_json.decode_object(lines[at])})
    except Bypass:
        return body
    return b"\n".join(lines)


def searches_in(request: Request) -> list[Search | Reason]:
    route, query_string = route_of(request.method, request.url), request.url.partition("?")[2]
    try:
        if route.endpoint == "_msearch":
            return [item.search for item in parse_msearch(route.index, query_string, request.body)]
        return [parse_search(route.endpoint or "_search", route.index, query_string, request.body)]
    except Bypass as bypass:
        return [bypass.reason]

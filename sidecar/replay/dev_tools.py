"""Requests as the console of Dashboards or Kibana takes them: a method and a path, and then the body."""

import json
import re
from collections.abc import Iterable, Iterator

from sidecar.replay.lines import BadLine, Line
from sidecar.replay.logged import Logged, Note, logged_request

_REQUEST = re.compile(r"\s*(GET|POST|PUT|DELETE|HEAD|PATCH) +(\S.*?)(?: +(?:#|//).*| HTTP/[\d.]+)?\s*$", re.IGNORECASE)
_OF_AN_API = re.compile(r"(?:^|/)_[a-z]")
# Strings are matched so that what looks like a comment inside one is left alone.
_STRING_OR_COMMENT = re.compile(r'"""(.*?)"""|("(?:[^"\\\n]|\\.)*")|(?:#|//)[^\n]*|/\*.*?\*/', re.DOTALL)
_MAX_BODY = 16 << 20


def is_request_line(text: str) -> bool:
    return bool((found := _REQUEST.match(text)) and _OF_AN_API.search(found[2]))


def read_dev_tools(lines: Iterable[Line], note: Note) -> Iterator[Logged]:
    start: tuple[int, str, str] | None = None
    body, size, is_in_a_string = list[str](), 0, False
    for number, text in lines:
        if not is_in_a_string and (found := _REQUEST.match(text)):
            yield from _entries(*start, body, note) if start else ()
            start, body, size = (number, found[1].upper(), found[2]), [], 0
        elif start is not None:
            body.append(text)
            size, is_in_a_string = size + len(text), is_in_a_string != (text.count('"""') % 2 == 1)
            if size > _MAX_BODY:
                raise BadLine(start[0], "this request's body is over 16 MB long.")
    yield from _entries(*start, body, note) if start else ()


def _entries(number: int, method: str, url: str, lines: list[str], note: Note) -> Iterator[Logged]:
    if logged_request(number, method, url, b"", note) is None:
        return
    text = _STRING_OR_COMMENT.sub(
        lambda found: json.dumps(found[1]) if found[1] is not None else found[2] or "", "\n".join(lines)
    )
    objects, rest = [], text.strip()
    while rest:
        try:
            end = json.JSONDecoder().raw_decode(rest)[1]
        except (ValueError, RecursionError) as error:
            raise BadLine(number, f"this request's body is not JSON: {getattr(error, 'msg', error)}.") from None
        objects.append(re.sub(r"\s*\n\s*", " ", rest[:end]))
        rest = rest[end:].lstrip()
    body = "".join(f"{each}\n" for each in objects) if "_msearch" in url else " ".join(objects)
    yield Logged(request=logged_request(number, method, url, body.encode(), note))

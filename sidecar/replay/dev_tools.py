"""Requests as the console of Dashboards or Kibana takes them: a method and a path, and then the body.

The console also copies a request as a curl command. That is taken apart, and never run.
"""

import json
import re
import shlex
from collections.abc import Iterable, Iterator

from sidecar.replay.lines import BadLine, Line
from sidecar.replay.logged import Logged, Note, logged_request

_REQUEST = re.compile(
    r"\s*(GET|POST|PUT|DELETE|HEAD|PATCH) +(\S.*?)(?: +(?:#|//).*| +(\{\s*(?:[\"}].*)?)| HTTP/[\d.]+)?\s*$",
    re.IGNORECASE,
)
_OF_AN_API = re.compile(r"(?:^|/)_[a-z]")
# Strings are matched so that what looks like a comment inside one is left alone.
_STRING_OR_COMMENT = re.compile(r'"""(.*?)"""|("(?:[^"\\\n]|\\.)*")|(?:#|//)[^\n]*|/\*.*?\*/', re.DOTALL)
_MAX_BODY = 16 << 20
# Of one line: what opens a string or a comment that may go on in the next, and what hides such an opening.
_OPENING = re.compile(r'"""|/\*|"(?:[^"\\]|\\.)*"|(?:#|//).*')
_CLOSING = {'"""': '"""', "/*": "*/"}
_VARIABLE = re.compile(r"\$\{\w+\}")
_CURL = re.compile(r"\s*(?:\$ )?curl\s")
_CURL_URL = re.compile(r"(?:https?://)?[^/\s{]*(?:\$\{\w+\})?(/(?:[^\s?]*/)?_[a-z].*)")
_CURL_OPTION = re.compile(r"(-X|-d|--request|--json|--data(?:-raw|-binary)?)(?:(?<=-[Xd])(.+))?", re.DOTALL)
# A body from a file, or text that only a shell or curl would put together.
_NOT_LITERAL = re.compile(r"""\s(?:-d|--json|--data[\w-]*)\s*["']?[@$]|'"?\$[\w{(]|--data-urlencode|<<""")


def is_request_line(text: str) -> bool:
    return bool((found := _REQUEST.match(text)) and _OF_AN_API.search(found[2]))


def is_curl_line(text: str) -> bool:
    return bool(_CURL.match(text) and "/_" in text)


def read_dev_tools(lines: Iterable[Line], note: Note) -> Iterator[Logged]:
    for number, first, rest in _requests(lines):
        if found := _REQUEST.match(first):
            yield from _entries(number, found[1].upper(), found[2], [found[3] or "", *rest], note)
        else:
            yield from _curl_entries(number, [first.lstrip("$ \t"), *rest], note)


def _requests(lines: Iterable[Line]) -> Iterator[tuple[int, str, list[str]]]:
    """Each request's first line, with its number, and the lines up to the next."""
    start: Line | None = None
    body, size, closing = list[str](), 0, ""
    for line in lines:
        if not closing and ((found := _REQUEST.match(line.text)) or _CURL.match(line.text)):
            yield from [(*start, body)] if start else ()
            start, body, size, closing = line, [], 0, _left_open(found[3] or "", "") if found else ""
            continue
        if not (start and _CURL.match(start.text)):
            closing = _left_open(line.text, closing)
        if start is not None:
            body.append(line.text)
            if (size := size + len(line.text)) > _MAX_BODY:
                raise BadLine(start.number, "this request's body is over 16 MB long.")
    yield from [(*start, body)] if start else ()


def _left_open(text: str, closing: str) -> str:
    """What would close the string or comment that is open after this line. `closing` is the same before it."""
    at = 0
    while True:
        if closing:
            if (end := text.find(closing, at)) < 0:
                return closing
            at = end + len(closing)
        if (found := _OPENING.search(text, at)) is None:
            return ""
        at, closing = found.end(), _CLOSING.get(found[0], "")


def _curl_entries(number: int, lines: list[str], note: Note) -> Iterator[Logged]:
    command = "\n".join(lines).replace("\\\n", " ")
    if _NOT_LITERAL.search(command):
        note(f"line {number}: this curl command needs a file or a shell for its body. Such commands are skipped.")
        return
    try:
        words = shlex.split(command, comments=True)
    except ValueError:
        raise BadLine(number, "this curl command has a quote that is not closed.") from None
    method, body, url, rest = "", "", "", iter(words)
    for word in rest:
        if word in ("|", "&&", ";", ">"):
            break
        if option := _CURL_OPTION.fullmatch(word):
            value = option[2] or next(rest, "")
            method, body = (value, body) if option[1] in ("-X", "--request") else (method, value)
        elif not url and (found := _CURL_URL.fullmatch(word)):
            url = found[1]
    if not body and any(word.startswith("{") for word in words):
        raise BadLine(number, "this curl command's body is not given with -d, --data or --json.")
    yield from _entries(number, method.upper() or ("POST" if body else "GET"), url, body.split("\n"), note)


def _entries(number: int, method: str, url: str, lines: list[str], note: Note) -> Iterator[Logged]:
    if logged_request(number, method, url, b"", note) is None:
        return
    text = _STRING_OR_COMMENT.sub(
        lambda found: json.dumps(found[1]) if found[1] is not None else found[2] or "", "\n".join(lines)
    )
    if _VARIABLE.search(url + text):
        note(f"line {number}: it uses a variable, whose value is not in the file. Such requests are skipped.")
        return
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

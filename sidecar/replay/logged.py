"""One entry of a query log, whatever its format."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from urllib.parse import quote

from msgspec import Struct

from sidecar.search.messages import Request
from sidecar.search.routes import route_of

# Later than this, in seconds, is the year 5138: the number must be in milliseconds.
_LATEST_EPOCH = 1e11


class Logged(Struct, frozen=True):
    """Either the words that a user typed, or a whole request."""

    words: str = ""
    page: int = 1
    request: Request | None = None
    """Its URL starts with the endpoint if the log names no index."""
    user: str | None = None
    time: float | None = None
    answer_bytes: int | None = None
    engine_seconds: float | None = None
    count: int | None = None
    """How often it was searched for, in a log that says so in place of repeating it."""


Note = Callable[[str], None]
"""It is told what was skipped or assumed, as `line N: cause`. Notes with the same cause are counted together."""


def in_url(index: str) -> str:
    return quote(index, safe=",*")


def search_request(url: str, body: bytes, method: str = "POST") -> Request:
    media_type = "application/x-ndjson" if route_of(method, url).endpoint == "_msearch" else "application/json"
    return Request(method, url, (("Content-Type", media_type),) if body else (), body)


def search_of(indices: str, body: bytes) -> Request:
    return search_request(f"/{in_url(indices)}/_search" if indices else "/_search", body)


def logged_request(number: int, method: str, url: str, body: bytes, note: Note) -> Request | None:
    """None unless it is a plain search. The host in a log is never contacted."""
    url = "/" + quote(re.sub(r"^https?://[^/?]*", "", url).lstrip("/"), safe="/?&=%,*:+@!$'()")
    route = route_of(method, url)
    if route.endpoint is None or route.bypass or re.search(r"[?&]scroll=", url):
        note(f"line {number}: not a plain search. Writes, scrolls and other APIs are skipped.")
        return None
    return search_request(url, body, method)


def read_time(text: str) -> float | None:
    """ISO 8601 or an epoch. Times only refine advice, so any other spelling is simply unknown."""
    try:
        number = float(text)
    except ValueError:
        try:
            moment = datetime.fromisoformat(text.strip().replace(",", "."))
        except ValueError:
            return None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not 0 <= number < 1000 * _LATEST_EPOCH:
        return None
    return number / 1000 if number > _LATEST_EPOCH else number

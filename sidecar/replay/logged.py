"""One entry of a query log, whatever its format."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC
from urllib.parse import quote

import msgspec
from dateutil import parser
from msgspec import Raw, Struct

from sidecar.query.messages import Request
from sidecar.query.routes import route_of

# Later than this, in seconds, is the year 5138: the number must be in milliseconds.
_LATEST_EPOCH = 1e11
# The common log format joins the date and the time with a colon.
_COLON_AFTER_DATE = re.compile(r"(?<=/\d{4}):")
_ONLY_IN_A_SEARCH = frozenset("query aggs aggregations suggest post_filter knn retriever".split())
# Other JSON has members of these names too.
_ALSO_IN_A_SEARCH = frozenset(
    "size from sort _source highlight track_total_hits track_scores collapse fields stored_fields docvalue_fields "
    "script_fields runtime_mappings derived timeout terminate_after min_score search_after explain profile version "
    "seq_no_primary_term stats rescore indices_boost pit slice ext search_pipeline".split()
)


class SlowPart(Struct, frozen=True):
    """Which part of a search a slow log's entry is about."""

    index: str
    shard: str | None
    """None for the whole request."""
    is_fetch: bool
    total_shards: int | None
    """Of all the indices that the search named."""
    line: int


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
    part: SlowPart | None = None
    """Until it is joined with the other entries of its search."""


Note = Callable[[str], None]
"""It is told what was skipped or assumed, as `line N: cause`. Notes with the same cause are counted together."""


def is_search_body(members: Mapping[str, object]) -> bool:
    return bool(members.keys() & _ONLY_IN_A_SEARCH) or members.keys() <= _ALSO_IN_A_SEARCH


def search_body_in(text: str) -> bytes | None:
    """For a logged "query" that is a whole search body, or only its query clause. None if it is neither."""
    try:
        members = msgspec.json.decode(text, type=dict[str, Raw])
    except (ValueError, RecursionError):
        return None
    if members and is_search_body(members):
        return text.encode()
    return b'{"query":%b}' % text.encode() if len(members) == 1 else None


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
    """None if it is no time. Times only join the lines of a slow log, so nothing else depends on them."""
    try:
        number = float(text)
    except ValueError:
        with suppress(ValueError, OverflowError):
            moment = parser.parse(_COLON_AFTER_DATE.sub(" ", text), fuzzy=True, tzinfos=lambda _, offset: offset or 0)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        return None
    if not 0 <= number < 1000 * _LATEST_EPOCH:
        return None
    return number / 1000 if number > _LATEST_EPOCH else number

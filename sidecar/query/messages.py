"""HTTP messages as plain values."""

from functools import lru_cache

from msgspec import Struct

Headers = tuple[tuple[str, str], ...]


APPROXIMATE = "X-Sidecar-Approximate"
_ONE_EXCHANGE = frozenset(
    """date set-cookie age x-opaque-id x-request-id x-correlation-id x-amzn-requestid x-amzn-trace-id
    x-cloud-request-id traceparent tracestate""".split()
)


def approximate(technique: str) -> Headers:
    return ((APPROXIMATE, technique),)


def is_approximate(headers: Headers) -> bool:
    return any(name == APPROXIMATE for name, _ in headers)


@lru_cache(maxsize=64)
def replayable(headers: Headers) -> Headers:
    """Those of a reply that hold for another request too, as plain strings, which can be saved."""
    return tuple([(str(name), value) for name, value in headers if name.lower() not in _ONE_EXCHANGE])


@lru_cache(maxsize=64)
def warnings_in(headers: Headers) -> Headers:
    return tuple([header for header in headers if header[0].lower() == "warning"])


def labels_in(headers: Headers) -> Headers:
    """What a reply says of its own content."""
    return warnings_in(headers) + tuple([header for header in headers if header[0] == APPROXIMATE])


class Request(Struct, frozen=True, gc=False):
    method: str
    url: str
    """The path and query string, exactly as written."""
    headers: Headers
    body: bytes
    user: str | None = None
    """The end user, if a header names one. For statistics only."""
    queued: float = 0.0
    """How many seconds it has waited for the sidecar's core, behind other searches."""


class Reply(Struct, frozen=True, gc=False):
    status: int
    headers: Headers
    body: bytes

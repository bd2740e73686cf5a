"""HTTP messages as plain values."""

from msgspec import Struct

Headers = tuple[tuple[str, str], ...]


class Request(Struct, frozen=True, gc=False):
    method: str
    url: str
    """The path and query string, exactly as written."""
    headers: Headers
    body: bytes
    user: str | None = None
    """The end user, if a header names one. For statistics only."""


class Reply(Struct, frozen=True, gc=False):
    status: int
    headers: Headers
    body: bytes

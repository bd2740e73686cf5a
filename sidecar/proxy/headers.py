"""Which headers cross the proxy, and how a response's are written."""

import re
from collections.abc import Iterable
from functools import lru_cache
from http.client import responses

from sidecar.query.cache_status import Served
from sidecar.query.messages import Headers, Reply

MAX_HEADER = 64 << 10
MAX_HEAD = 256 << 10
MAX_FIELDS = 128
_HOP_BY_HOP = frozenset(
    "connection keep-alive proxy-connection proxy-authenticate te trailer transfer-encoding upgrade expect".split()
)


def end_to_end(headers: Iterable[tuple[str, str]]) -> Headers:
    kept, named = [], set()
    for header in headers:
        if (name := header[0].lower()) not in _HOP_BY_HOP:
            kept.append(header)
        elif name == "connection":
            named |= {each.strip().lower() for each in header[1].split(",")}
    # The length frames the body, whatever the peer says of it.
    return without(named - {"content-length"}, kept) if named else tuple(kept)


def transfer_codings(headers: Iterable[tuple[str, str]]) -> Headers:
    """The header for a body that is coded beneath its chunks, which the engine then decodes. Else nothing."""
    lists = [value for name, value in headers if name.lower() == "transfer-encoding"]
    codings = [each for each in re.findall(r"[\w-]+", ",".join(lists).lower(), re.ASCII) if each != "chunked"]
    return (("Transfer-Encoding", ", ".join([*codings, "chunked"])),) if codings else ()


def without(names: set[str] | frozenset[str], headers: Iterable[tuple[str, str]]) -> Headers:
    return tuple([header for header in headers if header[0].lower() not in names])


def decoded(name: bytes, value: bytes) -> tuple[str, str]:
    return name.decode("latin-1"), value.decode(errors="surrogateescape").rstrip(" \t")


def response_head(status: int, headers: Headers) -> bytes:
    """Without the empty line at its end."""
    lines = "".join([f"{name}: {value}\r\n" for name, value in headers])
    return f"HTTP/1.1 {status} {responses.get(status, '')}\r\n{lines}".encode(errors="surrogateescape")


@lru_cache(maxsize=64)
def _labelled_head(status: int, headers: Headers, served: Served | None) -> bytes:
    return response_head(status, (*headers, ("Cache-Status", served.header)) if served else headers)


def answer_head(reply: Reply, served: Served | None, end: bytes = b"\r\n", length: int = 0) -> bytes:
    """`length` is for a body that is not the reply's own."""
    head = _labelled_head(reply.status, reply.headers, served)
    return b"%sContent-Length: %d\r\n%s" % (head, length or len(reply.body), end)

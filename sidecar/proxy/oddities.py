"""What in a request's head the engine might refuse, although it is no part of the search's key.

The limits depend on the engine's version and settings, and on any gateway before it. So they are learned: a search with
an odd head goes to the engine, until that has answered one which was at least as odd.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping

from cachetools import LRUCache

from sidecar.query.messages import Headers

Oddities = tuple[tuple[str, int], ...]
"""Each has a kind, and a size."""

# No engine is set to refuse a line, headers or a body of this length. The sidecar's own requests are as long.
_USUAL_BYTES = 512
_MAX_KINDS, _MAX_KIND = 1000, 200
# The only form that OpenSearch 3.5 takes. Later versions limit the length.
_is_hex_id = re.compile(r"[0-9a-fA-F]{32}").fullmatch


def oddities_in(url: str, headers: Headers, first: Mapping[str, str], *, has_repeats: bool) -> Oddities:
    """`headers` are for the engine. `first` has the first value of each that the client sent, by lower-case name."""
    found, text = [], "".join([name + value for name, value in headers])
    if len(url) > _USUAL_BYTES:
        found.append(("a long URL", len(url)))
    if (size := len(text.encode(errors="surrogateescape")) + len(": ") * len(headers)) > _USUAL_BYTES:
        found.append(("long headers", size))
    if has_repeats or "" in first.values() or not text.isascii():
        found += _of_each_header(headers)
    if request_id := first.get("x-request-id"):
        length = len(request_id.encode(errors="surrogateescape"))
        found.append(("a hexadecimal X-Request-Id" if _is_hex_id(request_id) else "an X-Request-Id", length))
    if "expect" in first:
        found += _of_an_expectation(first)
    return tuple(found)


def _of_each_header(headers: Headers) -> Iterator[tuple[str, int]]:
    named = [(name.lower()[:_MAX_KIND], value) for name, value in headers]
    for kind, pairs in (("repeats", named), ("different values", set(named))):
        yield from ((f"{kind} of {name}", n) for name, n in Counter(name for name, _ in pairs).items() if n > 1)
    yield from ((f"an empty {name}", 1) for name, value in named if not value)
    yield from ((f"bytes outside ASCII in {name}", 1) for name, value in named if not value.isascii())


def _of_an_expectation(first: Mapping[str, str]) -> Iterator[tuple[str, int]]:
    if (expectation := first["expect"].lower()) != "100-continue":
        yield f"Expect: {expectation[:_MAX_KIND]}", 1
    elif (length := int(first.get("content-length", "0").lstrip("0") or 0)) > _USUAL_BYTES:
        yield "Expect with a long body", length


class Tolerated:
    """The largest oddity of each kind that the engine has answered with 200."""

    def __init__(self) -> None:
        self._largest: LRUCache[str, int] = LRUCache(_MAX_KINDS)

    def covers(self, oddities: Oddities) -> bool:
        return all(size <= self._largest.get(kind, 0) for kind, size in oddities)

    def add(self, oddities: Oddities) -> None:
        for kind, size in oddities:
            self._largest[kind] = max(size, self._largest.get(kind, 0))

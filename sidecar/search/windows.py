"""Pages cut from a larger answer. All that stands around the hits is the same for every page of one search."""

import re
from collections.abc import Sequence
from itertools import pairwise

import msgspec
from msgspec import Raw, Struct

from sidecar.search.ranking import around_hits
from sidecar.search.strict_json import decode_object, encode
from sidecar.search.targets import Window
from sidecar.search.templates import Search

_read_hits = msgspec.json.Decoder(list[Raw]).decode
# With these, `search_after` does not simply go on where a page ended: a value may be rounded, or shards are skipped.
_NO_SEAMLESS_AFTER = re.compile(rb'"format":|"track_total_hits":false')


class _Sorted(Struct):
    sort: Raw = Raw()


class Page(Struct, frozen=True, gc=False):
    body: bytes
    window: Window
    follows: bytes
    """The `search_after` that also asks for this page. Empty if there is none."""


def deeper_body(search: Search, window: Window) -> bytes:
    return b'{"from":%d,"size":%d%s%s' % (*window, b"," if search.body != b"{}" else b"", search.body[1:])


def split(search: Search, answer: bytes, fetched: Window, size: int) -> list[Page]:
    """Pages of `size`. The last is the first short one, if there is such."""
    opening, listed, closing = around_hits(answer)
    hits = _read_hits(listed)
    seamless = b'"max_score":null' in opening and not _NO_SEAMLESS_AFTER.search(
        search.body + encode(search.template.parameters)
    )
    seamless = seamless and not any(name in ("track_total_hits", "sort") for name, _ in search.template.parameters)
    return [
        Page(
            b"".join((opening, b",".join(hits[at : at + size]), closing)),
            Window(fetched.start + at, min(size, fetched.size - at)),
            _boundary(hits[at - 1 : at + 1]) if at and seamless else b"",
        )
        for at in range(0, min(fetched.size, len(hits) + 1), size)
    ]


def cut(pieces: Sequence[tuple[Window, bytes]], wanted: Window) -> tuple[bytes, list[int]] | None:
    """The answer for `wanted`, and which pieces it took. None unless they cover it, or show the hits to end."""
    hits: list[Raw] = []
    position, used = wanted.start, []
    for number, (window, body) in sorted(enumerate(pieces), key=lambda piece: piece[1][0]):
        if window.start > position:
            return None
        if window.end <= position and number != _furthest(pieces):
            continue
        opening, listed, closing = around_hits(body)
        own = _read_hits(listed)
        is_last = len(own) < window.size
        if window.end > position or is_last:
            hits += own[position - window.start : wanted.end - window.start]
            position = window.end
            used.append(number)
            if position >= wanted.end or is_last:
                return b"".join((opening, b",".join(hits), closing)), used
    return None


def _furthest(pieces: Sequence[tuple[Window, bytes]]) -> int:
    return max(range(len(pieces)), key=lambda number: pieces[number][0].end)


def _boundary(hits: Sequence[Raw]) -> bytes:
    """The sort values of the first, if the second comes strictly after them."""
    values = [bytes(msgspec.json.decode(hit, type=_Sorted).sort) for hit in hits]
    if not values[0] or b"null" in values[0] or any(one == other for one, other in pairwise(values)):
        return b""
    return encode(decode_object(b'{"":%s}' % values[0])[""])

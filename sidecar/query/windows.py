"""Pages cut from a larger answer. All that stands around the hits is the same for every page of one search."""

from collections.abc import Sequence
from itertools import pairwise

import msgspec
from msgspec import Raw, Struct

from sidecar.query.ranking import Unfamiliar, around_hits
from sidecar.query.strict_json import decode_object, encode
from sidecar.query.targets import Window
from sidecar.query.templates import Search

_read_hits = msgspec.json.Decoder(list[Raw]).decode


class _Sorted(Struct):
    sort: Raw = Raw()


class Page(Struct, frozen=True, gc=False):
    body: bytes
    window: Window
    follows: bytes
    """The `search_after` that also asks for this page. Empty if there is none."""


def deeper_body(search: Search, window: Window) -> bytes:
    return b'{"from":%d,"size":%d%s%s' % (*window, b"," if search.body != b"{}" else b"", search.body[1:])


def split(search: Search, answer: bytes, fetched: Window, size: int, *, has_stable_ties: bool = True) -> list[Page]:
    """Pages of `size`, up to the first short one. Unless ties are stable, none that ends inside a tie."""
    opening, listed, closing = around_hits(answer)
    hits, template = _read_hits(listed), search.template
    # Otherwise `search_after` does not simply go on where a page ended: a value may be rounded, or shards are skipped.
    is_seamless = template.counts_hits and b'"max_score":null' in opening and b'"format":' not in search.body
    is_seamless &= not template.sorts_by_url
    return [
        Page(
            b"".join((opening, b",".join(hits[at : at + size]), closing)),
            Window(fetched.start + at, min(size, fetched.size - at)),
            _boundary(hits[at - 1 : at + 1])
            if at and is_seamless and (has_stable_ties or _is_followed(hits, at + size, fetched))
            else b"",
        )
        for at in range(0, min(fetched.size, len(hits) + 1), size)
        if has_stable_ties or not _tie(hits[at + size - 1 : at + size + 1])
    ]


def cut(
    pieces: Sequence[tuple[Window, bytes]], wanted: Window, *, has_stable_ties: bool
) -> tuple[bytes, list[int]] | None:
    """The answer for `wanted`, and which pieces it took. None unless they cover it, or show the hits to end."""
    hits: list[Raw] = []
    position, used = wanted.start, []
    for number, (window, body) in sorted(enumerate(pieces), key=lambda piece: piece[1][0]):
        if window.start > position:
            return None
        if window.end <= position and number != _furthest(pieces):
            continue
        try:
            opening, listed, closing = around_hits(body)
        except Unfamiliar:
            return None
        own, start, end = _read_hits(listed), position - window.start, wanted.end - window.start
        if not has_stable_ties and (_tie(hits[-1:] + own[start : start + 1]) or _tie(own[end - 1 : end + 1])):
            return None
        is_last = len(own) < window.size
        if window.end > position or is_last:
            hits += own[start:end]
            position = window.end
            used.append(number)
            if position >= wanted.end or is_last:
                return b"".join((opening, b",".join(hits), closing)), used
    return None


def _is_followed(hits: Sequence[Raw], end: int, fetched: Window) -> bool:
    """Whether it is known what comes after so many hits."""
    return end < len(hits) or len(hits) < fetched.size


def _sort_values(hits: Sequence[Raw]) -> list[bytes]:
    return [bytes(msgspec.json.decode(hit, type=_Sorted).sort) for hit in hits]


def _tie(neighbours: Sequence[Raw]) -> bool:
    return any(one == other for one, other in pairwise(_sort_values(neighbours)))


def _furthest(pieces: Sequence[tuple[Window, bytes]]) -> int:
    return max(range(len(pieces)), key=lambda number: pieces[number][0].end)


def _boundary(hits: Sequence[Raw]) -> bytes:
    """The sort values of the first, if the second comes strictly after them."""
    values = _sort_values(hits)
    if not values[0] or b"null" in values[0] or _tie(hits):
        return b""
    return encode(decode_object(b'{"":%s}' % values[0])[""])

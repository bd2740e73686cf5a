"""One field's values for all documents of a snapshot, as numbers in a sorted dictionary."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from sidecar.index.directory import Unfetchable
from sidecar.index.following.followed_lists import FollowedLists
from sidecar.index.layout import Layout, Positions

Value = str | int | float | bool
Distinct = NDArray[Any]
"""Ascending. Keywords are Python's strings, whose order is that of their UTF-8."""

FRACTIONAL_TYPES = ("double", "float", "scaled_float")
FOUR_DIGIT_YEARS = range(-30_610_224_000_000, 253_402_300_800_000)
"""In milliseconds. Outside, a year has a sign."""
# What Python spends on a keyword beside its characters.
_KEYWORD_BYTES = 60


class Piece(NamedTuple):
    """The values of some documents."""

    positions: Positions
    counts: NDArray[np.intp]
    """How many values each has."""
    codes: NDArray[np.integer[Any]]
    distinct: Distinct


class Column(Struct, frozen=True, eq=False):
    type: str
    layout: Layout
    starts: NDArray[np.uint32]
    """Where each position's codes start, and where the last one's end."""
    codes: NDArray[np.uint32]
    """Ascending for each position."""
    distinct: Distinct
    lacking: Positions
    """Those that were written again before they could be read."""
    fetched_at: float
    owner: FollowedLists
    size: int

    @property
    def is_dead(self) -> bool:
        return self.owner.is_dead

    def has(self, keyword: str) -> bool:
        place = int(self.distinct.searchsorted(np.array(keyword, object)))
        return place < len(self.distinct) and bool(self.distinct[place] == keyword)

    def piece_for(self, old: Positions, new: Positions) -> Piece:
        """Of the documents that have moved from these positions to those."""
        firsts = self.starts[old].astype(np.intp)
        counts = self.starts[old + 1] - firsts
        places = np.arange(counts.sum()) + np.repeat(firsts - (counts.cumsum() - counts), counts)
        return Piece(new, counts, self.codes[places], self.distinct)


class AggregationContext(NamedTuple):
    """All that facets depend on, beside the matches."""

    layout: Layout
    columns: Mapping[str, Column]
    filters: Mapping[bytes, Positions]
    """The documents of each `filter` aggregation's clause."""
    has_typed_keys: bool
    max_buckets: int
    may_be_sliced: bool
    """Whether the engine may cut a shard's buckets short in parts of the shard."""


def piece_of(kind: str, positions: Positions, values: Sequence[Sequence[Value]]) -> Piece:
    """The values are as `docvalue_fields` gives them, with dates in milliseconds."""
    flat = [value for own in values for value in own]
    if kind == "keyword":
        typed = np.array(flat, object)
    elif kind in FRACTIONAL_TYPES:
        typed = np.array(flat, np.float32 if kind == "float" else np.float64).astype(np.float64)
        if np.signbit(typed[typed == 0]).any():  # The engine tells it from the other zero.
            raise Unfetchable
    else:
        typed = np.array(list(map(int, flat)), np.int64)
    distinct, codes = np.unique(typed, return_inverse=True)
    return Piece(positions, np.array(list(map(len, values)), np.intp), codes, distinct)


def column_of(
    kind: str, layout: Layout, pieces: Sequence[Piece], lacking: Positions, fetched_at: float, owner: FollowedLists
) -> Column:
    used = [each.distinct[np.bincount(each.codes, minlength=len(each.distinct)) > 0] for each in pieces]
    distinct = np.unique(np.concatenate(used))
    codes = np.concatenate([distinct.searchsorted(each.distinct)[each.codes] for each in pieces])
    owners = np.concatenate([np.repeat(each.positions, each.counts) for each in pieces])
    starts = np.concatenate(([0], np.bincount(owners, minlength=layout.size).cumsum())).astype(np.uint32)
    codes = codes[owners.argsort(kind="stable")].astype(np.uint32)
    texts = sum(_KEYWORD_BYTES + len(each) for each in distinct) if kind == "keyword" else 0
    size = starts.nbytes + codes.nbytes + distinct.nbytes + texts
    return Column(kind, layout, starts, codes, distinct, lacking, fetched_at, owner, size)

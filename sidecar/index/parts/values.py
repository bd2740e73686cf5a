"""One field's values for some rows, as numbers in a sorted dictionary. A row is a document, or a nested one. No I/O."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from sidecar.index.doc_ids import NO_DOCS, Unfetchable
from sidecar.index.postings.lists import Docs
from sidecar.query.values import Value

Distinct = NDArray[Any]
"""Ascending. Keywords are Python's strings, whose order is that of their UTF-8."""

FRACTIONAL_TYPES = ("double", "float", "scaled_float")
FOUR_DIGIT_YEARS = range(-30_610_224_000_000, 253_402_300_800_000)
"""In milliseconds. Outside, a year has a sign."""
# What Python spends on a keyword beside its characters.
_KEYWORD_BYTES = 60


class Values(Struct, frozen=True, eq=False):
    type: str
    starts: Docs
    """Where each row's codes start, and where the last one's end. Empty if every row has just one."""
    codes: Docs
    """Ascending for each row."""
    distinct: Distinct
    """It may have some that no row has any more."""
    text_bytes: int = 0

    def __len__(self) -> int:
        return len(self.starts) - 1 if len(self.starts) else len(self.codes)

    @property
    def size(self) -> int:
        return self.starts.nbytes + self.codes.nbytes + self.distinct.nbytes + self.text_bytes

    @property
    def counts(self) -> NDArray[np.integer[Any]]:
        """How many each row has."""
        return np.diff(self.starts) if len(self.starts) else np.ones(len(self.codes), np.uint32)

    def has_several_in_any(self, rows: Docs) -> bool:
        return bool(len(self.starts) and (self.starts[rows + 1] - self.starts[rows] > 1).any())

    def code_of(self, value: Value) -> int | None:
        code = bisect_left(self.distinct, value)
        return code if code < len(self.distinct) and self.distinct[code] == value else None

    def places_of(self, rows: Docs) -> NDArray[np.integer[Any]]:
        """Where their codes are."""
        if not len(self.starts):
            return rows
        firsts = self.starts[rows].astype(np.intp)
        counts = self.starts[rows + 1] - firsts
        places: NDArray[np.intp] = np.arange(counts.sum()) + np.repeat(firsts - (counts.cumsum() - counts), counts)
        return places

    def taken(self, rows: Docs) -> "Values":
        starts = _starts_of(self.starts[rows + 1] - self.starts[rows]) if len(self.starts) else NO_DOCS
        return replace(self, starts=starts, codes=self.codes[self.places_of(rows)])

    def pruned(self) -> "Values":
        """With only those in its dictionary that some row has."""
        used, codes = np.unique(self.codes, return_inverse=True)
        distinct = self.distinct[used]
        return Values(self.type, self.starts, codes.astype(np.uint32), distinct, _text_bytes(distinct))

    def with_missing(self, value: Value) -> "Values":
        """Each row that has none has this one."""
        rows = np.arange(len(self), dtype=np.uint32)
        rows[self.counts == 0] = len(self)
        return joined([self, values_of(self.type, [[value]])]).taken(rows)


def values_of(kind: str, rows: Sequence[Sequence[Value]]) -> Values:
    """They are as `docvalue_fields` gives them, with dates in milliseconds. Raises `Unfetchable`."""
    flat = [value for own in rows for value in own]
    if kind == "keyword":
        typed = np.array(flat, object)
    elif kind in FRACTIONAL_TYPES:
        typed = np.array(flat, np.float32 if kind == "float" else np.float64).astype(np.float64)
        if np.signbit(typed[typed == 0]).any() or not np.isfinite(typed).all():  # The engine has two zeros.
            raise Unfetchable
    else:
        typed = np.array(list(map(int, flat)), np.int64)
    distinct, codes = np.unique(typed, return_inverse=True)
    starts = _starts_of(np.array(list(map(len, rows)), np.uint32))
    return Values(kind, starts, codes.astype(np.uint32), distinct, _text_bytes(distinct))


def joined(parts: Sequence[Values]) -> Values:
    """Their rows, one after the other. The first one's are only copied, unless its dictionary grows."""
    first, *others = parts
    distinct, codes, text_bytes = first.distinct, first.codes, first.text_bytes
    added = np.unique(np.concatenate([distinct[:0], *[each.distinct for each in others]]))
    if len(distinct):
        added = added[distinct.take(distinct.searchsorted(added), mode="clip") != added]
    if len(added):
        places = distinct.searchsorted(added)
        shifts = np.bincount(places, minlength=len(distinct) + 1).cumsum()[:-1]
        codes = (np.arange(len(distinct)) + shifts).astype(np.uint32).take(codes)
        distinct, text_bytes = np.insert(distinct, places, added), text_bytes + _text_bytes(added)
    more = [distinct.searchsorted(each.distinct).astype(np.uint32).take(each.codes) for each in others]
    starts = NO_DOCS
    if any(len(each.starts) for each in parts):
        head = first.starts if len(first.starts) else np.arange(len(first) + 1, dtype=np.uint32)
        tail = np.concatenate([NO_DOCS, *[each.counts for each in others]]).cumsum(dtype=np.uint32)
        starts = np.concatenate((head, tail + head[-1]))
    return Values(first.type, starts, np.concatenate((codes, *more)), distinct, text_bytes)


def _starts_of(counts: Docs) -> Docs:
    return NO_DOCS if (counts == 1).all() else np.concatenate((np.zeros(1, np.uint32), counts.cumsum(dtype=np.uint32)))


def _text_bytes(distinct: Distinct) -> int:
    return _KEYWORD_BYTES * len(distinct) + sum(map(len, distinct)) if distinct.dtype == object else 0

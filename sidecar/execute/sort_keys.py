"""One key of a sort in one index. As in the engine, a document sorts by its least value or by its greatest."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
from msgspec import Raw

from sidecar.execute.bound_index import BoundIndex
from sidecar.execute.kernels.column_kernel import Numbers, sort_ranks
from sidecar.execute.outcome import spelt
from sidecar.index.parts.values import FOUR_DIGIT_YEARS
from sidecar.index.postings.lists import Docs
from sidecar.query.java import java_double
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.sorts import SortKey, is_script
from sidecar.query.strict_json import Json
from sidecar.query.values import Value, sort_value_of

Ranks = Numbers
"""Lower is earlier. A value of the column has twice its code, and any other lies in between."""

_LAST = 1 << 40
# The engine sorts a missing value as the greatest or least number of its type, with which these would tie.
_EXTREMES = frozenset(sign * (1 << bits) - (sign > 0) for bits in (31, 63) for sign in (1, -1))


class ColumnKey:
    """Each method raises `Refusal`."""

    def __init__(self, key: SortKey, index: BoundIndex) -> None:
        self.key, self._index, self.field = key, index, key.value_field(index.searcher.reader.schema)
        self._values, self._sign = index.values_of("", key.field), -1 if key.is_descending else 1
        self._stand_in = None if key.missing is None else sort_value_of(key.missing, self.field)
        self._missing = -_LAST if key.has_missing_first else _LAST
        self._missing = self._missing if self._stand_in is None else self._rank_of(self._stand_in)

    def ranks(self, docs: Docs) -> Ranks:
        values, takes_last = self._values, self.key.is_descending != self.key.takes_other_end
        return sort_ranks(values.starts, values.codes, docs, takes_last, 2 * self._sign, self._missing)

    def rank_after(self, literal: bytes) -> int:
        """Of a value of `search_after`."""
        if literal == b"null" and self.field.type == "keyword" and self._stand_in is None:
            return self._missing
        return self._rank_of(sort_value_of(literal, self.field))

    def values_at(self, ranks: Ranks) -> list[Value | None]:
        distinct = self._values.distinct
        found: list[Value | None] = (
            distinct.take(abs(ranks) >> 1, mode="clip").tolist() if len(distinct) else [None] * len(ranks)
        )
        for place in (ranks == self._missing).nonzero()[0].tolist():
            found[place] = self._stand_in
        return found

    def common_ranks(self, values: Sequence[Value | None]) -> Ranks:
        """For those of several indices."""
        ranks = {value: self._sign * rank for rank, value in enumerate(sorted(set(values) - {None}))}  # type: ignore[type-var]
        return np.array([ranks.get(each, self._missing) for each in values], np.int64)

    def written(self, values: Sequence[Value | None]) -> Sequence[Json]:
        """As hits show them. Versions differ in what they show for a missing number."""
        if self.field.type != "keyword" and (None in values or not _EXTREMES.isdisjoint(values)):
            remedy = 'Give every document that field, or filter with `{"exists": {"field": "FIELD"}}`.'
            raise Refusal(Obstacle.UNCERTAIN, "a hit lacks a number or date that it is sorted by", remedy)
        if self.field.type == "float":
            floats = np.array(values, np.float32)
            if ((floats != 0) & ((abs(floats) < 1e-3) | (abs(floats) >= 1e6))).any():  # They have an exponent.
                raise Refusal(Obstacle.UNCERTAIN)
            return list(map(Raw, spelt(floats)))
        return [java_double(each) if isinstance(each, float) else each for each in values]

    def check_dates_can_be_printed(self, docs: Docs) -> None:
        """The engine prints each shard's last sort values in their field's format, and fails where it cannot."""
        ranks = self.ranks(docs)
        ends = self.values_at(np.array([ranks.min(), ranks.max()])) if len(docs) else []
        if not all(isinstance(each, int) and each in FOUR_DIGIT_YEARS for each in ends):
            raise Refusal(Obstacle.UNCERTAIN)

    def first_value_on(self, shard: int) -> Value | None:
        """By which OpenSearch orders the shards. It counts deleted documents too, and hidden ones."""
        searcher = self._index.searcher
        segments = searcher.version.segments
        is_known = segments is not None and not any(each.deleted_docs for each in segments[shard].values())
        is_hidden = searcher.version.has_added_scores or searcher.reader.expression != self._index.name
        if not is_known or is_hidden or not self.field.is_indexed or is_script(self.key.field):
            raise Refusal(Obstacle.UNCERTAIN, "hits of several shards tie, whose order deleted documents decide")
        codes = self._values.codes[self._values.places_of(searcher.ids.live_of(shard))]
        return self._values.distinct.item(codes.max() if self._sign < 0 else codes.min()) if len(codes) else None

    def _rank_of(self, value: Value) -> int:
        code = self._values.code_of(value)
        return self._sign * (2 * bisect_left(self._values.distinct, value) - (code is None))

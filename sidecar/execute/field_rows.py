"""The documents of a bucket, and their values in one field, as facets count and divide them. It takes numba."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sidecar.execute.kernels.column_kernel import (
    NO_NUMBERS,
    Numbers,
    count_buckets,
    parents_of,
    places_of,
    rows_having,
    split_into_buckets,
)
from sidecar.execute.matches import Matches
from sidecar.index.parts.values import Distinct
from sidecar.index.postings.lists import Docs
from sidecar.query.facets import OfField
from sidecar.query.values import value_of

# Where the dictionary has so many more values than there are rows, it is first cut down to theirs.
_VALUES_A_ROW = 16
_FEW_VALUES = 8000


class Rows(NamedTuple):
    """Some documents of one index, or some nested ones."""

    matches: Matches
    rows: Docs
    path: str = ""

    def only(self, rows: Docs) -> "Rows":
        return Rows(self.matches, rows, self.path)

    def nested(self, path: str) -> "Rows":
        """Without a path, the documents that they are nested in."""
        if path:
            return Rows(self.matches, places_of(self.matches.index.values_of("", path).starts, self.rows), path)
        return Rows(self.matches, parents_of(self.matches.index.columns[self.path].parents, self.rows))

    @property
    def shards(self) -> Numbers:
        """Of each. Empty if only one is searched."""
        index = self.matches.index
        if len(index.shards) == 1:
            return NO_NUMBERS
        docs = index.columns[self.path].parents.take(self.rows) if self.path else self.rows
        return index.ids.shards_of(docs).astype(np.int64, copy=False)

    @property
    def shards_reached(self) -> int:
        return len(np.unique(self.shards)) or min(len(self.rows), 1)


class FieldRows:
    def __init__(self, of: Rows, facet: OfField) -> None:
        index = of.matches.index
        self.of, self.values, self._rows = of, index.values_of(of.path, facet.field), of.rows
        if facet.missing is not None or len(self.values.distinct) > _VALUES_A_ROW * len(of.rows) + _FEW_VALUES:
            self.values, self._rows = self.values.taken(of.rows).pruned(), np.arange(len(of.rows), dtype=np.uint32)
        if facet.missing is not None:
            field = index.searcher.reader.schema.value_fields[facet.field]
            self.values = self.values.with_missing(value_of(facet.missing, field))

    def counts_by_shard(self) -> Numbers:
        """How many rows have each code. If several shards are searched, it has a line for each of the index's."""
        values, shards = self.values, self.of.shards
        counts = np.zeros((self.of.matches.ids.shards if len(shards) else 1, len(values.distinct)), np.int64)
        count_buckets(values.starts, values.codes, self._rows, NO_NUMBERS, shards, counts)
        return counts

    def counts(self, buckets: Numbers = NO_NUMBERS) -> Numbers:
        """By code, or by the bucket that each code is in."""
        values = self.values
        counts = np.zeros((1, buckets[-1] + 1 if len(buckets) else len(values.distinct)), np.int64)
        count_buckets(values.starts, values.codes, self._rows, buckets, NO_NUMBERS, counts)
        return counts[0]  # type: ignore[no-any-return]

    @property
    def has_several_values(self) -> bool:
        """Whether any one row has."""
        return self.values.has_several_in_any(self._rows)

    def each_value(self) -> Distinct:
        return self.values.distinct.take(self.values.codes.take(places_of(self.values.starts, self._rows)))

    def between(self, low: int, high: int) -> Rows:
        """Those with a code from the one up to the other."""
        is_wanted = np.zeros(len(self.values.distinct), np.bool_)
        is_wanted[low:high] = True
        return self._own(rows_having(self.values.starts, self.values.codes, self._rows, is_wanted))

    def split(self, buckets: Numbers, count: int) -> Sequence[Rows]:
        """`buckets` has the number of each code's, or -1."""
        ends = np.zeros(count, np.int64)
        rows = split_into_buckets(self.values.starts, self.values.codes, self._rows, buckets, ends)
        return [self._own(rows[start:end]) for start, end in pairwise([0, *ends.tolist()])]

    def _own(self, rows: Docs) -> Rows:
        return self.of.only(rows if self._rows is self.of.rows else self.of.rows.take(rows))

"""Facets over a search's matches, with the engine's own counts, order and error fields. Importing this takes numba."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from math import inf

import msgspec
import numpy as np

from sidecar.execute.bound_index import EngineTraits
from sidecar.execute.field_rows import FieldRows, Rows
from sidecar.execute.kernels.column_kernel import Numbers
from sidecar.execute.matches import Matches
from sidecar.execute.metrics import EXACT_IN_A_DOUBLE, Members, key_of, metric
from sidecar.index.doc_ids import NO_DOCS
from sidecar.index.parts.values import FRACTIONAL_TYPES, Distinct
from sidecar.query.conditions import Combined, Present
from sidecar.query.facets import (
    DateHistogram,
    DateRanges,
    Facet,
    FiltersFacet,
    GlobalFacet,
    Histogram,
    Metric,
    NestedFacet,
    RangeFacet,
    TermsFacet,
)
from sidecar.query.java import in_engines_order, java_double
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.strict_json import Json
from sidecar.query.values import Value

# More take the sidecar longer than the engine.
_MAX_BUCKETS = 1000
# In a segment whose documents all match, the engine takes an open end for the type's greatest value, and leaves it out.
_GREATEST = {"byte": 2**7 - 1, "short": 2**15 - 1, "integer": 2**31 - 1}
_LAST_STEP = 1 << 40

Bucket = Sequence[Rows]
"""Its documents in each index."""
_Range = tuple[float, float, Mapping[str, Json]]
"""Its bounds, and its members but for the count."""


def aggregate(
    facets: Sequence[Facet], every: Sequence[Matches], engine: EngineTraits, *, has_typed_keys: bool
) -> Members:
    """Raises `Refusal` and `UnknownBuckets`."""
    for each in every:  # The engine may refuse a value of a filter that no bucket reaches.
        for (path, _), condition in each.index.filters.items():
            each.tester.passing(condition, NO_DOCS, path)
    shards = sum([len(each.index.shards) for each in every])
    return _Aggregator(engine, shards, has_typed_keys).of(facets, [Rows(each, each.all()) for each in every], shards)


class _Aggregator:
    def __init__(self, engine: EngineTraits, shards: int, has_typed_keys: bool) -> None:
        self._engine, self._shards, self._has_typed_keys, self._buckets = engine, shards, has_typed_keys, 0

    def of(self, facets: Sequence[Facet], bucket: Bucket, reporting: int) -> Members:
        """`reporting` is how many shards have the bucket."""
        by_name, answers = {facet.name: facet for facet in facets}, {}
        for name in in_engines_order(tuple(by_name)):
            kind, answer = self._one(by_name[name], bucket, reporting)
            answers[f"{kind}#{name}" if self._has_typed_keys else name] = answer
        return answers

    def _one(self, facet: Facet, bucket: Bucket, reporting: int) -> tuple[str, Json]:
        """Also gives the name of its type."""
        match kind := facet.kind:
            case TermsFacet():
                fields = [FieldRows(each, kind) for each in bucket]
                own = fields[0].values.type
                prefix = "s" if own == "keyword" else "d" if own in FRACTIONAL_TYPES else "l"
                return f"{prefix}terms", self._terms(facet, kind, fields, reporting)
            case NestedFacet():
                inner = [each.nested(kind.path) for each in bucket]
                return "nested" if kind.path else "reverse_nested", self._filled(facet, inner, reporting)
            case RangeFacet():
                return "range", self._ranges(facet, kind, _ranges_of(kind), bucket, reporting)
            case DateRanges():
                return "date_range", self._ranges(
                    facet, kind, _date_ranges_of(kind, bucket[0].matches), bucket, reporting
                )
            case Histogram():
                return "histogram", self._histogram(facet, kind, [FieldRows(each, kind) for each in bucket])
            case DateHistogram():
                return "date_histogram", self._date_histogram(facet, kind, [FieldRows(each, kind) for each in bucket])
            case Metric():
                fields = [FieldRows(each, kind) for each in bucket]
                _check_is_not_read_from_points(kind, fields[0])
                values = np.concatenate([each.each_value() for each in fields])
                return kind.name, metric(kind.name, fields[0].values.type, values)
            case FiltersFacet():
                inside = [self._filled(facet, _passing(clause, bucket), reporting) for clause in kind.clauses]
                if kind.keys is None:
                    return "filter", inside[0]
                return "filters", {"buckets": dict(zip(kind.keys, inside, strict=True)) if kind.keys else [*inside]}
            case GlobalFacet():
                return "global", self._filled(
                    facet, [each.only(each.matches.of_target()) for each in bucket], reporting
                )
        absent = Combined(excluded=(Present(kind.field),))
        lacking = [each.only(each.matches.tester.passing(absent, each.rows, each.path)) for each in bucket]
        return "missing", self._filled(facet, lacking, reporting)

    def _filled(self, facet: Facet, bucket: Bucket, reporting: int) -> Members:
        self._count_buckets(1)
        count: Members = {"doc_count": sum([len(each.rows) for each in bucket])}
        return count | self.of(facet.children, bucket, reporting) if facet.children else count

    def _terms(self, facet: Facet, kind: TermsFacet, fields: Sequence[FieldRows], reporting: int) -> Members:
        """Each shard reports its best `shard_size`. A term that it leaves out may have as many as its last."""
        merged, error, total = dict[Value, int](), 0, 0
        reported: list[list[list[Value]]] = [[] for _ in fields]
        for field, by_shard in zip(fields, reported, strict=True):
            for counts in field.counts_by_shard():
                present = counts.nonzero()[0]
                is_cut, counts_of_present = len(present) >= kind.shard_size, counts.take(present)
                if min(len(present), kind.shard_size) > _MAX_BUCKETS or (
                    is_cut and self._engine.may_search_concurrently
                ):
                    raise Refusal(Obstacle.UNCERTAIN)
                best = (
                    present[:: kind.key_order]
                    if kind.key_order
                    else present.take((-counts_of_present).argsort(kind="stable"))
                )
                best = best[: kind.shard_size if self._shards > 1 else kind.size]
                by_shard.append(values := field.values.distinct.take(best).tolist())
                for value, count in zip(values, own := counts.take(best).tolist(), strict=True):
                    merged[value] = merged.get(value, 0) + count
                error += own[-1] if is_cut and not kind.key_order and reporting > 1 else 0
                total += sum(counts_of_present.tolist())
        chosen = list(merged) if self._shards == 1 else _first_terms(merged, kind)
        self._count_buckets(len(chosen))
        buckets = [key_of(fields[0].values.type, value) | {"doc_count": merged[value]} for value in chosen]
        if facet.children:
            by_index = [_rows_of_terms(field, chosen, own) for field, own in zip(fields, reported, strict=True)]
            for value, members, bucket in zip(chosen, buckets, zip(*by_index, strict=True), strict=True):
                members |= self.of(facet.children, bucket, sum([value in each for own in reported for each in own]))
        others = total - sum(map(merged.__getitem__, chosen))
        return {"doc_count_error_upper_bound": error, "sum_other_doc_count": others, "buckets": [*buckets]}

    def _ranges(
        self, facet: Facet, kind: RangeFacet | DateRanges, ranges: Sequence[_Range], bucket: Bucket, reporting: int
    ) -> Members:
        fields, buckets = [FieldRows(each, kind) for each in bucket], list[Members]()
        for start, end, members in ranges:
            inside = [each.between(_edge(each, start), _edge(each, end)) for each in fields]
            buckets.append({**members, **self._filled(facet, inside, reporting)})
        if not kind.is_keyed:
            return {"buckets": [*buckets]}
        by_key = {msgspec.json.decode(msgspec.json.encode(each.pop("key"))): each for each in buckets}
        if len(by_key) < len(buckets):
            raise Refusal(Obstacle.UNCERTAIN)
        return {"buckets": {**by_key}}

    def _histogram(self, facet: Facet, kind: Histogram, fields: Sequence[FieldRows]) -> Members:
        def steps_of(distinct: Distinct) -> Numbers:
            steps = np.floor((distinct - kind.offset) / kind.interval)
            if len(steps) and max(abs(steps[[0, -1]])) > _LAST_STEP:
                raise Refusal(Obstacle.UNCERTAIN)
            return steps.astype(np.int64)

        def members_of(step: int) -> Members:
            return {"key": java_double(step * kind.interval + kind.offset)}

        return self._steps(facet, kind.min_doc_count, fields, steps_of, members_of, ())

    def _date_histogram(self, facet: Facet, kind: DateHistogram, fields: Sequence[FieldRows]) -> Members:
        # Elasticsearch may make buckets only within a range of the query, and so leave out a match's other dates.
        if not self._engine.is_opensearch and any(each.has_several_values for each in fields):
            raise Refusal(Obstacle.UNCERTAIN)
        matches, extended = fields[0].of.matches, list[int]()
        if kind.extended_bounds is not None and not kind.min_doc_count:
            more = b',"extended_bounds":' + kind.extended_bounds
            keys = matches.index.calendar.buckets_of(
                "date_histogram", kind.field, kind.options, matches.tester.now, more
            ).keys
            extended = keys[[0, -1]].tolist() if len(keys) > 1 else _refuse_one_bound()
        dates = extended + [date for each in fields for date in _first_and_last(each)]
        if not dates:
            return {"buckets": []}
        known = matches.index.calendar.histogram_over(kind.field, kind.options, kind.interval, min(dates), max(dates))
        first, last = known.keys.searchsorted([min(dates), max(dates)], "right").tolist()
        if kind.is_fixed and (np.diff(known.keys[first - 1 : last + 1]) != kind.interval).any():
            raise Refusal(Obstacle.UNCERTAIN, "the clocks are changed between its dates")

        def steps_of(distinct: Distinct) -> Numbers:
            return known.keys.searchsorted(distinct, "right") - 1

        ends = steps_of(np.array(extended, np.int64)).tolist()
        return self._steps(facet, kind.min_doc_count, fields, steps_of, lambda step: {**known.members[step]}, ends)

    def _steps(
        self,
        facet: Facet,
        least: int,
        fields: Sequence[FieldRows],
        steps_of: Callable[[Distinct], Numbers],
        members_of: Callable[[int], Members],
        ends: Sequence[int],
    ) -> Members:
        """A histogram. `steps_of` numbers the buckets of ascending values. Empty ones reach at least to the `ends`."""
        counts, steps = dict[int, int](), [steps_of(each.values.distinct) for each in fields]
        for field, own in zip(fields, steps, strict=True):
            if len(own):
                is_new = np.concatenate(([True], own[1:] != own[:-1]))
                found = field.counts(is_new.cumsum() - 1)
                for step, count in zip(own[is_new][found > 0].tolist(), found[found > 0].tolist(), strict=True):
                    counts[step] = counts.get(step, 0) + count
        reached = [*counts, *ends]
        wanted: Sequence[int] = sorted(step for step, count in counts.items() if count >= least)
        wanted = range(min(reached), max(reached) + 1) if reached and not least else wanted
        self._count_buckets(max(len(wanted), len(counts)))
        buckets = [members_of(step) | {"doc_count": counts.get(step, 0)} for step in wanted]
        if facet.children and wanted:
            by_index = [
                each.split(_places_in(wanted, own), len(wanted)) for each, own in zip(fields, steps, strict=True)
            ]
            for members, bucket in zip(buckets, zip(*by_index, strict=True), strict=True):
                members |= self.of(facet.children, bucket, sum([each.shards_reached for each in bucket]))
        return {"buckets": [*buckets]}

    def _count_buckets(self, count: int) -> None:
        """Engines differ in whether they count a bucket once, or once for each shard."""
        self._buckets += count
        if self._buckets > _MAX_BUCKETS or (2 * self._buckets + 20) * (self._shards + 1) > self._engine.max_buckets:
            raise Refusal(Obstacle.UNCERTAIN)


def _passing(clause: bytes, bucket: Bucket) -> Bucket:
    tests = [each.matches.index.filters[each.path, clause] for each in bucket]
    return [
        each.only(each.matches.tester.passing(own, each.rows, each.path))
        for each, own in zip(bucket, tests, strict=True)
    ]


def _first_terms(counts: Mapping[Value, int], kind: TermsFacet) -> list[Value]:
    by_key = sorted(counts, reverse=kind.key_order < 0)
    return (by_key if kind.key_order else sorted(by_key, key=counts.__getitem__, reverse=True))[: kind.size]


def _rows_of_terms(field: FieldRows, terms: Sequence[Value], reported: Sequence[Sequence[Value]]) -> Sequence[Rows]:
    """Of each, on the shards that have reported it."""
    buckets = np.full(len(field.values.distinct), -1)
    for number, code in enumerate(map(field.values.code_of, terms)):
        buckets[[] if code is None else code] = number
    found = []
    for term, rows in zip(terms, field.split(buckets, len(terms)), strict=True):
        has_it = [term in each for each in reported]
        if not all(has_it):
            rows = rows.only(rows.rows[np.array(has_it)[rows.shards]] if len(has_it) > 1 else NO_DOCS)
        found.append(rows)
    return found


@lru_cache(maxsize=64)
def _ranges_of(kind: RangeFacet) -> list[_Range]:
    ranges: list[_Range] = []
    for each in kind.ranges:
        bounds = {
            name: java_double(bound) for name, bound in (("from", each.start), ("to", each.end)) if abs(bound) < inf
        }
        usual = "-".join(bytes(bounds[name]).decode() if name in bounds else "*" for name in ("from", "to"))
        ranges.append((each.start, each.end, {"key": usual if each.key is None else each.key, **bounds}))
    return ranges


def _date_ranges_of(kind: DateRanges, matches: Matches) -> list[_Range]:
    known = matches.index.calendar.buckets_of("date_range", kind.field, kind.options, matches.tester.now)
    return [
        (float(bytes(each.get("from", b"-inf"))), float(bytes(each.get("to", b"inf"))), each) for each in known.members
    ]


def _edge(field: FieldRows, bound: float) -> int:
    """The first code that is not below it."""
    distinct, kind = field.values.distinct, field.values.type
    if len(distinct) and max(distinct[-1], -distinct[0] - 1) >= _GREATEST.get(kind, EXACT_IN_A_DOUBLE):
        raise Refusal(Obstacle.UNCERTAIN)
    edge = bisect_left(distinct, bound)
    # Some versions first round a bound to the field's own precision.
    near = distinct[max(edge - 1, 0) : edge + 2].tolist() if kind in ("float", "scaled_float") else ()
    if abs(bound) < inf and any(0 < abs(each - bound) <= abs(bound) * 2e-7 for each in near):
        raise Refusal(Obstacle.UNCERTAIN)
    return edge


def _first_and_last(field: FieldRows) -> list[int]:
    present = field.counts().nonzero()[0]
    return field.values.distinct[present[[0, -1]]].tolist() if len(present) else []


def _places_in(wanted: Sequence[int], steps: Numbers) -> Numbers:
    """-1 for a step that is not among them."""
    known = np.array(wanted, np.int64)
    places = known.searchsorted(steps)
    return np.where(known.take(places, mode="clip") == steps, places, -1)


def _refuse_one_bound() -> list[int]:
    raise Refusal(Obstacle.UNCERTAIN, "its `extended_bounds` do not span several buckets")


def _check_is_not_read_from_points(kind: Metric, field: FieldRows) -> None:
    """Where all documents match, the engine may divide a stored `scaled_float` in another way."""
    if (
        field.values.type == "scaled_float"
        and kind.name in ("min", "max")
        and field.of.matches.plan.constant is not None
    ):
        raise Refusal(Obstacle.UNCERTAIN)

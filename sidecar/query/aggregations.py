"""The allowlist of aggregations."""

from sidecar.query.queries import HIT_OPTIONS, query, sort
from sidecar.query.rules import Rule, data, many, named, one_of, options
from sidecar.query.scripts import script
from sidecar.query.strict_json import Json

_VALUES = "field missing format value_type "
_COUNTS = "size shard_size min_doc_count shard_min_doc_count "
_CALENDAR = "calendar_interval fixed_interval interval time_zone offset "
_SIBLING = "buckets_path gap_policy format "


def _named_or_listed_filters(value: Json, clock_fields: set[str]) -> Json:
    return (many(query) if isinstance(value, list) else named(query))(value, clock_fields)


def _histogram(names: str) -> Rule:
    return options(_VALUES + names + "min_doc_count keyed", order=data, extended_bounds=data, hard_bounds=data)


_SOURCE = options(_VALUES + _CALENDAR + "order missing_bucket missing_order precision")
_SIGNIFICANT = options(
    _VALUES + _COUNTS + "execution_hint filter_duplicate_text source_fields",
    background_filter=query,
    **dict.fromkeys(("include", "exclude", "jlh", "mutual_information", "chi_square", "gnd", "percentage"), data),
)
_KINDS: dict[str, Rule] = {
    # Metrics
    **dict.fromkeys(
        ("min", "max", "sum", "avg", "stats", "value_count", "missing", "geo_centroid"), options(_VALUES, script=script)
    ),
    "extended_stats": options(_VALUES + "sigma", script=script),
    "cardinality": options(_VALUES + "precision_threshold execution_hint"),
    "percentiles": options(_VALUES + "percents keyed", tdigest=data, hdr=data),
    "percentile_ranks": options(_VALUES + "values keyed", tdigest=data, hdr=data),
    "median_absolute_deviation": options(_VALUES + "compression"),
    "weighted_avg": options("format", value=options(_VALUES), weight=options(_VALUES)),
    "geo_bounds": options(_VALUES + "wrap_longitude"),
    "top_hits": options(**HIT_OPTIONS),
    # Buckets
    "terms": options(
        _VALUES + _COUNTS + "show_term_doc_count_error execution_hint collect_mode",
        script=script,
        order=data,
        include=data,
        exclude=data,
    ),
    "multi_terms": options(
        _COUNTS + "show_term_doc_count_error collect_mode", terms=many(options(_VALUES)), order=data
    ),
    "rare_terms": options(_VALUES + "max_doc_count precision", include=data, exclude=data),
    "significant_terms": _SIGNIFICANT,
    "significant_text": _SIGNIFICANT,
    "histogram": _histogram("interval offset "),
    "date_histogram": _histogram(_CALENDAR),
    "auto_date_histogram": options(_VALUES + "buckets time_zone minimum_interval"),
    **dict.fromkeys(
        ("range", "date_range", "ip_range"),
        options(_VALUES + "keyed time_zone", ranges=many(options("key from to mask"))),
    ),
    "filter": query,
    "filters": options("other_bucket other_bucket_key", filters=_named_or_listed_filters),
    "adjacency_matrix": options("separator", filters=named(query)),
    "global": options(),
    "nested": options("path"),
    "reverse_nested": options("path"),
    "sampler": options("shard_size"),
    "composite": options(
        "size",
        after=data,
        sources=many(named(one_of(dict.fromkeys(("terms", "histogram", "date_histogram", "geotile_grid"), _SOURCE)))),
    ),
    "geo_distance": options(_VALUES + "unit distance_type keyed", origin=data, ranges=data),
    **dict.fromkeys(("geohash_grid", "geotile_grid"), options(_VALUES + _COUNTS + "precision", bounds=data)),
    # Over other aggregations
    **dict.fromkeys(
        ("avg_bucket", "sum_bucket", "min_bucket", "max_bucket", "stats_bucket", "cumulative_sum"), options(_SIBLING)
    ),
    **dict.fromkeys(
        ("bucket_script", "bucket_selector"), options("gap_policy format", buckets_path=data, script=script)
    ),
    "derivative": options(_SIBLING + "unit"),
    "serial_diff": options(_SIBLING + "lag"),
    "bucket_sort": options("from size gap_policy", sort=sort),
}


def aggregations(value: Json, clock_fields: set[str]) -> Json:
    return named(_AGGREGATION)(value, clock_fields)


_AGGREGATION = options(aggs=aggregations, aggregations=aggregations, meta=data, **_KINDS)

"""Which fields hold whole values, and which have fields beneath them that the mapping hides. No I/O."""

from sidecar.cluster.field_paths import Fields, holders_of
from sidecar.query.schema import ValueField

_VALUE_TYPES = frozenset("keyword long integer short byte double float scaled_float boolean date".split())
_CHANGES_READING = frozenset({"normalizer", "split_queries_on_whitespace", "format", "locale"})
_WITHOUT_HIDDEN_FIELDS = _VALUE_TYPES | frozenset(
    """text match_only_text object nested alias half_float unsigned_long date_nanos ip geo_point geo_shape binary
    knn_vector dense_vector rank_feature token_count completion constant_keyword""".split()
)


def value_fields(fields: Fields) -> dict[str, ValueField]:
    found = {}
    for name, field in fields.items():
        if field.get("type") in _VALUE_TYPES:
            is_nested = any(each.get("type") == "nested" for each in holders_of(name, fields))
            has_column = field.get("doc_values") is not False and not is_nested
            factor = float(field.get("scaling_factor", 1))
            found[name] = ValueField(field["type"], _CHANGES_READING.isdisjoint(field), has_column, factor)
    return found


def with_hidden_fields(fields: Fields) -> frozenset[str]:
    return frozenset(
        name
        for name, field in fields.items()
        if field.get("type", "object") not in _WITHOUT_HIDDEN_FIELDS
        or "index_prefixes" in field
        or field.get("index_phrases")
    )

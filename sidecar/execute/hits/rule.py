"""What a highlight depends on, beside its document and its options."""

import re
from collections.abc import Iterator

from sidecar.query.strict_json import Json, encode, listed

# These choose their terms from the whole index, so a write to another document can change a highlight.
_FROM_THE_INDEX = re.compile(
    rb'"(more_like_this|cutoff_frequency|match_phrase_prefix|span_multi|intervals|has_child|has_parent)":|"phrase_prefix"'
)
# The fast vector highlighter also expands these against the index. The others match them within the document.
_EXPANDED = re.compile(
    rb'"(prefix|wildcard|regexp|fuzzy|fuzziness|range|match_bool_prefix|\w*query_string)":|"bool_prefix"'
)


def field_options(highlight: dict[str, Json]) -> Iterator[tuple[str, dict[str, Json]]]:
    """Each field or pattern, with the options in force for it."""
    fields = highlight.get("fields", {})
    for group in listed(fields):
        for name, own in group.items() if isinstance(group, dict) else ():
            yield name, {k: v for k, v in highlight.items() if k != "fields"} | (own if isinstance(own, dict) else {})


def depends_on_document_alone(query: Json, highlight: dict[str, Json]) -> bool:
    text = encode([query, highlight])
    if _FROM_THE_INDEX.search(text) or (b'"fvh"' in text and _EXPANDED.search(text)):
        return False
    if b'"range":' not in text:
        return True
    return not (heeds_other_fields(highlight) or _has_optional_range([query, highlight], optional=False))


def heeds_other_fields(highlight: dict[str, Json]) -> bool:
    """Then any clause matters. One on numbers makes OpenSearch 3 analyse a text in place of reading its offsets."""
    return any(options.get("require_field_match", True) is not True for _, options in field_options(highlight))


def depends_on_contained_terms_alone(highlight: dict[str, Json]) -> bool:
    """For a query of plain terms: whether those that the document lacks make no difference."""
    return all(
        options.get("type", "unified") == "unified"
        and options.get("require_field_match", True) is True
        and not options.keys() & {"highlight_query", "matched_fields"}
        for _, options in field_options(highlight)
    )


def _has_optional_range(value: Json, *, optional: bool) -> bool:
    """A shard drops a whole clause, terms and all, if a range in it misses all of the shard's values."""
    if isinstance(value, list):
        return any(_has_optional_range(item, optional=optional) for item in value)
    return isinstance(value, dict) and any(
        (optional and name == "range")
        or _has_optional_range(
            member, optional=optional or name in ("should", "queries", "highlight_query", "negative")
        )
        for name, member in value.items()
    )

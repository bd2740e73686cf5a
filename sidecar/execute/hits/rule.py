"""What a highlight depends on, beside its document and its options."""

from collections.abc import Iterator

from sidecar.query.clause_reader import read_query
from sidecar.query.clauses import Query, RangeQuery
from sidecar.query.strict_json import Json, listed


def field_options(highlight: dict[str, Json]) -> Iterator[tuple[str, dict[str, Json]]]:
    """Each field or pattern, with the options in force for it."""
    fields = highlight.get("fields", {})
    for group in listed(fields):
        for name, own in group.items() if isinstance(group, dict) else ():
            yield name, {k: v for k, v in highlight.items() if k != "fields"} | (own if isinstance(own, dict) else {})


def depends_on_document_alone(query: Query, highlight: dict[str, Json]) -> bool:
    every_options = [highlight, *(options for _, options in field_options(highlight))]
    own = [read_query(each["highlight_query"]) for each in every_options if "highlight_query" in each]
    clauses = [each for root in (query, *own) for each in root.walk()]
    # The fast vector highlighter expands clauses against the index. The others match them within the document.
    expands_by_index = any(each.get("type") == "fvh" for each in every_options)
    if any(each.chooses_terms or (expands_by_index and each.expands) for each in clauses):
        return False
    # A shard drops a whole clause, terms and all, if a range in it misses all of the shard's values.
    optional = [query] if heeds_other_fields(highlight) else [child for each in clauses for child in each.optional]
    return not any(each.has(RangeQuery) for each in (*optional, *own))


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

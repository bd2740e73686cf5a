"""Which fields the engine highlights just as their values stand in a document's source. No I/O."""

from collections.abc import Iterator, Mapping
from typing import Any

from sidecar.cluster.analyzers import is_standard, is_tokenwise
from sidecar.search.schema import HighlightSource

Fields = Mapping[str, Mapping[str, Any]]


def highlight_sources(
    fields: Fields, settings: Mapping[str, Any], *, is_as_created: bool
) -> dict[str, HighlightSource]:
    """`fields` are by their full names, objects and sub-fields among them."""
    copied_to = {target for field in fields.values() for target in _listed(field.get("copy_to", []))}
    sources = {}
    for name, field in fields.items():
        parents = [fields[each] for each in _parents(name) if each in fields]
        # A sub-field has the values of the field that it belongs to.
        path = next((each for each in _parents(name) if "fields" in fields.get(each, ())), name)
        has_offsets = field.get("index_options") == "offsets" or "offsets" in field.get("term_vector", "")
        is_read_from_index = has_offsets or bool(field.get("store"))
        # The index lacks what was added to the mapping after a document, and holds nested fields elsewhere.
        is_indexed = is_as_created and all(
            each.get("type") != "nested" and each.get("enabled", True) for each in parents
        )
        if copied_to & {name, path} or (is_read_from_index and not is_indexed):
            continue
        analyzer, steps = field.get("analyzer", "default"), tuple(path.split("."))
        if field.get("type") == "keyword" and field.keys().isdisjoint({"normalizer", "null_value"}):
            sources[name] = HighlightSource(steps, None, is_read_from_index, is_keyword=True)
        elif field.get("type") == "text" and field.get("index") is not False and is_tokenwise(analyzer, settings):
            own = None if is_standard(analyzer, settings) else analyzer
            sources[name] = HighlightSource(steps, own, is_read_from_index)
    return sources


def _parents(name: str) -> Iterator[str]:
    return (name[:at] for at, character in enumerate(name) if character == ".")


def _listed(value: Any) -> list[str]:
    return value if isinstance(value, list) else [value]

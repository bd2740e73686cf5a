"""Where a field's values stand in a document's source. No I/O."""

from collections.abc import Iterator, Mapping
from typing import Any

Fields = Mapping[str, Mapping[str, Any]]
"""By their full names, objects and sub-fields among them."""


def source_path(name: str, fields: Fields) -> str:
    """A sub-field has the values of the field that it belongs to."""
    return next((each for each in _parents(name) if "fields" in fields.get(each, ())), name)


def holders_of(name: str, fields: Fields) -> list[Mapping[str, Any]]:
    return [fields[each] for each in _parents(name) if each in fields]


def copy_targets(fields: Fields) -> set[str]:
    return {target.rstrip(".") for field in fields.values() for target in _listed(field.get("copy_to", []))}


def _parents(name: str) -> Iterator[str]:
    return (name[:at] for at, character in enumerate(name) if character == ".")


def _listed(value: Any) -> list[str]:
    return value if isinstance(value, list) else [value]

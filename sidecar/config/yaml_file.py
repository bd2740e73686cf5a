"""A YAML file's values, with the line of each key."""

import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import yaml

from sidecar.errors import UserError
from sidecar.text_files import read_text

KeyPath = tuple[str, ...]

_MAX_DEPTH = 8
# It may be a password that starts with a star.
_NAME_OF_ALIAS = re.compile(r"(?<=alias) '.*")
# Aliases multiply, so a short file can stand for billions.
_MAX_VALUES = 50_000


def read_yaml(path: Path) -> tuple[dict[str, object], dict[KeyPath, int]]:
    """Scalars come back as written, for the settings' own types to read: YAML would take `1:30` for 90."""
    text = read_text(path)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        number = mark.line + 1 if mark else 1
        hint = _hint(text.splitlines()[max(number - 2, 0) : number])
        problem = _NAME_OF_ALIAS.sub("", str(error.problem))
        raise UserError(f"{path}, line {number}: this is not valid YAML: {problem}.{hint}") from None
    except yaml.YAMLError as error:
        raise UserError(f"{path}: this is not valid YAML: {error}") from None
    except RecursionError:
        raise UserError(f"{path}: no setting is nested this deeply.") from None
    lines: dict[KeyPath, int] = {}
    values = _value(root, (), lines, path, count()) if root else None
    if not isinstance(values, dict | None):
        raise UserError(f"{path}, line 1: settings are written as `name: value`, with a space after the colon.")
    return values or {}, lines


def _hint(lines: list[str]) -> str:
    """YAML often notices a mistake one line late."""
    near = "\n".join(lines)
    if "\t" in near:
        return " Use spaces, not tabs."
    if "\xa0" in near:
        return " There is a no-break space on this line or the one above."
    return " Put a pattern that starts with * in quotes." if re.search(r"(?m)^\s*\*", near) else ""


def _value(node: yaml.Node, at: KeyPath, lines: dict[KeyPath, int], path: Path, counter: Iterator[int]) -> object:
    if next(counter) > _MAX_VALUES:
        raise UserError(f"{path}, line {node.start_mark.line + 1}: the file has too many values, counting its aliases.")
    if len(at) > _MAX_DEPTH:
        raise UserError(f"{path}, line {node.start_mark.line + 1}: no setting is nested this deeply.")
    if isinstance(node, yaml.SequenceNode):
        return [_value(item, (*at, str(number)), lines, path, counter) for number, item in enumerate(node.value)]
    if not isinstance(node, yaml.MappingNode):
        return None if node.tag.endswith(":null") else node.value
    values: dict[str, object] = {}
    merged: dict[str, object] = {}
    for key, value in node.value:
        name, line = str(key.value), key.start_mark.line + 1
        if node.flow_style and _lacks_colon(key, value):  # The name may be part of a password.
            raise UserError(f"{path}, line {line}: a name in {{ }} has no value. Put a value with a comma in quotes.")
        if name in values:
            raise UserError(f"{path}, line {line}: `{name}` is already set on line {lines[*at, name]}. Merge the two.")
        if key.tag.endswith(":merge") and isinstance(shared := _value(value, (*at, name), {}, path, counter), dict):
            merged |= shared
            continue
        lines[*at, name] = line
        values[name] = _value(value, (*at, name), lines, path, counter)
    return merged | values


def _lacks_colon(key: yaml.Node, value: yaml.Node) -> bool:
    start = value.start_mark
    return start.index == value.end_mark.index and ":" not in (start.buffer or "")[key.end_mark.index : start.index]

"""Settings from flags, `SIDECAR_*` variables and the file, in that order of strength."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import reduce
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from sidecar.config.reference import every_setting
from sidecar.config.settings import IndexSettings, Settings
from sidecar.config.yaml_file import KeyPath, read_yaml
from sidecar.errors import UserError

log = logging.getLogger(__name__)

CONFIG_VARIABLE = "SIDECAR_CONFIG"
_FLAGS = {"--upstream": ("upstream", "urls"), "--listen": ("listen",), "--admin-listen": ("admin", "listen")}
# Settings of earlier releases, each with what to do instead.
_REMOVED = {("composition", "stake"): "Delete it: control searches decide whether term lists pay."}
# How similar two names are, from 0 to 1.
_ALIKE, _NEARLY_THE_SAME = 0.6, 0.85


def load_settings(file: Path | None, variables: Mapping[str, str], flags: Mapping[str, str | None]) -> Settings:
    values, lines = read_yaml(file) if file else ({}, {})
    origins = {path: f"{file}, line {line}" for path, line in lines.items()}
    _drop_empty_sections(values)
    for origin, path, value in _overrides(variables, flags):
        _set(values, path, value)
        origins[path] = origin
    try:
        return Settings.model_validate(values)
    except ValidationError as invalid:
        raise UserError("\n".join(_explain(error, origins) for error in invalid.errors())) from None


def overridden_lines(file: Path | None, variables: Mapping[str, str], flags: Mapping[str, str | None]) -> list[str]:
    """A warning for each line of the file that a variable or a flag beats with another value."""
    lines = read_yaml(file)[1] if file else {}
    strongest = {path: origin for origin, path, _ in _overrides(variables, flags) if path in lines}
    with suppress(UserError):  # Otherwise the overridden value is not even valid.
        own, in_force = load_settings(file, {}, {}), load_settings(file, variables, flags)
        strongest = {p: o for p, o in strongest.items() if reduce(getattr, p, own) != reduce(getattr, p, in_force)}
    return [
        f"{file}, line {lines[path]}: `{'.'.join(path)}` has no effect, since {origin} overrides it."
        for path, origin in strongest.items()
    ]


def _overrides(variables: Mapping[str, str], flags: Mapping[str, str | None]) -> list[tuple[str, KeyPath, str]]:
    """The strongest last."""
    given = [(flag, _FLAGS[flag], value) for flag, value in flags.items() if value is not None]
    return [*_from_variables(variables), *given]


def _drop_empty_sections(values: dict[str, object]) -> None:
    """A heading whose lines are all commented out is null in YAML, and means the defaults."""
    optional = {setting.path[0] for setting in every_setting() if len(setting.path) > 1} | {"indices"}
    for name in optional:
        if values.get(name, "") is None:
            del values[name]


def _from_variables(variables: Mapping[str, str]) -> Iterator[tuple[str, KeyPath, str]]:
    paths = {setting.variable: setting.path for setting in every_setting()} | {"SIDECAR_UPSTREAM": _FLAGS["--upstream"]}
    paths |= {f"SIDECAR_{'_'.join(path).upper()}": path for path in _REMOVED}
    for name, value in sorted(variables.items()):
        if not name.startswith("SIDECAR_") or name == CONFIG_VARIABLE or not value:
            continue
        if path := paths.get(name.replace("__", "_")):
            # A list may be written `a,b` or `["a", "b"]`.
            listed = value.startswith("[") and value.endswith("]") and path[0] != "credentials"
            yield name, path, value[1:-1].replace('"', "") if listed else value
        # Not an error: Kubernetes sets SIDECAR_PORT and others for a service of that name.
        elif likely := _likely_variables(name, paths):
            log.warning("%s is not a setting, and is ignored. Did you mean %s?", name, likely[0])


def _likely_variables(name: str, known: Iterable[str]) -> list[str]:
    """One that is spelt alike, or of which `name` leaves out the section."""
    ending = name.removeprefix("SIDECAR")
    return get_close_matches(name, known, 1, 0.85) or [each for each in known if each.endswith(ending)]


def _set(values: dict[str, object], path: KeyPath, value: str) -> None:
    for name in path[:-1]:
        section = values.setdefault(name, {})
        if not isinstance(section, dict):
            return  # Validation reports the file's mistake.
        values = section
    values[path[-1]] = value


def _explain(error: ErrorDetails, origins: Mapping[KeyPath, str]) -> str:
    path = tuple(map(str, error["loc"]))
    origin = next((origins[path[:n]] for n in range(len(path), 0, -1) if path[:n] in origins), "settings")
    name = ".".join(path)
    if path in _REMOVED:
        return f"{origin}: `{name}` has been removed. {_REMOVED[path]}"
    if error["type"] == "extra_forbidden":
        return f"{origin}: `{name}` is not a setting. {_likely_fix(path)}"
    if error["input"] is None:
        return f"{origin}: `{name}` has no value. Give it one, or remove the line for the default."
    if error["type"] in ("model_type", "dict_type"):
        return f"{origin}: `{name}` is a section, not a value. {_listing(path)}"
    return f"{origin}: `{name}`: {error['msg'].removeprefix('Value error, ')}"


def _known(path: KeyPath) -> list[KeyPath]:
    if path[0] == "indices" and len(path) > 1:
        return [(*path[:2], *setting.path) for setting in every_setting(IndexSettings)]
    return [setting.path for setting in every_setting()]


def _names_under(section: KeyPath, known: list[KeyPath]) -> list[str]:
    depth = len(section)
    return list(dict.fromkeys(path[depth] for path in known if path[:depth] == section and len(path) > depth))


def _listing(section: KeyPath) -> str:
    names = _names_under(section, _known(section)) if section else _names_under((), _known(("",)))
    return f"It takes: {', '.join(names)}." if names else "It takes `name: value` lines."


def _likely_fix(path: KeyPath) -> str:
    known, word = _known(path), path[-1].lower().replace("-", "_")
    if path[0] == "indices" and any(setting.path[: len(path) - 2] == path[2:] for setting in every_setting()):
        return "It cannot differ by index: set it at the top level."
    homes = [home for home in known if word in (home[-1], ".".join(home))]
    # A setting of that very name in another section is the better guess, unless one here is nearly the same.
    if likely := get_close_matches(word, _names_under(path[:-1], known), 1, _NEARLY_THE_SAME if homes else _ALIKE):
        return f"Did you mean `{likely[0]}`?"
    if homes:
        return "Did you mean " + " or ".join(f"`{': '.join(home)}`" for home in homes) + "?"
    return _listing(path[:-1]).replace("It takes", "This section takes", 1)

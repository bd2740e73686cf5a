"""A document's `_source`: filtered as the engine filters it, and the values that it highlights."""

import re
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

import msgspec
from msgspec import Raw

from sidecar.query.java import in_engines_order, java_double
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.strict_json import Json, encode, listed

Source: TypeAlias = dict[str, Raw]

_MAX_KEYS_REMEMBERED = 200
_MAX_LAYOUTS_REMEMBERED = 8
# Compiling more would hold the event loop.
_MAX_NAMES_BYTES = 2000


_read_value = msgspec.json.Decoder(float_hook=java_double).decode


class _Fate(Enum):
    DROPPED = auto()
    KEPT = auto()
    KEPT_IN_PART = auto()
    """It is included, but something inside may be excluded."""
    SEARCHED = auto()
    """Only something inside may be included."""


class _Patterns:
    def __init__(self, patterns: Sequence[str]) -> None:
        # An atomic group takes each piece at its first place, so that many stars cost no backtracking.
        def expression(pattern: str) -> str:
            first, *others = map(re.escape, pattern.split("*"))
            return first + "".join(f"(?>.*?{each})" for each in others[:-1]) + "".join(f".*{e}" for e in others[-1:])

        self._whole = re.compile(rf"(?s)(?:{'|'.join(map(expression, patterns)) or '(?!)'})(?:\..*)?").fullmatch
        self._heads = [pattern.partition("*")[:2] for pattern in patterns]

    def match(self, path: str) -> bool:
        """The path itself, or an object that it is in."""
        return self._whole(path) is not None

    def may_match_inside(self, path: str) -> bool:
        return any(head.startswith(f"{path}.") or (star and f"{path}.".startswith(head)) for head, star in self._heads)


class SourceFilter:
    def __init__(self, includes: Sequence[str], excludes: Sequence[str]) -> None:
        self._includes, self._excludes = _Patterns(includes or ["*"]), _Patterns(excludes)
        self._fate = lru_cache(maxsize=_MAX_KEYS_REMEMBERED)(self._fate_of)
        self._fates = lru_cache(maxsize=_MAX_LAYOUTS_REMEMBERED)(self._fates_of)

    def apply(self, source: Source) -> bytes:
        """Raises `Refusal`."""
        kept: dict[str, Json] = {}
        for name, fate in self._fates(tuple(source)) if len(source) <= _MAX_KEYS_REMEMBERED else self._fates_of(source):
            if isinstance(value := _read_value(source[name]), dict | list):
                self._keep(kept, name, name, fate, value)
            elif fate is not _Fate.SEARCHED:
                kept[name] = value
        return encode(_ordered(kept) if len(kept) > 1 else kept)

    def _fates_of(self, names: Iterable[str]) -> list[tuple[str, _Fate]]:
        """Of a source's own keys, without the dropped ones."""
        fates = ((name, self._fate(name)) for name in in_engines_order(tuple(names)))
        return [(name, fate) for name, fate in fates if fate is not _Fate.DROPPED]

    def _fate_of(self, path: str) -> _Fate:
        if self._excludes.match(path):
            return _Fate.DROPPED
        if self._includes.match(path):
            return _Fate.KEPT_IN_PART if self._excludes.may_match_inside(path) else _Fate.KEPT
        return _Fate.SEARCHED if self._includes.may_match_inside(path) else _Fate.DROPPED

    def _keep(self, kept: dict[str, Json], name: str, path: str, fate: _Fate, value: Json) -> None:
        is_included = fate is not _Fate.SEARCHED
        if fate is _Fate.KEPT or not isinstance(value, dict | list):
            if is_included:
                kept[name] = _as_held(value)
        elif (inside := self._inside(path, is_included, value)) or is_included:
            kept[name] = inside

    def _inside(self, path: str, is_included: bool, value: dict[str, Json] | list[Json]) -> Json:
        if isinstance(value, list):
            items: list[Json] = []
            for item in value:
                if not isinstance(item, dict | list):
                    items += [item] * is_included
                elif inside := self._inside(path, is_included, item):
                    items.append(inside)
            return items
        kept: dict[str, Json] = {}
        for name in in_engines_order(tuple(value)):
            if (fate := self._fate(f"{path}.{name}")) is not _Fate.DROPPED:
                self._keep(kept, name, f"{path}.{name}", fate, value[name])
        return _ordered(kept)


def source_filter(asked: Json) -> SourceFilter | None:
    """From a search's `_source` that is not `false`. None if it asks for all. Raises `Refusal`."""
    if asked is True:
        return None
    given = asked if isinstance(asked, dict) else {"includes": asked}
    if not given.keys() <= {"includes", "excludes"}:
        raise Refusal(Obstacle.UNCERTAIN)
    includes, excludes = (_names(given.get(part, [])) for part in ("includes", "excludes"))
    return SourceFilter(includes, excludes) if includes or excludes else None


def text_at(source: Source, path: Sequence[str]) -> str:
    """A field's values, joined by NUL. Raises `Refusal`."""
    _check_spelling(source, path)
    if len(path) == 1:
        value = _read_value(source[path[0]]) if path[0] in source else None
        if isinstance(value, str):
            return value
        found = list(_strings(value, (), 0))
    else:
        holders = {name: _read_value(raw) for name, raw in source.items() if name.partition(".")[0] == path[0]}
        found = list(_strings(holders, path, 0))
    # The engine indexes values in the order of the text, but highlights those in deeper arrays later.
    if any(one[0] > other[0] for one, other in pairwise(found)):
        raise Refusal(Obstacle.UNCERTAIN)
    return "\0".join([text for _, text in found])


def _strings(value: Json, path: Sequence[str], depth: int) -> Iterator[tuple[int, str]]:
    """Each with the number of arrays that it is in."""
    if isinstance(value, list):
        for item in value:
            yield from _strings(item, path, depth + 1)
    elif not path and value is not None:
        if not isinstance(value, str):
            raise Refusal(Obstacle.UNCERTAIN)
        yield depth, value
    elif isinstance(value, dict):
        _check_spelling(value, path)
        # A key may hold dots. Of several that lead to the field, the engine indexes all and highlights one.
        lengths = [length for length in range(1, len(path) + 1) if ".".join(path[:length]) in value]
        if len(lengths) > 1:
            raise Refusal(Obstacle.UNCERTAIN)
        for length in lengths:
            yield from _strings(value[".".join(path[:length])], path[length:], depth)


def _check_spelling(keys: Iterable[str], path: Sequence[str]) -> None:
    """The engine indexes and stores what is under "a." as "a", but does not find it there in a source."""
    for key in keys:
        if key.endswith(".") and f"{'.'.join(path)}.".startswith(f"{key.rstrip('.')}."):
            raise Refusal(Obstacle.UNCERTAIN)


def _names(value: Json) -> list[str]:
    names = listed(value)
    if len(encode(names)) > _MAX_NAMES_BYTES:
        raise Refusal(Obstacle.UNCERTAIN)
    # The engine matches no character that takes two UTF-16 units.
    if not all(isinstance(name, str) and name and max(name) <= "\uffff" for name in names):
        raise Refusal(Obstacle.UNCERTAIN)
    return list(map(str, names))


def _ordered(members: dict[str, Json]) -> dict[str, Json]:
    return members if len(members) < 2 else {name: members[name] for name in in_engines_order(tuple(members))}


def _as_held(value: Json) -> Json:
    if isinstance(value, dict):
        return _ordered({name: _as_held(member) for name, member in value.items()})
    return list(map(_as_held, value)) if isinstance(value, list) else value

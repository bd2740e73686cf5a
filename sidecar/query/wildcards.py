"""The engine's patterns for fields and indices, in which only * is special.

They are users' text, so they are not compiled: `fnmatch` and `re` would keep each in a cache.
"""

from collections.abc import Collection


def matching(pattern: str, names: Collection[str]) -> list[str]:
    if "*" not in pattern:
        return [pattern] if pattern in names else []
    head, *parts, tail = pattern.split("*")
    middle, shortest = list(filter(None, parts)), len(pattern) - pattern.count("*")
    return [
        name
        for name in names
        if len(name) >= shortest
        and name.startswith(head)
        and name.endswith(tail)
        and _holds_in_turn(name[len(head) : len(name) - len(tail)], middle)
    ]


def _holds_in_turn(text: str, parts: list[str]) -> bool:
    for part in parts:
        _, found, text = text.partition(part)
        if not found:
            return False
    return True

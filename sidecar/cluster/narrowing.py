"""Which of an index's documents and shards a target searches, by the aliases that lead to it. No I/O."""

from collections.abc import Mapping

from msgspec import Raw, Struct

from sidecar.freshness.tokens import IndexMetadata, Narrowing
from sidecar.query.targets import Target
from sidecar.query.wildcards import matching


class Alias(Struct):
    filter: Raw = Raw()
    search_routing: str | None = None
    is_hidden: bool | None = None


def narrowing_of(target: Target, index: IndexMetadata, aliases: Mapping[str, Alias]) -> Narrowing | None:
    """`aliases` are those of the index that the target names. None if that cannot be told.

    The widest way to an index counts: its own name, or an alias without a filter or without a routing.
    """
    if any(matching(pattern, [index.name]) for pattern in target.patterns):
        return Narrowing()
    if not aliases or any(each.is_hidden and name not in target.names for name, each in aliases.items()):
        return None
    routed = [name for name, each in aliases.items() if each.search_routing]
    if any("*" in pattern and matching(pattern, routed) for pattern in target.patterns):
        return None  # The engine ignores that routing, but a security plugin may first replace the pattern by names.
    filters, routings = (
        [bytes(each.filter) for each in aliases.values()],
        [each.search_routing for each in aliases.values()],
    )
    values = frozenset(value for each in routings for value in (each or "").split(","))
    if all(routings) and not all(value and value == value.strip() for value in values):
        return None
    either = filters[0] if len(filters) == 1 else b'{"bool":{"should":[%s]}}' % b",".join(sorted(filters))
    return Narrowing(either if all(filters) else b"", values if all(routings) else None)

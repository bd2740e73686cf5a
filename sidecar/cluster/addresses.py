"""How a search is sent to one copy of one shard. Each function gives its parameters. No I/O."""

from itertools import count

from sidecar.query.schema import Schema

OWN_PREFERENCE = "search-sidecar"


def by_node(shard: int, node: str | None, rule: str = "_only_nodes") -> dict[str, str]:
    """Without a node, for a shard that has only one copy."""
    return {"preference": f"_shards:{shard}" + (f"|{rule}:{node}" if node else "")}


def by_custom_preference(schema: Schema, shard: int, preference: str) -> dict[str, str]:
    """While zones have weights, OpenSearch refuses a preference that names nodes.

    A custom string always leads to the same copy, unless that fails. It cannot follow `_shards:`.
    """
    return {"routing": routing_to(schema, shard), "preference": preference}


def routing_to(schema: Schema, shard: int) -> str:
    return next(each for each in map(str, count()) if schema.shard_of(each) == shard)

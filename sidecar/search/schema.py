"""What the techniques need to know of an index."""

from collections.abc import Mapping

from mmh3 import hash as murmur
from msgspec import Struct


class TextField(Struct, frozen=True):
    """A field whose search analyzer treats each word by itself."""

    search_analyzer: str
    index_analyzer: str | None
    """None if that one does not."""
    is_standard: bool = False
    """Whether the search analyzer is the built-in `standard`, with none of its options set."""


class Schema(Struct, frozen=True):
    generation: bytes
    """Moves with whatever changes how a stored document shows: uuid, primary terms, mapping and analysis."""
    shards: int
    routing_shards: int | None
    """None if a hit's shard cannot be computed, or does not name a document together with its `_seq_no`."""
    max_window: int
    may_skip_shards: bool
    """Whether `_shards.skipped` can depend on the query."""
    text_fields: Mapping[str, TextField]
    is_opensearch: bool
    """Whether OpenSearch made the index, and not Elasticsearch."""

    def shard_of(self, routing: str) -> int:
        """`routing` is a hit's `_routing`, or else its id."""
        assert self.routing_shards is not None
        hashed = murmur(routing.encode("utf-16-le", "surrogatepass"))
        return hashed % self.routing_shards // (self.routing_shards // self.shards)

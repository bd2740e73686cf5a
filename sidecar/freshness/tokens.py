"""What is read from the cluster to tell whether an answer still holds."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Protocol

from msgspec import Struct

from sidecar.search.bypass import Reason
from sidecar.search.schema import Schema
from sidecar.search.targets import Target


class Unreadable(Exception):
    """The cluster could not be read. The message says why, for the log."""


class Unsettled(Unreadable):
    """An index is being made, moved or deleted. That mostly passes at once."""


class IndexMetadata(Struct, frozen=True):
    name: str
    uuid: str
    version: int
    """Moves with the mapping, the settings, the aliases and the primary terms."""
    schema: Schema
    is_open: bool
    aliases: frozenset[str]
    date_fields: frozenset[str]
    idle_after: float | None
    """A shard that sees no search for this many seconds stops refreshing. None if it never does."""
    bypass: Reason | None
    replicates_segments: bool

    def has_date_among(self, patterns: frozenset[str]) -> bool:
        # Only * is special in a field pattern.
        globs = [pattern.replace("[", "[[]").replace("?", "[?]") for pattern in patterns]
        return any(fnmatchcase(field, glob) for field in self.date_fields for glob in globs)


class Resolution(Struct, frozen=True):
    """What a target means under one cluster state."""

    indices: tuple[IndexMetadata, ...]
    alias_definitions: bytes
    bypass: Reason | None
    """Set if an alias's filter is not understood."""
    schemas: Mapping[str, Schema] = {}
    """Of the open indices, by name. Empty if the version of a hit cannot be told in one of them."""
    is_routed: bool = False
    """Whether an alias sends searches to some shards only."""
    alias_filter: str = ""
    """A digest of the filter, if the target is one alias."""

    @property
    def obstacle(self) -> str:
        """Why `schemas` is empty."""
        return next(
            (
                f"{each.name} cannot be composed, as {each.schema.obstacle}"
                for each in self.indices
                if each.schema.obstacle
            ),
            "",
        )


class ClusterSettings(Struct, frozen=True):
    definitions: bytes
    default_refresh_interval: float
    skips_above: int
    """With more shards than this, the engine skips those that cannot match, and counts them in its answer."""
    max_clauses: int
    max_query_length: int
    """The engine refuses a query with more clauses, or with a longer query string."""
    max_buckets: int
    may_search_concurrently: bool
    """Whether OpenSearch may cut a shard into slices, each of which keeps only its own best buckets."""


class StateVersion(Struct, frozen=True):
    version: int
    state_uuid: str


class Counters(Struct, frozen=True):
    """For each copy of each of an index's shards. They restart, so they are only ever compared for equality."""

    refreshes: frozenset[tuple[int, str, int]]
    """Shard, node, and the count of refreshes that searches can see."""
    writes: frozenset[tuple[int, str, int, int]]
    """Shard, node, and the sequence numbers given out and completed."""
    documents: int
    """About how many there are, for estimates."""

    @property
    def last_seq_nos(self) -> dict[int, int]:
        """By shard, the highest that any of its copies has given out."""
        last: dict[int, int] = {}
        for shard, _, seq_no, _ in sorted(self.writes):
            last[shard] = max(last.get(shard, seq_no), seq_no)
        return last


class Source(Protocol):
    """Each method raises `Unreadable` rather than give a partial reading."""

    async def state_version(self) -> StateVersion: ...
    async def cluster_settings(self) -> ClusterSettings: ...
    async def resolve(self, target: Target) -> Resolution: ...
    async def counters(self, indices: list[IndexMetadata]) -> Mapping[str, Counters]: ...


class ChangeToken:
    """One unbroken stretch in which a target did not change. Compared by identity, so an old one never comes back."""

    __slots__ = (
        "confirmed_at",
        "counters",
        "has_single_copies",
        "max_window",
        "may_hide_writes",
        "read_at",
        "resolution",
        "settings",
    )

    def __init__(self, settings: ClusterSettings, resolution: Resolution, counters: list[Counters]) -> None:
        self.settings = settings
        self.resolution = resolution
        self.counters = counters
        self.max_window = min((index.schema.max_window for index in resolution.indices), default=0)
        self.has_single_copies = sum(len(each.refreshes) for each in counters) == sum(
            index.schema.shards for index in resolution.indices
        )
        self.may_hide_writes = False
        self.read_at = -float("inf")
        """When the last reading that gave this token began."""
        self.confirmed_at = -float("inf")
        """And the last that also saw no write waiting for a refresh."""

    @property
    def schemas(self) -> Mapping[str, Schema]:
        return self.resolution.schemas

    @property
    def may_search_concurrently(self) -> bool:
        of_indices = (index.schema.may_search_concurrently for index in self.resolution.indices)
        return self.settings.may_search_concurrently or any(of_indices)

    @property
    def documents(self) -> int:
        return sum(each.documents for each in self.counters)

    @property
    def writes(self) -> int:
        """How many its shards have taken, shown or not. It is for estimates."""
        return sum(sum(each.last_seq_nos.values()) for each in self.counters)

    def still_holds(self, settings: ClusterSettings, resolution: Resolution, counters: list[Counters]) -> bool:
        return (
            (settings is self.settings or settings == self.settings)
            and (resolution is self.resolution or resolution == self.resolution)
            and all(old.refreshes == new.refreshes for old, new in zip(self.counters, counters, strict=True))
        )


class Stamp:
    """Ties the answers that arrived between two readings to their token, so that they alone can be voided."""

    __slots__ = ("token", "void")

    def __init__(self, token: ChangeToken) -> None:
        self.token = token
        self.void = False

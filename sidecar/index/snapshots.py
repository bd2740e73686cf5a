"""Term lists are held by snapshot: one caller, one change token, and one copy of each shard. Snapshots never mix."""

from collections.abc import Sequence
from itertools import count
from math import inf
from weakref import WeakValueDictionary

from msgspec import Struct

from sidecar.cluster import addresses
from sidecar.cluster.segments import Segments
from sidecar.cluster.term_vectors import FieldStatistics
from sidecar.controls.payoff import Payoff
from sidecar.freshness.tokens import ChangeToken
from sidecar.freshness.watch import Watch
from sidecar.index.directory import Directory
from sidecar.index.following.demand import Demand
from sidecar.index.following.followed_lists import FollowedList, FollowedLists
from sidecar.index.following.slots import NO_SLOTS
from sidecar.index.layout import Layout
from sidecar.index.point_in_time import PointInTime
from sidecar.index.postings.bm25 import FieldScoring
from sidecar.index.postings.lists import TermList
from sidecar.query.callers import Caller
from sidecar.query.parts import digest
from sidecar.query.plans import Leaf

SnapshotKey = tuple[bytes, Watch, tuple[str, ...] | None]
"""The caller's scope, the target, and the node to ask for each shard, or None where each has only one copy."""

_numbers = count()
# Their digest is in the shared store, so their names and their order are part of its format.
_BASIS_SETTINGS = """definitions default_refresh_interval skips_above max_clauses max_query_length max_buckets
    may_search_concurrently""".split()


class Snapshot:
    caller: Caller
    payoff: Payoff
    """Both from its latest search. One from a state folder of format 1 has neither until its caller comes."""

    def __init__(self, key: SnapshotKey, token: ChangeToken, demand: Demand, followed: FollowedLists) -> None:
        self.key_in_store, self.token, self.demand, self.followed = key, token, demand, followed
        self.scope, self.watch, self.nodes = key
        ((self.index, self.schema),) = token.schemas.items()
        self.custom_preference = ""
        """One that leads to its nodes, where the engine refuses to be told those."""
        self.prefix = next(_numbers).to_bytes(6)
        self.generation = 0
        """How many snapshots came before it, with the same followed lists."""
        self.directory = Directory(self.schema.shards)
        self.point_in_time: PointInTime | None = None
        self.term_sets: dict[bytes, set[frozenset[bytes]]] = {}
        """For a term's clause, the held sets that it is in."""
        self.queued: dict[Leaf, bool] = {}
        """Lists to fetch in the background, and whether each is known to be long."""
        self.unfetchable: set[Leaf] = set()
        self.fetched: WeakValueDictionary[bytes, StoredList] = WeakValueDictionary()
        self.without_statistics: WeakValueDictionary[bytes, StoredList] = WeakValueDictionary()
        """Its own lists in the store, and those of them whose statistics are still to be read."""
        self.began_at = self.proved_at = inf
        """When the engine was first asked for it, and when its caller's rights were last shown to be its lists'."""
        self.writes, self.state = token.writes, self.watch.state
        self.segments: list[Segments] | None = None
        self.slots = NO_SLOTS
        self._layout: Layout | None = None
        self.fields: dict[str, Sequence[FieldStatistics]] = {}
        self.scorings: dict[str, FieldScoring] = {}
        self.reserved = 0
        """What its directory and its slots take of the store's budget."""
        self.has_added_scores: bool | None = None
        """Whether the engine adds to this caller's scores. None until it has been asked."""
        self.is_ready = self.is_dead = self.is_prepared = self.runs_scripts = self.is_followable = False
        self.is_started = self.is_being_listed = self.is_catching_up = False

    @property
    def expression(self) -> str:
        return self.watch.target.expression

    @property
    def is_admitted(self) -> bool:
        return self.is_started or self.is_ready or self.is_busy

    @property
    def is_busy(self) -> bool:
        """If so, a write must not end it."""
        return self.is_being_listed or self.is_catching_up

    @property
    def why_unfollowable(self) -> str:
        """Empty if its copies can tell what has changed."""
        if self.token.resolution.indices[0].replicates_segments:  # A replica reports deleted documents as live.
            return "the index uses segment replication"
        if self.custom_preference:  # Term vectors might come from another copy, unnoticed.
            return "the zones have weights"
        return ""

    @property
    def layout(self) -> Layout:
        """For the lists that it has now. A directory that is not complete grows with each."""
        if self._layout is not None and self._layout.directory is self.directory and self._layout.slots is self.slots:
            return self._layout
        layout = Layout(self.directory, self.slots)
        self._layout = layout if self.directory.is_complete else None
        return layout

    def give_up_documents(self) -> None:
        """Once it is dead. A search that is using its layout keeps that."""
        self.directory, self.slots, self._layout = Directory(self.schema.shards), NO_SLOTS, None

    def is_quick_to_fetch(self, leaf: Leaf) -> bool:
        """As far as is known."""
        return leaf not in self.queued and leaf not in self.unfetchable

    def key(self, leaf: Leaf) -> bytes:
        return self.prefix + leaf.key

    def address(self, shard: int) -> dict[str, str]:
        if self.custom_preference:
            return addresses.by_custom_preference(self.schema, shard, self.custom_preference)
        return addresses.by_node(shard, self.nodes[shard] if self.nodes else None)

    def note_field(self, field: str, by_shard: Sequence[FieldStatistics]) -> None:
        self.fields[field], self.scorings[field] = by_shard, scoring_of(by_shard)

    def scored(self, leaf: Leaf, followed: FollowedList) -> TermList:
        followed.state.upkeep = 0
        field = self.scorings[leaf.term[0]] if leaf.term else None
        return followed.as_list(leaf.boost * (self.followed.common.factor or 1), field)

    def is_current(self, now: float) -> bool:
        """As of the latest reading."""
        return self.token is self.watch.token and self.watch.hides_no_write(self.began_at, now)

    def may_serve(self, now: float, since: float) -> bool:
        """As it is, or as stale where `max_stale` allows."""
        if self.is_dead or self.proved_at < since:
            return False
        if self.is_current(now):
            return True
        is_alike = self.watch.token is not None and self.watch.token.resolution == self.token.resolution
        return self.is_ready and is_alike and now - self.token.confirmed_at < self.watch.rules.max_stale

    @property
    def may_catch_up(self) -> bool:
        """Whether only documents have changed since, and a `_seq_no` still names the same version."""
        if self.is_dead or self.proved_at < self.watch.purged_at or not (self.is_followable or self.is_busy):
            return False
        token = self.watch.token
        return token is not None and (token is self.token or basis_of(token) == basis_of(self.token))

    def successor(self, token: ChangeToken, now: float, *, renews: bool) -> "Snapshot":
        new = Snapshot(self.key_in_store, token, self.demand, self.followed)
        new.caller, new.payoff, new.has_added_scores = self.caller, self.payoff, self.has_added_scores
        new.began_at, new.proved_at = now, now if renews else self.proved_at
        new.runs_scripts, new.is_prepared = self.runs_scripts, self.is_prepared
        new.custom_preference = self.custom_preference
        new.is_followable = new.is_catching_up = True
        new.generation = self.generation + 1
        return new


def scoring_of(by_shard: Sequence[FieldStatistics]) -> FieldScoring:
    return FieldScoring([each.doc_count for each in by_shard], [each.sum_ttf for each in by_shard])


def basis_of(token: ChangeToken) -> bytes:
    """All that shapes a list, beside the documents."""
    resolution = token.resolution
    indices = [(index.name, index.is_open, index.schema.generation) for index in resolution.indices]
    settings = {name: getattr(token.settings, name) for name in _BASIS_SETTINGS}
    return digest(indices, len(resolution.schemas), resolution.alias_definitions, settings)


class StoredList(Struct, weakref=True):
    """One with the scores of its snapshot's reader."""

    list: TermList
    snapshot: Snapshot
    leaf: Leaf | None
    """None for a set of terms, and for one that was saved without it."""
    statistics: Sequence[tuple[int, int]] | None = None
    """The term's `doc_freq` and `ttf` on each shard, once they have been read."""
    mark: int = 0
    """Where the shared store notes its uses."""

    @property
    def size(self) -> int:
        return self.list.size + (len(self.leaf.clause) if self.leaf else 0)

    @property
    def is_dead(self) -> bool:
        return self.snapshot.is_dead

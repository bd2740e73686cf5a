"""Term lists are held by snapshot: one caller, one change token, and one copy of each shard. Snapshots never mix."""

from hashlib import blake2b
from itertools import count
from math import inf

from msgspec import Struct

from sidecar.composition.directory import Directory
from sidecar.composition.lists import TermList
from sidecar.composition.point_in_time import PointInTime
from sidecar.controls.payoff import Payoff
from sidecar.freshness.tokens import ChangeToken
from sidecar.freshness.watch import Watch
from sidecar.search.callers import Caller
from sidecar.search.plans import Leaf

SnapshotKey = tuple[bytes, Watch, tuple[str, ...] | None]
"""The caller's scope, the target, and the node to ask for each shard, or None where each has only one copy."""

_numbers = count()
# A longer clause, such as a filter on many ids, is known by its hash.
_LONG_CLAUSE = 100


class Snapshot:
    caller: Caller
    payoff: Payoff
    """Both from its latest search. One that an earlier process saved has neither until its caller comes."""

    def __init__(self, key: SnapshotKey, token: ChangeToken) -> None:
        (self.scope, self.watch, self.nodes), self.token = key, token
        ((self.index, self.schema),) = token.schemas.items()
        self.prefix = next(_numbers).to_bytes(6)
        self.directory = Directory(self.schema.shards)
        self.point_in_time: PointInTime | None = None
        self.term_sets: dict[bytes, set[frozenset[bytes]]] = {}
        """For a term's clause, the held sets that it is in."""
        self.queued: dict[Leaf, bool] = {}
        """Lists to fetch in the background, and whether each is known to be long."""
        self.unfetchable: set[Leaf] = set()
        self.relayed_seconds = 0.0
        """What its searches have cost the engine while it was not ready."""
        self.began_at = inf
        """When the engine was first asked for it."""
        self.reserved = 0
        """What its directory takes of the store's budget."""
        self.has_added_scores: bool | None = None
        """Whether the engine adds to this caller's scores. None until it has been asked."""
        self.is_ready = self.is_dead = self.has_tried_packing = False

    @property
    def expression(self) -> str:
        return self.watch.target.expression

    def key(self, leaf: Leaf) -> bytes:
        clause = leaf.clause if len(leaf.clause) < _LONG_CLAUSE else blake2b(leaf.clause, digest_size=20).digest()
        return b"%s%d%s" % (self.prefix, leaf.scored, clause)

    def preference(self, shard: int) -> str:
        return f"_shards:{shard}" + (f"|_only_nodes:{self.nodes[shard]}" if self.nodes else "")

    def is_current(self, now: float) -> bool:
        """As of the latest reading."""
        return self.token is self.watch.token and self.watch.hides_no_write(self.began_at, now)

    def may_serve(self, now: float, since: float) -> bool:
        """As it is, or as stale where `max_stale` allows."""
        if self.is_dead or self.began_at < since:
            return False
        if self.is_current(now):
            return True
        is_alike = self.watch.token is not None and self.watch.token.resolution == self.token.resolution
        return self.is_ready and is_alike and now - self.token.confirmed_at < self.watch.rules.max_stale


class StoredList(Struct, frozen=True, gc=False):
    list: TermList
    snapshot: Snapshot


def size_of(stored: StoredList) -> int:
    return stored.list.size


def is_dead(stored: StoredList) -> bool:
    return stored.snapshot.is_dead

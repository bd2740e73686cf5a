"""Term lists are held by snapshot: one caller, one change token, and one copy of each shard. Snapshots never mix."""

from collections.abc import Callable
from hashlib import blake2b
from itertools import count

from msgspec import Struct

from sidecar.composition.demand import Demand
from sidecar.composition.fetching import Fetch
from sidecar.composition.lists import Directory, TermList
from sidecar.composition.packing import Census
from sidecar.freshness.tokens import ChangeToken, Stamp
from sidecar.freshness.watch import Watch
from sidecar.pipeline.job import Asker
from sidecar.pipeline.ledger import Account
from sidecar.search.plans import Leaf

_numbers = count()
_LONG_CLAUSE = 100


def name_of(leaf: Leaf) -> bytes:
    """A filter can be a long list of ids."""
    return leaf.clause if len(leaf.clause) < _LONG_CLAUSE else blake2b(leaf.clause, digest_size=20).digest()


class Snapshot:
    def __init__(self, token: ChangeToken, nodes: tuple[str, ...] | None) -> None:
        self.token = token
        self.nodes = nodes
        """The node to ask for each shard. None where each has only one copy."""
        self.is_dead = False
        self.lists = self.fetched_bytes = self.fetched_hits = 0
        self.directory = Directory(next(iter(token.schemas.values())).shards)
        self.census: Census | None = None
        self.census_fetch: Fetch | None = None
        self.census_at: float | None = None
        """When one was begun. A snapshot has only one try."""
        self.term_sets: set[frozenset[bytes]] = set()
        self.ordinary = self.saved = self.invested = 0.0
        """Engine time: what its searches would have taken, what composing them saved, and what its lists cost."""
        self.prefix = next(_numbers).to_bytes(6)

    @property
    def debt(self) -> float:
        """What its lists have cost, and not yet earned back."""
        return self.invested - self.saved

    def end(self) -> None:
        """Its lists stay until their room is needed, but its directory is let go."""
        self.is_dead, self.directory = True, Directory(len(self.directory.shards))
        self.census = self.census_fetch = None

    @property
    def overhead(self) -> int:
        """The bytes that it holds beside its lists."""
        return self.directory.size + (self.census.size if self.census else 0)

    def key(self, leaf: Leaf) -> bytes:
        return b"%s%d%s" % (self.prefix, leaf.scored, name_of(leaf))

    def preference(self, shard: int) -> str:
        return f"_shards:{shard}" + (f"|_only_nodes:{self.nodes[shard]}" if self.nodes else "")


class Held(Struct, frozen=True, gc=False):
    list: TermList
    snapshot: Snapshot
    stamp: Stamp
    fetched_at: float
    arrived_at: float
    """It is used only once a later reading has found the same token."""


def size_of(held: Held) -> int:
    return held.list.size


def is_dead(held: Held) -> bool:
    return held.snapshot.is_dead


class Want(Struct, gc=False):
    leaf: Leaf
    depth: int | None
    postings: int
    """As expected."""
    gain: float


class Stream:
    """One caller's composable searches on one target, and one choice of shard copies, across changes."""

    def __init__(self, asker: Asker, watch: Watch, snapshot: Snapshot, account: Account, now: float) -> None:
        self.asker, self.watch, self.snapshot, self.account = asker, watch, snapshot, account
        self.key = next(_numbers).to_bytes(6)
        self.began_at = now
        self.demand = Demand()
        self.former: Snapshot | None = None
        """An outdated snapshot that `max_stale` still allows."""
        self.wanted: dict[Leaf, Want] = {}
        self.valuable: dict[Leaf, None] = {}
        """Lists that were worth fetching before, to be weighed again after a change."""
        self.usual = 0.0
        self.is_warmed = False


OnList = Callable[[Stream, Leaf, int], None]

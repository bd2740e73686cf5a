"""The feature-based policy as a cache."""

from collections import deque
from collections.abc import Callable, Collection, Hashable
from operator import itemgetter
from random import Random
from typing import Generic

from cachetools import Cache
from msgspec import Struct

from sidecar.eviction.history import stable_hash
from sidecar.eviction.learner import Learner
from sidecar.eviction.model import age_bin
from sidecar.eviction.profiles import Feature
from sidecar.eviction.store import NO_TRAITS, K, Store, Traits, V

# History takes this share of a budget in bytes: more of a small one, where choosing well matters most.
_SMALL_SHARE, _LARGE_SHARE, _SMALL_HISTORY = 0.1, 0.04, 1 << 20
# A cache that counts entries sizes its history as if each took this many bytes.
_NOMINAL_ENTRY, _MAX_NOMINAL_HISTORY = 10 << 10, 64 << 20
# Requests are learned from in batches, which takes a fifth of the time of one by one between other work.
# A hit only queues itself, and a full queue drops what comes.
_QUEUE = 256
_BATCH = 48
# For the same reason, a large store that must evict makes room for some later entries too: this share of it at most.
_SLACK = 1 / 1024
_SPARE_VICTIMS = 16
# Below this share of its size a store evicts nothing, so learning from a sample of the requests is enough.
_NEARLY_FULL = 0.75
# Each eviction looks at this many entries, and at the poorest few that earlier ones found.
_SAMPLED, _CARRIED, _NEWCOMERS = 6, 4, 64
_MAX_VICTIMS = 1000


class _Node(Struct, Generic[K], eq=False, gc=False):
    """Hidden from the garbage collector, whose passes over a million of these would stall every request."""

    key: K
    hashed: int
    size: int
    cost: float
    words: tuple[str, ...]
    place: int = -1
    """Its index in the list of residents, or -1."""
    count: int = 0
    profile: int = 0
    last: int = 0
    version: int = 0
    worth: float = 0.0
    """Its value apart from its age, under that version of the model."""


class FeatureCache(Store[K, V]):
    """Keeps what is expected to save the most for its size.

    >>> cache = FeatureCache(maxsize=1000)
    >>> cache.put("red shoes", "an answer", Traits(cost=3.4, words=("red", "shoes"), user="u1"))
    >>> cache["red shoes"]
    'an answer'

    With `getsizeof`, `maxsize` is in bytes, and includes the history. `is_dead` marks values to evict before any other.
    """

    def __init__(
        self,
        maxsize: int,
        getsizeof: Callable[[V], int] | None = None,
        *,
        is_dead: Callable[[V], bool] | None = None,
        with_words: bool = True,
        random: Random | None = None,
        ignoring: Collection[Feature] = (),
    ) -> None:
        budget = maxsize if getsizeof else maxsize * _NOMINAL_ENTRY
        memory = int(max(min(budget * _SMALL_SHARE, _SMALL_HISTORY), budget * _LARGE_SHARE))
        self.overhead = memory if getsizeof else 0
        super().__init__(maxsize - self.overhead, getsizeof)
        random = random or Random(0)
        self.learner = Learner(self.overhead or min(memory, _MAX_NOMINAL_HISTORY), with_words, random, ignoring)
        self._random, self._is_dead = random.random, is_dead
        self._nodes: dict[K, _Node[K]] = {}
        self._residents: list[_Node[K]] = []
        self._newcomers: deque[_Node[K]] = deque(maxlen=_NEWCOMERS)
        self._carried: list[_Node[K]] = []
        self._requests: deque[tuple[_Node[K], Hashable | None]] = deque()
        self.is_learning = False
        """From the time that it is a quarter full. Until then it may never have to choose, and notes only hits."""

    def touch(self, key: K, user: Hashable | None = None) -> None:
        node, requests = self._nodes[key], self._requests
        if len(requests) < _QUEUE:
            requests.append((node, user))
        node.last = self.learner.now + len(requests)

    def put(self, key: K, value: V, traits: Traits = NO_TRAITS) -> None:
        node = _Node(key, stable_hash(key), int(self.getsizeof(value)), traits.cost, traits.words)
        if key in self._nodes:
            del self[key]
        needed, maxsize = self.currsize + node.size, self.maxsize
        self.is_learning, is_full = self.is_learning or 4 * needed > maxsize, needed > maxsize
        if self.is_learning:
            self._requests.append((node, traits.user))
        if is_full or len(self._requests) >= _BATCH:
            self._catch_up()
        if is_full and not self._make_room(node):
            self.refusals += 1
            return
        Cache.__setitem__(self, key, value)
        node.place, self._nodes[key] = len(self._residents), node
        self._residents.append(node)
        self._newcomers.append(node)

    def _catch_up(self) -> None:
        """Learns from the requests that are queued."""
        learner, is_nearly_full = self.learner, self.currsize > _NEARLY_FULL * self.maxsize
        while self._requests:
            node, user = self._requests.popleft()
            node.count, node.profile = learner.observe(
                node.hashed, node.size, node.words, user, is_urgent=is_nearly_full
            )
            node.last, node.version = max(node.last, learner.now), 0

    def __delitem__(self, key: K) -> None:
        Cache.__delitem__(self, key)
        node, moved = self._nodes.pop(key), self._residents.pop()
        if moved is not node:
            self._residents[node.place], moved.place = moved, node.place
        node.place = -1

    def popitem(self) -> tuple[K, V]:
        if not self._residents:
            raise KeyError("the cache is empty")
        self._catch_up()
        key = self._poorest()[1].key
        return key, self.pop(key)

    def clear(self) -> None:
        """Drops the entries. What was learned stays."""
        Cache.clear(self)
        self._nodes, self._residents, self._carried = {}, [], []
        self._newcomers.clear()
        self._requests.clear()

    def check(self) -> None:
        super().check()
        if len(self._residents) != len(self) or any(self._residents[self._nodes[key].place].key != key for key in self):
            raise AssertionError("the list of residents is not the set of keys")

    def _make_room(self, newcomer: _Node[K]) -> bool:
        room, worth = self.maxsize - newcomer.size, self._value(newcomer)
        self._evict(room, worth, _MAX_VICTIMS * (room >= 0))
        if self.currsize > room:
            return False
        self._evict(room - int(self.maxsize * _SLACK), worth, _SPARE_VICTIMS)
        return True

    def _evict(self, down_to: float, worth: float, most: int) -> None:
        """It stops at an entry that is worth more."""
        for _ in range(most):
            if self.currsize <= max(down_to, 0):
                return
            value, victim = self._poorest()
            if value > worth:
                return
            del self[victim.key]
            self.evictions += 1

    def _poorest(self) -> tuple[float, _Node[K]]:
        random, residents = self._random, self._residents
        # Most newcomers are never asked for again, and a sample of a large cache would be slow to find them.
        known = [*self._carried, *(self._newcomers[int(random() ** 2 * -len(self._newcomers)) - 1] for _ in range(2))]
        sampled = [residents[int(random() * len(residents))] for _ in range(_SAMPLED)]
        candidates = dict.fromkeys([node for node in known if node.place >= 0] + sampled)
        is_dead = self._is_dead
        ranked = [
            (-1.0 if is_dead and is_dead(Cache.__getitem__(self, node.key)) else self._value(node), node)
            for node in candidates
        ]
        ranked.sort(key=itemgetter(0))
        self._carried = [node for _, node in ranked[: _CARRIED + 1]]
        return ranked[0]

    def _value(self, node: _Node[K]) -> float:
        """The expected saving for each byte, and each request that passes."""
        model = self.learner.model
        if node.version != model.version:
            node.version = model.version
            node.worth = node.count * model.correction(node.profile) * node.cost / (node.size or 1)
        age = max(self.learner.now - node.last, 0)
        # The last factor only breaks ties within a bin, in favour of the younger.
        return node.worth * model.outlook[node.profile & 7][age_bin(age)] * (1 + 0.01 / (age + 1))

"""The classic policies. All but LRU are one or two parts, each of which keeps the entries of highest priority."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, MutableMapping, Sequence

from cachetools import Cache, LRUCache
from sortedcontainers import SortedList

from sidecar.eviction.store import NO_TRAITS, K, Store, Traits, V

# What one remembered count takes, and the share of a budget in bytes that they all may.
_COUNT_BYTES, _HISTORY_SHARE = 200, 0.1
_COUNTS_AN_ENTRY = 8


class LruStore(Store[K, V]):
    def __init__(self, maxsize: int, getsizeof: Callable[[V], int] | None = None) -> None:
        super().__init__(maxsize, getsizeof)
        self._order: OrderedDict[K, None] = OrderedDict()

    def touch(self, key: K, user: Hashable | None = None) -> None:
        self._order.move_to_end(key)

    def put(self, key: K, value: V, traits: Traits = NO_TRAITS) -> None:
        self.pop(key, None)
        if self.getsizeof(value) > self.maxsize:
            self.refusals += 1
            return
        Cache.__setitem__(self, key, value)
        self._order[key] = None

    def __delitem__(self, key: K) -> None:
        Cache.__delitem__(self, key)
        del self._order[key]

    def popitem(self) -> tuple[K, V]:
        if not self._order:
            raise KeyError("the cache is empty")
        self.evictions += 1
        return (key := next(iter(self._order))), self.pop(key)

    def clear(self) -> None:
        Cache.clear(self)
        self._order.clear()


class Standing:
    """An entry, as the priorities see it."""

    __slots__ = ("cost", "count", "floor", "last", "part", "rank", "size")

    def __init__(self, size: int, cost: float) -> None:
        self.size, self.cost = size, cost
        self.count = self.last = self.part = 0
        self.floor = 0.0
        """The priority of the first part's last victim, when this entry was last asked for."""
        self.rank: tuple[float, int] = (0, 0)


Priority = Callable[[Standing], float]


def recency(entry: Standing) -> float:
    return entry.last


def frequency(entry: Standing) -> float:
    return entry.count


def weighted_frequency(entry: Standing) -> float:
    return entry.count * entry.cost / (entry.size or 1)


def landlord(entry: Standing) -> float:
    return entry.floor + entry.cost / (entry.size or 1)


class _Part:
    def __init__(self, limit: float, priority: Priority) -> None:
        self.limit, self.priority, self.held = limit, priority, 0
        self.ranks: SortedList[tuple[float, int]] = SortedList()


class RankedStore(Store[K, V]):
    """`parts` are shares and priorities. What one part evicts is offered to the other (the paper's hybrids, 4.2)."""

    def __init__(
        self,
        maxsize: int,
        getsizeof: Callable[[V], int] | None,
        parts: Sequence[tuple[float, Priority]],
        counts: MutableMapping[K, int] | None = None,
    ) -> None:
        if counts is None:
            needed = any(priority not in (recency, landlord) for _, priority in parts)
            self.overhead = int(maxsize * _HISTORY_SHARE) if getsizeof and needed else 0
            counts = LRUCache(max(self.overhead // _COUNT_BYTES if getsizeof else maxsize * _COUNTS_AN_ENTRY, 1))
        super().__init__(maxsize - self.overhead, getsizeof)
        self._parts = [_Part(share * self.maxsize, priority) for share, priority in parts]
        self._counts = counts
        self._standings: dict[K, Standing] = {}
        self._by_time: dict[int, K] = {}
        self._now, self._floor = 0, 0.0

    def touch(self, key: K, user: Hashable | None = None) -> None:
        entry = self._standings[key]
        self._leave(entry)
        self._count(key, entry)
        self._enter(key, entry, entry.part)

    def put(self, key: K, value: V, traits: Traits = NO_TRAITS) -> None:
        self.pop(key, None)
        entry = Standing(int(self.getsizeof(value)), traits.cost)
        self._count(key, entry)
        if entry.size <= self.maxsize:
            self._standings[key] = entry
            self._enter(key, entry, 0)
            self._settle(key)
        if key in self._standings:
            Cache.__setitem__(self, key, value)
        else:
            self.refusals += 1

    def __delitem__(self, key: K) -> None:
        Cache.__delitem__(self, key)
        self._leave(self._standings.pop(key))

    def popitem(self) -> tuple[K, V]:
        for part in self._parts:
            if part.ranks:
                return (key := self._by_time[part.ranks[0][1]]), self.pop(key)
        raise KeyError("the cache is empty")

    def clear(self) -> None:
        Cache.clear(self)
        self._standings, self._by_time = {}, {}
        self._parts = [_Part(part.limit, part.priority) for part in self._parts]

    def _settle(self, newcomer: K) -> None:
        moved: set[K] = set()
        while over := [number for number, part in enumerate(self._parts) if part.held > part.limit]:
            priority, time = self._parts[over[0]].ranks[0]
            key = self._by_time[time]
            entry = self._standings[key]
            self._leave(entry)
            if over[0] == 0:
                self._floor = max(self._floor, priority)
            if len(self._parts) > 1 and key not in moved:
                moved.add(key)
                self._enter(key, entry, 1 - over[0])
                continue
            del self._standings[key]
            if key != newcomer:
                Cache.__delitem__(self, key)
                self.evictions += 1

    def _count(self, key: K, entry: Standing) -> None:
        self._now += 1
        entry.count = self._counts[key] = max(self._counts.get(key, 0), entry.count) + 1
        entry.last, entry.floor = self._now, self._floor

    def _enter(self, key: K, entry: Standing, number: int) -> None:
        part = self._parts[number]
        entry.part, entry.rank = number, (part.priority(entry), entry.last)
        part.ranks.add(entry.rank)
        part.held += entry.size
        self._by_time[entry.last] = key

    def _leave(self, entry: Standing) -> None:
        part = self._parts[entry.part]
        part.ranks.remove(entry.rank)
        part.held -= entry.size
        del self._by_time[entry.last]

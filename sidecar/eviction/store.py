"""What every policy has in common: a `cachetools.Cache` that may refuse an entry."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

from cachetools import Cache

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Traits(NamedTuple):
    """What a store knows of an entry beside its size. All of it is optional."""

    cost: float = 1.0
    """What a hit saves, in any one unit."""
    words: tuple[str, ...] = ()
    user: Hashable | None = None


NO_TRAITS = Traits()


class Store(Cache[K, V]):
    """A lookup that finds its key is one request, and so is an assignment. `in` and `peek` are not.

    After `store[key] = value` the key may be absent: the value was too large, or worth less than what it would evict.
    """

    overhead = 0
    """The part of the budget that the policy's own history takes. `maxsize` is the rest."""

    def __init__(self, maxsize: int, getsizeof: Callable[[V], int] | None = None) -> None:
        super().__init__(maxsize, getsizeof)
        self.evictions = self.refusals = self.reserved = 0
        # Straight from cachetools' table: a search makes dozens of these, and the public way takes three calls.
        self.peek: Callable[[K], V | None] = self._Cache__data.get  # type: ignore[attr-defined]

    def reserve(self, size: int) -> None:
        """Sets this much more of the budget aside for what is held elsewhere. A negative size gives it back."""
        self.reserved += size
        self._Cache__maxsize = self.maxsize - size
        while self.currsize > max(self.maxsize, 0):
            self.popitem()

    def touch(self, key: K, user: Hashable | None = None) -> None:
        """Count a hit on a key that is present."""
        raise NotImplementedError

    def put(self, key: K, value: V, traits: Traits = NO_TRAITS) -> None:
        raise NotImplementedError

    def __getitem__(self, key: K) -> V:
        value: V = Cache.__getitem__(self, key)
        self.touch(key)
        return value

    def __setitem__(self, key: K, value: V) -> None:
        self.put(key, value)

    def pop(self, key: K, *default: Any) -> Any:
        if key not in self and default:
            return default[0]
        value = Cache.__getitem__(self, key)
        del self[key]
        return value

    def entries(self) -> list[tuple[K, V]]:
        """All of them, without counting as requests."""
        return [(key, Cache.__getitem__(self, key)) for key in self]

    def items(self) -> Any:
        return dict(self.entries()).items()

    def values(self) -> Any:
        return dict(self.entries()).values()

    def check(self) -> None:
        """Raise if the books do not add up. It reads every entry, and is meant for tests."""
        held = sum(self.getsizeof(value) for _, value in self.entries())
        if not held == self.currsize <= self.maxsize:
            raise AssertionError(f"holds {held}, counts {self.currsize}, may hold {self.maxsize}")

"""One limit for all answers that are being read from the engine, put together, or waiting for their client."""

from collections import Counter
from types import TracebackType

SMALL = 64 << 10
"""An answer up to this size goes into its socket's buffer at once, and is not counted."""


class AnswerMemory:
    def __init__(self, limit: int) -> None:
        self.limit, self.used = limit, 0
        self.holders: Counter[int] = Counter()
        """By the id of a body. One that many clients get counts once."""

    def take(self, size: int) -> bool:
        """If there is room. It must be given back."""
        has_room = self.used + size <= self.limit
        self.used += size * has_room
        return has_room

    def give_back(self, size: int) -> None:
        self.used -= size


class Held:
    """The bodies of one request's answer, for the length of a `with` block. The first `SMALL` bytes are free."""

    def __init__(self, memory: AnswerMemory) -> None:
        self._memory, self._bodies, self._uncounted = memory, dict[int, bytes](), SMALL

    def add(self, body: bytes) -> bool:
        """False if there is no room."""
        if id(body) in self._bodies:
            return True
        if len(body) <= self._uncounted:
            self._uncounted -= len(body)
            return True
        if id(body) not in self._memory.holders and not self._memory.take(len(body)):
            return False
        self._bodies[id(body)] = body
        self._memory.holders[id(body)] += 1
        return True

    def __enter__(self) -> "Held":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        holders = self._memory.holders
        for key, body in self._bodies.items():
            holders[key] -= 1
            if not holders[key]:
                del holders[key]
                self._memory.give_back(len(body))

"""What is remembered of keys, present or long evicted, in flat arrays of a fixed size."""

from array import array
from collections.abc import Hashable

from mmh3 import hash as murmur
from mmh3 import mmh3_x64_128_utupledigest as murmur_wide

_WAYS = 4
MAX_COUNT = 255
SLOT_BYTES = 2 + 4 + 1 + 1 + 1 + 4 + 4
TIME_MASK = 0xFFFFFFFF


def stable_hash(key: Hashable) -> int:
    """64 bits. For bytes and text it is the same in every process, so that history can outlive one."""
    if isinstance(key, bytes):
        return murmur_wide(key)[0]
    return murmur_wide(key.encode(errors="replace") if isinstance(key, str) else hash(key).to_bytes(8, signed=True))[0]


class History:
    """A set-associative table. A key is known by 16 bits of its hash, so one in thousands inherits another's past."""

    def __init__(self, slots: int) -> None:
        self._sets = max(slots // _WAYS, 1)
        self.slots = slots = self._sets * _WAYS
        self.marks = array("H", [0]) * slots
        self.last = array("I", [0]) * slots
        """When it was last asked for, in requests, modulo 2**32."""
        self.counts = array("B", [0]) * slots
        self.users = array("B", [0]) * slots
        """One bit of eight for each user, by hash."""
        self.last_user = array("B", [0]) * slots
        self.profiles = array("I", [0]) * slots
        """Its features at that time."""
        self.recent = array("I", [0]) * slots
        """A ring: the slot of each of the latest requests."""

    @property
    def tables(self) -> list["array[int]"]:
        return [self.marks, self.last, self.counts, self.users, self.last_user, self.profiles, self.recent]

    def slot_of(self, hashed: int, now: int) -> int:
        """The key's slot. A new key takes the place of the least promising in its set, and has a count of zero."""
        mark, first = hashed >> 48 or 1, hashed % self._sets * _WAYS
        ways = self.marks[first : first + _WAYS]
        if mark in ways:
            return first + ways.index(mark)
        if 0 in ways:
            slot = first + ways.index(0)
        else:
            counts, last = self.counts, self.last
            slot = max(range(first, first + _WAYS), key=lambda s: ((now - last[s]) & TIME_MASK) / (counts[s] ** 2 or 1))
        self.marks[slot] = mark
        self.counts[slot] = self.users[slot] = self.last_user[slot] = self.profiles[slot] = 0
        return slot


class Sketch:
    """Counts of words, in a count-min sketch with two probes. Old counts fade, a few cells with each addition."""

    # Each cell is halved once in this many additions for each cell.
    _FADE_EVERY = 4

    def __init__(self, size: int) -> None:
        self.cells = array("B", [0]) * max(size, 1)
        self._added = 0

    def count(self, text: str) -> int:
        one, other = self._cells_of(text)
        return min(self.cells[one], self.cells[other])

    def add(self, text: str, amount: int = 1) -> int:
        """Gives the count before."""
        cells = self.cells
        one, other = self._cells_of(text)
        before = min(cells[one], cells[other])
        after = min(before + amount, MAX_COUNT)
        cells[one], cells[other] = max(cells[one], after), max(cells[other], after)
        self._added += 1
        if not self._added % self._FADE_EVERY:
            cells[self._added // self._FADE_EVERY % len(cells)] >>= 1
        return before

    def _cells_of(self, text: str) -> tuple[int, int]:
        one, other = murmur_wide(text.encode(errors="replace"))
        return one % len(self.cells), other % len(self.cells)


class Notes:
    """A small number for each word, in a direct-mapped table. The newest word wins a cell."""

    def __init__(self, size: int) -> None:
        self.cells = array("H", [0]) * max(size // 2, 1)

    def __getitem__(self, word: str) -> int:
        """0 if nothing is noted."""
        hashed = murmur(word.encode(errors="replace"), signed=False)
        cell = self.cells[hashed % len(self.cells)]
        return cell & 7 if cell >> 3 == hashed >> 19 else 0

    def __setitem__(self, word: str, value: int) -> None:
        """`value` is from 1 to 7."""
        hashed = murmur(word.encode(errors="replace"), signed=False)
        self.cells[hashed % len(self.cells)] = hashed >> 19 << 3 | value

"""The features of a request, each in one of eight bins, packed into one integer. Bin 0 means "no data"."""

from array import array
from bisect import bisect_right
from collections.abc import Hashable
from enum import IntEnum
from itertools import pairwise

from sidecar.eviction.history import MAX_COUNT, History, Notes, Sketch, stable_hash

_MAX_WORDS = 8


class Feature(IntEnum):
    """The value is its bit position in a profile. F1, the age, changes by itself, and so is not in one."""

    FREQUENCY = 0  # F3
    GAP = 3  # F2
    USERS = 6  # F7
    USER_GAP = 9  # F8
    SIZE = 12  # Not in the paper, whose entries are all alike.
    WORDS = 15  # F4
    SHORTEST_LIST = 18  # F5
    RAREST_WORD = 21  # F6
    CLICKS = 24  # F9
    RAREST_PAIR = 27  # F10


_GAP, _USERS, _USER_GAP, _SIZE = map(int, (Feature.GAP, Feature.USERS, Feature.USER_GAP, Feature.SIZE))
_FREQUENCY_BINS = [max(bisect_right((1, 2, 3, 4, 6, 10, 24, 80), count) - 1, 0) for count in range(MAX_COUNT + 1)]
_RARITY_BINS = [bisect_right((0, 1, 2, 4, 8, 20, 60), count) for count in range(MAX_COUNT + 1)]


def _gap_bin(gap: int) -> int:
    return min(1 + gap.bit_length() // 3, 7)


def profile_of_request(history: History, slot: int, gap: int | None, user: Hashable | None, size: int) -> int:
    """The features that every store has. The slot's count is current; its users are brought up to date here."""
    profile = _FREQUENCY_BINS[history.counts[slot]] | min(max(size.bit_length() - 8, 0), 7) << _SIZE
    if gap is not None:
        profile |= _gap_bin(gap) << _GAP
    if user is not None:
        mark = stable_hash(user) % 255 + 1
        users = history.users[slot] = history.users[slot] | 1 << mark % 8
        profile |= min(users.bit_count(), 7) << _USERS
        # Only the last user is remembered, so the gap is known if the same one asks twice running.
        if gap is not None and history.last_user[slot] == mark:
            profile |= _gap_bin(gap) << _USER_GAP
        history.last_user[slot] = mark
    return profile


class Vocabulary:
    """The features that come from a query's words."""

    def __init__(self, memory: int) -> None:
        self._seen = Sketch(memory * 13 // 16)
        self._clicks = Sketch(memory // 16)
        self._list_lengths = Notes(memory // 8)
        self._any_clicks = False

    @property
    def tables(self) -> list["array[int]"]:
        return [self._seen.cells, self._clicks.cells, self._list_lengths.cells]

    def note_clicks(self, words: tuple[str, ...], clicks: int) -> None:
        self._any_clicks = True
        self._clicks.add(" ".join(words[:_MAX_WORDS]), clicks)

    def note_list_length(self, word: str, documents: int) -> None:
        self._list_lengths[word] = min(1 + (documents.bit_length() + 2) // 3, 7)

    def profile(self, words: tuple[str, ...], count: int) -> int:
        """`count` is how often this query has been asked. Its words are counted as seen."""
        length, words = len(words), words[:_MAX_WORDS]
        profile = min(length, 7) << Feature.WORDS | _RARITY_BINS[min(map(self._seen.add, words))] << Feature.RAREST_WORD
        if length > 1:
            profile |= _RARITY_BINS[min(self._seen.add(f"{a} {b}") for a, b in pairwise(words))] << Feature.RAREST_PAIR
        profile |= min(filter(None, map(self._list_lengths.__getitem__, words)), default=0) << Feature.SHORTEST_LIST
        if self._any_clicks:
            # This request's own clicks are still to come.
            quarters = 4 * self._clicks.count(" ".join(words)) // max(count - 1, 1)
            profile |= min(1 + quarters.bit_length(), 7) << Feature.CLICKS
        return profile

"""Follows the stream of requests: keeps the history, and teaches the model from it."""

from array import array
from collections.abc import Collection, Hashable
from random import Random

from sidecar.eviction.history import MAX_COUNT, SLOT_BYTES, TIME_MASK, History
from sidecar.eviction.model import AGE_BINS, Model
from sidecar.eviction.profiles import Feature, Vocabulary, profile_of_request

# The part of the memory that counts words, in a store whose keys have any.
_VOCABULARY_SHARE = 0.3
_WAITS_A_LESSON = 2
_FIRST_REFRESH, _REFRESH_EVERY = 32, 512
_HALF_LIFE = 16_000
# Every request is a lesson at first. After this many, one in `_THINNED` is enough to follow a change. So it is while
# nothing has to be chosen yet.
_EAGER_LESSONS, _THINNED = 60_000, 4


class Learner:
    def __init__(self, memory: int, with_words: bool, random: Random, ignoring: Collection[Feature] = ()) -> None:
        for_words = int(memory * _VOCABULARY_SHARE) if with_words else 0
        self.history = History((memory - for_words) // SLOT_BYTES)
        self.vocabulary = Vocabulary(for_words)
        self.model = Model(ignoring)
        self.now = self.lessons = 0
        self._random = random.random
        self._refresh_at = _FIRST_REFRESH

    @property
    def tables(self) -> list["array[int]"]:
        return self.history.tables + self.vocabulary.tables

    def observe(
        self, hashed: int, size: int, words: tuple[str, ...], user: Hashable | None, *, is_urgent: bool
    ) -> tuple[int, int]:
        """Take in one request. Gives its key's count and profile."""
        history = self.history
        self.now += 1
        now, slots = self.now, history.slots
        slot = history.slot_of(hashed, now)
        count = history.counts[slot]
        gap = (now - history.last[slot]) & TIME_MASK if count else None
        if (is_urgent and self.lessons < _EAGER_LESSONS) or self._random() * _THINNED < 1:
            self._teach(slot, gap)
        if gap is not None:
            # Counts are halved each time that the ring has gone round four times.
            count >>= min(now // (4 * slots) - (now - gap) // (4 * slots), 8)
        count = history.counts[slot] = min(count + 1, MAX_COUNT)
        profile = profile_of_request(history, slot, gap, user, size)
        if words:
            profile |= self.vocabulary.profile(words, count)
        history.last[slot], history.profiles[slot], history.recent[now % slots] = now & TIME_MASK, profile, slot
        return count, profile

    def _teach(self, slot: int, gap: int | None) -> None:
        """One return, if this is one, and a sample of the keys that were waiting at this moment."""
        history, model, now = self.history, self.model, self.now
        reach = min(now, history.slots)
        if gap is not None and gap < reach:
            model.saw_return(history.profiles[slot], gap)
        bins = min(reach.bit_length(), AGE_BINS)
        # Counts are of all requests so far, or of as many as their halving leaves.
        weight = bins / _WAITS_A_LESSON / min(now, 6 * history.slots)
        for _ in range(_WAITS_A_LESSON):
            # A bin is drawn, and then an age in it, so that the few young keys are sampled as well as the many old.
            low = 1 << int(self._random() * bins)
            width = min(2 * low, reach) - low
            age = low + int(self._random() * width)
            waiting = history.recent[(now - age) % history.slots]
            if width > 0 and history.last[waiting] == (now - age) & TIME_MASK:
                model.saw_wait(history.profiles[waiting], age, history.counts[waiting] * width * weight)
        self.lessons += 1
        if self.lessons >= self._refresh_at:
            step = min(self.lessons // 4 + _FIRST_REFRESH, _REFRESH_EVERY)
            self._refresh_at = self.lessons + step
            model.refresh(0.5 ** (step / _HALF_LIFE))

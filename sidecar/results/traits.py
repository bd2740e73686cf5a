"""What the result cache tells its eviction policy of an answer."""

import math
import re
from collections.abc import Hashable
from typing import Any

from sidecar.eviction import FeatureCache, Store, Traits
from sidecar.query.templates import Search

_TOTAL = re.compile(rb'"hits":\{"total":\{"value":(\d+)')
_HEAD = 200
_SMOOTHING = 0.02


class ResultTraits:
    def __init__(self, store: Store[bytes, Any]) -> None:
        self._cache = store if isinstance(store, FeatureCache) else None
        self._usual: float | None = None

    def of(self, search: Search, user: Hashable | None, answer: bytes, seconds: float, pages: int) -> Traits:
        """The cost is the wait for the engine against the recent usual, which cancels a cold or busy engine."""
        wait = math.log(max(seconds, 1e-5))
        self._usual = wait if self._usual is None else self._usual + _SMOOTHING * (wait - self._usual)
        words = search.words if self._cache is not None and self._cache.is_learning else ()
        if len(words) == 1 and (total := _TOTAL.search(answer, 0, _HEAD)):
            self.note_list_length(words[0], int(total[1]))
        # Later pages are less likely to be used than the first.
        return Traits(math.exp(wait - self._usual) * math.sqrt(pages), words, user)

    def note_list_length(self, word: str, documents: int) -> None:
        if self._cache is not None:
            self._cache.learner.vocabulary.note_list_length(word, documents)

    def note_clicks(self, words: tuple[str, ...], clicks: int) -> None:
        if self._cache is not None:
            self._cache.learner.vocabulary.note_clicks(words, clicks)

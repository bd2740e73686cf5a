"""Which terms a word becomes. The engine is asked once for each, unless the analyzer and the word are both plain."""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from cachetools import TTLCache
from msgspec import Struct

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Engine, ask_rewritten, request_as
from sidecar.eviction import Store
from sidecar.search.analysis import BATCH_CHARACTERS, Token, analysis_request, read_analysis
from sidecar.search.callers import Caller
from sidecar.search.parts import digest
from sidecar.search.schema import Schema

log = logging.getLogger(__name__)

_MAX_WORD = 500
_MAX_WANTED = 20_000
_RETRY_REFUSED_AFTER = 300
# What Python spends on a word, and on each of its tokens, beside their text.
_OVERHEAD = 480
_TOKEN_OVERHEAD = 130
# ASCII letters and digits, with nothing but punctuation round them. The standard analyzer only lowers their case.
_plain_word = re.compile(r"""["'(\[]*([A-Za-z0-9]{1,200})["')\].,;:!?]*""").fullmatch


class Analysed(Struct, frozen=True, gc=False):
    tokens: tuple[Token, ...]
    fetched_at: float


def size_of(word: Analysed) -> int:
    return _OVERHEAD + sum(_TOKEN_OVERHEAD + 2 * len(token.term) for token in word.tokens)


class Analyzer:
    """One analyzer of one index, as one caller may know it."""

    def __init__(
        self, words: "WordTerms", caller: Caller, expression: str, schema: Schema, name: str, *, is_standard: bool
    ) -> None:
        self.caller, self.expression, self.name = caller, expression, name
        self.key = digest(caller.scope, schema.generation, name)
        self._store, self._is_standard = words.store, is_standard

    def tokens(self, word: str, since: float) -> tuple[Token, ...] | None:
        """None unless the engine has analysed it after `since`, or need not."""
        if self._is_standard and (plain := _plain_word(word)):
            return (Token(plain[1].lower(), *plain.span(1)),)
        key = self.key + word.encode()
        known = self._store.peek(key)
        if known is None or known.fetched_at < since:
            return None
        self._store.touch(key)
        return known.tokens

    def terms(self, words: Sequence[str], since: float) -> list[str] | None:
        """None while any of the words is unknown."""
        terms = []
        for word in words:
            if self._is_standard and (plain := _plain_word(word)):
                terms.append(plain[1].lower())
            elif (tokens := self.tokens(word, since)) is not None:
                terms += [token.term for token in tokens]
            else:
                return None
        return terms


class WordTerms:
    def __init__(self, store: Store[bytes, Analysed], background: Background, clock: Callable[[], float]) -> None:
        self.store, self._background, self._clock = store, background, clock
        self._wanted: dict[bytes, set[str]] = {}
        self._refused: TTLCache[bytes, bool] = TTLCache(4096, _RETRY_REFUSED_AFTER, clock)

    async def analyse(self, analyzer: Analyzer, words: Iterable[str], engine: Engine) -> bool:
        """False if the engine does not say."""
        left = [word for word in words if len(word) <= _MAX_WORD]
        while left:
            batch, length = [], 0
            while left and length < BATCH_CHARACTERS:
                batch.append(left.pop())
                length += len(batch[-1]) + 1
            if analyzer.key in self._refused or not await self._ask(analyzer, batch, engine):
                return False
        return True

    def analyse_later(self, analyzer: Analyzer, words: Iterable[str]) -> None:
        wanted = self._wanted.get(analyzer.key, set())
        if len(wanted) < _MAX_WANTED:
            wanted.update(words)
        if wanted and self._background.start(analyzer.key, partial(self._analyse_wanted, analyzer)):
            self._wanted[analyzer.key] = wanted

    async def _analyse_wanted(self, analyzer: Analyzer) -> None:
        wanted = self._wanted[analyzer.key]
        try:
            while wanted:
                words = list(wanted)
                wanted.clear()
                await self.analyse(analyzer, words, self._background)
        finally:
            del self._wanted[analyzer.key]

    async def _ask(self, analyzer: Analyzer, words: list[str], engine: Engine) -> bool:
        began, body = self._clock(), analysis_request(analyzer.name, words)
        reply = await ask_rewritten(engine, request_as(analyzer.caller, analyzer.expression, "_analyze", body))
        if reply.status == 200:
            for word, tokens in zip(words, read_analysis(words, reply.body), strict=True):
                self.store.put(analyzer.key + word.encode(), Analysed(tokens, began))
        elif reply.status != 429 and reply.status <= 500:
            self._refused[analyzer.key] = True
            log.warning(
                "_analyze on %r gave %d, so one caller's new words go to the engine. They need indices:admin/analyze.",
                analyzer.expression,
                reply.status,
            )
        return reply.status == 200

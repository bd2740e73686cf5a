"""The remembered analysis of words. The engine is asked once for each new word, in the background and in batches."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from functools import partial

from cachetools import TTLCache
from msgspec import Struct

from sidecar.eviction import Store
from sidecar.pipeline.background import Background
from sidecar.pipeline.job import Asker, Job
from sidecar.pipeline.ledger import Account
from sidecar.search.analysis import BATCH_CHARACTERS, Token, analysis_request, read_analysis
from sidecar.search.parts import digest

log = logging.getLogger(__name__)

_BATCH_EVERY = 0.2
_MAX_WANTED, _MAX_WAITING, _MAX_WORD = 20_000, 500, 500
_RETRY_REFUSED = 300
_OVERHEAD, _TOKEN_OVERHEAD = 480, 130


class Analysed(Struct, frozen=True, gc=False):
    tokens: tuple[Token, ...]
    fetched_at: float


def size_of(word: Analysed) -> int:
    return _OVERHEAD + sum(_TOKEN_OVERHEAD + 2 * len(token.term) for token in word.tokens)


class _Wanted:
    def __init__(self) -> None:
        self.words: dict[str, None] = {}
        self.waiting: list[Callable[[], object]] = []


class Analyzer:
    """One analyzer of one index, as one caller may know it. Call it with a word."""

    def __init__(self, analyses: "Analyses", job: Job, name: str) -> None:
        (schema,) = job.token.schemas.values()
        self.name, self.asker = name, job.asker
        self.key = digest(job.asker.scope, schema.generation, name)
        self._store, self._since = analyses.store, job.since

    def __call__(self, word: str) -> tuple[Token, ...] | None:
        known = self._store.peek(self.key + word.encode())
        return known.tokens if known is not None and known.fetched_at >= self._since else None

    def use(self, word: str) -> tuple[Token, ...] | None:
        """The same, counted as a use."""
        if (tokens := self(word)) is not None:
            self._store.touch(self.key + word.encode())
        return tokens


class Analyses:
    def __init__(self, store: Store[bytes, Analysed], background: Background, clock: Callable[[], float]) -> None:
        self.store, self._background, self._clock = store, background, clock
        self._wanted: dict[bytes, _Wanted] = {}
        self._refused: TTLCache[bytes, bool] = TTLCache(4096, _RETRY_REFUSED, clock)

    def want(
        self, analyzer: Analyzer, words: Iterable[str], account: Account, then: Callable[[], object] | None = None
    ) -> None:
        """Have these words analysed soon. `then` is called once they are."""
        if analyzer.key in self._refused:
            return
        wanted = self._wanted.get(analyzer.key) or _Wanted()
        if len(wanted.words) < _MAX_WANTED:
            wanted.words.update(dict.fromkeys(word for word in words if len(word) <= _MAX_WORD))
            if then is not None and len(wanted.waiting) < _MAX_WAITING:
                wanted.waiting.append(then)
        if wanted.words and self._background.start(
            analyzer.key, partial(self._drain, analyzer.key, analyzer.name, analyzer.asker, account)
        ):
            self._wanted[analyzer.key] = wanted

    async def learn(self, key: bytes, name: str, asker: Asker, words: list[str], account: Account) -> bool:
        """False if the engine refuses."""
        while words:
            batch, length = [], 0
            while words and length < BATCH_CHARACTERS:
                batch.append(words.pop())
                length += len(batch[-1]) + 1
            began = self._clock()
            reply, seconds = await self._background.ask(asker.request("_analyze", analysis_request(name, batch)))
            account.count(0, seconds)
            if reply.status != 200:
                if reply.status < 429:
                    self._refused[key] = True
                    log.warning(
                        "_analyze on %r gave %d. New queries need indices:admin/analyze.",
                        asker.expression,
                        reply.status,
                    )
                return False
            for number, (word, tokens) in enumerate(zip(batch, read_analysis(batch, reply.body), strict=True)):
                self.store.put(key + word.encode(), Analysed(tokens, began))
                if number % 100 == 99:
                    await asyncio.sleep(0)
        return True

    async def _drain(self, key: bytes, name: str, asker: Asker, account: Account) -> None:
        wanted = self._wanted[key]
        try:
            while wanted.words:
                words, waiting = list(wanted.words), wanted.waiting
                wanted.words, wanted.waiting = {}, []
                if not await self.learn(key, name, asker, words, account):
                    return
                for then in waiting:
                    with account.guard():
                        then()
                    await asyncio.sleep(0)
                await asyncio.sleep(_BATCH_EVERY)
        finally:
            del self._wanted[key]

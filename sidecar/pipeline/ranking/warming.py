"""Fills a caller's lists from a query log, in the order of one of the thesis's strategies.

Lists are fetched with the caller's own credentials, so it starts with their first composable search. That search also
shows which fields and boosts the log's words go to.
"""

import asyncio
from collections import Counter
from collections.abc import Mapping
from functools import partial
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from sidecar.composition.demand import FIRST_DEPTH, TRUNCATED_DEPTH
from sidecar.composition.fetching import PAGE
from sidecar.composition.streams import NEEDS_SIZES, STRATEGIES, Query
from sidecar.pipeline.analyses import Analyses, Analyzer
from sidecar.pipeline.background import Background
from sidecar.pipeline.job import Job
from sidecar.pipeline.ranking.snapshots import Stream, Want
from sidecar.pipeline.ranking.stocking import Stock
from sidecar.replay.logs import QueryLog
from sidecar.replay.requests import RequestMaker, searches_in, template_for
from sidecar.search.parse import Search
from sidecar.search.plans import Leaf, NotComposable, plan_for
from sidecar.search.shapes import Shape, Words, texts_in

_MAX_REQUESTS, _MAX_QUERIES = 100_000, 5000
_BATCH = 40
# Warming leaves the rest of the store to the traffic, and is for the first few callers only.
_SHARE_OF_STORE, _MAX_CALLERS = 0.5, 4


def frequent_queries(log: Path) -> dict[Query, int]:
    requests = map(RequestMaker(template_for("text", None), None), islice(QueryLog(log), _MAX_REQUESTS))
    searches = (search for request in requests for search in searches_in(request) if isinstance(search, Search))
    return dict(Counter(frozenset(search.words) for search in searches if search.words).most_common(_MAX_QUERIES))


class Warmer:
    def __init__(
        self, queries: Mapping[Query, int], strategy: str, stock: Stock, analyses: Analyses, background: Background
    ) -> None:
        self._queries, self._strategy = queries, strategy
        self._stock, self._analyses, self._background = stock, analyses, background
        self._callers = 0

    def start(self, job: Job, stream: Stream, shape: Shape) -> None:
        stream.is_warmed = True
        self._callers += 1
        if self._callers <= _MAX_CALLERS:
            self._background.start((stream.key, "warm"), partial(self._warm, job, stream, next(texts_in(shape))))

    async def _warm(self, job: Job, stream: Stream, text: Words) -> None:
        snapshot, stock = stream.snapshot, self._stock
        leaves = await self._leaves_by_word(job, stream, text)
        room, sizes = stock.store.maxsize * _SHARE_OF_STORE, dict.fromkeys(self._queries, 1)
        every = list({leaf: None for each in leaves.values() for leaf in each})
        if self._strategy in NEEDS_SIZES:
            # The one best posting of each list brings its length along. An answer is taken to be as long as its lists.
            for start in range(0, len(every), _BATCH):
                await stock.filler.fetch(
                    stream, snapshot, [Want(leaf, 1, 1, 1) for leaf in every[start : start + _BATCH]]
                )
            sizes = {q: sum(stock.wish(stream, leaf).total or 0 for word in q for leaf in leaves[word]) for q in sizes}
        priorities = await asyncio.to_thread(STRATEGIES[self._strategy], self._queries, sizes)
        ordered = list(
            {
                leaf: None
                for q in sorted(priorities, key=lambda q: -priorities[q])
                for word in q
                for leaf in leaves[word]
            }
        )
        for start in range(0, len(ordered), PAGE // FIRST_DEPTH):
            batch = ordered[start : start + PAGE // FIRST_DEPTH]
            room -= await stock.filler.fetch(
                stream, snapshot, [Want(leaf, FIRST_DEPTH, FIRST_DEPTH, 1) for leaf in batch]
            )
            for leaf in batch:
                if room <= 0 or stream.watch.token is not snapshot.token or not stream.account.is_open:
                    return
                if (held := stock.store.peek(snapshot.key(leaf))) is not None and held.list.floor is not None:
                    stock.filler.directories.check_census(stream)
                    depth = None if held.list.total <= stock.filler.longest else TRUNCATED_DEPTH
                    room -= await stock.filler.fetch(stream, snapshot, [Want(leaf, depth, held.list.total, 1)])

    async def _leaves_by_word(self, job: Job, stream: Stream, text: Words) -> dict[str, tuple[Leaf, ...]]:
        (schema,) = job.token.schemas.values()
        words = sorted({word for query in self._queries for word in query})
        analyzers = {
            field: Analyzer(self._analyses, job, schema.text_fields[field].search_analyzer) for field, _ in text.fields
        }
        for analyzer in {analyzer.key: analyzer for analyzer in analyzers.values()}.values():
            await self._analyses.learn(analyzer.key, analyzer.name, stream.asker, list(words), stream.account)
        leaves = {}
        for word in words:
            try:
                plan = plan_for(
                    replace(text, words=(word,)), lambda f, w: [token.term for token in analyzers[f](w) or ()]
                )
                leaves[word] = plan.leaves
            except NotComposable:
                leaves[word] = ()
            await asyncio.sleep(0)
        return leaves

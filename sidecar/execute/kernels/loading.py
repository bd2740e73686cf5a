"""Runs the ranking kernels, once a thread has compiled them. Until then, the engine answers."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from sidecar.compiler import Compiler
from sidecar.execute.outcome import Outcome, TooMuchWork
from sidecar.index.columns.column import Circumstances
from sidecar.index.following.slots import Slots
from sidecar.index.layout import Layout, Positions
from sidecar.index.postings.bm25 import FieldScoring
from sidecar.index.postings.lists import Docs, Scores, TermList
from sidecar.query.facets import Facet
from sidecar.query.java import Unsure
from sidecar.query.plans import Node
from sidecar.query.strict_json import Json

# In postings, of about 2 ns each. More than the first is done in a thread; more than the second, by the engine.
_WORK_ON_THE_LOOP = 1_000_000
_WORK_IN_A_THREAD = 20_000_000
_MAX_THREADS = 2


T = TypeVar("T")


class Loaded(NamedTuple):
    rank: Callable[[Node, Sequence[TermList], int, float, int, Slots], Outcome | None]
    matches: Callable[[Node, Sequence[TermList], Layout], Positions]
    aggregate: Callable[[Sequence[Facet], Positions, Circumstances], dict[str, Json]]
    decoded: Callable[[Scores, Docs, float, Sequence[tuple[int, int]], FieldScoring, Docs | None], Docs | None]


def _load() -> Loaded:
    from sidecar.execute import aggregating
    from sidecar.execute.kernels import ranking
    from sidecar.index.postings import frequency_kernel

    ranking.compile_all()
    return Loaded(ranking.rank, ranking.matches, aggregating.aggregate, frequency_kernel.decoded)


class Kernels:
    def __init__(self) -> None:
        self.compiler = Compiler("ranking", _load)
        self._threads = 0

    @property
    def are_ready(self) -> bool:
        return self.compiler.result is not None

    @property
    def loaded(self) -> Loaded:
        assert self.compiler.result is not None
        return self.compiler.result

    async def rank(self, root: Node, lists: Sequence[TermList], depth: int, tracked: float, slots: Slots) -> Outcome:
        """Raises `Unsure`, as the others do where the engine is quicker."""
        rank = self.loaded.rank
        try:
            outcome = rank(root, lists, depth, tracked, _WORK_ON_THE_LOOP, slots)
        except TooMuchWork:
            outcome = await self._in_a_thread(partial(rank, root, lists, depth, tracked, _WORK_IN_A_THREAD, slots))
        if outcome is None:
            raise Unsure
        return outcome

    async def matches(self, root: Node, lists: Sequence[TermList], layout: Layout) -> Positions:
        work = sum([each.length + layout.size // 64 for each in lists])
        return await self.run(work, partial(self.loaded.matches, root, lists, layout))

    async def run(self, work: int, function: Callable[[], T]) -> T:
        """`work` is in postings."""
        if work > _WORK_IN_A_THREAD:
            raise Unsure
        return function() if work <= _WORK_ON_THE_LOOP else await self._in_a_thread(function)

    async def _in_a_thread(self, function: Callable[[], T]) -> T:
        if self._threads == _MAX_THREADS:
            raise Unsure
        self._threads += 1
        try:
            return await asyncio.to_thread(function)
        except TooMuchWork:
            raise Unsure from None
        finally:
            self._threads -= 1

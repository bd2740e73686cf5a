"""Runs the ranking kernels, once a thread has compiled them. Until then, the engine answers."""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sidecar.compiler import Compiler
from sidecar.composition.following.bm25 import FieldScoring
from sidecar.composition.following.slots import Slots
from sidecar.composition.lists import Docs, TermList
from sidecar.composition.outcome import Outcome, TooMuchWork
from sidecar.search.plans import Node

# In postings, of about 2 ns each. More than the first is done in a thread; more than the second, by the engine.
_WORK_ON_THE_LOOP = 500_000
_WORK_IN_A_THREAD = 20_000_000
_MAX_THREADS = 2


class Loaded(NamedTuple):
    rank: Callable[[Node, Sequence[TermList], int, float, int, Slots], Outcome | None]
    decoded: Callable[[TermList, Docs, float, Sequence[tuple[int, int]], FieldScoring, Docs | None], Docs | None]


def _load() -> Loaded:
    from sidecar.composition import frequency_kernel, ranking

    ranking.compile_all()
    return Loaded(ranking.rank, frequency_kernel.decoded)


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

    async def rank(
        self, root: Node, lists: Sequence[TermList], depth: int, tracked: float, slots: Slots
    ) -> Outcome | None:
        rank = self.loaded.rank
        try:
            return rank(root, lists, depth, tracked, _WORK_ON_THE_LOOP, slots)
        except TooMuchWork:
            if self._threads == _MAX_THREADS:
                return None
        self._threads += 1
        try:
            return await asyncio.to_thread(rank, root, lists, depth, tracked, _WORK_IN_A_THREAD, slots)
        except TooMuchWork:
            return None
        finally:
            self._threads -= 1

"""Runs the ranking kernels, once a thread has compiled them. Until then, the engine answers."""

import asyncio
from collections.abc import Callable, Sequence

from sidecar.compiler import Compiler
from sidecar.composition.lists import TermList
from sidecar.composition.outcome import Outcome, TooMuchWork
from sidecar.search.plans import Node

# In postings, of about 2 ns each. More than the first is done in a thread; more than the second, by the engine.
_WORK_ON_THE_LOOP = 500_000
_WORK_IN_A_THREAD = 20_000_000
_MAX_THREADS = 2


def _load() -> Callable[[Node, Sequence[TermList], int, float, int], Outcome | None]:
    from sidecar.composition import ranking

    ranking.compile_all()
    return ranking.rank


class Kernels:
    def __init__(self) -> None:
        self.compiler = Compiler("ranking", _load)
        self._threads = 0

    @property
    def are_ready(self) -> bool:
        return self.compiler.result is not None

    async def rank(self, root: Node, lists: Sequence[TermList], depth: int, tracked: float) -> Outcome | None:
        rank = self.compiler.result
        assert rank is not None
        try:
            return rank(root, lists, depth, tracked, _WORK_ON_THE_LOOP)
        except TooMuchWork:
            if self._threads == _MAX_THREADS:
                return None
        self._threads += 1
        try:
            return await asyncio.to_thread(rank, root, lists, depth, tracked, _WORK_IN_A_THREAD)
        except TooMuchWork:
            return None
        finally:
            self._threads -= 1

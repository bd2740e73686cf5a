"""Runs the ranking kernels, once a thread has compiled them. Until then, the engine answers."""

import asyncio
import logging
import threading
from collections.abc import Callable, Sequence

from sidecar.composition.lists import TermList
from sidecar.composition.outcome import Outcome, TooMuchWork
from sidecar.search.plans import Node

log = logging.getLogger(__name__)

# In postings, of about 2 ns each. More than the first is done in a thread; more than the second, by the engine.
_WORK_ON_THE_LOOP = 500_000
_WORK_IN_A_THREAD = 20_000_000
_MAX_THREADS = 2


class Kernels:
    def __init__(self) -> None:
        self._rank: Callable[[Node, Sequence[TermList], int, float, int], Outcome | None] | None = None
        self._compiler = threading.Thread(target=self._compile, name="compiler", daemon=True)
        self._threads = 0

    @property
    def are_ready(self) -> bool:
        return self._rank is not None

    @property
    def are_compiling(self) -> bool:
        return self._compiler.is_alive()

    def start_compiling(self) -> None:
        if self._compiler.ident is None:
            self._compiler.start()

    async def rank(self, root: Node, lists: Sequence[TermList], depth: int, tracked: float) -> Outcome | None:
        assert self._rank is not None
        try:
            return self._rank(root, lists, depth, tracked, _WORK_ON_THE_LOOP)
        except TooMuchWork:
            if self._threads == _MAX_THREADS:
                return None
        self._threads += 1
        try:
            return await asyncio.to_thread(self._rank, root, lists, depth, tracked, _WORK_IN_A_THREAD)
        except TooMuchWork:
            return None
        finally:
            self._threads -= 1

    def _compile(self) -> None:
        try:
            from sidecar.composition import ranking

            ranking.compile_all()
        except Exception:
            log.exception("The ranking kernels cannot be compiled, so nothing is composed.")
        else:
            self._rank = ranking.rank

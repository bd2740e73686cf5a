"""Bookkeeping that no answer depends on. It is done once the request, or the answer, is on its way."""

import asyncio
import logging
from collections.abc import Callable

log = logging.getLogger(__name__)

_AT_THE_LATEST = 0.005


class Chores:
    def __init__(self, on_fault: Callable[[], object]) -> None:
        self._queue: list[Callable[[], object]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._on_fault = on_fault

    def add(self, chore: Callable[[], object]) -> None:
        self._queue.append(chore)
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_AT_THE_LATEST, self.do)

    def do_next(self) -> None:
        """As soon as the caller has to wait, which is just after it has written to its socket."""
        if self._queue:
            asyncio.get_running_loop().call_soon(self.do)

    def do(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        queue, self._queue, self._timer = self._queue, [], None
        for chore in queue:
            try:
                chore()
            except Exception:
                log.exception("A fault while keeping an answer.")
                self._on_fault()

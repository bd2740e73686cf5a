"""Work that nobody waits for. It has a budget of engine time, runs one request at a time, and yields to searches."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Protocol

from sidecar.cluster.engine import Engine, EngineUnavailable, Oversized, engine_seconds
from sidecar.search.bypass import Bypass
from sidecar.search.messages import Reply, Request
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

_MAX_TASKS = 64
_BURST_SECONDS = 4.0
# With this many searches waiting for the engine, or just after it has refused one, nothing else is sent.
_BUSY = 16
_QUIET_AFTER_TROUBLE = 2.0
# An answer without `took` counts as long as it was waited for, but a stall of the sidecar must not count.
_LONGEST_UNTIMED = 0.1
_PATIENCE, _STEP = 10.0, 0.02


class LoadedEngine(Engine, Protocol):
    waiting: int
    """How many searches wait for it."""
    troubled_at: float
    """When it last refused a search for load, or failed to answer one."""


class Background:
    """It stands in for the engine, for code that need not know that nobody waits for it."""

    def __init__(self, engine: LoadedEngine, share: float, metrics: Metrics, clock: Callable[[], float]) -> None:
        self.share = share
        self._engine, self._metrics, self._clock = engine, metrics, clock
        self._tasks: dict[Hashable, asyncio.Task[None]] = {}
        self._turn = asyncio.Lock()
        self._paid_until = -_BURST_SECONDS
        metrics.background_tasks.set_function(lambda: len(self._tasks))

    @property
    def is_calm(self) -> bool:
        """Whether the engine can take a request that it might have been spared."""
        return self._engine.waiting < _BUSY and not self.is_engine_in_trouble

    @property
    def is_engine_in_trouble(self) -> bool:
        return self._clock() - self._engine.troubled_at <= _QUIET_AFTER_TROUBLE

    @property
    def has_room(self) -> bool:
        return self.is_calm and self.share > 0 and self._paid_until <= self._clock()

    def is_running(self, key: Hashable) -> bool:
        return key in self._tasks

    def start(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, object]]) -> bool:
        """Whether it runs, now or from before. It does not if too much else does."""
        if key not in self._tasks and len(self._tasks) < _MAX_TASKS:
            self._tasks[key] = asyncio.create_task(self._quietly(key, work))
        return key in self._tasks

    async def ask(self, request: Request, *, background: bool = True, limit: int = 0) -> Reply:
        async with self._turn:
            deadline = self._clock() + _PATIENCE
            while not self.has_room:
                if self._clock() > deadline:
                    raise EngineUnavailable(503, "there is no room for background work")
                await asyncio.sleep(_STEP)
            return (await self.ask_at_once(request, limit))[0]

    async def ask_at_once(self, request: Request, limit: int) -> tuple[Reply, float]:
        """Also gives the engine's time."""
        began, reply = self._clock(), None
        try:
            reply = await self._engine.ask(request, background=True, limit=limit)
        finally:
            waited = self._clock() - began
            seconds = engine_seconds(reply, waited) if reply else waited
            if reply and not reply.body.startswith(b'{"took"'):
                seconds = min(waited, _LONGEST_UNTIMED)
            self._charge(seconds)
        if reply.status == 401:  # Going on would pile up failed logins.
            raise EngineUnavailable(502, "the caller's credentials are refused")
        return reply, seconds

    def _charge(self, seconds: float) -> None:
        """Engine time that has just been spent."""
        self._metrics.background_seconds.inc(seconds)
        began = self._clock() - seconds
        self._paid_until = max(self._paid_until, began - _BURST_SECONDS) + seconds / (self.share or 1)

    async def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def _quietly(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, object]]) -> None:
        try:
            await work()
        except Oversized as oversized:
            oversized.discard()
        except (EngineUnavailable, Bypass) as error:
            log.debug("Background work stopped: %s.", error)
        except Exception:
            log.exception("A fault in background work.")
        finally:
            del self._tasks[key]


class Urgent:
    """For background work that must be over before the next refresh. It is charged, but does not wait its turn."""

    def __init__(self, background: Background) -> None:
        self.seconds = 0.0
        self._background = background

    async def ask(self, request: Request, *, background: bool = True, limit: int = 0) -> Reply:
        reply, seconds = await self._background.ask_at_once(request, limit)
        self.seconds += seconds
        return reply

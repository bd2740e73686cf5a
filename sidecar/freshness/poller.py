"""Keeps the watches read: on a timer while they are in use, and on demand after a write or a rest."""

import asyncio
import fnmatch
import glob
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import inf
from operator import attrgetter

from sidecar.config.settings import Settings
from sidecar.freshness.signals import Signals
from sidecar.freshness.tokens import (
    ChangeToken,
    ClusterSettings,
    Resolution,
    Source,
    StateVersion,
    Unreadable,
    Unsettled,
)
from sidecar.freshness.watch import Watch
from sidecar.search.bypass import Reason
from sidecar.search.routes import Effect
from sidecar.search.targets import Target
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

MAX_TARGETS = 4096
# A reading costs about as much as a search, so a quiet target is read on demand instead.
_POLLS_AFTER_USE = 8
# A reading is trusted for one interval from its start, so the next must begin a little sooner.
_LEAD = 0.9
# How long requests wait for a reading before they go to the engine.
_PATIENCE = 1.0
# After so many readings in a row that took longer than a poll, nobody waits for the next, and they come less often.
_TOO_SLOW, _SLOW_REST, _NEVER_SLOW = 3, 2.0, 0.2
# Most failures are an index in the making, and pass at once. The wait doubles between these bounds.
_FIRST_RETRY, _LAST_RETRY = 0.025, 1.0


class Poller:
    def __init__(
        self, source: Source, settings: Settings, signals: Signals, metrics: Metrics, clock: Callable[[], float]
    ) -> None:
        self.signals, self._unseen_writes = signals, sum(signals.unseen_writes)
        self.purged_at = -inf
        """When anything was last purged."""
        self.after_a_purge: Callable[[set[str]], object] = lambda patterns: None
        self._source, self._settings, self._metrics, self._clock = source, settings, metrics, clock
        self._interval = settings.freshness.poll_interval
        self._watches: dict[Target, Watch] = {}
        self._in_use: set[Watch] = set()
        self._wanted: dict[Watch, asyncio.Event] = {}
        self._wake = asyncio.Event()
        self._round_began = inf
        self._cluster: tuple[StateVersion, ClusterSettings] | None = None

    def heed_unseen_writes(self, now: float) -> None:
        if (unseen := sum(self.signals.unseen_writes)) != self._unseen_writes:
            self._unseen_writes = unseen
            self._purge("*", now)

    def watch(self, target: Target, now: float) -> Watch:
        self.heed_unseen_writes(now)
        try:
            watch = self._watches[target]
        except KeyError:
            if len(self._watches) == MAX_TARGETS:
                forgotten = self._watches.pop(min(self._watches.values(), key=attrgetter("used_at")).target)
                forgotten.purged_at = inf
                self._in_use.discard(forgotten)
            watch = self._watches[target] = Watch(target, self._settings)
            watch.purged_at = self.purged_at  # That purge may have been meant for this target too.
        watch.used_at = now
        if watch not in self._in_use and watch.rules.bypass is not Reason.DISABLED:
            self._in_use.add(watch)
            self._wake.set()
        return watch

    @property
    def writes(self) -> int:
        """How many possible writes have passed through."""
        return sum(self.signals.writes)

    def watches(self) -> list[Watch]:
        return list(self._watches.values())

    def state_of(self, watch: Watch) -> str:
        if watch.failure or watch.slow_readings >= _TOO_SLOW:
            return f"no hits: {watch.failure or 'polls take too long'}"
        if watch.rules.bypass:
            return f"bypassed: {watch.rules.bypass}"
        if obstacle := watch.token and watch.token.resolution.obstacle:
            return f"only whole answers are cached: {obstacle}"
        return "polled" if watch in self._in_use else "resting"

    def configure(self, settings: Settings) -> None:
        self._settings, self._interval = settings, settings.freshness.poll_interval
        for watch in self.watches():
            watch.configure(settings)
        self.signals.note(Effect.WRITE)  # The upstream may be another cluster now.
        self._wake.set()

    def knows_mappings(self, watch: Watch) -> bool:
        """Whether only documents were written since the latest reading."""
        return watch.read_after_other_writes == sum(self.signals.other_writes)

    def is_recent(self, watch: Watch, now: float) -> bool:
        """Whether the latest reading is at most one poll old."""
        return watch.failure is None and now - watch.read_at <= self._interval

    def is_current(self, watch: Watch, now: float) -> bool:
        """Whether it is recent, and began after the last write that passed through."""
        return (
            watch.read_after_writes == self.writes and watch.failure is None and now - watch.read_at <= self._interval
        )

    async def read_now(self, watch: Watch, patience: float = _PATIENCE) -> bool:
        """Wait for a reading that begins after this call. False if there is none to be had."""
        now = self._clock()
        patience -= max(0.0, now - self._round_began)
        if watch.failure is not None or patience <= 0 or watch.slow_readings >= _TOO_SLOW:
            return False
        done = self._wanted.get(watch) or self._wanted.setdefault(watch, asyncio.Event())
        self._wake.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await done.wait()
        return done.is_set() and watch.failure is None

    async def confirm(self, watch: Watch, token: ChangeToken, began: float, *, at_once: bool = False) -> bool:
        """Whether what was fetched between `began` and now is of this token. That takes a later reading."""
        ended = self._clock()
        if not at_once:  # The next poll spares a reading of its own.
            await asyncio.sleep(min(self._interval, _PATIENCE / 4))
        if token.read_at < ended and token is watch.token:
            await self.read_now(watch)
        return token is watch.token and token.read_at >= ended and watch.voided_at < began

    def purge(self, pattern: str = "*") -> None:
        """Disown what was fetched so far for the targets that touch an index or alias of this pattern."""
        self._purge(pattern, self._clock())

    def _purge(self, pattern: str, now: float) -> None:
        self.purged_at, patterns = now, {pattern}
        for watch in self.watches():
            indices = watch.token.resolution.indices if watch.token else ()
            if not indices or any(fnmatch.fnmatchcase(name, pattern) for name in watch.names):
                watch.purged_at = now
            # What is stored of an index may be older than the alias.
            patterns |= {glob.escape(each.name) for each in indices if fnmatch.filter(each.aliases, pattern)}
        self.after_a_purge(patterns)

    @property
    def unreadable(self) -> int:
        return sum(watch.failure is not None for watch in self._in_use)

    @property
    def watched(self) -> int:
        return len(self._in_use)

    async def run(self) -> None:
        while True:
            self._wake.clear()
            now = self._clock()
            self._in_use = {w for w in self._in_use if now - w.used_at < self._rest_after(w)}
            wanted, self._wanted = self._wanted, {}
            next_due = min(map(self._due_at, self._in_use), default=inf)
            if not wanted and next_due > now:
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(next_due - now, 3600)):
                        await self._wake.wait()
                continue
            # Those that are nearly due come along, so that the targets fall into step and share their requests.
            due = {w for w in self._in_use if self._due_at(w) < now + self._interval / 2} if next_due <= now else set()
            self._round_began = now
            await self._read_apart_on_failure(list(due | wanted.keys()))
            self._round_began = inf
            for done in wanted.values():
                done.set()

    def _rest_after(self, watch: Watch) -> float:
        return max(
            _POLLS_AFTER_USE * self._interval,
            2 * watch.retry_after,
            2 * _SLOW_REST * (watch.slow_readings >= _TOO_SLOW),
        )

    def _due_at(self, watch: Watch) -> float:
        if watch.slow_readings >= _TOO_SLOW:
            return watch.read_at + _SLOW_REST
        return watch.read_at + (watch.retry_after or self._interval * _LEAD)

    async def _read_apart_on_failure(self, watches: list[Watch]) -> None:
        """One forbidden or broken index must not stop the hits of the others."""
        together = [watch for watch in watches if watch.failure is None]
        alone = [watch for watch in watches if watch.failure is not None]
        if together and await self._attempt(together) is not None:
            alone += together  # Also the second try for an index that was deleted in mid-reading.
        for watch in alone:
            began = self._clock()
            if (error := await self._attempt([watch])) is not None:
                watch.failure, watch.read_at = str(error) or type(error).__name__, began
                watch.retry_after = min(2 * watch.retry_after or _FIRST_RETRY, _LAST_RETRY)
                is_lasting = watch.retry_after == _LAST_RETRY or not isinstance(error, Unsettled)
                if is_lasting and watch.failure != watch.logged_failure:
                    watch.logged_failure = cause = watch.failure
                    log.warning("No hits for %r: its change token cannot be read. %s", watch.target.expression, cause)
            elif watch.logged_failure:
                watch.logged_failure = None
                log.info("Hits resume for %r.", watch.target.expression)

    async def _attempt(self, watches: list[Watch]) -> Exception | None:
        try:
            await self._read(watches)
        except Exception as error:
            if not isinstance(error, Unreadable):
                log.exception("A fault while reading change tokens.")
            self._metrics.polls.labels("failed").inc()
            return error
        self._metrics.polls.labels("ok").inc()
        return None

    async def _read(self, watches: Iterable[Watch]) -> None:
        began, writes, other_writes = self._clock(), self.writes, sum(self.signals.other_writes)
        state = await self._source.state_version()
        if self._cluster is None or self._cluster[0] != state:
            self._cluster = state, await self._source.cluster_settings()
        resolutions = {watch: await self._resolution(watch, state) for watch in watches}
        indices = {index.name: index for each in resolutions.values() for index in each.indices if index.is_open}
        counters = await self._source.counters(list(indices.values()))
        now = self._clock()
        for watch, resolution in resolutions.items():
            watch.slow_readings = watch.slow_readings + 1 if now - began > max(self._interval, _NEVER_SLOW) else 0
            if watch.slow_readings == _TOO_SLOW:
                log.warning(
                    "No hits for %r: reading its change token takes longer than `freshness.poll_interval`.",
                    watch.target.expression,
                )
            watch.read_at, watch.read_after_writes, watch.read_after_other_writes = began, writes, other_writes
            own = [counters[index.name] for index in resolution.indices if index.is_open]
            watch.record(state, self._cluster[1], resolution, own, now)

    async def _resolution(self, watch: Watch, state: StateVersion) -> Resolution:
        if watch.token is not None and watch.state == state:
            return watch.token.resolution
        return await self._source.resolve(watch.target)

"""What is known of one target: its latest reading, and the rules that follow from it. No I/O."""

import time
from collections import deque
from collections.abc import Mapping
from math import inf

from sidecar.config.settings import IndexSettings, Settings
from sidecar.freshness.budget import Pace
from sidecar.freshness.engine_clock import EngineClock
from sidecar.freshness.tokens import (
    LONGEST_LAG,
    ChangeToken,
    ClusterSettings,
    Counters,
    IndexMetadata,
    Resolution,
    Resolved,
    Stamp,
    StateVersion,
    dates_of,
    may_name_a_date,
)
from sidecar.query.bypass import Reason
from sidecar.query.date_math import NOW_LEEWAY, Now, period_number
from sidecar.query.parts import digest
from sidecar.query.targets import Target

_MAX_AGE = {True: 300.0, False: 86400.0}
# How late a scheduled refresh may run.
_REFRESH_SLACK = 1.0
# How long a node may take to apply a cluster state, unless it is seen to take longer.
_USUAL_LAG = 1.0
_MOST_COMPOSABLE_SEARCHES = 30
# In milliseconds.
_CLOCK_STEP = 250


class Rules:
    """The strictest of the settings of a target's indices."""

    def __init__(self, settings: Settings, target: Target, resolution: Resolution | None) -> None:
        names = target.names
        indices = resolution.indices if resolution else ()
        self.indices: list[IndexSettings] = [
            settings.for_index([index.name, *(names if len(names) == 1 else index.aliases.intersection(names))])
            for index in indices
        ] or [settings.for_index([name]) for name in names]
        self._with_own_settings = {
            index.name
            for index, own in zip(indices, self.indices, strict=False)
            if not settings.indices or own == settings.for_index([index.name])
        }
        self.max_stale = min(own.freshness.max_stale for own in self.indices)
        self.stale_if_error = min(own.freshness.stale_if_error for own in self.indices)
        self.max_age = {
            authenticated: min(
                usual if own.freshness.max_age is None else own.freshness.max_age for own in self.indices
            )
            for authenticated, usual in _MAX_AGE.items()
        }
        self.results = all(own.results.enabled for own in self.indices)
        self.snippets = all(own.snippets.enabled for own in self.indices)
        self.bulk_load = self.snippets and all(own.snippets.bulk_load for own in self.indices)
        self.highlighter = self.snippets and all(own.snippets.highlighter for own in self.indices)
        self.supersnippets = self.snippets and all(own.snippets.supersnippets for own in self.indices)
        self.composition = all(own.composition.enabled for own in self.indices)
        self.hold_whole = all(own.composition.hold_whole for own in self.indices)
        self.follow = all(own.composition.follow for own in self.indices)
        self.approximate = all(own.composition.approximate for own in self.indices)
        self.salt = b"c" * (self.composition and self.approximate) + b"s" * self.supersnippets
        """Part of each result's key, so that an approximate answer is found only while it is allowed."""
        self.prefetch = self.results and all(own.prefetch.enabled for own in self.indices)
        self.tier = all(own.tier.enabled for own in self.indices)
        reloadable = [
            (index.reloadable_fields, own.freshness.reloads_via_sidecar)
            for index, own in zip(indices, self.indices, strict=False)
            if index.reloadable_fields is not None
        ]
        self.may_reload = any(is_trusted for _, is_trusted in reloadable)
        """Whether searches are served that a reload of analyzers may change."""
        self.unseen_reloads = [fields for fields, is_trusted in reloadable if not is_trusted]
        """Searches that analyse a text for one of these fields go to the engine."""
        self.payback = settings.background.payback
        self.largest_answer = settings.limits.stored_answer
        self.splits = self.snippets or self.composition
        reasons = [None if self.results or self.splits or self.tier else Reason.DISABLED]
        reasons += [index.bypass for index in indices]
        if resolution and (resolution.bypass is not Reason.RELOADABLE or self.unseen_reloads):
            reasons.append(resolution.bypass)
        self.bypass = next(filter(None, reasons), None)

    def are_those_of(self, index: IndexMetadata) -> bool:
        """Whether that index has the same settings here as under its own name."""
        return index.name in self._with_own_settings


class Watch:
    def __init__(self, target: Target, settings: Settings) -> None:
        self.target = target
        self.rules = Rules(settings, target, None)
        self.token: ChangeToken | None = None
        """The last one read, however long ago."""
        self.resolved: Resolved | None = None
        self.state: StateVersion | None = None
        self.pace = Pace()
        self.is_polled = False
        """Whether its searches repay polls."""
        self.members: list[Watch] = []
        """Those of its indices under their own names, if all are watched. It takes over their readings."""
        self.refused_at = -inf
        """When it was last refused a reading, as they did not repay one."""
        self.engine_clock, self.needs_clock = EngineClock(), False
        self.failure: str | None = None
        self.logged_failure: str | None = None
        self.retry_after = 0.0
        self.slow_readings = 0
        self.composable_searches = 0
        """How many have lately found their lists caught up, and have not been spent on a reading."""
        self.used_at = self.changed_at = self.stamped_at = -inf
        self.read_at = -inf
        """When the last reading, or attempt at one, began."""
        self.read_after_writes = self.read_after_other_writes = -1
        """How many writes had passed through by then."""
        self.purged_at = -inf
        self._settings = settings
        self._stamps: deque[Stamp] = deque(maxlen=2)
        self.voided_at = -inf
        self._version: int | None = None
        self._idle_after = inf
        self._asleep_before = -inf
        self._fingerprint = b""
        self._dates: frozenset[str] = frozenset()
        self._meaning_moved_at = self._settings_moved_at = -inf

    def note_composable_search(self) -> None:
        self.composable_searches = min(self.composable_searches + 1, _MOST_COMPOSABLE_SEARCHES)

    def configure(self, settings: Settings) -> None:
        self._settings, self.state, self.resolved = settings, None, None
        self.rules = Rules(settings, self.target, self.token.resolution if self.token else None)

    @property
    def is_relayed(self) -> bool:
        return self.refused_at > self.read_at

    @property
    def names(self) -> list[str]:
        """The indices and aliases that it touches."""
        indices = self.token.resolution.indices if self.token else ()
        return [*self.target.names, *(name for index in indices for name in (index.name, *index.aliases))]

    def is_index_with_alias(self, alias: str) -> bool:
        indices = self.token.resolution.indices if self.token else ()
        return any(index.name == self.target.expression and alias in index.aliases for index in indices)

    @property
    def fingerprint(self) -> bytes:
        """The latest reading as a value, which another process gets too if nothing has changed."""
        if not self._fingerprint and (token := self.token) is not None:
            indices = [(index.uuid, index.version) for index in token.resolution.indices]
            counters = [
                (sorted(c.refreshes), sorted(c.writes) if self._idle_after < inf else ()) for c in token.counters
            ]
            settings = {name: getattr(token.settings, name) for name in ("definitions", "default_refresh_interval")}
            self._fingerprint = digest(settings, indices, token.resolution.alias_definitions, counters)
        return self._fingerprint

    def resume(self) -> Stamp:
        """For answers that held under this same fingerprint in an earlier process: nothing was written since."""
        assert self.token is not None
        self._asleep_before = -inf
        return Stamp(self.token)

    def record(self, resolved: Resolved, settings: ClusterSettings, counters: list[Counters], now: float) -> None:
        """Take in a reading that began at `read_at` and has ended `now`."""
        state, resolution = resolved.state, resolved.resolution
        token = self.token
        written = token is None or [old.writes for old in token.counters] != [new.writes for new in counters]
        if token is None or not token.still_holds(settings, resolution, counters):
            if token is None or resolution != token.resolution:
                self.rules = Rules(self._settings, self.target, resolution)
                self._idle_after = min(
                    (i.idle_after for i in resolution.indices if i.idle_after is not None), default=inf
                )
                self._dates = dates_of(resolution.indices)
            if token is not None and _meaning(resolution) != _meaning(token.resolution):
                self._meaning_moved_at = now
            if token is not None and settings != token.settings:
                self._settings_moved_at = now
            token = self.token = ChangeToken(settings, resolution, counters)
            self.changed_at = now
        else:
            token.may_hide_writes |= written and self._idle_after < inf
            if self._may_have_come_and_gone(state, resolution):
                self._void(now)
        if written:
            self._asleep_before = now + settings.default_refresh_interval + _REFRESH_SLACK - self._idle_after
        elif not token.may_hide_writes:
            token.confirmed_at = self.read_at
        token.counters, token.resolution, token.settings = counters, resolution, settings
        token.read_at, self._fingerprint = self.read_at, b""
        self._stamps.append(Stamp(token))
        self._version = state.version
        self.resolved, self.state, self.failure, self.retry_after = resolved, state, None, 0.0

    def allow_for_restores(self, resolution: Resolution, started_at: Mapping[str, float]) -> None:
        """A node may start on an older copy of its data, and then repeats its counters and sequence numbers.

        So nothing counts that was fetched before the nodes that give out those numbers had started.
        """
        for index in resolution.indices:
            for copy in [copy for copy in index.copies if copy.is_primary] or index.copies:
                self.purged_at = max(self.purged_at, started_at.get(copy.run, self.read_at))

    def allow_for_lag(self, late_reply_at: float, now: float) -> None:
        """Before a reading is taken in. Searches since the last may have gone to a node that had not seen a change."""
        if self.token is None:
            return
        read_at = self.token.read_at

        def may_lag_behind(moved_at: float) -> bool:
            return read_at < min(max(moved_at, late_reply_at) + _USUAL_LAG, moved_at + LONGEST_LAG)

        if may_lag_behind(self._meaning_moved_at):
            self.purged_at = max(self.purged_at, now)
        elif may_lag_behind(self._settings_moved_at):
            self._void(now)

    def _void(self, now: float) -> None:
        self.voided_at = now
        for stamp in self._stamps:
            stamp.void = True

    def _may_have_come_and_gone(self, state: StateVersion, resolution: Resolution) -> bool:
        """An index can join an alias or a pattern and leave it again between two readings, without a trace."""
        if self._version in (None, state.version, state.version - 1):
            return False
        return not {index.name for index in resolution.indices}.issuperset(self.target.names)

    @property
    def index_name(self) -> str | None:
        """That of its one index, or else its own. None unless it is known to name any."""
        indices = self.token.resolution.indices if self.token else ()
        return (indices[0].name if len(indices) == 1 else self.target.expression) if indices else None

    def stamp(self, token: ChangeToken, fetched_at: float) -> Stamp:
        """For an answer that has just arrived, and was asked for at `fetched_at` under `token`."""
        self.stamped_at = time.monotonic()
        return self._stamps[-1] if token is self.token and fetched_at > self.voided_at else _voided(token)

    def holds(self, stamp: Stamp, fetched_at: float, now: float) -> bool:
        """Whether an answer is still the engine's, as of the latest reading."""
        return stamp.token is self.token and not stamp.void and self.hides_no_write(fetched_at, now)

    def hides_no_write(self, fetched_at: float, now: float) -> bool:
        """A search-idle shard takes writes without refreshing, and hits never wake it.

        But the fetch woke the copy that answered, for `idle_after` seconds. So an answer is in doubt only if that time
        is over, and a write came too late in it to be refreshed. The miss that follows wakes the shard again.
        """
        return fetched_at > self._asleep_before or now < fetched_at + self._idle_after

    def period_number(self, period: int) -> int | None:
        """Which period of so many seconds a rounded `now` is in. None near a boundary, or if the time is unknown."""
        self.needs_clock, now = True, time.monotonic()
        offset = self.engine_clock.offset(now)
        return None if offset is None else period_number(period, now + offset.seconds, offset.margin)

    def engine_time(self, since: float) -> Now | None:
        """From then until now, with some leeway. None if it is unknown."""
        self.needs_clock, now = True, time.monotonic()
        if (offset := self.engine_clock.offset(now)) is None:
            return None
        earliest, latest = since - offset.margin - NOW_LEEWAY, now + offset.margin + NOW_LEEWAY
        # In steps, so that many searches have the same dates to read.
        first, last = (_CLOCK_STEP * int((each + offset.seconds) * 1000 // _CLOCK_STEP) for each in (earliest, latest))
        return Now(first, last + _CLOCK_STEP, int(1000 * (since + offset.seconds)), int(1000 * offset.margin))

    def reads_clock(self, clock_fields: frozenset[str]) -> bool:
        return may_name_a_date(clock_fields, self._dates)


def _meaning(resolution: Resolution) -> object:
    return [index.schema.generation for index in resolution.indices], resolution.aliases_in_use


def _voided(token: ChangeToken) -> Stamp:
    stamp = Stamp(token)
    stamp.void = True
    return stamp

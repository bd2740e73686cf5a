"""What holds at the moment that a search arrives: its change token, its rules, and whether its caller is let in."""

from collections.abc import Callable, Container, Hashable

from msgspec import Struct

from sidecar.config.settings import Settings
from sidecar.freshness.acceptance import Acceptance, Access
from sidecar.freshness.poller import Poller
from sidecar.freshness.tokens import ChangeToken
from sidecar.freshness.watch import Watch
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.cache_status import MISS, UNWATCHED, Answer, Served
from sidecar.search.callers import Caller
from sidecar.search.messages import Request
from sidecar.search.templates import Search

# A miss needs no reading after a write, but is stored in vain without one. So many may wait for one in a burst.
_SPARE_READINGS = 32
# A reading costs half as much as a search. Lists that follow writes repay it, if it serves so many searches.
_SEARCHES_A_READING = 3
# What is held is renewed after this share of `max_age`, so that it need not stop serving.
_RENEW_AFTER = 0.8


class Lookup(Struct, gc=False):
    """What the cache knew of a search just before the engine is, or is not, asked."""

    search: Search
    request: Request
    caller: Caller
    key: bytes
    access: Access
    watch: Watch
    at: float
    token: ChangeToken | None
    max_age: float
    accepted: bool
    """Whether the engine has lately accepted this caller here."""
    knows_mappings: bool
    is_current: bool
    """Whether the token was read after the last write through the sidecar, and the answer depends on nothing else."""
    reads_clock: bool
    is_public: bool
    """Whether neither the caller nor the polls have credentials, so that a poll shows the caller to be accepted."""
    answer: Answer | None = None
    forwarded: Served = MISS
    needs_renewal: bool = False
    outdated_bytes: int = 0
    """The size of the page that a write has outdated."""

    @property
    def user(self) -> Hashable | None:
        return self.request.user or (self.caller.identity if self.caller.authenticated else None)

    @property
    def is_item(self) -> bool:
        """Whether it came in an `_msearch`."""
        return self.access[1] != self.search.template.endpoint

    @property
    def since(self) -> float:
        """Nothing fetched before this may shape the answer."""
        return max(self.watch.purged_at, self.at - self.max_age)

    @property
    def analysed_since(self) -> float:
        """The same for what words become. That does not depend on rights, so only a reload can outdate it unseen."""
        return self.since if self.watch.rules.may_reload else self.watch.purged_at

    def is_due_for_renewal(self, proved_at: float) -> bool:
        return self.at - proved_at > _RENEW_AFTER * self.max_age

    @property
    def has_stable_ties(self) -> bool:
        """Whether hits that tie come in the same order in a window of any size.

        To sort by a date, or with no need of scores, the engine may visit documents out of their order, and keep
        whichever of a tie it meets first.
        """
        keys = self.search.template.sort_keys
        return not keys or ("_score" in keys and self.token is not None and not self.watch.reads_clock(keys))

    @property
    def may_use_results(self) -> bool:
        return self.watch.rules.results and self.forwarded is not UNWATCHED


class Lookups:
    def __init__(self, stored: Container[bytes], poller: Poller, clock: Callable[[], float]) -> None:
        self.acceptance = Acceptance()
        self._stored, self._poller, self._clock = stored, poller, clock
        self._spare_readings_spent_until = 0.0

    def configure(self, settings: Settings) -> None:
        self._interval, self._recheck = settings.freshness.poll_interval, settings.identity.recheck
        self._polls_anonymously = settings.credentials.is_anonymous

    def at_once(self, search: Search, request: Request, caller: Caller, via: str) -> Lookup | None:
        """`via` is the endpoint that the caller used. None if it might take a reading first."""
        now = self._clock()
        watch = self._poller.watch(search.target, now)
        if not self._poller.is_current(watch, now):
            return None
        return self._lookup(search, request, caller, via, watch, now, True, True)

    async def begin(self, search: Search, request: Request, caller: Caller, via: str) -> Lookup:
        poller, now = self._poller, self._clock()
        watch = poller.watch(search.target, now)
        current = readable = poller.is_current(watch, now)
        if not current and watch.rules.bypass is not Reason.DISABLED:
            readable = poller.is_recent(watch, now)
            if not readable or self._is_worth_a_reading(_key(search, caller, watch), watch, now):
                current = readable = await poller.read_now(watch)
                now = self._clock()
        return self._lookup(search, request, caller, via, watch, now, readable, current)

    def _lookup(
        self,
        search: Search,
        request: Request,
        caller: Caller,
        via: str,
        watch: Watch,
        now: float,
        readable: bool,
        current: bool,
    ) -> Lookup:
        rules, access = watch.rules, (caller.identity, via, search.target)
        if rules.bypass and rules.bypass is not Reason.CLOCK:
            raise Bypass(rules.bypass)
        key, max_age = _key(search, caller, watch), rules.max_age[caller.authenticated]
        moves_with_clock = bool(rules.bypass or (search.clock_fields and watch.reads_clock(search.clock_fields)))
        if search.period:
            number = watch.period_number(search.period)
            key, moves_with_clock = key + b"%d" % (number or 0), moves_with_clock or number is None
        if moves_with_clock and not rules.max_stale:
            raise Bypass(Reason.CLOCK)
        is_public = self._polls_anonymously and not caller.authenticated
        return Lookup(
            search=search,
            request=request,
            caller=caller,
            key=key,
            access=access,
            watch=watch,
            at=now,
            token=watch.token if readable else None,
            max_age=min(max_age, rules.max_stale) if moves_with_clock else max_age,
            accepted=(readable and is_public) or self.acceptance.was_accepted(access, now - self._recheck),
            knows_mappings=self._poller.knows_mappings(watch),
            is_current=current and not moves_with_clock,
            reads_clock=moves_with_clock or bool(search.period),
            is_public=is_public,
            forwarded=MISS if readable or rules.max_stale else UNWATCHED,
        )

    def _is_worth_a_reading(self, key: bytes, watch: Watch, now: float) -> bool:
        """After a write through the sidecar. A stream of writes must not make each miss cost a reading too."""
        if key in self._stored:
            return True
        if watch.composable_searches >= _SEARCHES_A_READING:
            watch.composable_searches -= _SEARCHES_A_READING
            return True
        spent_until = max(self._spare_readings_spent_until, now) + self._interval
        if spent_until > now + _SPARE_READINGS * self._interval:
            return False
        self._spare_readings_spent_until = spent_until
        return True


def _key(search: Search, caller: Caller, watch: Watch) -> bytes:
    return caller.scope + search.series + watch.rules.salt

"""The result cache: whole answers, and the decision whether one may be served."""

from collections.abc import Callable, Hashable

from msgspec import Struct

from sidecar.config.settings import Settings
from sidecar.eviction import Store, make_store
from sidecar.freshness.poller import Poller
from sidecar.freshness.tokens import ChangeToken, Stamp
from sidecar.freshness.watch import Watch
from sidecar.pipeline.acceptance import Acceptance
from sidecar.pipeline.served import HIT, MISS, OUTDATED, RECHECKED, STALE_HIT, Answer, Served
from sidecar.pipeline.worth import Worth
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Caller
from sidecar.search.messages import Headers, Reply
from sidecar.search.parse import Search

# What Python spends on one entry beside its body: the key, the structs and the cache's own tables.
ENTRY_OVERHEAD = 1000
# The share of `results.memory` that remembers what requests parsed to.
PARSED_SHARE = 0.08
# A miss needs no reading after a write, but is stored in vain without one. So many may wait for one in a burst.
_SPARE_READINGS = 32
_ONE_EXCHANGE = frozenset(
    """date set-cookie age x-opaque-id x-request-id x-correlation-id x-amzn-requestid x-amzn-trace-id
    x-cloud-request-id traceparent tracestate""".split()
)


class Entry(Struct, frozen=True, gc=False):
    reply: Reply
    stamp: Stamp | None
    """None if the change token was unknown: such an entry is only ever served as stale."""
    fetched_at: float
    watch: Watch


class Lookup(Struct, gc=False):
    """What the cache knew of a search just before the engine is, or is not, asked."""

    search: Search
    user: Hashable | None
    key: bytes
    door: Hashable
    watch: Watch
    at: float
    token: ChangeToken | None
    answer: Answer | None = None
    forwarded: Served = MISS
    needs_renewal: bool = False


class Results:
    def __init__(self, settings: Settings, poller: Poller, polls_anonymously: bool, clock: Callable[[], float]) -> None:
        memory, policy = int(settings.results.memory * (1 - PARSED_SHARE)), settings.results.policy
        self.store: Store[bytes, Entry] = make_store(policy, memory, _size, is_dead=self._is_dead, with_words=True)
        self.worth = Worth(self.store)
        self._poller, self._polls_anonymously, self._clock = poller, polls_anonymously, clock
        self._acceptance = Acceptance(settings.identity.recheck)
        self._interval = settings.freshness.poll_interval
        self._spare_readings_spent_until = 0.0
        self._headers: Headers = ()

    async def look_up(self, search: Search, caller: Caller, via: str, user: str | None) -> Lookup:
        """`via` is the endpoint that the caller used."""
        poller, now = self._poller, self._clock()
        watch = poller.watch(search.target, now)
        key = caller.scope + search.key
        current = readable = poller.is_current(watch, now)
        if not current and watch.rules.bypass is not Reason.DISABLED:
            readable = poller.is_recent(watch, now)
            if not readable or self._is_worth_a_reading(key, watch, now):
                current = readable = await poller.read_now(watch)
                now = self._clock()
        rules = watch.rules
        if rules.bypass:
            raise Bypass(rules.bypass)
        if search.clock_fields and watch.reads_clock(search.clock_fields):
            raise Bypass(Reason.CLOCK)
        if not readable and not rules.max_stale:
            raise Bypass(Reason.UNWATCHED)

        who, door = user or (caller.identity if caller.authenticated else None), (caller.identity, via, search.target)
        lookup = Lookup(search, who, key, door, watch, now, watch.token if readable else None)
        entry = self.store.peek(key)
        if entry is None or entry.fetched_at < watch.purged_at:
            return lookup
        stamp = entry.stamp
        fresh = current and stamp is not None and watch.holds(stamp, entry.fetched_at, now)
        usable = fresh or now - _last_known_fresh(entry) < rules.max_stale
        if not usable or now - entry.fetched_at >= rules.max_age[caller.authenticated]:
            lookup.forwarded = OUTDATED
        elif not self._is_accepted(lookup, caller):
            lookup.forwarded = RECHECKED
        else:
            self.store.touch(key, who)
            lookup.answer = Answer(entry.reply, HIT if fresh else STALE_HIT)
            # With no token nothing is ever known to be fresh, and renewing on every request would save nothing.
            lookup.needs_renewal = not fresh and (readable or now - entry.fetched_at > rules.max_stale / 2)
        return lookup

    def note_status(self, lookup: Lookup, status: int) -> None:
        self._acceptance.note(lookup.door, status, lookup.at)
        if 400 <= status < 500 and status != 429:
            self.store.pop(lookup.key, None)

    def keep(self, lookup: Lookup, reply: Reply) -> None:
        """Store a complete answer that was asked for after `lookup`."""
        newer = self.store.peek(lookup.key)
        if newer is not None and newer.fetched_at > lookup.at:
            return
        stamp = lookup.watch.stamp(lookup.token, lookup.at) if lookup.token else None
        entry = Entry(Reply(200, self._replayable(reply.headers), reply.body), stamp, lookup.at, lookup.watch)
        self.store.put(
            lookup.key, entry, self.worth.traits(lookup.search, lookup.user, reply.body, self._clock() - lookup.at)
        )

    def flight_key(self, lookup: Lookup) -> Hashable:
        """A request may join only a call that began after every change that it is owed."""
        return lookup.key, lookup.token, lookup.watch.purged_at, self._poller.writes

    def _is_dead(self, entry: Entry) -> bool:
        """Whether it can never be served again."""
        watch, stamp = entry.watch, entry.stamp
        if entry.fetched_at < watch.purged_at:
            return True
        outdated = stamp is None or stamp.void or stamp.token is not watch.token
        return outdated and self._clock() - _last_known_fresh(entry) >= watch.rules.max_stale

    def _is_worth_a_reading(self, key: bytes, watch: Watch, now: float) -> bool:
        """After a write through the sidecar. A stream of writes must not make each miss cost a reading too."""
        if key in self.store:
            return True
        spent_until = max(self._spare_readings_spent_until, now) + self._interval
        if spent_until > now + _SPARE_READINGS * self._interval:
            return False
        self._spare_readings_spent_until = spent_until
        return True

    def _is_accepted(self, lookup: Lookup, caller: Caller) -> bool:
        if self._polls_anonymously and not caller.authenticated and lookup.token is not None:
            return True  # The engine has just accepted the poll, which had no credentials either.
        return self._acceptance.is_recent(lookup.door, lookup.at)

    def _replayable(self, headers: Headers) -> Headers:
        kept = tuple([header for header in headers if header[0].lower() not in _ONE_EXCHANGE])
        if kept != self._headers:  # Nearly all answers have the same headers, and so share one copy.
            self._headers = kept
        return self._headers


def _last_known_fresh(entry: Entry) -> float:
    if entry.stamp is None or entry.stamp.void:
        return entry.fetched_at
    return max(entry.fetched_at, entry.stamp.token.confirmed_at)


def _size(entry: Entry) -> int:
    return ENTRY_OVERHEAD + len(entry.reply.body) + sum(len(value) for _, value in entry.reply.headers)

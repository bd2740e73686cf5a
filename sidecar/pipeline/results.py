"""The result cache: whole answers, and the decision whether one may be served."""

from collections.abc import Callable, Hashable

from msgspec import Struct

from sidecar.config.settings import Settings
from sidecar.eviction import Store, make_store
from sidecar.freshness.poller import Poller
from sidecar.freshness.tokens import ChangeToken, Stamp
from sidecar.freshness.watch import Watch
from sidecar.pipeline.acceptance import Acceptance
from sidecar.pipeline.ledger import Ledger
from sidecar.pipeline.served import HIT, MISS, OUTDATED, RECHECKED, STALE_HIT, Answer, Found, Served
from sidecar.pipeline.worth import Worth
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Caller
from sidecar.search.messages import Reply, replayable
from sidecar.search.parse import Search

# What Python spends on one entry beside its body: the key, the structs and the cache's own tables.
ENTRY_OVERHEAD = 1000
# The share of `results.memory` that remembers what requests parsed to.
PARSED_SHARE = 0.08
# A miss needs no reading after a write, but is stored in vain without one. So many may wait for one in a burst.
_SPARE_READINGS = 32


class Entry(Struct, frozen=True, gc=False):
    reply: Reply
    stamp: Stamp | None
    """None if the change token was unknown: such an entry is only ever served as stale."""
    fetched_at: float
    watch: Watch
    born_at: float
    """When its oldest piece was fetched, for `max_age`."""
    seconds: float
    """What the engine took over it."""


class Lookup(Struct, gc=False):
    """What the cache knew of a search just before the engine is, or is not, asked."""

    search: Search
    user: Hashable | None
    key: bytes
    door: Hashable
    watch: Watch
    at: float
    token: ChangeToken | None
    max_age: float
    accepted: bool
    """Whether the engine has lately accepted this caller here."""
    knows_mappings: bool
    is_current: bool
    """Whether the token was read after the last write through the sidecar."""
    answer: Answer | None = None
    forwarded: Served = MISS
    needs_renewal: bool = False


class Results:
    def __init__(
        self, settings: Settings, poller: Poller, polls_anonymously: bool, ledger: Ledger, clock: Callable[[], float]
    ) -> None:
        memory, policy = int(settings.results.memory * (1 - PARSED_SHARE)), settings.results.policy
        self.store: Store[bytes, Entry] = make_store(policy, memory, _size, is_dead=self._is_dead, with_words=True)
        self.worth = Worth(self.store)
        self._poller, self._polls_anonymously, self._clock = poller, polls_anonymously, clock
        self._acceptance = Acceptance(settings.identity.recheck)
        self._interval = settings.freshness.poll_interval
        self._spare_readings_spent_until = 0.0
        self._ledger = ledger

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
        # A poll without credentials shows that the engine accepts a caller without any.
        accepted = (readable and self._polls_anonymously and not caller.authenticated) or self._acceptance.is_recent(
            door, now
        )
        token, max_age = watch.token if readable else None, rules.max_age[caller.authenticated]
        lookup = Lookup(
            search, who, key, door, watch, now, token, max_age, accepted, poller.knows_mappings(watch), current
        )
        entry = self.store.peek(key) if rules.results else None
        if entry is None or entry.fetched_at < watch.purged_at:
            return lookup
        stamp = entry.stamp
        fresh = current and stamp is not None and watch.holds(stamp, entry.fetched_at, now)
        usable = fresh or now - _last_known_fresh(entry) < rules.max_stale
        if not usable or now - entry.born_at >= max_age:
            lookup.forwarded = OUTDATED
        elif not accepted:
            lookup.forwarded = RECHECKED
        else:
            self.store.touch(key, who)
            self._ledger.saved["results"] += entry.seconds
            lookup.answer = Answer(entry.reply, HIT if fresh else STALE_HIT)
            # With no token nothing is ever known to be fresh, and renewing on every request would save nothing.
            lookup.needs_renewal = not fresh and (readable or now - entry.fetched_at > rules.max_stale / 2)
        return lookup

    def take_in(self, lookup: Lookup, found: Found) -> None:
        """Learn from what was found after `lookup`, and keep it if it is a complete answer."""
        status = found.reply.status
        if found.asked:
            self._acceptance.note(lookup.door, status, lookup.at)
        if 400 <= status < 500 and status != 429:
            self.store.pop(lookup.key, None)
        if found.complete and lookup.watch.rules.results:
            self._keep(lookup, found)

    def _keep(self, lookup: Lookup, found: Found) -> None:
        newer, fetched_at = self.store.peek(lookup.key), min(lookup.at, found.ranked_at)
        if newer is not None and newer.fetched_at > lookup.at:
            return
        stamp = lookup.watch.stamp(lookup.token, lookup.at) if lookup.token else None
        reply, seconds = Reply(200, replayable(found.reply.headers), found.reply.body), self._clock() - lookup.at
        entry = Entry(
            reply, stamp, fetched_at, lookup.watch, min(lookup.at, found.oldest), seconds if found.asked else 0
        )
        self.store.put(lookup.key, entry, self.worth.traits(lookup.search, lookup.user, reply.body, seconds))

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


def _last_known_fresh(entry: Entry) -> float:
    if entry.stamp is None or entry.stamp.void:
        return entry.fetched_at
    return max(entry.fetched_at, entry.stamp.token.confirmed_at)


def _size(entry: Entry) -> int:
    return ENTRY_OVERHEAD + len(entry.reply.body) + sum(len(value) for _, value in entry.reply.headers)

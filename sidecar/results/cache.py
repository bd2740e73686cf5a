"""The result cache: whole answers, and the decision whether one may be served."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from sidecar.config.settings import Settings
from sidecar.controls.payoff import FREE, Cost, Payoffs
from sidecar.eviction import Store, make_store
from sidecar.freshness.lookups import Lookup, Lookups
from sidecar.freshness.poller import Poller
from sidecar.freshness.rights import RightsChecks
from sidecar.freshness.watch import Watch
from sidecar.query import windows
from sidecar.query.cache_status import (
    HIT,
    OUTDATED,
    PREFETCHED,
    RECHECKED,
    STALE_HIT,
    STALE_IF_ERROR,
    Answer,
    Found,
)
from sidecar.query.messages import Reply, replayable
from sidecar.query.targets import Window
from sidecar.query.templates import Search
from sidecar.results import entries
from sidecar.results.entries import Entry, Kept, Prefetched
from sidecar.results.rankings import KeptRankings
from sidecar.results.seen import SeenKeys
from sidecar.results.traits import ResultTraits

log = logging.getLogger(__name__)

# The shares of `results.memory` that remember templates, and rankings that were made ahead.
PARSED_SHARE = 0.02
_RANKINGS_SHARE = 0.03


class Place(NamedTuple):
    """Where a search's answer is kept, and who asks for it."""

    key: bytes
    window: Window | None
    after: bytes
    user: Hashable | None


class ResultCache:
    def __init__(
        self, settings: Settings, poller: Poller, checks: RightsChecks, payoffs: Payoffs, clock: Callable[[], float]
    ) -> None:
        memory, policy = int(settings.results.memory * (1 - PARSED_SHARE - _RANKINGS_SHARE)), settings.results.policy
        self.store: Store[bytes, Entry] = make_store(
            policy, memory, entries.size_of, is_dead=self._is_dead, with_words=True
        )
        self.rankings = KeptRankings(int(settings.results.memory * _RANKINGS_SHARE), self._count_prefetched)
        self.traits = ResultTraits(self.store)
        self._clock = clock
        self._pending: deque[Callable[[], None]] = deque()
        self._payoffs, self._seen = payoffs, SeenKeys()
        self.lookups = Lookups(self.store, poller, checks, clock)
        self._acceptance, self._direct_seconds = self.lookups.acceptance, payoffs.metrics.direct_seconds.labels()

    def consult(self, lookup: Lookup, *, is_real: bool = True) -> None:
        """Gives the lookup its answer, or says why there is none. A hit counts as a use only if `is_real`."""
        if self._pending:  # The loop may read a repeat before it runs what is scheduled.
            self._keep_pending()
        if lookup.may_use_results and (entry := self.store.peek(lookup.key)) is not None:
            self._answer_from(entry, lookup, is_real)

    def plain_hit(self, place: Place, lookup: Lookup, longest: int) -> Reply | None:
        """A page that was kept just as it is asked for. `lookup` may be of another search by that caller there."""
        key, window, after, user = place
        if not lookup.accepted or (entry := self.store.peek(key)) is None:
            return None
        page = entries.exact_page(entry, window, after)
        if page is None or page.prefetched or len(page.reply.body) > longest or not entries.is_fresh(page, lookup):
            return None
        self.store.touch(key, user)
        self._payoffs.saved["results"] += page.seconds
        self._direct_seconds.value += page.seconds
        return page.reply

    def stand_in(self, lookup: Lookup) -> Found | None:
        """An old answer in place of an error, if `stale_if_error` allows one and its caller was never turned away."""
        entry, now, watch = self.store.peek(lookup.key), self._clock(), lookup.watch
        page = entries.exact_page(entry, lookup.search.window, lookup.search.after) if entry else None
        if page is None or page.fetched_at < watch.purged_at or page.born_at < lookup.rights.answered_since:
            return None
        by_polls = lookup.is_public and not self._acceptance.was_refused(lookup.access, page.last_known_fresh)
        if not (by_polls or self._acceptance.was_accepted(lookup.access, now - lookup.max_age)):
            return None
        usable = now - page.last_known_fresh < watch.rules.stale_if_error and now - page.born_at < lookup.max_age
        return Found(page.reply, False, STALE_IF_ERROR, asked=False) if usable else None

    def holds(self, lookup: Lookup, search: Search) -> bool:
        """Whether another page of the same search is here, and fresh."""
        entry = self.store.peek(lookup.key)
        page = entries.exact_page(entry, search.window, search.after) if entry else None
        return page is not None and entries.is_fresh(page, lookup)

    def take_in(self, lookup: Lookup, found: Found, *, is_asked_for: bool = True) -> Reply:
        """Learn from what was found after `lookup`, and keep it if it is complete. Gives the page asked for."""
        search, reply = lookup.search, found.reply
        self.lookups.note(lookup, found)
        if 400 <= reply.status < 500 and reply.status != 429:
            self._keep_pending()
            self.store.pop(lookup.key, None)
        pages = None
        if reply.status == 200 and found.window and search.window and found.window != search.window:
            pages = found.pages or windows.split(search, reply.body, found.window, search.window.size)
            reply = replace(reply, body=pages[0].body)
        if found.complete and lookup.may_use_results and (pages or self._is_worth_keeping(lookup, found)):
            self._keep_soon(lookup, found, pages, is_asked_for)
        return reply

    def take_composed(self, lookup: Lookup, found: Found) -> None:
        """Keeps the page of a prepared search, which has asked the engine nothing."""
        if lookup.may_use_results and self._is_worth_keeping(lookup, found):
            self._keep_soon(lookup, found, None, True)

    def _is_worth_keeping(self, lookup: Lookup, found: Found) -> bool:
        """Most searches never come again, and keeping an answer costs a third as much as composing it."""
        rules = lookup.watch.rules
        if not found.is_cheap_to_repeat or rules.max_stale or rules.stale_if_error:
            return True
        return self._seen.note(lookup.key)

    def _answer_from(self, entry: Entry, lookup: Lookup, is_real: bool) -> None:
        page = entries.exact_page(entry, lookup.search.window, lookup.search.after)
        if page is not None and entries.is_fresh(page, lookup):
            reply, used, served = page.reply, [page], HIT
        elif lookup.is_sliceable and (
            cut := entries.cut_page([p for p in entry.pages if entries.is_fresh(p, lookup)], lookup)
        ):
            (reply, used), served = cut, HIT
        elif page is None or page.fetched_at < lookup.watch.purged_at:
            return
        elif page.born_at < lookup.rights_since and entries.is_unchanged(page, lookup):
            lookup.forwarded = RECHECKED
            return
        elif lookup.at - page.last_known_fresh < lookup.watch.rules.max_stale and page.born_at > lookup.since:
            reply, used, served = page.reply, [page], STALE_HIT
            # Where nothing is ever known to be fresh, renewing on every request would save nothing.
            can_be_fresh = lookup.token is not None and not lookup.reads_clock
            lookup.needs_renewal = can_be_fresh or lookup.at - page.fetched_at > lookup.watch.rules.max_stale / 2
        else:
            lookup.forwarded, lookup.outdated_bytes = OUTDATED, len(page.reply.body)
            return
        if not lookup.accepted:
            lookup.forwarded, lookup.needs_renewal = RECHECKED, False
            return
        if not is_real:
            lookup.answer = Answer(reply, served)
            return
        self.store.touch(lookup.key, lookup.user)
        if [page for page in used if page.prefetched and page.prefetched.use()]:
            usual = Cost(used[0].seconds, used[0].seconds)
            self._payoffs.of_prefetch(lookup).record(usual, FREE)
            served = PREFETCHED if served is HIT else served
        else:
            self._payoffs.saved["results"] += used[0].seconds
        lookup.answer = Answer(reply, served, (), used[0].technique, used[0].seconds)

    def _keep_soon(self, lookup: Lookup, found: Found, pages: list[windows.Page] | None, is_asked_for: bool) -> None:
        """Once the response is written, since the client need not wait for this."""
        self._pending.append(partial(self._keep, lookup, found, pages, is_asked_for, self._clock()))
        asyncio.get_running_loop().call_soon(self._keep_pending)

    def _keep_pending(self) -> None:
        while self._pending:
            try:
                self._pending.popleft()()
            except Exception:
                log.exception("A fault while keeping an answer.")
                self._payoffs.metrics.faults.labels("results").inc()

    def _keep(
        self, lookup: Lookup, found: Found, pages: list[windows.Page] | None, is_asked_for: bool, now: float
    ) -> None:
        search, watch = lookup.search, lookup.watch
        first = Kept(
            reply=Reply(200, replayable(found.reply.headers), found.reply.body),
            window=search.window,
            after=search.after,
            follows=b"",
            stamp=watch.stamp(lookup.token, lookup.at) if lookup.token else None,
            fetched_at=min(lookup.at, found.ranked_at),
            arrived_at=now,
            born_at=min(lookup.at, found.oldest),
            seconds=found.direct_seconds or (now - lookup.at) * found.asked,
            technique=found.technique or ("prefetch" if pages or not is_asked_for else "results"),
        )
        kept = [first] if pages is None else [entries.as_page(first, page) for page in pages]
        for place in range(is_asked_for, len(kept)):
            kept[place] = replace(kept[place], prefetched=Prefetched(self._count_prefetched))
        if (entry := self.store.peek(lookup.key)) is not None:
            old = [page for page in entry.pages if not self._is_outdated(page, entry.watch)]
            if any(page.fetched_at > lookup.at and page.window_after(search.after) == search.window for page in old):
                return
            places = {(page.after, page.window) for page in kept}
            kept += [page for page in old if (page.after, page.window) not in places]
        traits = self.traits.of(search, lookup.user, found.reply.body, now - lookup.at, len(kept))
        self.store.put(lookup.key, Entry(tuple(kept[: entries.MAX_PAGES]), watch), traits)

    def _count_prefetched(self, fate: str) -> None:
        self._payoffs.metrics.prefetched.labels(fate).inc()

    def flight_key(self, lookup: Lookup) -> Hashable:
        """A request may join only a call that began after every change that it is owed."""
        if not lookup.is_watched:
            return object()
        return lookup.key, lookup.search.window, lookup.search.after, lookup.token, lookup.changes

    def _is_dead(self, entry: Entry) -> bool:
        return self._is_outdated(entry.pages[0], entry.watch)

    def _is_outdated(self, page: Kept, watch: Watch) -> bool:
        """Whether it can never be served again."""
        if page.fetched_at < watch.purged_at:
            return True
        outdated = page.stamp is None or page.stamp.void or page.stamp.token is not watch.token
        return outdated and self._clock() - page.last_known_fresh >= max(
            watch.rules.max_stale, watch.rules.stale_if_error
        )

"""Since when a caller's rights are known to be what they are now. No poll shows an edit of them.

What was fetched within `identity.recheck` may always be used. Anything older needs a proof that is as recent: the
caller's view of the target, read with their own credentials, must have been the same ever since.
"""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Callable
from math import inf
from operator import countOf
from typing import Protocol

from msgspec import Struct

from sidecar.config.settings import Settings
from sidecar.freshness.names import Naming
from sidecar.freshness.tokens import Resolution
from sidecar.freshness.watch import Watch
from sidecar.query.callers import Caller
from sidecar.query.targets import Target

log = logging.getLogger(__name__)

_MAX_REMEMBERED = 20_000
_AT_ONCE, _AT_ONCE_FOR_A_CALLER = 12, 4
# In seconds: how long a search waits for a proof, and how long one may take.
_PATIENCE, _TIMEOUT = 1.0, 10.0
# In rechecks: when the next proof is due, the least time between two, and the longest rest after proofs in vain.
_DUE_AFTER, _SOONEST, _LONGEST_REST = 0.7, 0.05, 12
_TRIES = 3
# Proofs are paid for in searches that were spared the engine. One that was not spared adds a little, for a start.
_USUAL_COST, _MOST_SAVED_UP, _SHARE_OF_A_MISS = 4.0, 128.0, 0.125
# A proof that is not due yet takes this many times its cost.
_EARLY_PRICE = 8
# Anonymous callers get some proofs unpaid: so many in a burst, and then one in so many rechecks.
_SPARE_PROOFS, _SPARE_EVERY = 8, 0.4
# Where one proof may stand for all targets, a target has its own if it can pay this much.
_OWN_PROOF_PRICE = 16.0


class View(Struct, frozen=True):
    """What a caller sees of a target. Writes seldom change it, unless the caller has a document filter."""

    digest: bytes
    witnesses: dict[str, tuple[str, ...]]
    """By index, the ids of a few documents that between them have every field that the caller finds."""
    is_open: bool
    """Whether the caller is anonymous, the engine has no security, and nothing is seen to filter for it."""
    cost: float
    """Of reading it, in searches."""


class Unprovable(Exception):
    """The message says why."""


class Denied(Unprovable):
    """The engine answered 401 or 403."""


class Interrupted(Unprovable):
    """The engine is down or overloaded, which says nothing of rights."""


class ViewSource(Protocol):
    async def view(
        self, caller: Caller, target: Target, resolution: Resolution, last: View | None, *, is_public: bool
    ) -> View: ...


class Rights:
    """Of one identity on one target."""

    def __init__(self, caller: Caller, target: Target, *, is_public: bool) -> None:
        self.is_public, self.naming = is_public, Naming(caller, target)
        self.view: View | None = None
        self.unchanged_since = inf
        self.proved_at = self.tried_at = self.due_at = self.used_at = -inf
        self.changed_at = -inf
        """When they were last seen to differ."""
        self.answered_since = -inf
        """From when on entries could be used, the last time that the engine answered this caller here."""
        self.unproved_fetch_at = inf
        """The first fetch that no proof has followed. Rights may have been others just then."""
        self.credit, self.cost, self.failures = 0.0, _USUAL_COST, 0
        self.is_interrupted = False
        self.proof: asyncio.Task[None] | None = None
        self.timer: asyncio.TimerHandle | None = None

    @property
    def is_open(self) -> bool:
        return self.view is not None and self.view.is_open


class RightsChecks:
    def __init__(self, source: ViewSource, clock: Callable[[], float]) -> None:
        self._source, self._clock = source, clock
        self._known: OrderedDict[tuple[bytes, Target], Rights] = OrderedDict()
        self._proofs: dict[asyncio.Task[None], bytes] = {}
        """Those that are under way, each with its caller's identity."""
        self._spare_proofs_spent_until = -inf
        self._open_at = self._restricted_at = -inf
        """When an anonymous caller last had an open view of some target, and when one last had not."""

    def configure(self, settings: Settings) -> None:
        self._recheck, self._polls_anonymously = settings.identity.recheck, settings.credentials.is_anonymous
        self._is_shared = settings.workers > 1 or settings.redis.url is not None
        self._inherits = self._is_shared or settings.state_dir is not None

    async def run(self) -> None:
        """Ends the proofs that are under way at a stop."""
        try:
            await asyncio.Event().wait()
        finally:
            for rights in self._known.values():
                rights.due_at = inf
                if rights.timer is not None:
                    rights.timer.cancel()
            for proof in self._proofs:
                proof.cancel()

    def of(self, caller: Caller, watch: Watch, now: float) -> Rights:
        """Starts a proof if one is due."""
        rights = self._known.get((caller.identity, watch.target)) or self._add(caller, watch.target, now)
        if now >= rights.due_at:
            self._prove_if_paid(rights, caller, watch, now)
        return rights

    def is_proved(self, rights: Rights, now: float) -> bool:
        return now - rights.proved_at < self._recheck

    def is_undecided(self, rights: Rights) -> bool:
        """For rights that are not proved: whether they may soon be, so that what is held should not be given up."""
        return (rights.proof is not None or rights.is_interrupted) and (rights.view is not None or rights.is_public)

    async def wait_for(self, rights: Rights) -> None:
        if rights.proof is not None and (left := rights.tried_at + _PATIENCE - self._clock()) > 0:
            await asyncio.wait([rights.proof], timeout=left)

    def note_search(self, rights: Rights, now: float) -> float:
        """Gives what it would have cost, in searches, to keep the rights proved since the caller's last search."""
        pause = min(now - rights.used_at, self._recheck)
        if pause < self._recheck:  # After a longer one the engine must accept the caller again, so nothing is spared.
            rights.credit = min(rights.credit + 1, max(_MOST_SAVED_UP, 2 * rights.cost))
        rights.used_at = now
        if rights.is_public and (rights.view is None or rights.view.is_open):
            return 0.0
        return rights.cost * pause / (_DUE_AFTER * self._recheck)

    def note_not_spared(self, rights: Rights) -> None:
        """For a search that no proof would have spared the engine."""
        if rights.credit > 0:
            rights.credit = max(rights.credit - 1, 0) + _SHARE_OF_A_MISS

    def note_refusal(self, rights: Rights) -> None:
        if self.is_proved(rights, self._clock()):
            rights.proved_at = rights.due_at = -inf

    def note_fetch(self, rights: Rights, caller: Caller, watch: Watch, at: float) -> None:
        """A proof must follow, also if the caller goes quiet: their rights may be put back before they return."""
        if not (rights.view or rights.proof) or rights.is_open or at <= rights.tried_at:
            return
        now, price = self._clock(), _EARLY_PRICE * rights.cost
        rights.unproved_fetch_at = min(rights.unproved_fetch_at, at)
        may_be_early = not rights.failures and now - rights.tried_at > _SOONEST * self._recheck
        if may_be_early and rights.proof is None and rights.credit >= price + rights.cost:
            self._start(rights, caller, watch, now, price)
        self._prove_later(rights, caller, watch)

    def _add(self, caller: Caller, target: Target, now: float) -> Rights:
        if len(self._known) >= _MAX_REMEMBERED:
            self._known.popitem(last=False)
        is_public = self._polls_anonymously and not caller.authenticated
        rights = self._known[caller.identity, target] = Rights(caller, target, is_public=is_public)
        if is_public and not self._inherits:  # Nothing older is held, so there is nothing to prove yet.
            rights.unchanged_since = now
            self._note_proved(rights, now)
        return rights

    def _note_proved(self, rights: Rights, at: float) -> None:
        rights.proved_at, rights.due_at, rights.is_interrupted = at, at + _DUE_AFTER * self._recheck, False

    def _prove_later(self, rights: Rights, caller: Caller, watch: Watch) -> None:
        def prove() -> None:
            rights.timer = None
            if rights.unproved_fetch_at < inf:
                self._prove_if_paid(rights, caller, watch, self._clock())

        if rights.timer is None and rights.proof is None and rights.unproved_fetch_at < inf and rights.due_at < inf:
            rights.timer = asyncio.get_running_loop().call_later(max(rights.due_at - self._clock(), 0), prove)

    def _prove_if_paid(self, rights: Rights, caller: Caller, watch: Watch, now: float) -> None:
        if rights.proof is not None or watch.token is None:
            return
        may_share = self._may_share_a_proof(rights, now)
        price = _OWN_PROOF_PRICE if may_share else rights.cost
        is_shared_one_due = now - self._open_at >= _DUE_AFTER * self._recheck
        if rights.credit >= price:
            self._start(rights, caller, watch, now, price)
        elif (may_share and is_shared_one_due) or (rights.is_public and self._take_spare_proof(now)):
            self._start(rights, caller, watch, now, 0)
        elif may_share:
            rights.unchanged_since = rights.unchanged_since if rights.view else -inf
            self._note_proved(rights, self._open_at)

    def _may_share_a_proof(self, rights: Rights, now: float) -> bool:
        """An engine without security has no rights by index, and a proof for each quiet one would save nothing."""
        is_all_open = now - self._restricted_at > 2 * _LONGEST_REST * self._recheck
        is_new = rights.view is None and rights.changed_at == -inf
        return rights.is_public and is_all_open and not rights.failures and (is_new or rights.is_open)

    def _take_spare_proof(self, now: float) -> bool:
        every = _SPARE_EVERY * self._recheck
        spent_until = max(self._spare_proofs_spent_until, now) + every
        if spent_until > now + _SPARE_PROOFS * every:
            return False
        self._spare_proofs_spent_until = spent_until
        return True

    def _start(self, rights: Rights, caller: Caller, watch: Watch, now: float, price: float) -> None:
        if len(self._proofs) >= _AT_ONCE or countOf(self._proofs.values(), caller.identity) >= _AT_ONCE_FOR_A_CALLER:
            rights.is_interrupted = True
            return
        if rights.timer is not None:
            rights.timer.cancel()
        rights.timer, rights.tried_at, rights.credit = None, now, rights.credit - price
        rights.proof = asyncio.create_task(self._prove(rights, caller, watch, now))
        self._proofs[rights.proof] = caller.identity
        rights.proof.add_done_callback(self._proofs.pop)

    async def _prove(self, rights: Rights, caller: Caller, watch: Watch, began: float) -> None:
        assert watch.token is not None
        fetched_at, rights.unproved_fetch_at = rights.unproved_fetch_at, inf
        try:
            async with asyncio.timeout(_TIMEOUT):
                view = await self._source.view(
                    caller, watch.target, watch.token.resolution, rights.view, is_public=rights.is_public
                )
        except Exception as error:
            rights.unproved_fetch_at = min(rights.unproved_fetch_at, fetched_at)
            self._note_failure(rights, watch, error, began)
        else:
            self._note_view(rights, view, began, fetched_at)
            if (key := (caller.identity, watch.target)) in self._known:
                self._known.move_to_end(key)
        finally:
            rights.proof = None
        if not rights.is_open and rights.proved_at == began:
            self._prove_later(rights, caller, watch)

    def _note_view(self, rights: Rights, view: View, began: float, fetched_at: float) -> None:
        last, has_changed = rights.view, rights.view is not None and rights.view.digest != view.digest
        # Another process may have fetched at any time.
        missed_since = min(fetched_at, rights.proved_at + self._recheck if self._is_shared else inf)
        if last is None:
            rights.unchanged_since = -inf if view.is_open and rights.changed_at == -inf else began
        elif has_changed or (not view.is_open and began - missed_since > self._recheck):
            rights.unchanged_since = began
        if rights.is_public and view.is_open and not has_changed:
            self._open_at = max(self._open_at, began)
        elif rights.is_public and not view.is_open:
            self._restricted_at = began
        if view.witnesses:
            rights.naming.is_shown = True
        rights.credit, rights.cost = rights.credit - max(view.cost - rights.cost, 0), view.cost
        rights.view, rights.failures = view, rights.failures + 1 if has_changed else 0
        rights.changed_at = began if has_changed else rights.changed_at
        rights.answered_since = min(rights.unchanged_since, began - self._recheck)
        self._note_proved(rights, began)
        in_time = began + self._recheck - 2 * (self._clock() - began)
        rights.due_at = max(min(rights.due_at, in_time), began + self._rest(rights))

    def _note_failure(self, rights: Rights, watch: Watch, error: Exception, began: float) -> None:
        is_passing = isinstance(error, Interrupted | TimeoutError)
        if not is_passing and not isinstance(error, Unprovable):
            log.error("A fault while proving a caller's rights.", exc_info=error)
        log.debug("A caller's rights on %r are not proved: %s.", watch.target.expression, error)
        rights.failures = rights.failures + 1 if is_passing else max(rights.failures + 1, _TRIES)
        rights.is_interrupted = is_passing and rights.failures < _TRIES
        rights.due_at = self._clock() + max(self._rest(rights), _SOONEST * self._recheck)
        if not is_passing:
            rights.proved_at = -inf
            self._restricted_at = began if rights.is_public else self._restricted_at
        if isinstance(error, Denied):
            rights.changed_at = rights.answered_since = began
            rights.credit = min(rights.credit, 0)

    def _rest(self, rights: Rights) -> float:
        """After proofs in vain, as under a document filter while the index is written to."""
        if rights.failures < _TRIES:
            return 0
        return self._recheck * min(1 << min(rights.failures - _TRIES, _LONGEST_REST), _LONGEST_REST)

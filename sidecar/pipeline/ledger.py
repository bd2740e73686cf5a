"""Promise 5: what each technique saves and spends on each target, and the decision to back off.

Engine time is estimated from how long the engine takes to answer.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf

from cachetools import LRUCache

from sidecar.pipeline.engine import EngineUnavailable, Oversized
from sidecar.search.bypass import Bypass
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

TECHNIQUES = ("results", "snippets", "composition", "prefetch", "tier")
# The balance is in ordinary searches. A booking is clipped, since one slow answer says little of a technique.
_MOST_CREDIT, _MOST_DEBT, _WORST_BOOKING, _FAULT = 50.0, 15.0, 2.0, 5.0
FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 600.0
_MAX_ACCOUNTS = 4096


class Account:
    """One way of using a technique, on one target."""

    def __init__(self, ledger: "Ledger", technique: str, plan: str, target: str) -> None:
        self.technique, self.plan, self.target = technique, plan, target
        self.paused_until, self.reason = -inf, ""
        self._ledger = ledger
        self._balance, self._pause = 0.0, FIRST_PAUSE

    @property
    def is_open(self) -> bool:
        return self._ledger.clock() >= self.paused_until

    def book(self, saved: float, spent: float) -> None:
        """One search, which would have taken the engine `saved` seconds, and took `spent`."""
        self.count(saved, spent)
        if saved > 0:
            self.judge(max(1 - spent / saved, -_WORST_BOOKING), "it costs the engine more than it saves")

    def count(self, saved: float, spent: float) -> None:
        """For the metrics alone: an investment, which is judged later."""
        self._ledger.saved[self.technique] += saved
        self._ledger.spent[self.technique] += spent

    def judge(self, gain: float, reason: str) -> None:
        self._balance = min(self._balance + gain, _MOST_CREDIT)
        if self._balance == _MOST_CREDIT:
            self._pause = FIRST_PAUSE
        elif self._balance <= -_MOST_DEBT:
            self.back_off(reason)

    def back_off(self, reason: str) -> None:
        self.pause(self._pause, reason)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def pause(self, seconds: float, reason: str) -> None:
        self._balance, self.reason = 0.0, reason
        self.paused_until = max(self.paused_until, self._ledger.clock() + seconds)
        log.info("%s (%s) backs off on %r for %g s: %s.", self.technique, self.plan, self.target, seconds, reason)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """A fault inside is counted and swallowed, and the code after the block goes to the engine."""
        try:
            yield
        except (EngineUnavailable, Oversized, Bypass):
            raise
        except Exception:
            log.exception("A fault in %s. The engine answers instead.", self.technique)
            self._ledger.metrics.faults.labels(self.technique).inc()
            self._balance = min(self._balance, 0)
            self.judge(-_FAULT, "it has faults")


class Ledger:
    def __init__(self, metrics: Metrics, clock: Callable[[], float]) -> None:
        self.metrics, self.clock = metrics, clock
        self.saved: dict[str, float] = dict.fromkeys(TECHNIQUES, 0.0)
        self.spent: dict[str, float] = dict.fromkeys(TECHNIQUES, 0.0)
        self._accounts: LRUCache[tuple[str, str, str], Account] = LRUCache(_MAX_ACCOUNTS)
        for technique in TECHNIQUES:
            self._report(technique)

    def account(self, technique: str, plan: str, target: str) -> Account:
        try:
            return self._accounts[technique, plan, target]
        except KeyError:
            account = self._accounts[technique, plan, target] = Account(self, technique, plan, target)
            return account

    def paused(self) -> list[Account]:
        return [account for account in list(self._accounts.values()) if not account.is_open]

    def _report(self, technique: str) -> None:
        self.metrics.saved.follow((technique,), lambda: self.saved[technique])
        self.metrics.spent.follow((technique,), lambda: self.spent[technique])
        self.metrics.faults.labels(technique)
        self.metrics.backed_off.labels(technique).set_function(
            lambda: Counter(a.technique for a in self.paused())[technique]
        )

"""Holds a share of the sidecar's own answers against the engine's, and switches off a technique that was wrong."""

import asyncio
import logging
import re
from collections.abc import Callable
from functools import partial

from sidecar.cluster.background import Background
from sidecar.cluster.engine import ask_untouched
from sidecar.config.settings import Settings
from sidecar.freshness.lookups import Lookup
from sidecar.freshness.poller import Poller
from sidecar.search.cache_status import Answer
from sidecar.search.comparison import difference
from sidecar.search.messages import Reply, labels_in
from sidecar.telemetry.metrics import Metrics

log = logging.getLogger(__name__)

_SETTLE_SECONDS = 0.05
# Each copy of a shard refreshes in its own time, so even their totals differ for a while after a write.
_REPLICAS_AGREE_AFTER = 60.0
_MAX_AT_ONCE = 8
_IN_A_DOCUMENT = re.compile(r"hits\.hits\[\d+\]\.(_source|highlight|fields)")
_TOTAL = re.compile(rb'"hits":\{"total":(\{[^}]*\}|\d+)')


class Verifier:
    def __init__(
        self,
        settings: Settings,
        poller: Poller,
        background: Background,
        switch_off: Callable[[str, str], None],
        metrics: Metrics,
        random: Callable[[], float],
    ) -> None:
        self.settings = settings
        self._poller, self._background, self._switch_off, self._random = poller, background, switch_off, random
        self._results = {name: metrics.verifications.labels(name) for name in ("agreed", "inconclusive", "mismatch")}
        self._turn, self._is_due = 0, False

    def wants_next(self) -> bool:
        """Draws for an answer that is about to be made. If so, the next one given to `sample` is checked."""
        is_drawn = self._random() < self.settings.verification.share and self._background.has_room
        self._is_due |= is_drawn
        return is_drawn

    def sample(self, lookup: Lookup, answer: Answer) -> None:
        if answer.technique and (self._is_due or self.wants_next()):
            self._is_due = False
            self._start(lookup, answer)

    def compare(self, lookup: Lookup, answer: Answer, engines: Reply) -> None:
        """Where the engine's answer is at hand anyway."""
        if engines.status == 200 and _should_be_exact(answer):
            if difference(engines, answer.reply):
                self._start(lookup, answer)
            else:
                self._results["agreed"].inc()

    def _start(self, lookup: Lookup, answer: Answer) -> None:
        if lookup.token is not None and _should_be_exact(answer):
            self._turn = (self._turn + 1) % _MAX_AT_ONCE
            self._background.start((self, self._turn), partial(self._check, lookup, answer, lookup.watch.fingerprint))

    async def _check(self, lookup: Lookup, answer: Answer, fingerprint: bytes) -> None:
        expected = await self._background.ask(lookup.request)
        found = difference(expected, answer.reply)
        if found is None or expected.status != 200 or not await self._is_ours(lookup, answer, expected, fingerprint):
            self._results["inconclusive" if found else "agreed"].inc()
            return
        self._results["mismatch"].inc()
        is_assembled = answer.technique in ("composition", "snippets")
        technique = "snippets" if is_assembled and _IN_A_DOCUMENT.match(found) else answer.technique
        # The values, and the names of aggregation buckets, may be users' text.
        fields = {
            "technique": technique,
            "target": lookup.search.target.expression,
            "at": found.partition(":")[0][:200],
        }
        if self.settings.log.queries:
            fields |= {"difference": found, "search": lookup.search.body.decode(errors="replace")}
        log.error(
            "An answer differed from the engine's. %s is off for its indices until a reload.",
            technique,
            extra={"fields": fields},
        )
        for index in lookup.token.resolution.indices if lookup.token else ():
            self._switch_off(index.name, technique)

    async def _is_ours(self, lookup: Lookup, answer: Answer, expected: Reply, fingerprint: bytes) -> bool:
        """Not a race with a write, nor an answer that the engine itself varies, nor replicas that disagree."""
        await asyncio.sleep(_SETTLE_SECONDS)
        watch, again = lookup.watch, await ask_untouched(self._background, lookup.search, lookup.request)
        if not again.complete or difference(expected, again.reply) or not await self._poller.read_now(watch):
            return False
        if (
            lookup.token is None
            or watch.token is not lookup.token
            or watch.fingerprint != fingerprint
            or watch.purged_at > lookup.at
        ):
            return False
        if watch.voided_at > lookup.at:
            return False
        if lookup.token.has_single_copies or lookup.search.is_pinned:
            return True
        if lookup.at - watch.changed_at < _REPLICAS_AGREE_AFTER:
            return False
        one, other = (_TOTAL.search(reply.body) for reply in (expected, answer.reply))
        return bool(one and other and one[1] != other[1])


def _should_be_exact(answer: Answer) -> bool:
    is_marked = any(name.lower() != "warning" for name, _ in labels_in(answer.reply.headers))
    return answer.reply.status == 200 and answer.served.detail != "stale" and not is_marked

"""Chooses the control searches, and keeps what they and all other answers of the engine show."""

from collections.abc import Awaitable, Callable, Hashable
from functools import partial

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Engine
from sidecar.config.settings import Settings
from sidecar.controls.attempts import Attempt, Baseline
from sidecar.controls.payoff import Payoffs
from sidecar.controls.verification import Verifier
from sidecar.freshness.lookups import Lookup
from sidecar.search.cache_status import Answer, Found, Served
from sidecar.search.messages import Reply
from sidecar.search.parts import Parts
from sidecar.search.targets import Window

Assemble = Callable[[Attempt], Awaitable[Found | None]]

_MAX_BASELINES = 4096
# Between two control searches, in local answers. The gap grows with their number, as the baseline settles.
_FIRST_GAP = 20
_LAST_GAP = 400
_GAP_GROWTH = 0.1
# A technique must not be paused on an old baseline, so while it loses, control searches are frequent.
_GAP_WHILE_LOSING = 3


class Controls:
    def __init__(self, payoffs: Payoffs, verifier: Verifier, engine: Engine, background: Background) -> None:
        self._payoffs, self._verifier, self._clock = payoffs, verifier, payoffs.clock
        self._engine, self._background = engine, background
        self._baselines: dict[Hashable, Baseline] = {}
        self._are_on = True

    def configure(self, settings: Settings) -> None:
        self._are_on = settings.verification.share > 0

    def attempt(self, lookup: Lookup, window: Window, engine: Engine) -> Attempt | None:
        """None if the search can only go to the engine as it is."""
        token, parts = lookup.token, lookup.search.template.parts
        if parts is None or token is None or not token.schemas or not lookup.knows_mappings:
            return None
        if not lookup.watch.rules.splits or window.end > token.max_window:
            return None
        return Attempt(lookup, token, window, parts, self._baseline(lookup, parts), engine, self._clock, self._clock())

    def choose(self, attempt: Attempt) -> bool:
        """Whether this search is to be a control. If so, it is only for the page that was asked for."""
        baseline = attempt.baseline
        gap = min(max(baseline.local_answers * _GAP_GROWTH, _FIRST_GAP), _LAST_GAP)
        if baseline.composition.is_losing or baseline.snippets.is_losing:
            gap = _GAP_WHILE_LOSING
        if not self._are_on or baseline.local_answers - baseline.controlled_at < gap:
            return False
        baseline.controlled_at, attempt.window = baseline.local_answers, attempt.lookup.search.window or attempt.window
        return True

    def answer_too(self, lookup: Lookup, engines: Found, assemble: Assemble) -> None:
        """The local half of a control search, once the client has the engine's answer."""
        if engines.complete:
            self._background.start(object(), partial(self.compare, lookup, engines.reply, assemble, self._engine))

    async def compare(self, lookup: Lookup, engines: Reply, assemble: Assemble, engine: Engine) -> Served | None:
        """Gives how the search would have been served, or None if by the engine."""
        attempt = self.attempt(lookup, lookup.search.window, engine) if lookup.search.window else None
        found = await assemble(attempt) if attempt else None
        if found is None or found.served is None:
            return None
        self._verifier.compare(lookup, Answer(found.reply, found.served, (), found.technique), engines)
        return found.served

    def record(self, attempt: Attempt, found: Found) -> None:
        """Once the search has its answer, from whomever."""
        baseline = attempt.baseline
        if attempt.payoff is not None:
            baseline.local_answers += 1
            # How quick the engine then was is not the technique's doing.
            spent = baseline.cost + attempt.given_up_after if attempt.given_up_after else attempt.cost
            attempt.payoff.record(baseline.cost, spent, attempt.invested)
        elif found.served is None:
            baseline.note(found.reply, attempt.cost, attempt.token, attempt.window)

    def _baseline(self, lookup: Lookup, parts: Parts) -> Baseline:
        target = lookup.search.target
        key = lookup.caller.scope, target, parts.kind
        if (baseline := self._baselines.get(key)) is None:
            if len(self._baselines) >= _MAX_BASELINES:
                del self._baselines[next(iter(self._baselines))]
            # Highlights decide what a technique can save, so searches with them are judged apart.
            use = "without highlights" if parts.highlight is None else "with highlights"
            baseline = self._baselines[key] = Baseline(
                self._payoffs.of("composition", use, target.expression),
                self._payoffs.of("snippets", use, target.expression),
            )
        return baseline

"""`mode: shadow`: every search is a control, and goes to the engine as it came."""

from collections.abc import Callable
from functools import partial

from sidecar.cluster.background import Background
from sidecar.cluster.engine import Engine
from sidecar.controls.controls import Assemble, Controls
from sidecar.controls.verification import Verifier
from sidecar.freshness.lookups import Lookup
from sidecar.query import completeness
from sidecar.query.bypass import Reason
from sidecar.query.cache_status import Answer, Found, Served, bypassed
from sidecar.query.messages import Reply
from sidecar.telemetry.metrics import Metrics


class Shadow:
    def __init__(
        self,
        store: Callable[[Lookup, Found], object],
        controls: Controls,
        assemble: Assemble,
        verifier: Verifier,
        engine: Engine,
        background: Background,
        metrics: Metrics,
    ) -> None:
        self.is_on = False
        self._store, self._controls, self._assemble, self._verifier = store, controls, assemble, verifier
        self._engine, self._background, self._searches = engine, background, metrics.shadow_searches

    async def answer(self, lookup: Lookup) -> Answer:
        attempt = self._controls.attempt(lookup, lookup.search.window, self._engine) if lookup.answer is None else None
        reply = await (attempt or self._engine).ask(lookup.request)
        found = Found(reply, reply.status == 200 and completeness.is_complete(reply.body))
        if lookup.answer is None or lookup.needs_renewal:
            self._store(lookup, found)
        if lookup.answer is not None:
            self._verifier.compare(lookup, lookup.answer, reply)
        if attempt is not None:
            self._controls.record(attempt, found)
        if attempt is None or not self._background.start(object(), partial(self._answer_too, lookup, reply)):
            self._count(lookup.answer.served if lookup.answer else lookup.forwarded)
        return Answer(reply, bypassed(Reason.SHADOW))

    async def _answer_too(self, lookup: Lookup, engines: Reply) -> None:
        served = None
        try:
            served = await self._controls.compare(lookup, engines, self._assemble, self._background)
        finally:
            self._count(served or lookup.forwarded)

    def _count(self, served: Served) -> None:
        self._searches.labels(served.outcome, served.detail).inc()

"""`mode: shadow`: the engine answers every search as it came, while the sidecar works out what it would have done."""

from functools import partial

from sidecar.pipeline.assembly import Assembly
from sidecar.pipeline.background import Background, InBackground
from sidecar.pipeline.checks.verifying import Verifier
from sidecar.pipeline.engine import Engine
from sidecar.pipeline.job import Jobs
from sidecar.pipeline.ledger import Ledger
from sidecar.pipeline.served import Answer, Found, bypassed
from sidecar.pipeline.stored.lookups import Lookup
from sidecar.pipeline.stored.results import Results
from sidecar.search import completeness
from sidecar.search.bypass import Reason
from sidecar.search.callers import Caller
from sidecar.search.messages import Reply, Request

_MAX_HARVESTS = 8


class Shadow:
    def __init__(
        self,
        results: Results,
        jobs: Jobs,
        assembly: Assembly,
        engine: Engine,
        background: Background,
        verifier: Verifier,
        ledger: Ledger,
    ) -> None:
        self.is_on = False
        self._results, self._jobs, self._assembly, self._engine = results, jobs, assembly, engine
        self._background, self._verifier, self._ledger = background, verifier, ledger
        self._turn = 0

    async def answer(self, lookup: Lookup, request: Request, caller: Caller) -> Answer:
        reply = await self._engine.ask(request)
        with self._ledger.account("results", "shadow", lookup.search.target.expression).guard():
            await self._measure(lookup, request, caller, reply)
        return Answer(reply, bypassed(Reason.SHADOW))

    async def _measure(self, lookup: Lookup, request: Request, caller: Caller, reply: Reply) -> None:
        ours = lookup.answer
        if ours is None or lookup.needs_renewal:
            job = self._jobs.job_for(lookup, request, caller, lookup.search.window, InBackground(self._background))
            if job and ours is None and (found := await self._assembly.find(job, may_ask=False)) and found.served:
                ours = Answer(found.reply, found.served, technique=found.technique)
            elif job and reply.status == 200 and self._background.has_room:
                # The untouched answer names no versions, so documents take a request of their own.
                self._turn = (self._turn + 1) % _MAX_HARVESTS
                self._background.start((self, self._turn), partial(self._assembly.harvest, job))
            self._results.take_in(lookup, Found(reply, reply.status == 200 and completeness.is_complete(reply.body)))
        served = ours.served if ours else lookup.forwarded
        self._ledger.metrics.shadow_searches.labels(served.outcome, served.detail).inc()
        if ours is not None:
            self._verifier.compare(lookup, request, ours, reply)

"""One search, two questions: which hits, and what to show of them."""

from msgspec.structs import replace

from sidecar.pipeline.job import Job, is_sound
from sidecar.pipeline.ledger import Account, Ledger
from sidecar.pipeline.served import WITH_SNIPPETS, Found, Served
from sidecar.pipeline.showing import Showing, Showings
from sidecar.search import completeness
from sidecar.search.messages import Reply, approximate
from sidecar.search.ranking import Ranking, Unfamiliar, put_together


class Assembly:
    def __init__(self, showings: Showings, ledger: Ledger) -> None:
        self._showings, self._ledger = showings, ledger

    async def find(self, job: Job) -> Found | None:
        """None if the search must go to the engine just as it came."""
        harvesting = self._harvesting(job)
        if harvesting.is_open:
            with harvesting.guard():
                showing = Showing(self._showings, job)
                return await self._from_parts(job, showing) or await self._from_the_engine(job, showing)
        return None

    def body_for_item(self, job: Job) -> bytes | None:
        """What to send in place of an `_msearch` item, so that its answer can be harvested."""
        return job.parts.whole(*job.window) if self._harvesting(job).is_open else None

    def take_in_item(self, job: Job, reply: Reply) -> Found | None:
        with self._harvesting(job).guard():
            return self._harvest(job, Showing(self._showings, job), reply)
        return None

    async def _from_parts(self, job: Job, showing: Showing) -> Found | None:
        if not job.may_use_stores:
            return None
        if showing.is_likely_stored and showing.account.is_open:
            with showing.account.guard():
                ranking = await self._rank_alone(job, showing)
                found = await self._fill(job, showing, ranking, WITH_SNIPPETS) if ranking else None
                showing.account.book(job.kind.usual, job.spent + (0 if found else job.kind.usual))
                return found
        return None

    async def _rank_alone(self, job: Job, showing: Showing) -> Ranking | None:
        with_ids = sum(schema.shards for schema in job.token.schemas.values()) > 1
        reply = await job.ask(job.parts.ranking_alone(*job.window, with_ids=with_ids))
        try:
            return showing.take_apart(reply.body)[0] if is_sound(reply) else None
        except Unfamiliar:
            return None

    async def _fill(self, job: Job, showing: Showing, ranking: Ranking, served: Served) -> Found | None:
        shown = showing.from_store(ranking)
        missing = shown.count(None)
        if missing and not await showing.fetch_missing(ranking, shown):
            return None
        headers = (job.kind.headers or ()) + (approximate("supersnippets") if showing.is_approximate else ())
        reply = Reply(200, headers, showing.finish(ranking, shown, missing))
        return Found(reply, True, served, oldest=showing.oldest, asked=job.requests > 0)

    async def _from_the_engine(self, job: Job, showing: Showing) -> Found | None:
        """The one ordinary request, which answers both questions."""
        spent = job.spent
        reply = await job.ask(job.parts.whole(*job.window))
        if reply.status == 200:
            job.kind.note_ordinary(job.spent - spent)
            return self._harvest(job, showing, reply)
        # A 400 may point at a line and column, which must be those of the client's own text.
        return None if reply.status == 400 else Found(reply, False)

    def _harvest(self, job: Job, showing: Showing, reply: Reply) -> Found | None:
        try:
            ranking, shown = showing.take_apart(reply.body)
        except Unfamiliar:
            self._harvesting(job).judge(-1, "the engine's hits are not laid out as expected")
            return None
        if sound := job.note_answer(reply):
            showing.harvest(ranking.hits, shown)
            self._harvesting(job).judge(0.1, "")
        complete = sound or completeness.is_complete(reply.body)
        return Found(replace(reply, body=put_together(ranking, shown)), complete)

    def _harvesting(self, job: Job) -> Account:
        return self._ledger.account("snippets", "harvest", job.target)

"""One search, two questions: which hits, and what to show of them."""

from msgspec.structs import replace

from sidecar.composition import pages
from sidecar.pipeline.hits.showing import Showing, Showings
from sidecar.pipeline.job import Job, is_sound, work_in
from sidecar.pipeline.ledger import Account, Ledger
from sidecar.pipeline.ranking.composing import Composed, Composer, Shortlist
from sidecar.pipeline.served import COMPOSED, OUTDATED, PARTIAL_STALE, PARTLY_COMPOSED, STALE_HIT, WITH_SNIPPETS, Found
from sidecar.search import completeness
from sidecar.search.messages import Reply, approximate
from sidecar.search.parse import Search
from sidecar.search.ranking import Ranking, Unfamiliar, put_together

# Keeping a page's hits pays only if one such page in 200 is filled from the store later.
_LEAST_REUSE = 0.005
_LONG_QUEUE = 32


class Assembly:
    def __init__(self, composer: Composer, showings: Showings, ledger: Ledger) -> None:
        self._composer, self._showings, self._ledger = composer, showings, ledger

    async def find(self, job: Job, *, may_ask: bool = True) -> Found | None:
        """None if the search must go to the engine just as it came, or at all where it may not ask."""
        harvesting, is_composable = self._harvesting(job), self._composer.takes(job)
        if harvesting.is_open and job.chores.is_overloaded():
            harvesting.back_off("the sidecar's own core is overloaded, and a plain miss takes half the work")
        if harvesting.is_open and (is_composable or self._is_worth_keeping(job) or job.kind.is_due_for_a_sample()):
            with harvesting.guard():
                showing = Showing(self._showings, job)
                if (
                    is_composable
                    and job.may_use_stores
                    and (found := await self._by_composition(job, showing, may_ask))
                ):
                    return found
                if may_ask:
                    found = await self._by_ranking_alone(job, showing)
                    if found or (job.kind.is_heavy and not is_composable):
                        self._keeping(job).judge(1 if found else -_LEAST_REUSE, "what it keeps is hardly ever used")
                    return found or await self._by_the_engine(job, showing)
        return None

    def _is_worth_keeping(self, job: Job) -> bool:
        """Without composition, light documents never are. A repeat after a write is likely to come after the next."""
        return job.kind.is_heavy and (self._keeping(job).is_open or job.lookup.forwarded is OUTDATED)

    def _keeping(self, job: Job) -> Account:
        return self._ledger.account("snippets", "keeping", job.target)

    async def harvest(self, job: Job) -> None:
        with self._harvesting(job).guard():
            await self._by_the_engine(job, Showing(self._showings, job))

    def body_for_item(self, job: Job) -> bytes | None:
        """What to send in place of an `_msearch` item, so that its answer can be harvested."""
        return job.parts.whole(*job.window) if self._harvesting(job).is_open else None

    def take_in_item(self, job: Job, reply: Reply, seconds: float) -> Found | None:
        with self._harvesting(job).guard():
            return self._harvest(job, Showing(self._showings, job), reply, seconds)
        return None

    async def _by_composition(self, job: Job, showing: Showing, may_ask: bool) -> Found | None:
        account = self._ledger.account("composition", "ranking", job.target)
        with account.guard():
            began, narrowing = job.clock(), self._ledger.account("composition", "narrowed", job.target)
            composed = await self._composer.compose(job, may_narrow=may_ask and narrowing.is_open)
            if isinstance(composed, Composed):
                found = await self._from_lists(job, showing, composed, may_ask)
            elif composed is not None and not job.kind.is_due_for_a_sample():
                # It saves little, so it must also earn the time that the sidecar spent on it.
                account, job.spent = narrowing, job.clock() - began
                found = await self._narrowed(job, showing, composed)
            else:
                return None
            if found or job.requests:
                account.book(job.kind.usual, job.spent + (0 if found else job.kind.usual))
                saved = (job.kind.work if found else 0) - job.work
                composed.snapshot.saved += saved
                if account is not narrowing:
                    self._composer.note_saving(job, composed.snapshot, saved)
            return found
        return None

    async def _from_lists(self, job: Job, showing: Showing, composed: Composed, may_ask: bool) -> Found | None:
        found = await self._fill(job, showing, composed.ranking, may_ask)
        if found is None:
            return None
        reply = found.reply
        if composed.is_approximate:
            reply = replace(reply, headers=reply.headers + approximate("composition"))
        if composed.is_stale:
            served = PARTIAL_STALE if found.asked else STALE_HIT
        else:
            served = PARTLY_COMPOSED if found.asked else COMPOSED
        oldest, at = min(found.oldest, composed.fetched_at), composed.fetched_at
        return replace(found, reply=reply, complete=not composed.is_stale, served=served, oldest=oldest, ranked_at=at)

    async def _narrowed(self, job: Job, showing: Showing, shortlist: Shortlist) -> Found | None:
        reply = await job.ask(pages.narrowed(job.parts, job.window, shortlist.seq_nos, shortlist.remainder))
        if not is_sound(reply):
            return None
        (ranking, shown), (schema,) = showing.take_apart(reply.body), job.token.schemas.values()
        outcome, best = shortlist.outcome, pages.max_score_in(ranking)
        if best is None or not pages.agrees(
            ranking,
            job.window,
            outcome,
            shortlist.seq_nos,
            schema.shards,
            shortlist.slack,
            has_remainder=bool(shortlist.remainder),
        ):
            return None
        showing.harvest(ranking.hits, shown)
        ranking.opening = pages.opening(job.parts, schema.shards, outcome.total, shortlist.track, best)
        at = shortlist.fetched_at
        return Found(replace(reply, body=put_together(ranking, shown)), True, PARTLY_COMPOSED, at, True, at, job.window)

    async def _by_ranking_alone(self, job: Job, showing: Showing) -> Found | None:
        if job.requests or not (job.may_use_stores and showing.is_likely_stored and showing.account.is_open):
            return None
        with showing.account.guard():
            with_ids = sum(schema.shards for schema in job.token.schemas.values()) > 1
            reply = await job.ask(job.parts.ranking_alone(*job.window, with_ids=with_ids))
            ranking = _ranking_in(showing, reply)
            found = await self._fill(job, showing, ranking, True) if ranking else None
            showing.account.book(job.kind.usual, job.spent + (0 if found else job.kind.usual))
            return found
        return None

    async def _fill(self, job: Job, showing: Showing, ranking: Ranking, may_ask: bool) -> Found | None:
        shown = showing.from_store(ranking)
        window = job.window
        if None in shown and None not in shown[: job.page_size]:
            # The page that was asked for is here. Later ones are not worth a request of their own.
            window = window._replace(size=shown.index(None) // job.page_size * job.page_size)
            del shown[window.size :], ranking.hits[window.size :]
        missing = shown.count(None)
        if missing and not (may_ask and await showing.fetch_missing(ranking, shown)):
            return None
        headers = (job.kind.headers or ()) + (approximate("supersnippets") if showing.is_approximate else ())
        reply = Reply(200, headers, showing.finish(ranking, shown, missing))
        return Found(reply, True, WITH_SNIPPETS, oldest=showing.oldest, asked=job.requests > 0, window=window)

    async def _by_the_engine(self, job: Job, showing: Showing) -> Found | None:
        """The one ordinary request, which answers both questions."""
        spent = job.spent
        reply = await job.ask(job.parts.whole(*job.window))
        if reply.status == 200:
            return self._harvest(job, showing, reply, job.spent - spent)
        # A 400 may point at a line and column, which must be those of the client's own text.
        return None if reply.status == 400 else Found(reply, False)

    def _harvest(self, job: Job, showing: Showing, reply: Reply, seconds: float) -> Found | None:
        try:
            ranking, shown = showing.take_apart(reply.body)
        except Unfamiliar:
            self._harvesting(job).judge(-1, "the engine's hits are not laid out as expected")
            return None
        # Searches without hits are cheap, and always come this way. They would make every technique look dear.
        # And in a long queue, the time is that of the queue.
        if (ranking.hits and job.engine.waiting < _LONG_QUEUE) or not job.kind.samples:
            job.kind.note_ordinary(seconds, work_in(reply))
        if sound := job.note_answer(reply):
            showing.harvest(ranking.hits, shown)
            self._harvesting(job).judge(0.1, "")
        complete = sound or completeness.is_complete(reply.body)
        return Found(replace(reply, body=put_together(ranking, shown)), complete, window=job.window)

    def harvesting(self, search: Search) -> Account:
        """While it is closed, searches go to the engine just as they came."""
        return self._ledger.account("snippets", "harvest", search.target.expression)

    def _harvesting(self, job: Job) -> Account:
        return self.harvesting(job.lookup.search)


def _ranking_in(showing: Showing, reply: Reply) -> Ranking | None:
    try:
        return showing.take_apart(reply.body)[0] if is_sound(reply) else None
    except Unfamiliar:  # An index has joined the target since the last reading.
        return None

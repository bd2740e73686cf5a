"""Gets the engine's ranking of a page, without documents. It ranks later pages too, if they are likely to be wanted."""

from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from sidecar.cluster.engine import is_sound
from sidecar.controls import costs
from sidecar.controls.admission import is_paid
from sidecar.controls.attempts import Attempt
from sidecar.prefetch.prefetcher import Prefetcher
from sidecar.query import windows
from sidecar.query.messages import Reply
from sidecar.query.parts import Parts
from sidecar.query.targets import Window
from sidecar.results.rankings import KeptRankings

# Where the documents must be fetched, composing takes a request for lists, one for hits, and a look at the index.
_REQUESTS_TO_COMPOSE = 3


class Ranked(NamedTuple):
    reply: Reply
    at: float
    is_prefetched: bool


@dataclass
class RankingFetcher:
    prefetcher: Prefetcher
    kept: KeptRankings

    def is_asked_apart(self, attempt: Attempt, *, is_sample_free: bool) -> bool:
        """Whether the ranking should take a request of its own, and the hits another.

        Now and then it does so only to be timed: where pages are turned, or if `is_sample_free`.
        """
        if self.kept.page_for(attempt.lookup) is not None or self._pages_for(attempt) > 1:
            return True
        return attempt.baseline.is_due_for_ranking and (is_sample_free or self.prefetcher.may_be_turned(attempt.lookup))

    def is_worth_composing(self, attempt: Attempt) -> bool:
        """For a search whose documents must be fetched anyway. The engine can rank in that same request."""
        baseline, price = attempt.baseline, _REQUESTS_TO_COMPOSE * costs.of_request(_shards(attempt))
        return not baseline.rankings or is_paid(baseline.ranking_seconds, price, attempt.lookup.watch)

    async def ranking(self, attempt: Attempt, parts: Parts, *, with_ids: bool) -> Ranked | None:
        """None if the engine's answer is not sound."""
        lookup, page = attempt.lookup, attempt.window
        if page == lookup.search.window and (kept := self.kept.page_for(lookup)) is not None:
            return Ranked(kept.reply, kept.fetched_at, kept.prefetched is not None and kept.prefetched.use())
        pages = 1 if attempt.baseline.is_due_for_ranking else self._pages_for(attempt)
        window, before = Window(page.start, page.size * pages), attempt.cost
        reply = await attempt.search(parts.ranking_alone(*window, with_ids=with_ids))
        if not is_sound(reply):
            return None
        if pages == 1:
            attempt.baseline.note_ranking((attempt.cost - before).engine)
            return Ranked(reply, lookup.at, False)
        first, *later = windows.split(lookup.search, reply.body, window, page.size)
        self.kept.keep(lookup, reply, later)
        return Ranked(replace(reply, body=first.body), lookup.at, False)

    def _pages_for(self, attempt: Attempt) -> int:
        if attempt.window != attempt.lookup.search.window:  # Whole later pages are being fetched already.
            return 1
        return self.prefetcher.pages_to_rank(attempt.lookup, attempt.baseline.ranking_seconds, _shards(attempt))


def _shards(attempt: Attempt) -> int:
    return sum(each.shards for each in attempt.token.schemas.values())

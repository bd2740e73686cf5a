"""An attempt to answer one search locally, and the baseline that it is set against."""

import re
from collections.abc import Callable

from msgspec import Struct
from msgspec.structs import astuple, replace

from sidecar.cluster.engine import Engine, ask_rewritten, engine_seconds, is_sound, rewritable
from sidecar.controls.payoff import FREE, Cost, Payoff
from sidecar.controls.probation import Probation
from sidecar.freshness.lookups import Lookup
from sidecar.freshness.tokens import ChangeToken, ClusterSettings, IndexMetadata, Narrowing
from sidecar.query.binding import Binding, binding_of
from sidecar.query.messages import Headers, Reply, Request, replayable, warnings_in
from sidecar.query.parts import Parts
from sidecar.query.refusal import Refusal
from sidecar.query.targets import Window

_SMOOTHING = 0.04
_CONTROL_SMOOTHING = 0.25
# A busy or cold engine only ever adds to a ranking's time, so quick ones count for more.
_RANKING_FALLS, _RANKING_RISES = 0.4, 0.1
# A sample counts as this many times the mean at most, so that one stall does not flatter a technique for long.
_OUTLIER = 5
# A ranking is timed alone so many times at first, and then once in so many local answers.
_FIRST_RANKINGS = 5
_RANKING_GAP = 50
# An answer's first hit starts within so many.
_OPENING_BYTES = 500
_usual_opening = re.compile(
    rb'\{(?:"count":\d+|"took":\d+,("phase_took":\{[^{}]*\},)?"timed_out":false),'
    rb'"_shards":\{[^{}]*\}(?:,"hits":|\})'
).match
_NUMBER = re.compile(rb"(?<=:)\d+")


class Baseline(Struct):
    """How the engine answers one caller's searches of one template."""

    composition: Payoff
    snippets: Payoff
    headers: Headers | None = None
    """Of its last answer. None until it has given one that was whole and had no warning."""
    indices: tuple[IndexMetadata, ...] = ()
    answered_under: ClusterSettings | None = None
    """The mappings and the settings under which it did."""
    phases: bytes | None = b""
    """That answer's `phase_took` member, with no time in any phase. None if it had a member that is not known here."""
    cost: Cost = FREE
    hit_bytes: float = 0.0
    shows_max_score: bool | None = None
    """Whether its answers with hits have one. None until it has given such an answer."""
    control_seconds: float = 0.0
    """The engine's time over the last few control searches. `cost` follows too slowly to tell what is saved."""
    controls: int = 0
    local_seconds: float = 0.0
    """What the sidecar itself spends on a local answer."""
    samples: int = 0
    local_answers: int = 0
    controlled_at: int = 0
    """What `local_answers` was at the last control search."""
    ranking_seconds: float = 0.0
    """The engine's time over a request for one page's ranking alone."""
    rankings: int = 0
    ranked_at: int = 0
    """What `local_answers` was at the last of those."""
    of_indices: tuple[IndexMetadata, ...] = ()
    settings: ClusterSettings | None = None
    probations: dict[tuple[str, bool], Probation] = {}
    """By technique and by whether hits are made from whole documents, for those indices under those settings."""
    has_failed: bool = False
    """Whether a local answer has differed under them."""

    def follow(self, token: ChangeToken) -> None:
        if token.resolution.indices != self.of_indices or token.settings != self.settings:
            self.probations, self.has_failed = {}, False
        self.of_indices, self.settings = token.resolution.indices, token.settings

    def note(self, reply: Reply, cost: Cost, token: ChangeToken, window: Window) -> None:
        if not is_sound(reply):
            self.headers = None if warnings_in(reply.headers) else self.headers
            return
        self.headers = replayable(reply.headers)
        self.indices, self.answered_under = token.resolution.indices, token.settings
        opening = _usual_opening(reply.body)
        self.phases = _NUMBER.sub(b"0", opening[1] or b"") if opening else None
        self.samples += 1
        weight = max(1 / self.samples, _SMOOTHING)
        self.cost = Cost(
            *[_moved(mean, sample, weight) for mean, sample in zip(astuple(self.cost), astuple(cost), strict=True)]
        )
        self.hit_bytes += weight * (len(reply.body) / (window.size or 1) - self.hit_bytes)
        if (shown := _shows_max_score(reply.body, window)) is not None:
            self.shows_max_score = shown

    @property
    def direct_seconds(self) -> float:
        """What a local answer is taken to spare the engine."""
        return self.control_seconds or self.cost.engine

    def note_control(self, engine_seconds: float) -> float:
        """Gives how far it was from `direct_seconds`."""
        self.controls += 1
        error = _moved(self.direct_seconds, engine_seconds, 1) - self.direct_seconds
        self.control_seconds = _moved(self.control_seconds, engine_seconds, max(1 / self.controls, _CONTROL_SMOOTHING))
        return error

    @property
    def is_due_for_ranking(self) -> bool:
        return self.rankings < _FIRST_RANKINGS or self.local_answers - self.ranked_at >= _RANKING_GAP

    def note_ranking(self, engine_seconds: float) -> None:
        self.rankings, self.ranked_at = self.rankings + 1, self.local_answers
        usual = self.ranking_seconds or engine_seconds
        self.ranking_seconds = _moved(
            usual, engine_seconds, _RANKING_FALLS if engine_seconds < usual else _RANKING_RISES
        )

    def note_local(self, own_seconds: float, answers: int = 1) -> None:
        """`own_seconds` is their mean."""
        self.local_answers += answers
        weight = max(answers / self.local_answers, 1 - (1 - _SMOOTHING) ** answers)
        self.local_seconds = _moved(self.local_seconds, own_seconds, weight)


def _shows_max_score(answer: bytes, window: Window) -> bool | None:
    """None if the answer does not tell. The engine also gives null for an infinite score, which a first page shows."""
    if (first := answer.find(b',"hits":[{', 0, _OPENING_BYTES)) < 0:
        return None
    if not answer.endswith(b"null", 0, first):
        return True
    return None if window.start or b'"_score":"Infinity"' in answer else False


def _moved(mean: float, sample: float, weight: float) -> float:
    return mean + weight * (min(sample, _OUTLIER * mean or sample) - mean)


class Attempt(Struct):
    """It stands in for the engine, and so times every request that is made for its search."""

    lookup: Lookup
    token: ChangeToken
    window: Window
    """It starts where the search's own does, and may have more pages."""
    parts: Parts
    """The template's, with slots."""
    baseline: Baseline
    engine: Engine
    clock: Callable[[], float]
    began: float
    may_ask: bool = True
    payoff: Payoff | None = None
    """Of the technique that has taken it on."""
    stands_for: int = 0
    """For a control search, the local answers since the last one."""
    requests: int = 0
    waited: float = 0.0
    engine_time: float = 0.0
    invested: Cost = FREE
    given_up_after: Cost | None = None
    """What it had cost by then, if the search went to the engine after all."""
    refusal: Refusal | None = None
    """What has kept it from being composed, if that depends on more than its template."""
    remainder: tuple[str, ...] = ()
    """The aggregations that the engine is asked for alone."""
    own_members: tuple["Attempt", ...] = ()
    whole: "Attempt | None" = None
    """For one that is about one index of the target. That one does its accounts."""
    narrowing: Narrowing = Narrowing()
    share: float = 1.0
    in_flight: int = 0
    waits_since: float = 0.0

    @property
    def members(self) -> tuple["Attempt", ...]:
        """One for each index of its target, once those are known."""
        return self.own_members or (self,)

    @property
    def has_remainder(self) -> bool:
        return bool(self.remainder) or "suggest" in self.parts.ranked

    @property
    def demand(self) -> float:
        """Its part of what the search costs the engine."""
        return self.baseline.cost.engine * self.share

    def of_index(self, lookup: Lookup, narrowing: Narrowing, count: int) -> "Attempt":
        """For one of so many."""
        assert lookup.token is not None
        return replace(self, lookup=lookup, token=lookup.token, whole=self, narrowing=narrowing, share=1 / count)

    @property
    def may_use_stores(self) -> bool:
        """Only if the engine has lately accepted this caller, and this template under today's mappings and settings."""
        baseline, token = self.baseline, self.token
        is_known = baseline.indices == token.resolution.indices and baseline.answered_under == token.settings
        return is_known and baseline.headers is not None and self.lookup.accepted and not baseline.has_failed

    @property
    def binding(self) -> Binding:
        """For a search of one index. Raises `Refusal` if that does not suit it."""
        token = self.token
        return binding_of(
            self.parts, token.resolution.indices[0].schema, allows_expensive=token.settings.allows_expensive
        )

    @property
    def bindings(self) -> list[Binding]:
        allows_expensive = self.token.settings.allows_expensive
        return [binding_of(self.parts, each, allows_expensive=allows_expensive) for each in self.token.schemas.values()]

    @property
    def cost(self) -> Cost:
        """So far. The sidecar is taken to be at work whenever it does not wait for the engine."""
        own, latency = self.whole or self, self.clock() - self.began
        return Cost(latency, own.engine_time, latency - own.waited)

    async def ask(self, request: Request, *, background: bool = False, limit: int = 0) -> Reply:
        own, began = self.whole or self, self.clock()
        own.requests, own.waits_since = own.requests + 1, own.waits_since if own.in_flight else began
        own.in_flight += 1
        try:
            reply = await own.engine.ask(request, background=background, limit=limit)
        finally:
            own.in_flight, ended = own.in_flight - 1, self.clock()
        own.waited += 0 if own.in_flight else ended - own.waits_since
        own.engine_time += engine_seconds(reply, ended - began)
        return reply

    async def search(self, body: bytes) -> Reply:
        """With another body than the client's."""
        lookup = self.lookup
        headers = rewritable(lookup.request.headers, lookup.caller)
        return await ask_rewritten(self, Request("POST", lookup.search.template.url, headers, body))

    def note_wait(self, waited: float, engine_time: float, *, requests: int = 1) -> None:
        """For a request that other searches may share, and that so goes past it."""
        own = self.whole or self
        own.requests += requests
        own.waited += 0 if own.in_flight else waited
        own.engine_time += engine_time

    def count_as_investment(self, before: Cost) -> None:
        """All that it has cost since then was for something that later searches will use too."""
        (self.whole or self).invested += self.cost - before

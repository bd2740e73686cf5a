"""A search that the result cache could not answer, with all that the techniques need to know of it."""

import re
from collections.abc import Callable, Hashable
from typing import ParamSpec
from urllib.parse import quote

from cachetools import LRUCache
from msgspec import Struct

from sidecar.freshness.tokens import ChangeToken
from sidecar.pipeline.chores import Chores
from sidecar.pipeline.engine import Engine, ask_rewritten
from sidecar.pipeline.ledger import Account
from sidecar.pipeline.stored.lookups import Lookup
from sidecar.search import completeness
from sidecar.search.callers import Caller
from sidecar.search.messages import Headers, Reply, Request, replayable, warnings_in
from sidecar.search.parse import Window
from sidecar.search.parts import Parts, parts_of

P = ParamSpec("P")

_MAX_KINDS = 4096
_SMOOTHING, _SAMPLE_EVERY = 0.03, 16
_TOOK = re.compile(rb'{"took":(\d+)')
# `took` is rounded down, and leaves out reading the request and writing the answer.
_UNCOUNTED = 0.0008
_JSON = ("Content-Type", "application/json")


class Kind(Struct):
    """What is known of the searches that one caller sends from one place in an application."""

    headers: Headers | None = None
    """Of the engine's last answer. None until it has answered one, whole and without a warning."""
    proven_under: object = None
    usual: float = 0.0
    """How long the engine takes over the ordinary request."""
    work: float = 0.0
    """The same by its own clock, which leaves out the network and a busy sidecar."""
    samples: int = 0
    turns: int = 0
    reuse: float = 0.0
    """What asking for the ranking alone would have saved on new searches, as a share of `usual`."""
    is_heavy: bool = True
    """Whether its last page was dear enough to show that a second step could pay."""
    composed_saving: float | None = None
    """What its composed searches have saved, as a share of `work`."""

    def note_composed(self, share: float) -> None:
        known = self.composed_saving
        self.composed_saving = share if known is None else known + _SMOOTHING * (share - known)

    def is_due_for_a_sample(self) -> bool:
        """Now and then a search is sent the ordinary way, so that what that costs stays known."""
        self.turns += 1
        return self.turns % _SAMPLE_EVERY == 0

    def note_ordinary(self, seconds: float, work: float) -> None:
        self.samples += 1
        weight = max(1 / self.samples, _SMOOTHING)
        self.usual += (min(seconds, 3 * self.usual or seconds) - self.usual) * weight
        self.work += (min(work, 5 * self.work or work) - self.work) * weight


class Asker(Struct, frozen=True):
    """Enough to ask the engine in the background, with a caller's own credentials."""

    scope: bytes
    credentials: Headers
    expression: str

    def request(self, endpoint: str, body: bytes, method: str = "POST") -> Request:
        media_type = ("Content-Type", "application/x-ndjson") if endpoint.startswith("_msearch") else _JSON
        return Request(
            method, f"/{quote(self.expression, safe=',*')}/{endpoint}", (*self.credentials, media_type), body
        )


class Job(Struct):
    engine: Engine
    chores: Chores
    clock: Callable[[], float]
    lookup: Lookup
    token: ChangeToken
    window: Window
    parts: Parts
    kind: Kind
    asker: Asker
    headers: Headers
    requests: int = 0
    spent: float = 0.0
    work: float = 0.0
    """How often the engine was asked for this search, and how long it took, by our clock and by its own."""

    @property
    def target(self) -> str:
        return self.asker.expression

    @property
    def page_size(self) -> int:
        """What the client asked for. The window may have more pages."""
        return (self.lookup.search.window or self.window).size

    @property
    def may_use_stores(self) -> bool:
        """Only if the engine has lately accepted this caller, and this kind of search under today's mappings."""
        return self.lookup.accepted and self.kind.headers is not None and self.kind.proven_under is self.token.schemas

    @property
    def since(self) -> float:
        """Nothing fetched before this may shape the answer."""
        return max(self.lookup.watch.purged_at, self.lookup.at - self.lookup.max_age)

    async def ask(self, body: bytes) -> Reply:
        self.chores.do_next()
        began = self.clock()
        try:
            reply = await ask_rewritten(self.engine, Request("POST", self.parts.url, self.headers, body))
            self.work += work_in(reply)
            return reply
        finally:
            self.requests += 1
            self.spent += self.clock() - began

    def later(self, account: Account, chore: Callable[P, object], *arguments: P.args, **named: P.kwargs) -> None:
        def guarded() -> None:
            with account.guard():
                chore(*arguments, **named)

        self.chores.add(guarded)

    def note_answer(self, reply: Reply) -> bool:
        """Take in the answer to the ordinary request. False if nothing may be built on it."""
        sound = is_sound(reply)
        if sound:
            self.kind.headers, self.kind.proven_under = replayable(reply.headers), self.token.schemas
        elif warnings_in(reply.headers):
            self.kind.headers = None
        return sound


def work_in(reply: Reply) -> float:
    return (int(took[1]) / 1000 if (took := _TOOK.match(reply.body)) else 0) + _UNCOUNTED


def is_sound(reply: Reply) -> bool:
    return reply.status == 200 and completeness.is_complete(reply.body) and not warnings_in(reply.headers)


def rewritable(headers: Headers, caller: Caller) -> Headers:
    """A request's headers, for another JSON body than the one that it came with."""
    kept = (
        tuple([header for header in headers if header[0].lower() != "content-encoding"]) if caller.gzipped else headers
    )
    return kept if caller.media_type else (*kept, _JSON)


class Jobs:
    def __init__(self, chores: Chores, clock: Callable[[], float]) -> None:
        self._chores, self.clock = chores, clock
        self._kinds: LRUCache[Hashable, Kind] = LRUCache(_MAX_KINDS)

    def job_for(
        self, lookup: Lookup, request: Request, caller: Caller, window: Window | None, engine: Engine
    ) -> Job | None:
        """None if the search can only go to the engine as it is."""
        search, token = lookup.search, lookup.token
        if token is None or not token.schemas or not lookup.knows_mappings or not lookup.watch.rules.splits:
            return None
        if window is None or (parts := parts_of(search)) is None:
            return None
        if any(window.end > schema.max_window for schema in token.schemas.values()):
            return None
        key = caller.scope, search.target, parts.kind
        kind = self._kinds.get(key) or self._kinds.setdefault(key, Kind())
        asker = Asker(caller.scope, caller.credentials, search.target.expression)
        headers = rewritable(request.headers, caller)
        return Job(engine, self._chores, self.clock, lookup, token, window, parts, kind, asker, headers)

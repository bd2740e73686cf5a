"""Hits for requests that have been hits before, byte for byte. They need no parser, no task and no key.

Those that arrive in one turn of the event loop are answered together, and what holds for their caller and target is
looked up once for all. Whatever is not plainly a hit goes back to the connection, and takes the usual path.
"""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from msgspec import Struct

from sidecar.freshness.acceptance import Access
from sidecar.freshness.lookups import Lookup
from sidecar.freshness.watch import Rules
from sidecar.pipeline.answer_memory import SMALL
from sidecar.pipeline.pipeline import Pipeline
from sidecar.proxy.clients import ClientConnection
from sidecar.proxy.headers import answer_head
from sidecar.proxy.heads import Head
from sidecar.query.bypass import Bypass
from sidecar.query.cache_status import HIT
from sidecar.query.messages import Reply, Request
from sidecar.query.templates import Search
from sidecar.results.cache import Place
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.template_tally import TemplateRow

_MEMORY = 16 << 20
_LONGEST_REQUEST = 16 << 10
# What Python spends on a request, and on the first of a caller's for a target, beside their text.
_OVERHEAD = 400
_ACCESS_OVERHEAD = 20_000


class _Example(Struct, frozen=True, eq=False):
    """One search that stands for all of its caller's on its target."""

    search: Search
    request: Request
    head: Head


class _Repeat(NamedTuple):
    example: _Example
    rules: Rules
    place: Place
    row: TemplateRow
    peer: str | None
    """If set, the same bytes from another address are another caller's."""


class Repeats:
    def __init__(self, pipeline: Pipeline, metrics: Metrics, clock: Callable[[], float]) -> None:
        self._pipeline, self._metrics, self._clock = pipeline, metrics, clock
        self._arrived: list[tuple[ClientConnection, bytes]] = []
        self.clear()

    def clear(self) -> None:
        self._known: dict[bytes, _Repeat] = {}
        self._examples: dict[Access, _Example] = {}
        self._held = 0

    def learn(self, raw: bytes, head: Head, request: Request) -> None:
        """Of a request that has just been a hit."""
        if raw in self._known or len(raw) > _LONGEST_REQUEST:
            return
        try:
            search = self._pipeline.parser.parse(head.route, request, head.caller)
        except Bypass:  # It has a `terms` lookup.
            return
        if not isinstance(search, Search) or search.clock_fields or search.period:
            return
        lookup = self._look_up(example := _Example(search, request, head))
        if lookup is None or lookup.watch.rules.tier:
            return
        if self._held > _MEMORY:
            self.clear()
        self._held += _OVERHEAD + len(raw) + (_ACCESS_OVERHEAD + 4 * len(raw)) * (lookup.access not in self._examples)
        place = Place(lookup.key, search.window, search.after, lookup.user)
        self._known[raw] = _Repeat(
            self._examples.setdefault(lookup.access, example),
            lookup.watch.rules,
            place,
            self._pipeline.tally.row_of(search.template),
            head.peer,
        )

    def take(self, client: ClientConnection, raw: bytes) -> bool:
        """If so, the client is soon given an answer, or told to go on."""
        if raw not in self._known:
            return False
        if not self._arrived:
            asyncio.get_running_loop().call_soon(self._answer_all)
        self._arrived.append((client, raw))
        return True

    def _answer_all(self) -> None:
        arrived, self._arrived, began = self._arrived, [], self._clock()
        lookups: dict[_Example, Lookup | None] = {}
        try:
            # No write comes in between, since code runs far slower just after a system call.
            replies = [(client, self._reply_to(client, lookups)) for client, raw in arrived if client.held is raw]
            hits = [(client, reply) for client, reply in replies if reply is not None]
            self._metrics.count_search(HIT, (), self._clock() - began, len(hits))
            for client, reply in hits:
                client.answer_unparsed(answer_head(reply, HIT) + reply.body)
        finally:
            for client, raw in arrived:
                if client.held is raw:
                    client.parse_held()

    def _reply_to(self, client: ClientConnection, lookups: dict[_Example, Lookup | None]) -> Reply | None:
        if (repeat := self._known.get(raw := client.held)) is None or self._pipeline.verifier.wants_next():
            return None
        example, rules, place, row, peer = repeat
        if peer and peer != client.address:
            return None
        if example not in lookups:
            lookups[example] = self._look_up(example)
        if (lookup := lookups[example]) is None:
            return None
        if lookup.watch.rules is not rules:
            del self._known[raw]
            return None
        if (reply := self._pipeline.results.plain_hit(place, lookup, SMALL)) is not None:
            row.count(HIT)
            self._pipeline.by_index.count(lookup.watch.index_name, HIT, reply.status, 0.0)
        return reply

    def _look_up(self, example: _Example) -> Lookup | None:
        search = example.search
        try:
            return self._pipeline.lookups.at_once(
                search, example.request, example.head.caller, search.template.endpoint
            )
        except Bypass:
            return None

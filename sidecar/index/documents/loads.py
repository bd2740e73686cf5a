"""A load is all documents of one index, as one template shows them to one caller. They are read a page at a time."""

import asyncio
import re
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from math import inf
from urllib.parse import urlencode

from sidecar.cluster import addresses
from sidecar.cluster.background import Background
from sidecar.cluster.engine import engine_seconds, is_sound, request_as
from sidecar.cluster.size_guard import PageSize, SizeGuard, TooLarge
from sidecar.controls.attempts import Attempt
from sidecar.controls.payoff import Payoffs
from sidecar.freshness.tokens import ChangeToken
from sidecar.index.documents import documents
from sidecar.index.documents.documents import DocumentPacker, Documents, Page
from sidecar.query.ranking import Hit, Shown
from sidecar.query.schema import Schema
from sidecar.query.strict_json import Json, decode_object
from sidecar.shared_store.store import SharedStore

# Reading one page holds the GIL for about a millisecond.
_PAGE_BYTES = 600_000
_FIRST_PAGE = 30
_MAX_PAGE = 1000
# Reading a large document leaves ten times its size as garbage, of a kind that the engine's collector is slow to
# find. A small heap then trips its breaker. So all loads together read only so many bytes of them a second.
_LARGE_BYTES = 256_000
_LARGE_BYTES_A_SECOND = 1_000_000
# After more writes than this between two refreshes, nothing is read for so many seconds.
_BULK_WRITES = 500
_CALM_SECONDS = 2.0


LoadKey = tuple[bytes, str, bytes, bytes]
"""The caller's scope, the target, the index's generation, and what the template shows."""


class Abandoned(Exception):
    """Its message is for the status page."""


class Dropped(Abandoned):
    """By a purge, to make room, or for their cost. They may be loaded again as soon as they are paid for."""


class Load:
    def __init__(self, key: LoadKey) -> None:
        self.key, self.shown = key, decode_object(key[3])
        self.store: SharedStore | None = None
        self.group = self.revision = self.documents_revision = b""
        """Where its documents are if they are shared, and which state of it and of them it has."""
        self.may_be_shared = True
        self.hit_bytes = 0.0
        """The mean on the last page. 0 before the first."""
        self.least_bytes = 0
        """What all are taken to come to at least, after a try that met far more than was paid for."""
        self.documents: Documents | None = None
        self.fetched_at = inf
        """Or when it was last renewed."""
        self.used_at = self.failed_at = -inf
        self.failure = ""
        self.packer: DocumentPacker | None = None
        self.expected = self.reserved = 0
        """How many documents there are, and how much of the budget it holds."""
        self.missed_seconds = 0.0
        """The engine's time that having all documents would have spared, since the last load."""
        self.served_seconds = 0.0
        """What the searches that it has served would have cost the engine, since it last read anything."""
        self.followed: ChangeToken | None = None
        """Under which it last read new versions."""
        self.added = 0
        """How many versions it has gained since the dead ones were last taken out."""
        self.unseen_fields: set[str] | None = None
        """The mapped fields that none of its documents has. None if it cannot be renewed."""
        self.proved_up_to: list[int] = []
        """For each shard, the last `_seq_no` that it held at its last proof. Empty if it has had none."""
        self.is_being_read = self.has_large_documents = False
        self._token: ChangeToken | None = None
        self._writes, self._bulk_at = 0, -inf

    async def show(self, hits: Sequence[Hit], room: int) -> list[Shown | None]:
        if (held := self.documents) is None:
            return [None] * len(hits)
        frames = await self.store.reading(held.frames_of, hits) if self.store else held.frames_of(hits)
        return held.shown(frames, room)

    def show_at_once(self, hits: Sequence[Hit], room: int) -> list[Shown] | None:
        """None unless it has them all, they fit, and no disk is likely to be waited for."""
        if (held := self.documents) is None or (self.store and self.store.waits_for_disk):
            return None
        frames = self.store.read_timed(held.frames_of, hits) if self.store else held.frames_of(hits)
        shown = list(filter(None, held.shown(frames, room)))
        return shown if len(shown) == len(hits) else None

    def note_use(self, token: ChangeToken, now: float) -> None:
        self.used_at = now
        if token is not self._token:
            if self._token is not None and abs(token.writes - self._writes) > _BULK_WRITES:
                self._bulk_at = now
            self._token, self._writes = token, token.writes

    def is_written_in_bulk(self, now: float) -> bool:
        return now - self._bulk_at < _CALM_SECONDS


class Pages:
    def __init__(self, background: Background, guard: SizeGuard, payoffs: Payoffs, workers: int) -> None:
        self._background, self._guard, self._payoffs = background, guard, payoffs
        self._workers, self._large_paid_until = workers, -inf

    async def of_shard(
        self, attempt: Attempt, load: Load, shard: int, query: Json = None
    ) -> AsyncGenerator[Page, None]:
        """A write in between may hide some from it. Those are fetched when a search needs them."""
        after, sizes = None, PageSize()
        while True:
            wanted = int(_PAGE_BYTES / load.hit_bytes) + 1 if load.hit_bytes else _FIRST_PAGE
            size = sizes.at_most(min(wanted, _MAX_PAGE, attempt.token.max_window))
            try:
                page = await self._page(attempt, load, shard, size, after, query)
            except TooLarge as error:
                if not sizes.shrink_for(error):
                    raise Abandoned("one of them is too large") from None
                continue
            sizes.note_fit()
            yield page
            if large_bytes := sum(len(record) for record in page.records if len(record) > _LARGE_BYTES):
                load.has_large_documents = True
                await self._rest_after(large_bytes)
            if len(page.records) < size:
                return
            after = page.last_doc

    async def _rest_after(self, large_bytes: int) -> None:
        now, seconds = self._payoffs.clock(), large_bytes * self._workers / _LARGE_BYTES_A_SECOND
        self._large_paid_until = max(self._large_paid_until, now) + seconds
        await asyncio.sleep(self._large_paid_until - now)

    async def sample(self, attempt: Attempt, load: Load) -> None:
        """Gives the load its `hit_bytes`."""
        async with aclosing(self.of_shard(attempt, load, 0)) as pages:
            await anext(pages)

    async def _page(self, attempt: Attempt, load: Load, shard: int, size: int, after: int | None, query: Json) -> Page:
        answer = await self.search(attempt, shard, documents.page_request(load.shown, size, after, query))
        page = await asyncio.to_thread(read_page, answer, load, attempt.token.resolution.indices[0].name)
        load.hit_bytes = len(answer) / len(page.records) if page.records else load.hit_bytes or len(answer)
        return page

    async def search(self, attempt: Attempt, shard: int, body: bytes) -> bytes:
        lookup, began = attempt.lookup, self._payoffs.clock()
        # All pages must come from one copy, since each has its own order of documents.
        if attempt.token.settings.has_zones:
            address = addresses.by_custom_preference(schema_of(attempt), shard, addresses.OWN_PREFERENCE)
        else:
            node = min(node for number, node, _ in attempt.token.counters[0].refreshes if number == shard)
            address = addresses.by_node(shard, node, "_prefer_nodes")
        request = request_as(lookup.caller, lookup.search.target.expression, f"_search?{urlencode(address)}", body)
        reply = await self._guard.ask(self._background, request, lookup.caller, lookup.search.target.expression)
        self._payoffs.spent["snippets"] += engine_seconds(reply, self._payoffs.clock() - began)
        if not is_sound(reply):
            raise Abandoned(f"the engine gives no whole page of them ({reply.status})")
        return reply.body


def read_page(answer: bytes, load: Load, index: str) -> Page:
    page = documents.read_page(answer, index, shows_versions=bool(load.shown.get("seq_no_primary_term")))
    if load.unseen_fields:
        load.unseen_fields = {name for name in load.unseen_fields if not _may_name(answer, name)}
    return page


def schema_of(attempt: Attempt) -> Schema:
    return attempt.token.resolution.indices[0].schema


def _may_name(answer: bytes, field: str) -> bool:
    """A key may be dotted, and letters other than ASCII may be escaped."""
    key = field.rpartition(".")[2]
    is_plain = key.isascii() and key.replace("-", "_").isidentifier()
    return not is_plain or re.search(rb'%s\.*"\s*:' % key.encode(), answer) is not None

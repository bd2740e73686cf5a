"""Deletes the loose entries of the shared store that are too old to be used. Eviction begins only when it is full."""

import asyncio
import time
from collections.abc import Callable

import msgspec

from sidecar.cluster.word_terms import Analysed
from sidecar.config.settings import Settings
from sidecar.execute.hits.store import Document, Snippet
from sidecar.results.confirmed import born_at_of
from sidecar.shared_store import loose
from sidecar.shared_store.groups import ID_BYTES
from sidecar.shared_store.store import SharedStore
from sidecar.shared_store.writer import Batch

_DEFAULT_MAX_AGE = 86400.0
# A word does not expire, but nothing shows when its caller or its index's mapping is gone for good.
_WORD_SECONDS = 7 * 86400.0
_ROUNDS_A_MAX_AGE = 24
_SHORTEST_REST = 0.5
_REST_AFTER_A_STEP = 0.05

_read_piece = msgspec.msgpack.Decoder(Document | Snippet).decode
_read_word = msgspec.msgpack.Decoder(Analysed).decode


async def keep_expiring(store: SharedStore, settings: Callable[[], Settings]) -> None:
    """One worker does it for all."""
    while True:
        with store.uses.lease(b"expiry") as is_mine:
            max_age = _longest_max_age(settings())
            if is_mine and (group := store.group_named(loose.NAME)) is not None:
                await _expire(store, group, max_age)
            await asyncio.sleep(max(max_age / _ROUNDS_A_MAX_AGE, _SHORTEST_REST))


async def _expire(store: SharedStore, group: bytes, max_age: float) -> None:
    start = group
    while found := await asyncio.to_thread(store.entries_from, group, start):
        now = time.time()
        if expired := [key for key, record in found if record and _expires_at(key, record, max_age) < now]:
            await store.commit(Batch(group, deletes=expired))
        start = found[-1][0] + b"\xff"
        await asyncio.sleep(_REST_AFTER_A_STEP)


def _expires_at(key: bytes, record: bytes, max_age: float) -> float:
    match key[ID_BYTES : ID_BYTES + 1]:
        case loose.ANSWER:
            return born_at_of(record) + max_age
        case loose.PIECE:
            return float(_read_piece(record).fetched_at) + max_age
        case _:
            return _read_word(record).fetched_at + _WORD_SECONDS


def _longest_max_age(settings: Settings) -> float:
    general = settings.freshness.max_age
    own = [each.freshness.max_age or 0 for each in settings.indices.values()]
    return max([_DEFAULT_MAX_AGE if general is None else general, *own])

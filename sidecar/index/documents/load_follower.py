"""Adds new versions to a load, and takes the dead ones out.

Documents are held by version, so a load that lags behind is never wrong. It only makes searches fetch what it lacks.
"""

import asyncio
from collections.abc import Awaitable, Callable

import msgspec
import numpy as np
from msgspec import Struct

from sidecar.controls.attempts import Attempt
from sidecar.index.documents.documents import Documents
from sidecar.index.documents.loads import Abandoned, Load, Pages, schema_of
from sidecar.query.strict_json import Json, encode

# The dead are taken out once a load has gained this share of new versions, and these few.
_GROWTH = 1 / 8
_FEW = 50
_LISTED_AT_ONCE = 5000


class _Hit(Struct, gc=False):
    sort: tuple[int, int]


class _Hits(Struct):
    hits: list[_Hit]


class _Listing(Struct):
    hits: _Hits


class LoadFollower:
    def __init__(self, pages: Pages, replace: Callable[[Attempt, Load, Documents, Documents], Awaitable[None]]) -> None:
        """`replace` gives a load other documents, or raises `Abandoned`."""
        self._pages, self._replace = pages, replace

    async def follow(self, attempt: Attempt, load: Load) -> None:
        if load.added > _GROWTH * len(_held(load)) + _FEW:
            await self._compact(attempt, load)
        for shard, taken in attempt.token.counters[0].last_seq_nos.items():
            if taken <= (last := _held(load).last_seq_no(shard)):
                continue
            async for page in self._pages.of_shard(attempt, load, shard, {"range": {"_seq_no": {"gt": last}}}):
                if page.records:
                    held = _held(load)
                    load.added += len(page.records)
                    await self._replace(attempt, load, held, await asyncio.to_thread(held.with_page, shard, page))

    async def _compact(self, attempt: Attempt, load: Load) -> None:
        live = [await self._list(attempt, shard) for shard in range(schema_of(attempt).shards)]
        held, load.added = _held(load), 0
        smaller: Documents | None = await asyncio.to_thread(held.with_only, live)
        while smaller is not None:
            await self._replace(attempt, load, held, smaller)
            held = _held(load)
            smaller = await asyncio.to_thread(held.partly_repacked)

    async def _list(self, attempt: Attempt, shard: int) -> np.typing.NDArray[np.int64]:
        size, pages = min(_LISTED_AT_ONCE, attempt.token.max_window), []
        body: dict[str, Json] = {"size": size, "stored_fields": "_none_", "sort": ["_doc", "_seq_no"]}
        while True:
            answer = await self._pages.search(attempt, shard, encode(body | {"track_total_hits": False}))
            hits = msgspec.json.decode(answer, type=_Listing).hits.hits
            pages.append(np.array([hit.sort[1] for hit in hits], np.int64))
            if len(hits) < size:
                return np.concatenate(pages)
            body["search_after"] = list(hits[-1].sort)


def _held(load: Load) -> Documents:
    if load.documents is None:
        raise Abandoned("they were dropped")
    return load.documents

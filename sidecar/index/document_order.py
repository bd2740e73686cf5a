"""Lists all of a shard's documents in the order of `_doc`, which is the engine's order for ties."""

import asyncio

import numpy as np

from sidecar.cluster.engine import Engine
from sidecar.index import list_requests
from sidecar.index.directory import Directory, SeqNos, Unfetchable
from sidecar.index.list_requests import EVERY_DOCUMENT, HITS_PAGE
from sidecar.index.shard_reader import ShardReader
from sidecar.index.snapshots import Snapshot


async def list_documents(
    reader: ShardReader, snapshot: Snapshot, shard: int, engine: Engine, *, by_script: bool
) -> SeqNos:
    """Gives a directory's cells. A script costs a seventh as much, and leaves no gaps for deleted documents."""
    through = snapshot.point_in_time
    if by_script:
        body = await reader.search_whole(snapshot, through, shard, list_requests.ALL_IN_ORDER, engine)
        if body is not None and (seq_nos := list_requests.order_in(body)) is not None:
            return seq_nos + np.uint32(1)
    directory, size, after = Directory(1), min(HITS_PAGE, snapshot.schema.max_window), None
    while not snapshot.is_dead:
        search = shard, list_requests.as_hits(EVERY_DOCUMENT, size, after)
        (response,), _ = await reader.search(snapshot, through, [search], engine)
        page = list_requests.postings_in(response)
        assert page.docs is not None
        directory.learn(0, page.docs, page.seq_nos, 1 << 40)
        if len(page.docs) < size:
            return directory.shards[0]
        after = int(page.docs[-1])
        await asyncio.sleep(0)
    raise Unfetchable

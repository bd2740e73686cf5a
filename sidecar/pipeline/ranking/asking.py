"""The requests for a snapshot's lists, which are charged to it."""

from collections.abc import Sequence
from typing import NamedTuple

from sidecar.composition import fetching
from sidecar.composition.fetching import Fetch, Response, Unfetchable
from sidecar.composition.packing import PackedFetch
from sidecar.pipeline.background import Background
from sidecar.pipeline.engine import Oversized
from sidecar.pipeline.ranking.snapshots import Snapshot, Stream
from sidecar.search.messages import warnings_in
from sidecar.search.strict_json import encode

REFUSED_PAUSE = 300

AnyFetch = Fetch | PackedFetch


class Progress(NamedTuple):
    """Neither kind has anything pending any more."""

    completed: list[AnyFetch]
    failed: set[AnyFetch]


async def ask(
    background: Background, stream: Stream, snapshot: Snapshot, searches: Sequence[tuple[int, bytes]]
) -> tuple[list[Response], float]:
    """Each search is for one shard. Gives their responses, or none if it fails as a whole, and the engine's time."""
    lines = (
        b"%s\n%s\n" % (encode({"preference": snapshot.preference(shard), "request_cache": False}), search)
        for shard, search in searches
    )
    try:
        reply, seconds = await background.ask(stream.asker.request(fetching.MSEARCH, b"".join(lines)))
    except Oversized as oversized:
        oversized.discard()
        return [], 0
    stream.account.count(0, seconds)
    if reply.status in (401, 403):
        stream.account.pause(REFUSED_PAUSE, f"the engine refuses this caller's _msearch ({reply.status})")
    is_sound = reply.status == 200 and not warnings_in(reply.headers)
    return fetching.read_responses(reply.body) if is_sound else [], seconds


async def advance(background: Background, stream: Stream, snapshot: Snapshot, fetches: Sequence[AnyFetch]) -> Progress:
    """By one request. A long list goes a page at a time, so that neither the engine nor the loop is held for long."""
    one_page = len(fetches) == 1 and fetches[0].is_long
    pages = [(fetch, shard) for fetch in fetches for shard in fetch.pending[: 1 if one_page else None]]
    responses, seconds = await ask(background, stream, snapshot, [(shard, f.request(shard)) for f, shard in pages])
    failed, hits = set() if len(responses) == len(pages) else set(fetches), 0
    for (fetch, shard), response in zip(pages, responses, strict=False):
        fetch.seconds += seconds / len(pages)
        try:
            hits += fetch.take(shard, response)
        except Unfetchable:
            failed.add(fetch)
    snapshot.invested += seconds
    snapshot.fetched_hits += hits
    if failed:
        stream.account.judge(-1, "its lists cannot be fetched")
    else:
        stream.demand.note_fetch(len(pages), hits, seconds)
    for fetch in failed:
        fetch.pending.clear()
    return Progress([fetch for fetch in fetches if not fetch.pending and fetch not in failed], failed)

"""A search as the tier is asked it, and the tier's answer as the main index would have named things. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from msgspec import Raw, Struct, field

from sidecar.query.messages import Reply
from sidecar.query.parts import Parts
from sidecar.query.ranking import around_hits
from sidecar.query.strict_json import Json, encode
from sidecar.query.targets import Window
from sidecar.tier.covering import PAGE

_VERSIONS = ("_version", "_seq_no", "_primary_term")
_NO_SHARDS = (b"index_closed_exception", b"cluster_block_exception", b"no_shard_available_action_exception")

TierHit = dict[str, Raw]


class Current(Struct):
    """What the source says of one document now."""

    found: bool | None = None
    """None if its shard did not answer."""
    seq_no: int = field(default=-1, name="_seq_no")
    primary_term: int = field(default=0, name="_primary_term")
    version: int = field(default=0, name="_version")


class _Currents(Struct):
    docs: list[Current]


class _Shards(Struct):
    successful: int


class _Signs(Struct):
    shards: _Shards = field(name="_shards")
    timed_out: bool = False


class TierAnswer(NamedTuple):
    opening: bytes
    hits: list[TierHit]
    closing: bytes


def takes(parts: Parts) -> bool:
    """A tier's counts are its own, so it takes no aggregations."""
    names_shards = "routing" in parts.parameters or parts.parameters.get("preference", "").startswith("_")
    return parts.is_separable and not (parts.ranked.keys() & {"aggs", "aggregations"} or names_shards)


def is_plain_first_page(parts: Parts, window: Window) -> bool:
    """The gate knows only the recall of a query's ten best by score."""
    return window.end <= PAGE and parts.ranked.keys() <= {"query", "track_total_hits", "timeout"}


def is_refusal(reply: Reply) -> bool:
    """Whether the main index was rejected, timed out or had no shards. Never a matter of rights."""
    if reply.status in (400, 403):
        return b"security_exception" not in reply.body and any(sign in reply.body for sign in _NO_SHARDS)
    if reply.status != 200:
        return reply.status >= 429
    try:
        signs = msgspec.json.decode(reply.body, type=_Signs)
    except ValueError:
        return False
    return signs.timed_out or not signs.shards.successful


def body_for(parts: Parts, window: Window, query: "Json | None") -> bytes:
    rewritten = {} if query is None else {"query": query, **parts.own_highlights()}
    return parts.whole(*window, {"version": True, "seq_no_primary_term": False, **rewritten})


def read_answer(body: bytes) -> TierAnswer:
    opening, hits, closing = around_hits(body)
    return TierAnswer(opening, msgspec.json.decode(hits, type=list[TierHit]), closing)


def check_for(hits: Sequence[TierHit]) -> bytes:
    """An `_mget` that asks the source for the hits' versions."""
    return encode(
        {"docs": [{"_id": hit["_id"]} | ({"routing": hit["_routing"]} if "_routing" in hit else {}) for hit in hits]}
    )


def read_check(body: bytes) -> list[Current]:
    return msgspec.json.decode(body, type=_Currents).docs


def has_changed(hit: TierHit, current: Current) -> bool:
    return current.found is False or (bool(current.found) and current.seq_no + 1 != int(bytes(hit["_version"])))


def as_the_main_index(answer: TierAnswer, currents: Sequence[Current], parts: Parts, index: str) -> bytes:
    """Without the hits that have changed since the build."""
    hits = []
    for hit, current in zip(answer.hits, currents, strict=True):
        if not has_changed(hit, current):
            own: dict[str, object] = {name: value for name, value in hit.items() if name not in _VERSIONS}
            if current.found and parts.shown.get("version"):
                own["_version"] = current.version
            if current.found and parts.shown.get("seq_no_primary_term"):
                own |= {"_seq_no": current.seq_no, "_primary_term": current.primary_term}
            hits.append(encode(own | {"_index": index}))
    return b"".join((answer.opening, b",".join(hits), answer.closing))

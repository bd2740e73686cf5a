"""Asks the engine for some hits of a ranking, in the very versions that were ranked."""

from collections.abc import Sequence
from functools import partial

from msgspec import Raw

from sidecar.cluster.engine import is_sound
from sidecar.controls.attempts import Attempt
from sidecar.search.messages import Reply
from sidecar.search.parts import Parts
from sidecar.search.ranking import Hit, NotStrictJson, Ranking, Shown, take_apart
from sidecar.search.strict_json import Json
from sidecar.snippets import rule
from sidecar.snippets.stored_hits import StoredHits


async def fetch_hits(attempt: Attempt, parts: Parts, hits: Sequence[Hit]) -> list[Shown] | None:
    """None if one of them has changed since."""
    if not attempt.may_ask:
        return None
    shards = sum(schema.shards for schema in attempt.token.schemas.values())
    reply = await attempt.search(_request_for(parts, hits, shards))
    if not is_sound(reply):
        return None
    try:
        fetched, each_shown = take_hits_apart(attempt, reply, None)
    except NotStrictJson:
        return None
    by_version = {_version(hit): (hit, shown) for hit, shown in zip(fetched.hits, each_shown, strict=True)}
    found = []
    for ranked in hits:
        hit, shown = by_version.get(_version(ranked), (ranked, None))
        if shown is None or ranked.primary_term not in (0, hit.primary_term) or ranked.id not in (b"", hit.id):
            return None
        ranked.primary_term = hit.primary_term
        found.append(shown)
    return found


def take_hits_apart(attempt: Attempt, reply: Reply, stored: StoredHits | None) -> tuple[Ranking, list[Shown]]:
    shows_versions = bool(attempt.parts.shown.get("seq_no_primary_term"))
    ranking, shown = take_apart(reply.body, attempt.token.schemas, shows_versions=shows_versions)
    if terms := stored and stored.terms_of_every_hit():
        for hit in ranking.hits:
            hit.terms = terms
    return ranking, shown


def _request_for(parts: Parts, hits: Sequence[Hit], shards: int) -> bytes:
    versions: Json = {"terms": {"_seq_no": [hit.seq_no for hit in hits]}}
    # A filter in the query lets the engine skip most matches, but the highlighter may see it.
    show = partial(parts.showing_alone, as_post_filter=rule.heeds_other_fields(parts.highlight or {}))
    if hits[0].id:
        ids: Json = {"ids": {"values": [Raw(hit.id) for hit in hits]}}
        return show({"bool": {"filter": [ids, versions]}}, 2 * len(hits))
    if shards == 1:
        return show(versions, len(hits))
    if hits[0].score in (b"null", b"0.0"):
        return show(versions, shards * len(hits))
    # Other shards have documents of the same numbers, but hardly any that also rank this well.
    floor = Raw(repr(min(float(hit.score) for hit in hits) * (1 - 1e-5)).encode())
    return show(versions, 2 * len(hits) + 4, min_score=floor)


def _version(hit: Hit) -> tuple[str, int, int]:
    return hit.index, hit.shard, hit.seq_no

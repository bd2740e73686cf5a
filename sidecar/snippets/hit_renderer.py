"""SHOW: documents and snippets from the stores, and from the engine only those that are missing."""

import asyncio
from collections.abc import Sequence

from msgspec import Raw
from msgspec.structs import replace

from sidecar.cluster.engine import is_sound
from sidecar.controls.attempts import Attempt
from sidecar.search import completeness
from sidecar.search.cache_status import WITH_SNIPPETS, Found
from sidecar.search.messages import Reply, approximate
from sidecar.search.parts import Parts
from sidecar.search.ranking import Hit, NotStrictJson, Ranking, Shown, Unfamiliar, put_together, take_apart
from sidecar.search.strict_json import Json
from sidecar.snippets.document_loader import DocumentLoader, Load
from sidecar.snippets.stored_hits import HitStores, StoredHits
from sidecar.telemetry.metrics import Metrics

# Loading a lighter one costs the engine so little that a second step never pays.
_HEAVY_DOCUMENT = 4000
# With these, the engine or a gateway may be refusing only our version of the request.
_REFUSALS = (400, 403, 405)


class HitRenderer:
    def __init__(self, stores: HitStores, loader: DocumentLoader, metrics: Metrics) -> None:
        self._stores, self._loader = stores, loader
        self._shown = {source: metrics.hits_shown.labels(source) for source in ("store", "supersnippet", "engine")}

    def is_likely_stored(self, attempt: Attempt) -> bool:
        """Whether it should pay to ask the engine for the ranking alone."""
        if not (_is_dear_to_show(attempt) and attempt.baseline.snippets.is_open):
            return False
        return attempt.lookup.watch.rules.supersnippets or self._stores.has_shown_page(attempt)

    def is_worth_keeping(self, attempt: Attempt) -> bool:
        """A search that has come again after one write is likely to come after the next."""
        is_wanted = attempt.lookup.outdated_bytes > 0 or attempt.lookup.watch.rules.supersnippets
        return is_wanted and _is_dear_to_show(attempt) and attempt.baseline.snippets.is_open

    async def render(self, attempt: Attempt, ranking: Ranking, load: Load | None = None) -> Found | None:
        """None if a hit is missing and cannot be had in the version that was ranked."""
        documents = load.documents if load else None
        shown: list[Shown | None] = documents.shown(ranking.hits) if documents else [None] * len(ranking.hits)
        found = Found(
            Reply(200, attempt.baseline.headers or (), b""), True, WITH_SNIPPETS, asked=False, window=attempt.window
        )
        if load and documents:
            found.oldest = load.fetched_at
        if not all(shown):
            return await self._render_rest(attempt, ranking, shown, found, load)
        self._shown["store"].inc(len(shown))
        found.reply = Reply(200, found.reply.headers, put_together(ranking, filter(None, shown)))
        found.is_cheap_to_repeat = documents is not None
        return found

    async def from_ranking_alone(self, attempt: Attempt) -> Found | None:
        if (stored := self._stores.for_search(attempt)) is None:
            return None
        with_ids = sum(schema.shards for schema in attempt.token.schemas.values()) > 1
        reply = await attempt.search(stored.parts.ranking_alone(*attempt.window, with_ids=with_ids))
        if not is_sound(reply):
            return None
        try:
            ranking, _ = _take_apart(attempt, reply, stored)
        except Unfamiliar:  # An index has joined the target since the last reading.
            return None
        if found := await self.render(attempt, ranking):
            found.asked = True
        return found

    async def ask_and_keep(self, attempt: Attempt) -> Found | None:
        """The ordinary request, with each hit's version. None if the search must go as it came."""
        if (stored := self._stores.for_search(attempt)) is None:
            return None
        reply = await attempt.search(stored.parts.whole(*attempt.window))
        if reply.status != 200:
            return None if reply.status in _REFUSALS else Found(reply, False)
        try:
            ranking, shown = _take_apart(attempt, reply, stored)
        except Unfamiliar:
            attempt.baseline.snippets.note_failure("the engine's hits are not laid out as expected")
            return None
        if is_sound(reply):
            _keep_soon(attempt, stored, list(zip(ranking.hits, shown, strict=True)), ranking.hits)
        whole = replace(reply, body=put_together(ranking, shown))
        return Found(whole, completeness.is_complete(reply.body), window=attempt.window)

    async def _render_rest(
        self, attempt: Attempt, ranking: Ranking, shown: list[Shown | None], found: Found, load: Load | None
    ) -> Found | None:
        stored = self._stores.for_search(attempt)
        if stored is not None:
            shown = [each or stored.get(hit) for hit, each in zip(ranking.hits, shown, strict=True)]
        page_size = (attempt.lookup.search.window or attempt.window).size
        if not all(shown) and all(shown[:page_size]):
            # The page that was asked for is here. Later ones are not worth a request of their own.
            found.window = attempt.window._replace(size=shown.index(None) // page_size * page_size)
            del shown[found.window.size :], ranking.hits[found.window.size :]
        missing = [place for place, each in enumerate(shown) if each is None]
        if missing and not (attempt.may_ask and await self._fetch(attempt, ranking.hits, shown, missing, stored, load)):
            return None
        headers, approximated = found.reply.headers, stored.approximated if stored else 0
        if stored is not None:
            _keep_soon(
                attempt, stored, [(ranking.hits[at], each) for at in missing if (each := shown[at])], ranking.hits
            )
            found.oldest = min(found.oldest, stored.oldest)
        self._shown["engine"].inc(len(missing))
        self._shown["supersnippet"].inc(approximated)
        self._shown["store"].inc(max(len(shown) - len(missing) - approximated, 0))
        labels = approximate("supersnippets") if approximated else ()
        found.reply, found.asked = (
            Reply(200, headers + labels, put_together(ranking, filter(None, shown))),
            bool(missing),
        )
        return found

    async def _fetch(
        self,
        attempt: Attempt,
        hits: list[Hit],
        shown: list[Shown | None],
        missing: list[int],
        stored: StoredHits | None,
        load: Load | None,
    ) -> bool:
        """Fills the gaps in `shown`. False if a document is no longer of the version that was ranked."""
        parts, before = stored.parts if stored else attempt.lookup.search.parts(), attempt.cost
        assert parts is not None
        shards = sum(schema.shards for schema in attempt.token.schemas.values())
        reply = await attempt.search(_request_for(parts, [hits[place] for place in missing], shards))
        if not is_sound(reply):
            return False
        if stored is not None and parts.highlight is None:  # Unlike a snippet, a document serves any later query.
            attempt.count_as_investment(before)
        if load is not None:
            self._loader.note_missed(attempt, load, attempt.engine_time - before.engine)
        places = {_version(hits[place]): place for place in missing}
        try:
            fetched, each_shown = _take_apart(attempt, reply, None)
        except NotStrictJson:
            return False
        for hit, each in zip(fetched.hits, each_shown, strict=True):
            if (place := places.get(_version(hit))) is not None:
                ranked = hits[place]
                if ranked.primary_term in (0, hit.primary_term) and ranked.id in (b"", hit.id):
                    shown[place], ranked.primary_term = each, hit.primary_term
        return all(shown)


def _is_dear_to_show(attempt: Attempt) -> bool:
    lookup = attempt.lookup
    hit_bytes = max(attempt.baseline.hit_bytes, lookup.outdated_bytes / attempt.window.size)
    return lookup.watch.rules.snippets and (attempt.parts.highlight is not None or hit_bytes > _HEAVY_DOCUMENT)


def _take_apart(attempt: Attempt, reply: Reply, stored: StoredHits | None) -> tuple[Ranking, list[Shown]]:
    shows_versions = bool(attempt.parts.shown.get("seq_no_primary_term"))
    ranking, shown = take_apart(reply.body, attempt.token.schemas, shows_versions=shows_versions)
    terms = stored.terms_of_every_hit() if stored else None
    for hit in ranking.hits:
        hit.terms = terms
    return ranking, shown


def _keep_soon(attempt: Attempt, stored: StoredHits, new: Sequence[tuple[Hit, Shown]], page: Sequence[Hit]) -> None:
    """The client need not wait for this."""

    def keep() -> None:
        with attempt.baseline.snippets:
            for hit, shown in new:
                stored.keep(hit, shown)
            if _is_dear_to_show(attempt):
                stored.note_page(page)

    asyncio.get_running_loop().call_soon(keep)


def _request_for(parts: Parts, hits: list[Hit], shards: int) -> bytes:
    versions: Json = {"terms": {"_seq_no": [hit.seq_no for hit in hits]}}
    if hits[0].id:
        ids: Json = {"ids": {"values": [Raw(hit.id) for hit in hits]}}
        return parts.showing_alone({"bool": {"filter": [ids, versions]}}, 2 * len(hits))
    if shards == 1:
        return parts.showing_alone(versions, len(hits))
    # Other shards have documents of the same numbers, but hardly any that also rank this well.
    floor = Raw(repr(min(float(hit.score) for hit in hits) * (1 - 1e-5)).encode())
    return parts.showing_alone(versions, 2 * len(hits) + 4, min_score=floor)


def _version(hit: Hit) -> tuple[str, int, int]:
    return hit.index, hit.shard, hit.seq_no

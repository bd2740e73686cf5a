"""How a search would be served, and why. Nothing is searched, stored or learned."""

from msgspec import Struct

from sidecar.freshness.lookups import Lookup
from sidecar.pipeline.rank.obstacles import Indices, Obstacles, explained, refusal_of_text
from sidecar.proxy.wiring import Wiring
from sidecar.query.bypass import Bypass, Reason
from sidecar.query.cache_status import (
    COMPOSED,
    FROM_THE_TIER,
    MISS,
    ON_THE_CLOCK,
    OUTDATED,
    PARTLY_COMPOSED,
    RECHECKED,
    SELDOM,
    UNWATCHED,
    WITH_SNIPPETS,
    Served,
    bypassed,
)
from sidecar.query.callers import Caller
from sidecar.query.messages import Request
from sidecar.query.msearch import MultiSearch
from sidecar.query.parse import parse_search
from sidecar.query.routes import Route
from sidecar.query.templates import Search

_LOOKS_UP = "A `terms` lookup is replaced by the values of its document. Explain the search with those values."
_RANKS_CHEAPLY = (
    "It is not composed: its documents are not loaded, and the engine ranks them at little cost while it sends them."
)


class Explanation(Struct, omit_defaults=True):
    cache_status: str
    why: list[str]
    items: list["Explanation"] = []


async def explain(wiring: Wiring, route: Route, request: Request, caller: Caller) -> Explanation:
    try:
        if reason := route.bypass or caller.bypass:
            raise Bypass(reason)
        if len(request.body) > wiring.parser.max_body:
            raise Bypass(Reason.TOO_LARGE)
        if route.endpoint != "_msearch":  # Parsed anew, since what is remembered of a bypass is only its reason.
            search = parse_search(route.endpoint or "", route.index, request.url.partition("?")[2], request.body)
            return await _one(wiring, search, search.template.endpoint, request, caller)
        multi = wiring.parser.parse(route, request, caller)
    except Bypass as bypass:
        looks_up = list(bypass.causes) == [Reason.LOOKUP] and route.endpoint != "_msearch"
        return Explanation(MISS.header, [_LOOKS_UP]) if looks_up else _bypass(bypass)
    assert isinstance(multi, MultiSearch)
    items = [await _one(wiring, item.search, f"{multi.index}/_msearch", request, caller) for item in multi.items]
    statuses = {item.cache_status for item in items}
    return Explanation(
        statuses.pop() if len(statuses) == 1 else Served("partial").header, ["Each item is served by itself."], items
    )


async def _one(wiring: Wiring, search: Search | Reason, via: str, request: Request, caller: Caller) -> Explanation:
    try:
        if isinstance(search, Reason):
            raise Bypass(search)
        lookup = await wiring.results.lookups.begin(search, request, caller, via)
    except Bypass as bypass:
        return _bypass(bypass)
    found, (of_ranking, of_parts) = await _served(wiring, lookup), wiring.assembler.obstacles(lookup)
    if lookup.token is None:
        verdict = []
    elif not any(index.is_open for index in lookup.token.resolution.indices):
        verdict = ["It names no open index."]
    else:
        of_text = None if of_ranking else refusal_of_text(search, Indices.of(lookup.token, lookup.watch.rules))
        of_ranking = [of_text] if of_text else of_ranking
        verdict = [] if of_ranking else ["Nothing in its template or the mapping keeps it from being ranked here."]
    row = None if of_ranking else wiring.pipeline.tally.rows.get(search.template.row_key)
    recent = row.of_recent_search.items() if row else ()
    why = [*found.why, *verdict, *explained(Obstacles(of_ranking, of_parts))]
    why += [f"A recent search of this template went to the engine: {what}. {remedy}" for what, remedy in recent]
    return Explanation(found.cache_status, list(dict.fromkeys(why)))


async def _served(wiring: Wiring, lookup: Lookup) -> Explanation:
    search = lookup.search
    wiring.results.consult(lookup, is_real=False)
    why = ["Shadow mode is on, so the engine would answer anyway."] * wiring.shadow.is_on
    if lookup.answer is not None:
        return Explanation(lookup.answer.served.header, [*why, "The result cache has this page for this identity."])
    why.append(_why_not_stored(lookup))
    if wiring.tiers and lookup.watch.rules.tier and await wiring.tiers.covers(lookup):
        return Explanation(FROM_THE_TIER.header, [*why, "The tier covers it, and would give an approximate answer."])
    attempt = wiring.controls.attempt(lookup, search.window, wiring.engine)
    if attempt is None or not wiring.assembler.may_help(lookup):
        return Explanation(lookup.forwarded.header, [*why, "It would go to the engine as it is."])
    if attempt.baseline.has_failed:
        failed = "A local answer of this template has differed from the engine's. The log says where."
        return Explanation(lookup.forwarded.header, [*why, failed])
    if not attempt.may_use_stores:
        unproven = "The engine must first answer a search of this template for this identity."
        return Explanation(lookup.forwarded.header, [*why, unproven])
    composed, about_lists = wiring.composer.explain(attempt)
    views = wiring.renderer.views_for(attempt)
    if composed and not wiring.renderer.is_worth_composing(attempt, views):
        composed, about_lists = None, [_RANKS_CHEAPLY]
    is_highlighted_here, why = False, [*why, *about_lists]
    if attempt.parts.highlight is not None:
        is_highlighted_here, about_highlights = wiring.renderer.explain(attempt)
        why += about_highlights
    technique = "composition" if composed else "snippets"
    is_admitted = wiring.controls.probation(attempt, technique, bool(views)).admits(search)
    if (composed or is_highlighted_here) and not is_admitted:
        on_probation = "The template is on probation: the engine answers, and the local answer is compared."
        return Explanation(lookup.forwarded.header, [*why, on_probation])
    if composed is COMPOSED and (not attempt.window.size or wiring.renderer.has_all_documents(attempt, views)):
        return Explanation(COMPOSED.header, why)
    if composed:
        return Explanation(PARTLY_COMPOSED.header, [*why, "It is a hit if nothing has to be fetched."])
    if is_highlighted_here:
        return Explanation(WITH_SNIPPETS.header, [*why, "The engine would rank it."])
    if wiring.renderer.is_ranked_apart(attempt):
        return Explanation(
            WITH_SNIPPETS.header, [*why, "The engine would rank it apart from its hits, which may be stored."]
        )
    return Explanation(lookup.forwarded.header, [*why, "One request would rank and show its hits."])


def _bypass(bypass: Bypass) -> Explanation:
    why = [f"Not cached ({cause}). {reason.remedy}" for cause, reason in bypass.causes.items()]
    return Explanation(bypassed(bypass.reason).header, why)


def _why_not_stored(lookup: Lookup) -> str:
    if lookup.forwarded is UNWATCHED:
        return f"The index's change token cannot be read. {lookup.watch.failure or ''}".strip()
    if lookup.forwarded is ON_THE_CLOCK:
        return "It reads the clock, so its answer is never stored."
    if not lookup.is_watched:
        return (Reason.SELDOM if lookup.forwarded is SELDOM else Reason.OTHER_INDICES).remedy
    if not lookup.watch.rules.results:
        return "The result cache is off for this index."
    return {
        OUTDATED: "The stored page is outdated, by a change to the index or by `max_age`.",
        RECHECKED: "The page is stored, but this identity's rights here have not lately been checked.",
    }.get(lookup.forwarded, "The result cache does not have this page for this identity.")

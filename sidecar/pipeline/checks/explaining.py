"""How a search would be served, and why. Nothing is searched, stored or learned."""

from msgspec import Struct

from sidecar.composition.pages import tracking_of
from sidecar.pipeline.hits.showing import Showing
from sidecar.pipeline.job import Job
from sidecar.pipeline.parsed import MultiSearch
from sidecar.pipeline.served import (
    FROM_THE_TIER,
    OUTDATED,
    PARTLY_COMPOSED,
    RECHECKED,
    UNWATCHED,
    WITH_SNIPPETS,
    Served,
    bypassed,
)
from sidecar.pipeline.stored.lookups import Lookup
from sidecar.pipeline.wiring import Wiring
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Caller
from sidecar.search.messages import Request
from sidecar.search.parse import Search, parse_search
from sidecar.search.routes import Route


class Explanation(Struct, omit_defaults=True):
    cache_status: str
    why: list[str]
    items: list["Explanation"] = []


async def explain(wiring: Wiring, route: Route, request: Request, caller: Caller) -> Explanation:
    try:
        if reason := route.bypass or caller.bypass:
            raise Bypass(reason)
        if len(request.body) > wiring.parsed.max_body:
            raise Bypass(Reason.TOO_LARGE)
        if route.endpoint != "_msearch":  # Parsed anew, since what is remembered of a bypass is only its reason.
            search = parse_search(route.endpoint or "", route.index, request.url.partition("?")[2], request.body)
            return await _one(wiring, search, search.endpoint, request, caller)
        multi = wiring.parsed.parse(route, request.url, request.body, caller)
    except Bypass as bypass:
        return _bypass(bypass)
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
        lookup = await wiring.results.look_up(search, caller, via, None, is_real=False)
    except Bypass as bypass:
        return _bypass(bypass)
    why = ["Shadow mode is on, so the engine would answer anyway."] * wiring.shadow.is_on
    if lookup.answer is not None:
        return Explanation(lookup.answer.served.header, [*why, "The result cache has this page for this identity."])
    why.append(_why_not_stored(lookup))
    if (
        wiring.tiers
        and lookup.watch.rules.tier
        and via == search.endpoint
        and await wiring.tiers.covers(lookup, caller)
    ):
        return Explanation(FROM_THE_TIER.header, [*why, "The tier covers it, and would give an approximate answer."])
    job = wiring.jobs.job_for(lookup, request, caller, search.window, wiring.engine)
    if job is None or not job.may_use_stores:
        unproven = "The engine must first answer a search of this kind for this identity."
        return Explanation(lookup.forwarded.header, [*why, unproven if job else "It would go to the engine as it is."])
    is_composed, about_lists = _composition(wiring, job)
    showing = Showing(wiring.showings, job)
    if is_composed:
        return Explanation(
            PARTLY_COMPOSED.header, [*why, about_lists, "It is a hit if its documents are all stored too."]
        )
    if showing.is_likely_stored and showing.account.is_open:
        return Explanation(
            WITH_SNIPPETS.header, [*why, about_lists, "Its hits are likely stored, so the engine only ranks."]
        )
    return Explanation(lookup.forwarded.header, [*why, about_lists, "One request would rank and show its hits."])


def _bypass(bypass: Bypass) -> Explanation:
    return Explanation(bypassed(bypass.reason).header, [f"Not cached ({bypass}).", bypass.reason.remedy])


def _why_not_stored(lookup: Lookup) -> str:
    if lookup.forwarded is UNWATCHED:
        return f"The index's change token cannot be read. {lookup.watch.failure or ''}".strip()
    if not lookup.watch.rules.results:
        return "The result cache is off for this index."
    return {
        OUTDATED: "The stored page is outdated, by a change to the index or by `max_age`.",
        RECHECKED: "The page is stored, but the engine has not lately accepted this identity here.",
    }.get(lookup.forwarded, "The result cache does not have this page for this identity.")


def _composition(wiring: Wiring, job: Job) -> tuple[bool, str]:
    if account := wiring.composer.backed_off(job):
        return False, f"Composition has backed off: {account.reason}."
    if job.parts.shape is None or tracking_of(job.parts) is None:
        return False, "Composition takes only sums of plain terms, by score, without aggregations."
    lacking = wiring.composer.lacking(job, job.parts.shape)
    if lacking is None:
        return False, "Composition is off here, or the index, a field or its analyzer is not one that it takes."
    return (
        not lacking,
        f"Composition lacks the lists of: {', '.join(lacking)}." if lacking else "Composition has all its lists.",
    )

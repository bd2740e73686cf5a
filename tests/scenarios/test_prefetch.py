import asyncio
import itertools
import json
import random
import re

import pytest

from tests.support import library
from tests.support.command import sidecar
from tests.support.gateway import refusal
from tests.support.http import eventually, wait_one_poll
from tests.support.shop import PLAIN

ALONE = PLAIN | {"prefetch": {"enabled": True}}
QUERY = {"query": {"match": {"body": "stone garden"}}}
HIGHLIGHTED = QUERY | {"highlight": {"fields": {"body": {}}}}


@pytest.fixture(scope="module")
def books(make_index):
    return make_index(None, library.documents(), library.MAPPINGS, number_of_shards=3, max_result_window=250)


def page(body, start, size=10):
    return body | {"from": start, "size": size}


@pytest.mark.parametrize(
    "body",
    [
        HIGHLIGHTED | {"aggs": {"s": {"terms": {"field": "shelf"}}}},
        QUERY | {"sort": ["year", "_score"], "track_scores": True, "track_total_hits": 30},
        {"query": {"match": {"title": "violin"}}},
    ],
)
@pytest.mark.differential
def test_any_page_inside_a_window_is_cut_exactly(engine, gateway, start_proxy, books, body):
    proxy, rng = start_proxy(gateway.url, **PLAIN), random.Random(1)
    proxy.warm(books, page(body, 0, 40))
    gateway.seen.clear()
    for _ in range(15):
        asked = page(body, start := rng.randrange(40), rng.randint(1, 40 - start))
        assert proxy.search(books, asked).answer == engine.search(books, asked).answer
    assert not gateway.searches
    proxy.search(books, page(body, 40, 20)), wait_one_poll()
    for asked, is_hit in ((page(body, 35, 15), True), (page(body, 245), False), (page(body, 0, 0), False)):
        proxied = proxy.search(books, asked)
        assert (proxied.is_hit, proxied.answer) == (is_hit, engine.search(books, asked).answer)


def test_what_changes_with_the_windows_size_is_left_alone(engine, start_proxy, books):
    proxy = start_proxy(prefetch={"pages": 3})
    body = QUERY | {"rescore": {"query": {"rescore_query": {"match": {"body": "river"}}}}}
    for asked in (page(body, 0, 30), page(body, 0), page(body, 10)):
        proxied = proxy.search(books, asked)
        assert not proxied.is_hit and proxied.answer == engine.search(books, asked).answer


@pytest.mark.parametrize("others", [{}, PLAIN])
@pytest.mark.differential
def test_prefetched_pages_are_exact_up_to_the_result_window(engine, start_proxy, books, others):
    proxy, served = start_proxy(**others | {"prefetch": {"pages": 3}}), []
    for start in range(200, 260, 10):
        proxied = proxy.search(books, None, f"?from={start}")
        assert proxied.answer == engine.search(books, None, f"?from={start}").answer
        served.append(proxied.served == "hit; detail=prefetched")
    assert served == [False, True, True, False, True, False]


BY_ID = pytest.param(["year", {"_id": "desc"}], 3, marks=pytest.mark.not_on("elasticsearch-8", "elasticsearch-9"))


@pytest.mark.parametrize(("sort", "hits"), [BY_ID, (["year"], 0)])
@pytest.mark.differential
def test_search_after_finds_prefetched_pages_unless_hits_tie(engine, start_proxy, books, sort, hits):
    proxy, body, served = start_proxy(prefetch={"pages": 3}), {"sort": sort, "size": 7, "_source": False}, []
    for _ in range(6):
        proxied = proxy.search(books, body)
        assert proxied.answer == engine.search(books, body).answer
        served.append(proxied.is_hit)
        body = body | {"search_after": proxied.json["hits"]["hits"][-1]["sort"]}
    assert sum(served) == hits


@pytest.mark.parametrize("field", [{"type": "scaled_float", "scaling_factor": 100}, {"type": "half_float"}])
def test_no_page_is_cut_from_a_sort_whose_hits_depend_on_the_window(engine, start_proxy, make_index, field):
    prices = {str(number): {"price": 1 + number / 10} for number in range(100)}
    proxy, index = start_proxy(prefetch={"pages": 4}), make_index(None, prices, {"properties": {"price": field}})
    for start in (0, 5, 0, 10):
        body = page({"query": {"match_all": {}}, "sort": [{"price": "desc"}]}, start, 5)
        assert proxy.search(index, body).answer == engine.search(index, body).answer


def test_a_write_outdates_prefetched_pages_and_they_count_as_wasted(engine, start_proxy, make_index):
    proxy, index = start_proxy(prefetch={"pages": 2}), make_index(None, library.documents(), library.MAPPINGS)
    proxy.search(index, QUERY)
    proxy.ok("POST", f"/{index}/_doc?refresh=true", {"body": "stone garden"})
    assert proxy.search(index, page(QUERY, 10)).answer == engine.search(index, page(QUERY, 10)).answer
    assert proxy.admin.metric("sidecar_prefetched_pages_total", fate="wasted") == 1


def sessions(proxy, index, body, p, count):
    rng, later = random.Random(1), []
    for number in range(count):
        own, start = body | {"query": {"match": {"body": f"stone garden w{number}"}}}, 0
        proxy.search(index, own)
        while rng.random() < p and start < 100:
            start += 10
            later.append(proxy.search(index, page(own, start)).served)
    return later


def test_it_learns_to_prefetch_only_where_pages_are_turned(gateway, start_proxy, books):
    proxy = start_proxy(gateway.url, **ALONE)
    sessions(proxy, books, QUERY, 0, 40)
    assert {json.loads(seen.body).get("size", 10) for seen in gateway.searches} == {10}
    later = [each.startswith("hit") for each in sessions(proxy, books, QUERY | {"_source": ["title"]}, 0.7, 120)]
    assert sum(later[-100:]) > 55
    assert 0.4 < proxy.admin.metric("sidecar_page_turn_probability", page="later") < 0.85
    assert proxy.admin.metric("sidecar_prefetched_pages_total", fate="used") == sum(later)


def test_page_one_does_not_wait_for_later_highlights(engine, gateway, start_proxy, books):
    proxy = start_proxy(gateway.url, prefetch={"highlight_ahead_above": 0})
    proxy.search(books, HIGHLIGHTED)
    assert json.loads(gateway.searches[0].body) == HIGHLIGHTED
    eventually(lambda: proxy.admin.metric("sidecar_prefetched_pages_total", fate="fetched"))
    proxied = proxy.search(books, page(HIGHLIGHTED, 10))
    assert (proxied.served, proxied.answer) == (
        "hit; detail=prefetched",
        engine.search(books, page(HIGHLIGHTED, 10)).answer,
    )


def is_ranking(seen):
    return json.loads(seen.body).get("_source") is False


@pytest.mark.parametrize("highlighter", [True, False], ids=["own highlights", "the engine's highlights"])
@pytest.mark.differential
def test_highlighted_pages_are_ranked_once_and_shown_on_demand(engine, gateway, start_proxy, make_index, highlighter):
    index = make_index(None, library.documents(), library.MAPPINGS, number_of_shards=3)
    snippets = {"bulk_load": False, "highlighter": highlighter}
    proxy = start_proxy(gateway.url, composition={"enabled": False}, snippets=snippets, prefetch={"pages": 3})
    bodies = (HIGHLIGHTED | {"query": {"match": {"body": f"stone garden w{n}"}}} for n in itertools.count())
    eventually(
        lambda: [proxy.search(index, next(bodies)).served for _ in range(5)] == ["fwd=partial; detail=snippets"] * 5, 60
    )
    gateway.seen.clear()
    body, served = next(bodies), []
    for start in (0, 10, 20, 30):
        proxied = proxy.search(index, page(body, start))
        assert proxied.answer == engine.search(index, page(body, start)).answer
        served.append(proxied.served.endswith("prefetched"))
    assert served == [False, True, True, False]
    rankings = [json.loads(seen.body) for seen in gateway.searches if is_ranking(seen)]
    assert [(each["from"], each["size"]) for each in rankings] in ([(0, 30)], [(0, 30), (30, 30)])
    proxy.ok("POST", f"/{index}/_doc?refresh=true", {"body": "stone garden"})
    proxied = proxy.search(index, page(body, 40))
    assert not proxied.served.endswith("prefetched") and proxied.answer == engine.search(index, page(body, 40)).answer


@pytest.mark.parametrize(("took", "least", "most"), [(0, 0, 0), (30, 0.7, 1)], ids=["cheap", "dear"])
def test_it_learns_to_rank_ahead_only_where_ranking_is_dear(gateway, start_proxy, books, took, least, most):
    async def take_long(seen, response):
        if seen.is_search:
            await asyncio.sleep(took / 1000 * (b'"terms"' not in seen.body))
            response.body = re.sub(rb'"took":\d+', b'"took":%d' % took, response.body)

    gateway.after = take_long
    proxy = start_proxy(gateway.url, composition={"enabled": False}, snippets={"bulk_load": False})
    later = sessions(proxy, books, HIGHLIGHTED, 0.5, 80)[-30:]
    assert least <= sum(each.endswith("prefetched") for each in later) / len(later) <= most


def test_advise_gives_the_depth_and_the_stream_metrics(tmp_path):
    rows = [f"u{n},words {n % 20},{number}" for n in range(40) for number in (1, 2)]
    (tmp_path / "log.csv").write_text("\n".join(["user,query,page", *rows]))
    advice = json.loads(sidecar("advise", tmp_path / "log.csv", "--json", "--shards", "5").stdout)
    assert advice["prefetch"]["page_turn_probability"] == 0.5 and advice["prefetch"]["pages"] > 1
    assert advice["composition"]["iqr"] == 0.75


def test_search_after_with_from_is_refused_even_where_that_page_is_at_hand(engine, start_proxy, books):
    proxy, body = start_proxy(prefetch={"pages": 3}), {"sort": "year", "search_after": [2001]}
    proxy.search(books, body)
    assert proxy.search(books, page(body, 10)).status == engine.search(books, page(body, 10)).status >= 400


@pytest.mark.parametrize(
    ("status", "fails"), [(500, lambda seen: b'"size":30' in seen.body), (405, lambda seen: seen.method == "POST")]
)
def test_a_failure_that_rewriting_caused_does_not_reach_the_client(engine, gateway, start_proxy, books, status, fails):
    async def failing(seen):
        return refusal(status) if fails(seen) else None

    gateway.before = failing
    proxied = start_proxy(gateway.url, prefetch={"pages": 3}).send("GET", f"/{books}/_search", QUERY)
    assert proxied.answer == engine.search(books, QUERY).answer

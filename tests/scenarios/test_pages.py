"""Whole pages from columns: filters, the clock, several indices, tenants, lookups, and the parts left to the engine."""

import itertools
import random
import time

import pytest

from sidecar.index.parts.column_reader import MAX_KEYWORDS
from tests.support import library
from tests.support.composing import COMPOSED, agreed, agreed_until, explained, match, unseen
from tests.support.http import eventually, ndjson

pytestmark = pytest.mark.differential

PARTLY = "fwd=partial; detail=composed"
TENANTS = [f"t{number}" for number in range(12)]
MAPPINGS = {
    "properties": library.MAPPINGS["properties"]
    | {
        "tenant": {"type": "keyword"},
        "day": {"type": "date"},
        "number": {"type": "integer"},
        "copies": {"type": "nested", "properties": {"state": {"type": "keyword"}, "stock": {"type": "integer"}}},
    }
}
FACETS = {
    "shelves": {"terms": {"field": "shelf"}},
    "years": {"date_histogram": {"field": "day", "calendar_interval": "year"}},
    "copies": {
        "nested": {"path": "copies"},
        "aggs": {"states": {"terms": {"field": "copies.state"}, "aggs": {"books": {"reverse_nested": {}}}}},
    },
}
NEWEST_FIRST = [{"year": "desc"}, {"number": "asc"}]  # Ties at the end of a page are left to Elasticsearch.
_numbers = itertools.count(3000)


def books():
    rng = random.Random(1)
    return {
        key: book
        | {
            "tenant": rng.choice(TENANTS),
            "number": next(_numbers),
            "day": f"{book['year']}-0{rng.randint(1, 9)}-15",
            "copies": [{"state": state, "stock": rng.randrange(3)} for state in rng.sample(["new", "used", "torn"], 2)],
        }
        for key, book in library.documents().items()
    }


def shelf_page(*filters):
    """With a bound that no search has had."""
    conditions = [{"range": {"year": {"gte": 2002, "lt": next(_numbers)}}}, *filters]
    return {"query": {"bool": {"filter": conditions}}, "sort": NEWEST_FIRST, "aggs": FACETS}


@pytest.fixture
def index(make_index):
    return make_index(documents=books(), mappings=MAPPINGS)


@pytest.fixture
def proxy(start_proxy, gateway):
    return start_proxy(gateway.url, eager=True, freshness={"poll_interval": "50ms"}).with_kernels()


@pytest.fixture
def shared(engine, make_index):
    """An index of three shards. Each tenant has an alias that filters and routes."""
    index = make_index(documents={}, mappings=MAPPINGS, number_of_shards=3)
    aliases = [
        {"add": {"index": index, "alias": f"{index}-{each}", "filter": {"term": {"tenant": each}}, "routing": each}}
        for each in TENANTS
    ]
    engine.ok("POST", "/_aliases", {"actions": aliases})
    lines = (({"index": {"_id": key, "routing": book["tenant"]}}, book) for key, book in books().items())
    engine.ok("POST", f"/{index}/_bulk?refresh=true", ndjson(itertools.chain.from_iterable(lines)))
    return index


def test_a_value_that_was_never_seen_costs_no_request(engine, proxy, index):
    def page(state, stock):
        in_state = [{"term": {"copies.state": state}}, {"range": {"copies.stock": {"gte": stock}}}]
        return shelf_page({"nested": {"path": "copies", "query": {"bool": {"filter": in_state}}}})

    agreed_until(COMPOSED, proxy, engine, index, lambda: page("new", 1))
    for state, stock in itertools.product(["used", "torn", "none such"], range(4)):
        assert agreed(proxy, engine, index, page(state, stock)) == COMPOSED


def test_a_write_reaches_filters_and_facets_at_once(engine, proxy, index):
    agreed_until(COMPOSED, proxy, engine, index, shelf_page)
    for year in range(2010, 2014):
        book = {"year": year, "shelf": f"new-{year}", "day": f"{year}-01-01", "copies": [{"state": f"from {year}"}]}
        proxy.ok("PUT", f"/{index}/_doc/é1?refresh=true".replace("é", "%C3%A9"), book | {"number": 0})
        agreed_until(COMPOSED, proxy, engine, index, shelf_page)
        assert proxy.search(index, shelf_page()).json["hits"]["hits"][0]["sort"] == [year, 0]


def test_an_answer_on_now_follows_the_clock_and_is_never_stored(engine, proxy, index):
    search = {"query": {"bool": {"filter": {"range": {"day": {"lte": "now"}}}}}, "sort": NEWEST_FIRST}
    agreed_until(COMPOSED, proxy, engine, index, lambda: search)
    due = time.time() + 4
    engine.ok("PUT", f"/{index}/_doc/later?refresh=true", {"day": int(due * 1000), "year": 2100, "number": 0})
    served = {False: set(), True: set()}
    while (before := time.time()) < due + 4:
        response = proxy.search(index, search)
        is_shown = "later" in response.ids
        assert time.time() >= due - 0.001 if is_shown else before <= due + 0.3  # The engine's own clock ticks slowly.
        served[is_shown].add(response.served)
        time.sleep(0.01)
    assert COMPOSED in served[False] & served[True]
    assert all(each == COMPOSED or not each.startswith("hit") for each in served[False] | served[True])


def test_several_indices_share_their_searchers_with_each_of_them(engine, start_proxy, make_index):
    name, proxy = f"site{next(_numbers)}", start_proxy(eager=True, composition={"hold_whole": False}).with_kernels()
    for part, shards in (("news", 1), ("pages", 2)):
        make_index(f"{name}-{part}", books(), MAPPINGS, number_of_shards=shards)
    for target in (f"{name}-*", f"{name}-news", f"{name}-pages,{name}-news"):
        agreed_until(COMPOSED, proxy, engine, target, lambda: match("the", aggs=FACETS))
    assert agreed(proxy, engine, f"{name}-*", match("violin", aggs=FACETS)) == PARTLY
    assert agreed(proxy, engine, f"{name}-news", match("violin", aggs=FACETS)) == COMPOSED


def test_a_small_tenant_gains_from_the_others_and_sees_only_its_own(engine, proxy, shared):
    def page():
        return match("the river", aggs={"tenants": {"terms": {"field": "tenant"}}})

    agreed_until(COMPOSED, proxy, engine, f"{shared}-t0", page)
    for tenant in TENANTS[1:]:
        served = [agreed(proxy, engine, f"{shared}-{tenant}", page()) for _ in range(3)]
        answer = proxy.search(f"{shared}-{tenant}", page()).json
        assert [bucket["key"] for bucket in answer["aggregations"]["tenants"]["buckets"]] == [tenant]
        assert any("composed" in each for each in served), served


def test_tenants_share_the_polls_of_their_index(engine, proxy, gateway, shared):
    for tenant in TENANTS:
        agreed_until(COMPOSED, proxy, engine, f"{shared}-{tenant}", lambda: match("river"))
    gateway.seen.clear()
    began = time.monotonic()
    while time.monotonic() < began + 2:
        for tenant in TENANTS:
            proxy.search(f"{shared}-{tenant}", match("river"))
    polls = sum("_stats" in seen.url for seen in gateway.seen)
    assert 0 < polls <= 3 * (time.monotonic() - began) / 0.05  # Apart, each of the twelve would need one an interval.


def test_a_changed_filter_of_an_alias_shows_at_once(engine, proxy, shared):
    agreed_until(COMPOSED, proxy, engine, f"{shared}-t1", lambda: match("river"))
    narrower = {"filter": {"bool": {"filter": [{"term": {"tenant": "t1"}}, {"term": {"shelf": "a"}}]}}, "routing": "t1"}
    proxy.ok("PUT", f"/{shared}/_alias/{shared}-t1", narrower)
    agreed_until(COMPOSED, proxy, engine, f"{shared}-t1", lambda: match("river"))


def test_a_pattern_reaches_all_shards_whatever_the_routing_of_its_aliases(engine, proxy, shared):
    agreed_until(COMPOSED, proxy, engine, f"{shared}-t2", lambda: match("river"))
    for target in (f"{shared}-t2*", f"{shared}-t2,{shared}-t2*", f"{shared}-t2,{shared}-t3*"):
        for _ in range(15):
            agreed(proxy, engine, target, match("river"))
            time.sleep(0.02)
        assert "which aliases filter or route it" in explained(proxy, target, match("river"))


def test_routing_in_the_url_chooses_shards(engine, proxy, shared):
    for routing in ("t0", "t1,t2,t3"):
        eventually(
            lambda routing=routing: agreed(proxy, engine, shared, match("the"), f"?routing={routing}") == COMPOSED
        )


@pytest.mark.not_on("segment-replication")
def test_a_looked_up_document_shows_its_writes_before_any_refresh(engine, proxy, index, make_index):
    rights = make_index(documents={"1": {"shelves": ["a"]}}, mappings={}, refresh_interval=-1)

    def search():
        looked_up = {"terms": {"shelf": {"index": rights, "id": "1", "path": "shelves"}}}
        return {"query": {"bool": {"must": {"match": {"body": unseen("river")}}, "filter": looked_up}}, "aggs": FACETS}

    agreed_until(COMPOSED, proxy, engine, index, search)
    for shelves in (["b", "c"], [], "c"):
        proxy.ok("PUT", f"/{rights}/_doc/1", {"shelves": shelves})
        agreed_until(COMPOSED, proxy, engine, index, search)
    proxy.ok("DELETE", f"/{rights}/_doc/1")
    agreed(proxy, engine, index, search())
    proxy.ok("DELETE", f"/{rights}")
    agreed(proxy, engine, index, search())


def test_the_engine_is_asked_only_for_the_aggregation_that_is_not_computed_here(engine, proxy, gateway, index):
    def search():
        return match("river", aggs=FACETS | {"spread": {"cardinality": {"field": "year"}}})

    agreed_until(PARTLY, proxy, engine, index, search)
    assert "asked for the aggregation 'spread' alone" in explained(proxy, index, search())
    eventually(lambda: not gateway.seen.clear() and agreed(proxy, engine, index, search()) == PARTLY)
    (asked,) = [seen.body for seen in gateway.searches if b"cardinality" in seen.body]
    assert (b'"size":0' in asked or b"_none_" in asked) and b"shelves" not in asked


def test_a_field_with_too_many_values_is_refused_with_its_reason(engine, proxy, make_index):
    many = {n: {"shelf": [f"{n}-{each}" for each in range(50)], "year": 2005} for n in range(MAX_KEYWORDS // 50 + 1)}
    index = make_index(documents=many, mappings=MAPPINGS)

    def is_refused():
        assert "composed" not in agreed(proxy, engine, index, shelf_page())
        return f"over {MAX_KEYWORDS:,} distinct values" in explained(proxy, index, shelf_page())

    eventually(is_refused, 30)


@pytest.mark.parametrize("start", [0, 10])
def test_an_infinite_score_does_not_cost_later_answers_their_max_score(engine, proxy, index, start):
    def grouped(lifted, **more):
        functions = [{"filter": {"term": {"number": lifted}}, "weight": 3e38}]
        query = {"function_score": {"query": match("falcon ember")["query"], "functions": functions}}
        return {"query": query, "collapse": {"field": "number"}, **more}

    best = engine.search(index, match("falcon ember")).json["hits"]["hits"][0]["_source"]["number"]
    agreed_until(COMPOSED, proxy, engine, index, lambda: grouped(0))
    for _ in range(3):  # The sidecar learns only from an answer for which it has fetched nothing.
        assert proxy.search(index, grouped(best, **{"from": start})).json["hits"]["max_score"] is None
    agreed_until(COMPOSED, proxy, engine, index, lambda: grouped(0, size=7))


def test_a_refused_search_leaves_one_that_ranks_alike_its_columns(engine, proxy, index):
    def grouped(**more):
        return match("falcon", collapse={"field": "year"}, **more)

    proxy.warm(index, grouped(fields=["shelf"]))
    assert "`collapse` beside other fields" in explained(proxy, index, grouped(fields=["shelf"]))
    agreed_until(COMPOSED, proxy, engine, index, grouped)

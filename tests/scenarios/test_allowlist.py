"""What is cached and what bypasses, each against the engine's own answer."""

import json
import time
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.http import eventually
from tests.support.shop import RED

pytestmark = pytest.mark.differential

MATCH = RED["query"]
HERE = {"lat": 51, "lon": 8}
CACHED_QUERIES = [
    {"match": {"body": "now"}},
    {"match": {"title": {"query": "red shoos", "operator": "and", "fuzziness": "AUTO"}}},
    {"match_phrase": {"body": {"query": "buy this", "slop": 1}}},
    {"match_phrase_prefix": {"title": "red sh"}},
    {"match_bool_prefix": {"title": "red sh"}},
    {"multi_match": {"query": "now red", "fields": ["title^2", "body"], "type": "cross_fields", "tie_breaker": 0.3}},
    {"simple_query_string": {"query": "buy now -lamp", "fields": ["body"]}},
    {"query_string": {"query": r"title:red AND brand:acme OR a\-b"}},
    {"intervals": {"body": {"match": {"query": "buy this", "max_gaps": 2}}}},
    {"more_like_this": {"fields": ["body"], "like": "red lamp", "min_term_freq": 1}},
    {"term": {"brand": "now"}},
    {"terms": {"brand": ["acme", "x"], "boost": 2}},
    {"range": {"added": {"gte": "2024-03-01||+1M/M", "lt": "2025"}}},
    {"exists": {"field": "price"}},
    {"ids": {"values": ["1", "2"]}},
    {"prefix": {"brand": "ac"}},
    {"wildcard": {"brand": {"value": "Z*", "case_insensitive": True}}},
    {"regexp": {"brand": "a.*"}},
    {"fuzzy": {"title": "lamb"}},
    {"bool": {"must": MATCH, "filter": [{"term": {"brand": "acme"}}], "must_not": {"term": {"stock": 0}}}},
    {"boosting": {"positive": MATCH, "negative": {"term": {"brand": "acme"}}, "negative_boost": 0.5}},
    {"constant_score": {"filter": MATCH}},
    {"dis_max": {"queries": [MATCH, {"match": {"body": "lamp"}}]}},
    {"function_score": {"query": MATCH, "functions": [{"field_value_factor": {"field": "price"}, "weight": 2}]}},
    {"function_score": {"random_score": {"seed": 7, "field": "_seq_no"}}},
    {"function_score": {"gauss": {"added": {"origin": "2024-06-01", "scale": "30d"}}}},
    {"rank_feature": {"field": "fame", "saturation": {"pivot": 3}}},
    {"nested": {"path": "offers", "query": {"range": {"offers.cost": {"gt": 30}}}, "inner_hits": {"size": 1}}},
    {"span_near": {"clauses": [{"span_term": {"body": "buy"}}, {"span_term": {"body": "now"}}], "slop": 0}},
    {"geo_distance": {"distance": "40km", "place": HERE}},
    {"geo_bounding_box": {"place": {"top_left": [7, 52], "bottom_right": [9, 51]}}},
]
CACHED_AGGREGATIONS = [
    {"terms": {"field": "brand", "order": {"_key": "desc"}}, "aggs": {"top": {"top_hits": {"size": 1}}}},
    {"stats": {"field": "price"}},
    {"cardinality": {"field": "brand"}},
    {"percentiles": {"field": "price", "percents": [50]}},
    {"date_histogram": {"field": "added", "calendar_interval": "quarter"}},
    {"range": {"field": "price", "ranges": [{"to": 15}, {"from": 15}]}},
    {"filters": {"filters": {"red": MATCH}}},
    {"nested": {"path": "offers"}, "aggs": {"low": {"min": {"field": "offers.cost"}}}},
    {"composite": {"sources": [{"b": {"terms": {"field": "brand"}}}]}},
    {"significant_terms": {"field": "brand"}},
    {"geo_centroid": {"field": "place"}},
]
CACHED = [
    *({"query": query} for query in CACHED_QUERIES),
    *({"size": 0, "aggs": {"script": aggregation}} for aggregation in CACHED_AGGREGATIONS),
    None,
    {"sort": [{"price": "desc"}, "_score"], "search_after": [20, 1], "track_total_hits": 5},
    {"sort": {"_geo_distance": {"place": HERE, "unit": "km"}}, "_source": {"includes": ["t*"]}, "fields": ["added"]},
    {"query": MATCH, "collapse": {"field": "brand", "inner_hits": {"name": "more"}}, "post_filter": MATCH},
    {"query": MATCH, "highlight": {"pre_tags": ["<b>"], "post_tags": ["</b>"], "fields": {"title": {}, "body": {}}}},
    {"query": MATCH, "rescore": {"query": {"rescore_query": {"match": {"body": "lamp"}}}}, "timeout": "30s"},
    {"suggest": {"text": "now lamb", "a": {"term": {"field": "body"}}, "b": {"phrase": {"field": "body"}}}},
    {"query": MATCH, "script_fields": {}, "stats": ["shop"], "_source": {"exclude": ["body"]}},
    {"suggest": {"c": {"prefix": "sh", "completion": {"field": "hint", "skip_duplicates": True}}}},
]
BYPASSED = [
    ("clock", {"query": {"range": {"added": {"gte": "2020-01-01", "lte": "now"}}}}),
    ("clock", {"query": {"term": {"added": "now/d"}}}),
    ("clock", {"query": {"terms": {"when": ["now-1d"]}}}),
    ("clock", {"query": {"match": {"when": {"query": "now"}}}}),
    ("clock", {"query": {"multi_match": {"query": "now"}}}),
    ("clock", {"query": {"simple_query_string": {"query": "buy now", "fields": ["body", "add*^2"], "lenient": True}}}),
    ("clock", {"query": {"query_string": {"query": "added:[2020 TO now]", "default_field": "body"}}}),
    ("clock", {"query": {"query_string": {"query": r"added:\u006eow"}}}),
    ("clock", {"size": 0, "query": {"function_score": {"exp": {"added": {"scale": "10d"}}}}}),
    ("clock", {"size": 0, "query": {"distance_feature": {"field": "added", "origin": "now", "pivot": "7d"}}}),
    ("clock", {"aggs": {"a": {"date_range": {"field": "added", "ranges": [{"to": "now-1s/y"}]}}}}),
    ("clock", {"aggs": {"a": {"min": {"field": "added", "missing": "now"}}}}),
    ("clock", {"query": {"range": {"added": {"lte": "now/h", "time_zone": "+00:16"}}}}),
    ("clock", {"query": {"range": {"added": {"lte": "now-5m/h"}}}}),
    ("script", {"query": {"script_score": {"query": MATCH, "script": "1 + 0 * Math.random()"}}}),
    ("script", {"sort": {"_script": {"type": "number", "script": "0 * System.currentTimeMillis()"}}}),
    ("script", {"script_fields": {"a": {"script": "new Date().getTime() > 0"}}}),
    ("script", {"aggs": {"a": {"sum": {"script": {"id": "stored"}}}}}),
    ("random", {"size": 0, "query": {"function_score": {"random_score": {}}}}),
    ("lookup", {"query": {"more_like_this": {"like": [{"_id": "1"}]}}}),
    ("template", {"query": {"wrapper": {"query": "eyJtYXRjaF9hbGwiOnt9fQ=="}}}),
    ("pipeline", {"ext": {}}),
    ("pipeline", {"search_pipeline": {"request_processors": []}}),
    ("diagnostic", {"explain": True}),
    ("partial", {"terminate_after": 1}),
    ("stateful", {"slice": {"id": 0, "max": 2}}),
    ("unknown", {"query": {"invented": {}}}),
]


def name(value):
    return json.dumps(value)[:60]


def on_engines_that_take_it(body):
    lacking = ("elasticsearch-8", "elasticsearch-9") if "rank_feature" in json.dumps(body) else ()
    return pytest.param(body, marks=pytest.mark.not_on(*lacking))


@pytest.mark.parametrize("body", list(map(on_engines_that_take_it, CACHED)), ids=name)
def test_what_applications_send_is_cached(engine, proxy, catalog, body):
    direct = engine.search(catalog, body)
    assert direct.status == 200
    assert proxy.search(catalog, body).answer == proxy.warm(catalog, body).answer == direct.answer


@pytest.mark.parametrize(
    "params",
    [
        "?q=title:red&size=3&from=1&sort=price:desc&_source=title",
        "?pretty",
        "?typed_keys=true&rest_total_hits_as_int=true&routing=a&preference=user7",
        "?search_type=dfs_query_then_fetch&request_cache=true&preference=_shards:0",
        "?filter_path=hits.hits._id",
        "?filter_path=took,nothing,timed_out",
        "?filter_path=-hits.hits._source",
    ],
)
def test_url_parameters_are_cached(engine, proxy, catalog, params):
    assert proxy.search(catalog, None, params).answer == engine.search(catalog, None, params).answer
    assert proxy.warm(catalog, None, params).answer == engine.search(catalog, None, params).answer


@pytest.mark.not_on("elasticsearch-7", "elasticsearch-8", "elasticsearch-9")
@pytest.mark.parametrize(
    "body",
    [
        {
            "query": {
                "script_score": {"query": MATCH, "script": {"source": "params.f[1] * _score", "params": {"f": [1, 2]}}}
            }
        },
        {"sort": {"_script": {"type": "number", "script": "Math.log(2 + doc['price'].value)"}}},
        {"script_fields": {"a": {"script": "doc['price'].size() == 0 ? 0 : 2 * doc['price'].value"}}},
    ],
    ids=name,
)
def test_scripts_that_only_compute_are_cached(engine, proxy, catalog, body):
    assert proxy.warm(catalog, body).answer == engine.search(catalog, body).answer


def test_a_rounded_now_is_cached(engine, proxy, catalog):
    body = {"query": {"range": {"added": {"gte": "now-99y/d", "lt": "now+1d/d"}}}}
    assert (
        eventually(lambda: (r := proxy.search(catalog, body)).is_hit and r, 30).answer
        == engine.search(catalog, body).answer
    )


def test_any_use_of_the_clock_is_served_as_stale_under_max_stale_and_no_longer(engine, start_proxy, index):
    proxy, body = start_proxy(freshness={"max_stale": "2s"}), {"query": {"range": {"added": {"gt": "now"}}}}
    soon = datetime.now(UTC) + timedelta(seconds=3)
    engine.ok("PUT", f"/{index}/_doc/soon?refresh=true", {"added": soon.isoformat(timespec="milliseconds")})
    eventually(lambda: proxy.search(index, body).served == "hit; detail=stale")
    time.sleep(max((soon - datetime.now(UTC)).total_seconds(), 0) + 2.1)
    assert proxy.search(index, body).ids == engine.search(index, body).ids == []


def test_request_ids_share_an_entry_and_another_header_that_splits_the_cache_is_named(start_proxy, catalog):
    proxy = start_proxy()
    proxy.warm(catalog, RED)
    for number in map(str, range(40)):
        assert proxy.search(catalog, RED, headers={"X-Shop-Request-ID": number, "CF-Ray": number}).is_hit
        assert not proxy.search(catalog, RED, headers={"X-Page-View": number, "X-Api-Key": number}).is_hit
    page = proxy.admin.ok("GET", "/status").body.decode()
    assert "ignore_headers: [x-page-view]" in page and "x-api-key" not in page


def test_count_is_cached(engine, proxy, catalog):
    responses = [client.send("POST", f"/{catalog}/_count", {"query": MATCH}) for client in (engine, proxy, proxy)]
    assert responses[0].body == responses[1].body == responses[2].body and responses[2].is_hit


@pytest.mark.parametrize(("reason", "body"), BYPASSED, ids=name)
def test_the_rest_bypasses_with_its_reason(engine, proxy, catalog, reason, body):
    before = proxy.admin.metric("sidecar_bypasses_total", reason=reason)
    for _ in range(2):
        proxied = proxy.search(catalog, body)
        assert proxied.served == f"fwd=bypass; detail={reason}"
    assert proxied.answer == engine.search(catalog, body).answer
    assert proxy.admin.metric("sidecar_bypasses_total", reason=reason) == before + 2


@pytest.mark.parametrize(
    ("reason", "path"),
    [
        ("stateful", "/{}/_search?scroll=1s"),
        ("stateful", "/_search/scroll"),
        ("template", "/{}/_search/template"),
        ("preference", "/{}/_search?preference=_local"),
        ("pipeline", "/{}/_search?search_pipeline=_none"),
        ("no-cache", "/{}/_search?request_cache=false"),
        ("clock", "/{}/_search?q=added:now"),
        ("clock", "/%3Clogs-%7Bnow%2Fd%7D%3E/_search"),
        ("lookup", "/far:{}/_search"),
        ("filter-path", "/{}/_search?filter_path=-_shards"),
        ("unknown", "/{}/_search?token=secret"),
        ("unknown", "/{}/_search?size=1;scroll=1s"),
    ],
)
def test_routes_and_parameters_that_bypass(engine, proxy, catalog, reason, path):
    proxied = proxy.send("GET", path.format(catalog))
    assert proxied.served == f"fwd=bypass; detail={reason}"
    assert proxied.status == engine.send("GET", path.format(catalog)).status


def test_no_cache_reaches_the_engine(proxy, catalog):
    proxy.warm(catalog, RED)
    assert proxy.search(catalog, RED, headers={"Cache-Control": "no-cache"}).served == "fwd=bypass; detail=no-cache"


def test_numbers_pass_as_written(engine, proxy, make_index):
    index = make_index(documents={"a": {"stock": 2**53}, "b": {"stock": 2**53 + 1}})
    engine.ok("PUT", f"/{index}/_doc/c?refresh=true", '{"price": 1.10000000000000000001e0}')
    for number, found in ((2**53, "a"), (2**53 + 1, "b")):
        assert proxy.warm(index, f'{{"query":{{"term":{{"stock":{number}}}}}}}').ids == [found]
    assert b"1.10000000000000000001e0" in proxy.warm(index).body


def test_a_duplicate_key_gets_the_engines_400(engine, proxy, catalog):
    proxy.warm(catalog, '{"size":1}')
    proxied = proxy.search(catalog, '{"size":1,"size":1}')
    assert (proxied.status, proxied.body) == (400, engine.search(catalog, '{"size":1,"size":1}').body)


def test_spacing_and_key_order_share_an_entry(proxy, catalog):
    proxy.warm(catalog, '{"size":2,"query":{"match":{"title":{"query":"lamp","operator":"or"}}}}')
    assert proxy.search(
        catalog, '{ "query": {"match": {"title": {"operator":"or", "query":"lamp"}}},\n"size":2}'
    ).is_hit


@pytest.mark.parametrize(
    "template",
    [
        ('{"sort":{%s,%s}}', '"brand":"asc"', '"price":"desc"'),
        pytest.param(
            ('{"query":{"range":{"stock":{%s,%s}}}}', '"gt":20', '"gte":2'),
            marks=pytest.mark.not_on("opensearch-3"),  # It refuses two lower bounds.
        ),
        (
            '{"query":{"match":{"title":"red"}},"highlight":{%s,%s,"fields":{"title":{}}}}',
            '"tags_schema":"styled"',
            '"pre_tags":["["],"post_tags":["]"]',
        ),
    ],
)
def test_order_with_meaning_keeps_entries_apart(engine, proxy, catalog, template):
    frame, first, second = template
    one, other = frame % (first, second), frame % (second, first)
    assert proxy.warm(catalog, one).answer != engine.search(catalog, other).answer
    assert proxy.search(catalog, other).answer == engine.search(catalog, other).answer


@pytest.mark.parametrize("params", ["", "?filter_path=hits.hits._id"])
def test_a_really_failed_shard_is_never_stored(engine, proxy, make_index, params):
    both = make_index() + "," + make_index(documents={"a": {"other": 1}}, mappings={})
    body = {"sort": "price"}
    assert engine.search(both, body).json["_shards"]["failed"] == 1
    for _ in range(3):
        proxied = proxy.search(both, body, params)
        assert (proxied.served, proxied.answer) == ("fwd=miss", engine.search(both, body, params).answer)


def test_a_partial_answer_is_never_stored(gateway, start_proxy, catalog):
    proxy = start_proxy(gateway.url)
    for sign in ("timed_out", "terminated_early"):

        async def spoil(seen, response, sign=sign):
            if seen.is_search and ("filter_path" not in seen.url or sign in seen.url):
                response.body = json.dumps(json.loads(response.body) | {sign: True}).encode()

        gateway.after = spoil
        for params in ("", "?filter_path=hits"):
            assert [proxy.search(catalog, RED, params).served for _ in range(3)] == ["fwd=miss"] * 3
        assert list(proxy.search(catalog, RED, params).json) == ["hits"]

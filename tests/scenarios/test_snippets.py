import asyncio
import json
import random

import pytest

from tests.scenarios.test_composition import composed, match
from tests.support import library
from tests.support.http import eventually

BODY = {"fields": {"body": {}}}
STONE = {"query": {"match": {"body": "stone garden"}}, "highlight": BODY}
ALONE = {"composition": {"enabled": False}, "snippets": {"highlighter": False}}


@pytest.fixture(scope="module")
def make_library(make_index):
    return lambda **settings: make_index(None, library.documents(), library.MAPPINGS, **settings)


@pytest.fixture
def watched(gateway, start_proxy):
    return start_proxy(gateway.url, **ALONE)


def write_another(client, index, text="stony gardens"):
    client.ok("POST", f"/{index}/_doc?refresh=true", {"body": text, "year": 1990})


def keep_snippets(proxy, index, body=STONE):
    """They are kept once a search has come again after a write."""
    proxy.search(index, body)
    write_another(proxy, index)
    return proxy.search(index, body)


def sent(gateway):
    return [json.loads(seen.body) for seen in gateway.searches]


SEARCHES = [
    STONE,
    STONE | {"from": 5, "size": 7, "_source": ["title"], "fields": ["year"], "version": True},
    STONE | {"seq_no_primary_term": True, "_source": False, "docvalue_fields": ["shelf"]},
    STONE | {"sort": [{"year": "desc"}, "_score"], "aggs": {"s": {"terms": {"field": "shelf"}}}},
    STONE | {"highlight": {"type": "plain", "encoder": "html", "fields": {"*": {"no_match_size": 20}}}},
    {"query": {"match_phrase": {"body": "the river"}}, "highlight": BODY},
    {"query": {"match": {"body": {"query": "stonr", "fuzziness": 1}}}, "highlight": BODY},
    {"query": {"wildcard": {"body": "gard*"}}, "highlight": BODY},
    {"query": {"bool": {"must": STONE["query"], "filter": {"range": {"year": {"gte": 2003}}}}}, "highlight": BODY},
    {
        "query": {"match": {"prose": "running"}},
        "highlight": {"fields": {"prose": {}, "title": {}}, "require_field_match": False},
    },
    {"query": STONE["query"]},
]


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.differential
def test_after_a_write_a_repeat_is_exact_and_reuses_its_hits(engine, start_proxy, make_library, shards):
    index = make_library(number_of_shards=shards)
    engine.ok("PUT", f"/{index}/_doc/routed?routing=elsewhere&refresh=true", {"body": "Stone garden.", "year": 2009})
    engine.ok("PUT", f"/{index}/_alias/{index}-a", {"filter": {"match": {"body": "the of stone"}}})
    proxy = start_proxy(**ALONE)
    for target in (index, f"{index}-a", f"{index},{make_library()}"):
        for _ in range(2):
            for body in SEARCHES:
                assert proxy.search(target, body).answer == engine.search(target, body).answer
            write_another(proxy, index)
        reused = 0
        for body in SEARCHES:
            proxied = proxy.search(target, body)
            assert proxied.answer == engine.search(target, body).answer, body
            reused += proxied.served == "fwd=partial; detail=snippets"
        assert reused >= len(SEARCHES) - 1  # Light sources alone are not worth two steps.


def test_a_write_costs_only_a_ranking_and_the_hits_that_are_new(engine, gateway, watched, make_library):
    index = make_library()
    first = keep_snippets(watched, index)
    assert sent(gateway)[0] == STONE and len(gateway.searches) == 2
    write_another(watched, index)
    gateway.seen.clear()
    watched.search(index, STONE)
    assert [("highlight" in body, body["stored_fields"]) for body in sent(gateway)] == [(False, "_none_")]
    watched.ok(
        "PUT", f"/{index}/_doc/{first.ids[0].replace('é', '%C3%A9')}?refresh=true", {"body": "Stone, stone garden."}
    )
    gateway.seen.clear()
    assert watched.search(index, STONE).answer == engine.search(index, STONE).answer
    assert [body["size"] for body in sent(gateway)] == [10, 1]


def test_a_document_that_changes_between_the_two_steps_gives_no_mixed_answer(engine, gateway, watched, make_library):
    index = make_library()
    keep_snippets(watched, index)
    gateway.seen.clear()
    watched.ok("PUT", f"/{index}/_doc/best?refresh=true", {"body": "Stone garden, stone garden."})

    async def change_it(seen, response):
        if b"_none_" in seen.body:
            await asyncio.to_thread(engine.ok, "PUT", f"/{index}/_doc/best?refresh=true", {"body": "Gone."})

    gateway.after = change_it
    assert watched.search(index, STONE).answer == engine.search(index, STONE).answer
    assert len(gateway.searches) == 3


def test_another_query_reuses_a_snippet_with_the_same_terms(engine, start_proxy, make_library):
    proxy, index = start_proxy(snippets={"highlighter": False}), make_library()
    composed(proxy, index, lambda: match("violin stone", highlight=BODY))
    body = match("Stone, nowhere VIOLIN", highlight=BODY)
    engines, before = engine.search(index, body), proxy.admin.metric("sidecar_hits_shown_total", source="engine")
    assert composed(proxy, index, lambda: match("Stone, nowhere VIOLIN", highlight=BODY))[1].answer == engines.answer
    assert proxy.admin.metric("sidecar_hits_shown_total", source="engine") == before


def test_a_changed_analyzer_drops_the_snippets(engine, watched, make_library):
    index, body = (
        make_library(),
        {"query": {"match": {"prose": "running stone"}}, "highlight": {"fields": {"prose": {}}}},
    )
    keep_snippets(watched, index, body)
    field = {"type": "text", "analyzer": "english", "search_analyzer": "standard"}
    watched.ok("PUT", f"/{index}/_mapping", {"properties": {"prose": field}})
    for _ in range(2):
        assert watched.search(index, body).answer == engine.search(index, body).answer
        write_another(watched, index)


def test_an_index_made_again_shows_none_of_its_old_documents(engine, watched, make_index):
    index = make_index(documents={"a": {"body": "old stone"}})
    keep_snippets(watched, index)
    watched.ok("DELETE", f"/{index}")
    make_index(index, {"b": {"body": "new stone"}})
    for _ in range(2):
        assert watched.search(index, STONE).ids == ["b"]
        write_another(watched, index)


def test_a_shrunk_index_whose_documents_share_sequence_numbers_is_answered_exactly(engine, start_proxy, make_library):
    source, proxy = make_library(number_of_shards=2), start_proxy(freshness={"poll_interval": "50ms"})
    engine.ok("PUT", f"/{source}/_settings", {"blocks.write": True})
    settings = {"index.number_of_shards": 1, "index.number_of_replicas": 0, "index.blocks.write": None}
    engine.ok("POST", f"/{source}/_shrink/{source}-shrunk?wait_for_active_shards=1", {"settings": settings})
    for spaces in range(4):
        for word in library.WORDS:
            body = {"query": {"match": {"body": word + " " * spaces}}, "size": 40}
            assert proxy.search(f"{source}-shrunk", body).answer == engine.search(f"{source}-shrunk", body).answer


def test_a_rejected_search_gets_the_engines_own_words(engine, proxy, catalog):
    body = '{"query":\n  {"match":{"title":"red"}},   "highlight": {"fragment_size": true}}'
    assert proxy.search(catalog, body).body == engine.search(catalog, body).body


def test_a_planted_loss_backs_off_and_answers_stay_right(engine, gateway, watched, make_library):
    async def slow_rankings(seen):
        if b"_none_" in seen.body:
            await asyncio.sleep(0.15)

    index, gateway.before, served = make_library(), slow_rankings, []
    for _ in range(30):
        write_another(watched, index)
        proxied = watched.search(index, STONE)
        assert proxied.answer == engine.search(index, STONE).answer
        served.append(proxied.served)
        if watched.admin.metric("sidecar_backed_off", technique="snippets"):
            break
    write_another(watched, index)
    assert "fwd=partial; detail=snippets" in served and watched.search(index, STONE).served == "fwd=stale"
    assert "backs off" in watched.log.read_text()


def test_a_search_that_is_not_composed_is_relayed_as_it_came_and_nothing_of_it_is_taken_apart(
    gateway, start_proxy, make_library
):
    proxy, index = start_proxy(gateway.url), make_library()
    bodies = [{"query": {"prefix": {"body": word}}, "highlight": BODY} for word in library.WORDS]
    assert {proxy.search(index, body).served for body in bodies} == {"fwd=miss"}
    assert sent(gateway) == bodies and not proxy.admin.metric("sidecar_store_entries", store="snippets")


def test_a_planted_fault_is_counted_and_the_engine_answers(engine, gateway, watched, make_library):
    async def garble(seen, response):
        if b'"_seq_no":[' in seen.body:
            response.body = response.body.replace(b'"_seq_no":', b'"_seq_no":"x","y":')

    index, gateway.after = make_library(), garble
    keep_snippets(watched, index)
    write_another(watched, index, "stone garden stone garden")
    assert watched.search(index, STONE).answer == engine.search(index, STONE).answer
    assert watched.admin.metric("sidecar_faults_total", technique="snippets") == 1


@pytest.mark.parametrize(
    ("options", "marked"),
    [
        ({}, "<em>runs</em>"),
        (
            {"pre_tags": ["["], "post_tags": ["]"], "encoder": "html", "number_of_fragments": 1, "fragment_size": 20},
            "[runs]",
        ),
    ],
)
@pytest.mark.parametrize("highlighter", [False, True])
def test_supersnippets_answer_new_queries_and_say_so(engine, start_proxy, make_index, options, marked, highlighter):
    text = (
        "The 😀 café <b>&</b> dog runs/東京 falcon. "
        + "Nothing stands in this rather long sentence at all. " * 4
        + "A violin."
    )
    index = make_index(None, {str(n): {"prose": text} for n in range(3)}, library.MAPPINGS)
    proxy = start_proxy(**ALONE | {"snippets": {"supersnippets": True, "highlighter": highlighter}})
    rng = random.Random(1)

    def search(words):
        spaced = words.replace(" ", " " * rng.randint(1, 500))
        return {"query": {"match": {"prose": spaced}}, "highlight": options | {"fields": {"prose": {}}}}

    if highlighter:
        eventually(
            lambda: proxy.search(index, search("no where")) and proxy.admin.metric("sidecar_highlighted_pages_total")
        )
    proxy.search(index, search("dog falcon café"))
    eventually(lambda: "X-Sidecar-Approximate" in proxy.search(index, search("dog falcon")).headers)
    approximated = eventually(
        lambda: (r := proxy.search(index, search("running 東京 café"))).headers["X-Sidecar-Approximate"] and r
    )
    assert approximated.headers["X-Sidecar-Approximate"] == "supersnippets"
    (fragment,) = approximated.json["hits"]["hits"][0]["highlight"]["prose"]
    assert marked in fragment
    # Where it is cut depends on which earlier searches the engine happened to answer.
    uncut = search("running 東京 café")
    uncut["highlight"]["number_of_fragments"] = 0
    assert fragment in engine.search(index, uncut).json["hits"]["hits"][0]["highlight"]["prose"][0]
    poor = search("violin dog")
    assert proxy.search(index, poor).answer == engine.search(index, poor).answer
    stored = eventually(
        lambda: "X-Sidecar-Approximate" in proxy.search(index, body := search("dog falcon")).headers and body
    )
    proxy.config.write_text(proxy.config.read_text().replace("supersnippets: true", "supersnippets: false"))
    proxy.admin.ok("POST", "/reload")
    assert "X-Sidecar-Approximate" not in proxy.search(index, stored).headers


def test_a_shard_that_fails_on_a_later_page_does_not_fail_the_first(engine, start_proxy, make_index):
    limit = {"highlight.max_analyzed_offset": 30, "number_of_shards": 2}
    index = make_index(
        None, {"a": {"body": "stone stone"}, "d": {"body": "stone" + " and" * 20}}, library.MAPPINGS, **limit
    )
    proxy, body = start_proxy(prefetch={"pages": 2}, **ALONE), STONE | {"size": 1}
    assert engine.search(index, body | {"size": 2}).json["_shards"]["failed"] == 1
    for _ in range(3):
        assert proxy.search(index, body).answer == engine.search(index, body).answer
        write_another(proxy, index)

"""Searches as applications send them: each is composed and exact, also after writes."""

import random

import pytest

from tests.conftest import Proxy
from tests.support import library
from tests.support.composing import COMPOSED, agreed, agreed_until, approximately, match, unseen
from tests.support.forked import eagerly, forked_sidecar
from tests.support.http import eventually

pytestmark = pytest.mark.differential

FIELDS = ["title^3", "body"]
SHELVES = {"shelves": {"terms": {"field": "shelf"}}}
TITLE = {"highlight": {"fields": {"title": {"number_of_fragments": 0}}}}
NUMBERS = {
    "years": {"histogram": {"field": "year", "interval": 4}, "aggs": SHELVES},
    "eras": {"range": {"field": "year", "ranges": [{"to": 2003}, {"from": 2003}]}},
    "on_a": {"filter": {"term": {"shelf": "a"}}, "aggs": {"all": {"stats": {"field": "year"}}}},
}


def across(text, **options):
    return {"multi_match": {"query": text, "fields": FIELDS, **options}}


SHAPES = {
    "fuzzy": lambda t: {"query": across(t, fuzziness="AUTO")} | TITLE,
    "cross_fields": lambda t: {"query": across(t, type="cross_fields", tie_breaker=0.3)},
    "as you type": lambda t: {
        "query": {
            "bool": {
                "should": [across(t, fuzziness="AUTO:4,8"), across(t, type="bool_prefix"), across(t, type="phrase")]
            }
        },
        "aggs": SHELVES,
        **TITLE,
    },
    "phrase prefix": lambda t: {"query": {"match_phrase_prefix": {"body": t}}},
    "default fields": lambda t: {"query": {"multi_match": {"query": t, "type": "most_fields", "fuzziness": 0}}},
    "parentheses": lambda t: {
        "query": {"query_string": {"query": f"({t})", "fields": ["bo*"], "analyze_wildcard": True, "phrase_slop": 1}}
    },
    "text as a filter": lambda t: {"query": {"bool": {"filter": across(t)}}, "size": 500, "sort": ["_score"]},
    "dis_max": lambda t: {"query": {"dis_max": {"queries": [across(t, analyzer="whitespace"), across(t, boost=2)]}}},
    "terms in must": lambda t: {
        "query": {"bool": {"must": [{"terms": {"shelf": ["a", "b"]}}, across(t)]}},
        "stored_fields": ["*"],
        "version": True,
    },
    "facets": lambda t: {"query": across(t), "aggs": NUMBERS, "post_filter": {"term": {"shelf": "b"}}},
    "no hits": lambda t: {"query": across(t), "aggs": SHELVES, "size": 0},
    "sorted": lambda t: {"query": across(t), "sort": ["_score", {"year": "desc"}]},
    "weights": lambda t: {
        "query": {
            "function_score": {"query": across(t), "functions": [{"filter": {"term": {"shelf": "a"}}, "weight": 2}]}
        }
    },
}


@pytest.fixture(scope="module")
def eager(node):
    config = {"freshness": {"poll_interval": "50ms"}, "background": {"share": 1}, "verification": {"share": 0}}
    with forked_sidecar(node.url, eagerly(config)) as sidecar:
        yield Proxy(sidecar).with_kernels()
        assert "Traceback" not in sidecar.log.read_text()


@pytest.fixture(scope="module", autouse=True)
def one_slice(engine):
    """OpenSearch 3 searches segments side by side by default, and then keeps some searches for itself."""
    setting = "search.concurrent_segment_search.mode"
    engine.send("PUT", "/_cluster/settings", {"transient": {setting: "none"}})
    yield
    engine.send("PUT", "/_cluster/settings", {"transient": {setting: None}})


def some_text(rng):
    return unseen(" ".join(rng.sample(library.WORDS[2:14], 2)))


def until_composed(proxy, engine, index, make, params=""):
    eventually(lambda: "composed" in agreed(proxy, engine, index, make(), params), 30)


@pytest.mark.parametrize("shards", [1, 3])
def test_every_shape_is_composed_and_exact_before_and_after_writes(engine, eager, make_index, shards):
    index, rng = make_index(None, library.documents(), library.MAPPINGS, number_of_shards=shards), random.Random(1)
    for _ in range(3):
        for shape in SHAPES.values():
            until_composed(eager, engine, index, lambda shape=shape: shape(some_text(rng)))
        for key in rng.sample(range(400), 5):
            eager.ok("PUT", f"/{index}/_doc/%C3%A9{key}?refresh=true", library.document(rng) | {"shelf": f"new{key}"})


def test_a_sort_by_fields_and_url_parameters_are_composed(engine, eager, make_index):
    index, rng = make_index(None, library.documents(30), library.MAPPINGS), random.Random(2)
    params = "?sort=shelf:desc,year&_source_excludes=body&version=true&size=40&track_total_hits=true"
    until_composed(eager, engine, index, lambda: match(some_text(rng)), params)


def test_a_count_is_composed(engine, eager, make_index):
    index = make_index(None, library.documents(), library.MAPPINGS, number_of_shards=2)

    def is_composed():
        body = match("stone river")
        proxied, direct = (client.send("POST", f"/{index}/_count", body) for client in (eager, engine))
        assert proxied.body == direct.body
        return proxied.served == COMPOSED

    eventually(is_composed)


def test_shards_that_cut_their_buckets_short_give_the_engines_counts_and_errors(engine, eager, make_index):
    rng = random.Random(3)
    documents = {str(n): {"body": "stone", "shelf": rng.sample(range(40), 3), "year": n % 50} for n in range(200)}
    documents["alone"] = {"body": "stone", "shelf": list(range(30)), "year": 99}
    index = make_index(None, documents, library.MAPPINGS, number_of_shards=3)
    few = {"terms": {"field": "shelf", "size": 3, "shard_size": 4}}
    aggs = {
        "few": few,
        "late": {"terms": {"field": "year", "order": {"_key": "desc"}, "size": 2}, "aggs": {"few": few}},
    }
    assert engine.search(index, match("stone", aggs=aggs)).json["aggregations"]["few"]["doc_count_error_upper_bound"]
    agreed_until(COMPOSED, eager, engine, index, lambda: match("stone", aggs=aggs))


def test_a_fuzzy_word_has_its_own_scores_in_a_large_segment(engine, eager, make_index):
    """The engine scores a disjunction in windows of documents, and each window in its own way."""
    rng = random.Random(4)
    rare = ["falcon"] * 6 + ["falcons"]
    documents = {str(n): {"body": "x " * rng.randrange(9) + rng.choice(rare) * (n % 300 == 0)} for n in range(20_000)}
    index = make_index(None, documents, library.MAPPINGS)

    def fuzzy():
        return {"query": {"match": {"body": {"query": unseen("falcon"), "fuzziness": 1}}}, "size": 70}

    agreed_until(COMPOSED, eager, engine, index, fuzzy)


def test_words_that_expand_to_a_common_term_are_left_to_the_engine(engine, eager, make_index):
    texts = ["fast", "fast", "fast car", "cash", "cast", "hill", "bell"]
    index = make_index(None, {str(n): {"body": text} for n, text in enumerate(texts)}, library.MAPPINGS)

    def fuzzy(text):
        return {"query": {"match": {"body": {"query": unseen(text), "fuzziness": 1}}}}

    agreed_until(COMPOSED, eager, engine, index, lambda: fuzzy("hill bell"))
    assert {agreed(eager, engine, index, fuzzy("fast cash")) for _ in range(5)} == {"fwd=miss"}


def test_a_phrase_whose_words_never_meet_and_a_keyword_that_no_document_has_need_no_request(engine, eager, make_index):
    documents = {"1": {"body": "stone river", "shelf": "a"}, "2": {"body": "glass", "shelf": "stone glass"}}
    index = make_index(None, documents, library.MAPPINGS)

    def search(text):
        phrase, anywhere = (
            {"match_phrase": {"body": text}},
            {"multi_match": {"query": text, "fields": ["body", "shelf"]}},
        )
        return {"query": {"bool": {"should": [phrase, anywhere]}}}

    for word in ("stone", "river", "glass"):
        agreed_until(COMPOSED, eager, engine, index, lambda word=word: search(unseen(word)))
    assert agreed(eager, engine, index, search("glass river")) == COMPOSED
    assert agreed(eager, engine, index, search("stone glass")) == "fwd=partial; detail=composed"
    assert agreed(eager, engine, index, search("stone river")) == "fwd=partial; detail=composed"


def test_items_are_composed_side_by_side(engine, eager, make_index):
    index, rng = make_index(None, library.documents(), library.MAPPINGS), random.Random(5)

    def are_composed():
        items = [({"index": index}, SHAPES[name](some_text(rng))) for name in ("facets", "no hits")]
        proxied, direct = eager.msearch(items), engine.msearch(items)
        assert proxied.answer["responses"] == list(map(approximately, direct.answer["responses"]))
        return proxied.served == COMPOSED

    eventually(are_composed, 30)


def test_the_status_page_names_what_keeps_a_template_from_being_composed(start_proxy, make_index):
    proxy, index = start_proxy(), make_index(None, library.documents(30), library.MAPPINGS)
    proxy.warm(index, match("falcon", collapse={"field": "shelf", "inner_hits": {"name": "all"}}))
    proxy.warm(index, match("falcon", size=0, aggs={"a": {"cardinality": {"field": "shelf"}}}))
    proxy.warm(index, match("falcon", sort=[{"shelf": "desc"}]))
    page = proxy.admin.ok("GET", "/status").body.decode()
    assert "match (body), sort (shelf)" in page
    assert f"{index}/_search: match, collapse" in page and "a cardinality aggregation" in page
    assert "from the cache" in page and "falcon" not in page

"""Highlights and filtered sources that are made from whole documents."""

import json
import random
from collections import Counter

import pytest

from tests.conftest import Proxy
from tests.differential.indices import some_of
from tests.support import library, prose
from tests.support.composing import COMPOSED, agreed, agreed_until, explained, match
from tests.support.forked import eagerly, forked_sidecar
from tests.support.http import eventually

pytestmark = [pytest.mark.xdist_group("highlights"), pytest.mark.not_on("elasticsearch")]

BODY = {"highlight": {"fields": {"body": {}}}}
RANKED_BY_THE_ENGINE = "fwd=partial; detail=snippets"
TEXT = {"type": "text"}
ANALYSIS = {"analyzer": {"own": {"tokenizer": "standard", "filter": ["lowercase", "asciifolding", "stop", "kstem"]}}}
MAPPINGS = {
    "properties": {
        "title": TEXT | {"fields": {"raw": {"type": "keyword"}}, "store": True},
        "body": TEXT | {"fields": {"own": TEXT | {"analyzer": "own"}}},
        "part": {"properties": {"text": TEXT | {"analyzer": "french", "index_options": "offsets"}}},
        "note": TEXT | {"term_vector": "with_positions_offsets"},
        "year": {"type": "integer"},
        "rest": {"type": "object", "enabled": False},
    }
}
FIELDS = ["title", "body", "body.own", "part.text", "note"]
PATTERNS = ["title", "rest", "rest.a", "rest.*", "*.b", "r*", "rest.a.b", "*a", "part.text", "nothing", "*"]


@pytest.fixture(scope="module")
def eager(node):
    config = {"verification": {"share": 0}, "background": {"share": 1}, "freshness": {"poll_interval": "50ms"}}
    with forked_sidecar(node.url, eagerly(config)) as running:
        yield Proxy(running).with_kernels()
        assert "Traceback" not in (log := running.log.read_text()), log[:3000]


@pytest.fixture
def index(make_index):
    return make_index(None, library.documents(), library.MAPPINGS)


def pages(proxy, **by):
    return proxy.admin.metric("sidecar_highlighted_pages_total", **by)


def hits(proxy):
    return proxy.admin.metric("sidecar_hits_shown_total", source="highlighter")


def until_highlighted_here(proxy, engine, index, make):
    before = pages(proxy, by="sidecar")
    eventually(lambda: agreed(proxy, engine, index, make()) and pages(proxy, by="sidecar") > before, 60)


def loads_of(proxy, index):
    return [load for load in proxy.admin.ok("GET", "/details").json["loads"] if index in json.dumps(load).split('"')]


def anything(rng, depth=0):
    kind = rng.randrange(4 if depth < 3 else 2)
    if kind == 2:
        return [anything(rng, depth + 1) for _ in range(rng.randrange(3))]
    if kind == 3:
        return {name: anything(rng, depth + 1) for name in rng.sample(["a", "b", "a.b", "é", "zeta"], rng.randrange(4))}
    return rng.choice([None, True, 7, -(10**20), "x\n😀", 1.10, 1e7, 2.5e-5, rng.random(), -0.0])


def document(rng):
    def values():
        return rng.choice(
            [prose.text(rng, 60)] * 4 + [[prose.text(rng, 9), None, "", prose.text(rng, 30)], [["a"], "of"], None]
        )

    part = rng.choice([{"part": [{"text": values()}, {"text": values()}]}, {"part.text": values()}])
    rest = {name: anything(rng) for name in ("a", "b", "a.b")}
    return {"title": prose.text(rng, 4), "body": values(), "note": values(), "year": 2000, "rest": rest} | part


def template(rng):
    fields = {name: some_of(rng, {"number_of_fragments": [0, 1]}, 0.2) for name in rng.sample(FIELDS, 2)}
    highlight = prose.options(rng) | {"fields": rng.choice([fields, fields, {"*": {}}, [{"body*": {}}, {"no": {}}]])}
    sources = [False, "title", rng.sample(PATTERNS, 2), {"includes": rng.sample(PATTERNS, 2), "excludes": "rest.a"}]
    shown = some_of(rng, {"_source": [*sources, {"excludes": rng.sample(PATTERNS[:-1], 2)}]}, 0.8)
    others = {"sort": [["year", "_doc"]], "fields": [["year"]], "aggs": [{"y": {"max": {"field": "year"}}}]}
    searched, conditions = rng.sample(FIELDS, 2), some_of(rng, {"filter": [{"range": {"year": {"gte": 1999}}}]}, 0.3)
    conditions |= some_of(rng, {"must_not": [{"exists": {"field": "rest"}}, {"match": {"body": "42"}}]}, 0.2)
    rest = {"highlight": highlight, "size": 4} | shown | some_of(rng, others, 0.1)
    return lambda words: (
        {"query": {"bool": {"must": {"multi_match": {"query": words, "fields": searched}}} | conditions}} | rest
    )


@pytest.mark.differential
@pytest.mark.parametrize("shards", [pytest.param(1, marks=pytest.mark.matrix), 3])
def test_any_options_fields_and_source_filters_give_the_engines_hits(engine, eager, make_index, shards):
    rng, served = random.Random(shards), Counter()
    documents = {n: document(rng) for n in range(150)}
    index = make_index(None, documents, MAPPINGS, analysis=ANALYSIS, number_of_shards=shards)
    until_highlighted_here(eager, engine, index, lambda: match("42", **BODY, size=1))
    before = pages(eager), hits(eager)
    for make in (template(rng) for _ in range(25)):
        served.update(agreed(eager, engine, index, make(prose.query(rng))) for _ in range(8))
    assert pages(eager) - before[0] > 80 and hits(eager) - before[1] > 200 and served[RANKED_BY_THE_ENGINE], served


@pytest.mark.differential
def test_one_stored_document_serves_every_filter_of_its_source_in_the_engines_order(engine, eager, make_index):
    rng = random.Random(1)
    documents = {n: {"body": "river", "rest": {name: anything(rng) for name in "abcdefghijklmn"}} for n in range(10)}
    index = make_index(None, documents, MAPPINGS, analysis=ANALYSIS)
    eventually(lambda: agreed(eager, engine, index, match("river")) and "'loaded'" in str(loads_of(eager, index)))
    for _ in range(40):
        names = rng.sample(PATTERNS, 4)  # OpenSearch 3 refuses a name that is both included and excluded.
        source = {"includes": names[: rng.randrange(3)], "excludes": names[2 : 2 + rng.randrange(3)]}
        agreed_until(COMPOSED, eager, engine, index, lambda source=source: match("river", _source=source))
        body = match("river", _source=source)
        ours, engines = (json.loads(each.search(index, body).body, parse_float=str) for each in (eager, engine))
        assert json.dumps(ours["hits"]) == json.dumps(engines["hits"])
    assert len(loads_of(eager, index)) == 1


def test_a_new_highlighted_search_needs_no_request(engine, gateway, start_proxy, index):
    proxy = start_proxy(gateway.url, eager=True)
    until_highlighted_here(proxy, engine, index, lambda: match("violin stone", **BODY))
    agreed_until(COMPOSED, proxy, engine, index, lambda: match("violin stone", **BODY))
    eventually(lambda: proxy.search(index, match("stone", **BODY)) and "'loaded'" in str(loads_of(proxy, index)))
    gateway.seen.clear()
    assert agreed(proxy, engine, index, match("stone violin", **BODY, **{"from": 30})) == COMPOSED
    assert all(b'"stored_fields":"_none_"' in seen.body for seen in gateway.searches)  # Lists, in the background.


def test_the_engine_ranks_what_is_not_composed_and_highlights_only_the_refused_hits(
    engine, gateway, start_proxy, make_index
):
    index = make_index(None, {0: {"body": "A river."}, 1: {"body": "Riverไทย, river."}, 2: {"body": "River, river."}})
    proxy, sorted_by = start_proxy(gateway.url, eager=True), {"sort": ["_score", "_doc"]}
    until_highlighted_here(proxy, engine, index, lambda: match("a", **BODY, **sorted_by))
    for number in range(5):  # The first rankings are asked for apart, to time them.
        proxy.search(index, match(f"a w{number}", **BODY, **sorted_by))
    gateway.seen.clear()
    assert agreed(proxy, engine, index, match("river", **BODY, **sorted_by)) == RANKED_BY_THE_ENGINE
    sent = [json.loads(seen.body) for seen in gateway.searches]
    assert ["highlight" in body for body in sent] == [False, True] and '"values": ["1"]' in json.dumps(sent[1])


def test_a_vocabulary_is_made_when_first_needed_and_counted(engine, start_proxy, index):
    proxy, prose_too = start_proxy(eager=True), {"highlight": {"fields": {"prose": {}}}}
    until_highlighted_here(proxy, engine, index, lambda: match("river", **BODY))
    before = proxy.admin.metric("sidecar_store_bytes", store="words")
    until_highlighted_here(proxy, engine, index, lambda: match("running", "prose", **prose_too))
    assert proxy.admin.metric("sidecar_store_bytes", store="words") > before + 16_000


def test_the_tokens_of_documents_that_were_never_shown_are_learned_in_the_background(engine, eager, make_index):
    documents = {str(n): {"prose": f"Common river. Only{n}ers was Here{n}."} for n in range(200)}
    index, shown = make_index(None, documents, library.MAPPINGS), {"highlight": {"fields": {"prose": {}}}}
    for number in range(40):
        agreed(eager, engine, index, match(f"river only{number % 20}ers", "prose", size=2, **shown))
    agreed_until(COMPOSED, eager, engine, index, lambda: match("river", "prose", size=2, **shown))
    eventually(lambda: not eager.admin.metric("sidecar_background_tasks"))
    served = [agreed(eager, engine, index, match(f"only{n}ers", "prose", **shown)) for n in range(100, 200)]
    assert COMPOSED in served


def test_a_text_that_is_too_long_for_the_engine_fails_alike(engine, eager, make_index):
    documents = {0: {"body": "river " * 20}, 1: {"body": "stone"}}
    index = make_index(None, documents, library.MAPPINGS, **{"highlight.max_analyzed_offset": 50})
    until_highlighted_here(eager, engine, index, lambda: match("stone", **BODY))
    assert eager.search(index, body := match("river", **BODY)).status == engine.search(index, body).status == 400


@pytest.mark.parametrize(
    ("more", "why"),
    [
        ({"highlight": {"type": "plain", "fields": {"body": {}}}}, "a highlight option"),
        ({"query": {"match_phrase": {"body": "the river"}}}, "the places of words"),
        ({"query": {"prefix": {"body": "riv"}}}, "cannot be taken apart"),
        ({"query": {"bool": {"must": match("river")["query"], "filter": match("stone")["query"]}}}, "a filter's terms"),
    ],
)
def test_explain_says_why_the_engine_highlights(engine, eager, index, more, why):
    body = match("river", **BODY) | more
    eventually(lambda: agreed(eager, engine, index, body) and why in explained(eager, index, body | {"size": 30}))


def test_probation_catches_a_highlighter_that_cuts_differently(engine, start_proxy, index):
    proxy = start_proxy(eager=True, altered=["with_other_fragments"], verification={"share": 1e-9})
    rng = random.Random(1)

    def is_caught():
        agreed(proxy, engine, index, match(library.words(rng, 2), **BODY))
        return proxy.admin.metric("sidecar_verifications_total", result="mismatch")

    eventually(is_caught, 60)
    assert all(is_caught() for _ in range(20)) and "no client saw" in proxy.log.read_text()


UNLIKE_THEIR_SOURCE = {
    "body": TEXT | {"index_prefixes": {}, "fields": {"a": TEXT | {"fields": {"b": TEXT}}}},
    "off": {"enabled": False, "properties": {"a": TEXT | {"index_options": "offsets"}, "b": TEXT | {"store": True}}},
    "copy": TEXT,
    "note": TEXT | {"copy_to": "copy"},
    "price": {"type": "integer", "doc_values": False},
}


@pytest.mark.parametrize(
    ("field", "more"),
    [
        *((field, {}) for field in ("off.a", "off.b", "copy", "body._index_prefix", "body.a.b")),
        ("body", {"filter": {"exists": {"field": "price"}}}),
    ],
)
def test_what_the_engine_highlights_from_elsewhere_than_the_source_is_alike(engine, eager, make_index, field, more):
    text = "The river runs to rivers at a price."
    documents = {0: {"body": text, "off": {"a": text, "b": text}, "note": text, "price": 1}}
    index = make_index(None, documents, {"properties": UNLIKE_THEIR_SOURCE})
    until_highlighted_here(eager, engine, index, lambda: match("river", **BODY))
    for _ in range(4):
        query = {"bool": {"must": match("river")["query"]} | more}
        agreed(
            eager, engine, index, {"query": query, "highlight": {"require_field_match": False, "fields": {field: {}}}}
        )

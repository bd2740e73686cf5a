"""Searches and documents at which the engine behaves otherwise than at the ordinary ones of their kind."""

import json

import pytest

from sidecar.query.comparison import difference
from sidecar.query.messages import Reply
from tests.conftest import Proxy
from tests.support.composing import COMPOSED, agreed, agreed_until, match, unseen
from tests.support.forked import eagerly, forked_sidecar
from tests.support.http import eventually, ndjson

TEXT = {"type": "text"}
MAPPINGS = {
    "properties": {
        "title": TEXT,
        "body": TEXT,
        "day": {"type": "date"},
        "n": {"type": "integer"},
        "name": {"type": "keyword"},
        "stocked": {"type": "boolean"},
        "available": {"type": "alias", "path": "stocked"},
    }
}
ANIMALS = {
    "1": {"title": "zebra", "body": "a zebra and a lion", "day": "2020-01-01", "n": 3, "name": "Ant"},
    "2": {"title": "lion", "body": "a zebra grazes", "day": "2020-04-29", "n": 5, "name": "bee"},
    "3": {"title": "zebra herd", "body": "zebra", "day": "2020-04-28", "n": 8},
}
BOTH_FIELDS = {"highlight": {"fields": {"title": {}, "body": {}}}}


@pytest.fixture(scope="module")
def eager(node):
    config = {"freshness": {"poll_interval": "50ms"}, "background": {"share": 1}, "verification": {"share": 0}}
    with forked_sidecar(node.url, eagerly(config)) as sidecar:
        yield Proxy(sidecar).with_kernels()
        assert "Traceback" not in sidecar.log.read_text()


@pytest.fixture(scope="module")
def animals(make_index):
    return make_index(None, ANIMALS, MAPPINGS)


@pytest.fixture
def check(eager, engine):
    def check(index, ordinary, *odd):
        """Each makes a search. Once the first is composed, the others come often enough to be composed too."""
        agreed_until(COMPOSED, eager, engine, index, ordinary)
        for make in odd:
            for _ in range(6):
                body = make()
                direct, proxied = (client.search(index, body) for client in (engine, eager))
                assert not difference(*(Reply(each.status, (), each.body) for each in (direct, proxied))), body

    return check


def text(field, words):
    return {"match": {field: unseen(words)}}


def required_by_an_optional_clause(part, outer="zebra", inner="zebra", field="title"):
    optional = {"bool": {"must": [text("body", inner), part]}}
    return {"query": {"bool": {"should": [text(field, outer), optional]}}} | BOTH_FIELDS


@pytest.mark.parametrize(
    "part",
    [
        {"range": {"day": {"gte": "2021-01-01"}}},
        {"term": {"unmapped": 1}},
        {"terms": {"n": []}},
        {"match_none": {}},
        {"bool": {"should": [{"exists": {"field": "unmapped"}}]}},
    ],
    ids=json.dumps,
)
def test_a_clause_that_a_shard_drops_is_not_highlighted(check, animals, part):
    def ordinary():
        return required_by_an_optional_clause(text("title", "zebra"))

    check(animals, ordinary, lambda: required_by_an_optional_clause(part))


def test_a_stored_snippet_does_not_stand_for_one_of_the_same_terms_in_a_dropped_clause(eager, engine, make_index):
    index = make_index(None, {"1": ANIMALS["1"]}, MAPPINGS | {"_source": {"excludes": ["name"]}})
    for words in (("zebra", "lion"), ("lion", "zebra")):

        def search(words=words):
            return required_by_an_optional_clause({"match_none": {}}, *words, field="body")

        eventually(lambda search=search: "composed" in agreed(eager, engine, index, search()), 30)


def test_a_document_that_stands_for_many_counts_so_in_a_filter_aggregation(check, eager, engine, make_index):
    def search():
        return match("zebra", aggs={"small": {"filter": {"range": {"n": {"lt": 4}}}}})

    index = make_index(None, ANIMALS, MAPPINGS)
    check(index, search)
    eager.ok("PUT", f"/{index}/_doc/4?refresh=true", {"body": "zebra", "n": 1, "_doc_count": 40})
    assert engine.search(index, search()).json["aggregations"]["small"]["doc_count"] == 41
    check(index, lambda: match("zebra"), search)


def test_a_document_that_stands_for_two_does_not_hide_the_deletion_of_its_neighbour(check, eager, make_index):
    documents = {str(n): {"body": "zebra" if n < 3 else "lion"} for n in range(1200)}
    index = make_index(None, documents | {"0": {"body": "zebra", "_doc_count": 2}}, MAPPINGS)
    for deleted in ("500", "1"):
        check(index, lambda: match("zebra"))
        eager.ok("DELETE", f"/{index}/_doc/{deleted}?refresh=true")
    check(index, lambda: match("zebra"))


def test_clauses_on_a_boolean_score_by_the_documents_that_are_written_later(check, eager, make_index):
    index = make_index(None, {key: each | {"stocked": key == "1"} for key, each in ANIMALS.items()}, MAPPINGS)
    clauses = [
        {"terms": {"stocked": [True]}},
        {"terms": {"available": [True]}},
        {"range": {"stocked": {"gte": True, "lte": True}}},
    ]
    for number in range(3):
        for clause in clauses:
            check(index, lambda clause=clause: {"query": {"bool": {"must": text("body", "zebra"), "should": clause}}})
        eager.ok("PUT", f"/{index}/_doc/new{number}?refresh=true", {"body": "lion", "stocked": True})


@pytest.mark.differential
@pytest.mark.parametrize("more", [{"size": 0}, {"size": 1}, {"size": 1, "sort": ["n"]}], ids=json.dumps)
def test_a_total_that_just_reaches_its_threshold_has_the_engines_relation(check, engine, make_index, more):
    index = make_index(None, ANIMALS, MAPPINGS)
    engine.ok("PUT", f"/{index}/_doc/4?refresh=true", {"body": "horse", "n": 1})
    check(index, lambda: match("lion grazes"), lambda: match("lion grazes", track_total_hits=2, **more))


def test_an_address_is_not_cut_into_words_at_its_spaces(check, make_index):
    addresses = ['"front desk"@example.org', '"front desk".b@example.org', "me@[front desk]", "example.org. desk"]
    texts = [*(f"write to {each}" for each in addresses), "the front desk"]
    index = make_index(
        None,
        {str(n): {"body": each} for n, each in enumerate(texts)},
        {"properties": {"body": TEXT | {"analyzer": "mail"}}},
        analysis={"analyzer": {"mail": {"tokenizer": "uax_url_email"}}},
    )
    check(index, lambda: match("front desk"), *(lambda each=each: match(each) for each in addresses))


@pytest.mark.parametrize("options", [{"store": True}, {"term_vector": "with_positions_offsets"}, {}], ids=json.dumps)
def test_a_value_under_a_key_that_ends_in_a_dot_is_highlighted_as_the_engine_does(check, make_index, options):
    field = TEXT | options
    sources = [
        {"body": "a lion", "a": {"b": "a lion"}},
        {"body.": "a zebra grazes"},
        {"body": "zebra one", "body..": "zebra two"},
        {"a.": {"b": "zebra three"}},
        {"a": {"b.": "zebra four"}},
        {"a.b.": "zebra five"},
    ]
    mappings = {"properties": {"body": field, "a": {"properties": {"b": field}}}}
    index = make_index(None, {str(n): each for n, each in enumerate(sources)}, mappings)

    def search(word):
        query = {"multi_match": {"query": unseen(word), "fields": ["body", "a.b"]}}
        return {"query": query, "highlight": {"fields": {"body": {}, "a.b": {}}}}

    check(index, lambda: search("lion"), lambda: search("zebra"))


def test_a_new_document_is_found_under_an_object_whose_key_ends_in_a_dot(check, eager, engine, make_index):
    documents = {str(n): {"a": {"b": "lion" + " cub" * n}} for n in range(6)}
    index = make_index(None, documents, {"properties": {"a": {"properties": {"b": TEXT}}}}, refresh_interval=-1)
    for number, source in enumerate([{"a": {"b": "lion"}}, {"a": {"b": "zebra"}}, {"a.": {"b": "zebra"}}]):
        check(index, lambda: match("zebra lion", "a.b"))
        # Versions that are replaced at once keep the statistics from showing that the last one's terms were missed.
        versions = [*[{"a": {"b": "horse"}}] * 2, source]
        lines = (line for each in versions for line in ({"index": {"_id": f"new{number}"}}, each))
        engine.ok("POST", f"/{index}/_bulk", ndjson(lines))
        eager.ok("POST", f"/{index}/_refresh")
    check(index, lambda: match("zebra lion", "a.b"))


@pytest.mark.parametrize(
    ("mapping", "value", "bound"),
    [
        ({"type": "integer"}, 3, 3.5),
        ({"type": "long"}, 0, 0.5),
        ({"type": "integer"}, 2**31 - 1, 3),
        ({"type": "scaled_float", "scaling_factor": 10}, 3.5, 3.52),
        ({"type": "float"}, 0.7, 0.7),
    ],
    ids=json.dumps,
)
def test_a_range_facet_counts_as_the_engine_does_in_a_segment_that_matches_whole(
    check, make_index, mapping, value, bound
):
    index = make_index(None, {"1": {"body": "zebra", "n": value}}, {"properties": {"body": TEXT, "n": mapping}})
    split = {"range": {"field": "n", "ranges": [{"to": bound}, {"from": bound}]}}
    check(
        index,
        lambda: match("zebra", aggs={"n": {"value_count": {"field": "n"}}}),
        lambda: match("zebra", aggs={"n": split}),
    )


def test_a_sort_fails_if_a_shards_last_hit_lacks_a_date_that_its_format_needs(check, engine, make_index):
    documents = {str(n): {"body": "zebra"} for n in range(24)}
    for n in range(4):
        documents[str(n)] = {"body": "zebra lion", "day": f"2020010{n + 1}T000000Z"}
    mappings = {"properties": {"body": TEXT, "day": {"type": "date", "format": "basic_date_time_no_millis"}}}
    index = make_index(None, documents, mappings, number_of_shards=2)

    def newest(word):
        return match(word, size=4, sort=[{"day": "desc"}])

    assert engine.search(index, newest("zebra")).status == 500
    check(index, lambda: newest("lion"), lambda: newest("zebra"))


def test_a_deeper_window_does_not_hide_that_a_shard_fails_on_the_page(engine, start_proxy, make_index):
    properties = MAPPINGS["properties"] | {"day": {"type": "date", "format": "basic_date_time_no_millis"}}
    documents = {str(n): {"body": "zebra", "name": str(n)} for n in range(8)}
    index = make_index(None, documents, {"properties": properties}, number_of_shards=2)
    proxy, search = start_proxy(prefetch={"pages": 3}), match("zebra", sort=[{"day": "desc"}, "name"])
    assert engine.search(index, search | {"size": 3}).json["_shards"]["failed"]
    proxy.warm(index, search | {"size": 9})
    agreed(proxy, engine, index, search | {"size": 3})


@pytest.mark.differential
def test_a_factor_too_small_for_a_float_gives_the_engines_score(check, animals):
    def scored(word, *functions):
        query = {"match": {"body": {"query": unseen(word), "boost": 30}}}
        return {"query": {"function_score": {"query": query, "functions": functions}}}

    decay = {"gauss": {"day": {"origin": "2020-04-29", "scale": "10d"}}}
    check(animals, lambda: scored("grazes", decay), lambda: scored("lion", decay))
    check(animals, lambda: scored("lion", {"weight": 2}), lambda: scored("lion", {"weight": 1e-23}, {"weight": 5e-23}))


@pytest.mark.differential
def test_a_missing_value_in_capitals_is_a_value(check, animals):
    def by_name(missing):
        return match("zebra", sort=[{"name": {"order": "ASC", "missing": missing}}])

    check(animals, lambda: by_name("_last"), lambda: by_name("_LAST"), lambda: by_name("_First"))


def test_an_inner_aggregation_may_be_named_like_a_member_of_its_bucket(eager, engine, check, animals):
    def search(outer, name):
        return match("zebra", aggs={"outer": outer | {"aggs": {name: {"max": {"field": "n"}}}}})

    def members(response):
        return dict(json.loads(response.body, object_pairs_hook=list))["aggregations"]

    terms, ranges = {"terms": {"field": "day"}}, {"range": {"field": "n", "ranges": [{"from": 1, "to": 9}]}}
    for outer, names in ((terms, ["key", "key_as_string", "doc_count"]), (ranges, ["key", "from", "to"])):
        check(animals, lambda outer=outer: search(outer, "most"))
        for name in names * 3:
            body = search(outer, name)
            assert members(eager.search(animals, body)) == members(engine.search(animals, body))


def test_the_times_of_phases_are_shown_while_the_engine_shows_them_and_never_count_as_a_mismatch(
    engine, start_proxy, animals
):
    proxy = start_proxy(eager=True, verification={"share": 1, "probation": 2}, background={"share": 1})
    proxy.with_kernels()

    def is_composed():
        proxied, direct = (client.search(animals, match("zebra lion")) for client in (proxy, engine))
        assert list(proxied.json) == list(direct.json)
        assert list(proxied.json.get("phase_took", ())) == list(direct.json.get("phase_took", ()))
        return proxied.served == COMPOSED

    try:
        for is_shown in (None, True, None):
            proxy.ok("PUT", "/_cluster/settings", {"transient": {"search.phase_took_enabled": is_shown}})
            eventually(is_composed, 30)
    finally:
        engine.ok("PUT", "/_cluster/settings", {"transient": {"search.phase_took_enabled": None}})
    assert proxy.admin.metric("sidecar_verifications_total", result="agreed")
    assert not proxy.admin.metric("sidecar_verifications_total", result="mismatch")


LARGE = {
    "values": {"query": {"terms": {"n": list(range(10_000))}}},
    "flags": {"query": {"terms": {"stocked": [True] * 10_000}}},
    "clauses": {"query": {"bool": {"should": [{"term": {"n": n}} for n in range(1000)]}}},
    "fields": {"query": {"multi_match": {"query": "now", "fields": [f"f{n}" for n in range(1000)] * 10}}},
    "scripts": {"script_fields": {f"s{n}": {"script": "1" + " " * 3000 + "+1"} for n in range(20)}},
}


@pytest.mark.parametrize("kind", LARGE)
def test_a_search_that_would_take_long_to_read_goes_to_the_engine_unread(eager, engine, animals, kind):
    assert agreed(eager, engine, animals, LARGE[kind]) == "fwd=bypass; detail=too-large"


def test_a_filter_of_a_thousand_values_is_cached(eager, animals):
    assert eager.warm(animals, {"query": {"terms": {"n": list(range(1000))}}}).ids == list(ANIMALS)


def test_items_that_would_take_long_to_read_together_are_partly_left_to_the_engine(eager, engine, animals):
    items = [({"index": animals}, {"query": {"terms": {"n": list(range(n, 1000))}}}) for n in range(12)]
    before = eager.admin.metric("sidecar_bypasses_total", reason="too-large")
    assert eager.msearch(items).answer == engine.msearch(items).answer
    assert 0 < eager.admin.metric("sidecar_bypasses_total", reason="too-large") - before < len(items)


def test_a_very_long_page_of_highlights_is_the_engines(eager, engine, animals):
    def search(size):
        return match("zebra", size=size, highlight={"fields": {"body": {}}})

    agreed_until(COMPOSED, eager, engine, animals, lambda: search(200))
    assert agreed(eager, engine, animals, search(1000)) == "fwd=miss"

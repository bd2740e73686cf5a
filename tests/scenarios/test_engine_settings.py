"""Settings and histories under which the engine does not do what one would assume."""

import itertools
import time

import pytest

from tests.conftest import Proxy
from tests.support import library
from tests.support.composing import COMPOSED, agreed, agreed_until, approximately, match, unseen
from tests.support.forked import eagerly, forked_sidecar
from tests.support.http import eventually, ndjson, wait_one_poll

pytestmark = pytest.mark.differential

DUNES = {str(n): {"t": text} for n, text in enumerate(["dune", "dunes", "the dunes run", "dune running", "The Dune"])}
STEMMED_SEARCH = {"analyzer": {"default_search": {"type": "english"}}}
DATED = {"properties": {"@timestamp": {"type": "date"}, "n": {"type": "long"}, "body": {"type": "text"}}}
DAYS = {str(n): {"@timestamp": f"2024-01-{n + 1:02}", "n": n, "body": "red" + " lamp" * (n % 3)} for n in range(18)}


@pytest.fixture(scope="module")
def eager(node):
    """With no probation, and no other check that would hide a wrong answer."""
    settings = {"verification": {"share": 0}, "freshness": {"poll_interval": "50ms"}, "background": {"share": 1}}
    with forked_sidecar(node.url, eagerly(settings)) as running:
        yield Proxy(running).with_kernels()
        assert "Traceback" not in running.log.read_text()


@pytest.fixture
def set_for_cluster(engine):
    names = set()

    def change(settings):
        names.update(settings)
        engine.ok("PUT", "/_cluster/settings", {"persistent": settings})
        wait_one_poll()

    yield change
    if names:
        change(dict.fromkeys(names))


@pytest.mark.parametrize(
    ("analysis", "field"),
    [
        (STEMMED_SEARCH, {"analyzer": "standard"}),
        (STEMMED_SEARCH, {"analyzer": "whitespace"}),
        (STEMMED_SEARCH, {"analyzer": "standard", "search_analyzer": "standard"}),
        (STEMMED_SEARCH, {}),
        ({"analyzer": {"default": {"type": "english"}, "default_search": {"type": "whitespace"}}}, {}),
        ({"analyzer": {"default": {"type": "english"}}}, {"analyzer": "default", "search_analyzer": "simple"}),
        ({"analyzer": {"standard": {"type": "english"}}}, {"analyzer": "standard"}),
        ({"analyzer": {"standard": {"type": "english"}}}, {}),
    ],
)
@pytest.mark.not_on("elasticsearch")
def test_a_query_becomes_the_terms_that_the_engine_makes_of_it(engine, eager, make_index, analysis, field):
    index = make_index(None, DUNES, {"properties": {"t": {"type": "text"} | field}}, analysis=analysis)
    for text in ("dunes", "The Dunes running"):
        agreed_until(COMPOSED, eager, engine, index, lambda text=text: match(text, "t"))


@pytest.mark.parametrize("probation", [0, 10])
@pytest.mark.not_on("elasticsearch")
def test_probation_alone_catches_another_search_analyzer(engine, start_proxy, make_index, probation):
    mappings = {"properties": {"t": {"type": "text", "analyzer": "standard"}}}
    index, wrong = make_index(None, DUNES, mappings, analysis=STEMMED_SEARCH), []
    verification = {"share": 1e-9, "probation": probation}
    proxy = start_proxy(eager=True, altered=["blind_to_default_search"], verification=verification).with_kernels()

    def is_caught():
        body = match("dunes", "t")
        wrong.append(proxy.search(index, body).answer != approximately(engine.search(index, body).answer))
        return proxy.admin.metric("sidecar_verifications_total", result="mismatch")

    eventually(is_caught, 30)
    assert all(is_caught() for _ in range(30))
    assert any(wrong) == (not probation)


def test_probation_starts_anew_for_a_template_and_after_a_change_of_the_mapping(engine, start_proxy, make_index):
    index = make_index(None, library.documents(), library.MAPPINGS)
    proxy = start_proxy(eager=True, verification={"share": 1e-9}).with_kernels()

    def agreements_before_a_local_answer(**more):
        before = proxy.admin.metric("sidecar_verifications_total", result="agreed")
        eventually(lambda: "composed" in proxy.search(index, match("river stone", **more)).served)
        return proxy.admin.metric("sidecar_verifications_total", result="agreed") - before

    assert agreements_before_a_local_answer() >= 10 > agreements_before_a_local_answer()
    assert agreements_before_a_local_answer(_source=["title"]) >= 10
    proxy.ok("PUT", f"/{index}/_mapping", {"properties": {"new": {"type": "long"}}})
    assert agreements_before_a_local_answer() >= 10


def add_a_sub_field(engine, index):
    body = {"type": "text", "analyzer": "own", "fields": {"en": {"type": "text", "analyzer": "stop"}}}
    engine.ok("PUT", f"/{index}/_mapping", {"properties": {"body": body}})
    return "body.en"


def map_a_field_that_was_only_stored(engine, index):
    engine.ok("PUT", f"/{index}/_mapping", {"properties": {"note": {"type": "text"}}})
    return "note"


def change_the_analyzer(engine, index):
    engine.ok("POST", f"/{index}/_close")
    engine.ok("PUT", f"/{index}/_settings", {"analysis.analyzer.own.stopwords": "_none_"})
    engine.ok("POST", f"/{index}/_open?wait_for_active_shards=all")
    return "body"


@pytest.mark.parametrize("change", [add_a_sub_field, map_a_field_that_was_only_stored, change_the_analyzer])
def test_highlights_follow_the_source_where_the_postings_lack_its_terms(engine, eager, make_index, change):
    properties = {"title": {"type": "text"}, "body": {"type": "text", "analyzer": "own"}}
    index = make_index(
        None,
        {"old": {"title": "lamp", "body": "red or blue", "note": "red or blue"}},
        {"dynamic": False, "properties": properties},
        analysis={"analyzer": {"own": {"type": "standard", "stopwords": ["red", "blue"]}}},
    )
    field = change(engine, index)
    engine.ok("PUT", f"/{index}/_doc/new?refresh=true", {"body": "red blue", "note": "red blue"})
    time.sleep(0.5)
    texts, served = itertools.cycle(["lamp red", "lamp blue"]), []

    def has_composed_enough():
        query = {"multi_match": {"query": unseen(next(texts)), "fields": ["title", field]}}
        served.append(agreed(eager, engine, index, {"query": query, "highlight": {"fields": {field: {}}}}))
        return sum("composed" in each for each in served) >= 20

    eventually(has_composed_enough, 30)


@pytest.mark.only_on("elasticsearch-9")
def test_an_index_without_sequence_numbers_gets_only_whole_answers_and_says_so(node, engine, eager, make_index):
    documents = {str(n): {"body": f"word{n} " + "filler " * 700} for n in range(6)}
    settings = {"disable_sequence_numbers": True, "seq_no.index_options": "doc_values_only"}
    index = make_index(None, documents, {"properties": {"body": {"type": "text"}}}, **settings)
    for _ in range(3):
        eager.ok("POST", f"/{index}/_doc?refresh=true", {"body": "other"})
        served = {agreed(eager, engine, index, {"query": {"match": {"body": f"word{n % 6}"}}}) for n in range(12)}
        assert served <= {"fwd=miss", "fwd=stale", "hit; detail=result"}
    assert "keeps no sequence numbers" in eager.admin.ok("GET", "/details").body.decode()
    assert "keeps no sequence numbers" in eager.admin.ok("POST", f"/explain/{index}/_search", match("a")).body.decode()


@pytest.mark.parametrize("shards", [2, 3, 5])
def test_each_hit_is_placed_on_its_own_shard(engine, eager, make_index, shards):
    index = make_index(None, library.documents(), library.MAPPINGS, number_of_shards=shards)
    highlighted = {"highlight": {"fields": {"body": {}}}, "size": 40}
    agreed_until(COMPOSED, eager, engine, index, lambda: match("river stone", **highlighted))


@pytest.mark.only_on("segment-replication")
def test_a_replica_that_gets_its_segments_later_shows_them_within_a_poll(engine, eager, make_index):
    index, copies = make_index(None, {}, DATED), [f"?preference=p{number}" for number in range(6)]
    for total in range(1000, 7000, 1000):
        eager.send("POST", f"/{index}/_bulk?refresh=true", ndjson([{"index": {}}, {"body": "lamp"}] * 1000))

        def counts(client):
            return {client.ok("GET", f"/{index}/_count{copy}").json["count"] for copy in copies}

        counts(eager)
        eventually(lambda total=total: counts(eager) and counts(engine) == {total})
        time.sleep(0.05)
        assert counts(eager) == {total}


@pytest.mark.only_on("segment-replication")
def test_a_lookup_agrees_while_a_replica_lacks_the_newest_write(engine, eager, make_index):
    index = make_index(None, DAYS, DATED)
    for _ in range(4):  # Their primaries go to either node.
        rights = make_index(documents={"1": {"days": [1]}}, mappings={}, refresh_interval=-1)
        search = {"query": {"terms": {"n": {"index": rights, "id": "1", "path": "days"}}}, "sort": "n"}
        for days in ([2, 3], [4], [5, 6]):
            engine.ok("PUT", f"/{rights}/_doc/1", {"days": days})
            agreed(eager, engine, index, search)
            wait_one_poll()


@pytest.mark.only_on("segment-replication")
@pytest.mark.parametrize("copy", ["p0", "p1", "p2", "p3"])
def test_a_replica_that_is_sent_its_segments_loses_its_replaced_documents(engine, eager, make_index, copy):
    """Its `_segments` counts them as live. Some of these preferences choose a replica."""
    documents = {str(number): {"body": "river stone"} for number in range(60)}
    index, params = make_index(None, documents, DATED, number_of_shards=2), f"?preference={copy}"
    for number in range(5):
        eventually(lambda: agreed(eager, engine, index, match("river stone"), params) == COMPOSED, 30)
        eager.ok("PUT", f"/{index}/_doc/{number}?refresh=true", {"body": "oak"})


@pytest.mark.parametrize("sort", [{"@timestamp": "asc"}, {"@timestamp": "desc"}, {"n": "asc"}, {"n": "desc"}])
@pytest.mark.parametrize("pages", [1, 3])
def test_no_page_is_cut_out_of_a_tie_that_the_engine_breaks_by_the_window(engine, start_proxy, make_index, sort, pages):
    proxy, index = start_proxy(prefetch={"pages": pages}), make_index(None, {}, DATED, refresh_interval=-1)
    for key, day in enumerate("1112"):
        engine.ok("PUT", f"/{index}/_doc/{key}?refresh=true", {"@timestamp": f"2024-01-0{day}", "n": int(day)})
    time.sleep(0.5)
    for more in ({}, {"track_total_hits": False}):
        for start, size in ((0, 3), (0, 1), (1, 1), (0, 2), (2, 1), (0, 4), (1, 2)):
            agreed(proxy, engine, index, {"sort": [sort], "from": start, "size": size} | more)
    assert proxy.admin.metric("sidecar_searches_total", outcome="hit")


@pytest.mark.parametrize("block", ["read_only_allow_delete", "read_only"])
@pytest.mark.parametrize("where", ["cluster", "index"])
def test_shards_that_a_read_only_engine_skips_are_counted_alike(
    engine, eager, make_index, set_for_cluster, block, where
):
    index = make_index(None, DAYS, DATED, number_of_shards=3)

    def search():
        one_day = {"range": {"@timestamp": {"gte": "2024-01-18"}}}
        return {"query": {"bool": {"must": match("red lamp")["query"], "filter": one_day}}}

    agreed_until(COMPOSED, eager, engine, index, search)
    if where == "cluster":
        set_for_cluster({f"cluster.blocks.{block}": True})
    else:
        eager.ok("PUT", f"/{index}/_settings", {f"blocks.{block}": True})
    for _ in range(20):
        agreed(eager, engine, index, search())
    if where == "index":
        engine.ok("PUT", f"/{index}/_settings", {f"index.blocks.{block}": False})


@pytest.mark.parametrize("limit", [{"indices.query.bool.max_clause_count": 3}, {"action.search.shard_count.limit": 1}])
@pytest.mark.not_on("elasticsearch")
def test_a_search_over_the_clusters_limit_is_refused_alike(engine, eager, make_index, set_for_cluster, limit):
    index = make_index(None, library.documents(), library.MAPPINGS, number_of_shards=2)
    agreed_until(COMPOSED, eager, engine, index, lambda: match("the river stone garden"))
    set_for_cluster(limit)
    for _ in range(10):
        agreed(eager, engine, index, match("the river"))
        assert eager.search(index, match("the river stone garden")).status >= 400


@pytest.mark.parametrize(
    ("untracked", "params"),
    [
        ({"track_total_hits": -1}, ""),
        ({"track_total_hits": False}, ""),
        ({"track_total_hits": "false"}, ""),
        ({"track_total_hits": "-1"}, ""),
        ({}, "?track_total_hits=false"),
        ({}, "?track_total_hits=-1"),
        ({}, ""),
    ],
)
def test_a_page_after_a_hit_skips_the_same_shards(engine, start_proxy, make_index, untracked, params):
    index = make_index(None, {}, DATED, number_of_shards=2)
    lines = [line for key, day in DAYS.items() for line in ({"index": {"routing": "ac"[int(key) > 2]}}, day)]
    engine.ok("POST", f"/{index}/_bulk?refresh=true", ndjson(lines))
    proxy, body = start_proxy(prefetch={"pages": 3}), {"sort": [{"n": "asc"}], "size": 3} | untracked
    for _ in range(3):
        agreed(proxy, engine, index, body, params)
        body["search_after"] = engine.search(index, body, params).json["hits"]["hits"][-1]["sort"]


ODD_SOURCES = {
    "a lone surrogate": rb'{"body": "red \ud800 lamp"}',
    "a comment": b'{"body": "red lamp" /* note */}',
    "a byte order mark": b'\xef\xbb\xbf{"body": "red lamp"}',
    "a huge number": b'{"body": "red lamp", "n": 1e999}',
}


@pytest.mark.parametrize("source", ODD_SOURCES.values(), ids=ODD_SOURCES)
@pytest.mark.not_on("elasticsearch")
def test_a_source_that_is_not_strict_json_comes_as_written_and_is_no_fault(engine, start_proxy, make_index, source):
    index = make_index(None, DAYS, {"dynamic": False, "properties": {"body": {"type": "text"}}})
    engine.ok("PUT", f"/{index}/_doc/odd?refresh=true", source)
    proxy = start_proxy(eager=True, prefetch={"pages": 2}, verification={"share": 1}).with_kernels()
    for more in [{}, {"highlight": {"fields": {"body": {}}}}] * 10:
        body = match("red lamp", size=15, **more)
        for ask in (
            lambda client, body=body: client.search(index, body),
            lambda client, body=body: client.search(index, body, "?filter_path=hits.hits._source"),
            lambda client, body=body: client.msearch([({"index": index}, body)] * 2),
        ):
            assert len({ask(client).body.partition(b'"hits"')[2][:1500] for client in (engine, proxy, proxy)}) == 1
    assert not proxy.admin.metric("sidecar_faults_total") and '"level":"error"' not in proxy.log.read_text()


@pytest.mark.not_on("elasticsearch")
def test_a_token_cut_inside_a_surrogate_pair_is_no_fault(engine, eager, make_index):
    analysis = {
        "analyzer": {"own": {"tokenizer": "whitespace", "filter": ["short"]}},
        "filter": {"short": {"type": "truncate", "length": 3}},
    }
    documents = {"1": {"body": "ab𝒳 red"}, "2": {"body": "ab? red"}, "3": {"body": "ab𝒴"}}  # noqa: RUF001
    index = make_index(
        None, documents, {"properties": {"body": {"type": "text", "analyzer": "own"}}}, analysis=analysis
    )
    agreed_until(COMPOSED, eager, engine, index, lambda: match("red"))
    for _ in range(10):
        agreed(eager, engine, index, match(documents["1"]["body"]))
    assert not eager.admin.metric("sidecar_faults_total")


def test_making_and_deleting_indices_logs_no_warning(engine, start_proxy, make_index):
    proxy = start_proxy(freshness={"poll_interval": "10ms"})
    for number in range(8):
        engine.ok("PUT", f"/passing-{number}?wait_for_active_shards=0", {"settings": {"number_of_shards": 3}})
        for _ in range(8):
            proxy.search("passing-*")
        engine.ok("DELETE", f"/passing-{number}")
        eventually(lambda: "freshness-unknown" not in proxy.search("passing-*").served)
    assert "cannot be read" not in proxy.log.read_text()

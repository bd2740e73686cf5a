"""Composed answers against the engine's, and proof that they really were composed."""

import asyncio
import itertools
import json
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from sidecar.cluster import word_terms
from tests.conftest import Proxy
from tests.support import library
from tests.support.composing import approximately, composed, match, unseen
from tests.support.forked import forked_sidecar
from tests.support.gateway import Hold, refusal
from tests.support.http import eventually, wait_one_poll

TEXTS = [
    "stone",
    "the river of glass",
    "Garden, STONE stone",
    "of the of the river the of the of of of",
    "running café winter",
    "violin 東京 nowhere",
]
FILTER = [{"term": {"shelf": "a"}}, {"range": {"year": {"gte": 2002}}}]
SHAPES = {
    "or": lambda f, t: {"match": {f: t}},
    "and": lambda f, t: {"match": {f: {"query": t, "operator": "AND", "boost": 1.7}}},
    "minimum": lambda f, t: {"match": {f: {"query": t, "minimum_should_match": "2<70%"}}},
    "most_fields": lambda f, t: {"multi_match": {"query": t, "fields": ["title^2.5", f], "type": "most_fields"}},
    "best_fields": lambda f, t: {"multi_match": {"query": t, "fields": ["title^3", f], "tie_breaker": 0.3}},
    "best_fields and": lambda f, t: {"multi_match": {"query": t, "fields": ["title", f], "operator": "and"}},
    "simple": lambda f, t: {"simple_query_string": {"query": t, "fields": [f], "default_operator": "and"}},
    "simple fields": lambda f, t: {"simple_query_string": {"query": t, "fields": ["title^2", f]}},
    "simple fields and": lambda f, t: {
        "simple_query_string": {"query": t, "fields": ["title", f], "default_operator": "and"}
    },
    "query_string": lambda f, t: {"query_string": {"query": t, "default_field": f}},
    "query_string fields": lambda f, t: {
        "query_string": {"query": t, "fields": ["title^2", f], "default_operator": "AND"}
    },
    "filtered": lambda f, t: {
        "bool": {"must": {"match": {f: t}}, "filter": FILTER, "must_not": {"term": {"year": 2005}}}
    },
    "rank_feature": lambda f, t: {"bool": {"must": {"match": {f: t}}, "should": {"rank_feature": {"field": "fame"}}}},
    "two texts": lambda f, t: {"bool": {"should": [{"match": {f: t}}, {"match": {"title": t}}]}},
}
PAGES = [
    {},
    {"from": 7, "size": 20, "track_total_hits": 25},
    {"from": 400},
    {"track_total_hits": False},
    {"track_total_hits": True},
]


@pytest.fixture
def start_proxy(start_proxy):
    """With lists that are fetched term by term. On a slow machine, searches would pay for holding the index whole."""

    def started(*url, composition=None, **config):
        return start_proxy(*url, composition={"hold_whole": False} | (composition or {}), **config)

    return started


@pytest.fixture(scope="module")
def make_library(engine, make_index):
    def make(count=300, **settings):
        index = make_index(None, library.documents(count), library.MAPPINGS, **settings)
        for number in range(0, 60, 7):  # Deleted documents still count in the statistics.
            engine.ok("DELETE", f"/{index}/_doc/%C3%A9{number}")
        engine.ok("POST", f"/{index}/_refresh")
        return index

    return make


@pytest.fixture(scope="module")
def quick(node):
    with forked_sidecar(node.url, {"freshness": {"poll_interval": "50ms"}, "background": {"share": 1}}) as sidecar:
        yield Proxy(sidecar)
        assert "Traceback" not in sidecar.log.read_text()


@pytest.mark.parametrize(
    ("shards", "field", "highlights"),
    [
        (1, "body", True),
        (3, "prose", False),
        *(pytest.param(*each, marks=pytest.mark.matrix) for each in [(1, "prose", False), (3, "prose", True)]),
    ],
)
@pytest.mark.differential
def test_every_shape_is_composed_and_exact(engine, quick, make_library, shards, field, highlights):
    index, cases = make_library(number_of_shards=shards), []
    for (name, shape), (number, text) in itertools.product(SHAPES.items(), enumerate(TEXTS)):
        # Parsed word by word, a word of two terms or of none has rules of its own, and is left to the engine.
        if name == "rank_feature" and library.MAPPINGS["properties"]["fame"]["type"] != name:
            continue
        if not (name.startswith("simple") and ("東京" in text or (field == "prose" and "the" in text))):
            cases.append((name, shape, text, PAGES[(number + len(name)) % len(PAGES)]))

    def all_composed():
        for case in list(cases):
            _, shape, text, page = case
            body = (
                {"query": shape(field, unseen(text))}
                | page
                | ({"highlight": {"fields": {field: {}}}} if highlights else {})
            )
            proxied = quick.search(index, body)
            assert proxied.answer == approximately(engine.search(index, body).answer), (proxied.served, body)
            if proxied.served == "hit; detail=composed":
                cases.remove(case)
        return not cases

    # Whether a list comes in time, or in the background, depends on the engine's speed.
    deadline = time.monotonic() + 90
    while not all_composed() and time.monotonic() < deadline:
        eventually(lambda: quick.admin.metric("sidecar_background_tasks") == 0)
    assert [(name, text) for name, _, text, _ in cases] == [], quick.log.read_text()


def test_a_query_never_seen_needs_no_request_and_has_the_same_bits(engine, gateway, start_proxy, make_library):
    proxy, index = start_proxy(gateway.url), make_library(max_result_window=100)
    for word in ("the", "stone", "glass"):
        for start in (0, 50):
            composed(proxy, index, lambda word=word, start=start: match(word, size=50, **{"from": start}))
    gateway.seen.clear()
    new = match("glass the stone", size=3)
    proxied = proxy.search(index, new)
    assert (proxied.served, proxied.answer) == ("hit; detail=composed", engine.search(index, new).answer)
    items = [({"index": index}, match("stone glass", size=2))]
    assert proxy.msearch(items).answer == engine.msearch(items).answer
    assert not gateway.searches
    assert proxy.search(index, match("stone", **{"from": 95})).status == 400


def packed_fetches(gateway):
    return sum(seen.body.count(b"scripted_metric") for seen in gateway.searches)


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.differential
@pytest.mark.not_on("elasticsearch")
def test_packed_lists_have_the_same_bits_and_ties(engine, gateway, start_proxy, make_library, shards):
    index = make_library(2500, number_of_shards=shards)
    for number in range(100, 400, 9):  # The order of their sequence numbers is then not that of the documents.
        engine.ok("POST", f"/{index}/_update/%C3%A9{number}", {"doc": {"year": 1999}})
    engine.ok("POST", f"/{index}/_refresh")
    proxy = start_proxy(gateway.url, freshness={"poll_interval": "50ms"})
    composed(proxy, index, lambda: match("the of river"))
    for name in ("or", "best_fields", "filtered", "rank_feature"):
        before = packed_fetches(gateway)
        make = lambda name=name: {"query": SHAPES[name]("body", unseen(f"stone {len(name) * 'x'} light")), "size": 60}  # noqa: E731
        body, proxied = composed(proxy, index, make)
        assert proxied.answer == approximately(engine.search(index, body).answer)
        assert packed_fetches(gateway) > before


@pytest.mark.parametrize("allowed", [True, False])
def test_lists_are_fetched_as_hits_where_scripts_are_refused_or_off(
    engine, gateway, start_proxy, make_library, allowed
):
    async def refuse_scripts(seen):
        seen.body = seen.body.replace(b"return states;", b"no such script")

    index, gateway.before = make_library(2500), refuse_scripts
    proxy = start_proxy(gateway.url, composition={"scripts": allowed}, freshness={"poll_interval": "50ms"})
    body, proxied = composed(proxy, index, lambda: match("the of river"))
    assert proxied.answer == engine.search(index, body).answer
    assert packed_fetches(gateway) == ("does not run the script" in proxy.log.read_text()) == allowed


def test_a_frequent_term_set_changes_nothing(engine, start_proxy, make_library):
    index, quick = make_library(number_of_shards=2), start_proxy(eager=True)
    composed(quick, index, lambda: match("river stone garden"))
    entries = quick.admin.metric("sidecar_store_entries", store="lists")
    for text in ["river stone garden"] * 60 + ["stone river", "garden river stone violin"] * 10:
        body = match(text)
        assert quick.search(index, body).answer == engine.search(index, body).answer
    assert quick.admin.metric("sidecar_store_entries", store="lists") > entries + 1


@pytest.mark.differential
def test_totals_as_a_number_and_an_alias_with_a_filter(engine, quick, make_library):
    index, params = make_library(number_of_shards=2), "?rest_total_hits_as_int=true&preference=anyone"
    engine.ok("PUT", f"/{index}/_alias/{index}-b", {"filter": {"term": {"shelf": "b"}}})
    for target in (index, f"{index}-b"):
        body, proxied = composed(quick, target, lambda: match("the stone"), params)
        assert proxied.answer == engine.search(target, body, params).answer


def open_points_in_time(engine, index):
    return engine.ok("GET", f"/{index}/_stats/search").json["_all"]["total"]["search"]["open_contexts"]


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.differential
def test_a_missing_list_is_fetched_in_place_of_the_search_with_no_wait_for_a_poll(
    engine, gateway, start_proxy, make_library, shards
):
    index = make_library(number_of_shards=shards)
    proxy = start_proxy(gateway.url, freshness={"poll_interval": "1h"})
    composed(proxy, index, lambda: match("the river"))
    polls = gateway.before = Hold(lambda seen: not seen.is_search)
    for start, words in enumerate(["falcon", "Quartz?", "ember violin nowhere"]):
        gateway.seen.clear()
        body = match(f"river {words} the", **{"from": 5 * start})
        proxied = proxy.search(index, body)
        assert (proxied.served, proxied.answer) == ("fwd=partial; detail=composed", engine.search(index, body).answer)
        assert len(gateway.searches) == 1 and proxy.search(index, match(words)).served == "hit; detail=composed"
    polls.released = True


def test_searches_that_lack_the_same_list_share_one_request(engine, gateway, start_proxy, make_library):
    proxy, index = start_proxy(gateway.url), make_library()
    composed(proxy, index, lambda: match("the river"))
    hold = gateway.before = Hold(lambda seen: b'"pit"' in seen.body)
    bodies = [match("river falcon"), match("the falcon"), match("falcon")]
    with ThreadPoolExecutor(3) as pool:
        answers = [pool.submit(proxy.search, index, body) for body in bodies]
        eventually(lambda: hold.held and proxy.admin.metric("sidecar_searches_in_flight") == 3)
        hold.released = True
    for body, proxied in zip(bodies, (each.result() for each in answers), strict=True):
        assert (proxied.served, proxied.answer) == ("fwd=partial; detail=composed", engine.search(index, body).answer)
    assert hold.held == 1


def test_a_long_list_is_left_to_the_background(engine, start_proxy, make_index):
    documents = {str(n): {"body": f"common rare{n % 5000}"} for n in range(21_000)}
    index = make_index(None, documents, {"properties": {"body": {"type": "text"}}})
    proxy = start_proxy()
    composed(proxy, index, lambda: match("rare1"))
    assert proxy.search(index, match("common rare1")).served == "fwd=miss"
    body, proxied = composed(proxy, index, lambda: match("common rare1"))
    assert proxied.answer == engine.search(index, body).answer


def test_a_list_fetched_after_a_write_that_no_poll_has_seen_gives_no_mixed_answer(engine, start_proxy, make_library):
    proxy, index = start_proxy(freshness={"poll_interval": "1h"}), make_library()
    composed(proxy, index, lambda: match("the river"))
    before = engine.search(index, match("the river falcon")).answer
    engine.ok("PUT", f"/{index}/_doc/best?refresh=true", {"body": "river falcon the river"})
    _, proxied = composed(proxy, index, lambda: match("the river falcon"))
    assert proxied.answer == before != engine.search(index, match("the river falcon")).answer


@pytest.mark.differential
def test_a_point_in_time_is_closed_after_a_write_and_at_a_stop(engine, start_proxy, make_library):
    proxy, index = start_proxy(), make_library(number_of_shards=2)

    def write():
        """Only a search brings a reading of an index that is as quiet as this one."""
        proxy.ok("POST", f"/{index}/_doc?refresh=true", {"body": "stone"})
        proxy.warm(index, {"size": 1})

    for end in (write, proxy.process.terminate):
        composed(proxy, index, lambda: match("stone"))
        eventually(lambda: open_points_in_time(engine, index) == 2)  # The count has any search that is not over.
        end()
        eventually(lambda: open_points_in_time(engine, index) == 0)


def test_a_point_in_time_that_the_engine_has_lost_is_opened_again(engine, start_proxy, make_library):
    proxy, index = start_proxy(), make_library()
    composed(proxy, index, lambda: match("stone"))
    engine.ok("DELETE", "/_search/point_in_time/_all")
    body, proxied = composed(proxy, index, lambda: match("stone falcon"))
    assert proxied.answer == engine.search(index, body).answer and open_points_in_time(engine, index) == 1


def test_a_lost_point_in_time_is_opened_again_while_new_words_keep_coming(engine, gateway, start_proxy, make_library):
    async def note_openings(seen):
        openings.append(seen.endpoint == "point_in_time" and not seen.body)

    def is_opened_after_more_words():
        proxy.search(index, match(" ".join(f"word{next(numbers)}" for _ in range(100))))
        return any(openings)

    proxy, index = start_proxy(gateway.url, eager=True, freshness={"poll_interval": "1s"}), make_library()
    composed(proxy, index, lambda: match("stone"))
    openings, numbers, gateway.before = [], itertools.count(), note_openings
    engine.ok("DELETE", "/_search/point_in_time/_all")
    eventually(is_opened_after_more_words)


@pytest.mark.parametrize("refused", [["point_in_time"], ["_msearch"], ["point_in_time", "_msearch", "_analyze"]])
def test_a_caller_without_a_right_still_gets_exact_composed_answers(
    engine, gateway, start_proxy, make_library, refused
):
    async def refuse(seen):
        return refusal(403) if seen.endpoint in refused else None

    index, gateway.before = make_library(number_of_shards=2), refuse
    proxy = start_proxy(gateway.url, freshness={"poll_interval": "50ms"})
    for text in ("river stone", "falcon"):
        body, proxied = composed(proxy, index, lambda text=text: match(text))
        assert proxied.answer == engine.search(index, body).answer
        engine.ok("POST", f"/{index}/_doc?refresh=true", {"body": "river falcon"})
        wait_one_poll()
    assert proxy.search(index, body := match("it's stone")).answer == engine.search(index, body).answer


@pytest.mark.parametrize("status", [400, 403, 500])
def test_one_callers_errors_pause_nobody_else_and_are_logged(gateway, start_proxy, make_library, status):
    async def fail_own_requests(seen):
        is_clients = seen.endpoint == "_search" and b'"match"' in seen.body
        return refusal(status) if seen.headers.get("Authorization") == "unlucky" and not is_clients else None

    index, gateway.before = make_library(number_of_shards=2), fail_own_requests
    proxy = start_proxy(gateway.url, snippets={"bulk_load": False})
    proxy.headers = {"Authorization": "unlucky"}
    for _ in range(100):
        assert proxy.search(index, match("rivers stones", "prose")).status == 200
    proxy.headers = {"Authorization": "lucky"}
    composed(proxy, index, lambda: match("rivers stones", "prose"))
    assert "the engine fails one caller's requests for lists" in proxy.log.read_text()


def test_without_a_point_in_time_a_list_from_a_changed_index_is_never_used(engine, gateway, start_proxy, make_library):
    async def write_before_the_list(seen):
        if b'{"term":{"body":"falcon"}}' in seen.body and not written:
            written.append(
                await asyncio.to_thread(engine.ok, "POST", f"/{index}/_doc?refresh=true", {"body": "falcon"})
            )
        return refusal(403) if seen.endpoint == "point_in_time" else None

    index, written, gateway.before = make_library(), [], write_before_the_list
    proxy = start_proxy(gateway.url, freshness={"poll_interval": "1h"})
    composed(proxy, index, lambda: match("river"))
    body, proxied = composed(proxy, index, lambda: match("river falcon"))
    assert written and proxied.answer == engine.search(index, body).answer


@pytest.mark.parametrize("approximate", [False, True])
def test_truncated_lists_are_proved_narrowed_or_marked(engine, start_proxy, make_library, approximate):
    index, rng = make_library(2500, max_result_window=300), random.Random(3)
    proxy = start_proxy(
        altered=["with_short_lists"],
        composition={"memory": "300KB", "approximate": approximate},
        freshness={"poll_interval": "50ms"},
    )
    ways = set()

    def seen_all():
        body = match(" ".join(rng.sample(["the", "river", "falcon", "ember"], rng.randint(1, 2))), track_total_hits=99)
        proxied = proxy.search(index, body)
        if "X-Sidecar-Approximate" in proxied.headers:
            ways.add(proxied.headers["X-Sidecar-Approximate"])
        else:
            assert proxied.answer == engine.search(index, body).answer
            ways.add(proxied.served)
        return {"hit; detail=composed", "composition" if approximate else "fwd=partial; detail=composed"} <= ways

    eventually(seen_all)
    for _ in range(40):
        seen_all()
    assert ("composition" in ways) == approximate
    assert proxy.admin.metric("sidecar_lists_fetched_total", kind="truncated")
    assert proxy.admin.metric("sidecar_store_bytes", store="lists") <= 300 << 10


@pytest.mark.differential
def test_a_write_ends_the_lists_and_they_are_fetched_again(engine, quick, make_library):
    index = make_library()
    for writer in (quick, engine):
        composed(quick, index, lambda: match("river stone"))
        writer.ok("POST", f"/{index}/_doc?refresh=true", {"body": "river stone"})
        time.sleep(0.05 * (writer is engine))
        body = match("stone river")
        assert quick.search(index, body).answer == engine.search(index, body).answer
    body, proxied = composed(quick, index, lambda: match("river stone"))
    assert proxied.answer == engine.search(index, body).answer


def test_composing_does_not_hide_a_write_to_a_sleeping_shard(engine, quick, make_library):
    index = make_library(**{"search.idle.after": "3s"})
    composed(quick, index, lambda: match("violin"))
    time.sleep(3)
    engine.ok("PUT", f"/{index}/_doc/new", {"body": "violin violin"})
    eventually(lambda: "new" in quick.search(index, match("violin")).ids, seconds=4)


def test_max_stale_keeps_one_consistent_snapshot_under_writes(engine, start_proxy, make_library):
    proxy, index = start_proxy(freshness={"max_stale": "1m"}), make_library()
    body, _ = composed(proxy, index, lambda: match("river stone"))
    before = engine.search(index, body).answer
    for _ in range(3):
        proxy.ok("POST", f"/{index}/_doc?refresh=true", {"body": "river stone"})
        proxied = proxy.search(index, match("stone river"))
        assert (proxied.served, proxied.answer) == ("hit; detail=stale", before)


def test_lists_that_writes_end_before_they_pay_pause_composition(gateway, start_proxy, make_library):
    async def dear_lists(seen):
        await asyncio.sleep(0.1 * (b'"term"' in seen.body))

    index, numbers, gateway.before = make_library(), itertools.count(), dear_lists
    proxy = start_proxy(gateway.url, freshness={"poll_interval": "50ms"}, composition={"follow": False})

    def is_paused():
        for _ in range(30):
            proxy.search(index, match(f"w{next(numbers)}"))
        proxy.ok("POST", f"/{index}/_doc?refresh=true", {"body": "stone"})
        proxy.search(index, match("stone"))
        return proxy.admin.metric("sidecar_backed_off", technique="composition")

    eventually(is_paused, seconds=60)
    eventually(lambda: proxy.admin.metric("sidecar_background_tasks") == 0)
    gateway.seen.clear()
    bodies = [match("stone") for _ in range(4)]
    assert {proxy.search(index, body).served for body in bodies} == {"fwd=miss"}
    assert [json.loads(seen.body) for seen in gateway.searches] == bodies


def test_control_searches_go_to_the_engine_and_are_compared(engine, gateway, start_proxy, make_library):
    proxy, index = start_proxy(gateway.url, verification={"share": 1e-9}), make_library()
    composed(proxy, index, lambda: match("river stone"))
    served = Counter(proxy.search(index, match("river stone")).served for _ in range(100))
    assert 3 <= served["fwd=miss"] <= 30 and served["fwd=miss"] + served["hit; detail=composed"] == 100
    eventually(lambda: proxy.admin.metric("sidecar_verifications_total", result="agreed") >= served["fwd=miss"])


@pytest.mark.differential
def test_plain_words_become_the_terms_that_the_engine_makes_of_them(engine, make_index):
    index, rng = make_index(), random.Random(1)
    words = ["".join(rng.choices("aZ09q\"'()[].,;:!?_-", k=rng.randint(1, 5))) for _ in range(4000)]
    plain = [(word, found[1].lower()) for word in words if (found := word_terms._plain_word(word))]
    tokens = engine.ok("POST", f"/{index}/_analyze", {"field": "body", "text": " ".join(word for word, _ in plain)})
    assert len(plain) > 300 and [token["token"] for token in tokens.json["tokens"]] == [term for _, term in plain]


@pytest.mark.parametrize(
    "analyzer",
    [
        {"tokenizer": "standard", "filter": ["lowercase", "shingle"]},
        {"tokenizer": "standard", "filter": ["lowercase", "same"]},
        {"tokenizer": "keyword"},
    ],
)
def test_analyzers_under_which_words_are_not_independent_are_refused(engine, quick, make_index, analyzer):
    analysis = {
        "analyzer": {"own": analyzer},
        "filter": {"same": {"type": "synonym_graph", "synonyms": ["stone garden, rockery"]}},
    }
    mappings = {"properties": {"body": {"type": "text", "analyzer": "standard", "search_analyzer": "own"}}}
    index = make_index(None, {"1": {"body": "stone garden"}, "2": {"body": "rockery"}}, mappings, analysis=analysis)
    for _ in range(15):
        body = match("stone garden")
        proxied = quick.search(index, body)
        assert "composed" not in proxied.served and proxied.answer == engine.search(index, body).answer
        time.sleep(0.02)


def test_lists_are_fetched_with_each_callers_credentials_and_not_shared(gateway, start_proxy, make_library):
    gateway.users = {"own": None, "a": {"term": {"shelf": "a"}}, "b": {"term": {"shelf": "b"}}}
    proxy, index = start_proxy(gateway.url, credentials={"authorization": "own"}), make_library()
    for user in "ab":
        proxy.headers = {"Authorization": user}
        assert not proxy.search(index, match("river stone")).is_hit
        _, proxied = composed(proxy, index, lambda: match("river stone"))
        assert {hit["_source"]["shelf"] for hit in proxied.json["hits"]["hits"]} == {user}
    assert all(seen.headers["Authorization"] != "own" for seen in gateway.seen if seen.method == "POST")


@pytest.mark.parametrize("strategy", ["frequency", "sipoco"])
def test_lists_are_warmed_from_a_log(engine, start_proxy, make_library, tmp_path, strategy):
    (tmp_path / "log.txt").write_text("violin\nviolin meadow\nthe lantern\n")
    proxy, index = (
        start_proxy(composition={"warm_from": str(tmp_path / "log.txt"), "warm_strategy": strategy}),
        make_library(),
    )
    composed(proxy, index, lambda: match("stone"))
    eventually(lambda: proxy.admin.metric("sidecar_background_tasks") == 0)
    proxy.search(index, match("stone")), wait_one_poll()
    body = match("lantern the meadow")
    proxied = proxy.search(index, body)
    assert "composed" in proxied.served and proxied.answer == engine.search(index, body).answer


def test_what_the_engine_refuses_is_not_composed(engine, quick, make_library):
    index = make_library()
    composed(quick, index, lambda: match("stone", track_scores=True))
    null = {"query": {"match": {"body": {"query": "stone", "minimum_should_match": None}}}, "track_scores": True}
    for body in (match("stone", track_scores="yes"), null):
        assert quick.search(index, body).status == engine.search(index, body).status == 400

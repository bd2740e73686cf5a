"""What polls cost, and what they make of nodes that are late, restored, overloaded or wrong about the time."""

import json
import re
import shutil
from collections import Counter
from contextlib import contextmanager

import pytest
from aiohttp import web

from sidecar.demo.node import local_node
from sidecar.demo.processes import free_port
from tests.support import library
from tests.support.composing import COMPOSED, agreed, agreed_until, match
from tests.support.gateway import Gateway, refusal, running
from tests.support.http import Client, eventually, wait_one_poll
from tests.support.shop import RED
from tests.support.workers import each_worker

NEW = {"title": "red"}
TODAY = {"query": {"range": {"added": {"lt": "now/d"}}}}
DAY_MILLISECONDS = 86_400_000


def aliases(engine, *actions):
    engine.ok("POST", "/_aliases", {"actions": [{verb: details} for verb, details in actions]})


def swap(engine, name, old, new):
    aliases(engine, ("remove", {"index": old, "alias": name}), ("add", {"index": new, "alias": name}))


def own_requests(gateway):
    return [seen for seen in gateway.seen if not seen.is_search and seen.method == "GET"]


def editing(gateway, part, edit):
    async def after(seen, response):
        if part in seen.url and seen.method == "GET" and response.status == 200:
            edit(answer := json.loads(response.body))
            response.body = json.dumps(answer).encode()

    gateway.after = after


class LateNode:
    """After `fall_behind`, each request that has this part gets its earlier reply once more."""

    def __init__(self, gateway, part):
        self._part, self._latest, self._late, self.replayed = part, {}, {}, 0
        gateway.before, gateway.after = self._replay, self._note

    def fall_behind(self):
        self._late = dict(self._latest)

    async def _note(self, seen, response):
        if self._part in seen.url and response.status == 200:
            self._latest[seen.url] = response.body

    async def _replay(self, seen):
        if (body := self._late.pop(seen.url, None)) is None:
            return None
        self.replayed += 1
        return web.Response(body=body, content_type="application/json")


@pytest.mark.differential
@pytest.mark.parametrize("late_part", ["metadata/", "/_alias"])
def test_a_swap_shows_although_a_node_answers_from_before_it(engine, gateway, start_proxy, make_index, late_part):
    old, new = make_index(), make_index(documents={"only": NEW})
    aliases(engine, ("add", {"index": old, "alias": (name := f"{old}-live")}))
    late, proxy = LateNode(gateway, late_part), start_proxy(gateway.url, freshness={"poll_interval": "1h"})
    proxy.warm(name, RED)
    swap(engine, name, old, new)
    late.fall_behind()
    proxy.ok("POST", f"/{old}/_refresh")
    assert proxy.search(name, RED).ids == ["only"] and late.replayed
    eventually(lambda: proxy.search(name, RED).is_hit)
    proxy.ok("PUT", f"/{new}/_doc/second?refresh=true", NEW)
    assert proxy.search(name, RED).answer == engine.search(name, RED).answer


def test_an_alias_filter_is_heeded_although_a_node_gives_the_one_before(engine, gateway, start_proxy, index):
    named = {"index": index, "alias": f"{index}-recent"}
    aliases(engine, ("add", named | {"filter": {"term": {"brand": "acme"}}}))
    late, proxy = LateNode(gateway, "/_alias"), start_proxy(gateway.url)
    proxy.warm(named["alias"], RED)
    aliases(engine, ("add", named | {"filter": {"range": {"added": {"lt": "now"}}}}))
    late.fall_behind()
    eventually(lambda: proxy.search(named["alias"], RED).served == "fwd=bypass; detail=clock")


def test_a_cluster_setting_shows_although_a_node_gives_the_one_before(engine, gateway, start_proxy, catalog):
    late, proxy = LateNode(gateway, "/_cluster/settings"), start_proxy(gateway.url)
    proxy.warm(catalog, body := {"query": {"regexp": {"brand": "z.*"}}})
    try:
        engine.ok("PUT", "/_cluster/settings", {"transient": {"search.allow_expensive_queries": False}})
        late.fall_behind()
        eventually(lambda: proxy.search(catalog, body).status == 400)
    finally:
        engine.ok("PUT", "/_cluster/settings", {"transient": {"search.allow_expensive_queries": None}})


def test_the_answer_of_a_node_that_had_not_seen_a_swap_does_not_last(engine, node, gateway, start_proxy, make_index):
    old, new = make_index(), make_index(documents={"only": NEW})
    aliases(engine, ("add", {"index": old, "alias": (name := f"{old}-live")}))
    late = []

    async def from_the_old_index(seen):
        if seen.is_search and late:
            seen.url = seen.url.replace(name, late.pop())

    gateway.before = from_the_old_index
    with running(Gateway(node.url, before=from_the_old_index)) as other:
        proxy = start_proxy(f"{gateway.url},{other.url}")
        proxy.warm(name, RED)
        late.append(old)
        swap(proxy, name, old, new)
        assert proxy.search(name, RED).ids != ["only"]
        eventually(lambda: proxy.search(name, RED).ids == ["only"])


@pytest.mark.only_on("opensearch-2")
def test_nothing_is_served_of_documents_that_a_restore_has_undone(start_proxy, tmp_path):
    home, copy, port = tmp_path / "node", tmp_path / "copy", free_port()
    engine = Client(f"http://127.0.0.1:{port}")

    @contextmanager
    def a_run():
        with local_node(home, more_settings={"http.port": port, "path.repo": tmp_path / "snapshots"}):
            engine.ok("GET", "/_cluster/health?wait_for_status=green")
            yield

    def write_and_compare(name):
        engine.ok("PUT", f"/books/_doc/{name}?refresh=true", {"body": f"river zebra {name}"})
        wait_one_poll()
        for worker in each_worker(proxy):
            eventually(lambda worker=worker: agreed(worker, engine, "books", repeated).startswith("hit"), 60)
            agreed_until(COMPOSED, worker, engine, "books", lambda: match("zebra river"))

    repeated = match("zebra")
    with a_run():
        engine.ok("PUT", "/books", {"settings": {"number_of_replicas": 0}, "mappings": library.MAPPINGS})
        for key, document in library.documents(30).items():
            engine.ok("PUT", f"/books/_doc/{key[1:]}", document)
        engine.ok("POST", "/books/_flush")
    shutil.copytree(home / "data", copy)
    with a_run():
        proxy = start_proxy(engine.url, eager=True, workers=2, state_dir=str(tmp_path / "state"))
        write_and_compare("first")
    shutil.rmtree(home / "data")
    shutil.copytree(copy, home / "data")
    with a_run():
        write_and_compare("second")
        engine.ok("PUT", "/_snapshot/own", {"type": "fs", "settings": {"location": str(tmp_path / "snapshots")}})
        engine.ok("PUT", "/_snapshot/own/books?wait_for_completion=true")
        write_and_compare("third")
        engine.ok("POST", "/books/_close")
        engine.ok("POST", "/_snapshot/own/books/_restore?wait_for_completion=true")
        write_and_compare("fourth")


def test_a_crowd_of_quiet_targets_is_relayed_and_a_busy_one_still_gets_hits(engine, gateway, start_proxy, index):
    names = [f"{index}-{number}" for number in range(300)]
    aliases(engine, *(("add", {"index": index, "alias": name}) for name in names))
    proxy, expected = start_proxy(gateway.url), engine.search(index, RED).answer
    assert all(proxy.search(name, RED).answer == expected for name in names)
    assert len(own_requests(gateway)) < len(names) / 2
    gateway.seen.clear()
    assert all(proxy.search(name, RED).answer == expected for name in names)
    assert len(own_requests(gateway)) < len(names) / 10
    quiet = iter(names * 10)
    eventually(lambda: proxy.search(next(quiet), RED) and proxy.search(index, RED).is_hit)


def test_a_search_at_a_persons_pace_is_a_hit_for_one_reading(gateway, start_proxy, catalog):
    proxy = start_proxy(gateway.url)
    proxy.warm(catalog, RED)
    wait_one_poll()
    gateway.seen.clear()
    assert proxy.search(catalog, RED).is_hit
    eventually(lambda: proxy.admin.metric("sidecar_watched_targets") == 0)
    assert sum("/_stats" in seen.url for seen in gateway.seen) <= 2


@pytest.mark.differential
def test_a_change_to_another_index_reads_no_targets_mappings_again(engine, gateway, start_proxy, make_index, index):
    other, names = make_index(), [index, f"{index}-a", f"{index}-b*"]
    aliases(engine, *(("add", {"index": index, "alias": f"{index}-{end}"}) for end in ("a", "b1")))
    proxy, mappings = start_proxy(gateway.url), []

    async def note_mappings(seen, response):
        mappings.extend(re.findall(rb'"mappings"', response.body))

    for name in names:
        proxy.warm(name, RED)
    gateway.after = note_mappings
    proxy.ok("PUT", f"/{other}/_mapping", {"properties": {"more": {"type": "long"}}})
    for name in names:
        proxy.warm(name, RED)
    assert not mappings
    aliases(proxy, ("add", {"index": other, "alias": f"{index}-b2"}))
    assert proxy.search(names[2], RED).answer == engine.search(names[2], RED).answer
    assert mappings


BREAKER = {"_shards": {"failed": 1, "failures": [{"reason": {"type": "circuit_breaking_exception"}}]}}


@pytest.mark.parametrize("overloaded", [lambda: refusal(429), lambda: web.json_response(BREAKER)], ids=["429", "shard"])
def test_polls_pause_while_the_engine_is_overloaded(gateway, start_proxy, catalog, index, overloaded):
    proxy, refused = start_proxy(gateway.url), []

    async def refuse(seen):
        if "/_stats" not in seen.url:
            return None
        refused.append(seen)
        return overloaded()

    proxy.warm(catalog, RED), proxy.warm(index, RED)
    gateway.before = refuse
    eventually(lambda: proxy.search(catalog, RED).status == proxy.search(index, RED).status == 200 and refused)
    gateway.before, asked_before = None, len(own_requests(gateway))
    eventually(lambda: proxy.search(catalog, RED) and len(own_requests(gateway)) > asked_before)
    assert len(refused) == 1 and "overloaded" in proxy.log.read_text()
    eventually(lambda: proxy.search(catalog, RED).is_hit)


def with_clock(gateway, time_of_day):
    async def tell(seen, response):
        response.body = re.sub(rb"(?<=sidecar-clock-)\d+", b"%d" % time_of_day, response.body)

    gateway.after = tell


@pytest.mark.differential
@pytest.mark.parametrize(
    ("hours", "is_cached"), [((12, 12), True), ((24, 24), False), ((23, 25), False)], ids=["noon", "midnight", "apart"]
)
def test_a_rounded_now_goes_by_the_clocks_of_the_nodes(node, gateway, start_proxy, catalog, hours, is_cached):
    with running(Gateway(node.url)) as other:
        for each, hour in zip((gateway, other), hours, strict=True):
            with_clock(each, 20_000 * DAY_MILLISECONDS + hour * 3_600_000)
        proxy = start_proxy(f"{gateway.url},{other.url}")
        proxy.warm(catalog, RED)
        if is_cached:
            proxy.warm(catalog, TODAY)
        else:
            assert {proxy.search(catalog, TODAY).served for _ in range(3)} == {"fwd=bypass; detail=clock"}


def test_a_rounded_now_is_not_cached_while_the_engines_clock_is_unknown(gateway, start_proxy, catalog):
    async def forbid(seen):
        return refusal(403) if "sidecar-clock" in seen.url else None

    gateway.before = forbid
    proxy = start_proxy(gateway.url)
    proxy.warm(catalog, RED)
    assert {proxy.search(catalog, TODAY).served for _ in range(3)} == {"fwd=bypass; detail=clock"}


@pytest.mark.differential
def test_a_search_of_all_indices_polls_no_hidden_one(gateway, start_proxy, make_index, index):
    hidden, proxy = make_index("0-hidden", hidden=True), start_proxy(gateway.url)
    proxy.ok("GET", "/_count")
    polled = eventually(lambda: [seen.url for seen in gateway.seen if "/_stats" in seen.url])
    names = {name for url in polled for name in url.split("/")[1].split(",")}
    assert names and hidden not in names


def test_hits_go_on_while_a_replica_recovers(gateway, start_proxy, catalog):
    def add_replica(stats):
        recovering = {"routing": {"node": "new", "state": "INITIALIZING"}, "refresh": {"total": 0, "external_total": 0}}
        stats["indices"][catalog]["shards"]["0"].insert(0, recovering)

    editing(gateway, "/_stats", add_replica)
    start_proxy(gateway.url).warm(catalog, RED)


@pytest.fixture(scope="module")
def books(make_index):
    return make_index(None, library.documents(), library.MAPPINGS)


def test_a_filtered_alias_is_composed_beside_one_that_routes(engine, start_proxy, books):
    shelf, routed = ({"index": books, "alias": f"{books}-{end}"} for end in ("shelf", "routed"))
    aliases(engine, ("add", shelf | {"filter": {"term": {"shelf": "a"}}}), ("add", routed | {"routing": "r"}))
    proxy = start_proxy(eager=True).with_kernels()
    agreed_until(COMPOSED, proxy, engine, shelf["alias"], lambda: match("river stone"))


def test_an_index_that_elasticsearch_made_is_composed_in_opensearchs_way(engine, gateway, start_proxy, books):
    def make_older(state):
        for index in state.get("metadata", {}).get("indices", {}).values():
            index["settings"]["index.version.created"] = "7100299"

    editing(gateway, "flat_settings", make_older)
    proxy = start_proxy(gateway.url, eager=True).with_kernels()
    agreed_until(COMPOSED, proxy, engine, books, lambda: match("river stone"))
    endpoints = Counter(seen.endpoint for seen in gateway.seen)
    assert endpoints["point_in_time"] and not endpoints["_pit"]


def test_lists_come_from_a_search_replica_where_there_is_one(engine, gateway, start_proxy, books):
    """A real one needs a remote store. So the node plays it, beside a writer that is only reported."""

    def add_writer(answer):
        if shards := answer.get("routing_table", {}).get("indices", {}).get(books, {}).get("shards"):
            shards["0"] = [
                shards["0"][0] | {"node": "!writer"},
                shards["0"][0] | {"searchOnly": True, "primary": False},
            ]
            answer["nodes"]["!writer"] = {"ephemeral_id": "one"}
        if index := answer.get("metadata", {}).get("indices", {}).get(books):
            index["settings"] |= {"index.number_of_search_replicas": "1"} if "mappings" in index else {}
        if copies := answer.get("indices", {}).get(books, {}).get("shards", {}).get("0"):
            copies.append(copies[0] | {"routing": {"node": "!writer"}})

    editing(gateway, books, add_writer)
    proxy = start_proxy(gateway.url, eager=True).with_kernels()
    agreed_until(COMPOSED, proxy, engine, books, lambda: match("river stone"))
    pinned = [seen.url for seen in gateway.seen if "_only_nodes" in seen.url]
    assert pinned and not any("writer" in url for url in pinned)

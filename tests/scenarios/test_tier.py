import asyncio
import itertools
import json
from hashlib import sha256

import pytest
from aiohttp import web
from opensearchpy import OpenSearch

from sidecar.config.settings import Settings
from sidecar.demo.node import local_node
from sidecar.errors import UserError
from sidecar.telemetry.metrics import Metrics
from sidecar.tier.building import build_tier
from sidecar.tier.catalog import STATE_INDEX, Busy, Catalog, Label, alias_of
from sidecar.tier.keeping import Keeper, Live
from tests.support import library
from tests.support.command import sidecar
from tests.support.gateway import Hold, refusal
from tests.support.http import Client, eventually, ndjson, wait_one_poll
from tests.support.shop import PLAIN

QUERIES = ["violin", "falcon quartz", "the saddle", "Ember ember meadow"]
NO_CACHE = PLAIN | {"results": {"enabled": False}}


def match(text, **more):
    return {"query": {"match": {"body": text}}, **more}


def build(node, index, progress=lambda *_: None, queries=QUERIES, **more):
    settings = Settings(upstream={"urls": [node.url]}, tier={"share": 0.15, "throttle": 1}, **more)
    counts = {json.dumps(match(query)["query"], separators=(",", ":")).encode(): 5 for query in queries}
    return build_tier(settings, index, counts, progress)


def tier_indices(engine, index):
    return list(engine.ok("GET", f"/{alias_of(index)}-*/_settings?expand_wildcards=all").json)


@pytest.fixture
def source(engine, make_index):
    yield (name := make_index(None, library.documents(), library.MAPPINGS))
    for index in engine.ok("GET", f"/sidecar-tier-{name}-*/_settings?expand_wildcards=all").json:
        engine.ok("DELETE", f"/{index}")


@pytest.fixture
def tiered(node, gateway, start_proxy, source):
    def start(tier=None, **more):
        proxy = start_proxy(gateway.url, tier={"enabled": True} | (tier or {}), **NO_CACHE | more)
        eventually(lambda: proxy.admin.metric("sidecar_tier_documents"))
        return proxy

    build(node, source)
    return start


def test_large_documents_are_copied_a_few_at_a_time(gateway, make_index):
    async def note_size(seen, response):
        sizes.append(len(response.body))

    large = {f"large-{n}": {"body": "violin", "scan": "x" * 400_000} for n in range(30)}
    index = make_index(None, library.documents() | large, library.MAPPINGS | {"dynamic": False})
    sizes, gateway.after = [], note_size
    assert build(gateway, index, queries=["violin"]).documents >= 30
    assert 400_000 < max(sizes) < 8 << 20


def refuse(gateway, source, status):
    async def refusing(seen):
        return refusal(status) if seen.url.startswith(f"/{source}/_search") else None

    gateway.before = refusing


def scores(response):
    return [hit["_score"] for hit in response.json["hits"]["hits"]]


@pytest.mark.differential
def test_a_covered_query_ranks_as_the_main_index_does_and_says_so(engine, gateway, tiered, source):
    proxy = tiered({"serve": ["covered"]})
    for query in QUERIES:
        body = match(query, highlight={"fields": {"body": {}}})
        proxied, direct = proxy.search(source, body), engine.search(source, body)
        assert (proxied.served, proxied.headers["X-Sidecar-Approximate"]) == ("fwd=partial; detail=tier", "tier")
        assert scores(proxied) == pytest.approx(scores(direct), rel=1e-6)
        unscored = [
            {hit["_id"]: hit | {"_score": 0} for hit in each.json["hits"]["hits"]} for each in (proxied, direct)
        ]
        assert unscored[0] == unscored[1]
    assert not [seen for seen in gateway.searches if seen.url.startswith(f"/{source}")]
    for body in (
        match("river glass"),
        match("violin", size=30),
        match("violin", aggs={"y": {"max": {"field": "year"}}}),
    ):
        assert proxy.search(source, body).answer == engine.search(source, body).answer


def test_no_wildcard_finds_a_document_twice(node, engine, source):
    before = [engine.ok("GET", f"{path}/_count").json["count"] for path in ("", "/*", "/sidecar-*")]
    build(node, source)
    assert [engine.ok("GET", f"{path}/_count").json["count"] for path in ("", "/*", "/sidecar-*")] == before


def test_it_stands_in_when_the_main_index_fails_but_never_for_a_refused_caller(engine, gateway, tiered, source):
    proxy, phrase = tiered({"patience": "500ms"}), {"query": {"match_phrase": {"body": "the"}}}
    assert proxy.search(source, match("violin")).served == "fwd=miss"
    for status, expected in ((429, 200), (503, 200), (401, 401), (403, 403)):
        refuse(gateway, source, status)
        assert [proxy.search(source, body).status for body in (match("river glass"), phrase)] == [expected] * 2
    refuse(gateway, source, 503)
    assert proxy.search(source, match("violin", aggs={"y": {"max": {"field": "year"}}})).status == 503
    gateway.before = Hold(lambda seen: seen.url.startswith(f"/{source}/_search"))
    assert proxy.search(source, match("violin")).served == "fwd=partial; detail=tier"
    gateway.before = None
    for path, body in (("_settings", {"blocks.read": True}), ("_close", None)):
        engine.ok("PUT" if body else "POST", f"/{source}/{path}", body)
        wait_one_poll()
        assert len(proxy.search(source, match("violin")).ids) == 10


def test_a_changed_document_is_not_shown_in_its_old_form(engine, gateway, tiered, source):
    proxy = tiered({"serve": ["covered", "fallback"]})
    updated, deleted, *others = proxy.search(source, match("violin")).ids
    proxy.ok("PUT", f"/{source}/_doc/{updated.replace('é', '%C3%A9')}?refresh=true", {"body": "other"})
    proxy.ok("DELETE", f"/{source}/_doc/{deleted.replace('é', '%C3%A9')}?refresh=true")
    assert proxy.search(source, match("violin")).answer == engine.search(source, match("violin")).answer
    refuse(gateway, source, 429)
    assert proxy.search(source, match("violin")).ids == others


def test_on_a_secured_cluster_it_serves_only_the_named(gateway, tiered, source):
    gateway.users = {"own": None, "named": None, "narrow": {"term": {"shelf": "a"}}}
    named = "sha256:" + sha256(b"named").hexdigest()
    proxy = tiered({"identities": [named]}, credentials={"authorization": "own"})
    refuse(gateway, source, 503)
    assert [
        proxy.search(source, match("violin"), "", {"Authorization": user}).status for user in ("named", "narrow", "")
    ] == [200, 503, 503]


def test_a_build_that_dies_at_any_step_leaves_the_old_tier_and_the_next_clears_up(node, engine, source):
    steps = []
    build(node, source, lambda step, done, total: steps.append((step, done)))
    (old,) = tier_indices(engine, source)
    for fatal in dict.fromkeys(steps):

        def die(*at, fatal=fatal):
            if at[:2] == fatal:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            build(node, source, die)
        assert list(engine.ok("GET", f"/{alias_of(source)}/_settings").json) == [old]
    assert len(tier_indices(engine, source)) == 2
    build(node, source)
    (new,) = tier_indices(engine, source)
    assert new != old


def test_one_builder_at_a_time_and_a_dead_ones_lock_is_taken_over(node, engine, source):
    with Catalog(OpenSearch(node.url), source).locked():
        lease = engine.ok("GET", f"/sidecar-tier-state/_doc/{alias_of(source)}").json["_source"]
        with pytest.raises(Busy):
            build(node, source)
    for dead in ({"pid": 2**22 + 1}, {"host": "elsewhere", "until": 0}):
        engine.ok("PUT", f"/sidecar-tier-state/_doc/{alias_of(source)}", lease | dead)
        assert build(node, source).documents


def test_the_commands_plan_build_show_and_drop_only_their_own(node, engine, source, tmp_path):
    (tmp_path / "log").write_text("\n".join(QUERIES))
    foreign, where = f"{alias_of(source)}-mine", ("--index", source, "--upstream", node.url)
    engine.ok("PUT", f"/{foreign}")
    assert "30 of 300 documents" in sidecar("tier", "plan", tmp_path / "log", "--field", "body", *where).stdout
    assert tier_indices(engine, source) == [foreign]
    engine.send("DELETE", f"/{STATE_INDEX}")  # Other tests have left their tiers in it.
    assert "30 documents for 4 queries" in sidecar("tier", "build", tmp_path / "log", "--field", "body", *where).stdout
    assert STATE_INDEX in sidecar("tier", "drop", *where).stdout
    assert engine.send("GET", f"/{STATE_INDEX}").status == 404
    assert tier_indices(engine, source) == [foreign]
    missing = sidecar("tier", "build", tmp_path / "log", "--index", "absent", "--upstream", node.url)
    assert missing.returncode == 2 and "index_not_found" in missing.stderr


def test_the_sidecar_builds_from_its_own_counts(gateway, start_proxy, source):
    proxy = start_proxy(gateway.url, tier={"enabled": True, "min_queries": 3, "rebuild_every": "1s"})
    for query in QUERIES:
        proxy.search(source, match(query))
    eventually(lambda: proxy.admin.metric("sidecar_tier_documents"), seconds=40)
    refuse(gateway, source, 503)
    assert proxy.search(source, match("violin river")).served == "fwd=partial; detail=tier"


def test_a_tier_made_with_credentials_is_not_public_to_a_sidecar_without(node, gateway, start_proxy, source):
    build(node, source, credentials={"authorization": "own"})
    proxy = start_proxy(gateway.url, tier={"enabled": True}, **NO_CACHE)
    eventually(lambda: proxy.admin.metric("sidecar_tier_documents"))
    refuse(gateway, source, 503)
    assert proxy.search(source, match("violin")).status == 503


def test_a_slow_search_that_the_tier_cannot_answer_is_waited_for(engine, gateway, tiered, source):
    async def slow_main_and_no_tier(seen):
        if seen.is_search:
            return await asyncio.sleep(0.5) if seen.url.startswith(f"/{source}") else refusal(503)
        return None

    proxy = tiered({"patience": "100ms"})
    gateway.before = slow_main_and_no_tier
    assert proxy.search(source, match("violin")).answer == engine.search(source, match("violin")).answer


def test_it_serves_through_a_rebuild_and_a_change_of_credentials(node, gateway, tiered, source):
    gateway.users = {"old": None}
    proxy = tiered(credentials={"authorization": "old", "lend": True})
    gateway.users["new"] = gateway.users.pop("old")
    proxy.config.write_text(proxy.config.read_text().replace(": old", ": new"))
    proxy.admin.ok("POST", "/reload")
    refuse(gateway, source, 503)
    build(node, source)
    assert proxy.search(source, match("violin")).served == "fwd=partial; detail=tier"


def test_a_repeat_of_a_covered_query_becomes_an_exact_hit_and_explain_knows(engine, tiered, source):
    proxy, body = tiered({"serve": ["covered"]}, results={"enabled": True}), match("violin")
    assert "detail=tier" in proxy.admin.ok("POST", f"/explain/{source}/_search", body).json["cache_status"]
    answers = [proxy.search(source, body) for _ in range(3)]
    assert [each.served for each in answers] == ["fwd=partial; detail=tier", "fwd=miss", "hit; detail=result"]
    assert answers[-1].answer == engine.search(source, body).answer


def test_one_tier_serves_every_alias_of_its_index_through_that_ones_filter(engine, gateway, tiered, source):
    aliases = {f"{source}-{shelf}": {"filter": {"term": {"shelf": shelf}}} for shelf in "ab"} | {f"{source}-all": {}}
    for alias, body in (aliases | {f"{source}-routed": {"routing": "1"}}).items():
        engine.ok("PUT", f"/{source}/_alias/{alias}", body)
    proxy, body = tiered(), match("violin", size=100, highlight={"fields": {"*": {}}})
    held = set(engine.search(alias_of(source), body).ids)
    for name in (*aliases, f"{source}-routed"):
        proxy.search(name, body)

    async def refusing(seen):
        return refusal(503) if seen.is_search and seen.url.startswith(f"/{source}") else None

    gateway.before = refusing
    for alias in aliases:
        ours, theirs = (
            {h["_id"]: h["highlight"] for h in each.search(alias, body).json["hits"]["hits"]}
            for each in (proxy, engine)
        )
        assert ours and ours == {key: highlight for key, highlight in theirs.items() if key in held}
    assert proxy.search(f"{source}-routed", body).status == 503


def shelves_in(response):
    return {hit["_source"]["shelf"] for hit in response.json["hits"]["hits"]}


@pytest.mark.parametrize("ending", ["-a", "-a*"])
def test_a_filtered_name_is_not_served_while_its_aliases_were_never_read(
    node, engine, gateway, start_proxy, source, ending
):
    engine.ok("PUT", f"/{source}/_alias/{source}-a", {"filter": {"term": {"shelf": "a"}}})
    build(node, name := source + ending)
    assert shelves_in(engine.search(alias_of(name), {"size": 100})) > {"a"}

    async def refusing(seen):
        return refusal(503) if source in seen.url and "sidecar-tier" not in seen.url else None

    gateway.before = refusing
    proxy = start_proxy(gateway.url, tier={"enabled": True}, **NO_CACHE)
    eventually(lambda: proxy.admin.metric("sidecar_tier_documents"))
    assert proxy.search(name, match("violin")).status == 503


def test_a_new_filter_holds_at_once_also_while_polls_fail(engine, gateway, tiered, source):
    alias, proxy = f"{source}-shown", tiered()
    engine.ok("PUT", f"/{source}/_alias/{alias}", {"filter": {"term": {"shelf": "a"}}})
    proxy.search(alias, match("violin"))

    async def refusing(seen):
        return refusal(503) if "/_stats" in seen.url or seen.url.startswith(f"/{alias}/_search") else None

    gateway.before = refusing
    for shelf in "bca":
        proxy.ok("PUT", f"/{source}/_alias/{alias}", {"filter": {"term": {"shelf": shelf}}})
        assert shelves_in(proxy.search(alias, match("violin", size=100))) == {shelf}


@pytest.mark.parametrize("hidden", [{"term": {"tenant": "a"}}, {"range": {"_seq_no": {"gte": 100}}}])
def test_a_filter_that_means_something_else_on_the_copy_is_not_served(engine, gateway, tiered, source, hidden):
    alias, proxy = f"{source}-shown", tiered()
    engine.ok("PUT", f"/{source}/_mapping", {"properties": {"tenant": {"type": "alias", "path": "shelf"}}})
    engine.ok("PUT", f"/{source}/_alias/{alias}", {"filter": {"bool": {"must_not": hidden}}})
    refuse(gateway, alias, 503)
    assert proxy.search(alias, match("violin")).status == 503


def test_searches_through_several_aliases_build_one_tier_which_shows_its_progress(engine, gateway, start_proxy, source):
    for shelf in "ab":
        engine.ok("PUT", f"/{source}/_alias/{source}-{shelf}", {"filter": {"term": {"shelf": shelf}}})
    gateway.before = hold = Hold(lambda seen: "_mget" in seen.url)
    tier = {"enabled": True, "min_queries": 8, "serve": ["covered"], "share": 1}
    proxy = start_proxy(gateway.url, tier=tier, **NO_CACHE)
    for query, shelf in itertools.product(QUERIES, "ab"):
        proxy.search(f"{source}-{shelf}", match(query))
    eventually(lambda: b"Copying documents: 0 of" in proxy.admin.ok("GET", "/").body, 40)
    hold.released = True
    for alias in (f"{source}-a", f"{source}-b"):
        eventually(lambda alias=alias: proxy.search(alias, match("violin")).served == "fwd=partial; detail=tier", 40)
        assert set(proxy.search(alias, match("violin")).ids) == set(engine.search(alias, match("violin")).ids)
    assert len(tier_indices(engine, f"{source}-a")) == 1 and not tier_indices(engine, f"{source}-b")


def test_a_fresh_process_does_not_replace_a_tier_from_a_few_queries():
    async def starts_a_build(known_before):
        keeper = Keeper(Settings(tier={"enabled": True, "min_queries": 3}), None, Metrics())
        keeper.live["a"] = Live("", Label(1, "a", queries=known_before), None)
        for query in QUERIES:
            keeper.counts_for("a").add(query.encode())
        keeper._build_if_due("a")
        return keeper._building is not None and keeper._building.cancel()

    assert [asyncio.run(starts_a_build(known)) for known in (1000, 5)] == [False, True]


@pytest.mark.only_on("opensearch-2")
def test_a_tier_is_built_where_three_zones_are_balanced():
    awareness = {"attributes": "zone", "force.zone.values": "a,b,c", "balance": "true"}
    settings = {f"cluster.routing.allocation.awareness.{name}": value for name, value in awareness.items()}
    with local_node(more_settings=settings | {"node.attr.zone": "a"}) as node:
        engine = Client(node.url)
        engine.ok("PUT", "/books", {"settings": {"number_of_replicas": 2}, "mappings": library.MAPPINGS})
        lines = (line for key, each in library.documents().items() for line in ({"index": {"_id": key}}, each))
        engine.ok("POST", "/books/_bulk?refresh=true", ndjson(lines))
        assert build(node, "books").documents == engine.ok("GET", f"/{alias_of('books')}/_count").json["count"] > 0


def test_a_build_says_why_its_state_index_was_refused(gateway, source):
    async def refusing(seen):
        cause = {"type": "validation_exception", "reason": "too many shards"}
        if (seen.method, seen.url) == ("PUT", f"/{STATE_INDEX}"):
            return web.json_response({"error": {"root_cause": [cause], **cause}}, status=400)
        return None

    gateway.before = refusing
    with pytest.raises(UserError, match="too many shards"):
        build(gateway, source)

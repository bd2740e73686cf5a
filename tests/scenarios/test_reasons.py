"""What `explain`, `check`, `advise`, `replay` and the status page tell an operator."""

import asyncio
import itertools
import json
import re
import threading

import pytest
import yaml

from sidecar.query.bypass import Reason
from sidecar.query.splitting_headers import advice_on
from sidecar.telemetry.index_figures import MAX_INDICES
from tests.support.command import sidecar
from tests.support.composing import COMPOSED, agreed, agreed_until, explained, explanation, match
from tests.support.http import eventually, wait_one_poll
from tests.support.shop import RED
from tests.support.status_page import text_of

PARTLY_COMPOSED = "fwd=partial; detail=composed"
FIELDS = {
    "title": {"type": "text", "copy_to": "everything"},
    "body": {"type": "text", "analyzer": "markup"},
    "everything": {"type": "text"},
    "brand": {"type": "keyword"},
    "weight": {"type": "half_float"},
}
ANALYSIS = {"analyzer": {"markup": {"tokenizer": "standard", "filter": ["lowercase", "shingle"]}}}
WITH_FOUR_OBSTACLES = match("stone", "title") | {
    "indices_boost": [{"*": 2}],
    "sort": ["weight"],
    "aggs": {"spread": {"percentiles": {"field": "weight"}}},
    "highlight": {"fields": {"title": {"type": "plain"}}},
}
FOUR = ("indices_boost", "a sort on weight", "percentiles", "highlight option")


@pytest.fixture(scope="module")
def goods(make_index):
    documents = {n: {"title": f"stone {n}", "body": "a river stone", "brand": "a", "weight": n} for n in range(30)}
    return make_index(None, documents, {"properties": FIELDS}, analysis=ANALYSIS)


def predicted(proxy, index, body):
    return explanation(proxy, index, body)["cache_status"].removeprefix("sidecar; ")


def test_all_tools_name_all_obstacles_at_once_also_of_a_cached_search(node, start_proxy, goods, tmp_path):
    proxy = start_proxy()
    proxy.warm(goods, WITH_FOUR_OBSTACLES)
    (tmp_path / "log").write_text(json.dumps({"index": goods, "body": WITH_FOUR_OBSTACLES}))
    advice = json.loads(sidecar("advise", tmp_path / "log", "--upstream", node.url, "--json").stdout)
    (advised,) = advice["templates"]["commonest"]
    said = explained(proxy, goods, WITH_FOUR_OBSTACLES)
    assert "result cache has this page" in said and "Leave `indices_boost` out" in said
    for text in (said, text_of(proxy), advised["obstacle"]):
        assert [each for each in FOUR if each not in text] == []
    assert advised["served"] == {"by the engine": 1}


def test_explain_names_every_cause_of_a_bypass_with_its_remedy(proxy, goods):
    shuffled = {"function_score": {"random_score": {}}}
    body = {
        "query": {"bool": {"should": [shuffled, {"wrapper": {"query": "e30="}}]}},
        "aggs": {"a": {"scripted_metric": {}}, "b": {"unheard_of": {}}},
        "profile": True,
    }
    found = proxy.admin.ok("POST", f"/explain/{goods}/_search?terminate_after=5&preference=_local", body).json
    reasons = [Reason.PARTIAL, Reason.PREFERENCE, Reason.SCRIPT, Reason.UNKNOWN, Reason.DIAGNOSTIC]
    reasons += [Reason.RANDOM, Reason.TEMPLATE]
    assert [line.partition("). ")[2] for line in found["why"]] == [reason.remedy for reason in reasons]
    assert found["cache_status"].endswith(proxy.search(goods, body, "?terminate_after=5&preference=_local").served)


def test_clauses_that_cannot_score_are_all_named(proxy, goods):
    clauses = [
        match("a", "title")["query"],
        {"span_term": {"title": "a"}},
        {"boosting": {"positive": RED["query"], "negative": RED["query"], "negative_boost": 0.5}},
    ]
    said = explained(proxy, goods, {"query": {"bool": {"should": clauses}}})
    assert "a `span_term` clause" in said and "a `boosting` clause" in said


def test_a_named_clause_hides_no_other_obstacle_and_a_cached_search_keeps_that_of_its_text(proxy, goods):
    named = {"query": {"match": {"title": {"query": "stone", "_name": "a"}}}}
    said = explained(proxy, goods, WITH_FOUR_OBSTACLES | named)
    assert [each for each in ("`_name`", "indices_boost", "percentiles", "highlight option") if each not in said] == []
    proxy.warm(goods, long_word := match("a" * 150, "title"))
    assert "a word has over 100 characters" in explained(proxy, goods, long_word)


def test_explain_names_what_the_documents_put_in_the_way(engine, start_proxy, make_index):
    mappings = {"properties": {"title": {"type": "text"}, "price": {"type": "integer"}}}
    index = make_index(None, {n: {"title": "stone", "price": n} for n in range(5)}, mappings)
    proxy = start_proxy(eager=True).with_kernels()

    def cheapest():
        return match("stone", "title", sort=["price"])

    agreed_until(COMPOSED, proxy, engine, index, cheapest)
    eventually(lambda: agreed(proxy, engine, index, cheapest()) == predicted(proxy, index, cheapest()) == COMPOSED)
    assert "neither titel nor" in explained(proxy, index, match("stone", "titel"))
    proxy.ok("PUT", f"/{index}/_doc/priceless?refresh=true", {"title": "stone"})
    said = "a hit lacks a number or date that it is sorted by"
    eventually(lambda: agreed(proxy, engine, index, cheapest()) and said in explained(proxy, index, cheapest()))
    assert said in text_of(proxy)


def test_a_reload_refuses_what_the_next_start_would(start_proxy):
    proxy = start_proxy()
    proxy.config.write_text(proxy.config.read_text() + "tls: {cert_file: /absent.pem}\n")
    assert "/absent.pem" in proxy.admin.send("POST", "/reload").json["error"]
    assert proxy.admin.metric("sidecar_config_is_bad") == 1


def test_a_setting_for_two_headers_comes_with_the_conditions_of_both():
    advice = advice_on(["x-forwarded-for", "cookie"], [])
    assert "[x-forwarded-for, cookie]" in advice and "by the client's address" in advice and "by a cookie" in advice


def test_what_check_calls_composed_is_and_it_names_the_rest(node, engine, start_proxy, goods):
    eager, numbers = start_proxy(eager=True, composition={"hold_whole": False}), itertools.count()
    lines = sidecar("check", "--upstream", node.url, "--index", goods).stdout.splitlines()

    def line(start, words):
        (found,) = (each for each in lines if each.strip().startswith(start) and words in each)
        return found

    for field in ("title", "body", "everything"):
        assert field in line("yes", "text searches")
        agreed_until(PARTLY_COMPOSED, eager, engine, goods, lambda field=field: match(f"stone w{next(numbers)}", field))
    assert "body" in line("note", "each new text takes a light request")
    assert "everything" in line("note", "`copy_to` target") and "everything" in line("no", "highlights")
    assert "brand" in line("yes", "facets") and "weight" in line("no", "facets") and "weight" in line("no", "sorts")


def test_templates_that_look_alike_have_rows_of_their_own_and_the_slowest_is_first(gateway, start_proxy, goods):
    async def slow_down(seen, response):
        if b"fuzzy_rewrite" in seen.body:
            await asyncio.sleep(0.05)
            response.body = re.sub(rb'"took":\d+', b'"took":50', response.body)

    gateway.after, proxy = slow_down, start_proxy(gateway.url)
    for number in range(30):
        rewrite = {} if number % 10 else {"fuzziness": 1, "fuzzy_rewrite": "constant_score"}
        proxy.search(goods, {"query": {"multi_match": {"query": f"stone {number}", "fields": ["title"], **rewrite}}})
    rows = proxy.admin.ok("GET", "/details").json["templates"]
    assert sorted((sum(row["served"].values()), len(row["obstacles"])) for row in rows) == [(3, 1), (27, 0)]
    text = text_of(proxy)
    assert text.index("fuzzy_rewrite") < text.index("multi_match (title)")


@pytest.mark.parametrize("header", ["X-Forwarded-For", "Cookie", "X-Real-IP", "Forwarded", "CF-Connecting-IP"])
def test_a_header_that_splits_the_cache_is_named_with_a_setting_that_mends_it(start_proxy, catalog, header):
    def visit(proxy):
        return [proxy.search(catalog, RED, "", {header: f"10.0.0.{number}"}).is_hit for number in range(40)]

    proxy, name = start_proxy(identity={"ignore_headers": ["x-a"]}), header.lower()
    assert not any(visit(proxy))
    remedy = f"identity: {{ignore_headers: [x-a, {name}]}}"
    for text in (text_of(proxy), proxy.log.read_text()):
        assert remedy in text and "That is safe if" in text and "10.0.0" not in text
    assert proxy.admin.metric("sidecar_splitting_header", header=name) == 1
    mended = start_proxy(**yaml.safe_load(remedy))
    assert any(visit(mended)) and not mended.admin.metric("sidecar_splitting_header")


def test_credentials_are_not_said_to_split_the_cache(start_proxy, catalog):
    proxy = start_proxy()
    for number in range(40):
        proxy.search(catalog, RED, "", {"Authorization": f"Bearer {number}", "X-Tenant": str(number)})
    assert not proxy.admin.metric("sidecar_splitting_header")


def test_the_engines_errors_are_counted_by_status_and_index_and_come_first(engine, start_proxy, index):
    proxy = start_proxy()
    proxy.search(index, RED)
    engine.ok("PUT", f"/{index}/_settings", {"blocks.read": True})
    wait_one_poll()
    assert {proxy.search(index, body).status for body in [RED] * 9 + [RED | {"profile": True}]} == {403}
    engine.ok("PUT", f"/{index}/_settings", {"blocks.read": None})
    assert proxy.admin.metric("sidecar_engine_responses_total", kind="search", status="403") == 10
    assert proxy.admin.metric("sidecar_index_search_errors_total", index=index) == 9
    text = text_of(proxy)
    assert text.startswith("Searches fail: the engine has lately answered 10 of 11 with 403")
    assert "The engine answers." not in text and proxy.admin.metric("sidecar_engine_poll_seconds_total") > 0


def test_only_real_indices_become_labels_and_only_so_many(start_proxy, catalog, index):
    proxy = start_proxy(eager=True)
    proxy.search("absent-*", RED)
    for number in range(MAX_INDICES + 10):
        proxy.search(f"{catalog},{index},none-{number}*", RED)
    labels = set(re.findall(r'index_searches_total\{index="([^"]*)"', proxy.admin.ok("GET", "/metrics").body.decode()))
    assert len(labels) == MAX_INDICES + 1 and "absent-*" not in labels
    assert proxy.admin.metric("sidecar_index_searches_total", index="_other") >= 10


@pytest.mark.parametrize("workers", [1, 2])
def test_a_reload_warns_of_what_has_no_effect_and_the_settings_are_shown_without_secrets(
    start_proxy, catalog, monkeypatch, workers
):
    monkeypatch.setenv("SIDECAR_FRESHNESS_MAX_STALE", "1s")
    secrets = {"credentials": {"username": "u", "password": "hunter2"}, "tier": {"identities": ["sha256:hunter2"]}}
    proxy = start_proxy(workers=workers, **secrets)
    patterns = {name: {"results": {"enabled": False}} for name in (f"{catalog[:-1]}?", "absent-*")}
    changes = {"freshness": {"max_stale": "9s"}, "indices": patterns, "results": {"memory": "1MB"}}
    proxy.config.write_text(yaml.safe_dump(yaml.safe_load(proxy.config.read_text()) | changes))
    reloaded = proxy.admin.ok("POST", "/reload").json
    overridden, unmatched = reloaded["warnings"]
    assert "`freshness.max_stale` has no effect, since SIDECAR_FRESHNESS_MAX_STALE" in overridden
    assert "'absent-*'" in unmatched and unmatched in proxy.log.read_text()
    shown = proxy.admin.ok("GET", "/settings")
    assert b"hunter2" not in shown.body and shown.json["needs_restart"] == reloaded["needs_restart"] == [
        "results.memory"
    ]
    in_force = shown.json["settings"]
    assert (in_force["freshness.max_stale"], in_force["results.memory"], in_force["indices"]) == (
        1,
        256 << 20,
        patterns,
    )
    assert proxy.admin.metric("sidecar_config_restart_pending") == proxy.admin.metric("sidecar_build_info") == 1
    assert "take a restart: results.memory" in text_of(proxy)


def test_a_replay_says_for_which_writes_its_verdict_holds(node, engine, proxy, index, tmp_path):
    (tmp_path / "log").write_text("\n".join(f"red {number}" for number in range(20)))
    where = "--compare", node.url, "--index", index, "--field", "title", "--json"

    def replay(*more):
        proxy.admin.ok("POST", "/purge")
        return json.loads(sidecar("replay", tmp_path / "log", "--target", proxy.url, *where, *more).stdout)

    def write():
        while not has_ended.wait(0.1):
            engine.ok("PUT", f"/{index}/_doc/new", {"title": "other"})

    quiet, has_ended = replay(), threading.Event()
    assert (
        quiet["writes_per_second"] == 0 and "not known whether this holds while they are written to" in quiet["verdict"]
    )
    (writer := threading.Thread(target=write)).start()
    try:
        written = replay("--rate", "50")
    finally:
        has_ended.set(), writer.join()
    assert 0 < written["writes_per_second"] <= 11 and re.search(
        r"This holds for [\d.]+ writes and \d+ searches a second, as in the sidecar's turns.$", written["verdict"]
    )


def test_advise_takes_a_slow_logs_times_and_does_not_count_a_count_as_a_repeat(tmp_path):
    def line(number, body, millis):
        where = f"[2024-01-01T00:{number:02}:00,120][WARN ][i.s.s.query] [n] [shop][0]"
        return f"{where} took[{millis}ms], took_millis[{millis}], source[{json.dumps(body)}], id[], "

    bodies = [match(f"word{number}") for number in range(20)]
    lines = [each for n, body in enumerate(bodies) for each in (line(n, body | {"size": 0}, 1), line(n, body, 3))]
    (tmp_path / "log").write_text("\n".join(lines))
    advice = json.loads(sidecar("advise", tmp_path / "log", "--json").stdout)
    assert [each["share"] for each in advice["templates"]["commonest"]] == pytest.approx([0.75, 0.25])
    assert advice["composition"]["iqr"] == advice["results"]["unbounded"] == 0

"""A stored document is found by its shard and `_seq_no`. These are the cases in which those name another."""

import pytest

from tests.support.composing import COMPOSED, agreed, agreed_until, match
from tests.support.http import eventually, ndjson

MAPPINGS = {"properties": {"body": {"type": "text"}}}
HIGHLIGHTED = {"highlight": {"fields": {"body": {}}}}
WORDS = "ant bee cat dog eel fox gnu hen".split()


def documents(mark):
    return {str(n): {"body": f"{WORDS[n % 8]} {mark} " + "stone " * (n // 8)} for n in range(40)}


@pytest.fixture(scope="module")
def shrunk(engine, make_index):
    """Without the setting that says so, as Elasticsearch leaves it."""
    source = make_index(None, documents("old"), MAPPINGS, number_of_shards=4)
    engine.ok("PUT", f"/{source}/_settings", {"index.blocks.write": True})
    settings = {"number_of_shards": 1, "number_of_replicas": 0, "index.blocks.write": None}
    engine.ok("POST", f"/{source}/_shrink/{source}-shrunk?wait_for_active_shards=all", {"settings": settings})
    return f"{source}-shrunk"


@pytest.mark.differential
@pytest.mark.not_on("two-nodes", "segment-replication")
@pytest.mark.parametrize("settings", [{}, {"snippets": {"bulk_load": False}}, {"composition": {"enabled": False}}])
def test_a_shrunk_index_shows_the_documents_that_were_ranked(engine, gateway, start_proxy, shrunk, settings):
    async def hide_the_setting(seen, response):
        response.body = response.body.replace(b"index.resize.source.", b"index.hidden.source.")

    gateway.after = hide_the_setting
    proxy = start_proxy(gateway.url, eager=True, **settings)

    def has_made_a_page():
        if "composition" not in settings:
            return "composed" in agreed(proxy, engine, shrunk, match("other"))
        proxy.ok("POST", f"/{shrunk}/_doc?refresh=true", {"body": "other"})
        return "snippets" in agreed(proxy, engine, shrunk, repeated)

    repeated = match("ant", size=1, **HIGHLIGHTED)
    eventually(has_made_a_page, 30)
    for size in (1, 2, 1, 10):
        for word in WORDS:
            agreed(proxy, engine, shrunk, match(word, size=size))
            agreed(proxy, engine, shrunk, match(word, size=size, **HIGHLIGHTED))
    assert "Traceback" not in proxy.log.read_text()


def made_again(engine, index):
    engine.ok("DELETE", f"/{index}")
    engine.ok("PUT", f"/{index}", {"settings": {"number_of_replicas": 0}, "mappings": MAPPINGS})
    lines = (line for key, each in documents("new new").items() for line in ({"index": {"_id": key}}, each))
    engine.ok("POST", f"/{index}/_bulk?refresh=true", ndjson(lines))


@pytest.mark.differential
@pytest.mark.not_on("two-nodes", "segment-replication")
def test_a_new_ranking_is_not_filled_with_the_documents_of_a_deleted_index(engine, start_proxy, make_index):
    index, body = make_index(None, documents("old"), MAPPINGS), match("ant", **HIGHLIGHTED)
    proxy = start_proxy(eager=True, composition={"enabled": False}, freshness={"poll_interval": "1m"})

    def is_filled_from_the_store():
        proxy.ok("POST", f"/{index}/_doc?refresh=true", {"body": "other"})
        before = proxy.admin.metric("sidecar_hits_shown_total", source="engine")
        served = agreed(proxy, engine, index, body)
        return "snippets" in served and proxy.admin.metric("sidecar_hits_shown_total", source="engine") == before

    eventually(is_filled_from_the_store)
    made_again(engine, index)
    agreed(proxy, engine, index, match("ant", **HIGHLIGHTED))


@pytest.mark.differential
@pytest.mark.not_on("two-nodes", "segment-replication")
def test_an_old_ranking_is_not_filled_with_the_documents_of_a_new_index(engine, start_proxy, make_index):
    index = make_index(None, documents("old"), MAPPINGS)
    proxy = start_proxy(eager=True, snippets={"bulk_load": False}, freshness={"poll_interval": "1m"})
    agreed_until(COMPOSED, proxy, engine, index, lambda: match("ant", size=1))
    made_again(engine, index)
    agreed(proxy, engine, index, match("ant", size=5))

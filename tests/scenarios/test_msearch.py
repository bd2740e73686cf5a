import pytest

from tests.support.http import ndjson
from tests.support.shop import PLAIN

pytestmark = pytest.mark.differential


def item(index, word, **more):
    return {"index": index}, {"query": {"match": {"title": word}}, **more}


def test_only_missing_items_go_upstream_in_one_request(engine, gateway, start_proxy, catalog):
    proxy = start_proxy(gateway.url, **PLAIN)
    known = [item(catalog, "red"), item(catalog, "blue")]
    assert proxy.msearch(known).served == "fwd=miss"
    others = [item(catalog, "lamp"), item("absent", "x"), item(catalog, "red", explain=True)]
    mixed = [others[0], known[0], others[1], known[1], others[2]]
    gateway.seen.clear()
    proxied = proxy.msearch(mixed)
    assert (proxied.served, proxied.answer) == ("fwd=partial", engine.msearch(mixed).answer)
    sent = [seen.body.decode().replace(', "preference": "pinned"', "") for seen in gateway.searches]
    assert sent == [ndjson(line for pair in others for line in pair)]
    again = proxy.msearch([others[0], *known])
    assert (again.served, again.answer) == ("hit; detail=result", engine.msearch([others[0], *known]).answer)
    assert len(gateway.searches) == 1


def test_an_item_and_a_search_share_an_entry(engine, proxy, index):
    header, body = item(index, "green")
    proxy.warm(index, {"size": 1})
    proxy.msearch([(header, body)])
    proxied = proxy.search(index, body)
    assert proxied.is_hit and proxied.answer == engine.search(index, body).answer


@pytest.mark.parametrize(
    "params", ["", "?typed_keys=true", "?rest_total_hits_as_int=true", "?filter_path=responses.hits"]
)
def test_the_urls_index_and_parameters_apply_to_each_item(engine, proxy, catalog, params):
    items = [({}, {"size": 1, "aggs": {"b": {"terms": {"field": "brand"}}}}), ({"index": [catalog]}, {"size": 2})]
    for _ in range(2):
        proxied = proxy.msearch(items, f"/{catalog}/_msearch{params}")
        assert proxied.answer == engine.msearch(items, f"/{catalog}/_msearch{params}").answer
    assert proxied.is_hit == ("filter_path" not in params)


@pytest.mark.parametrize("tail", ['{}\n{"size":1', '{}\n{"nope":1}\n', '{"nope":1}\n{}\n', "{}\n", '\n{"size":0}\n'])
def test_a_flawed_item_beside_a_cached_one_gets_the_engines_verdict(engine, proxy, catalog, tail):
    known, path = '{}\n{"size":3}\n', f"/{catalog}/_msearch"
    proxy.send("POST", path, known)
    direct, proxied = (client.send("POST", path, known + tail) for client in (engine, proxy))
    assert (proxied.status, proxied.answer) == (direct.status, direct.answer)


def test_a_write_renews_only_the_items_of_its_index(engine, proxy, catalog, index):
    items = [item(catalog, "red"), item(index, "red")]
    proxy.msearch(items)
    proxy.ok("PUT", f"/{index}/_doc/new?refresh=true", {"title": "red"})
    proxied = proxy.msearch(items)
    assert (proxied.served, proxied.answer) == ("fwd=partial", engine.msearch(items).answer)


def test_an_items_later_pages_are_prefetched(engine, start_proxy, catalog):
    proxy = start_proxy(**PLAIN | {"prefetch": {"pages": 2}})
    first, second = ([item(catalog, "red", size=2, **{"from": start})] for start in (0, 2))
    assert proxy.msearch(first).answer == engine.msearch(first).answer
    proxied = proxy.msearch(second)
    assert (proxied.served, proxied.answer) == ("hit; detail=prefetched", engine.msearch(second).answer)

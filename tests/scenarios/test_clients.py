import pytest
from opensearchpy import AsyncOpenSearch, NotFoundError, OpenSearch, helpers

from tests.support.http import wait_one_poll
from tests.support.shop import RED

ACTIONS = [{"_id": f"new-{n}", "title": "red thing"} for n in range(1200)]


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.differential
@pytest.mark.not_on("elasticsearch", "two-nodes", "segment-replication")
def test_the_sync_client_works_by_changing_the_url(engine, proxy, index, compress):
    client = OpenSearch(proxy.url, http_compress=compress)
    assert client.ping() and client.indices.exists(index=index)
    assert client.count(index=index, body={"query": RED["query"]})["count"] == 8
    assert helpers.bulk(client, ACTIONS, index=index, refresh=True)[0] == 1200
    assert client.count(index=index, body={"query": RED["query"]})["count"] == 1208
    assert len({hit["_id"] for hit in helpers.scan(client, index=index, size=100)}) == 1224
    for _ in range(2):
        assert client.search(index=index, body=RED)["hits"] == engine.search(index, RED).json["hits"]
        assert (
            client.msearch(body=[{"index": index}, RED])["responses"][0]["hits"]
            == engine.search(index, RED).json["hits"]
        )
    with pytest.raises(NotFoundError):
        client.get(index=index, id="absent")


async def test_the_async_client_works_by_changing_the_url(engine, proxy, index):
    async with AsyncOpenSearch(proxy.url) as client:
        assert (await helpers.async_bulk(client, ACTIONS, index=index, refresh=True))[0] == 1200
        assert len({hit["_id"] async for hit in helpers.async_scan(client, index=index, size=100)}) == 1224
        hits_before = proxy.admin.metric("sidecar_searches_total", outcome="hit")
        for _ in range(3):
            assert (await client.search(index=index, body=RED))["hits"] == engine.search(index, RED).json["hits"]
        assert proxy.admin.metric("sidecar_searches_total", outcome="hit") > hits_before


def test_a_client_that_sniffs_goes_round_and_freshness_holds(node, proxy, index):
    proxy.warm(index, RED)
    client = OpenSearch(proxy.url, sniff_on_start=True, sniff_timeout=10)
    assert client.transport.get_connection().host == node.url
    client.index(index=index, id="new", body={"title": "red"}, refresh=True)
    wait_one_poll()
    assert "new" in proxy.search(index, RED).ids

"""While zones have weights, OpenSearch refuses a `preference` that names nodes."""

import pytest

from tests.support import library
from tests.support.composing import COMPOSED, agreed_until, match
from tests.support.http import Client, eventually

AWARENESS = "cluster.routing.allocation.awareness"
WEIGHTS = "/_cluster/routing/awareness/zone/weights"


@pytest.fixture
def weigh(engine):
    def put(weights):
        version = engine.ok("GET", WEIGHTS).json.get("_version", -1)
        engine.ok("PUT", WEIGHTS, {"weights": weights, "_version": version})

    zones = {f"{AWARENESS}.attributes": "zone", f"{AWARENESS}.force.zone.values": "a,b"}
    engine.ok("PUT", "/_cluster/settings", {"persistent": zones})
    yield put
    engine.ok("DELETE", "/_cluster/routing/awareness/weights", {"_version": engine.ok("GET", WEIGHTS).json["_version"]})
    engine.ok("PUT", "/_cluster/settings", {"persistent": dict.fromkeys(zones)})


@pytest.mark.only_on("two-nodes")
@pytest.mark.parametrize("preference", [None, "pinned"])
def test_searches_are_composed_from_the_zones_that_have_weight(
    engine, start_proxy, make_index, weigh, monkeypatch, preference
):
    def searches_in_standby():
        copies = engine.ok("GET", f"/_cat/shards/{index}?format=json&h=node,search.query_total").json
        return sum(int(copy["search.query_total"]) for copy in copies if copy["node"] == "second")

    monkeypatch.setattr(Client, "preference", preference)
    index = make_index(None, library.documents(), library.MAPPINGS, number_of_shards=2)
    weigh({"a": "1", "b": "0"})
    proxy = start_proxy(eager=True, verification={"share": 0.001, "probation": 2})
    agreed_until(COMPOSED, proxy, engine, index, lambda: match("river stone"))
    eventually(lambda: proxy.admin.metric("sidecar_store_entries", store="documents") == 300)
    proxy.ok("PUT", f"/{index}/_doc/new?refresh=true", {"body": "river stone"})
    agreed_until(COMPOSED, proxy, engine, index, lambda: match("river stone"))
    assert searches_in_standby() == 0

"""Which of the requests that pass through outdate what is cached."""

import socket

import pytest
from aiohttp import web

from sidecar.demo.processes import free_port
from tests.support.http import eventually
from tests.support.shop import RED

OPENSEARCH = "/_plugins/_security"
HARMLESS = f"""
    POST {OPENSEARCH}/health, POST {OPENSEARCH}/authinfo, POST {OPENSEARCH}/whoami, POST {OPENSEARCH}/api/authtoken,
    POST {OPENSEARCH}/api/generateonbehalfoftoken, POST /_opendistro/_security/kibanainfo, POST /_security/oauth2/token,
    POST /_security/api_key?refresh=true, POST /_security/api_key/grant, POST /_security/saml/authenticate,
    POST /_security/user/_has_privileges, POST /_security/user/ann/_has_privileges, POST /_security/_query/api_key,
    PUT /_security/profile/u1/_data, POST /_plugins/_sql, POST /_plugins/_ppl/_explain, POST /_sql/close, POST /_query,
    POST /_render/template, POST /i/_rank_eval, POST /i/_eql/search, POST /i/_pit?keep_alive=1m, DELETE /_pit,
    DELETE /_search/scroll, POST /i/_search/point_in_time, POST /_ingest/pipeline/p/_simulate, POST /i/_terms_enum,
    POST /_index_template/_simulate_index/i, POST /_scripts/painless/_execute, POST /_plugins/_ml/models/m/_predict,
    GET /_cat/indices?h=refresh.total, GET /i/_doc/1?refresh=false, OPTIONS /i/_reload_search_analyzers,
    POST /i/_cache/clear"""
UNSEEN = f"""
    PUT {OPENSEARCH}/api/roles/health, PATCH {OPENSEARCH}/api/rolesmapping, DELETE {OPENSEARCH}/api/internalusers/ann,
    DELETE {OPENSEARCH}/api/cache, PUT {OPENSEARCH}/configupdate, POST /_security/role/profile, PUT /_security/user/ann,
    DELETE /_security/api_key, PUT /_security/api_key/k1, DELETE /_security/oauth2/token, POST /_security/saml/logout,
    POST /_security/realm/ldap/_clear_cache, PUT /_xpack/security/role/reader, PUT /_synonyms/s,
    GET /i/_reload_search_analyzers, POST /_plugins/_refresh_search_analyzers/i"""


def calls(listed):
    return [each.split() for each in listed.split(",")]


@pytest.fixture
def scripted(gateway):
    """The node lacks these plugins. The gateway gives a request the status that it asks for."""

    async def answer(seen):
        return web.json_response({}, status=int(seen.headers["X-Status"])) if "X-Status" in seen.headers else None

    gateway.before = answer
    return gateway


def test_a_request_that_changes_nothing_costs_no_hit_and_no_reading(scripted, start_proxy, catalog):
    proxy = start_proxy(scripted.url, freshness={"poll_interval": "5m"})
    proxy.warm(catalog, RED)
    refused = [(*call, status) for call in calls(UNSEEN) for status in ("400", "403", "404")]
    refused += [("POST", "/_aliases", "404"), ("PUT", "/i", "400"), ("POST", "/_bulk", "401")]
    for method, path, status in [(*call, "200") for call in calls(HARMLESS)] + refused:
        scripted.seen.clear()
        assert proxy.send(method, path, headers={"X-Status": status}).status == int(status)
        assert proxy.search(catalog, RED).is_hit and len(scripted.seen) == 1, (method, path, status)
    assert proxy.admin.metric("sidecar_purges_total") == 0


def test_a_request_that_may_have_changed_rights_or_analyzers_purges(scripted, start_proxy, catalog):
    proxy = start_proxy(scripted.url, freshness={"reloads_via_sidecar": True})
    unsure = [("PUT", "/_security/role/reader", status) for status in ("408", "500", "504")]
    for method, path, status in [(*call, "200") for call in calls(UNSEEN + ", POST /i/_cache/clear")] + unsure:
        proxy.warm(catalog, RED)
        proxy.send(method, path, headers={"X-Status": status})
        assert not proxy.search(catalog, RED).is_hit, (method, path, status)


@pytest.mark.differential
def test_a_refused_write_that_refreshed_shows_at_once(engine, start_proxy, make_index):
    index, proxy = make_index(refresh_interval=-1), start_proxy(freshness={"poll_interval": "5m"})
    for key, method in (("got", "GET"), ("deleted", "DELETE")):
        engine.ok("PUT", f"/{index}/_doc/{key}", {"title": "red"})
        assert key not in proxy.warm(index, RED).ids
        proxy.ok(method, f"/{index}/_doc/absent?refresh=true", statuses=(404,))
        assert proxy.search(index, RED).answer == engine.search(index, RED).answer
    assert "deleted" in proxy.search(index, RED).ids


def test_a_change_of_rights_that_never_reached_the_engine_purges_nothing(gateway, start_proxy):
    cut_off = start_proxy(f"http://127.0.0.1:{free_port()}")
    assert cut_off.send("PUT", "/_security/role/reader", {}).status == 502
    proxy = start_proxy(gateway.url)
    with socket.create_connection(("127.0.0.1", int(proxy.url.rpartition(":")[2]))) as connection:
        connection.sendall(b"PUT /_security/role/reader HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{")
        eventually(lambda: proxy.admin.metric("sidecar_upstream_requests_total", kind="write"))
    assert proxy.send("GET", "/").status == 200
    assert proxy.admin.metric("sidecar_purges_total") == cut_off.admin.metric("sidecar_purges_total") == 0

import gzip
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import psutil
import pytest

from tests.support.http import ndjson
from tests.support.shop import RED


def test_product_header_and_warnings_are_replayed(gateway, start_proxy, catalog):
    async def brand(seen, response):
        response.headers.extend([("X-Elastic-Product", "Elasticsearch"), ("Warning", "299 a"), ("Warning", "299 b")])
        response.headers["Set-Cookie"] = "session=1"

    gateway.after = brand
    hit = start_proxy(gateway.url).warm(catalog, RED)
    assert hit.headers["X-Elastic-Product"] == "Elasticsearch"
    assert hit.headers.get_all("Warning") == ["299 a", "299 b"]
    assert "Set-Cookie" not in hit.headers


def test_each_hit_echoes_its_own_opaque_id(proxy, catalog):
    proxy.warm(catalog, RED, headers={"X-Opaque-Id": "first"})
    second = proxy.search(catalog, RED, headers={"X-Opaque-Id": "second"})
    assert second.is_hit and second.headers.get_all("X-Opaque-Id") == ["second"]
    assert "X-Opaque-Id" not in proxy.search(catalog, RED).headers


@pytest.mark.parametrize("kind", ["yaml", "cbor", "smile", "vnd.opensearch+json; compatible-with=7"])
def test_formats_never_share_an_entry(engine, proxy, catalog, kind):
    proxy.warm(catalog, RED)
    headers = {"Accept": f"application/{kind}"}
    direct = engine.search(catalog, RED, "?filter_path=hits", headers)
    for _ in range(2):
        proxied = proxy.search(catalog, RED, "?filter_path=hits", headers)
        assert (proxied.headers["Content-Type"], proxied.body) == (direct.headers["Content-Type"], direct.body)
    assert proxied.served == ("hit; detail=result" if "json" in kind else "fwd=bypass; detail=format")


def test_a_body_without_a_content_type_gets_the_engines_refusal(engine, proxy, catalog):
    proxy.warm(catalog, RED)
    direct, proxied = (client.search(catalog, RED, headers={"Content-Type": ""}) for client in (engine, proxy))
    assert (proxied.status, proxied.body) == (direct.status, direct.body) and direct.status >= 400


def test_the_body_of_a_get_is_forwarded_and_keyed(engine, proxy, catalog):
    for colour in ("red", "green", "red"):
        body = {"query": {"term": {"title": colour}}}
        proxied = proxy.send("GET", f"/{catalog}/_search", body)
        assert proxied.answer == engine.search(catalog, body).answer
    assert proxied.is_hit


def test_a_compressed_search_is_cached_and_bytes_agree_with_headers(engine, proxy, catalog):
    body = {"query": {"match": {"title": "kettle lamp"}}}
    packed, expected = gzip.compress(json.dumps(body).encode()), engine.search(catalog, body).answer
    first = proxy.search(catalog, packed, headers={"Content-Encoding": "gzip", "Accept-Encoding": "gzip"})
    second = proxy.search(catalog, body)
    assert first.answer == second.answer == expected and second.is_hit
    assert "Content-Encoding" not in first.headers
    passed_on = proxy.send("GET", f"/{catalog}/_mapping", headers={"Accept-Encoding": "gzip"})
    assert passed_on.headers["Content-Encoding"] == "gzip" and catalog in json.loads(gzip.decompress(passed_on.body))


def test_a_signed_request_arrives_byte_for_byte(gateway, start_proxy, catalog):
    proxy, packed = start_proxy(gateway.url), gzip.compress(json.dumps(RED).encode())
    headers = {"Authorization": "AWS4-HMAC-SHA256 x", "Content-Encoding": "gzip", "Host": "signed.example"}
    assert proxy.search(catalog, packed, "?q=a%20b+c", headers).served == "fwd=bypass; detail=signed"
    (seen,) = gateway.searches
    assert (seen.body, seen.url, seen.headers["Host"]) == (packed, f"/{catalog}/_search?q=a%20b+c", "signed.example")


@pytest.mark.parametrize("spelt", ["a%2Fe", "%2e%2e", "a%25b", "%E2%82%AC+x", "_search"])
def test_the_raw_path_is_forwarded(engine, proxy, index, spelt):
    assert proxy.send("POST", f"/{index}/_doc/{spelt}", {"title": "x"}).status == 201
    path = f"/{index}/_doc/{spelt}"
    assert proxy.ok("GET", path).body == engine.ok("GET", path).body


def test_head_sends_no_body_and_keeps_the_connection(engine, proxy, catalog):
    connection = HTTPConnection(proxy.url.removeprefix("http://"))
    for path, status in ((f"/{catalog}", 200), ("/absent", 404)):
        connection.request("HEAD", path)
        response = connection.getresponse()
        assert (response.status, response.read()) == (status, b"")
        assert response.headers["Content-Length"] == engine.send("HEAD", path).headers["Content-Length"]
    connection.request("GET", "/")
    assert json.load(connection.getresponse())["version"]
    connection.close()


@pytest.mark.parametrize("chunked", [False, True])
def test_a_100_mb_bulk_is_streamed_in_constant_memory(engine, start_proxy, make_index, chunked):
    proxy = start_proxy().with_kernels()
    index = make_index(documents={}, mappings={"enabled": False, "_source": {"enabled": False}})
    piece, count = ndjson([{"index": {}}, {"text": "x" * 999_000}]).encode(), 100
    before = psutil.Process(proxy.process.pid).memory_info().rss
    length = {} if chunked else {"Content-Length": str(len(piece) * count)}
    response = proxy.send("POST", f"/{index}/_bulk?refresh=true", (piece for _ in range(count)), length)
    assert response.status == 200 and engine.ok("GET", f"/{index}/_count").json["count"] == count
    assert psutil.Process(proxy.process.pid).memory_info().rss - before < 25 << 20
    engine.ok("DELETE", f"/{index}")


def test_a_large_answer_is_streamed_with_one_request(engine, gateway, start_proxy, catalog):
    proxy = start_proxy(gateway.url, limits={"stored_answer": "1KB", "parsed_body": "1KB"})
    large_body = {"query": {"ids": {"values": ["1"] * 50_000}}}
    for body in (RED, RED, large_body):
        response = proxy.search(catalog, body)
        assert response.served == "fwd=bypass; detail=too-large"
        assert response.answer == engine.search(catalog, body).answer
    assert len(gateway.searches) == 3
    assert proxy.search(catalog, RED, "?filter_path=hits").body == engine.search(catalog, RED, "?filter_path=hits").body


@pytest.mark.parametrize("endpoint", ["_search", "_validate/query"])
def test_expect_100_continue(proxy, catalog, endpoint):
    body = b'{"query":{"match_all":{}}}'
    with socket.create_connection(("127.0.0.1", int(proxy.url.rpartition(":")[2])), timeout=10) as connection:
        connection.sendall(
            f"POST /{catalog}/{endpoint} HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n"
            f"Expect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n".encode()
        )
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(body)
        assert connection.recv(100).startswith(b"HTTP/1.1 200")


@pytest.mark.parametrize(
    "path", ["/", "/_cat/indices/{}?h=index", "/{}/_doc/1", "/absent/_search", "/{}/_search?size=x", "/_nonsense/a/b"]
)
def test_other_apis_and_errors_pass_unchanged(engine, proxy, catalog, path):
    direct, proxied = (client.send("GET", path.format(catalog)) for client in (engine, proxy))
    assert (proxied.status, proxied.body) == (direct.status, direct.body)
    assert proxied.headers["Content-Type"] == direct.headers["Content-Type"]


@pytest.mark.parametrize("name", ["my_catalog", "x_search"])
def test_routing_goes_by_segment(engine, proxy, make_index, name):
    proxy.warm(make_index(name), RED)
    assert proxy.ok("PUT", f"/{name}/_doc/new?refresh=true", {"title": "red"}).served == ""
    assert "new" in proxy.search(name, RED).ids


def test_a_1_gb_stream_adds_under_50_mb(start_proxy):
    """The engine refuses more than 100 MB, so a sink stands in for it."""

    def sink(server):
        connection, _ = server.accept()
        with connection, connection.makefile("rb") as stream:
            while stream.readline() != b"\r\n":
                pass
            received = sum(len(stream.read(1 << 20)) for _ in range(1024))
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\n%d" % received)

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        proxy = start_proxy(f"http://127.0.0.1:{server.getsockname()[1]}", composition={"enabled": False})
        process, sizes = psutil.Process(proxy.process.pid), []
        pool.submit(sink, server)
        pieces = (sizes.append(process.memory_info().rss) or b"x" * (1 << 20) for _ in range(1024))
        assert proxy.send("POST", "/_bulk", pieces, {"Content-Length": str(1 << 30)}).json == 1 << 30
    assert max(sizes) - sizes[0] < 50 << 20

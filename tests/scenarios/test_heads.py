"""A request's line and headers get the engine's verdict, also when its search is cached."""

import gzip
import json
import socket
from http.client import HTTPResponse

import pytest

from sidecar.demo.node import local_node
from tests.support.http import Client, Response, ndjson
from tests.support.shop import RED

BODY = json.dumps(RED).encode()
TRACE = "traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-0"
ODD = {
    "two opaque ids": ["X-Opaque-Id: a", "X-Opaque-Id: b"],
    "one opaque id twice": ["X-Opaque-Id: a", "X-Opaque-Id: a"],
    "two opaque ids again": ["X-Opaque-Id: c", "X-Opaque-Id: d"],
    "two traces": [f"{TRACE}0", f"{TRACE}1"],
    "two content types": ["Content-Type: application/json"],
    "two accepts": ["Accept: application/json", "Accept: application/json"],
    "an empty accept": ["Accept:"],
    "a request id": ["X-Request-Id: one"],
    "another request id": ["X-Request-Id: two"],
    "an empty request id": ["X-Request-Id:"],
    "a long request id": ["X-Request-Id: " + "a" * 129],
    "two request ids": ["X-Request-Id: one", "X-Request-Id: two"],
    "3 KB": ["User-Agent: " + "a" * 3000],
    "20 KB": ["User-Agent: " + "a" * 20_000],
    "20 KB in pieces": [f"X-{number}-Trace-Id: {'a' * 400}" for number in range(50)],
    "20 KB of few letters": ["User-Agent: " + "\U0001f600" * 5000],
    "20 KB that are ignored": ["X-Ignored: " + "a" * 20_000],
    "bytes outside ASCII": ["X-Opaque-Id: caf\u00e9"],
    "a control character": ["User-Agent: a\x7fb"],
    "an unknown expectation": ["Expect: a-miracle"],
    "an empty expectation": ["Expect:"],
}


def spelt(path, *headers, body=BODY):
    framed = any(header.startswith(("Content-Length", "Transfer-Encoding")) for header in headers)
    lines = [f"POST {path} HTTP/1.1", "Host: x", "Content-Type: application/json", *headers]
    return "\r\n".join([*lines, *([] if framed else [f"Content-Length: {len(body)}"]), "", ""]).encode() + body


def connected(server, source="127.0.0.1"):
    return socket.create_connection(("127.0.0.1", int(server.url.rpartition(":")[2])), 30, (source, 0))


def ask(server, request, source="127.0.0.1"):
    with connected(server, source) as connection, HTTPResponse(connection) as response:
        connection.sendall(request)
        response.begin()
        return Response(response.status, response.headers, response.read())


def first_status(server, head):
    """Also an interim one."""
    with connected(server) as connection:
        connection.sendall(head)
        return int(connection.recv(100).split()[1])


def until_a_hit(proxy, request, source="127.0.0.1"):
    assert any(ask(proxy, request, source).is_hit for _ in range(6))


def verdict(response):
    ids = [response.headers.get_all(name) for name in ("X-Opaque-Id", "X-Request-Id")]
    return response.status, response.status == 200 and ids


@pytest.mark.differential
def test_odd_headers_get_the_engines_verdict_on_a_cached_search(engine, start_proxy, catalog):
    proxy, statuses = start_proxy(identity={"ignore_headers": ["X-Ignored"]}), set()
    for endpoint, body in (("_search", BODY), ("_msearch", ndjson([{}, RED]).encode())):
        path = f"/{catalog}/{endpoint}"
        until_a_hit(proxy, spelt(path, body=body))
        requests = {name: spelt(path, *headers, body=body) for name, headers in ODD.items()}
        requests["a long line"] = spelt(f"{path}?{'&' * 5000}", body=body)
        for name, request in requests.items():
            statuses.add((direct := ask(engine, request)).status)
            assert [verdict(ask(proxy, request)) for _ in range(3)] == [verdict(direct)] * 3, name
    assert statuses >= {200, 400, 417}


def test_an_odd_head_gets_hits_once_the_engine_has_taken_one_like_it(start_proxy, catalog):
    proxy = start_proxy()
    proxy.warm(catalog, RED)
    for name, values in (("User-Agent", ("a" * 3000, "b" * 2000)), ("X-Request-Id", ("one", "two"))):
        served = [proxy.search(catalog, RED, headers={name: value}).served for value in values]
        assert served == ["fwd=bypass; detail=unknown", "hit; detail=result"]


@pytest.mark.only_on("opensearch-2")
def test_an_engines_lower_limits_hold_for_cached_searches(start_proxy):
    limits = {"http.max_header_size": "1kb", "http.max_initial_line_length": "1kb", "http.max_content_length": "2kb"}
    with local_node(more_settings=limits) as node:
        engine, proxy = Client(node.url), start_proxy(node.url)
        engine.ok("PUT", "/small/_doc/1?refresh=true", {"title": "red"})
        for size, status in ((0, 200), (700, 200), (1100, 400)):
            for request in (
                spelt("/small/_search", "User-Agent: a" + "a" * size),
                spelt("/small/_search?" + "&" * size),
            ):
                assert {ask(server, request).status for server in (engine, proxy, proxy, proxy)} == {status}
        head = spelt("/small/_search", "Expect: 100-continue", "Content-Length: 3000", body=b"")
        assert first_status(proxy, head) == first_status(engine, head) == 413


@pytest.mark.differential
@pytest.mark.parametrize("endpoint", ["_search", "_bulk"])
def test_only_a_body_that_the_engine_would_take_is_asked_for(engine, proxy, catalog, endpoint):
    for length, status in ((200 << 20, 413), (5000, 100)):
        head = spelt(f"/{catalog}/{endpoint}", "Expect: 100-continue", f"Content-Length: {length}", body=b"")
        assert first_status(proxy, head) == first_status(engine, head) == status


@pytest.mark.differential
@pytest.mark.parametrize("size", [0, 1 << 20])
@pytest.mark.parametrize("endpoint", ["_search", "_validate/query"])
def test_a_transfer_coding_beneath_the_chunks_reaches_the_engine(engine, proxy, catalog, endpoint, size):
    packed = gzip.compress(json.dumps({"query": RED["query"]}).encode().ljust(size), compresslevel=0)
    body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(packed), packed)
    request = spelt(f"/{catalog}/{endpoint}", "Transfer-Encoding: gzip, chunked", body=body)
    proxied, direct = ask(proxy, request), ask(engine, request)
    assert (proxied.status, proxied.answer) == (200, direct.answer)


def test_a_claimed_address_is_followed_by_the_clients_own(gateway, start_proxy, catalog):
    proxy = start_proxy(gateway.url)
    claims = [
        "X-Forwarded-For: 10.0.0.1",
        "X-Forwarded-For: 10.0.0.2",
        "X-Real-IP: 10.0.0.1",
        "Forwarded: for=10.0.0.1",
    ]
    for endpoint in ("_search", "_search", "_validate/query"):
        ask(proxy, spelt(f"/{catalog}/{endpoint}", *claims), "127.0.0.2")
    sent = [seen.headers for seen in gateway.seen if seen.method == "POST"]
    assert len(sent) >= 2
    for headers in sent:
        assert headers.getall("X-Forwarded-For") == ["10.0.0.1, 10.0.0.2, 127.0.0.2"]
        assert (headers["X-Real-IP"], headers["Forwarded"]) == ("10.0.0.1, 127.0.0.2", "for=10.0.0.1, for=127.0.0.2")


@pytest.mark.parametrize(
    ("claims", "ignored", "is_shared"),
    [
        ([], [], True),
        (["X-Forwarded-For: 10.0.0.1"], [], False),
        (["X-Forwarded-For: 10.0.0.1"], ["X-Forwarded-For"], True),
    ],
    ids=["no claim", "a claim", "a claim that grants nothing"],
)
def test_two_clients_share_answers_unless_the_engine_could_tell_them_apart(
    start_proxy, catalog, claims, ignored, is_shared
):
    proxy, request = start_proxy(identity={"ignore_headers": ignored}), spelt(f"/{catalog}/_search", *claims)
    for _ in range(3):
        until_a_hit(proxy, request, "127.0.0.2")
    assert ask(proxy, request, "127.0.0.3").is_hit == is_shared


def test_a_claimed_address_stays_as_it_is_only_under_a_signature(gateway, start_proxy, catalog):
    proxy, signed = start_proxy(gateway.url), "Authorization: AWS4-HMAC-SHA256 SignedHeaders=host;x-forwarded-for, S=1"
    for more in ([signed], [signed.replace(";x-forwarded-for", "")], ["Authorization: Basic YTpi", signed]):
        ask(proxy, spelt(f"/{catalog}/_search", "X-Forwarded-For: 10.0.0.1", *more))
    assert [seen.headers["X-Forwarded-For"] for seen in gateway.searches] == ["10.0.0.1", *["10.0.0.1, 127.0.0.1"] * 2]

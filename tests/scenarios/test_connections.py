"""Many requests on one connection."""

import json
import random
import socket
import time
from http.client import parse_headers
from itertools import pairwise

import pytest

from tests.support.http import Response, eventually, wait_one_poll
from tests.support.shop import RED

BLUE = {"query": {"match": {"title": "lamp"}}, "size": 2}


def spelt(index, body, *more, endpoint="_search"):
    body = json.dumps(body).ljust(120)  # So that different searches have the same head.
    lines = [f"POST /{index}/{endpoint} HTTP/1.1", "Host: x", "Content-Type: application/json", *more]
    if "Transfer-Encoding: chunked" in more:
        return "\r\n".join([*lines, "", f"{len(body):x}", body, "0", "", ""]).encode()
    return "\r\n".join([*lines, f"Content-Length: {len(body)}", "", body]).encode()


class Line:
    def __init__(self, proxy):
        self.socket = socket.create_connection(("127.0.0.1", int(proxy.url.rpartition(":")[2])), timeout=10)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._stream = self.socket.makefile("rb")

    def read(self):
        status, headers = int(self._stream.readline().split()[1]), parse_headers(self._stream)
        return Response(status, headers, self._stream.read(int(headers["Content-Length"])))

    def ask(self, *pieces, pause=0.002):
        for piece in pieces:
            self.socket.sendall(piece)
            time.sleep(pause)
        return self.read()

    def until_a_hit(self, request):
        for _ in range(50):
            if (response := self.ask(request)).is_hit:
                return response
        raise AssertionError("never a hit")


@pytest.fixture
def connect():
    lines = []
    yield lambda proxy: lines.append(Line(proxy)) or lines[-1]
    for line in lines:
        line.socket.close()


def test_each_repeat_on_one_connection_gives_the_same_answer_and_counts(engine, start_proxy, catalog, connect):
    proxy = start_proxy()
    line, ordinary = connect(proxy), proxy.warm(catalog, RED)
    quick = line.until_a_hit(spelt(catalog, RED))
    assert (quick.body, quick.served) == (ordinary.body, "hit; detail=result")
    assert quick.headers["Content-Type"] == engine.search(catalog, RED).headers["Content-Type"]
    before = proxy.admin.metric("sidecar_searches_total")
    for _ in range(20):
        line.ask(spelt(catalog, RED))
    assert proxy.admin.metric("sidecar_searches_total") == before + 20


@pytest.mark.parametrize("seed", range(6))
def test_answers_keep_their_order_however_the_bytes_arrive(engine, proxy, catalog, connect, seed):
    rng, red = random.Random(seed), spelt(catalog, RED)
    kinds = [
        (red, engine.search(catalog, RED).answer),
        (spelt(catalog, BLUE), engine.search(catalog, BLUE).answer),
        (spelt(catalog, BLUE, "Cache-Control: no-cache"), engine.search(catalog, BLUE).answer),
        (spelt(catalog, BLUE, "Transfer-Encoding: chunked"), engine.search(catalog, BLUE).answer),
    ]
    for _ in range(8):
        line = connect(proxy)
        line.until_a_hit(red)
        for _ in range(4):
            sent = rng.choices(kinds, [4, 2, 2, 1], k=rng.choice([1, 1, 2, 3]))
            stream, cuts, end = b"".join(request for request, _ in sent), {0}, 0
            for request, _ in sent:
                places = [
                    end + request.index(b"\r\n\r\n") + 4,
                    end + rng.randrange(len(request)),
                    end := end + len(request),
                ]
                cuts.update(rng.sample(places, rng.randint(0, 2)))
            edges = sorted(cuts | {len(stream)})
            answers = [
                line.ask(*(stream[a:b] for a, b in pairwise(edges))),
                *(line.read() for _ in sent[1:]),
            ]
            assert [response.answer for response in answers] == [expected for _, expected in sent]


def test_a_body_that_spells_a_known_request_is_only_a_body(proxy, catalog, connect):
    line, red = connect(proxy), spelt(catalog, RED)
    line.until_a_hit(red)
    head = b"POST /_analyze HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n" % len(
        red
    )
    assert line.ask(head, red).status == 400
    assert line.ask(spelt(catalog, BLUE)).ids == proxy.search(catalog, BLUE).ids


def test_a_late_body_is_still_answered(proxy, catalog, connect):
    line, red = connect(proxy), spelt(catalog, RED)
    expected = line.until_a_hit(red).answer
    assert line.ask(red[:-120], red[-120:], pause=0.15).answer == expected


def test_a_write_shows_at_once_and_a_reload_changes_who_is_who(start_proxy, index, connect):
    proxy = start_proxy(identity={"ignore_headers": ["X-Shop"]})
    line, red = connect(proxy), spelt(index, RED, "X-Shop: a")
    line.until_a_hit(red)
    proxy.ok("PUT", f"/{index}/_doc/new?refresh=true", {"title": "red"})
    assert "new" in line.ask(red).ids
    line.until_a_hit(red)
    proxy.config.write_text("{}")
    proxy.admin.ok("POST", "/reload")
    proxy.warm(index, RED)
    assert not line.ask(red).is_hit


def test_a_connection_that_has_only_hits_is_not_taken_for_idle(start_proxy, catalog, connect):
    line, red = connect(start_proxy(limits={"idle_connection": "2s"})), spelt(catalog, RED)
    line.until_a_hit(red)
    deadline = time.monotonic() + 3
    while time.monotonic() < deadline:
        assert line.ask(red).status == 200


def test_an_offer_of_another_protocol_is_declined_and_its_body_is_kept(engine, proxy, catalog, connect):
    line, offer = connect(proxy), spelt(catalog, BLUE, "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c")
    expected = engine.search(catalog, BLUE).answer
    assert [line.ask(offer + offer).answer, line.read().answer, line.ask(offer[:-120], offer[-120:]).answer] == [
        expected
    ] * 3


@pytest.mark.parametrize(
    "nonsense",
    [
        b"not http\r\n\r\n",
        b"POST /_search HTTP/1.1\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"GET / HTTP/1.1\r\n" + b"A: b\r\n" * 200 + b"\r\n",
        b"CONNECT a:1 HTTP/1.1\r\n\r\n",
    ],
    ids=["no request line", "two lengths", "too many headers", "a tunnel"],
)
def test_what_is_no_request_gets_400_after_the_answers_before_it(proxy, catalog, connect, nonsense):
    line = connect(proxy)
    assert [line.ask(spelt(catalog, RED) + nonsense).status, line.read().status] == [200, 400]
    assert line.socket.recv(1) == b""


@pytest.mark.parametrize("path", ["/", "/{}/_search"])
def test_an_http_1_0_client_gets_its_answer_and_the_connections_end(engine, proxy, catalog, connect, path):
    line = connect(proxy)
    response = line.ask(f"GET {path.format(catalog)} HTTP/1.0\r\n\r\n".encode())
    assert response.answer == engine.ok("GET", path.format(catalog)).answer and line.socket.recv(1) == b""


def test_repeats_end_with_a_purge_a_write_round_the_sidecar_and_the_callers_check(engine, start_proxy, index, connect):
    proxy = start_proxy(identity={"recheck": "1s"})
    line, red = connect(proxy), spelt(index, RED, "Authorization: Bearer a")

    def first_after(event):
        assert all(line.until_a_hit(red).served == "hit; detail=result" for _ in range(3))
        event()
        return line.ask(red)

    def write():
        engine.ok("PUT", f"/{index}/_doc/new?refresh=true", {"title": "red"})
        wait_one_poll()

    assert not first_after(lambda: proxy.admin.ok("POST", "/purge")).is_hit
    assert "new" in first_after(write).ids
    assert first_after(lambda: time.sleep(1.1)).served == "fwd=stale; detail=identity"


def test_repeats_are_checked_against_the_engine_too(start_proxy, catalog, connect):
    proxy = start_proxy(verification={"share": 0.5})
    line, red = connect(proxy), spelt(catalog, RED)
    eventually(lambda: line.ask(red) and proxy.admin.metric("sidecar_verifications_total", result="agreed") > 5)


@pytest.mark.parametrize(
    "spoiler",
    [
        lambda index: spelt(index, RED, "Cookie: " + "a" * 20_000),
        lambda index: spelt(index, RED, "Cookie: " + "a" * 20_000, endpoint="_doc"),
        lambda index: spelt(index, RED, endpoint="_search?routing=" + "a" * 5000),
    ],
    ids=["a search's header", "a write's header", "a URL"],
)
@pytest.mark.differential
def test_a_request_that_the_engine_cannot_parse_hangs_no_later_one(start_proxy, index, connect, spoiler):
    proxy = start_proxy()
    for _ in range(3):
        assert connect(proxy).ask(spoiler(index)).status in (400, 413, 414, 431)
        assert connect(proxy).ask(spelt(index, {"title": "new"}, endpoint="_doc")).status == 201


@pytest.mark.parametrize("cut", [0, 30, 31, 60])
@pytest.mark.parametrize(
    "head",
    [
        "GET /{}/_search?q=title:red+caf\u00e9 HTTP/1.1\r\nHost: x",
        "GET /{}/_doc/\u6771\u4eac HTTP/1.1\r\nHost: x",
        "GET /{}/_search?q=title:red HTTP/1.1",
        "GET /{}/_doc/1 HTTP/1.1",
    ],
)
def test_raw_utf_8_in_the_url_and_no_host_are_taken_as_the_engine_takes_them(
    engine, proxy, catalog, connect, head, cut
):
    request = f"{head.format(catalog)}\r\n\r\n".encode()
    direct, line = connect(engine).ask(request), connect(proxy)
    for _ in range(2):
        proxied = line.ask(request[:cut], request[cut:])
        assert (proxied.status, proxied.answer) == (direct.status, direct.answer)

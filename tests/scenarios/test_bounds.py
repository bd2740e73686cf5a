"""Memory does not follow the size of answers, and a full core does not make a queue."""

import gzip
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPConnection

import psutil
import pytest

from tests.support import library
from tests.support.command import sidecar
from tests.support.composing import COMPOSED, agreed, agreed_until, match
from tests.support.http import eventually, ndjson

EVERYTHING = {"size": 30, "sort": ["n"]}
MB = 1 << 20


@pytest.fixture(scope="module")
def heavy(make_index):
    """All of it is an answer of 3 MB."""
    documents = {str(n): {"n": n, "title": "red", "text": f"{n:04} " * 20_000} for n in range(30)}
    return make_index(
        None, documents, {"dynamic": False, "properties": {"n": {"type": "long"}, "title": {"type": "text"}}}
    )


def resident(proxy):
    return psutil.Process(proxy.process.pid).memory_info().rss


def unread(stack, proxy, path, body):
    """A client that asks, and reads nothing."""
    client = stack.enter_context(socket.socket())
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)  # Else the system itself would take megabytes.
    client.connect(("127.0.0.1", int(proxy.url.rpartition(":")[2])))
    head = f"POST {path} HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
    client.sendall((head + body).encode())


def test_one_answer_200_times_in_an_msearch_is_held_once(engine, start_proxy, heavy):
    proxy = start_proxy().with_kernels()
    eventually(lambda: proxy.msearch([({}, EVERYTHING)], f"/{heavy}/_msearch").is_hit)
    pair = [({"index": heavy}, EVERYTHING), ({"index": "missing"}, {})]
    assert proxy.msearch(pair).answer == engine.msearch(pair).answer
    before, most, length = resident(proxy), 0, 0
    connection = HTTPConnection(proxy.url.removeprefix("http://"), timeout=60)
    connection.request(
        "POST", f"/{heavy}/_msearch", ndjson([{}, EVERYTHING] * 200), {"Content-Type": "application/json"}
    )
    response = connection.getresponse()
    while chunk := response.read(16 * MB):
        length, most = length + len(chunk), max(most, resident(proxy))
    assert length > 200 * 3_000_000 and most - before < 40 * MB


def test_clients_that_never_read_share_one_copy(start_proxy, heavy):
    proxy = start_proxy().with_kernels()
    proxy.warm(heavy, EVERYTHING, headers={"Accept-Encoding": None})
    before, searches = resident(proxy), proxy.admin.metric("sidecar_searches_in_flight")
    with ExitStack() as stack:
        for _ in range(200):
            unread(stack, proxy, f"/{heavy}/_search", json.dumps(EVERYTHING))
        eventually(lambda: proxy.admin.metric("sidecar_searches_in_flight") == searches + 200)
        assert proxy.admin.metric("sidecar_store_bytes", store="answers") < 7 * MB
        assert resident(proxy) - before < 60 * MB
    eventually(lambda: proxy.admin.metric("sidecar_store_bytes", store="answers") == 0)


def test_past_the_limit_large_answers_are_streamed_through_and_small_ones_are_still_hits(engine, start_proxy, heavy):
    proxy, small = start_proxy(limits={"answers": "8MB"}), {"_source": False}
    proxy.warm(heavy, EVERYTHING), proxy.warm(heavy, small)
    with ExitStack() as stack:
        for size in (29, 28):
            unread(stack, proxy, f"/{heavy}/_search", json.dumps({"size": size, "sort": [{"n": "desc"}]}))
        eventually(lambda: proxy.admin.metric("sidecar_store_bytes", store="answers") > 5.4 * MB)
        for body in (EVERYTHING, {"size": 30}):
            assert agreed(proxy, engine, heavy, body) == "fwd=bypass; detail=memory"
        items = [({"index": heavy}, EVERYTHING)]
        assert proxy.msearch(items).answer == engine.msearch(items).answer
        assert proxy.search(heavy, small).is_hit
    eventually(lambda: proxy.admin.metric("sidecar_store_bytes", store="answers") == 0)
    assert proxy.search(heavy, EVERYTHING).is_hit


def test_a_page_that_is_too_large_to_hold_is_not_put_together(engine, start_proxy, heavy):
    proxy = start_proxy(eager=True, limits={"stored_answer": "1MB"}).with_kernels()
    agreed_until(COMPOSED, proxy, engine, heavy, lambda: match("red", "title", size=2))
    assert agreed(proxy, engine, heavy, match("red", "title", size=30)) == "fwd=bypass; detail=too-large"


def test_with_a_full_core_searches_are_relayed(engine, start_proxy, make_index):
    index = make_index(None, library.documents(), library.MAPPINGS)
    proxy = start_proxy(eager=True, altered=["slow_to_rank"]).with_kernels()
    agreed_until(COMPOSED, proxy, engine, index, lambda: match("the river"))
    assert not proxy.admin.metric("sidecar_overload_relays_total")
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda _: agreed(proxy, engine, index, match("the river")), range(64)))
    assert proxy.admin.metric("sidecar_overload_relays_total") >= 8
    assert agreed(proxy, engine, index, match("the river")) == COMPOSED


@pytest.mark.parametrize(("accepted", "is_gzipped"), [("br, GZIP;q=0.5", True), ("br, gzip;q=0", False)])
def test_answers_are_compressed_for_clients_that_accept_it(engine, compressing, heavy, accepted, is_gzipped):
    for body in [{"size": 1}, {"size": 30, "_source": ["title"]}] * 3:
        response = compressing.search(heavy, body, headers={"Accept-Encoding": accepted})
        assert (response.headers["Content-Encoding"] == "gzip") == is_gzipped
        response.body = gzip.decompress(response.body) if is_gzipped else response.body
        assert response.answer == engine.search(heavy, body).answer
    assert response.is_hit
    items = ndjson([{}, {"size": 1}] * 2)
    response = compressing.send("POST", f"/{heavy}/_msearch", items, {"Accept-Encoding": accepted})
    assert (response.headers["Content-Encoding"] == "gzip") == is_gzipped


@pytest.fixture
def compressing(start_proxy):
    return start_proxy(compress=True)


def test_check_estimates_the_size_and_names_a_budget_that_is_too_small(node, heavy, tmp_path):
    (config := tmp_path / "sidecar.yml").write_text("snippets: {memory: 1KB}")
    said = sidecar("check", config, "--upstream", node.url, "--index", heavy, "--rate", "1200").stdout
    assert "30 documents take" in said and "allow 3 workers" in said
    assert "`snippets.memory` is too small" in said and "`composition.memory`" not in said

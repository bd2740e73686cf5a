"""Searches that a prepared search answers at once, and that skip the HTTP parser."""

import json
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import library
from tests.support.composing import COMPOSED, agreed, agreed_until, composed, match
from tests.support.gateway import Hold
from tests.support.http import eventually

JSON = {"Content-Type": "application/json"}


@pytest.fixture
def books(make_index):
    return make_index(None, library.documents(300), library.MAPPINGS)


def raw(index, text):
    body = json.dumps({"query": {"match": {"body": text}}}).encode()
    head = b"POST /%s/_search HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n"
    return head % (index.encode(), len(body)) + body


def ids_in_next_response(stream):
    length = next(int(line.split()[1]) for line in stream if line.lower().startswith(b"content-length"))
    next(line for line in stream if line == b"\r\n")
    return [hit["_id"] for hit in json.loads(stream.read(length))["hits"]["hits"]]


def test_a_known_head_gets_its_own_answer_whole_split_or_pipelined(engine, start_proxy, books):
    proxy, texts = start_proxy(eager=True), ["river stone", "stone glass", "glass river", "river ember", "stone ember"]
    composed(proxy, books, lambda: match("river stone glass ember"))
    first, second, third, fourth, fifth = (raw(books, text) for text in texts)
    with socket.create_connection(("127.0.0.1", int(proxy.url.rpartition(":")[2])), 30) as client:
        stream, answers = client.makefile("rb"), []
        for packets, count in (([first], 1), ([second], 1), ([third[:-5], third[-5:]], 1), ([fourth + fifth], 2)):
            for packet in packets:
                client.sendall(packet)
                time.sleep(0.02)
            answers += [ids_in_next_response(stream) for _ in range(count)]
    assert answers == [engine.search(books, match(text)).ids for text in texts]


def test_a_write_shows_in_the_very_next_composed_search(engine, start_proxy, books):
    proxy = start_proxy(eager=True).with_kernels()
    eventually(
        lambda: proxy.search(books, match("river")) and proxy.admin.metric("sidecar_store_entries", store="documents")
    )
    for number in range(1, 6):
        for _ in range(2):
            agreed_until(COMPOSED, proxy, engine, books, lambda: match("river"))
        proxy.ok("PUT", f"/{books}/_doc/best?refresh=true", {"body": "river " * 5 * number})
        agreed(proxy, engine, books, match("river"))


def test_explain_gives_a_refusals_cause_and_its_remedy(proxy, books):
    body = {"query": {"wildcard": {"body": "riv*"}}}
    why = " ".join(proxy.admin.ok("POST", f"/explain/{books}/_search", body).json["why"])
    assert "a `wildcard` clause" in why and "may be of any kind in" in why


@pytest.mark.parametrize("extra", range(3))  # One leaves too few composed searches to buy a reading.
def test_a_search_after_a_write_joins_no_flight_from_before_it(engine, start_proxy, gateway, make_index, extra):
    index, other = make_index(None, library.documents(300), library.MAPPINGS), make_index()
    proxy = start_proxy(gateway.url, eager=True, freshness={"poll_interval": "1h"})
    composed(proxy, index, lambda: match("the river"))
    for _ in range(extra):
        proxy.search(index, match("the river"))
    stored = {"query": {"term": {"year": 2005}}}
    proxy.warm(index, stored)
    for number in range(60):  # A stream of writes uses up the spare readings.
        proxy.ok("PUT", f"/{other}/_doc/x", {})
        proxy.search(index, {"query": {"term": {"year": number}}})
    proxy.search(index, stored)  # A stored search is always worth a reading.
    time.sleep(1.1)
    searcher, body = proxy.connect(), json.dumps({"query": {"match": {"body": "the falcon"}}})
    searcher.request("POST", f"/{index}/_search", body.replace("the falcon", "river  the"), JSON)
    (first := searcher.getresponse()).read()  # Its head's bytes are now known, and there is a lease.
    assert "composed" in first.headers["Cache-Status"]

    write = gateway.after = Hold(lambda seen: "/_doc/best" in seen.url)
    lists = gateway.before = Hold(lambda seen: b'"pit"' in seen.body)
    with ThreadPoolExecutor(2) as pool:
        written = pool.submit(proxy.ok, "PUT", f"/{index}/_doc/best?refresh=true", {"body": "the falcon falcon falcon"})
        eventually(lambda: write.held)
        proxy.process.send_signal(signal.SIGSTOP)  # So that both arrive in one turn of the event loop.
        try:
            time.sleep(0.02)
            write.released = True
            time.sleep(0.1)
            searcher.request("POST", f"/{index}/_search", body, JSON)
            time.sleep(0.02)
        finally:
            proxy.process.send_signal(signal.SIGCONT)
        written.result()  # The write has returned.
        later = pool.submit(proxy.search, index, body)
        time.sleep(0.3)
        lists.released = True
        searcher.getresponse().read()
    assert later.result().ids == engine.search(index, body).ids, later.result().served

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from aiohttp import web

from sidecar.demo.processes import free_port
from tests.support.gateway import Hold
from tests.support.http import eventually
from tests.support.shop import RED


def begin(proxy, path, body=RED):
    """Send a request, and leave its answer unread."""
    body = json.dumps(body)
    connection = socket.create_connection(("127.0.0.1", int(proxy.url.rpartition(":")[2])))
    head = f"POST {path} HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
    connection.sendall((head + body).encode())
    return connection


def assert_engine_shaped(response, status):
    assert response.status == response.json["status"] == status
    assert response.json["error"]["root_cause"][0]["type"] == response.json["error"]["type"]


def test_an_unreachable_engine_gives_502(start_proxy):
    proxy = start_proxy(f"http://127.0.0.1:{free_port()}")
    assert_engine_shaped(proxy.search("any", RED), 502)
    assert_engine_shaped(proxy.send("PUT", "/any/_doc/1", {"a": 1}), 502)
    assert proxy.admin.send("GET", "/healthz").status == 200
    assert proxy.admin.send("GET", "/readyz").status == 503


def test_a_node_that_refuses_the_connection_is_passed_over(node, start_proxy, catalog):
    proxy = start_proxy(f"http://127.0.0.1:{free_port()},{node.url}")
    assert proxy.send("GET", "/").status == proxy.admin.send("GET", "/readyz").status == 200
    assert proxy.warm(catalog, RED).ids


def test_a_slow_engine_gives_504(gateway, start_proxy, catalog):
    gateway.before = Hold(lambda seen: seen.is_search or seen.endpoint == "_mapping")
    proxy = start_proxy(gateway.url, upstream={"timeout": "300ms"})
    assert_engine_shaped(proxy.search(catalog, RED), 504)
    assert_engine_shaped(proxy.send("GET", f"/{catalog}/_mapping"), 504)


def test_an_engine_that_stops_reading_gives_504(start_proxy):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        proxy = start_proxy(f"http://127.0.0.1:{deaf.getsockname()[1]}", upstream={"timeout": "300ms"})
        assert_engine_shaped(proxy.send("POST", "/_bulk", b"x" * (40 << 20)), 504)


def test_a_write_whose_connection_breaks_is_not_sent_again(gateway, start_proxy):
    class Broken(web.Response):
        async def prepare(self, request):
            request.transport.abort()
            raise ConnectionResetError

    async def break_writes(seen):
        return Broken() if seen.method == "PUT" else None

    gateway.before = break_writes
    proxy = start_proxy(gateway.url)
    proxy.ok("GET", "/")
    assert_engine_shaped(proxy.send("PUT", "/any/_doc/1", {"a": 1}), 502)
    assert [seen.method for seen in gateway.seen].count("PUT") == 1


def test_a_search_whose_answer_breaks_off_is_asked_again(engine, gateway, start_proxy, catalog):
    class Half(web.Response):
        async def prepare(self, request):
            request.transport.write(b'HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{"took":')
            request.transport.close()
            raise ConnectionResetError

    async def break_the_first(seen):
        return Half() if seen.is_search and len(gateway.searches) == 1 else None

    gateway.before = break_the_first
    assert start_proxy(gateway.url).search(catalog, RED).answer == engine.search(catalog, RED).answer
    assert len(gateway.searches) == 2


@pytest.mark.parametrize("endpoint", ["_search", "_validate/query"])
def test_a_hang_up_cancels_the_upstream_request(gateway, start_proxy, catalog, endpoint):
    hold = gateway.before = Hold(lambda seen: seen.method == "POST")
    with begin(start_proxy(gateway.url), f"/{catalog}/{endpoint}"):
        eventually(lambda: hold.held)
    eventually(lambda: any(seen.cancelled for seen in gateway.seen))


def test_identical_requests_share_one_call_that_outlives_the_first_client(engine, gateway, start_proxy, catalog):
    hold = gateway.before = Hold()
    proxy = start_proxy(gateway.url)
    with ThreadPoolExecutor(5) as pool:
        with begin(proxy, f"/{catalog}/_search"):
            eventually(lambda: hold.held)
            others = [pool.submit(proxy.search, catalog, RED, "", {"X-Opaque-Id": str(n)}) for n in range(5)]
            eventually(lambda: proxy.admin.metric("sidecar_searches_in_flight") == 6)
        time.sleep(0.1)  # For the hang-up to be seen.
        hold.released = True
    for number, other in enumerate(others):
        assert other.result().served == "fwd=miss; collapsed"
        assert other.result().headers["X-Opaque-Id"] == str(number)
        assert other.result().answer == engine.search(catalog, RED).answer
    assert [seen.cancelled for seen in gateway.searches] == [False]


def test_sigterm_drains(gateway, start_proxy, catalog):
    hold = gateway.before = Hold()
    proxy = start_proxy(gateway.url)
    with ThreadPoolExecutor(1) as pool:
        in_flight = pool.submit(proxy.search, catalog, RED)
        eventually(lambda: hold.held)
        proxy.process.terminate()
        eventually(lambda: proxy.admin.send("GET", "/readyz").status == 503)
        hold.released = True
    assert len(in_flight.result().ids) == 8
    assert proxy.process.wait(10) == 0


def test_sigterm_lets_an_upload_finish(engine, start_proxy, index):
    proxy = start_proxy()

    def slowly():
        yield b'{"index":{"_id":"late"}}\n'
        eventually(lambda: proxy.admin.metric("sidecar_upstream_requests_total", kind="write"))
        proxy.process.terminate()
        eventually(lambda: proxy.admin.send("GET", "/readyz").status == 503)
        yield b'{"title":"late"}\n'

    assert proxy.send("POST", f"/{index}/_bulk", slowly()).status == 200
    assert engine.ok("GET", f"/{index}/_doc/late").json["found"]
    assert proxy.process.wait(10) == 0


@pytest.mark.parametrize("workers", [1, 2])
def test_a_sighup_just_after_the_start_is_a_reload(node, tmp_path, workers):
    """It goes to the whole group, as from a terminal or a service manager."""
    (config := tmp_path / "config").write_text(f"{{workers: {workers}, composition: {{enabled: false}}}}")
    command = [sys.executable, "-m", "sidecar", "serve", "--config", config, "--upstream", node.url]
    command += ["--listen", f"127.0.0.1:{free_port()}", "--admin-listen", f"127.0.0.1:{free_port()}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            assert any("Serving" in line for line in process.stderr)
            os.killpg(process.pid, signal.SIGHUP)
            if workers > 1:
                eventually(lambda: process.poll() is not None or len(psutil.Process(process.pid).children()) > workers)
                os.killpg(process.pid, signal.SIGHUP)
            assert "Reloaded" in next((line for line in process.stderr if "Reloaded" in line or "ended" in line), "")
        finally:
            process.terminate()

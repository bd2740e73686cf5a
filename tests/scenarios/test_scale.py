import psutil
import pytest
import redis

from sidecar.demo.processes import free_port
from tests.support.http import eventually, wait_one_poll
from tests.support.redis import redis_server
from tests.support.shop import RED
from tests.support.workers import each_worker, workers_of

NEW, NEVER = {"title": "red"}, {"poll_interval": "1h"}


def test_a_write_through_one_worker_is_seen_at_once_through_all(start_proxy, index):
    proxy = start_proxy(workers=2, freshness=NEVER, results={"memory": "10MB"})
    writer, reader = each_worker(proxy)
    for count in range(8, 13):
        for each in (reader, writer, reader, writer):
            assert (response := each.search(index, RED)).json["hits"]["total"]["value"] == count
        assert response.is_hit
        writer.ok("POST", f"/{index}/_doc?refresh=true", NEW)
    assert proxy.admin.metric("sidecar_searches_total") == 20
    budgets = proxy.admin.metric("sidecar_store_limit_bytes")
    assert budgets == pytest.approx((10 + 256 + 256 + 128) << 20, rel=0.001)
    reader.search(index, RED)
    proxy.admin.ok("POST", "/purge")
    assert not reader.search(index, RED).is_hit


def test_a_killed_worker_is_replaced_and_all_end_with_their_supervisor(start_proxy, catalog):
    proxy = start_proxy(workers=2)
    for _ in range(10):
        proxy.search(catalog, RED)
    assert proxy.admin.metric("sidecar_searches_total") == 10
    for worker in (old := workers_of(proxy)):
        worker.kill()
    assert proxy.search(catalog, RED).status == 200
    assert proxy.admin.metric("sidecar_searches_total") == 11
    # If the supervisor looked between the two kills, it rests a second before it replaces the other.
    eventually(lambda: len(workers_of(proxy)) == 2)
    new = workers_of(proxy)
    assert len(new) == 2 and not set(new) & set(old)
    proxy.process.kill()
    eventually(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in new))


@pytest.fixture
def replicas(start_proxy):
    port = free_port()

    def start(**more):
        shared = {"url": f"redis://127.0.0.1:{port}", "secret": "the same on all replicas"}
        proxy = start_proxy(redis=shared, composition={"enabled": False}, **more)
        eventually(lambda: proxy.admin.metric("sidecar_redis_up"))
        return proxy

    with redis_server(port) as server, redis.Redis("127.0.0.1", port) as client:
        yield start, server, client, port


def test_replicas_share_results_but_not_across_identities_writes_or_purges(engine, replicas, index):
    start, _, client, _ = replicas
    one, other = start(), start()

    def share(body):
        before = client.dbsize()
        one.search(index, body)
        eventually(lambda: client.dbsize() > before)

    share(RED)
    other.search(index, {"size": 0}, "", {"Authorization": "someone"})
    assert not other.search(index, RED, "", {"Authorization": "someone"}).is_hit
    shared = other.search(index, RED)
    assert (shared.served, shared.answer) == ("hit; detail=shared", engine.search(index, RED).answer)
    eventually(lambda: client.dbsize() == 4)

    share(forged := RED | {"_source": ["title"]})
    for key in client.scan_iter():
        client.set(key, client.get(key).replace(b"red", b"rad"))
    assert other.search(index, forged).answer == engine.search(index, forged).answer

    share(outdated := RED | {"_source": ["brand"]})
    engine.ok("POST", f"/{index}/_doc?refresh=true", NEW)
    wait_one_poll()
    assert other.search(index, outdated).answer == engine.search(index, outdated).answer
    one.admin.ok("POST", "/purge")
    eventually(lambda: other.search(index, outdated).served == "fwd=miss")


def test_word_of_a_write_reaches_a_replica_that_would_not_poll(replicas, index):
    one, other = replicas[0](), replicas[0](freshness=NEVER)
    other.warm(index, RED)
    one.ok("PUT", f"/{index}/_doc/new?refresh=true", NEW)
    eventually(lambda: "new" in other.search(index, RED).ids)


def test_without_redis_they_carry_on_alone_and_stay_correct(engine, replicas, index):
    start, server, _, port = replicas
    one, other = start(), start()
    other.warm(index, RED)
    server.kill()
    one.ok("PUT", f"/{index}/_doc/new?refresh=true", NEW)
    wait_one_poll()
    assert other.search(index, RED).answer == other.warm(index, RED).answer == engine.search(index, RED).answer
    eventually(lambda: not one.admin.metric("sidecar_redis_up"))
    one.admin.ok("POST", "/purge")
    with redis_server(port):
        eventually(lambda: not other.search(index, RED).is_hit)
    assert "Traceback" not in one.log.read_text() + other.log.read_text()

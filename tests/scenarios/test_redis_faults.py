"""A purge is not lost, whatever Redis refuses or forgets."""

import pytest
import redis

from sidecar.demo.processes import free_port
from sidecar.errors import UserError
from sidecar.results.redis_checkup import check_redis
from tests.support.command import sidecar
from tests.support.http import eventually
from tests.support.redis import redis_server
from tests.support.shop import RED

ERA = "sidecar:1:era"


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def server(port, tmp_path):
    with redis_server(port, "--dir", str(tmp_path)), redis.Redis("127.0.0.1", port) as client:
        yield client


@pytest.fixture
def start(start_proxy, port):
    def started(*, is_up=True, **more):
        proxy = start_proxy(redis=settings(port), composition={"enabled": False}, snippets={"enabled": False}, **more)
        eventually(lambda: proxy.admin.metric("sidecar_redis_up") if is_up else "Redis" in proxy.log.read_text())
        return proxy

    return started


def settings(port):
    return {"url": f"redis://127.0.0.1:{port}", "secret": "the same on all replicas"}


def entries(server):
    return set(server.keys()) - {ERA.encode()}


def share(server, index, one, *others):
    one.warm(index, RED)
    eventually(lambda: entries(server))
    for other in others:
        other.warm(index, RED)


def fill(server):
    server.config_set("maxmemory-policy", "noeviction", "maxmemory", 1)


def forbid(*rules):
    return lambda server: server.execute_command("ACL", "SETUSER", "default", *rules)


def stop(proxy):
    proxy.process.terminate()
    assert proxy.process.wait(30) == 0 and "Traceback" not in proxy.log.read_text()


FAULTS = {
    "full": fill,
    "read-only": lambda server: server.replicaof("127.0.0.1", free_port()),
    "no SET": forbid("-set", "-del"),
    "no channels": forbid("-publish", "-subscribe", "resetchannels"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_purge_reaches_the_others_and_newcomers(server, start, catalog, fault):
    one, other = start(), start()
    forbid("-scan")(server)  # The old entries stay.
    share(server, catalog, one, other)
    FAULTS[fault](server)
    told = one.admin.ok("POST", "/purge").json
    assert ("warnings" in told) == (fault != "no channels") and entries(server)
    assert not start(is_up=False).search(catalog, RED).is_hit
    eventually(lambda: not other.search(catalog, RED).is_hit)
    stop(one), stop(other)


def test_a_full_redis_still_serves_and_a_purge_empties_it(server, start, catalog):
    one = start()
    share(server, catalog, one)
    server.set("another application's", "entry")
    fill(server)
    assert start().search(catalog, RED).served == "hit; detail=shared"
    one.admin.ok("POST", "/purge")
    assert entries(server) == {b"another application's"}
    server.config_set("maxmemory", "64mb")
    eventually(lambda: one.admin.metric("sidecar_redis_up"))


def test_an_evicted_era_is_no_purge_and_an_earlier_one_does_not_come_back(server, start, catalog):
    one = start()
    share(server, catalog, one)
    first = server.getdel(ERA)
    eventually(lambda: server.get(ERA) == first)
    assert one.search(catalog, RED).is_hit
    one.admin.ok("POST", "/purge")
    server.set(ERA, first)
    eventually(lambda: server.get(ERA) != first)


def test_a_restart_neither_misses_a_purge_nor_forgets_to_tell_one(server, start, catalog, tmp_path):
    folder = {"state_dir": str(tmp_path / "state")}
    one, other = start(), start(**folder)
    other.warm(catalog, RED)
    stop(other)
    one.admin.ok("POST", "/purge")
    other = start(**folder)
    assert not other.search(catalog, RED).is_hit

    share(server, catalog, other, one)
    forbid("-set", "-del", "-publish")(server)
    assert other.admin.ok("POST", "/purge").json["warnings"]
    other.process.kill()
    forbid("+@all")(server)
    start(**folder)
    eventually(lambda: not one.search(catalog, RED).is_hit)


def check(node, catalog, port, tmp_path):
    (config := tmp_path / "sidecar.yml").write_text(f"redis: {settings(port)}")
    result = sidecar("check", config, "--upstream", node.url, "--index", catalog)
    return result.returncode, result.stdout


def test_a_cluster_is_refused(node, start, catalog, port, tmp_path):
    with redis_server(port, "--cluster-enabled", "yes", "--cluster-port", str(free_port()), "--dir", str(tmp_path)):
        with pytest.raises(UserError, match="Redis Cluster, which is not supported"):
            start()
        status, report = check(node, catalog, port, tmp_path)
    assert status == 1 and "Redis Cluster" in report


async def test_check_says_what_redis_lacks(server, port):
    async def report(port=port):
        return "\n".join([" ".join(finding) async for finding in check_redis(settings(port)["url"], "sidecar")])

    assert await report() == "ok reached Redis\nok can read and write in Redis" and not server.keys()
    assert (await report(free_port())).startswith("failed cannot use the Redis")
    FAULTS["no channels"](server)
    assert "note Redis refuses SUBSCRIBE" in await report() and "note Redis refuses PUBLISH" in await report()
    fill(server)
    assert "failed Redis is full" in await report()
    server.config_set("maxmemory", "64mb")
    FAULTS["read-only"](server)
    assert "failed nothing is shared" in await report()

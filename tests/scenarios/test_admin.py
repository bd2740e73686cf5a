from sidecar.demo.processes import free_port
from tests.support.command import sidecar
from tests.support.gateway import refusal
from tests.support.shop import RED

HOSTS = ("site.example:9601", "127.0.0.1.site.example", "localhost:9601", "127.0.0.1", "[::1]:9601")


def test_purge_by_index_and_of_everything(start_proxy, catalog, index):
    proxy = start_proxy()
    proxy.warm(catalog, RED), proxy.warm(index, RED)
    proxy.admin.ok("POST", f"/purge?index={index}")
    assert [proxy.search(name, RED).is_hit for name in (catalog, index, index)] == [True, False, True]
    assert proxy.admin.send("POST", "/purge?indx=a").status == 400
    proxy.admin.ok("POST", "/purge")
    assert proxy.admin.metric("sidecar_store_entries", store="results") == 0
    assert not proxy.search(catalog, RED).is_hit


def test_the_store_stays_in_its_budget(start_proxy, catalog):
    proxy = start_proxy(results={"memory": "64KB"})
    for size in range(40):
        proxy.search(catalog, {"min_score": size / 100})
    held = sum(proxy.admin.metric("sidecar_store_bytes", store=store) for store in ("results", "parsed"))
    assert 16 << 10 < held <= 64 << 10
    assert proxy.admin.metric("sidecar_searches_total") == 40
    exposition = proxy.admin.ok("GET", "/metrics").body.decode()
    assert all(line.startswith(("#", "sidecar_")) for line in exposition.splitlines())


def test_caching_can_be_switched_off_for_an_index(start_proxy, catalog, index):
    proxy = start_proxy(indices={index: {name: {"enabled": False} for name in ("results", "snippets", "composition")}})
    proxy.warm(catalog, RED)
    assert proxy.search(index, RED).served == "fwd=bypass; detail=disabled"


def test_check_passes_on_a_real_node(node, catalog):
    result = sidecar("check", "--upstream", node.url, "--index", catalog)
    assert result.returncode == 0 and "change tokens of 1 indices" in result.stdout


def test_check_names_the_missing_permission(gateway):
    async def forbid(seen):
        return refusal(403) if "/_stats" in seen.url else None

    gateway.before = forbid
    result = sidecar("check", "--upstream", gateway.url)
    assert result.returncode == 1 and "indices:monitor/stats" in result.stdout


def test_check_reports_an_unreachable_cluster_and_a_bad_file(tmp_path):
    result = sidecar("check", "--upstream", f"http://127.0.0.1:{free_port()}")
    assert result.returncode == 1 and "Nothing listens" in result.stdout
    (tmp_path / "bad.yml").write_text("results:\n  memroy: 1GB\n")
    result = sidecar("check", "--config", str(tmp_path / "bad.yml"))
    assert result.returncode == 2 and "line 2" in result.stderr and "Traceback" not in result.stderr


def test_a_taken_port_is_named(node):
    result = sidecar("serve", "--upstream", node.url, "--listen", node.url.removeprefix("http://"))
    assert result.returncode == 2 and "Cannot listen on" in result.stderr


def test_feedback_takes_clicks_and_explains_a_bad_body(proxy):
    assert proxy.admin.send("POST", "/feedback", {"query": "red shoes", "clicks": 2}).status == 204
    refused = proxy.admin.send("POST", "/feedback", {"query": "red shoes", "clicks": "many"})
    assert refused.status == 400 and "clicks" in refused.json["error"]


def test_a_popular_answer_survives_a_scan_under_the_default_policy_only(start_proxy, catalog):
    for policy, survives in (({}, True), ({"policy": "lru"}, False)):
        proxy = start_proxy(results={"memory": "64KB"} | policy)
        for _ in range(30):
            proxy.search(catalog, {"size": 1})
        for n in range(60):
            proxy.search(catalog, {"size": 1, "from": n % 20, "min_score": n / 100})
        assert proxy.search(catalog, {"size": 1}).is_hit == survives
        assert proxy.admin.metric("sidecar_store_drops_total", store="results") > 0


def test_without_a_token_only_this_machines_names_get_the_admin_pages(proxy, start_proxy):
    for path in ("/", "/details", "/metrics"):
        statuses = [proxy.admin.send("GET", path, None, {"Host": host}).status for host in HOSTS]
        assert statuses == [403, 403, 200, 200, 200]
    assert proxy.admin.send("GET", "/healthz", None, {"Host": HOSTS[0]}).status == 200
    with_token = start_proxy(admin={"token": "open"}).admin
    assert with_token.send("GET", "/details", None, {"Host": HOSTS[0], "Authorization": "Bearer open"}).status == 200

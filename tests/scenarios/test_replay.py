import asyncio
import gzip
import json
import stat
from contextlib import suppress
from itertools import groupby

import pytest

from sidecar.demo.processes import free_port
from sidecar.replay.logs import QueryLog
from tests.support.command import sidecar
from tests.support.http import eventually
from tests.support.shop import RED

QUERIES = ["red", "blue lamp", '"}} <script>alert(1)</script> [/b] red', "red"] * 5


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log.gz").write_bytes(gzip.compress("\n".join(QUERIES).encode()))
    return tmp_path / "log.gz"


def replay(log, target, index, *more, **options):
    result = sidecar("replay", log, "--target", target, "--index", index, "--field", "title", *more, **options)
    assert "Traceback" not in result.stderr
    return result.returncode, json.loads(result.stdout) if "--json" in more else result.stdout + result.stderr


def test_a_replay_reports_savings_and_agreement(node, proxy, index, log):
    code, report = replay(
        log,
        proxy.url,
        index,
        "--compare",
        node.url,
        "--json",
        "--warm-up",
        "4",
        "--concurrency",
        "1",
        "--admin",
        proxy.admin.url,
    )
    assert (code, report["requests"], report["mismatches"], report["compared"]) == (0, 20, 0, 20)
    assert (report["warm_up"]["requests"], report["target"]["hit_share"]) == (4, 1)
    # The node's count has all its searches, also a check that the sidecar makes at random.
    assert report["target"]["engine_shard_searches"] < 8 < 16 <= report["engine"]["engine_shard_searches"] < 24
    assert report["engine"]["engine_cpu_ms_per_request"] > 0 <= report["target"]["own_cpu_ms_per_request"]
    assert "too early to judge" in report["verdict"] and "too few to advise from" in report["warnings"][0]
    assert report["run"]["first_search"].endswith('{"query":{"match":{"title":"red"}}}')


def test_a_sidecar_that_has_the_answers_already_proves_nothing(node, proxy, index, log):
    first, second = (replay(log, proxy.url, index, "--compare", node.url)[1] for _ in range(2))
    assert "had these answers already" not in first
    assert second.startswith("This run shows nothing") and "had these answers already" in second


def test_a_mix_up_of_the_urls_is_named(node, proxy, index, log):
    assert "Swap them" in replay(log, node.url, index, "--compare", proxy.url)[1]
    code, said = replay(log, proxy.admin.url, index, "--compare", node.url)
    assert code == 1 and said.startswith("This run shows nothing") and "the port for searches" in said


def test_each_goes_first_in_every_other_slice_and_empty_answers_prove_nothing(gateway, catalog, tmp_path):
    (log := tmp_path / "log.txt").write_text("\n".join(f"absent{number}" for number in range(200)))
    engine = gateway.url.replace("127.0.0.1", "localhost")
    code, said = replay(log, gateway.url, catalog, "--compare", engine, "--warm-up", "0")
    turns = [host.partition(":")[0] for host, _ in groupby(seen.headers["Host"] for seen in gateway.searches)]
    assert turns == ["127.0.0.1", "localhost", "127.0.0.1"] and len(gateway.searches) == 400
    assert said.startswith("This run shows nothing") and "Every answer was empty" in said
    assert code == 0 and "as one query a line" in said and "absent0" in said and engine in said


def test_a_wrong_answer_is_shown_and_fails_while_an_approximate_one_is_scored(node, gateway, catalog, log, tmp_path):
    async def spoil(seen, response):
        if seen.is_search and (b"script" in seen.body or b"lamp" in seen.body):
            answer = json.loads(response.body)
            answer["hits"]["hits"].pop()
            response.body = json.dumps(answer).encode()
            if b"lamp" in seen.body:
                response.headers["X-Sidecar-Approximate"] = "planted"

    gateway.after = spoil
    page = tmp_path / "report.html"
    code, said = replay(log, gateway.url, catalog, "--compare", node.url, "--report", page, "--warm-up", "0")
    assert code == 1 and "5 mismatches in 20" in said and "expected 8 items, got 7" in said and "[/b]" in said
    assert "5 answers were marked approximate, with recall@10 0.9" in said
    assert page.read_text().count("<svg") == 3 and "<script" not in page.read_text()
    assert {seen.method for seen in gateway.seen if not seen.is_search} <= {"GET"}


def test_a_write_during_the_replay_is_no_mismatch(node, engine, gateway, index, log):
    async def write_midway(seen):
        if len(gateway.searches) == 10:
            await asyncio.to_thread(engine.ok, "PUT", f"/{index}/_doc/new?refresh=true", {"title": "red"})

    gateway.before = write_midway
    code, report = replay(
        log, gateway.url, index, "--compare", node.url, "--json", "--warm-up", "0", "--concurrency", "1"
    )
    assert (code, report["mismatches"], report["compared"]) == (0, 0, 20)


def test_a_fixed_rate_keeps_sending_while_the_target_stalls(gateway, catalog):
    async def stall_until_all_have_come(seen):
        while seen.is_search and len(gateway.searches) < len(QUERIES):  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    gateway.before = stall_until_all_have_come
    code, report = replay("-", gateway.url, catalog, "--rate", "20", "--json", input="\n".join(QUERIES))
    assert code == 0 and report["target"]["latency_ms"]["p50"] > 300


def test_a_run_that_proves_nothing_fails(node, log):
    code, said = replay(log, node.url, "absent", "--warm-up", "0")
    assert code == 1 and "index_not_found_exception" in said
    code, said = replay(log, f"http://127.0.0.1:{free_port()}", "any")
    assert code == 2 and "does not answer" in said


def test_the_query_log_is_private_and_replays(node, start_proxy, catalog, tmp_path):
    state = tmp_path / "state"
    proxy = start_proxy(state_dir=str(state), identity={"user_header": "X-User"})
    proxy.search(catalog, RED, "?size=3&jwt=hunter2", {"Authorization": "Bearer hunter2"})
    proxy.search(
        catalog, gzip.compress(json.dumps(RED).encode()), "", {"X-User": "hunter2", "Content-Encoding": "gzip"}
    )
    proxy.msearch([({"index": catalog}, RED)])
    proxy.search(catalog, RED, "?scroll=1s")
    proxy.process.terminate(), proxy.process.wait()
    assert {stat.S_IMODE(path.stat().st_mode) for path in state.iterdir()} == {0o600}
    assert stat.S_IMODE(state.stat().st_mode) == 0o700
    assert "hunter2" not in (state / "queries.ndjson").read_text()
    assert len({entry.user for entry in QueryLog(state)}) == 3
    with (state / "queries.ndjson").open("a") as file:
        file.write('{"sidecar_query_log":1,"ti')
    result = sidecar("replay", state, "--target", node.url, "--json")
    assert [json.loads(result.stdout)[name] for name in ("requests", "errors")] == [3, 0]


def test_the_query_log_rotates_within_its_bound(start_proxy, catalog, tmp_path):
    proxy = start_proxy(state_dir=str(tmp_path), query_log={"max_size": "4KB"})
    for size in range(60):
        proxy.search(catalog, {"size": size})

    def has_the_last():
        with suppress(FileNotFoundError):  # It is being rotated.
            return '{\\"size\\": 59}' in (tmp_path / "queries.ndjson").read_text()

    eventually(has_the_last)
    assert 2048 < sum(file.stat().st_size for file in tmp_path.glob("*.ndjson")) <= 4096
    sizes = [json.loads(entry.request.body)["size"] for entry in QueryLog(tmp_path)]
    assert sizes == list(range(sizes[0], 60))


def test_the_nodes_own_slow_log_replays(node, engine, make_index, tmp_path):
    everything = {f"search.slowlog.threshold.{phase}.warn": "0ms" for phase in ("query", "fetch")}
    index = make_index(number_of_shards=2, **everything)
    sent = [engine.search(index, body).answer for body in (RED, RED, {"query": {"match": {"body": 'say "lamp"'}}})]
    lines = [line for line in (node.home / "node.log").read_text().splitlines() if f"[{index}]" in line]
    (tmp_path / "slow.log").write_text("\n".join(lines))
    requests = [entry.request for entry in QueryLog(tmp_path / "slow.log")]
    assert [engine.send(request.method, request.url, request.body).answer for request in requests] == sent


def test_advise_lists_the_commonest_templates_with_their_obstacle(tmp_path):
    bodies = [
        {"query": {"match": {"title": f"word{n}"}}} | ({"indices_boost": [{"a": 2}]} if n % 4 else {})
        for n in range(20)
    ]
    (tmp_path / "log.ndjson").write_text("\n".join(map(json.dumps, bodies)))
    listed = json.loads(sidecar("advise", tmp_path / "log.ndjson", "--json").stdout)["templates"]["commonest"]
    assert [(each["share"], each["obstacle"]) for each in listed] == [(0.75, "`indices_boost`"), (0.25, "")]

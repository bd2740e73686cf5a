"""`make soak`: reads and writes through two replicas, while an engine node, a worker and Redis are killed in turn.

It ends by itself, and fails on a wrong answer, a lost or doubled write, or memory that grows past its bound.
"""

import argparse
import itertools
import os
import random
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPException
from pathlib import Path

import psutil

from sidecar.demo.processes import free_port, local_sidecar
from sidecar.search.comparison import difference
from sidecar.search.messages import Reply
from tests.engines.nodes import TwoNodes
from tests.support import library
from tests.support.http import Client, eventually, ndjson
from tests.support.redis import redis_server

BUDGET_MB = 16
# Its kernels, which each worker loads at its first highlighted search, and so after its idle size is taken.
HIGHLIGHTER_MB = 18
WORKERS = (2, 1)
PAUSE = 0.02


class Traffic:
    def __init__(self, engine, replicas, until):
        self.engine, self.replicas, self.until = engine, replicas, until
        self.counts, self.wrong, self.acknowledged, self.numbers = Counter(), [], set(), itertools.count()

    def attempt(self, client, *request):
        """A killed worker or node may fail a request. It may not answer it wrongly."""
        try:
            response = client.send(*request)
        except (OSError, HTTPException):
            response = None
        is_whole = response and response.status < 300 and not response.json["_shards"]["failed"]
        self.counts[(response.served or "write") if is_whole else "failed"] += 1
        return response if is_whole else None

    def read(self, seed):
        rng = random.Random(seed)
        while time.monotonic() < self.until:
            body = {"query": {"match": {"body": library.words(rng, rng.randint(1, 4))}}, "from": rng.choice([0, 0, 10])}
            body |= rng.choice([{}, {"highlight": {"fields": {"body": {}}}}])
            proxied = self.attempt(rng.choice(self.replicas), "POST", "/still/_search", body)
            direct = self.engine.send("POST", "/still/_search?preference=_local", body)
            if proxied and (found := difference(Reply(200, (), direct.body), Reply(200, (), proxied.body))):
                self.wrong.append((body, proxied.served, found))
            time.sleep(PAUSE)

    def write(self):
        newest = {"sort": {"n": "desc"}, "size": 1}
        while time.monotonic() < self.until:
            replica, number = random.choice(self.replicas), next(self.numbers)
            if self.attempt(replica, "POST", "/live/_doc?refresh=true", {"n": number}):
                self.acknowledged.add(number)
                for _ in range(3):
                    seen = self.attempt(replica, "POST", "/live/_search", newest)
                    if seen and seen.json["hits"]["hits"][0]["_source"]["n"] < number:
                        self.wrong.append((newest, seen.served, f"write {number} is not shown"))
            time.sleep(10 * PAUSE)


def resident_mb(sidecar):
    root = psutil.Process(sidecar.process.pid)
    return sum(each.memory_info().rss for each in (root, *root.children())) >> 20


def fill(engine):
    for name, mappings in (("still", library.MAPPINGS), ("live", {"properties": {"n": {"type": "long"}}})):
        engine.ok("PUT", f"/{name}", {"mappings": mappings, "settings": {"number_of_replicas": 0}})
    lines = (line for key, document in library.documents(5000).items() for line in ({"index": {"_id": key}}, document))
    engine.ok("POST", "/still/_bulk?refresh=true", ndjson(lines))
    engine.ok("POST", "/still/_forcemerge?max_num_segments=1")
    engine.ok("POST", "/still/_flush")
    # A replica made now copies the files, so both copies give the same answers.
    engine.ok("PUT", "/still,live/_settings", {"number_of_replicas": 1})
    engine.ok("GET", "/_cluster/health?wait_for_status=green&timeout=50s")


def soak(seconds):
    with ExitStack() as stack:
        cluster, redis_port, home = TwoNodes(), free_port(), Path(stack.enter_context(tempfile.TemporaryDirectory()))
        first, second = stack.enter_context(cluster.first()), stack.enter_context(cluster.second(home))
        engine, redis = Client(first.url), stack.enter_context(redis_server(redis_port))
        fill(engine)
        settings = {store: {"memory": f"{BUDGET_MB}MB"} for store in ("results", "composition", "snippets")}
        settings["redis"] = {"url": f"redis://127.0.0.1:{redis_port}", "secret": "the same on all replicas"}
        sidecars = [
            stack.enter_context(local_sidecar(f"{first.url},{second.url}", settings | {"workers": n})) for n in WORKERS
        ]
        eventually(lambda: all(Client(each.admin_url).metric("sidecar_kernels_ready") for each in sidecars), 120)
        idle, began = list(map(resident_mb, sidecars)), time.monotonic()
        traffic, memory = Traffic(engine, [Client(each.url) for each in sidecars], began + seconds), []
        worker = next(
            p for p in psutil.Process(sidecars[0].process.pid).children() if "spawn_main" in " ".join(p.cmdline())
        )
        events = {
            2: lambda: os.kill(second.pid, signal.SIGKILL),
            3: lambda: stack.enter_context(cluster.second(home)),
            4: worker.kill,
            6: redis.kill,
            7: lambda: stack.enter_context(redis_server(redis_port)),
        }
        with ThreadPoolExecutor(3) as pool:
            running = [pool.submit(traffic.read, 1), pool.submit(traffic.read, 2), pool.submit(traffic.write)]
            for tenth in range(1, 11):
                time.sleep(max(began + seconds * tenth / 10 - time.monotonic(), 0))
                memory.append(list(map(resident_mb, sidecars)))
                print(f"{10 * tenth}%: {memory[-1]} MB, {traffic.counts.total():,} requests", flush=True)
                events.get(tenth, lambda: None)()
        for each in running:
            each.result()
        engine.ok("POST", "/live/_refresh")
        stored = Counter(hit["_source"]["n"] for hit in engine.search("live", {"size": 10_000}).json["hits"]["hits"])
        faults = sum("Traceback" in each.log.read_text() for each in sidecars)
    lost, doubled = traffic.acknowledged - stored.keys(), [number for number, times in stored.items() if times > 1]
    bounds = [round(mb + n * HIGHLIGHTER_MB + 1.3 * 3 * BUDGET_MB) for mb, n in zip(idle, WORKERS, strict=True)]
    peaks = list(map(max, zip(*memory, strict=True)))
    print(dict(traffic.counts), *traffic.wrong[:5], sep="\n")
    print(f"{len(traffic.wrong)} wrong answers. Of {len(stored)} writes, {len(lost)} lost and {len(doubled)} doubled.")
    print(f"Memory: idle {idle}, peak {peaks}, bound {bounds} MB. Logs with a fault: {faults}.")
    return not (traffic.wrong or lost or doubled or faults) and all(map(int.__le__, peaks, bounds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    raise SystemExit(not soak(parser.parse_args().seconds))

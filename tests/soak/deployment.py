"""`make soak-shop`: a deployment under its own writes, while workers, the whole sidecar and the node are killed.

The writes never rest. So each search goes to the engine one poll before the sidecar gets it, and again just after. The
sidecar's answer must be one of those two. It is left unjudged only if they differ and it is neither, which a merge
between two refreshes allows. Nothing is killed in the second half, in which memory must be flat.
"""

import argparse
import os
import signal
import tempfile
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPException
from itertools import cycle
from pathlib import Path

import psutil

from sidecar.demo.node import local_node
from sidecar.demo.processes import free_port, local_sidecar
from sidecar.query.comparison import difference
from sidecar.query.messages import Reply
from tests.bench.deployments import deployment_of, fill
from tests.bench.stage import ROOT
from tests.bench.written import being_written
from tests.soak.memory import STEPS, has_flat_memory
from tests.support.http import Client, eventually
from tests.support.workers import each_worker, own_memory, workers_of

_A_POLL = 0.26


def _attempt(client, *request):
    """None if it failed, as it may after a kill."""
    try:
        response = client.send(*request)
    except (OSError, HTTPException):
        client.connect().close()
        return None
    return response if response.status == 200 and not response.json.get("_shards", {}).get("failed") else None


class Stage:
    def __init__(self, stack):
        self._stack, self._port, self.logs = stack, free_port(), []
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._start_node()
        self.engine = Client(self._node.url)
        self._start_sidecar()

    def events(self):
        """By the step that they follow."""
        workers = dict.fromkeys((3, 5, 11), lambda: workers_of(self._sidecar)[-1].kill())
        return workers | dict.fromkeys((7, 13), self._kill_sidecar) | {9: self._kill_node}

    def spread_searches(self):
        """Left to chance, one worker may take all connections for long, and the other fill its stores only late."""
        self.proxies = cycle(each_worker(self._sidecar))

    def memory_mb(self):
        return [own_memory(self._processes()) >> 20]

    def _processes(self):
        return [root := psutil.Process(self._sidecar.process.pid), *root.children()]

    def _start_node(self):
        self._node = self._stack.enter_context(local_node(self._folder / "node", "2g", {"http.port": self._port}))

    def _start_sidecar(self):
        settings = {"workers": 2, "state_dir": str(self._folder / "state"), "results": {"memory": "16MB"}}
        self._sidecar = self._stack.enter_context(local_sidecar(self.engine.url, settings))
        self.proxies = cycle([Client(self._sidecar.url)])
        self.logs.append(self._sidecar.log)
        eventually(lambda: Client(self._sidecar.admin_url).metric("sidecar_kernels_ready"), 300)

    def _kill_sidecar(self):
        for process in self._processes():
            process.kill()
        self._start_sidecar()

    def _kill_node(self):
        os.kill(self._node.pid, signal.SIGKILL)
        self._start_node()


class Comparison:
    def __init__(self):
        self.counts, self.wrong = Counter(), []

    def run(self, stage, deployment, until):
        asked = deque()
        for search in deployment.searches():
            began, request = time.monotonic(), ("POST", f"/{search.target}/_search", search.body)
            if began > until:
                return
            asked.append((_attempt(stage.engine, *request), time.monotonic(), request))
            while asked and time.monotonic() - asked[0][1] > _A_POLL:
                earlier, _, request = asked.popleft()
                self._judge(request, earlier, _attempt(next(stage.proxies), *request), _attempt(stage.engine, *request))
            time.sleep(max(began + 1 / deployment.searches_a_second - time.monotonic(), 0))

    def _judge(self, request, earlier, proxied, later):
        if not (earlier and proxied and later):
            self.counts["failed"] += 1
            return
        before, actual, after = (Reply(200, (), each.body) for each in (earlier, proxied, later))
        if not (found := difference(after, actual)) or not difference(before, actual):
            self.counts[proxied.served] += 1
        elif difference(before, after):
            self.counts["not judged"] += 1
        else:
            self.wrong.append((request, proxied.served, found))


def soak(deployment, seconds):
    with ExitStack() as stack:
        stage, comparison, memory = Stage(stack), Comparison(), []
        fill(stage.engine, deployment, will_be_written=True)
        began, events = time.monotonic(), stage.events()
        with being_written(lambda *request: _attempt(stage.engine, *request), deployment), ThreadPoolExecutor() as pool:
            running = pool.submit(comparison.run, stage, deployment, began + seconds)
            for step in range(1, STEPS + 1):
                time.sleep(max(began + seconds * step / STEPS - time.monotonic(), 0))
                memory.append(stage.memory_mb())
                print(f"{step}/{STEPS}: {memory[-1]} MB", dict(comparison.counts), *comparison.wrong[:1], flush=True)
                stage.spread_searches()
                events.get(step, lambda: None)()
        running.result()
        faults = [text for log in stage.logs if "Traceback" in (text := log.read_text())]
    print(*comparison.wrong[:5], *(text[text.find("Traceback") :][:2000] for text in faults), sep="\n")
    judged = comparison.counts.total() - comparison.counts["failed"] - comparison.counts["not judged"]
    print(f"{len(comparison.wrong)} wrong answers beside {judged:,} right ones. Logs with a fault: {len(faults)}.")
    return has_flat_memory(memory) and judged and not (comparison.wrong or faults)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="shop", choices=("shop", "site", "retrieval"))
    parser.add_argument("--seconds", type=int, default=3600)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data")
    arguments = parser.parse_args()
    raise SystemExit(not soak(deployment_of(arguments.name, arguments.data), arguments.seconds))

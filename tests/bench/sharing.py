"""What the shared store keeps: the searches with no request under one worker and two, and a start after `kill -9`."""

import asyncio
import tempfile
import time
from collections import Counter

from sidecar.demo.processes import local_sidecar
from tests.bench.stage import parser_for, run_on_stage
from tests.bench.workloads import Cell
from tests.support.http import Client, eventually
from tests.support.workers import each_worker

parser = parser_for(__doc__)
parser.add_argument("--limit", type=int, default=16_000, help="requests from the start of the log")
arguments = parser.parse_args()


def send(client, request):
    return client.send(request.method, request.url, request.body)


def share_without_request(sidecar, workers, requests):
    """In the second half. The workers take turns, which is the worst case for sharing."""
    eventually(lambda: Client(sidecar.admin_url).metric("sidecar_kernels_ready"), 300)
    clients, hits = each_worker(sidecar) if workers > 1 else [Client(sidecar.url)], Counter()
    for number, request in enumerate(requests):
        hits[2 * number >= len(requests)] += send(clients[number % workers], request).is_hit
    return hits[True] / (len(requests) // 2)


def seconds_until_composed(engine_url, settings, requests):
    """From the start of the new process. These searches are new to it, and to the store."""
    began = time.monotonic()
    with local_sidecar(engine_url, settings) as sidecar:
        next(each for each in requests if send(Client(sidecar.url), each).served == "hit; detail=composed")
        return time.monotonic() - began


def measure(engine_url, index):
    requests = Cell("trec-2006", "sources", "reads").requests(arguments.data, index, arguments.limit + 5000)
    with tempfile.TemporaryDirectory() as folder:
        on_disk = {"state_dir": folder}
        for settings in (on_disk, {"workers": 2}):
            with local_sidecar(engine_url, settings) as sidecar:
                workers = settings.get("workers", 1)
                share = share_without_request(sidecar, workers, requests[: arguments.limit])
                print(f"{workers} worker(s): {share:.1%} of the second half needed no request.", flush=True)
                if settings is on_disk:
                    sidecar.process.kill()
        seconds = seconds_until_composed(engine_url, on_disk, requests[arguments.limit :])
        print(f"After kill -9 it composed again in {seconds:.1f} s.")


async def benchmark(session, engine_url, index):
    await asyncio.to_thread(measure, engine_url, index)


run_on_stage(arguments, benchmark)

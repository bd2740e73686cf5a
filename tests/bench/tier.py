"""Tiers of 10% of the documents, built on the first half of a log and tried on the second."""

import json
import time
import tracemalloc
from collections import Counter

import numpy as np
from opensearchpy import OpenSearch

from sidecar.config.settings import Settings
from sidecar.query.strict_json import encode
from sidecar.replay.driver import Load
from sidecar.replay.engine_stats import EngineStats
from sidecar.replay.requests import RequestMaker
from sidecar.tier import covering
from sidecar.tier.building import build_tier
from sidecar.tier.planning import Pace, observe
from tests.bench.cells import Entrant
from tests.bench.contenders import started
from tests.bench.stage import parser_for, run_on_stage
from tests.bench.tables import markdown
from tests.bench.workloads import SHAPES, Cell
from tests.support.http import Client, eventually

parser = parser_for(__doc__)
parser.add_argument("parts", nargs="*", default=["choose", "serve"])
parser.add_argument("--log", default="trec-2005")
parser.add_argument("--tried", type=int, default=3000, help="searches of the second half that are sent")
arguments = parser.parse_args()
entries = Cell(arguments.log, "", "").entries(arguments.data, None)
queries = [encode({"match": {"body": entry.words}}) for entry in entries]
half = len(queries) // 2


def compare_methods(engine_url, index):
    client, seen = OpenSearch(engine_url, timeout=120), Counter(queries[:half])
    every = dict(seen) | {query: 0 for query in queries[half:] if query not in seen}
    observed, _ = observe(client, index, every, Pace(1, lambda *_: None))
    trained = covering.Observed(*(column[: len(seen)] for column in observed))
    rows = {query: row for row, query in enumerate(every)}
    asked = np.array([rows[query] for query in queries[half:] if observed.results[rows[query], 0] >= 0])
    tried, budget, table = observed.results[asked], client.count(index=index)["count"] // 10, []
    for name, method in covering.METHODS.items():
        chosen = method(trained, budget)
        covered = covering.kept(tried, chosen).sum(axis=1) >= np.minimum((tried >= 0).sum(axis=1), 10)
        recall = covering.recalls(tried, chosen)
        precision = (f"{covering.recalls(tried, chosen, n)[covered].mean():.2f}" for n in (1, 5, 10))
        whole = f"{(recall == 1).mean():.1%}", f"{(recall[asked >= len(seen)] == 1).mean():.1%}"
        table.append((name, f"{covered.mean():.1%}", " / ".join(precision), f"{recall.mean():.3f}", *whole))
    print(
        markdown(
            ("method", "ten of the top 30", "p@1 / 5 / 10 of those", "recall@10", "whole page", "the same, unseen"),
            table,
        )
    )
    # As many queries again, on other documents.
    times = -(-100_000 // len(every))
    results = np.concatenate(
        [np.where(observed.results < 0, -1, observed.results + 300_000 * n) for n in range(times)]
    )[:100_000]
    large = covering.Observed(
        np.tile(observed.counts + 1, times)[:100_000], (observed.words * times)[:100_000], results
    )
    began = time.monotonic()
    covering.METHODS["pages"](large, budget * times)
    seconds = time.monotonic() - began
    tracemalloc.start()
    covering.METHODS["pages"](large, budget * times)
    print(
        f"\nChoosing for 100,000 queries: {seconds:.0f} s, {tracemalloc.get_traced_memory()[1] >> 20} MB.", flush=True
    )
    tracemalloc.stop()


async def serve(session, engine_url, index):
    requests = list(map(RequestMaker(SHAPES["sources"], index), entries[half:][: arguments.tried]))
    with started("direct", engine_url, "reads") as alone:
        direct = Entrant("direct", alone, session)
    stats, began = EngineStats(direct.server), time.monotonic()
    before = await stats.read()
    build_tier(
        Settings(upstream={"urls": [engine_url]}, tier={"throttle": 1}), index, Counter(queries[:half]), lambda *_: None
    )
    seconds, cpu_ms = time.monotonic() - began, (await stats.read()).cpu_ms - before.cpu_ms
    print(f"The build: {seconds:.0f} s unthrottled, {cpu_ms / 1000:.0f} s of engine CPU.")
    expected, rows = await direct.measure(requests, Load(2), stats), []
    for way in ("covered", "fallback"):
        with started(f"plain:results.enabled=false:tier.enabled=true:tier.serve={way}", engine_url, "reads") as sidecar:
            eventually(lambda sidecar=sidecar: Client(sidecar.admin_url).metric("sidecar_tier_documents"))
            entrant = Entrant(way, sidecar, session)
            Client(engine_url).ok("PUT", f"/{index}/_settings", {"blocks.read": way == "fallback"})
            try:
                answers = await entrant.measure(requests, Load(2), stats)
            finally:
                Client(engine_url).ok("PUT", f"/{index}/_settings", {"blocks.read": None})
            served = [at for at, answer in answers.items() if answer.approximate]
            for at in served:
                entrant.verdicts.judge(expected[at], answers[at])
            errors = [error for at in served if (error := score_error(expected[at], answers[at])) is not None]
            if way == "covered":  # What the tier's own answers cost, apart from the searches that went on.
                only, theirs = Entrant(way, sidecar, session), Entrant("direct", alone, session)
                for each in (only, theirs):
                    await each.measure([requests[at] for at in served] * 4, Load(2), stats)
                ours, main = (
                    each.parts["second half"].phase.summary().engine_cpu_ms_per_request for each in (only, theirs)
                )
                print(f"Engine CPU for a covered search: {ours:.2f} ms from the tier, {main:.2f} ms from the source.")
            rows.append(
                (way, f"{len(served) / len(requests):.1%}", entrant.verdicts.recall_at_10, f"{max(errors):.1e}")
            )
    print(markdown(("serve", "from the tier", "recall@10", "worst score error, at each rank of whole pages"), rows))


def score_error(expected, actual):
    one, other = (json.loads(each.reply.body)["hits"]["hits"] for each in (expected, actual))
    if one and {hit["_id"] for hit in one} == {hit["_id"] for hit in other}:
        return max(abs(a["_score"] - b["_score"]) / a["_score"] for a, b in zip(one, other, strict=True))
    return None


async def benchmark(session, engine_url, index):
    if "choose" in arguments.parts:
        compare_methods(engine_url, index)
    if "serve" in arguments.parts:
        await serve(session, engine_url, index)


run_on_stage(arguments, benchmark)

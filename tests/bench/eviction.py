"""The learned policy against its baselines, in the simulator. No node is needed."""

import random
import time
from itertools import accumulate

from theine import Cache as TinyLfu

from sidecar.eviction import FeatureCache, Traits, make_store
from sidecar.eviction.profiles import Feature
from sidecar.eviction.simulator import Access, drive, outcome, simulate
from tests.bench.stage import parser_for
from tests.bench.tables import markdown
from tests.bench.workloads import Cell

BASELINES = ("lru", "lfu", "lfu-full", "sdc", "sdc-trained", "w-tinylfu")
SIZES = (500, 1000, 2500, 5000, 10_000)


def access(text, user=None, cost=1.0):
    return Access(text.lower().encode(), 1, Traits(cost, tuple(text.lower().split()), user))


def trace_of(data, log):
    return [access(entry.words, entry.user) for entry in Cell(log, "", "").entries(data, None)]


def run(policy, trace, size):
    if policy != "w-tinylfu":
        return simulate(policy, trace, size, in_bytes=False)
    cache, hits = TinyLfu(size), []
    for key, *_ in trace:
        hits.append(cache.get(key)[1])
        if not hits[-1]:
            cache.set(key, 1)
    cache.close()
    return outcome(trace, hits)


def table(title, streams, policies, figure="hit_ratio"):
    rows = [
        (name, f"{size:,}", *(f"{100 * getattr(run(policy, trace, size), figure):.2f}" for policy in policies))
        for name, trace, sizes in streams
        for size in sizes
    ]
    print(f"{title}\n\n{markdown(('stream', 'entries', *policies), rows)}\n", flush=True)


def zipf(rng, queries, count):
    weights = list(accumulate(1 / rank**0.9 for rank in range(1, len(queries) + 1)))
    return rng.choices(queries, cum_weights=weights, k=count)


def hit_ratios(data):
    trec, rng = trace_of(data, "trec-2005"), random.Random(1)
    one_offs = list({each.key: each for each in trace_of(data, "trec-2006")}.values())
    distinct = list({each.key: each for each in trec}.values())
    phases = [zipf(rng, rng.sample(distinct, 20_000), 15_000) for _ in range(4)]
    streams = [
        ("trec-2005", trec, SIZES),
        ("excite", trace_of(data, "excite"), (10, 50, 250)),
        ("after a scan", trec[:15_000] + one_offs[:10_000] + trec[15_000:40_000], (1000, 5000)),
        ("popularity shifts", [each for phase in phases for each in phase], (1000, 5000)),
    ]
    table("Hit ratio, %", streams, ("features", *BASELINES, "belady"))


def costs(data):
    trace = [
        each._replace(traits=each.traits._replace(cost=random.Random(each.key).lognormvariate(0, 1)))
        for each in trace_of(data, "trec-2005")
    ]
    policies = ("features", "landlord", "lfu-w", "sdc-w", "hybrid1", "hybrid2", "hybrid2-g", "future-known")
    table("Cost saved, %, with log-normal costs", [("trec-2005", trace, (1000, 5000))], policies, "cost_saved")


def features(data):
    streams = [(trace_of(data, "trec-2005"), size) for size in (1000, 5000, 10_000)] + [(trace_of(data, "excite"), 10)]

    def ratios(ignored):
        return [100 * outcome(t, drive(FeatureCache(size, ignoring=ignored), t)).hit_ratio for t, size in streams]

    optional = [feature for feature in Feature if feature not in (Feature.FREQUENCY, Feature.SIZE)]
    floor = ratios(optional)
    rows = [("age and frequency alone", *(f"{ratio:.2f}" for ratio in floor))]
    for name, ignored in [*((f.name.lower(), set(optional) - {f}) for f in optional), ("all", ())]:
        rows.append((f"with {name}", *(f"{a - b:+.2f}" for a, b in zip(ratios(ignored), floor, strict=True))))
    print(markdown(("hit ratio, %", "trec 1,000", "trec 5,000", "trec 10,000", "excite 10"), rows) + "\n", flush=True)


def speed(data):
    rows, rng = [], random.Random(1)
    for policy, size in ((policy, size) for policy in ("lru", "features") for size in (100_000, 1_000_000)):
        store, keys = make_store(policy, size, with_words=True), [rng.randbytes(36) for _ in range(size + 50_000)]
        for key in keys[:size]:
            store[key] = 1
        present, traits = rng.sample(keys[:size], 50_000), Traits(1, ("three", "plain", "words"))
        began = time.perf_counter()
        for key in present:
            store[key]
        hit = (time.perf_counter() - began) / 0.05
        began = time.perf_counter()
        for key in keys[size:]:
            store.put(key, 1, traits)
        miss = (time.perf_counter() - began) / 0.05
        rows.append((policy, f"{size:,}", f"{hit:.1f}", f"{miss:.1f}"))
    print(markdown(("policy", "entries", "hit, µs", "insert and evict, µs"), rows))


PARTS = {"hits": hit_ratios, "costs": costs, "features": features, "speed": speed}

if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments.data)

"""`make differential`: random trials against a real node. Wrong answers go to standard output."""

import argparse
import itertools
import sys
import time

from tests.differential.trials import Tally, Trial, eager_sidecars
from tests.engines.nodes import ENGINES, WITH_REPLICAS
from tests.support.http import Client

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=1800)
parser.add_argument("--seed", type=int, default=1000, help="of the first trial; with --seconds 0 it is the only one")
parser.add_argument("--engine", choices=ENGINES, default="opensearch-2")
arguments = parser.parse_args()

tally, replicas = Tally(), int(arguments.engine in WITH_REPLICAS)
Client.preference = "pinned" if replicas else None
with ENGINES[arguments.engine]() as node, eager_sidecars(node.url) as proxies:
    deadline = time.monotonic() + arguments.seconds
    for seed in itertools.count(arguments.seed):
        known = len(tally.wrong)
        Trial(seed, Client(node.url), proxies, tally, replicas).run()
        for wrong in tally.wrong[known : known + 1]:
            print(wrong, flush=True)
        if time.monotonic() > deadline:
            break
    print(f"{tally.trials} trials, {tally.served.total()} answers, {len(tally.wrong)} wrong.", file=sys.stderr)
    print(f"{tally.share_local():.0%} were made locally: {dict(tally.served)}", file=sys.stderr)
sys.exit(bool(tally.failures()))

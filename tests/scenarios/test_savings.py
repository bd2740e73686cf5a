"""What `replay` and the status page say is saved, against the engine's own count of its CPU.

These measure time, so they run in `make test-all`, and each has three tries.
"""

import json
import random
import re

import pytest

from tests.support import library
from tests.support.command import sidecar

pytestmark = [pytest.mark.only_on("opensearch-2"), pytest.mark.timeout(900)]

TRIES = 3


@pytest.fixture(scope="module")
def replay(node, make_index, tmp_path_factory):
    index, folder = make_index(None, library.documents(20_000), library.MAPPINGS), tmp_path_factory.mktemp("savings")
    template = {"query": {"match": {"body": "{{query}}"}}, "highlight": {"fields": {"body": {}}}}
    (folder / "template.json").write_text(json.dumps(template))

    def share_of_engine_cpu(seed, target, *more):
        rng = random.Random(seed)
        (folder / "log").write_text("\n".join(library.words(rng, rng.randint(2, 6)) for _ in range(3200)))
        options = "--template", folder / "template.json", "--warm-up", "0", "--concurrency", "1", "--json", *more
        result = sidecar(
            "replay", folder / "log", "--target", target, "--compare", node.url, "--index", index, *options
        )
        report = json.loads(result.stdout)
        assert report["mismatches"] == 0
        return report["target"]["engine_cpu_ms_per_request"] / report["engine"]["engine_cpu_ms_per_request"]

    return share_of_engine_cpu


def test_an_engine_against_itself_gives_about_1(node, replay):
    shares = []
    assert any(shares.append(replay(seed, node.url)) or 0.85 < shares[-1] < 1.15 for seed in range(TRIES)), shares


def test_the_status_pages_saving_is_within_a_fifth_of_the_measured_one(start_proxy, replay):
    savings = []
    for seed in range(TRIES):
        proxy = start_proxy(verification={}).with_kernels()
        measured = 1 - replay(seed, proxy.url, "--admin", proxy.admin.url)
        shown = int(re.search(r"(\d+)% less</b>engine time", proxy.admin.ok("GET", "/").body.decode())[1]) / 100
        savings.append((shown, measured))
        if shown == pytest.approx(measured, rel=0.2):
            return
    raise AssertionError(savings)

"""OpenSearch's own REST tests: each step goes through the sidecar, and each search is compared with the engine's."""

from collections import Counter

import pytest

from sidecar.demo.node import local_node
from sidecar.query.comparison import difference
from sidecar.query.messages import Reply
from tests.engines.rest_steps import Run, rest_tests
from tests.support.http import Client

SEARCHES = ("search", "count", "msearch")
# Those that keep state, or that measure the engine's work.
NOT_REPEATABLE = ("detail=stateful", "detail=diagnostic")


@pytest.fixture(scope="module")
def node():
    with local_node(more_settings={"node.attr.testattr": "test"}) as started:
        yield started


def wipe(engine):
    engine.ok("PUT", "/_cluster/settings", {"persistent": {"*": None}, "transient": {"*": None}})
    engine.send("PUT", "/_all/_settings?expand_wildcards=all", {"blocks.read_only": None, "blocks.metadata": None})
    for path in ("_search/point_in_time/_all", "_data_stream/*", "*?expand_wildcards=all", "_index_template/*"):
        engine.send("DELETE", f"/{path}")
    for path in ("_template/*", "_component_template/*", "_ingest/pipeline/*", "_search/pipeline/*"):
        engine.send("DELETE", f"/{path}")


def differs(direct, proxied):
    return difference(*(Reply(each.status, (), each.body) for each in (direct, proxied)))


@pytest.mark.only_on("opensearch-2")
@pytest.mark.timeout(3600)
def test_no_step_fails_through_the_sidecar_that_passes_direct(node, start_proxy):
    engine, proxy = Client(node.url), start_proxy(eager=True, prefetch={"pages": 2}).with_kernels()
    counts, faults = Counter(), []

    def through(api, *request):
        for _ in range(3 if api in SEARCHES else 1):
            response = proxy.send(*request)
            if api not in SEARCHES or response.served.endswith(NOT_REPEATABLE):
                break
            counts["answers compared"] += 1
            counts["answers made locally"] += response.served.startswith(("hit", "fwd=partial"))
            direct = engine.send(*request)
            if (found := differs(direct, response)) and not differs(direct, engine.send(*request)):
                faults.append((name, response.served, found))
        return response

    def steps_passed(steps, send):
        wipe(proxy)
        return Run(send).steps_passed(steps)

    for name, steps in rest_tests():
        passed = steps_passed(steps, through)
        counts["passed" if passed == len(steps) else "failed"] += 1
        # Some need a module that Maven does not serve, or count the engine's own searches, which repeats upset.
        direct = steps_passed(steps, lambda _, *request: engine.send(*request)) if passed < len(steps) else passed
        if direct > passed and direct > steps_passed(steps, lambda _, *request: proxy.send(*request)):
            faults.append((name, passed, steps[passed]))
    print(counts)
    assert not faults
    assert counts["passed"] > 9 * counts["failed"] and counts["answers made locally"] > counts["answers compared"] / 3
    assert not proxy.admin.metric("sidecar_faults_total")

"""Random searches, writes, refreshes and alias swaps, alone and at once, held against the engine."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from tests.support.http import wait_one_poll

# Replicas that are sent their segments change by themselves between the two answers.
pytestmark = [pytest.mark.differential, pytest.mark.not_on("segment-replication")]

INDICES, ALIAS = ("state-a", "state-b"), "state-live"
WORDS = ("ash", "birch", "cedar", "elm")
TARGETS = (*INDICES, ALIAS, "state-*")

words = st.lists(st.sampled_from(WORDS), min_size=1, max_size=2).map(" ".join)
bodies = st.builds(
    lambda text, more: {"query": {"match": {"body": text}}, **more},
    words,
    st.sampled_from([{}, {"size": 2}, {"size": 2, "from": 2}, {"highlight": {"fields": {"body": {}}}}]),
)
searches = st.tuples(st.sampled_from(TARGETS), bodies)
changes = st.one_of(
    st.tuples(st.just("put"), st.sampled_from(INDICES), st.integers(0, 7), words, st.booleans()),
    st.tuples(st.just("delete"), st.sampled_from(INDICES), st.integers(0, 7)),
    st.tuples(st.just("refresh"), st.sampled_from(INDICES)),
    st.tuples(st.just("swap"), st.sampled_from(INDICES)),
)


def apply(client, change):
    match change:
        case ("put", index, key, text, refresh):
            client.ok("PUT", f"/{index}/_doc/{key}?refresh={str(refresh).lower()}", {"body": text})
        case ("delete", index, key):
            client.send("DELETE", f"/{index}/_doc/{key}?refresh=true")
        case ("refresh", index):
            client.ok("POST", f"/{index}/_refresh")
        case ("swap", index):
            remove = {"remove": {"index": "state-*", "alias": ALIAS}}
            client.ok("POST", "/_aliases", {"actions": [remove, {"add": {"index": index, "alias": ALIAS}}]})


def test_no_answer_breaks_the_promises(engine, proxy, make_index, pytestconfig):
    # With timed refreshes and merges off, the engine's answer moves only when a rule moves it.
    calm = {"refresh_interval": -1, "merge.policy.segments_per_tier": 1000, "merge.policy.deletes_pct_allowed": 50}
    for shards, index in enumerate(INDICES, 1):
        documents = {str(n): {"body": " ".join(pair)} for n, pair in enumerate(itertools.product(WORDS, WORDS))}
        make_index(index, documents, number_of_shards=shards, **calm)
    engine.ok("PUT", f"/{INDICES[0]}/_alias/{ALIAS}")
    served = []

    class Traffic(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.recent = [(ALIAS, {"query": {"match": {"body": "ash"}}})]

        def check(self):
            for target, body in self.recent[-4:]:
                proxied = proxy.search(target, body)
                assert proxied.answer == engine.search(target, body).answer, proxied.served
                served.append(proxied.is_hit)

        @rule(search=searches)
        def search(self, search):
            self.recent.append(search)
            self.check()

        @rule(some=st.lists(searches, max_size=2))
        def multi_search(self, some):
            items = [({"index": target}, body) for target, body in self.recent[-2:] + some]
            assert proxy.msearch(items).answer == engine.msearch(items).answer

        @rule(change=changes)
        def change_through(self, change):
            apply(proxy, change)
            self.check()

        @rule(change=changes)
        def change_round(self, change):
            apply(engine, change)
            wait_one_poll()
            self.check()

        @rule(change=changes, search=searches)
        def race(self, change, search):
            self.recent.append(search)
            before = engine.search(*search).answer
            with ThreadPoolExecutor(3) as pool:
                write = pool.submit(apply, proxy, change)
                racing = list(pool.map(lambda _: proxy.search(*search).answer, range(10)))
            write.result()
            after = engine.search(*search).answer
            if change[0] != "refresh":  # A refresh reaches the shards one by one, so the engine has states between.
                assert all(answer in (before, after) for answer in racing)
            self.check()

    quick = settings(
        max_examples=8 if pytestconfig.getoption("--engine") else 5,
        stateful_step_count=30,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )
    run_state_machine_as_test(Traffic, settings=quick)
    assert 0.2 < sum(served) / len(served) < 1

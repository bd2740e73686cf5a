import json
import random

import pytest
from cachetools import Cache, cached
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar.eviction import POLICIES, FeatureCache, Traits, make_store
from sidecar.eviction.profiles import Feature
from sidecar.eviction.simulator import SIMULATED, Access, drive, outcome, simulate, unbounded
from tests.bench.eviction import access, zipf
from tests.support.command import sidecar

operations = st.lists(st.tuples(st.sampled_from("pppgggdoc"), st.integers(0, 12), st.integers(0, 130)), max_size=80)


@pytest.mark.parametrize("policy", POLICIES)
@given(operations)
def test_a_store_keeps_its_budget_and_never_gives_an_old_value(policy, steps):
    store, latest = make_store(policy, 120, len), {}
    for number, (what, key, size) in enumerate(steps):
        if what == "p":
            store[key] = latest[key] = [number] * size
        elif what == "g":
            assert store.get(key) in (None, latest.get(key))
        elif what == "d":
            store.pop(key, None), latest.pop(key, None)
        elif what == "o" and store:
            assert store.popitem()[0] not in store
        elif what == "c" and size < 10:
            store.clear(), latest.clear()
        store.check()
        assert store.currsize + store.overhead <= 120


def test_it_is_a_cachetools_cache():
    cache, calls = FeatureCache(10), []
    double = cached(cache)(lambda n: calls.append(n) or 2 * n)
    assert [double(2), double(2), calls] == [4, 4, [2]] and isinstance(cache, Cache)


def popular(count=12_000, seed=1):
    return zipf(random.Random(seed), [access(f"query {n}") for n in range(5000)], count)


def bursty(count=4000):
    rng = random.Random(2)
    return [access(f"burst {n - rng.randrange(12)}") for n in range(count)]


def ratio(policy, trace, size):
    return simulate(policy, trace, size, in_bytes=False).hit_ratio


def test_it_learns_frequency_or_recency_whichever_the_stream_has():
    assert ratio("features", popular(), 100) > ratio("lru", popular(), 100) + 0.08
    assert ratio("features", bursty(), 20) > ratio("lru", bursty(), 20) - 0.01 > ratio("lfu", bursty(), 20)


@pytest.mark.parametrize("trace", [popular(600), bursty(600)])
def test_while_it_learns_it_is_not_clearly_worse_than_lru(trace):
    assert sum(drive(FeatureCache(20), trace)) >= 0.95 * sum(drive(make_store("lru", 20), trace))


def test_what_it_learned_outlives_the_entries():
    trained, later = FeatureCache(100), popular(1000, seed=3)
    drive(trained, popular())
    trained.clear()
    assert sum(drive(trained, later)) > sum(drive(FeatureCache(100), later))


def test_it_saves_more_than_landlord_when_costs_differ():
    trace = [each._replace(traits=Traits(cost=random.Random(each.key).lognormvariate(0, 1))) for each in popular()]
    ours, theirs = (simulate(policy, trace, 100, in_bytes=False).cost_saved for policy in ("features", "landlord"))
    assert ours > theirs


def test_it_refuses_a_poor_newcomer_and_evicts_the_dead_first():
    dead = set()
    cache = FeatureCache(3, is_dead=dead.__contains__)
    for key in "abc":
        cache.put(key, key, Traits(cost=100))
    cache.put("d", "d", Traits(cost=1))
    assert "d" not in cache
    dead.update("abc")
    cache.put("d", "d", Traits(cost=1))
    assert "d" in cache


@pytest.mark.parametrize("feature", [Feature.WORDS, Feature.SHORTEST_LIST, Feature.CLICKS, Feature.USERS])
def test_a_feature_that_tells_who_returns_is_used(feature):
    """Every query comes twice. Only the feature tells those that come a third time, much later."""

    def hit_ratio(ignoring):
        cache, timed = FeatureCache(60, ignoring=ignoring), []
        vocabulary = cache.learner.vocabulary
        vocabulary.note_list_length("common", 100_000), vocabulary.note_list_length("scarce", 1)
        for n in range(3000):
            returns, words, users = n % 4 == 0, (f"w{n}",), (None, None)
            if feature is Feature.WORDS:
                words += ("more",) * returns
            elif feature is Feature.SHORTEST_LIST:
                words += ("common" if returns else "scarce",)
            elif feature is Feature.USERS:
                users = ("a", "b" if returns else "a")
            for time, user in zip((n, n + 0.5, n + 200), (*users, "c")[: 2 + returns], strict=False):
                timed.append((time, returns, Access(b"%d" % n, 1, Traits(1, words, user))))
        hits = []
        for time, returns, each in sorted(timed, key=lambda step: step[0]):
            hits += drive(cache, [each])
            if feature is Feature.CLICKS and time == int(each.key):
                vocabulary.note_clicks(each.traits.words, 3 * returns)
        return outcome([each for *_, each in timed], hits).hit_ratio

    others = set(Feature) - {Feature.FREQUENCY}
    assert hit_ratio(others - {feature}) > hit_ratio(others) + 0.02


@given(st.lists(st.integers(0, 9), min_size=2, max_size=60), st.integers(1, 6))
@settings(max_examples=40)
def test_no_policy_beats_belady(keys, size):
    trace = [access(str(key)) for key in keys]
    best = sum(SIMULATED["belady"](trace, size, None))
    for name, policy in SIMULATED.items():
        if name not in ("sdc-trained", "sdc-w"):  # They are filled beforehand.
            assert sum(policy(trace, size, None)) <= best, name
    assert ratio("belady", trace, 10) == unbounded(trace).hit_ratio


def test_advise_recommends_a_size_with_no_cluster(tmp_path):
    log, page = tmp_path / "log.txt", tmp_path / "advice.html"
    log.write_text("\n".join(each.key.decode() for each in popular(2000)))
    advice = json.loads(sidecar("advise", log, "--json", "--all-policies", "--report", page).stdout)["results"]
    at = advice["sizes_mb"].index(advice["recommended_mb"])
    assert advice["hit_ratios"]["features"][at - 1] < 0.95 * advice["unbounded"] <= advice["hit_ratios"]["features"][at]
    assert "<svg" in page.read_text() and "Recommended" in sidecar("advise", log).stdout

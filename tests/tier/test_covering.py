import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.tier import covering, keeping
from sidecar.tier.covering import CANDIDATES, METHODS, Observed, recalls
from sidecar.tier.guide import calibration_from, matching_similarity


def observed(pages, counts=None, words=None):
    results = np.array([[*page, *[-1] * (CANDIDATES - len(page))] for page in pages], np.int32)
    words = words or [f"w{n}" for n in range(len(pages))]
    return Observed(np.array(counts or [1] * len(pages), float), [frozenset(each.split()) for each in words], results)


def random_traffic(seed):
    rng = random.Random(seed)
    pages = [rng.sample(range(60), rng.randint(0, CANDIDATES)) for _ in range(rng.randint(1, 12))]
    return observed(pages, [rng.uniform(1, 9) for _ in pages])


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(0, 10**6), st.integers(1, 70))
def test_a_choice_is_distinct_candidates_within_the_budget(method, seed, budget):
    traffic = random_traffic(seed)
    chosen = METHODS[method](traffic, budget)
    assert len(set(chosen)) == len(chosen) <= budget
    assert set(chosen) <= set(traffic.results.ravel().tolist()) - {-1}


@pytest.mark.parametrize(("method", "by_weight"), [("gm", True), ("card_gm", False)])
@given(st.integers(0, 10**6))
def test_the_lazy_heap_picks_what_a_rescan_would(method, by_weight, seed):
    traffic, picked = random_traffic(seed), []
    weights = covering.rank_weights(traffic)
    progress = weights if by_weight else covering.binary_weights(traffic)
    for choice in METHODS[method](traffic, 25):
        taken = np.isin(traffic.results, picked)
        uncovered = (progress * taken).sum(axis=1) < np.minimum(progress.sum(axis=1), 10) - 1e-9
        gains = {
            d: (weights * (traffic.results == d) * (traffic.counts * uncovered)[:, None]).sum()
            for d in range(60)
            if d not in picked
        }
        assert gains[choice] == pytest.approx(max(gains.values()))
        picked.append(choice)


def test_the_default_completes_a_page_where_frequency_scatters():
    traffic = observed(
        [
            range(10),
            *([20 + n, *range(100 + 9 * k + 40 * n, 109 + 9 * k + 40 * n)] for n in range(10) for k in range(4)),
        ],
        [3] + [1] * 40,
    )
    assert [recalls(traffic.results, METHODS[method](traffic, 10))[0] for method in ("pages", "frequency")] == [1, 0]


def test_a_document_that_serves_a_specialisation_has_more_utility():
    weights = covering.utility_weights(
        observed([[1, 2], [2, 3], [4]], [1, 3, 1], ["jaguar", "jaguar car", "jaguar cat"])
    )
    assert weights[0, :2].tolist() == [1, 0.5 + 0.75]


@given(st.floats(0.1, 3), st.floats(0, 1), st.floats(1, 500), st.floats(1, 500), st.floats(1, 1000))
def test_the_tiers_similarity_normalises_length_as_the_main_index_does(k1, b, main, tier, length):
    own_k1, own_b = matching_similarity(k1, b, main, tier)
    assert own_k1 * (1 - own_b + own_b * length / tier) == pytest.approx(k1 * (1 - b + b * length / main))


def test_the_gate_promises_nothing_on_few_samples():
    assert calibration_from([(0, 1.0)] * 5 + [(1, 1.0), (1, 0.8)] * 50)[:2] == pytest.approx([0, 0.88])


def test_query_counts_are_bounded_and_keep_the_frequent(monkeypatch):
    monkeypatch.setattr(keeping, "_COUNTED_BYTES", 5000)
    counted = keeping.QueryCounts()
    for number in range(2000):
        counted.add(b"%d" % number), counted.add(b"popular")
    assert len(counted.counts) < 50 and counted.counts.most_common(1)[0][0] == b"popular"

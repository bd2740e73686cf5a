import itertools
import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.prefetch.estimates import CostFit, PageTurns
from sidecar.prefetch.model import Costs, deepest_needed, good_pages, optimal_pages
from sidecar.prefetch.shards import chance_of_no_loss, chances_of_loss, shard_depth


def papers_costs(m):
    return Costs(10, 2**13 + 2 * m, 13 + m, 10 * math.log2(m), lambda r: shard_depth(10 * r, m, 0.99))


@pytest.mark.parametrize(("m", "row"), [(5, [4, 7, 10]), (25, [4, 6, 10]), (50, [4, 6, 10])])
def test_table_2(m, row):
    """The paper prints 11 and 12 for p = 0.7 at m = 5 and 25. Its own formula gives 10."""
    assert [optimal_pages(papers_costs(m), p)[0] for p in (0.3, 0.5, 0.7)] == row


@pytest.mark.parametrize(
    ("epsilon", "row"),
    [
        (0.1, [1, 2, 2, 3, 4, 5, 7, 11, 22]),
        (0.01, [2, 3, 4, 6, 7, 10, 13, 21, 44]),
        (0.001, [3, 5, 6, 8, 10, 14, 20, 31, 66]),
    ],
)
def test_table_3(epsilon, row):
    assert [deepest_needed(tenths / 10, epsilon) for tenths in range(1, 10)] == row


@pytest.mark.parametrize(
    ("m", "row"),
    [
        (5, [6, 10, 13, 16, 19, 22, 24, 27, 30, 32, 35, 37]),
        (25, [4, 5, 6, 7, 8, 9, 10, 10, 11, 12, 13, 13]),
        (50, [3, 4, 5, 5, 6, 6, 7, 8, 8, 8, 9, 9]),
    ],
)
def test_table_4(m, row):
    assert [shard_depth(10 * r, m, 0.99) for r in range(1, 13)] == row


@given(st.floats(0.01, 0.9), st.floats(0, 1), st.floats(0.1, 100), st.floats(0.01, 5))
def test_op_finds_the_least_work(p, a, b, d):
    costs = Costs(a, b, 0.001, d, lambda r: 10 * r)
    least = min(costs.work(r, p) for r in range(1, 300))
    assert costs.work(optimal_pages(costs, p)[0], p) == pytest.approx(least)
    assert costs.work(good_pages(costs, p, 0.04, 300), p) <= least * 1.04 / 0.96


def test_the_chance_of_no_loss_against_counting():
    fitting = sum(max(map(throw.count, range(3))) <= 3 for throw in itertools.product(range(3), repeat=6))
    assert chance_of_no_loss(6, 3, 3) == pytest.approx(fitting / 3**6)


def test_the_chances_of_a_lossy_merge():
    chances = chances_of_loss([0, 1, 1, 2, 2], 4)
    assert sum(chances) == pytest.approx(1) and chances[0] == pytest.approx(0.75 * 0.75 * 0.5)


def test_turns_are_learned_by_kind_and_depth_and_none_are_assumed():
    turns, rng = PageTurns(), random.Random(1)
    assert turns.geometric("new", 0) == 0
    for kind, depth, p in [("short", 0, 0.2), ("short", 1, 0.7), ("long", 0, 0)] * 1500:
        turns.note_view(kind, depth)
        if rng.random() < p:
            turns.note_turn(kind, depth)
    assert [turns.chance(*cell) for cell in (("short", 0), ("short", 1), ("long", 0))] == pytest.approx(
        [0.2, 0.7, 0], abs=0.04
    )


def test_costs_are_fitted_from_latencies():
    fit = CostFit(highlights=False)
    for hits in [10, 20, 40] * 300:
        fit.note(hits, 0.002 + 0.0002 * hits, 1000 * hits)
    costs = fit.costs(10, 5, 1)
    assert (costs.request(1), costs.request(3)) == pytest.approx((0.004, 0.008), rel=0.05)
    assert costs.a > 0 == fit.costs(10, 5, 0).a

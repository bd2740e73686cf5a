"""The proofs against brute force, on lists with few distinct scores and therefore many ties."""

import random
from collections import Counter
from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar.composition import proof
from sidecar.composition.cover import greedy_cover
from sidecar.composition.lists import Directory, term_list, term_set
from sidecar.composition.max_score import TooMuchWork
from sidecar.composition.proof import NO_LIST, rank
from sidecar.composition.streams import STRATEGIES, stream_metrics
from sidecar.search.plans import Best, Clauses, Leaf, Plan, minimum_of

ANY, ALL = Clauses((), (0, 1, 2), 1), Clauses((0, 1, 2))
TREES = [
    ANY,
    ANY,
    ALL,
    Clauses((), (0, 1, 2, 3), 2),
    Best((Clauses((), (0, 1), 1), Clauses((), (2, 3), 1)), 0.3),
    Clauses((Clauses((), (0, 1), 1),), (2,)),
    Clauses((ANY,), filters=(3,)),
    Clauses((ANY,), excluded=(3,)),
]


def listed(scores, depth=None):
    best = sorted(scores, key=lambda doc: (-scores[doc], doc))[:depth]
    floor = float(scores[best[-1]]) if len(best) < len(scores) else None
    docs = np.array(sorted(best), np.uint32)
    return term_list(docs, docs, np.array([scores[doc] for doc in docs], np.float32), len(scores), floor)


def plan_of(root, count):
    unscored = getattr(root, "filters", ()) + getattr(root, "excluded", ())
    return Plan(root, tuple(Leaf(b"%d" % n, n not in unscored) for n in range(count)))


def true_score(node, doc, truth):
    if isinstance(node, int):
        return truth[node].get(doc)
    if isinstance(node, Best):
        scores = [float(s) for child in node.children if (s := true_score(child, doc, truth)) is not None]
        return (
            np.float32(max(scores) + (sum(scores) - max(scores)) * float(np.float32(node.tie_breaker)))
            if scores
            else None
        )
    must, should = ([true_score(child, doc, truth) for child in part] for part in (node.must, node.should))
    should = [score for score in should if score is not None]
    allowed = all(doc in truth[n] for n in node.filters) and not any(doc in truth[n] for n in node.excluded)
    if None in must or len(should) < node.minimum or not allowed:
        return None
    return np.float32(sum(map(float, must))) + np.float32(sum(map(float, should)))


def random_case(seed):
    rng = random.Random(seed)
    root, universe = rng.choice(TREES), rng.choice([12, 60, 400])
    count = 3 if root in (ANY, ALL, TREES[5]) else 4
    plan, truth, lists = plan_of(root, count), [], []
    for leaf in plan.leaves:
        values = [np.float32(rng.choice([0.1, 1, 5]) * rng.random()) for _ in range(rng.choice([2, 30]))]
        truth.append({doc: rng.choice(values) for doc in rng.sample(range(universe), rng.randint(0, universe))})
        fate = rng.random() if leaf.scored else 1
        lists.append(NO_LIST if fate < 0.1 else listed(truth[-1], rng.randint(1, universe) if fate < 0.4 else None))
    scores = {doc: s for doc in range(universe) if (s := true_score(root, doc, truth)) is not None}
    supplied = {doc for each, held in zip(truth, lists, strict=True) if held is NO_LIST for doc in each}
    return plan, lists, scores, supplied, rng.choice([1, 3, 10, 60]), rng.choice([-1, 2, 20, inf])


def check(seed):
    plan, lists, scores, supplied, depth, track = random_case(seed)
    outcome = rank(plan, lists, depth, track, 10**9)
    if outcome is None:
        return "refused"
    best = sorted(scores, key=lambda doc: (-scores[doc], doc))[:depth]
    assert track < 0 or min(outcome.total, track + 1) == min(len(scores), track + 1)
    assert set(best) <= set(outcome.docs.tolist()) | supplied
    if outcome.is_proved:
        assert outcome.docs[:depth].tolist() == best
        assert outcome.lower[:depth].tolist() == [float(scores[doc]) for doc in best]
    return "proved" if outcome.is_proved else "narrowed"


@pytest.mark.parametrize("few", [0, 10**6])
def test_what_is_proved_is_true_and_no_winner_is_left_off_a_shortlist(monkeypatch, few):
    monkeypatch.setattr(proof, "_FEW", few)
    verdicts = Counter()

    @given(st.integers(0, 2**32))
    @settings(max_examples=900)
    def any_case(seed):
        verdicts[check(seed)] += 1

    any_case()
    assert verdicts["proved"] > 200 and verdicts["narrowed"] > 30


def test_the_case_that_the_thesis_would_certify_is_not_proved():
    x, y, z, u, v, w, rest = range(7)
    one = listed({x: 1.0, y: 0.9, z: 0.3, v: 0.3, rest: 0.1}, 3)
    other = listed({u: 0.8, v: 0.7, w: 0.5, rest: 0.1}, 3)
    outcome = rank(plan_of(Clauses((), (0, 1), 1), 2), [one, other], 3, -1, 10**9)
    assert outcome is None or (not outcome.is_proved and v in outcome.docs)


@given(st.integers(0, 2**32))
def test_a_term_set_gives_the_same_bits_as_its_terms(seed):
    rng = random.Random(seed)
    lists = [
        listed({doc: np.float32(rng.choice([1 / 3, 2.7, 0.01])) for doc in rng.sample(range(40), 25)}) for _ in range(3)
    ]
    apart = rank(plan_of(ANY, 3), lists, 10, inf, 10**9)
    together = rank(plan_of(Clauses((), (0, 1), 1), 2), [term_set(lists[:2]), lists[2]], 10, inf, 10**9)
    assert (together.docs.tolist(), together.lower.tolist(), together.total) == (
        apart.docs.tolist(),
        apart.lower.tolist(),
        apart.total,
    )


def test_a_list_from_a_changed_index_does_not_spoil_the_directory():
    def at(doc, seq_no):
        return term_list(np.array([doc], np.uint32), np.array([seq_no]), np.ones(1, np.float32), 1)

    directory = Directory(2)
    old, renumbered, too_far = (directory.take_over(each, 1000) for each in (at(5, 0), at(5, 777), at(9000, 3)))
    assert [directory.seq_nos(each.docs, [each]) for each in (old, renumbered, too_far)] == [[0], [777], [3]]
    assert old.seq_nos is None and directory.size <= 1000


def test_work_is_bounded():
    with pytest.raises(TooMuchWork):
        rank(plan_of(ANY, 3), [listed(dict.fromkeys(range(500), 1.0))] * 3, 10, inf, 100)


def test_the_cover_is_disjoint_and_takes_the_largest_sets_first():
    cached = set(map(frozenset, ["ab", "bcd", "a", "de"]))
    assert greedy_cover("abcde", cached, 3) == ([frozenset("bcd"), frozenset("a")], ["e"])


@pytest.mark.parametrize(
    ("rule", "needed"), [("2", 2), ("-1", 4), ("75%", 3), ("-25%", 4), ("6<50%", 5), ("2<-1 4<50%", 2)]
)
def test_minimum_should_match(rule, needed):
    assert minimum_of(rule, 5) == needed


def test_table_4_16_of_the_thesis():
    queries = list(map(frozenset, ["a", "d", "ab", "ac", "abc", "acd"]))
    counts, sizes = (dict(zip(queries, row, strict=True)) for row in ((2, 2, 2, 2, 4, 5), (10, 20, 10, 20, 10, 20)))
    values = {name: [strategy(counts, sizes)[query] for query in queries] for name, strategy in STRATEGIES.items()}
    assert values["sipoco"] == pytest.approx([1.15, 0.35, 0.6, 0.75, 0.4, 0.25])
    assert values["frequency_by_size"] == pytest.approx([0.2, 0.1, 0.2, 0.1, 0.4, 0.25])
    assert values["frequency"] == [2, 2, 2, 2, 4, 5]
    assert [int(-value) for value in values["shortest_first"]] == [0, 0, 1, 1, 2, 1]


def test_the_stream_metrics_follow_the_formulas():
    assert stream_metrics(list(map(frozenset, ["abc", "ab", "c", "abc", "b"]))) == pytest.approx((0.2, 0.4, 0.6))
    assert stream_metrics(list(map(frozenset, ["abc", "ab", "c"]))) == pytest.approx((0, 1 / 3, 1 / 3))

"""Scores, the frequencies and norms behind them, and the slots of their documents."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sidecar.composition.directory import Directory, Tail
from sidecar.composition.following.bm25 import AMBIGUOUS, FACTORS, NORM_BITS, FieldScoring, norm_of
from sidecar.composition.following.scoring import decoded, scored
from sidecar.composition.following.slots import DEAD, first_slots, postings_of

frequencies = st.integers(1, 6) | st.integers(1, 5000)
lengths = st.integers(1, 12) | st.integers(1, 10**7)
postings = st.lists(st.tuples(frequencies, lengths), min_size=1, max_size=60)


def directory_of(*shards):
    directory = Directory(len(shards))
    directory.shards = [np.array(seq_nos, np.uint32) + np.uint32(1) for seq_nos in shards]
    directory.complete()
    return directory


def listed_for(live, dead, mean_length, boost):
    codes = np.array([frequency << NORM_BITS | norm_of(length) for frequency, length in live], np.uint32)
    field, doc_freq = FieldScoring([1000], [int(1000 * mean_length)]), len(live) + len(dead)
    slots = first_slots(directory_of(range(len(live))))
    listed, _ = scored(postings_of(slots.docs, codes), slots, boost, np.array([doc_freq]), field)
    return codes, listed, [(doc_freq, sum(frequency for frequency, _ in live) + sum(dead))], field


@given(postings, st.lists(frequencies, max_size=3), st.sampled_from([3, 6, 1.5, 97.31, 4e4]), st.sampled_from(FACTORS))
def test_a_score_gives_its_own_frequency_and_norm_or_none(live, dead, mean_length, boost):
    codes, listed, statistics, field = listed_for(live, dead, mean_length, boost)
    for known in (None, codes >> NORM_BITS):
        found = decoded(listed, boost, statistics, field, known)
        assert ((found == codes) | (found == AMBIGUOUS)).all()


def test_two_pairs_with_one_score_are_told_apart_by_the_sum_of_frequencies_or_by_the_engine():
    live = [(1, 1), (1, 5)]  # With a mean length of 3, the first scores as 2 in 3 would.
    codes, listed, statistics, field = listed_for(live, [], 3, 1.0)
    assert decoded(listed, 1.0, statistics, field, None).tolist() == codes.tolist()
    codes, listed, statistics, field = listed_for(live, [4], 3, 1.0)
    assert decoded(listed, 1.0, statistics, field, None)[0] == AMBIGUOUS
    assert decoded(listed, 1.0, statistics, field, codes >> NORM_BITS).tolist() == codes.tolist()


def test_scores_of_other_statistics_are_refused():
    _, listed, statistics, field = listed_for([(1, 30), (2, 77)], [], 97.31, FACTORS[0])
    assert decoded(listed, FACTORS[1], statistics, field, None) is None


@given(st.randoms(use_true_random=False), st.sampled_from([1, 50]))
def test_a_slot_keeps_its_version_through_writes_and_merges(rng, gap):
    numbers = iter(range(0, 10**6, gap))
    directory = directory_of(*([next(numbers) for _ in range(rng.randrange(30))] for _ in range(3)))
    slots = first_slots(directory)
    versions = directory.versions_of(slots.docs)
    for _ in range(6):
        shards, tails, shard = list(directory.shards), [None] * 3, rng.randrange(3)
        dead = np.array([doc for doc in np.flatnonzero(shards[shard]) if rng.random() < 0.2], np.uint32)
        shards[shard] = np.append(shards[shard], [next(numbers) + 1 for _ in range(rng.randrange(4))]).astype(np.uint32)
        shards[shard][dead], tails[shard] = 0, Tail(dead)
        if rng.random() < 0.4:
            live = shards[shard][shards[shard] > 0].tolist()
            shards[shard], tails[shard] = np.array(rng.sample(live, len(live)), np.uint32), None
        changed = directory.changed(shards, tails)
        slots, directory = slots.moved(directory, changed, tails), changed
        versions += directory.versions_of(slots.docs[len(versions) :])
        is_live = slots.docs != DEAD
        expected = {(shard, int(cell) - 1) for shard, cells in enumerate(shards) for cell in cells if cell}
        assert directory.versions_of(slots.docs[is_live]) == [each for each in versions if each in expected]
        assert is_live.sum() == len(expected)
        for (shard, seq_no), doc in zip(versions, slots.docs, strict=True):
            assert directory.find(shard, np.array([seq_no]))[0] == [doc]

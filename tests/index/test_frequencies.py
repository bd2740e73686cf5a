"""Scores, the frequencies and norms behind them, and the slots of their documents."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sidecar.execute.kernels.ranking import rank
from sidecar.index.directory import Directory, Tail
from sidecar.index.following.followed_lists import FollowedLists
from sidecar.index.following.slots import Slots, first_slots
from sidecar.index.postings.bm25 import AMBIGUOUS, FACTORS, FieldScoring, norm_of
from sidecar.index.postings.frequency_kernel import decoded
from sidecar.index.postings.lists import DEAD, NORM_BITS, doc_bits, term_list
from sidecar.query.plans import Best, Clauses, plain_sum, term_leaf

frequencies = st.integers(1, 6) | st.integers(1, 5000)
lengths = st.integers(1, 12) | st.integers(1, 10**7)
postings = st.lists(st.tuples(frequencies, lengths), min_size=1, max_size=60)


def directory_of(*shards):
    directory = Directory(len(shards))
    directory.shards = [np.array(seq_nos, np.uint32) + np.uint32(1) for seq_nos in shards]
    directory.complete()
    return directory


def scores_of(codes, shard, boost, doc_freq, field):
    weight = np.float32(boost) * np.float32(np.log(1 + (field.doc_counts[shard] - doc_freq + 0.5) / (doc_freq + 0.5)))
    return weight - weight / (1 + (codes >> NORM_BITS).astype(np.float32) * field.inverses[shard, codes & 255])


def listed_for(live, dead, mean_length, boost):
    codes = np.array([frequency << NORM_BITS | norm_of(length) for frequency, length in live], np.uint32)
    field, doc_freq = FieldScoring([1000], [int(1000 * mean_length)]), len(live) + len(dead)
    listed = term_list(np.arange(len(live)), scores_of(codes, 0, boost, doc_freq, field))
    return codes, listed, [(doc_freq, sum(frequency for frequency, _ in live) + sum(dead))], field


@given(postings, st.lists(frequencies, max_size=3), st.sampled_from([3, 6, 1.5, 97.31, 4e4]), st.sampled_from(FACTORS))
def test_a_score_gives_its_own_frequency_and_norm_or_none(live, dead, mean_length, boost):
    codes, listed, statistics, field = listed_for(live, dead, mean_length, boost)
    for known in (None, codes >> NORM_BITS):
        found = decoded(listed.plain_scores, listed.docs, boost, statistics, field, known)
        assert ((found == codes) | (found == AMBIGUOUS)).all()


def test_two_pairs_with_one_score_are_told_apart_by_the_sum_of_frequencies_or_by_the_engine():
    live = [(1, 1), (1, 5)]  # With a mean length of 3, the first scores as 2 in 3 would.
    codes, listed, statistics, field = listed_for(live, [], 3, 1.0)
    assert decoded(listed.plain_scores, listed.docs, 1.0, statistics, field, None).tolist() == codes.tolist()
    codes, listed, statistics, field = listed_for(live, [4], 3, 1.0)
    assert decoded(listed.plain_scores, listed.docs, 1.0, statistics, field, None)[0] == AMBIGUOUS
    assert (
        decoded(listed.plain_scores, listed.docs, 1.0, statistics, field, codes >> NORM_BITS).tolist() == codes.tolist()
    )


def test_scores_of_other_statistics_are_refused():
    _, listed, statistics, field = listed_for([(1, 30), (2, 77)], [], 97.31, FACTORS[0])
    assert decoded(listed.plain_scores, listed.docs, FACTORS[1], statistics, field, None) is None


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


@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.sampled_from([30, 70_000]), st.sampled_from([5, 10**9]))
def test_followed_lists_rank_as_their_scores_do_whatever_the_order_of_slots(seed, shards, size, tracked):
    rng, bits = np.random.default_rng(seed), doc_bits(shards)
    own = rng.permutation(size)
    docs = (own + (rng.integers(shards, size=size) << bits)).astype(np.uint32)
    docs[rng.random(size) < 0.3] = DEAD
    slots, field = (
        Slots(docs, [own.argsort().astype(np.uint32)] * shards, bits),
        FieldScoring([size] * shards, rng.integers(2, 9, shards) * size),
    )
    followed, plain = [], []
    for share in rng.choice([0.001, 0.1, 0.9], 3):
        own = np.flatnonzero(rng.random(size) < share).astype(np.uint32)
        codes = (rng.integers(1, 3, len(own)) << NORM_BITS | rng.integers(2, 5, len(own))).astype(np.uint32)
        doc_freqs = rng.integers(1, len(own) + 2, shards)
        grown, start = FollowedLists(), len(own) - len(own) // 20
        grown = grown.new_list(term_leaf("f", "t"), own[:start], codes[:start], doc_freqs.tolist())
        assert grown.append(own[start:].tolist(), codes[start:].tolist())
        followed.append(grown.as_list(2.2, field))
        live = docs[own].argsort()[: slots.count_live(own)]
        shard = docs[own][live].astype(np.int64) >> bits
        plain.append(term_list(docs[own][live], scores_of(codes[live], shard, 2.2, doc_freqs[shard], field)))
    for root in (plain_sum(3), Best((0, Clauses((), (1, 2), 1)), 0.3), Clauses((0,), (1,), 0, (), (2,))):
        ours, expected = rank(root, followed, 10, tracked, 10**9, slots), rank(root, plain, 10, tracked, 10**9)
        assert (ours.docs.tolist(), ours.scores.tolist()) == (expected.docs.tolist(), expected.scores.tolist())
        assert min(ours.total, tracked + 1) == min(expected.total, tracked + 1)

import numpy as np
from scipy import stats

from latentda.randomness import Streams


def test_a_replicate_draws_the_same_in_any_company():
    small, large = Streams.grid(3, 2, 2), Streams.grid(3, 4, 5)
    assert np.array_equal(small.child("a", 1).normal(6)[3], large.child("a", 1).normal(6)[6])
    assert np.array_equal(large.take(np.array([6])).normal(6)[0], large.normal(6)[6])


def test_seeds_purposes_and_replicates_are_independent():
    roots = [Streams.grid(seed, 3, 3) for seed in (0, 1)]
    streams = [one for root in roots for one in (root, root.child(0), root.child(0, 0), root.child("a"), root.child(1))]
    draws = np.concatenate([one.normal(2000) for one in streams])
    assert np.abs(np.corrcoef(draws) - np.eye(len(draws))).max() < 0.1
    assert stats.kstest(draws.flatten(), "norm").pvalue > 0.01

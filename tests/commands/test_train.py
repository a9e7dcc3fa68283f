"""Which stage of its training a network is kept at."""

import numpy as np

from latentda.commands.train import choose_step


def test_a_network_is_kept_only_if_it_wins_by_more_than_the_noise():
    rng = np.random.default_rng(0)
    stored = rng.lognormal(size=32)
    lucky = stored * 0.94 * np.tile([0.75, 1.3], 16)
    assert lucky.mean() < stored.mean() and choose_step({0: stored, 9: lucky}) == 0
    assert choose_step({0: stored, 5: np.inf * stored, 9: 0.7 * lucky}) == 9

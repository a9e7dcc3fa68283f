"""Score an ensemble against observations, allowing for their errors."""

import numpy as np
from numpy.typing import NDArray

from latentda.observations.distributions.normal import ErrorDistribution
from latentda.randomness import Streams
from latentda.verification.scores import crps

__all__ = ["draw_errors", "observation_scores", "root_of_mean"]


def draw_errors(error: ErrorDistribution, streams: Streams, members: int, count: int) -> NDArray:
    """Shape (p, member), less their mean."""
    return (error.sample(streams, members, count)[0] - error.mean).T


def observation_scores(
    predicted: NDArray, values: NDArray, error: ErrorDistribution, noise: NDArray
) -> dict[str, NDArray]:
    """Terms (p,) whose means are the scores, from H(x) and `draw_errors`, both (p, member).

    With d = y − mean ε − mean H(x), `square` is d², and `net_square` is d² − σ², whose mean estimates the squared error
    against the truth. `crps` is that of the members with the errors added, which is what they predict y to be.
    """
    unbiased = values - error.mean
    square = (unbiased - predicted.mean(1)) ** 2
    return {
        "square": square,
        "net_square": square - error.deviations**2,
        "variance": predicted.var(1, ddof=1),
        "crps": crps(predicted + noise, unbiased),
    }


def root_of_mean(terms: NDArray) -> float:
    """0 where sampling makes a mean of squares less errors negative."""
    return float(np.sqrt(max(0.0, terms.mean())))

"""Score an ensemble against observations, allowing for their errors."""

import numpy as np
from numpy.typing import NDArray

from latentda.verification.scores import crps

__all__ = ["observation_scores", "root_of_mean"]


def observation_scores(predicted: NDArray, values: NDArray, noise: NDArray, errors: NDArray) -> dict[str, NDArray]:
    """Terms (p,) whose means are the scores, from H(x) and draws of the observation error, both (p, member).

    `square` is d², and `net_square` is d² − σ², whose mean estimates the squared error against the truth.
    `crps` is that of the members with the errors added, which is what they predict the observations to be.
    """
    square = (values - predicted.mean(1)) ** 2
    return {
        "square": square,
        "net_square": square - errors**2,
        "variance": predicted.var(1, ddof=1),
        "crps": crps(predicted + noise, values),
    }


def root_of_mean(terms: NDArray) -> float:
    """0 where sampling makes a mean of squares less errors negative."""
    return float(np.sqrt(max(0.0, terms.mean())))

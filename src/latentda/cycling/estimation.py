"""Estimate a model's scalars while it cycles. They take the weights of each analysis."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latentda.cycling.history import Block, History
from latentda.ensemble.priors import Prior, matched_normals
from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.filters.weights import Weights
from latentda.randomness import Streams

__all__ = ["Estimation"]

# No model adds spread to a parameter. So an analysis keeps this share of it, and never less than this of the prior's.
_KEPT = 0.9
_LEAST = 0.05
# The drift of the mean is the sum of its increments, which fade by this factor at each cycle.
_FADING = 0.8


@dataclass(frozen=True)
class Estimation:
    """A history carries the standard normal `normals` (replicate, member, scalar), and their mean's `drift`."""

    priors: dict[str, Prior]

    def start(self, history: History, members: int, streams: Streams) -> None:
        if self.priors:
            normals = streams.child("parameters").draw(lambda rng: matched_normals(rng, members, len(self.priors)))
            history.carried |= {
                "normals": normals,
                "first_normals": normals.copy(),
                "drift": np.zeros_like(normals[:, :1]),
            }

    def values(self, normals: NDArray) -> NDArray:
        return np.stack([prior.value(normals[..., index]) for index, prior in enumerate(self.priors.values())], -1)

    def by_name(self, values: NDArray) -> dict[str, NDArray]:
        return dict(zip(self.priors, np.moveaxis(values, -1, 0), strict=True))

    def update(self, history: History, block: Block, filter: Filter, weights: Weights | None, streams: Streams) -> None:
        """While the mean drifts it is still wrong, so the spread is at least as large as that drift."""
        if not self.priors:
            return
        carried = history.carried
        normals = carried["normals"][block.rows]
        if weights is not None and isinstance(filter, ETKF):
            updated = weights.of_scalars(filter, normals, streams.child("parameters"))
            mean = updated.mean(1, keepdims=True)
            drift = _FADING * carried["drift"][block.rows] + mean - normals.mean(1, keepdims=True)
            before, after = (one.std(1, ddof=1, keepdims=True) for one in (normals, updated))
            least = np.maximum(_KEPT * before, np.abs(drift).clip(_LEAST, 1))
            normals = mean + (updated - mean) * np.maximum(1, least / np.where(after > 0, after, np.inf))
            carried["normals"][block.rows] = normals
            carried["drift"][block.rows] = drift
        block.series["parameters"] = self.values(normals)

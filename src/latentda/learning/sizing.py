"""How many latents a set of states needs."""

import numpy as np
from numpy.typing import NDArray

__all__ = ["MOST_MANIFOLD_DIMENSIONS", "latent_size_for"]

_MOST_SAMPLES = 2000
_PATCHES = 100
_NEIGHBOURS = 12
_LOCAL_SHARE = 0.998
_GLOBAL_SHARE = 0.999
# A patch of twelve states can only vouch for a manifold of a few dimensions.
MOST_MANIFOLD_DIMENSIONS = 3
_MOST_LATENTS = 128


def _dimensions(points: NDArray, share: float) -> NDArray:
    """How many principal axes hold this share of the variance of points (*, sample, n)."""
    variances = np.linalg.svd(points - points.mean(-2, keepdims=True), compute_uv=False) ** 2
    return 1 + (variances.cumsum(-1) < share * variances.sum(-1, keepdims=True)).sum(-1)


def latent_size_for(states: NDArray) -> int:
    """The dimension of the manifold on which states (sample, n) lie, if they show one; else that of their span.

    The first is the number of principal axes that three quarters of small neighbourhoods need.
    """
    points = states[:: 1 + len(states) // _MOST_SAMPLES]
    points = points[:, np.ptp(points, axis=0) > 1e-12 * np.abs(points[0])]
    if not points.shape[1]:
        return 1
    points = (points - points.mean(0)) / points.std(0)
    span = min(int(_dimensions(points, _GLOBAL_SHARE)), _MOST_LATENTS)
    centres = points[:: 1 + len(points) // _PATCHES]
    closeness = 2 * centres @ points.T - np.square(points).sum(1)
    patches = points[np.argsort(-closeness, axis=1)[:, :_NEIGHBOURS]]
    local = int(np.quantile(_dimensions(patches, _LOCAL_SHARE), 0.75, method="higher"))
    return min(local, span) if local <= MOST_MANIFOLD_DIMENSIONS else span

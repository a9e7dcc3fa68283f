"""Adaptive inflation: a factor λ on the forecast's covariance, learnt from the innovations as the filter cycles."""

import math

import torch
from torch import Tensor

from latentda.filters.transform import anomalies, eigh

__all__ = ["adapt_inflation"]

# The variance of ln λ that each analysis starts from: how fast λ may change.
_VARIANCE, _LOCAL_VARIANCE = 0.003, 0.01
_LEAST_LOG, _MOST_LOG = math.log(1.02), math.log(9.0)
_FIRST_LOG = math.log(1.1)
_LARGEST_STEP = 0.2


def _along_axes(innovations: Tensor, local: bool) -> tuple[Tensor, Tensor]:
    """The ensemble's variances s_k², and s_k² d_k², each (replicate, k).

    A global filter corrects only along the ensemble's principal axes. A local one also meets what lies outside their
    span, so each observation is an axis.
    """
    spread, mean = anomalies(innovations) / (innovations.shape[1] - 1) ** 0.5, innovations.mean(1)
    if local:
        variances = spread.square().sum(1)
        return variances, variances * mean.square()
    variances, axes = eigh(spread @ spread.mT)
    return variances.clamp(min=0), (axes.mT @ (spread @ mean[..., None]))[..., 0].square()


def adapt_inflation(log_factor: Tensor | None, innovations: Tensor, local: bool) -> Tensor:
    """One step of Fisher scoring for ln λ, shape (replicate,), from R^(−1/2) (y − H(x_m)), (replicate, member, p).

    Along axis k, the mean innovation d_k has the variance v_k = 1 + λ s_k². The log likelihood then has the slope
    ½ Σ a_k (d_k² / v_k − 1) and the information ½ Σ a_k², with a_k = λ s_k² / v_k.
    """
    if log_factor is None:
        log_factor = innovations.new_full((len(innovations),), torch.nan)
    log_factor = log_factor.nan_to_num(_FIRST_LOG)
    variances, weighted_squares = _along_axes(innovations, local)
    factor = log_factor.exp()[:, None]
    expected = 1 + factor * variances
    share = factor * variances / expected
    slope = 0.5 * (factor * weighted_squares / expected**2 - share).sum(1)
    step = slope / (1 / (_LOCAL_VARIANCE if local else _VARIANCE) + 0.5 * share.square().sum(1))
    return (log_factor + step.nan_to_num(0).clamp(-_LARGEST_STEP, _LARGEST_STEP)).clamp(_LEAST_LOG, _MOST_LOG)

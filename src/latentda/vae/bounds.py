"""The map between bounded states and the unbounded values that a VAE works with.

Bounds have shape (2, state), with infinity for an open side. Between two finite bounds, the share
s = (x − lower) / (upper − lower) becomes u = logit((s + ε) / (1 + 2ε)), in which a moving front is closer to
linear. The margin ε puts each bound at a finite u, and every u beyond it stands for the bound itself, so
exact zeros are representable. Other variables keep u = x and are only clamped.
"""

import torch
from torch import Tensor

__all__ = ["censored_difference", "from_unbounded", "to_unbounded"]

# Part of the checkpoint format: stored weights assume it.
_MARGIN = 0.02


def to_unbounded(states: Tensor, bounds: Tensor | None) -> Tensor:
    """x (*, state) to u."""
    if bounds is None:
        return states
    lower, upper = bounds
    states = states.clamp(lower, upper)
    share = ((states - lower) / (upper - lower) + _MARGIN) / (1 + 2 * _MARGIN)
    return torch.where(bounds.isfinite().all(0), share.logit(), states)


def from_unbounded(values: Tensor, bounds: Tensor | None) -> Tensor:
    """Any u (*, state) to an x within the bounds. Rounding error does not lift a state off a bound."""
    if bounds is None:
        return values
    lower, upper = bounds
    share = values.sigmoid() * (1 + 2 * _MARGIN) - _MARGIN
    between = torch.where(share < 1e-12, lower, torch.where(share > 1 - 1e-12, upper, lower + share * (upper - lower)))
    return torch.where(bounds.isfinite().all(0), between, values).clamp(lower, upper)


def censored_difference(states: Tensor, difference: Tensor, bounds: Tensor | None) -> Tensor:
    """Zero a difference u(x) − μ where x is at a bound and μ lies beyond it, as μ is then exactly right."""
    if bounds is None:
        return difference
    lower, upper = bounds
    return difference.masked_fill(((states <= lower) & (difference > 0)) | ((states >= upper) & (difference < 0)), 0)

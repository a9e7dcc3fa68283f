"""One analysis of one ensemble, for people who run their own loop."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.functions import as_float64
from latentda.observations.foreign import as_error
from latentda.observations.observation import Geometry, Observation
from latentda.observations.operators import as_operator
from latentda.randomness import Streams
from latentda.settings import InputError

__all__ = ["analyse", "analyse_once"]


def analyse_once(filter: Filter, forecast: Tensor, observation: Observation, seed: int) -> Tensor:
    """Update an ensemble (member, state). With no observation present it comes back as it is."""
    observation = observation.without_missing()
    if not observation.values.numel():
        return forecast
    filter.check(observation)
    result = filter.analyse(forecast[None], observation, Streams.grid(seed))
    if result.memory is not None:
        raise InputError("this filter carries a state between analyses, so it needs run_twin")
    if not result.ensemble.isfinite().all():
        raise InputError("the analysis is not finite: check the operator's values and the scale of the errors")
    for name, flags in result.diagnostics.items():
        if name.startswith("failed_") and flags.any():
            warnings.warn(f"{name}: the filter used its fallback", RuntimeWarning, stacklevel=3)
    return forecast if result.diagnostics.get("failed_analysis", False) else result.ensemble[0]


def analyse(
    ensemble: Any,
    observations: Any,
    *,
    error: Any,
    operator: Any = None,
    filter: Filter | None = None,
    seed: int | np.random.Generator | None = None,
    state_positions: Any = None,
    observation_positions: Any = None,
    period: float | None = None,
) -> Any:
    """Return the analysis ensemble: a tensor for a tensor, else a float64 array. Inputs are not modified.

    Args:
        ensemble: The forecast, shape (M, n).
        observations: Shape (p,). NaN marks one that is absent.
        error: Standard deviations, a covariance (p, p), or a latentda, scipy or torch distribution.
        operator: A function on arrays or tensors, a list of state indices, or None for the whole state.
        filter: The plain ETKF by default.
        seed: In a loop, pass one NumPy generator or a new integer each time. None is not repeatable.
        state_positions, observation_positions, period: For localisation; shapes (n, d) and (p, d).
    """
    forecast, values = as_float64(ensemble, "ensemble"), torch.atleast_1d(as_float64(observations, "observations"))
    if forecast.ndim != 2 or len(forecast) < 2:
        raise InputError(f"ensemble must have shape (members ≥ 2, variables), not {tuple(forecast.shape)}")
    if not forecast.isfinite().all():
        raise InputError(f"ensemble member {int(forecast.isfinite().all(1).int().argmin())} holds NaN or infinity")
    if values.ndim != 1 or values.isinf().any():
        raise InputError("observations must be a vector of finite numbers or NaN")
    if len(values):
        observe, distribution = as_operator(operator), as_error(error)
        if (predicted := observe(forecast).shape[-1]) != len(values):
            raise InputError(f"the operator gives {predicted} values, but there are {len(values)} observations")
        distribution.check_size(len(values))
        geometry = Geometry.locate(state_positions, observation_positions, observe, period)
        observation = Observation(values[None], observe, distribution, geometry)
        forecast = analyse_once(
            filter or ETKF(), forecast, observation, int(np.random.default_rng(seed).integers(2**32))
        )
    if isinstance(ensemble, Tensor):
        return forecast.to(ensemble.device, ensemble.dtype if ensemble.is_floating_point() else None)
    return forecast.numpy()

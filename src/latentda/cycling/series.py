"""A time series of real observations, whose number, positions and errors may vary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.functions import as_float64
from latentda.models.base import Model
from latentda.observations.errors import Gaussian
from latentda.observations.library_errors import error_for
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select, as_operator, locate_observations
from latentda.observations.quality import QualityControl
from latentda.observations.system import MAX_STEPS
from latentda.randomness import Streams
from latentda.settings import InputError, settings, whole
from latentda.state.description import State
from latentda.state.labels import aligned, labels_of

__all__ = ["Batch", "Observations", "prepare_series"]


@settings
class Observations:
    """The observations of one model step. `values`, `error`, `operator` and `positions` are as for `analyse`.

    Attributes:
        quantity: A name, or one for each value. Each quantity is checked and scored apart. With indices as
            the operator, it is by default the field that each observes.
        withheld: Which of the values only verify the analysis, beside those that `withhold` draws.
        vectorised: The operator takes rows of states and keeps them apart, which is faster.
    """

    step: Annotated[int, whole(0, MAX_STEPS)]
    values: Any
    error: Any
    operator: Any = None
    positions: Any = None
    quantity: Any = None
    withheld: Any = False
    vectorised: bool = False


@dataclass(frozen=True)
class Batch:
    """One time's observations that are present. `quantities`, `withheld` and `entries`, if known, have shape (p,)."""

    observation: ObservationSet
    quantities: NDArray[np.str_]
    withheld: NDArray[np.bool_]
    entries: Tensor | None

    @property
    def deviations(self) -> NDArray:
        root = self.observation.error.root
        return np.broadcast_to((root.norm(dim=1) if root.ndim == 2 else root).numpy(), len(self.quantities))

    def judged(self, forecast: Tensor, quality: QualityControl) -> tuple[ObservationSet, NDArray[np.bool_], NDArray]:
        """The observation with outliers' errors enlarged, which values pass, and the forecast's mean of H(x)."""
        observation, state, errors = self.observation, self.observation.state, self.deviations
        spread, misfit = (
            one.numpy() for one in torch.std_mean(observation.innovations(forecast)[0] - observation.error.mean, 0)
        )
        values = observation.values[0].numpy()
        possible = np.full((2, len(values)), np.inf) * [[-1], [1]]
        if state.bounds is not None and self.entries is not None:
            possible = state.bounds[:, self.entries].numpy()
        passed, factor = np.ones(len(values), bool), np.ones(len(values))
        for name in np.unique(self.quantities):
            own = (self.quantities == name) & np.isfinite(errors)
            if own.any():
                is_field = state.is_field and name in state.names
                variability = float(forecast[0, :, state.slices[name]].mean(0).std()) if is_field else 0.0
                moments = values[own] - misfit[own], spread[own]
                verdict = quality.judge(
                    values[own], errors[own], *moments, (possible[0, own], possible[1, own]), variability
                )
                passed[own], factor[own] = ~(verdict.gross | verdict.outlier), verdict.factor
        if (factor != 1).any():
            if observation.error.root.ndim == 2:
                raise InputError("quality.inflate needs independent errors")
            observation = replace(observation, error=Gaussian(errors * factor, mean=observation.error.mean))
        return observation, passed, values - misfit


def _each(values: Any, count: int, kind: type, name: str) -> NDArray:
    array: NDArray = np.asarray(values).astype(kind)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must be one value, or one for each of the {count} observations")
    return np.broadcast_to(array, count)


def _field_names(state: State, entries: Tensor | None) -> Any:
    if entries is None or not state.is_field:
        return "state"
    ends = [part.stop for part in state.slices.values()]
    return np.array(state.names)[np.searchsorted(ends, entries.numpy(), "right")]


def _batch(given: Observations, model: Model, sample: Tensor, share: float, streams: Streams) -> Batch:
    state, values, labels = model.state, as_float64(given.values, "values"), labels_of(given.values)
    if given.operator is None and model.shaping is not None and values.shape == model.shaping.mask.shape:
        values = model.shaping.flatten(values)
    values = torch.atleast_1d(values)
    if values.ndim != 1 or values.isinf().any():
        raise InputError("values must be a vector of finite numbers or NaN")
    if not len(values):
        return Batch(
            ObservationSet(values[None], Select([]), Gaussian(1.0), state), np.zeros(0, str), np.zeros(0, bool), None
        )
    own = {
        name: aligned(getattr(given, name), labels, name, "values")
        for name in ("operator", "positions", "quantity", "withheld")
    }
    operator, error = (
        as_operator(own["operator"], model.shaping, given.vectorised),
        error_for(given.error, values, labels),
    )
    if (predicted := operator(sample, given.step).shape[-1]) != len(values):
        raise InputError(f"the operator gives {predicted} values, but there are {len(values)} observations")
    error.check_size(len(values))
    positions = locate_observations(state, operator, own["positions"], len(values), "positions")
    observation = ObservationSet(values[None], operator, error, state, positions, given.step).without_missing()
    present = ~values.isnan().numpy()
    entries = observation.operator(torch.arange(state.size)) if isinstance(operator, Select) else None
    if given.quantity is None:
        quantities = _each(_field_names(state, entries), int(present.sum()), str, "quantity")
    else:
        quantities = _each(own["quantity"], len(values), str, "quantity")[present]
    withheld = _each(own["withheld"], len(values), bool, "withheld") | (streams.uniform(len(values))[0].numpy() < share)
    return Batch(observation, quantities, withheld[present], entries)


def prepare_series(
    series: Sequence[Observations], model: Model, sample: Tensor, start: int, share: float, seed: int
) -> list[Batch]:
    """Check every time before any work. `sample` is one state (1, n), on which each operator is tried."""
    steps = [one.step for one in series]
    if not steps or steps[0] < start or any(later <= earlier for earlier, later in pairwise(steps)):
        raise InputError(
            f"the observations need at least one step, from start={start} on, and their steps must increase"
        )
    batches = []
    for given in series:
        try:
            batches.append(_batch(given, model, sample, share, Streams.grid(seed).child("withhold", given.step)))
        except InputError as error:
            raise InputError(f"the observations of step {given.step}: {error}") from error
    return batches

"""A time series of real observations, whose number, positions and errors may vary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.functions import as_float64
from latentda.models.base import Model
from latentda.observations.distributions.libraries import error_for
from latentda.observations.distributions.normal import Gaussian
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select, as_operator, locate_observations
from latentda.observations.placed import Placed, Status
from latentda.observations.quality import QualityControl
from latentda.observations.quantities import Ratios
from latentda.observations.screening import Candidates, Moments, candidates_of, check_rejections, judge
from latentda.observations.selection import select
from latentda.observations.system import MAX_STEPS
from latentda.randomness import Streams
from latentda.settings import InputError, settings, whole
from latentda.state.description import State
from latentda.state.labels import aligned, labels_of

__all__ = ["Batch", "Observations", "PlacedStep", "prepare_series"]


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
class PlacedStep:
    """The rows of files that fall in one step's window."""

    step: int
    placed: Placed
    rows: NDArray[np.int64]


@dataclass(frozen=True)
class Batch:
    """One time's observations that are present, and what quality control knows of them."""

    observation: ObservationSet
    candidates: Candidates

    @classmethod
    def none(cls, state: State) -> "Batch":
        nothing = ObservationSet(np.zeros((1, 0)), Select([]), Gaussian(1.0), state, quantities=pd.Categorical([]))
        return cls(nothing, Candidates._make(np.zeros((len(Candidates._fields), 0), bool)))

    @property
    def quantities(self) -> NDArray[np.str_]:
        assert self.observation.quantities is not None
        return np.asarray(self.observation.quantities)

    def screened(self, forecast: NDArray, quality: QualityControl) -> tuple[ObservationSet, NDArray[np.bool_]]:
        """The observation with outliers' errors enlarged, and which values pass, for a forecast (1, member, state)."""
        observation, state, candidates = self.observation, self.observation.state, self.candidates
        innovations = observation.innovations(forecast)[0] - observation.error.mean
        spread, misfit = innovations.std(0, ddof=1), innovations.mean(0)
        prior, variability = Moments(candidates.values - misfit, spread), np.zeros(len(spread))
        for name in set(state.names) & set(self.quantities) if state.is_field else set():
            variability[self.quantities == name] = float(forecast[0, :, state.slices[name]].mean(0).std(ddof=1))
        status, factor = judge(candidates._replace(variability=variability), prior, quality)
        failed = np.isin(status, [Status.GROSS.code, Status.OUTLIER.code])
        total = int((failed | ~candidates.verifies).sum())
        check_rejections(f"step {observation.step}", candidates.values[failed], prior.mean[failed], total)
        if (factor != 1).any():
            if observation.error.root.ndim == 2:
                raise InputError("quality.inflate needs independent errors")
            observation = replace(observation, error=Gaussian(candidates.errors * factor, mean=observation.error.mean))
        return observation, ~failed


def _each(values: Any, count: int, kind: type, name: str) -> NDArray:
    array: NDArray = np.asarray(values).astype(kind)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must be one value, or one for each of the {count} observations")
    return np.broadcast_to(array, count)


def _field_names(state: State, entries: NDArray | None) -> Any:
    if entries is None or not state.is_field:
        return "state"
    ends = [part.stop for part in state.slices.values()]
    return np.array(state.names)[np.searchsorted(ends, entries, "right")]


def _drawn(count: int, share: float, streams: Streams) -> NDArray[np.bool_]:
    return streams.uniform(count)[0] < share


def _batch(given: Observations, model: Model, sample: NDArray, share: float, streams: Streams) -> Batch:
    state, values, labels = model.state, as_float64(given.values, "values"), labels_of(given.values)
    if given.operator is None and model.layout is not None and values.shape == model.layout.mask.shape:
        values = model.layout.flatten(values)
    values = np.atleast_1d(values)
    if values.ndim != 1 or np.isinf(values).any():
        raise InputError("values must be a vector of finite numbers or NaN")
    if not len(values):
        return Batch.none(state)
    own = {
        name: aligned(getattr(given, name), labels, name, "values")
        for name in ("operator", "positions", "quantity", "withheld")
    }
    operator, error = (
        as_operator(own["operator"], model.layout, given.vectorised),
        error_for(given.error, values, labels),
    )
    if (predicted := operator(sample, given.step).shape[-1]) != len(values):
        raise InputError(f"the operator gives {predicted} values, but there are {len(values)} observations")
    error.check_size(len(values))
    positions = locate_observations(state, operator, own["positions"], len(values), "positions")
    observation = ObservationSet(values[None], operator, error, state, positions, given.step).without_missing()
    present = ~np.isnan(values)
    entries = observation.operator(np.arange(state.size)) if isinstance(operator, Select) else None
    if given.quantity is None:
        quantities = _each(_field_names(state, entries), int(present.sum()), str, "quantity")
    else:
        quantities = _each(own["quantity"], len(values), str, "quantity")[present]
    withheld = _each(own["withheld"], len(values), bool, "withheld") | _drawn(len(values), share, streams)
    count = len(quantities)
    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    if state.bounds is not None and entries is not None:
        lower, upper = state.bounds[:, entries]
    if not count:
        return Batch.none(state)
    candidates = Candidates(
        values=observation.values[0],
        errors=np.broadcast_to(observation.error.deviations, count),
        group=np.unique(quantities, return_inverse=True)[1],
        lower=lower,
        upper=upper,
        variability=np.zeros(count),
        verifies=withheld[present],
    )
    return Batch(replace(observation, quantities=pd.Categorical(quantities)), candidates)


def _placed_batch(given: PlacedStep, state: State, share: float, streams: Streams) -> Batch:
    placed = given.placed
    if not len(rows := placed.in_order(given.rows)):
        return Batch.none(state)
    observation, _ = select(placed, rows, False, state)
    assert isinstance(observation.operator, Ratios)
    observation = replace(observation, operator=observation.operator.on(state.unmasked_indices()), step=given.step)
    candidates = candidates_of(placed, rows)
    return Batch(observation, candidates._replace(verifies=candidates.verifies | _drawn(len(rows), share, streams)))


def prepare_series(
    series: Sequence[Observations | PlacedStep], model: Model, sample: NDArray, start: int, share: float, seed: int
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
            streams = Streams.grid(seed).child("withhold", given.step)
            if isinstance(given, Observations):
                batches.append(_batch(given, model, sample, share, streams))
            else:
                batches.append(_placed_batch(given, model.state, share, streams))
        except InputError as error:
            raise InputError(f"the observations of step {given.step}: {error}") from error
    return batches

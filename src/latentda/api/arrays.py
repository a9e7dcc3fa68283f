"""Provide `latentda.analyse`, one analysis of an array or a tensor for people who run their own loop.

It takes the observation operator as a function or as indices, so nothing is read or placed. It builds a `Problem`
directly, and calls the same `screen` and `solve` as every other analysis.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.assimilation import Problem, align_memory, log_memory_use, restore_absent_entries, screen, solve
from latentda.config.options import as_filter
from latentda.ensemble.member_checks import replace_wild_members
from latentda.filters.covariance.choice import FittedCovariance
from latentda.filters.ensemble import InMemory
from latentda.filters.etkf import ETKF
from latentda.filters.localisation import Localisation
from latentda.observations.distributions import Gaussian, error_for
from latentda.observations.feedback import Feedback
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select, as_operator, locate_by_probing, locate_observations
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.bounds import infer_bounds
from latentda.state.description import Constraint, State
from latentda.state.functions import as_float64, as_tensor, is_tensor
from latentda.state.grid import Grid
from latentda.state.layout import (
    MEMBER_DIMS,
    StateLayout,
    align_to_labels,
    describe_array,
    labels_of,
    restore_axis_order,
    samples_first,
)
from latentda.state.lengths import in_grid_units
from latentda.state.memory import Memory

__all__ = ["analyse"]


def _match_to_state(observations: Any, ensemble: Any, layout: StateLayout) -> tuple[Any, Any]:
    """Return the observed values and their indices in the state, for a call that gives no operator.

    The indices are None if the whole state is observed in its own order. Observations are matched to the ensemble by
    their labels where both have some.
    """
    if layout.mask.ndim > 1:
        if isinstance(observations, xr.DataArray) and isinstance(ensemble, xr.DataArray):
            try:
                observations = observations.transpose(*ensemble.dims[1:]).reindex_like(ensemble)
            except ValueError as error:
                raise InputError(f"the observations' dimensions do not match the ensemble's: {error}") from error
        field = as_float64(observations, "observations")
        if field.shape != layout.mask.shape:
            raise InputError(f"with no operator, observations must have the state's shape {layout.mask.shape}")
        return layout.flatten(field), None
    variables = labels_of(ensemble, 1)
    observed = labels_of(observations)
    if variables is None or observed is None or variables.equals(observed):
        return observations, None
    if not variables.is_unique or (indices := variables.get_indexer(observed)).min(initial=0) < 0:
        raise InputError(f"the labels of observations must be among the ensemble's: {list(observed[:5])}")
    return observations, indices


def _with_labels(state: State, labels: pd.Index) -> State:
    """Return a plain vector's state with its entries as labelled stations, by which a memory is matched to them."""
    if len(state.variables) > 1:
        return state
    return replace(state, variables=(replace(state.variables[0], grid=Grid.of_stations(labels)),))


def _unwrap_angles(forecast: NDArray, observation: ObservationSet) -> NDArray:
    """Return the members (member, state) with whole turns added, so that each observed angle lies around its mean.

    A linear update would have no meaning for angles that are stored on both sides of the wrap, such as 359° and 1°.
    """
    if observation.error.period is None or (entries := observation.entries) is None:
        return forecast
    angles = forecast[:, entries]
    is_split = np.ptp(angles, 0) > observation.error.period / 2
    unwrapped = forecast.copy()
    unwrapped[:, entries] = np.where(is_split, observation.error.unwrap(angles), angles)
    return unwrapped


def analyse(
    ensemble: Any,
    observations: Any,
    *,
    error: Any,
    operator: Any = None,
    filter: Any = None,
    seed: int | np.random.Generator | None = None,
    state_positions: Any = None,
    observation_positions: Any = None,
    period: Any = None,
    bounds: Any = None,
    names: Sequence[str] = (),
    constraints: Sequence[Constraint] = (),
    step: int | None = None,
    vectorised: bool = False,
    statistics: bool = False,
    labels: bool = False,
    memory: Memory | None = None,
    keep_wild: bool = False,
) -> Any:
    """Return the analysis ensemble: a tensor for a tensor, else a float64 array. Inputs are not modified.

    pandas and xarray inputs are matched by their labels, and the result has the axes of `ensemble` in its order.

    Args:
        ensemble: The forecast, shape (M, n). Or fields, (M, y, x), (M, variable, y, x) or
            (M, variable, layer, y, x), with NaN on land.
        observations: The observed values, shape (p,). NaN marks one that is absent.
        error: Standard deviations, a covariance (p, p), or a latentda, scipy or torch distribution.
        operator: A function of one state on arrays or tensors, a list of indices into the flattened state,
            or None for the whole state.
        filter: An object or a name, as for `assimilate`. None is `auto` if the state has positions and the
            errors are independent, and else the global ETKF. An operator's observations are then
            placed at the entries that it reads.
        seed: In a loop, pass one NumPy generator or a new integer each time. None is not repeatable.
        state_positions, observation_positions: For localisation; shapes (n, d) or (y, x, d), and (p, d). A row
            of NaN means no position. A field's cells lie at their (row, column) by default.
        period: The domain's period: one for all axes, or one each with infinity for an axis that does not wrap.
        bounds: (lower, upper), each a number or one per variable. The analysis keeps them. By default they are
            inferred from the ensemble, and False keeps none.
        names, constraints: One name per entry of a vector or per field, and constraints that refer to those names.
        step: The `t` of an operator that takes one.
        vectorised: The operator takes many states as rows and treats each separately, which is faster.
        statistics: Return (ensemble, statistics): a dictionary of `observations`, `chi_squared` per observation,
            `spread_ratio`, the filter's own diagnostics, what the `constraints` changed, what was learnt of the
            `errors`, and the `memory`.
        labels: Give a DataArray or a DataFrame back as one, with its labels.
        memory: In a loop, the `memory` of the last call's statistics. With it the filter learns its inflation, its
            half-width and any model of the errors from one analysis to the next.
        keep_wild: Keep a member that seems to have blown up. By default it is replaced by the mean of the others.

    Examples:
        The members and the observation of the first entry both have a variance of 1, so the mean moves halfway.

        >>> import numpy as np
        >>> import latentda as da
        >>> forecast = np.array([[-1.0, 8.0], [0.0, 10.0], [1.0, 12.0]])
        >>> da.analyse(forecast, [2.0], operator=[0], error=1.0).mean(0)
        array([ 1., 12.])
    """
    ordered = samples_first(ensemble, MEMBER_DIMS, "ensemble")
    arrays = as_float64(ordered, "ensemble")
    is_default = filter is None
    filter = ETKF() if is_default else as_filter(filter)
    if not isinstance(memory, Memory | None):
        raise InputError(f"memory must be that of an earlier call's statistics, not a {type(memory).__name__}")
    if arrays.ndim < 2 or len(arrays) < (1 if is_default or filter.takes_one_member() else 2):
        raise InputError(f"ensemble must have shape (members ≥ 2, variables), not {tuple(arrays.shape)}")
    layout = StateLayout.of(arrays, "ensemble", "member")
    forecast = layout.flatten(arrays)
    variables = labels_of(ordered, 1) if arrays.ndim == 2 else None
    if variables is not None and not names and (constraints or isinstance(bounds, dict)):
        names = [str(label) for label in variables]
    if isinstance(bounds, tuple | list):
        bounds = [align_to_labels(side, variables, "bounds", "the ensemble") for side in bounds]
    positions = align_to_labels(state_positions, variables, "state_positions", "the ensemble")
    state = describe_array(
        layout,
        names=names,
        positions=positions,
        period=period,
        bounds=bounds,
        constraints=constraints,
        positions_key="state_positions",
    )
    if not keep_wild:
        forecast = replace_wild_members(forecast, state)
    state = infer_bounds(state, forecast, bounds, getattr(ensemble, "attrs", {}))
    observed = labels_of(observations)
    if operator is None:
        observations, operator = _match_to_state(observations, ordered, layout)
    elif not callable(operator):
        operator = align_to_labels(operator, observed, "operator", "observations")
    values = np.atleast_1d(as_float64(observations, "observations"))
    if values.ndim != 1 or np.isinf(values).any():
        raise InputError("observations must be a vector of finite numbers or NaN")
    if filter.needs_memory() and not np.isnan(values).all():
        raise InputError("this filter carries a state between analyses, so it needs run_twin, run_cycle or assimilate")
    observation = ObservationSet(values[None], Select([]), Gaussian(1.0), state)
    if len(values):
        observe = as_operator(operator, layout, vectorised)
        distribution = error_for(error, values, observed)
        if (predicted := observe(forecast[:1], step).shape[-1]) != len(values):
            raise InputError(f"the operator gives {predicted} values, but there are {len(values)} observations")
        distribution.check_size(len(values))
        given = align_to_labels(observation_positions, observed, "observation_positions", "observations")
        places = locate_observations(state, observe, given, len(values), "observation_positions")
        if places is None and is_default:
            places = locate_by_probing(state, observe, forecast, step)
        observation = ObservationSet(values[None], observe, distribution, state, places, step)
        forecast = _unwrap_angles(forecast, observation)
    try:
        seed = int(np.random.default_rng(seed).integers(2**32))
    except (TypeError, ValueError):
        raise InputError(f"seed={seed!r:.40}: must be an integer from 0 on, a NumPy generator or None") from None
    filter = filter.with_anomalies(source=filter.extra.pool_of_array(layout)) if filter.extra else filter
    if is_default and observation.positions is not None and observation.error.root.ndim < 2:
        filter = ETKF(localisation=Localisation(), covariance=FittedCovariance())
    filter = in_grid_units(filter, state, "filter")
    if len(forecast) == 1 and not filter.takes_one_member():
        raise InputError(
            "one forecast needs the positions of the state and the observations, or else 2 members or more"
        )
    prior = InMemory(state, forecast[None])
    earlier = memory or Memory()
    labelled = state if variables is None else _with_labels(state, variables)
    memory = align_memory(earlier, labelled, is_cycled=False)
    outcome = solve(screen(Problem(prior, Feedback.of(observation), filter, Streams.grid(seed), memory)))
    analysis = outcome.analysis
    measured = {"chi_squared": np.nan, "spread_ratio": np.nan} | outcome.statistics
    if outcome.problem.observation.count:
        log_memory_use(memory, analysis.memory, measured)
    learnt = filter.learnt(analysis.memory)
    result: Any = layout.expand(outcome.posterior.whole().members[0])
    if is_tensor(ensemble):
        result = as_tensor(result).to(ensemble.device, ensemble.dtype if ensemble.is_floating_point() else None)
    else:
        result = restore_axis_order(result, ordered, ensemble)
    if labels and isinstance(ensemble, xr.DataArray):
        result = ensemble.copy(data=result)
    elif labels and isinstance(ensemble, pd.DataFrame):
        result = pd.DataFrame(result, ensemble.index, ensemble.columns)
    elif labels:
        raise InputError("labels=True needs an ensemble that is a DataArray or a DataFrame")
    if not statistics:
        return result
    touched = {f"{rule}: {name}": asdict(one) for (rule, name), one in analysis.tally.entries.items()}
    extras: dict[str, Any] = {"constraints": touched} if state.is_bounded or constraints else {}
    if learnt is not None:
        extras["errors"] = learnt.isel(replicate=0)
    return result, measured | extras | {"memory": restore_absent_entries(analysis.memory, labelled, earlier)}

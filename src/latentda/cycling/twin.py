"""A `Twin` defines a twin experiment, in which a model makes the truth and its observations.

`Twin.cases` draws the truths, the observations and the initial ensembles as `TwinCases`. Every filter of the experiment
is cycled through those, and is scored against their truths. The checked types of a run's sizes, such as `Members`, are
also defined here.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
import pydantic
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.assimilation import Screening
from latentda.cycling.function import Cases, split_into_windows
from latentda.cycling.history import Block, History
from latentda.filters.ensemble import InMemory
from latentda.models.base import Emulator, Model
from latentda.models.circle import Circle
from latentda.observations.feedback import Feedback
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Operator, Select, as_operator, locate_observations
from latentda.observations.screening import withhold_by_chance
from latentda.observations.system import MAX_STEPS, Observing
from latentda.randomness import Streams
from latentda.settings import InputError, Seed, settings, whole
from latentda.state.arrays import chunks, without_float_warnings
from latentda.state.description import State
from latentda.state.lengths import in_grid_units
from latentda.state.places import distances, wrap
from latentda.verification.scorer import Score, score_states

__all__ = [
    "Climatologies",
    "Members",
    "Runs",
    "SpinUp",
    "Steps",
    "TimesPerAnalysis",
    "Twin",
    "TwinCases",
    "check_memory",
    "correlate_errors",
    "observe_entries",
]

_MOST_CORRELATED = 5000

_SHOWN_MEMBERS = 8
# A truth whose range over time is below the first share of its value counts as constant. An error below the second
# share of the truth's size counts as zero. Anything smaller is rounding.
_CONSTANT = 1e-11
_EXACT = 1e-12
# A variance below this share of the mean square is only the rounding error of their difference.
_CANCELLED = 1e-14

_MAX_STORED_VALUES = 2**30
# A run that keeps no ensembles still holds about this many at a time.
_WORKING_ENSEMBLES = 6

Steps = Annotated[int, whole(1, MAX_STEPS)]
SpinUp = Annotated[int, whole(0, MAX_STEPS)]
Members = Annotated[int, whole(1, 10**5)]
Climatologies = Annotated[int, whole(1, 1000)]
TimesPerAnalysis = Annotated[int, whole(1, 1000)]
Runs = Annotated[int, whole(1, 10**4)]


def correlate_errors(errors: NDArray, observation: ObservationSet, length: float) -> NDArray:
    """Turn independent errors into errors whose correlation at the distance r is exp(−r / length).

    The standardised errors of each quantity are multiplied by the Cholesky factor of that correlation matrix, with the
    observations sorted by their coordinates. Different quantities stay independent.

    Args:
        errors: Independent draws from the observations' error distribution, shape (*, p).
        observation: The observations, which give that distribution, the positions and the quantities.
        length: The correlation length, in the unit of the positions.

    Returns:
        The correlated errors, shape (*, p), with the same means and variances.
    """
    error = observation.error
    periods = observation.state.periods
    if observation.positions is None or np.isnan(observation.positions).any() or error.root.ndim == 2:
        raise InputError("correlation needs independent errors to start from, and the position of every observation")
    standard = (errors - error.mean) / error.root
    points = wrap(observation.positions, periods)
    for rows in observation.by_quantity().values():
        if len(rows) > _MOST_CORRELATED:
            raise InputError(f"a twin can correlate {_MOST_CORRELATED:,} errors of a field, not {len(rows):,}")
        rows = rows[np.lexsort(points[rows].T[::-1])]
        matrix = np.exp(-distances(points[rows], points[rows], periods) / length)
        try:
            root = np.linalg.cholesky(matrix + 1e-12 * np.eye(len(rows)))
        except np.linalg.LinAlgError:
            raise InputError(f"correlation={length} is too long for this periodic domain") from None
        standard[..., rows] = standard[..., rows] @ root.mT
    return error.mean + error.root * standard


def observe_entries(template: ObservationSet, indices: NDArray) -> ObservationSet:
    """Return the template's observations with the operator and the positions of these entries of the state."""
    positions = template.state.positions
    return replace(template, operator=Select(indices), positions=None if positions is None else positions[indices])


@dataclass(frozen=True)
class TwinCases(Cases):
    """The cases of a twin experiment, which have a truth.

    Attributes:
        truth: The true state at each analysis, shape (replicate, cycle, state).
        observed: The observations, shape (replicate, cycle, p), with NaN where absent. p counts those of all steps of a
            window, one step after another.
        template: The operator, error and positions that all times share.
        sampled: The indices (replicate, cycle, p) of the observed entries, if each time observes other ones.
        withhold: The chance that an observation is not assimilated.
    """

    truth: NDArray
    observed: NDArray
    template: ObservationSet
    sampled: NDArray | None = None
    withhold: float = 0.0

    @property
    def identity(self) -> tuple[NDArray, ...]:
        return self.truth, self.observed, self.initial

    def blocks(self, cycle: int, rows: NDArray, most: int) -> Iterator[NDArray]:
        """Yield groups of at most `most` replicates that lack the same observations at this cycle.

        Replicates are analysed alone if their observed entries are drawn at random, or if there is quality control.
        """
        if self.sampled is not None or self.screening.quality:
            most = 1
        missing = np.isnan(self.observed[rows, cycle])
        while len(rows):
            alike = (missing == missing[0]).all(1)
            yield from np.array_split(rows[alike], math.ceil(alike.sum() / most))
            rows = rows[~alike]
            missing = missing[~alike]

    def tables(self, cycle: int, rows: NDArray) -> list[Feedback]:
        tables = []
        for step, part in zip(self.windows[cycle], chunks(self.observed.shape[2], self.template.count), strict=True):
            observation = replace(self.template, values=self.observed[rows, cycle, part], step=step)
            if self.sampled is not None:
                observation = observe_entries(observation, self.sampled[rows.item(), cycle, part])
            tables.append(withhold_by_chance(Feedback.of(observation), self.withhold, self.streams.seed))
        return tables

    @property
    def is_small(self) -> bool:
        return not self.model.state.is_field

    def known(self, cycle: int) -> dict[str, NDArray]:
        return {"truth": self.truth[:, cycle]}

    def given(self) -> dict[str, tuple[str, NDArray]]:
        given = {"observation": ("obs", self.observed)}
        if self.is_small:
            given["truth"] = "state", self.truth
        if self.sampled is not None:
            given["observed_entry"] = "obs", self.sampled
        return given

    def _scored(self, states: NDArray) -> NDArray:
        """Map states (*, state) to the vectors (*, n) that are scored.

        For a vector state these are the model's named scalars followed by the state. Fields are scored as they are.
        """
        scalars = [values[..., None] for values in self.model.variables(states).values()] if self.is_small else []
        return np.concatenate([*scalars, states], -1) if scalars else states

    @cached_property
    def _parts(self) -> dict[str, slice]:
        """The slice of the scored vector that belongs to each variable."""
        if not self.is_small:
            return self.model.state.slices | {"state": slice(None)}
        scalars = list(self.model.variables(self.truth[:1, :1]))
        parts = {name: slice(index, index + 1) for index, name in enumerate(scalars)}
        return parts | {"state": slice(len(scalars), None)}

    @property
    def names(self) -> list[str]:
        return list(self._parts)

    @cached_property
    @without_float_warnings
    def _truth_over_time(self) -> tuple[NDArray, NDArray]:
        """The time mean and the variance of the truth's scored vector after the spin-up, each of shape (replicate, n).

        The variance is exactly 0 where only rounding moves the truth.
        """
        truth = self._scored(self.truth[:, self.first :])
        varies = np.ptp(truth, 1) > _CONSTANT * np.abs(truth[:, 0])
        return truth.mean(1), truth.var(1) * varies

    def verify(self, history: History, cycle: int, block: Block, stages: dict[str, InMemory]) -> None:
        """Score the prior and the posterior against the truth, and record the model's physical scores for fields.

        The history also sums m, m² and m · t, where m is the ensemble mean and t is the truth, both less the truth's
        time mean. `_moments` turns those sums into the statistics of a Taylor diagram.
        """
        streams = self.streams.take(block.rows)
        ties = streams.child("ties", cycle)
        truth = self._scored(self.truth[block.rows, cycle])
        centre = self._truth_over_time[0][block.rows]
        means = []
        for stage, ensemble in stages.items():
            members = self._scored(ensemble.members)
            block.scores[stage] = score_states(members, truth, self._parts, ties)
            means.append(members.mean(1) - centre)
        mean = np.stack(means, 1)
        history.add_up(cycle, block.rows, "moments", np.stack([mean, mean**2, mean * (truth - centre)[:, None]], 1))
        if cycle >= self.first and not self.is_small:
            ensembles = stages["forecast"].members, stages["analysis"].members
            physical = self.model.physical_scores(*ensembles, self.steps[cycle], streams.child("scores", cycle))
            history.record(cycle, block.rows, {f"physical_{name}": one.astype(float) for name, one in physical.items()})

    def scored(self, cycle: int, rows: NDArray, window: list[NDArray], status: NDArray) -> dict[str, Score]:
        truth = self._scored(self.truth[rows, cycle])
        return score_states(self._scored(window[-1]), truth, self._parts, self.streams.take(rows).child("ties", cycle))

    @without_float_warnings
    def _moments(self, history: History) -> dict[str, NDArray]:
        """Return the standard deviations over time of the ensemble mean and of the truth, and their covariance.

        Each has shape (replicate, stage, variable).
        """
        if "moments" not in history.carried:
            return {}
        mean, square, product = np.moveaxis(history.carried["moments"] / (history.cycles - self.first), 1, 0)
        variance = square - mean**2
        truth = np.broadcast_to(self._truth_over_time[1][:, None], mean.shape)

        def by_part(values: NDArray) -> NDArray:
            return np.stack([values[..., part].mean(-1) for part in self._parts.values()], -1)

        return {
            "std": np.sqrt(by_part(variance * (variance > _CANCELLED * square))),
            "truth_std": np.sqrt(by_part(truth)),
            "covariance": by_part(product * (truth > 0)),
        }

    def scores(self, history: History) -> xr.Dataset:
        """Return the scores of the whole run.

        Fields also get their `physical` scores, and a few members of the first replicate's last analysis. The
        circle gets all members of the last analysis, so that a baseline's can be drawn too.
        """
        averaged = self.names
        if self.is_small:
            averaged = ["state"] if self.model.state.size > 1 else []
        result = history.scores(self.scored_members, averaged, **self._moments(history))
        if isinstance(self.model, Circle):
            result["circle_members"] = ("replicate", "shown", "state"), history.carried["analysis"]
        if self.is_small:
            return result.drop_vars(["cycle_scores", "cycle_score"])
        result["last_analysis"] = ("shown", "state"), history.carried["analysis"][0, :_SHOWN_MEMBERS]
        result = result.assign_coords(compared=("variable", np.isin(self.names, self.model.compared)))
        if names := [name for name in sorted(history) if name.startswith("physical_")]:
            sums = np.stack([history[name][:, self.first :].sum(1) for name in names], 1)
            result["physical"] = ("replicate", "physical_score", "side"), sums
            result = result.assign_coords(physical_score=[name.removeprefix("physical_") for name in names])
        return result

    @without_float_warnings
    def error_over_spread(self, history: History) -> NDArray:
        """Return the analysis RMSE over the analysis spread, shape (replicate, cycle).

        For fields it is the median over the variables. For a vector it is 0 where the error is only rounding.
        """
        _, _, error, spread = np.moveaxis(history.terms("scores/analysis"), -1, 0)
        ratio = error / spread
        total = self.names.index("state")
        if not self.is_small:
            return np.ma.median(np.ma.masked_invalid(np.delete(ratio, total, -1)), -1).filled(np.nan)
        is_exact = error[..., total] <= _EXACT * np.sqrt(np.square(self.truth).mean(-1))
        return np.where(is_exact, 0, ratio[..., total]).clip(max=np.finfo(float).max)


def check_memory(model: Model, replicates: int, cycles: int, members: int) -> None:
    """Refuse a run whose ensembles would take more than 8 GiB.

    A vector state counts a prior and a posterior for every cycle. Ensembles of fields go to disk, so they count only a
    few working ensembles and the truth.
    """
    states = _WORKING_ENSEMBLES * members + cycles if model.state.is_field else 2 * cycles * members
    if (stored := replicates * states * model.state.size) > _MAX_STORED_VALUES:
        raise InputError(
            f"the ensembles would take {stored / 2**27:,.0f} GiB and the limit is {_MAX_STORED_VALUES // 2**27}: "
            "lower ensemble.size, steps, replicates.runs or replicates.climatologies"
        )


def _check_alike(members: State, truth: State) -> None:
    """Refuse a truth whose entries cannot be compared one by one with those of the members."""
    if members.size != truth.size:
        raise InputError(f"the truth's state has {truth.size} values and the members' {members.size}: they must agree")
    if members.is_field and truth.is_field and not np.array_equal(members.channel_mask(), truth.channel_mask()):
        raise InputError("the truth's fields must have the same shape and land as the members'")


@settings
class Twin:
    """A twin experiment: a model that makes the forecasts and by default the truth, and a way of observing that truth.

    Attributes:
        model: The model that advances the members and makes the climatology. With a `truth`, it may be a bare torch
            module or function, which becomes an `Emulator` of that model.
        spin_up: Steps at the start that are not scored.
        members: The size of the ensemble, M.
        climatologies, runs: Each climatology has its own VAE and `runs` replicates.
        window: Analyse at every n-th observation time, and compare the earlier observations with the members' states of
            their own times.
        centred_noise: The members' random forcing sums to 0, so that it does not move their mean. This does not apply
            to what a function draws from its own `rng`.
        truth: The model of the truth, if it differs from that of the members. Their states must be alike.
    """

    model: pydantic.SkipValidation[Model]
    observing: Observing
    steps: Steps = 500
    spin_up: SpinUp = 0
    members: Members = 64
    climatologies: Climatologies = 1
    runs: Runs = 16
    seed: Seed = 0
    window: TimesPerAnalysis = 1
    centred_noise: bool = False
    truth: Model | None = None

    def __post_init__(self) -> None:
        given: Any = self.model
        if not isinstance(given, Model):
            if self.truth is None or not callable(given):
                raise InputError(
                    "model must be a model such as FunctionModel(step, initial); a bare step needs truth=MODEL, "
                    "which describes the state"
                )
            object.__setattr__(self, "model", Emulator(given, self.truth))
        if self.truth is not None:
            _check_alike(self.model.state, self.truth.state)
        steps = self.observing.steps(self.steps)[self.window - 1 :: self.window]
        if not steps or steps[-1] <= self.spin_up:
            raise InputError(
                f"steps={self.steps} leaves nothing to score: steps must reach an observation "
                f"after spin_up={self.spin_up}"
            )
        check_memory(self.model, self.climatologies * self.runs, len(steps), self.members)
        observation = self.probe()
        observation.error.check_size(observation.values.shape[-1])

    def probe(self) -> ObservationSet:
        """Return a sample of the twin's observations, with their operator, errors and positions, for checking filters.

        Its values are those of one initial state with no error, or zeros if the observed entries are drawn at random.
        """
        description = self.model.state
        observing = self.observing
        streams = Streams.grid(self.seed).child("probe")
        first = observing.steps(self.steps)[0]
        operator: Operator
        if observing.samples:
            operator = Select(observing.draw_entries(description, 1, streams)[0, 0])
            values = operator(np.zeros((1, description.size)))
        else:
            operator = as_operator(observing.operator, self.model.layout, observing.vectorised)
            values = operator(self.model.initial_states(1, streams), first)[0]
        positions = locate_observations(description, operator, observing.positions, values.shape[-1], "positions")
        return ObservationSet(values, operator, observing.distribution, description, positions, first)

    def _errors(self, template: ObservationSet, sampled: NDArray | None, times: int, streams: Streams) -> NDArray:
        """Draw the observation errors of every replicate and time, shape (replicate, time, p).

        Args:
            template: The observations' error distribution and positions.
            sampled: The observed entries (replicate, time, p), if each time observes other ones.
            times: The number of observation times.
            streams: The random streams of the replicates.
        """
        errors = template.error.sample(streams.child("errors"), times, template.count)
        length = in_grid_units(self.observing.correlation, self.model.state, "observation.correlation")
        if not length:
            return errors
        if sampled is None:
            return correlate_errors(errors, template, length)
        for index in np.ndindex(*errors.shape[:2]):
            errors[index] = correlate_errors(errors[index], observe_entries(template, sampled[index]), length)
        return errors

    @without_float_warnings
    def cases(self, purpose: str = "experiment") -> TwinCases:
        """Draw the truths, the observations and the initial ensembles of all replicates.

        They depend on the seed, the `purpose` and the replicate, and never on a filter. Another `purpose`, such as a
        validation, gives independent cases.
        """
        streams = Streams.grid(self.seed, self.climatologies, self.runs).child(purpose)
        windows = split_into_windows(self.observing.steps(self.steps), self.window)
        steps = [step for window in windows for step in window]
        template = self.probe()
        truth_streams = streams.child("truth")
        nature = self.truth or self.model
        states = [nature.initial_states(1, truth_streams)]
        for start, stop in pairwise([0, *steps]):
            states.append(nature.run(states[-1], start, stop, truth_streams))
        truth = np.concatenate(states[1:], 1)
        sampled = None
        if self.observing.samples:
            sampled = self.observing.draw_entries(self.model.state, len(steps), streams.child("samples"))
            observed = np.take_along_axis(truth, sampled, 2)
        else:
            observed = np.concatenate(list(map(template.operator, states[1:], steps)), 1)
        observed = observed + self.observing.understated * self._errors(template, sampled, len(steps), streams)
        gaps = Streams.grid(self.seed).child(purpose, "gaps").uniform(*observed.shape[1:]) < self.observing.missing
        by_window = len(truth), len(windows), -1
        return TwinCases(
            model=self.model,
            start=0,
            windows=windows,
            spin_up=self.spin_up,
            initial=self.model.initial_states(self.members, streams.child("ensemble")),
            streams=streams,
            screening=Screening(),
            centred_noise=self.centred_noise,
            truth=truth[:, self.window - 1 :: self.window],
            observed=np.where(gaps | ~np.isfinite(observed), np.nan, observed).reshape(by_window),
            template=template,
            sampled=None if sampled is None else sampled.reshape(by_window),
        )

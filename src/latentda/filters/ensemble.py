"""The ensemble that a filter is given, the steps by which it changes one, and the `Analysis` that it returns.

A filter describes its work as `Step` objects, each a function of one block of the state, and the `Ensemble` applies
them without knowing what they do. So the same filter serves small and large states. An ensemble in memory is one block,
and does each step at once. An ensemble in files is cut into tiles. It only records the steps, and does them tile by
tile when H(x) or the posterior is asked for.

`InMemory` serves twins and all states that fit in memory, and `OneForecast` the analysis of a single large forecast
with stored anomalies (EnOI).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.filters.cross_validation import CrossValidation
from latentda.filters.localisation import Localisation
from latentda.filters.solvers.transform import anomalies
from latentda.observations.distributions import Gaussian
from latentda.observations.error_models.base import Blend, LeftOut, WhitenedInnovations
from latentda.observations.observation_set import ObservationSet, ratios_of
from latentda.observations.operators import Ratios, Select, selection_matrix
from latentda.state.arrays import finite_rows, member_moments, weighted_sums
from latentda.state.description import State
from latentda.state.enforcing import Tally, constrain
from latentda.state.memory import Memory
from latentda.verification.scorer import QUANTILES, dress_forecast

__all__ = ["Analysis", "BlockLayout", "CreatedAmounts", "Ensemble", "InMemory", "OneForecast", "Step", "Weights"]


class CreatedAmounts(NamedTuple):
    """Amounts to add to the posterior where a quantity such as sea ice is observed, but no member has any.

    An ensemble update cannot create it there, as the members have no spread.

    Attributes:
        entries: Indices into the vector on which the observation operator acts, shape (entry,).
        amounts: What each member gains at those entries, shape (member, entry).
    """

    entries: NDArray[np.int64]
    amounts: NDArray

    def within(self, entries: NDArray) -> "CreatedAmounts":
        """Return the amounts that fall on these sorted entries, with their indices counted within `entries`."""
        own = np.isin(self.entries, entries)
        return CreatedAmounts(np.searchsorted(entries, self.entries[own]), self.amounts[:, own])


@dataclass
class BlockLayout:
    """The place of one block, such as a tile, in the whole state.

    Attributes:
        state: The description of the block's entries, including any halo of cells around it.
        find_entries: A function that returns their indices in the whole state. It is called only if a step needs them.
        core: The description of the block without its halo.
        kept: The indices of the core's entries within the block.
        judged: The indices of the observations whose leave-one-out residuals this block is to compute.
        rows: The indices of the observations that can affect the block. `Encode.on` sets them for the later steps.
    """

    state: State
    find_entries: Callable[[], NDArray]
    core: State | None = None
    kept: NDArray | slice = field(default_factory=lambda: slice(None))
    judged: NDArray = field(default_factory=lambda: np.zeros(0, np.int64))
    rows: NDArray = field(init=False)

    @cached_property
    def entries(self) -> NDArray:
        """The indices of the block's entries in the whole state."""
        return self.find_entries()


class Step:
    """A function of one block of members, which can be sent to another process. The base class changes nothing.

    Attributes:
        is_round: Whether the step is one round of the update. Such a step changes only the block's `members`, and costs
            so much that a tiled ensemble saves its result for the next pass over the tiles.
    """

    is_round = False

    @property
    def added(self) -> int:
        """The number of extra members that the step adds to a block."""
        return 0

    @property
    def is_entrywise(self) -> bool:
        """Whether the step treats each entry independently, so that H(x) needs it only at the observed entries."""
        return True

    @property
    def takes_singles(self) -> bool:
        """Whether the step is as accurate if members that are stored in float32 are not first converted to float64."""
        return False

    def on(self, part: BlockLayout) -> "Step":
        """Return a copy of the step that holds only the data which this block needs."""
        return self

    def __call__(self, block: Any) -> Any:
        return block


@dataclass(frozen=True, eq=False)
class Ensemble(ABC):
    """An ensemble in memory or in files, with M members for each replicate and K extra ones if a filter added any.

    Attributes:
        state: The description of the state vector: its variables, positions, bounds and constraints.
        blend: The weights of the members and of the extra members in the covariance, if there are extra ones.
        stored: In a posterior, the updated values of any H(x) that was computed elsewhere and came with the
            observations.
        created: Amounts that the analysis is to add where a quantity is observed, but no member has any.
        is_judged: Whether every observation's leave-one-out residual will be asked for. The analysis then computes them
            as it solves, where it can.
        wants_error: Whether the analysis is to give the error of every entry, as `Analysis.errors`.
        error: The standard deviation of a single forecast's error, shape (replicate, entry), if a fitted covariance has
            given one.
    """

    state: State
    _: KW_ONLY
    blend: Blend | None = None
    stored: NDArray | None = None
    created: CreatedAmounts | None = None
    is_judged: bool = False
    wants_error: bool = False
    error: NDArray | None = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """The numbers of replicates, members and extra members."""

    @abstractmethod
    def whole(self) -> "InMemory":
        """Return all members as one block, for a filter that needs them at once."""

    @abstractmethod
    def map(self, step: Step) -> "Ensemble":
        """Return the ensemble that results from applying a step to each block."""

    @abstractmethod
    def collect(self, step: Step, observation: ObservationSet | None = None) -> "Analysis":
        """Apply a last step, which makes an `Analysis` of each block, and return the analysis of the whole state.

        Args:
            step: The last step.
            observation: The observations, if an earlier step computes their leave-one-out residuals. Each observation
                is then assigned to one block.
        """

    @abstractmethod
    def read(self, entries: NDArray) -> NDArray:
        """Return the first replicate's M members at these sorted entries of the state, shape (member, entry)."""

    @abstractmethod
    def apply(self, observation: ObservationSet) -> NDArray:
        """Apply the observation operator to the members and the extra members. The shape is (replicate, M + K, p)."""

    def complete(self, analysis: "Analysis", rules: State) -> "Analysis":
        """Return an analysis of this prior in the form in which its members are to be stored.

        The base class changes nothing, as a tiled ensemble has done this tile by tile.

        Args:
            analysis: What a filter returned for this prior.
            rules: The state with the constraints that the filter applies.
        """
        return analysis

    def as_matrix(self, observation: ObservationSet) -> sparse.csr_array | None:
        """Return the observation operator as a matrix (p, entry), or None if it is an arbitrary function.

        The row of an observed ratio holds its numerator.
        """
        if isinstance(observation.operator, Ratios):
            return observation.operator.plain.of_anomalies
        return None if (entries := observation.entries) is None else selection_matrix(entries, self.state.size)

    @property
    def predicted_members(self) -> int:
        """The size of the ensembles that `predict` returns."""
        _, members, extra = self.shape
        return QUANTILES if self.error is not None else members + extra * bool(self.blend)

    def predict(self, observation: ObservationSet) -> NDArray:
        """Return H(x) as an ensemble that has the covariance which the filter assumes, shape (replicate, member, p).

        Any extra members are included, with their weights. A single forecast with an `error` becomes the quantiles of a
        Gaussian. Angles are moved by whole periods to lie nearest to the observed ones.
        """
        predicted = observation.plus_stored(self.apply(observation), self.stored)
        if observation.error.period is not None:
            values = observation.values[:, None]
            predicted = values - observation.error.unwrap(values - predicted)
        if self.error is not None and (matrix := self.as_matrix(observation)) is not None:
            return dress_forecast(predicted[:, :1], weighted_sums(abs(matrix), np.nan_to_num(self.error)))
        return self.blend.blended(predicted) if self.blend else predicted[:, : self.shape[1]]


@dataclass(frozen=True)
class Weights:
    """The ensemble transform of one analysis, which can be applied again to other values of the same members.

    It is kept as the whitened innovations from which it is solved, which take far less space than a matrix for each
    cell.

    Attributes:
        observation: The observations. Their positions, levels and half-widths are used, and not their values.
        localisation: The analysis's localisation, with its half-width and stride chosen. None is a global transform.
        misfits: The whitened innovations of each round.
        rotated: The latents before and after a random rotation, if there was one.
    """

    observation: ObservationSet
    localisation: Localisation | None
    misfits: list[WhitenedInnovations]
    rotated: tuple[NDArray, NDArray] | None = None

    @property
    def rotation(self) -> NDArray | None:
        """The analysis's rotation as a mean-preserving orthogonal matrix (replicate, member, member), or None."""
        if self.rotated is None:
            return None
        before, after = map(anomalies, self.rotated)
        products = after @ before.mT
        left, _, right = np.linalg.svd(products + np.abs(products).max((1, 2), keepdims=True))
        return left @ right

    def take_replicate(self, index: int) -> "Weights":
        """Return the weights of one of the replicates."""
        own = slice(index, index + 1)
        misfits = [
            one._replace(
                innovations=one.innovations[own], blend=one.blend and one.blend._replace(weight=one.blend.weight[own])
            )
            for one in self.misfits
        ]
        rotated = self.rotated and (self.rotated[0][own], self.rotated[1][own])
        observation = replace(self.observation, values=self.observation.values[own])
        return Weights(observation, self.localisation, misfits, rotated)

    def plain(self) -> dict[str, Any]:
        """Return the transform as a dictionary of arrays and plain values, which can be written to a file.

        The weights of extra members are left out, so the result is of no use for a filter with extra anomalies.
        """
        observation = replace(self.observation, levels=self.observation.known_levels())
        rotation = self.rotation
        localisation = self.localisation
        if localisation and localisation.taper:  # Each ensemble that takes the weights gives a taper of its own.
            localisation = replace(localisation, vertical="auto")
        return {
            "places": {name: getattr(observation, name) for name in ("positions", "levels", "half_widths")},
            "localisation": asdict(localisation) if localisation else None,
            "misfits": [[misfit.innovations, misfit.perturbed] for misfit in self.misfits],
            "rotation": rotation,
        }

    @staticmethod
    def localisation_of(plain: dict[str, Any]) -> Localisation | None:
        """Return the localisation in a dictionary that `plain` made, or None if the transform was global."""
        return Localisation(**plain["localisation"]) if plain["localisation"] else None

    @classmethod
    def of_plain(cls, plain: dict[str, Any], state: State) -> "Weights":
        """Rebuild the transform from a dictionary that `plain` made, for an ensemble of this state."""
        misfits = [WhitenedInnovations(innovations, perturbed, {}) for innovations, perturbed in plain["misfits"]]
        values = np.zeros_like(misfits[0].innovations[:, 0])
        observation = ObservationSet(values, Select(), Gaussian(1.0), state, **plain["places"])

        rotation = plain["rotation"]
        rotated = None if rotation is None else (np.eye(rotation.shape[-1])[None], rotation)
        return cls(observation, cls.localisation_of(plain), misfits, rotated)


@dataclass(frozen=True)
class Analysis:
    """The result of a filter's `analyse`: the posterior, and all that was found on the way to it.

    Only the posterior is required. Arrays have the replicate as their first axis, unless a shape says otherwise.

    Attributes:
        ensemble: The posterior.
        latents: The latent ensembles before and after the update, if the state map records them.
        diagnostics: Arrays with one number for each replicate, by name. Names that start with `failed_` count faults.
        memory: What the filter wants back at its next analysis.
        tally: A record of what the constraints changed in the posterior.
        is_finite: Whether each replicate's posterior was finite as the filter returned it. `Ensemble.complete` sets
            this.
        judge: The leave-one-out cross-validation of a Kalman analysis, which gives its residuals.
        left_out: The analysis of each observation from all the others, if the update computed that as it solved.
        weights: The ensemble transform of a Kalman analysis, which can be applied to past states or to parameters.
        rotated: The latents before and after a random rotation, if there was one.
        variance_ratio: The posterior's variance over the prior's, shape (replicate, entry), if a local inflation
            adapts.
        errors: The standard deviation of each entry's error, shape (stage, replicate, entry). The last stage is the
            posterior. A single forecast has the prior as a stage before it.
        terms: The table of the terms of a fitted covariance, if one was used.
        reason: The clause in which `filter=auto` says why it did or did not use a fitted covariance.
    """

    ensemble: Ensemble
    latents: tuple[NDArray, NDArray] | None = None
    diagnostics: dict[str, NDArray] = field(default_factory=dict)
    memory: Memory = field(default_factory=Memory)
    tally: Tally = field(default_factory=Tally)
    is_finite: NDArray | np.bool_ = np.True_
    judge: CrossValidation | None = None
    left_out: LeftOut | None = None
    weights: Weights | None = None
    rotated: tuple[NDArray, NDArray] | None = None
    variance_ratio: NDArray | None = None
    errors: NDArray | None = None
    terms: pd.DataFrame | None = None
    reason: str = ""


@dataclass(frozen=True, eq=False)
class InMemory(Ensemble):
    """An ensemble whose members are arrays in memory.

    Attributes:
        members: The members, shape (replicate, M, state).
        extra: Any extra members, which a filter has made from stored anomalies; shape (replicate, K, state).
    """

    members: NDArray
    extra: NDArray | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        replicates, members, _ = self.members.shape
        return replicates, members, 0 if self.extra is None else self.extra.shape[1]

    def whole(self) -> "InMemory":
        return self

    def with_extra(self) -> NDArray:
        """Return the members followed by any extra ones, shape (replicate, M + K, state)."""
        return self.members if self.extra is None else np.concatenate([self.members, self.extra], 1)

    def holding(self, members: NDArray, extra: NDArray | None = None) -> Self:
        """Return a copy that holds these members and extra members in place of its own."""
        return replace(self, members=members, extra=extra)

    def spread(self) -> NDArray | None:
        """Return the standard deviation of a single forecast's error (replicate, state), or None for several members.

        It is the fitted `error` if there is one, or else the spread of the weighted extra members, or else 0.
        """
        if self.members.shape[1] > 1:
            return None
        if self.error is not None:
            return np.nan_to_num(self.error)
        if self.extra is None or self.blend is None:
            return np.zeros_like(self.members[:, 0])
        return np.sqrt(self.blend.weight)[:, None] * self.extra.std(1)

    def as_scored(self) -> "InMemory":
        """Return the ensemble to be scored: the M members, or for a single forecast the quantiles of a Gaussian."""
        return InMemory(self.state, dress_forecast(self.members, self.spread()), stored=self.stored)

    def map(self, step: Step) -> "InMemory":
        return step(self)

    def collect(self, step: Step, observation: ObservationSet | None = None) -> Analysis:
        return step(self)

    def each_through(self, operator: Callable[[NDArray], NDArray]) -> NDArray:
        """Apply an operator to the members and to any extra ones. The result has the shape (replicate, M + K, p)."""
        predicted = operator(self.members)
        return predicted if self.extra is None else np.concatenate([predicted, operator(self.extra)], 1)

    def read(self, entries: NDArray) -> NDArray:
        return self.members[0][:, entries]

    def apply(self, observation: ObservationSet) -> NDArray:
        return self.each_through(observation.predict)

    def complete(self, analysis: Analysis, rules: State) -> Analysis:
        """Return an analysis of this prior in the form in which its members are to be stored.

        A replicate whose analysis failed or is not finite keeps its prior. Any `created` amounts are added, and the
        constraints are made to hold for the values as packed files will round them.
        """
        posterior = analysis.ensemble.whole()
        members = posterior.members
        extra = posterior.extra
        is_finite = finite_rows(members)
        failed = ~is_finite | analysis.diagnostics.get("failed_analysis", False)
        if failed.any():
            members = np.where(failed[:, None, None], self.members, members)
        if failed.any() and extra is not None and self.extra is not None:
            extra = np.where(failed[:, None, None], self.extra, extra)
        if self.created:
            members = members.copy()
            members[..., self.created.entries] += self.created.amounts
        if self.created or (rules.constraints and any(one.packing for one in rules.variables)):
            members = constrain(members, rules, stored=True)
        errors = analysis.errors
        if self.wants_error and members.shape[1] > 1:
            errors = np.sqrt(member_moments(members)[1])[None]
        return replace(analysis, ensemble=posterior.holding(members, extra), is_finite=is_finite, errors=errors)


@dataclass(frozen=True, eq=False)
class OneForecast(InMemory):
    """A single forecast of a large state, whose `extra` members are held only at the observed entries.

    Attributes:
        observed: The indices of the entries that the observation operator reads.
    """

    observed: NDArray[np.int64] = field(kw_only=True)

    @cached_property
    def part(self) -> InMemory:
        """The forecast and its extra members at the observed entries, as an ensemble of their own."""
        return InMemory(self.state.only(self.observed), self.members[..., self.observed], self.extra)

    def apply(self, observation: ObservationSet) -> NDArray:
        return self.part.each_through(ratios_of(observation).on(self.observed))

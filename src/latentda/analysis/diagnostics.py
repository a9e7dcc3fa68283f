"""Reduce an analysis to the data that its tables, its map and a cycled run's diagnostics need, without the members.

A `Summary` holds the constraints' changes and the fields for the map. Those of the tiles add up to that of the state.
`CycleDiagnostics` holds what a cycled run needs besides, such as the terms of each observation's impact on the next
forecast.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.assimilation import Outcome
from latentda.filters.solvers.transform import anomalies
from latentda.observations.feedback import ASSIMILATED, Feedback
from latentda.observations.observation_set import ObservationSet
from latentda.settings import warn
from latentda.state.constraints import THROUGHOUT, split_component
from latentda.state.description import State
from latentda.state.enforcing import Tally, constrain
from latentda.verification.ice import IceVariables
from latentda.verification.impact import ImpactTerms, verifying_rows

__all__ = ["CycleDiagnostics", "Summary", "choose_map_variables", "compute_map_fields"]

_MOST_PICTURES = 4
_ROUNDING = 1e-6


def _layer_sums(state: State, members: NDArray, name: str, axes: int) -> NDArray:
    """Return each member's sum of a variable over its first `axes` axes, which are its layers, shape (member, cell)."""
    if not axes:
        return state.field(members, name).reshape(len(members), -1)
    mask = state[name].mask
    layers = mask.reshape(math.prod(mask.shape[:axes]), -1)
    parts = np.split(members[:, state.slices[name]], layers.sum(1).cumsum()[:-1], 1)
    sums = np.zeros((len(members), layers.shape[1]))
    for layer, part in zip(layers, parts, strict=True):
        sums[:, slice(None) if layer.all() else layer] += part
    return sums


def choose_map_variables(state: State, ice: IceVariables | None) -> list[str]:
    """Return the variables to keep for the map: the first four fields, and those that the scores of sea ice need."""
    fields = [one.name for one in state.variables if one.positions is not None and not split_component(one.name)[1]]
    return list(dict.fromkeys([*fields[:_MOST_PICTURES], *((*ice.concentration, *ice.volume) if ice else ())]))


def compute_map_fields(state: State, prior: NDArray, posterior: NDArray, name: str) -> NDArray:
    """Return the three fields that the map shows of one variable, averaged over its layers.

    Args:
        state: The description of the members' entries.
        prior, posterior: The members, each of shape (member, entry).
        name: The variable.

    Returns:
        The prior's mean, the posterior's mean and the posterior's spread, shape (3, *cells), with NaN on land.
    """
    variable = state[name]
    layers = variable.mask.reshape(-1, *variable.cell_shape).sum(0)
    before, after = (_layer_sums(state, one, name, len(variable.layers)) for one in (prior, posterior))
    mean = after.mean(0)
    variance = sum(np.square(member - mean) for member in after) / max(1, len(after) - 1)
    sums = np.stack([before.mean(0), mean, np.sqrt(variance)])
    return (sums.reshape(3, *variable.cell_shape) / np.where(layers, layers, np.nan)).astype(np.float32)


@dataclass
class Summary:
    """The changes that the constraints made in an analysis, and the fields for its map.

    Attributes:
        pictures: For each mapped variable, the prior's mean and the posterior's mean and spread, shape (3, *cells).
        tally: What the constraints changed in the posterior.
        invalid: What they would change in the prior's first member, which shows a prior that breaks them.
    """

    pictures: dict[str, NDArray]
    tally: Tally = field(default_factory=Tally)
    invalid: Tally = field(default_factory=Tally)

    @classmethod
    def of(cls, state: State, prior: NDArray, posterior: NDArray, tally: Tally, pictured: Sequence[str]) -> "Summary":
        """Summarise the analysis of a state or of one tile.

        Args:
            state: The description of the entries, with the constraints in force.
            prior, posterior: The members, each of shape (member, entry).
            tally: What the constraints changed in the posterior.
            pictured: The variables to keep for the map.
        """
        summary = cls({name: compute_map_fields(state, prior, posterior, name) for name in pictured}, tally)
        if state.constraints:
            constrain(prior[:1], state, summary.invalid)
        return summary

    def warn(self) -> None:
        """Warn of a prior that breaks the constraints, which the analysis enforces."""
        for (rule, _), touched in self.invalid.entries.items():
            # A model limits its polynomials only at some points of a cell.
            if touched.largest > _ROUNDING and not rule.endswith(THROUGHOUT):
                warn(
                    f"the prior's first member breaks '{rule}' in {touched.cells:,} cells: "
                    "are those your model's limits?"
                )


def _compute_impact_terms(outcome: Outcome) -> ImpactTerms | None:
    """Return the terms of each observation's impact on the next forecast (Kalnay et al. 2012).

    The result is None unless several members alone made a Kalman update, from observations with independent errors.
    """
    problem, posterior, judge = outcome.problem, outcome.posterior, outcome.analysis.judge
    observation = problem.observation
    is_whitened = problem.filter.correlation is not None or observation.error.root.ndim == 2
    if judge is None or posterior.blend or posterior.shape[1] == 1:
        return None
    if is_whitened or not np.isfinite(observation.error.root).all():
        return None
    _, equivalent, precision, units = judge.gaussians
    spread = anomalies(posterior.predict(observation)[0])
    members = spread * precision[0] * equivalent[0] / units / (len(spread) - 1)
    half_widths = judge.localisation.widths(observation) if judge.localisation else np.full(observation.count, np.inf)
    positions = np.zeros((observation.count, 0)) if observation.positions is None else observation.positions
    cells = problem.feedback["cell"][problem.feedback.having(*ASSIMILATED)]
    if problem.groups is not None:
        cells = cells[np.unique(problem.groups, return_index=True)[1]]
    instruments = observation.by_instrument()
    codes = np.zeros(observation.count, np.int64)
    for code, rows in enumerate(instruments.values()):
        codes[rows] = code
    return ImpactTerms(members.astype(np.float32), positions, half_widths, np.array(list(instruments))[codes], cells)


@dataclass(frozen=True)
class CycleDiagnostics:
    """The data that a cycled run's diagnostics need of one analysis, for its first replicate.

    Attributes:
        feedback: The feedback table, with each row's residual and influence.
        scored: The indices of the rows on which the analysis is scored.
        pulls: The terms of each observation's impact on the next forecast, if they can be found.
        verifying: A sample of the scored rows, against which the impact of the analysis before is measured.
        predicted: The prior's H(x) of that sample, shape (member, row).
        means: The prior's and the posterior's mean of some fields, summed over their layers, shape (2, y, x).
    """

    feedback: Feedback
    scored: NDArray
    pulls: ImpactTerms | None
    verifying: ObservationSet
    predicted: NDArray
    means: dict[str, NDArray]

    @classmethod
    def of(cls, outcome: Outcome, scored: NDArray, pictures: dict[str, NDArray]) -> "CycleDiagnostics":
        """Collect the data from a solved analysis.

        Args:
            outcome: The analysis.
            scored: The indices of the rows in its feedback table on which it is scored.
            pictures: The prior's mean and the posterior's mean and spread of some variables, shape (3, *cells).
        """
        prior, feedback = outcome.prior, outcome.feedback
        verifying = feedback.observations.take(verifying_rows(scored, outcome.problem.observation.count))
        members = prior.shape[1]
        predicted = prior.predict(verifying)[0, :members] if len(scored) else np.zeros((members, 0))
        means = {}
        for name, picture in pictures.items():
            if picture.ndim == 3:
                layers = prior.state[name].mask.reshape(-1, *picture.shape[1:]).sum(0)
                means[name] = picture[:2].astype(np.float64) * layers
        return cls(feedback, scored, _compute_impact_terms(outcome), verifying, predicted, means)

"""Make the analysis of `filter=auto`: choose a fitted covariance, weight the outliers, and update the ensemble.

The mean takes the Kalman increment, and each entry gets the Kalman variance. One forecast keeps that as its `error`.
Members take half the gain (Sakov and Oke 2008), and are then scaled so that their spread is that variance. Only where
they have next to no spread do they get random draws, as those would make a cycled ensemble less flow-dependent.
"""

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.filters.covariance.choice import Candidate, Choice, CovarianceSelection
from latentda.filters.covariance.model import (
    ELEVATION,
    ERROR_LENGTH,
    ERROR_ODDS,
    LEVELS,
    Covariance,
    Patches,
    Points,
    Residuals,
    Rows,
)
from latentda.filters.covariance.terms import MEMBERS, Design, DesignBuilder, Logarithm, anomaly_fields
from latentda.filters.cross_validation import CrossValidation
from latentda.filters.ensemble import Analysis, BlockLayout, Ensemble, InMemory, Step, Weights
from latentda.filters.kalman_settings import KalmanSettings
from latentda.filters.localisation import CorrelationTaper
from latentda.filters.maps import Encoded, with_ratios
from latentda.filters.misfits import Misfits, as_gaussians
from latentda.filters.outliers import weigh_outliers
from latentda.filters.steps import Encode
from latentda.filters.tuning import Tuning, cross_validate_tuned, errors_seem_correlated, tune
from latentda.observations.error_models.base import AnalysisContext, Gaussians, LeftOut
from latentda.observations.error_models.stated import ErrorModel, RobustErrors, StatedErrors
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.state.enforcing import Tally, constrain
from latentda.state.memory import Memory

__all__ = ["TERM_COLUMNS", "FittedAnalysis", "tune_or_fit"]

TERM_COLUMNS = ["term", "variable", "weight", "length"]

# The tests for outliers take the covariance as an ensemble of so many draws.
_DRAWS_AT_ROWS = 16
# Members with less than this share of the variance that they should have show nothing of the error's shape.
_LEAST_VARIANCE = 1e-4
# Rows are dense if the nearest other lies within this many grid spacings.
_DENSE_SPACINGS = 1.5
_SURPRISE = 3.0


def _find_obstacle(filter: KalmanSettings, prior: Ensemble, observation: ObservationSet) -> str | None:
    """Return a clause that says why no covariance can be fitted to this problem, or None if one can."""
    state, model = prior.state, filter.innovation_map
    has_anomalies = sum(prior.shape[1:]) > 1
    if observation.positions is None or np.isnan(observation.positions).any():
        return "some rows have no position"
    if state.independent:
        return "the columns are independent"
    if has_anomalies and any(
        one.positions is None or np.isnan(one.positions[one.occupied]).any() for one in state.variables
    ):
        return "a part of the state has no position"
    if observation.stored is not None:
        return "H(x) comes from a file or from another time"
    if not has_anomalies and prior.as_matrix(observation) is None:
        return "the operator is a function"
    if observation.error.period or observation.error.root.ndim == 2:
        return "the errors are those of angles, or a full matrix"
    if model is not None and (not isinstance(model, ErrorModel) or (model.correlation and not is_dataclass(model))):
        return "a second VAE or a learnt correlation of the errors needs members"
    if filter.state_map or filter.iterations > 1 or observation.share != 1 or (filter.extra and filter.extra.network):
        return "the filter has a state map, a network or several rounds"
    if has_anomalies and (
        observation.half_widths is not None or (filter.localisation and filter.localisation.vertical_width)
    ):
        return "a file's half-width or a vertical one is stated"
    return None


@dataclass
class _Update(Step):
    """The step that updates one block with a fitted covariance, and applies the constraints.

    Attributes:
        departures: The innovations, and then each member's departure from the mean at the rows; shape (row, 1 + M).
        influence: The rows' mean influence, which is the share of its variance that a well-observed entry loses.
        unresolved: For each variable, the variance by which its rows scatter beyond their stated errors.
        movable: The variables whose entries move even where all members agree, as rows contradict them there.
        find_points: Gives the entries of a part as points, with the fields of all terms but the members and the
            archive.
    """

    covariance: Covariance
    rows: Rows
    patches: Patches
    departures: NDArray
    logarithms: dict[str, Logarithm]
    influence: float
    unresolved: dict[str, float]
    movable: set[str]
    taper: CorrelationTaper | None
    has_constraints: bool
    seed: int
    find_points: Callable[[BlockLayout], Points] | None
    points: Points | None = None

    def on(self, part: BlockLayout) -> "_Update":
        assert self.find_points is not None
        return replace(self, points=self.find_points(part), find_points=None)

    def _spread_members(self, anomalies: NDArray, points: Points, found: NDArray) -> NDArray:
        """Return the posterior's anomalies (member, entry) from the prior's, and from what the patches have `found`.

        With B an entry's variance and k the share of it that the rows remove, the Kalman variance is (1 − k) B. But the
        members' fitted weight w would multiply their variance s² again at every cycle where no row checks that. So

            variance = (1 − k) (B − u (w² − 1) s²),        u = max(0, 1 − k / the rows' mean influence).
        """
        covariance = self.covariance
        weight = covariance.values[f"{MEMBERS}/weight"]
        before = covariance.variances(points)
        removed = np.nan_to_num(found[:, -1] / before)
        unobserved = 1 - (removed / self.influence).clip(0, 1)
        variances = anomalies.var(0, ddof=1)
        wanted = (1 - removed) * (before - unobserved * (weight**2 - 1) * variances)
        updated = anomalies - found[:, 1:-1].T / 2
        if len(flat := np.flatnonzero(variances < _LEAST_VARIANCE * wanted)):
            updated[:, flat] += covariance.draw(points.take(flat), len(anomalies), self.seed).T
        updated -= updated.mean(0)
        return updated * np.nan_to_num(np.sqrt(wanted.clip(min=0) / updated.var(0, ddof=1)), posinf=0)

    def _find_error(self, block: InMemory, variances: NDArray, posterior: NDArray) -> NDArray:
        """Return the deviation of one forecast's error, shape (1, entry), from variances in the analysis's space."""
        error = np.empty_like(variances)
        for name, part in block.state.slices.items():
            error[part] = np.sqrt(variances[part].clip(min=0) + self.unresolved.get(name, 0))
            if logarithm := self.logarithms.get(name):
                error[part] = (logarithm.scale + (posterior[part] - logarithm.lower).clip(min=0)) * np.sinh(error[part])
        return error[None]

    def __call__(self, block: InMemory) -> Analysis:
        state, count = block.state, block.shape[1]
        if self.points is None:
            return self.on(BlockLayout(state, lambda: np.arange(state.size)))(block)
        rules = state if self.has_constraints else state.ranges_only
        forecast = block.with_extra()
        encoded = with_ratios(Encoded(forecast, lambda latents: latents), forecast, rules, has_network=False)
        latents = encoded.latents[0].copy()
        for name, logarithm in self.logarithms.items():
            latents[:, state.slices[name]] = logarithm.forward(latents[:, state.slices[name]])

        sampled = anomaly_fields(latents, count)
        points = self.points._replace(fields=sampled + self.points.fields)
        factors = self.taper.entry_factors(state)[:, None] if self.taper else 1
        tapered = points._replace(fields=[factors * one for one in sampled] + self.points.fields)
        found = self.patches.analyse(self.covariance, self.rows, tapered, self.departures)
        mean = latents[:count].mean(0)
        anomalies = self._spread_members(latents[:count] - mean, points, found) if count > 1 else 0
        latents[:count] = mean + found[:, 0] + anomalies

        for name, logarithm in self.logarithms.items():
            # An overshoot would grow exponentially, so the mean passes neither the forecast nor the largest row.
            part = state.slices[name]
            ceiling = np.maximum(mean[part], logarithm.forward(np.array(logarithm.largest)))
            overshoot = (mean[part] + found[part, 0] - ceiling).clip(min=0)
            latents[:, part] = logarithm.inverse(latents[:, part] - overshoot)
        members = encoded.decode(latents[None])[:, :count]
        # Land that no mask marks, and a model's boundary values, are the same in all members.
        is_fixed = (np.ptp(forecast[0], 0) == 0) & (count > 1)
        for name in self.movable:
            is_fixed[state.slices[name]] = False
        tally = Tally()
        members = constrain(np.where(is_fixed, block.members, members), rules, tally)
        posterior = block.holding(members, block.extra)
        if count > 1:
            return Analysis(posterior, tally=tally)
        before = self.covariance.variances(points)
        is_known = (before > 0) | bool(sampled)
        errors = [
            np.where(is_known, self._find_error(block, variances, values[0, 0]), np.nan)
            for variances, values in ((before, block.members), (before - found[:, -1], members))
        ]
        return Analysis(posterior, tally=tally, errors=np.stack(errors))


@dataclass
class FittedAnalysis:
    """One replicate's analysis by `filter=auto`. `tune_or_fit` calls `choose`, and then `analyse` if a fit has won.

    Attributes:
        tuning: The settings chosen for the LETKF, which a fitted covariance must beat. A single forecast has none.
    """

    filter: KalmanSettings
    prior: Ensemble
    observation: ObservationSet
    streams: Streams
    memory: Memory
    tuning: Tuning | None

    @cached_property
    def _error_model(self) -> ErrorModel | None:
        """The model of each row's own error, or None if it is as stated. A correlation is left to R.

        `RobustErrors` are the stated ones too, but learn a scale for each station.
        """
        model: Any = self.filter.innovation_map
        if model is None or isinstance(model, StatedErrors):
            return None if self.observation.stations is None else RobustErrors()
        return replace(model, correlation=None) if model.correlation else model

    @cached_property
    def _is_gaussian(self) -> bool:
        """Whether the errors are taken as Gaussian, so that the fit may scale them and weigh their outliers."""
        return self._error_model is None or isinstance(self._error_model, StatedErrors)

    @cached_property
    def _stated(self) -> Gaussians:
        """The members' innovations less the known biases, in units of the errors with their stations' scales."""
        predicted = self.prior.apply(self.observation)[:, : self.prior.shape[1]]
        filter = replace(self.filter, innovation_map=self._error_model)
        return as_gaussians(
            filter, self.observation.innovations_of(predicted), self.observation, self.streams, self.memory
        )

    @cached_property
    def _builder(self) -> DesignBuilder:
        [predicted] = self.prior.apply(self.observation)
        deviations = np.broadcast_to(self._stated.units, self.observation.count).astype(np.float64)
        values = predicted[0] + deviations * self._stated.innovations[0, 0]
        rules = self.filter.constrained_state(self.prior.state)
        network = self.filter.covariance.network if self.filter.covariance else None
        return DesignBuilder(
            self.prior, self.observation, values, predicted, deviations, rules, network and network.find_fields
        )

    def choose(self) -> Choice:
        """Compare the fitted covariances with each other, and with the LETKF if there are several members."""
        if obstacle := _find_obstacle(self.filter, self.prior, self.observation):
            return Choice(None, f"no covariance can be fitted, as {obstacle}", self.memory)
        filter, builder, state = self.filter, self._builder, self.prior.state
        assert filter.covariance is not None
        settings = filter.covariance if self._is_gaussian else replace(filter.covariance, logarithms=False)
        is_dense = builder.row_spacing <= 2 * _DENSE_SPACINGS and (state.is_field or state.frame.lines is not None)
        is_product = is_dense and self.observation.stations is None  # Each station is an instrument of its own.
        share_errors = is_product and errors_seem_correlated(self._stated, self.observation, self.memory)
        correlation = filter.correlation if isinstance(filter.correlation, float) else None
        is_robust = filter.outlier_threshold is not None
        contest = CovarianceSelection(settings, builder, self.memory, is_robust, correlation, share_errors)
        if self.tuning is None:
            return contest.choose(None, "there is one forecast")
        if not np.ptp(builder.predicted, 0).any() and builder.observed:
            return contest.choose(None, "the members do not differ at any row")
        if correlation or settings.always:
            return contest.choose(None, "the errors are correlated" if correlation else "that was asked for")
        return contest.choose(cross_validate_tuned(self.tuning, self.prior, self.observation, self.streams), "")

    def _draw_at_rows(self, covariance: Covariance, rows: Rows) -> NDArray:
        """Return an ensemble (1, member, row) of innovations with the covariance H B Hᵀ, and exactly its variances."""
        draws = covariance.draw(rows.points, _DRAWS_AT_ROWS, seed=0).T
        draws -= draws.mean(0)
        draws *= np.nan_to_num(np.sqrt(covariance.variances(rows.points) / draws.var(0, ddof=1)), posinf=0)
        return (rows.innovations + draws)[None]

    def _model_errors(
        self, covariance: Covariance, rows: Rows, patches: Patches, memory: Memory
    ) -> tuple[Rows, Memory]:
        """Return the rows as the model of their errors replaces them, and the memory with what that has learnt."""
        assert self._error_model is not None
        builder, units = self._builder, rows.deviations

        def leave_out(equivalent: NDArray, precision: NDArray) -> LeftOut:
            own = rows._replace(innovations=units * equivalent[0], precision=precision[0])
            return _as_left_out(patches.leave_out(covariance, own), covariance, own, units)

        biases = self.observation.values - builder.values
        context = AnalysisContext(self.streams, memory, is_local=True, leave_out=lambda _: leave_out)
        if not self._error_model.takes_mean:
            biases = biases - self.observation.error.mean
        mapped = self._error_model.begin(self._draw_at_rows(covariance, rows) + biases, self.observation, context)
        assert mapped.gaussians is not None
        _, equivalent, precision, _ = mapped.gaussians
        return rows._replace(innovations=units * equivalent[0], precision=precision[0]), mapped.memory

    def _weigh_outliers(self, covariance: Covariance, rows: Rows, patches: Patches) -> tuple[Rows, Residuals]:
        """Return the rows with their robust weights, and their residuals. Patches are solved only twice for that."""
        unweighted = cache(lambda: patches.leave_out(covariance, rows))
        if not (self._is_gaussian and self.filter.outlier_threshold):
            return rows, unweighted()
        units = np.sqrt(covariance.noise(rows))

        def reweigh(weights: NDArray) -> Rows:
            """Enlarge each outlier's error until its residual is an ordinary one. Weights on R alone are too mild."""
            added = unweighted().variances * (weights**-2 - 1)
            return rows._replace(precision=units**2 / (units**2 + added))

        def leave_out(_: NDArray, weights: NDArray, asked: NDArray) -> LeftOut:
            own = reweigh(weights[0]) if patches.is_dense and weights.min() < 1 else rows
            residuals = unweighted() if own is rows else patches.leave_out(covariance, own)
            return LeftOut(*(one[:, asked] for one in _as_left_out(residuals, covariance, own, units)))

        innovations = self._draw_at_rows(covariance, rows) / units
        gaussians = Gaussians(innovations, innovations.mean(1), np.ones((1, len(units))), units)
        [weights] = weigh_outliers(gaussians, self.observation, self.filter.outlier_threshold, leave_out)
        if weights.min() == 1:
            return rows, unweighted()
        weighted = reweigh(weights)
        return weighted, patches.leave_out(covariance, weighted)

    def _make_step(
        self, design: Design, covariance: Covariance, rows: Rows, patches: Patches, influence: float
    ) -> _Update:
        builder, count = self._builder, self.prior.shape[1]
        seed = int(self.streams.child("covariance").integers(2**31)[0])
        departures = rows.innovations[:, None]
        if count > 1:
            departures = np.hstack([departures, np.sqrt(count - 1) * rows.points.fields[0]])
        excess = covariance.noise(design.rows) - np.square(rows.deviations)
        is_flat = np.ptp(builder.predicted, 0) == 0
        is_missed = is_flat & (np.abs(rows.innovations) > _SURPRISE * rows.deviations)
        localisation = (self.tuning.filter if self.tuning else self.filter).localisation
        if self.tuning is None and self.filter.extra:
            localisation = self.filter.with_taper(self.prior, self.observation).localisation

        def find_points(part: BlockLayout) -> Points:
            return builder.locate(part.state)._replace(fields=[one.at(part.entries) for one in design.fields])

        return _Update(
            covariance=covariance,
            rows=rows,
            patches=patches,
            departures=departures,
            logarithms=design.logarithms,
            influence=influence,
            unresolved={name: max(0.0, float(excess[own].mean())) for name, own in builder.observed.items()},
            movable={name for name, own in builder.observed.items() if is_missed[own].any() or is_flat[own].all()},
            taper=localisation.taper if localisation else None,
            has_constraints=self.filter.constraints,
            seed=seed,
            find_points=find_points,
        )

    def _judge(self, design: Design, covariance: Covariance, rows: Rows, residuals: Residuals) -> CrossValidation:
        """Return the cross-validation in the LETKF's form: out of any logarithms, and in units of the stated errors."""
        builder = self._builder
        left_out = _as_left_out(residuals, covariance, rows, np.ones(len(rows.innovations)))
        means, deviations = design.predicted + left_out.shift[0], np.sqrt(left_out.variance[0])
        for name, logarithm in design.logarithms.items():
            own = builder.observed[name]
            means[own] = logarithm.inverse(means[own])
            deviations[own] *= logarithm.scale + (means[own] - logarithm.lower).clip(min=0)
        shift = means - builder.predicted[: self.prior.shape[1]].mean(0)
        known = LeftOut(
            shift[None] / builder.deviations, (deviations[None] / builder.deviations) ** 2, left_out.influence
        )
        gaussians = self._stated._replace(equivalent=self._stated.innovations.mean(1), precision=rows.precision[None])
        localisation = self.tuning.filter.localisation if self.tuning else None
        return CrossValidation(gaussians, self.observation, localisation, None, self.prior.shape[1], known)

    def _find_weights(self) -> Weights | None:
        """Return the LETKF's weights for the smoother and the parameters, which only the members link to the rows."""
        if (tuning := self.tuning) is None:
            return None
        encode = Encode(tuning.filter, self.observation, self.streams)
        misfits = Misfits(encode, self.prior, tuning.memory, tuning.outlier_weights, vae=None)
        misfits.whiten(self.prior.apply(self.observation))
        return misfits.weights()

    def _tabulate(self, candidate: Candidate, covariance: Covariance) -> pd.DataFrame:
        """Return each term's weight and length, the latter in the unit of the positions; and what was found of R."""
        spacing, values = self.prior.state.frame.spacing, covariance.values
        table: list[tuple[str, str, float, float]] = []
        for term in covariance.terms:
            variable = f"ln {term.variable}" if term.variable in candidate.design.logarithms else term.variable
            table.append((term.kind, variable or "all", covariance.weight(term), spacing * covariance.length(term)))
        for name, label in (ELEVATION, "difference in elevation"), (LEVELS, "difference in level"):
            table += [(label, "all", np.nan, values[name])] if name in values else []
        for name, value in values.items():
            kind, _, instrument = name.removesuffix("/weight").partition(" of ")
            if kind in ("errors", "nugget"):
                table.append(("factor on the errors" if kind == "errors" else kind, instrument, value, np.nan))
        if ERROR_ODDS in values:
            table.append(("shared errors", "all", 1 / (1 + 1 / values[ERROR_ODDS]), spacing * values[ERROR_LENGTH]))
        return pd.DataFrame(table, columns=TERM_COLUMNS)

    def analyse(self, candidate: Candidate, memory: Memory) -> Analysis:
        """Return the analysis with the candidate that `choose` picked, given the memory that it returned."""
        design, covariance = candidate.design, candidate.fit.covariance
        rows, state = design.rows, self.prior.state
        cells = np.unique(np.random.default_rng(0).integers(state.size, size=self.observation.count // 2))
        patches = Patches(rows, lambda: self._builder.locate(state.only(cells)))
        if not self._is_gaussian:  # That model says how large the errors are.
            kept = {name: value for name, value in covariance.values.items() if not name.startswith("errors of ")}
            covariance = replace(covariance, values=kept)
        if self._error_model and not design.logarithms:
            rows, memory = self._model_errors(covariance, rows, patches, memory)
        rows, residuals = self._weigh_outliers(covariance, rows, patches)
        analysis = self.prior.collect(self._make_step(design, covariance, rows, patches, residuals.influence.mean()))
        expected = covariance.variances(rows.points) + covariance.noise(rows)
        squares, noise = np.square(rows.innovations), np.square(rows.deviations)
        error = analysis.errors[1] if analysis.errors is not None and self.prior.shape[1] == 1 else None
        diagnostics = {
            "chi_squared": (squares / expected).mean(),
            "spread_ratio": np.sqrt((expected / noise).sum() / (squares / noise).sum()),
            "outliers": np.count_nonzero(rows.precision < 1) if self._is_gaussian else 0,
        }
        return replace(
            analysis,
            ensemble=replace(analysis.ensemble, blend=None, error=error),
            weights=self._find_weights(),
            diagnostics={name: np.array([float(value)]) for name, value in diagnostics.items()},
            memory=memory,
            judge=self._judge(design, covariance, rows, residuals),
            terms=self._tabulate(candidate, covariance),
        )


def _as_left_out(residuals: Residuals, covariance: Covariance, rows: Rows, units: NDArray) -> LeftOut:
    """Return residuals as the shift and the variance of each left-out H(x), in some units; shape (1, row)."""
    variances = (residuals.variances - covariance.noise(rows)).clip(min=0)
    shift = rows.innovations - residuals.values
    return LeftOut(shift[None] / units, variances[None] / units**2, residuals.influence[None])


def tune_or_fit(
    filter: KalmanSettings, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory
) -> Tuning | Analysis:
    """Let the observations choose between the ensemble transform and a fitted covariance. The arguments are `tune`'s.

    Returns:
        The settings for the transform if that wins, and else the finished analysis. One forecast with no stored
        anomalies has no transform, so it stays as it is if no covariance can be fitted.
    """
    tuning = tune(filter, prior, observation, streams, memory) if prior.shape[1] > 1 else None
    fitted = FittedAnalysis(filter, prior, observation, streams, tuning.memory if tuning else memory, tuning)
    candidate, reason, memory, has_failed = fitted.choose()
    flags = {
        "fitted_covariance": np.array([float(bool(candidate))]),
        "failed_covariance_fit": np.array([has_failed or not (candidate or tuning or filter.extra)]),
    }
    if not candidate and (tuning or filter.extra):
        tuning = tuning._replace(memory=memory) if tuning else tune(filter, prior, observation, streams, memory)
        return tuning._replace(diagnostics=tuning.diagnostics | flags, reason=reason)
    analysis = fitted.analyse(candidate, memory) if candidate else Analysis(prior, memory=memory)
    if tuning and "half_width" in tuning.diagnostics:  # Report the LETKF's half-width all the same.
        analysis.diagnostics["half_width"] = tuning.diagnostics["half_width"]
    return replace(analysis, diagnostics=analysis.diagnostics | flags, reason=reason)

"""Choose between the LETKF and the fitted covariances, by how well each predicts observations that are left out.

Each method gives every row a Gaussian from all other rows, which is scored by the CRPS and the RMSE. A richer method is
taken only if it gains clearly, after allowing for the parameters that it has fitted to the same rows. The memory adds
up that evidence, and carries each fit to the next analysis.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.filters.covariance.model import (
    ERROR_LENGTH,
    ERROR_ODDS,
    Fit,
    ParameterPrior,
    Patches,
    Rows,
    fit_covariance,
    name_factor,
    name_nugget,
)
from latentda.filters.covariance.terms import MEMBERS, Design, DesignBuilder, Logarithm
from latentda.filters.cross_validation import CrossValidation
from latentda.observations.error_models.base import Gaussians
from latentda.settings import settings
from latentda.state.memory import Memory
from latentda.state.places import Places, build_tree, query_nearest
from latentda.verification.scorer import crps, dress_forecast

__all__ = ["FEWEST_PLACES", "Candidate", "Choice", "CovarianceSelection", "FittedCovariance"]

# A fit needs observations at this many distinct positions, unless the memory holds an earlier fit.
FEWEST_PLACES = 10

_MOST_FITTED_ROWS = 600
_SAMPLED_ROWS = 450
# This share of the sampled rows comes in clusters of nearest neighbours, which show the short lengths.
_CLUSTERED_SHARE = 0.35
_CLUSTER = 8
_JUDGED_PATCHES = 8

# How far each parameter's logarithm may drift between two analyses, and the factor by which the evidence fades.
_DRIFT = 0.15
_FADING = 0.9
# The LETKF is overconfident if its squared residuals are this many times as large as it expects.
_OVERCONFIDENT = 4.0
# With a larger factor on the errors, a forecast that has lost the truth could pass for noisy observations.
_ERROR_FACTOR = ParameterPrior(1.0, 0.5, most=2.0)
_SHARED_ODDS = ParameterPrior(1.0, 1.5, most=50.0)
_SHARED_LENGTH = ParameterPrior(3.0, 1.0, 0.5, 10.0)
_STATED_ODDS = 1000.0
# A fit confirms the members, or an instrument's stated errors, if it scales them by less than this factor either way,
# and if the members' term has this share of the fitted variance.
_CONFIRMING = 1.5
_MEMBERS_SHARE = 0.8


@settings
class FittedCovariance:
    """The part of `filter=auto` that lets an `ETKF` fit the forecast's error covariance to the observations.

    The fitted covariance replaces the LETKF where it predicts left-out observations clearly better.

    Attributes:
        always: Take the fitted covariance even if the LETKF predicts the rows as well.
        logarithms: A variable with only a lower bound may be analysed in logarithms.
        network: A trained network, whose fields replace all terms but the members. The key `checkpoint` gives it.
    """

    always: bool = False
    logarithms: bool = True
    network: Any = None


class _RequiredGain(NamedTuple):
    """The gain that a richer method must show over a simpler one in order to be chosen.

    Attributes:
        share: The least mean gain, as a share of the scores.
        errors: The least gain, in its own standard errors.
        largest: The limit on one row's gain, so that a few great gains cannot pass for noise.
    """

    share: float
    errors: float
    largest: float = math.inf


# A gain is the mean of the shares by which the CRPS and the RMSE fall. The RMSE falls by half that of the squared
# error.
_SHARES_OF_SCORES = np.array([0.5, 0.25])
_HURDLES = {
    "fit": _RequiredGain(0.03, 2.0, largest=2.0),
    "logarithms": _RequiredGain(0.0, 1.0),
    "shapes": _RequiredGain(0.0, 1.5),
}


class _Evidence(NamedTuple):
    """The evidence for a richer method over a simpler one, summed over the analyses so far.

    Attributes:
        gain, variance: The sum of the rows' relative gains, and the variance of that sum.
        rows: The number of rows in the sum, which fades as the sum does.
        won: 1 if the richer method won the latest comparison, and otherwise 0.
    """

    gain: float = 0.0
    variance: float = 0.0
    rows: float = 0.0
    won: float = 0.0

    def clears(self, hurdle: _RequiredGain, part: float) -> bool:
        """Tell whether the gain reaches some `part` of a hurdle: 1 is all of it, and 0 is any gain at all."""
        return self.gain > part * max(hurdle.share * self.rows, hurdle.errors * math.sqrt(self.variance))

    def describe(self) -> str:
        """Return the gain and its standard error in words."""
        share, error = self.gain / self.rows, math.sqrt(self.variance) / self.rows
        return f"{abs(share):.0%} {'better' if share > 0 else 'worse'} (± {error:.0%})"


class Candidate(NamedTuple):
    """One set of terms with its fit, and its CRPS and squared error at each left-out row, shape (2, row).

    A row that was not cross-validated has scores of NaN.
    """

    design: Design
    fit: Fit
    scores: NDArray


class Choice(NamedTuple):
    """The decision between the LETKF and a fitted covariance for one analysis.

    Attributes:
        candidate: The fitted covariance to use. None stands for the LETKF.
        reason: A clause that tells the user why.
        memory: The filter's memory, with this analysis's fits and evidence added.
        has_failed: Whether a fit was tried, and broke down.
    """

    candidate: Candidate | None
    reason: str
    memory: Memory
    has_failed: bool = False


def _score(quantiles: NDArray, values: NDArray, optimism: float = 1.0) -> NDArray:
    """Return the CRPS and the squared error of some values' predictions (quantile, row), shape (2, row).

    `optimism` is the factor by which their errors would be larger on rows that the fit had not seen.
    """
    centre = np.median(quantiles, 0)
    return np.stack([optimism * crps(quantiles, values, 0), np.square(optimism * (centre - values))])


def _sample_rows(rows: Rows) -> NDArray:
    """Return the indices of those rows to which the parameters are fitted. Each instrument gets a fair share."""
    count = len(rows.innovations)
    if count <= _MOST_FITTED_ROWS:
        return np.arange(count)
    rng = np.random.default_rng(0)
    chosen = []
    shares = np.sqrt(np.bincount(rows.instrument))
    for code in np.flatnonzero(shares):
        own = rng.permutation(np.flatnonzero(rows.instrument == code))
        wanted = _SAMPLED_ROWS * shares[code] / shares.sum()
        positions = rows.points.positions[own]
        centres = positions[: math.ceil(_CLUSTERED_SHARE * wanted / _CLUSTER)]
        clusters = query_nearest(build_tree(positions, None), centres, _CLUSTER)[1]
        chosen += [own[: math.ceil((1 - _CLUSTERED_SHARE) * wanted)], own[clusters.ravel()]]
    return np.unique(np.concatenate(chosen))


@dataclass
class CovarianceSelection:
    """The comparison of the fitted covariances with each other and with the LETKF, for one analysis.

    Attributes:
        builder: Makes the terms of each candidate.
        memory: The filter's memory, with the fits and the evidence of earlier analyses.
        is_robust: Whether the fit may depart from the stated errors, by scaling them and by weighting outliers.
        correlation: The stated length of the errors' correlation, in the unit of the positions.
        share_errors: Whether neighbouring rows agree so well that their errors must be correlated.
    """

    settings: FittedCovariance
    builder: DesignBuilder
    memory: Memory
    is_robust: bool
    correlation: float | None
    share_errors: bool
    _learnt: dict[str, NDArray] = field(default_factory=dict)
    _is_letkf_overconfident: bool = False

    @cached_property
    def _sites(self) -> NDArray:
        """A number from 0 up for each row's place."""
        observation = self.builder.observation
        assert observation.positions is not None
        return Places.of(observation.positions, observation.state.periods).site

    @cached_property
    def _distinct(self) -> NDArray:
        """The index of one row for each place, layer and instrument, as repeats would predict each other too well."""
        observation = self.builder.observation
        keys = pd.DataFrame({"site": self._sites, "layer": observation.layers, "level": observation.known_levels()})
        for rows in observation.by_instrument().values():
            keys.loc[rows, "instrument"] = rows[0]
        return np.flatnonzero(~keys.duplicated())

    def _recall(self, name: str) -> list[float] | None:
        """Return what the memory holds under a name, if anything."""
        stored = self.memory.covariance.get(name)
        return None if stored is None or np.isnan(stored).any() else stored[0].tolist()

    def _find_error_priors(self, design: Design) -> dict[str, ParameterPrior]:
        """Return the priors of the parameters of R."""
        rows, priors = design.rows, dict[str, ParameterPrior]()
        if self.correlation:
            length = self.correlation / self.builder.prior.state.frame.spacing
            priors |= {ERROR_ODDS: ParameterPrior(_STATED_ODDS, 0), ERROR_LENGTH: ParameterPrior(length, 0)}
        elif self.share_errors and self.is_robust:
            priors |= {ERROR_ODDS: _SHARED_ODDS, ERROR_LENGTH: _SHARED_LENGTH}
        if self.is_robust:
            factor = _ERROR_FACTOR._replace(least=1.0) if priors else _ERROR_FACTOR
            priors |= {name_factor(name): factor for name in rows.instruments}
        for name in design.logarithms:
            own = self.builder.observed[name]
            nugget = ParameterPrior(float(np.sqrt(np.square(rows.innovations[own]).mean() / 5)) or 1e-3, 1.5)
            priors |= {name_nugget(rows.instruments[code]): nugget for code in np.unique(rows.instrument[own])}
        return priors

    def _fit(self, has_shapes: bool, logarithms: dict[str, Logarithm], simpler: Candidate | None = None) -> Candidate:
        """Fit one design, from the memory of its last fit or else from a `simpler` one, and score it."""
        design = self.builder.design(has_shapes, logarithms)
        label = f"{'logarithms' if logarithms else 'linear'}{' with shapes' if has_shapes else ''}"
        priors = design.priors | self._find_error_priors(design)
        start = dict(simpler.fit.covariance.values) if simpler else {}
        for name, prior in priors.items():
            if prior.doubt and (known := self._recall(f"{label}/{name}")):
                priors[name] = prior._replace(value=known[0], doubt=min(math.hypot(known[1], _DRIFT), prior.doubt))
                start.pop(name, None)
        rows = design.rows.take(self._distinct)
        sample = _sample_rows(rows)
        fit = fit_covariance(design.terms, rows.take(sample), priors, start, self.is_robust)
        self._learnt |= {f"{label}/{name}": np.array([one[:2]]) for name, one in fit.beliefs.items()}
        weighted = rows._replace(precision=rows.precision.copy())
        weighted.precision[sample] = fit.precision
        patches = Patches(rows)
        residuals = patches.leave_out(fit.covariance, weighted, patches.sample(_JUDGED_PATCHES))
        variances = residuals.variances - fit.covariance.noise(weighted) + fit.covariance.noise(rows)
        means = design.predicted[self._distinct] + rows.innovations - residuals.values
        quantiles = dress_forecast(means[None], np.sqrt(variances.clip(min=0)))
        for name, logarithm in logarithms.items():
            own = np.isin(self._distinct, self.builder.observed[name])
            quantiles[:, own] = logarithm.inverse(quantiles[:, own])
        optimism = 1 + fit.freedom / len(rows.innovations)
        return Candidate(design, fit, _score(quantiles, self.builder.values[self._distinct], optimism))

    def _score_letkf(self, judge: CrossValidation, like: Candidate) -> NDArray:
        """Return the scores of the LETKF for the rows on which a candidate was judged, and NaN for the others.

        Also note whether its residuals are far larger than it expects them to be.
        """
        kept, judged = self._distinct, np.flatnonzero(~np.isnan(like.scores[0]))
        innovations, equivalent, precision, units = judge.gaussians
        gaussians = Gaussians(innovations[..., kept], equivalent[:, kept], precision[:, kept], units)
        judge = replace(judge, gaussians=gaussians, observation=judge.observation.take(kept))
        residuals, left_out = judge.residuals(judged)
        units = self.builder.deviations[kept[judged]]
        # Both get the observation errors that the fit found, as it is the forecast's covariance that is being chosen.
        rows = like.design.rows.take(kept[judged])
        noise = like.fit.covariance.noise(rows) / np.square(rows.deviations)
        quantiles = dress_forecast(np.zeros_like(residuals), units * np.sqrt(noise + left_out.variance[0]))
        scores = np.full((2, len(kept)), np.nan)
        scores[:, judged] = _score(quantiles, units * residuals[0])
        expected = 1 / gaussians.precision[0, judged] + left_out.variance[0]
        self._is_letkf_overconfident = bool(np.mean(np.square(residuals[0]) / expected) > _OVERCONFIDENT)
        return scores

    def _weigh(self, test: str, richer: Candidate, simpler: NDArray) -> _Evidence:
        """Compare a richer candidate with a rival's `simpler` scores, and return that evidence added to the memory's.

        The last call for each `test` is the one that is remembered. A row's gain is relative to the mean of both
        scores. A candidate that won the last time stays for as long as it gains at all. That is because in a cycle it
        has made the forecast on which its rival is scored, which flatters the rival. Any gain is also enough over an
        overconfident LETKF.
        """
        judged = np.flatnonzero(~np.isnan(richer.scores[0]))
        codes = richer.design.rows.instrument[self._distinct[judged]]
        ours, theirs = richer.scores[:, judged], simpler[:, judged]
        usual = np.array([np.bincount(codes, one) for one in ours + theirs]) / np.bincount(codes).clip(min=1) / 2
        gains = _SHARES_OF_SCORES @ np.nan_to_num((theirs - ours) / usual[:, codes])
        gains = gains.clip(-_HURDLES[test].largest, _HURDLES[test].largest)
        is_lost = test == "fit" and self._is_letkf_overconfident
        earlier = _Evidence(*self._recall(f"evidence/{test}") or ())
        evidence = _Evidence(
            _FADING * earlier.gain + gains.sum(),
            _FADING**2 * earlier.variance + len(gains) * gains.var(),
            _FADING * earlier.rows + len(gains),
        )
        evidence = evidence._replace(won=float(evidence.clears(_HURDLES[test], 0 if earlier.won or is_lost else 1)))
        self._learnt[f"evidence/{test}"] = np.array([evidence])
        return evidence

    def _only_lowers_errors(self, candidate: Candidate) -> bool:
        """Tell whether a fit confirms the members' covariance, and differs from the LETKF only by smaller errors.

        Such a fit predicts the rows left out better, which has two explanations that the rows cannot tell apart. Either
        they are more exact than stated, or their errors are smooth and so shared between neighbours. In the second case
        the fit would copy those errors into the analysis, so the LETKF is kept.
        """
        covariance, rows = candidate.fit.covariance, candidate.design.rows
        if self.builder.prior.shape[2] or candidate.design.logarithms or ERROR_ODDS in covariance.values:
            return False
        factors = [covariance.values.get(name_factor(name), 1.0) for name in rows.instruments]
        weight = covariance.values[f"{MEMBERS}/weight"]
        share = weight**2 * np.square(rows.points.fields[0]).sum() / covariance.variances(rows.points).sum()
        is_confirmed = 1 / _CONFIRMING < weight < _CONFIRMING and share > _MEMBERS_SHARE
        return is_confirmed and min(factors) < 1 / _CONFIRMING and max(factors) < _CONFIRMING

    def _compare(self, letkf: CrossValidation | None) -> tuple[Candidate | None, str]:
        """Return the winning candidate, or None for the LETKF, and the reason.

        The costly terms of the forecast's shape are fitted only if a candidate without them may beat the LETKF.
        """
        best = self._fit(False, {})
        has_network = self.builder.network is not None
        if self.settings.logarithms and not has_network and (logarithms := self.builder.find_logarithms()):
            in_logarithms = self._fit(False, logarithms)
            best = in_logarithms if self._weigh("logarithms", in_logarithms, best.scores).won else best
        rival = None if letkf is None else self._score_letkf(letkf, best)
        is_promising = True
        if rival is not None:
            had_won = _Evidence(*self._recall("evidence/fit") or ()).won
            if not (had_won or self._is_letkf_overconfident) and self._only_lowers_errors(best):
                return (
                    None,
                    "a fit confirms the members' covariance, and finds only that the rows agree better than stated",
                )
            evidence = self._weigh("fit", best, rival)
            is_promising = bool(had_won or evidence.won) or evidence.clears(_HURDLES["fit"], 0.5)
        if is_promising and self.builder.observed and not has_network:
            with_shapes = self._fit(True, best.design.logarithms, best)
            best = with_shapes if self._weigh("shapes", with_shapes, best.scores).won else best
        if rival is None:
            return best, ""
        evidence = self._weigh("fit", best, rival)
        reason = f"a fitted covariance predicts the rows left out {evidence.describe()} than the LETKF does"
        return (best, reason) if evidence.won else (None, f"{reason}, which is no clear gain")

    def choose(self, letkf: CrossValidation | None, reason: str) -> Choice:
        """Fit the candidates, and return the best of them or the decision to keep the LETKF.

        Args:
            letkf: The cross-validation of the LETKF, which a fitted covariance must beat. With None, the best fit is
                always taken.
            reason: The reason to report if `letkf` is None.
        """
        is_remembered = any(self._recall(name) for name in self.memory.covariance)
        places = int(self._sites.max()) + 1
        if places < FEWEST_PLACES and not is_remembered:
            return Choice(
                None, f"a fit needs rows at {FEWEST_PLACES} places or more, and there are {places}", self.memory
            )
        try:
            candidate, found = self._compare(letkf)
        except np.linalg.LinAlgError as error:
            return Choice(None, f"the fit of a covariance failed: {error}", self.memory, has_failed=True)
        return Choice(
            candidate, found or reason, replace(self.memory, covariance=self.memory.covariance | self._learnt)
        )

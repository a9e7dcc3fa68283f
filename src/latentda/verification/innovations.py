"""This module judges a filter by its innovations, y − H(x), and says in words when it has gone wrong.

The checks need no truth, so they work on real observations too. `innovation_statistics` measures one analysis,
`warn_of_analysis` warns about a single analysis, and `diagnose_run` judges a whole cycled run.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from latentda.observations.distributions import ErrorDistribution
from latentda.settings import warn
from latentda.state.arrays import member_moments, without_float_warnings

__all__ = [
    "HALF_WIDTH_REMEDY",
    "WORSE_REMEDY",
    "diagnose_run",
    "innovation_statistics",
    "trim_advice",
    "warn_of_analysis",
]

# χ² per observation is 1 for a sound filter. One analysis may reach 25 / √p, which is five deviations for p = 1.
_LOST_CHI_SQUARED = 4.0
_LOST_CHI_SQUARED_OF_ONE = 25.0
_LOST_ERROR_OVER_SPREAD = 4.0
_FEWEST_CYCLES = 5
_TEMPERED_SHARE = 0.25

_LOST_REMEDY = "check the errors and units, use more members, or raise any fixed inflation"
_TEMPERED_REMEDY = "use fewer observations at a time or more members, or an ETKF"

HALF_WIDTH_REMEDY = "leave filter.localisation.half_width unset, so that the observations choose it"
WORSE_REMEDY = (
    "check that error_std is large enough, and that any half-width or inflation which you gave is not too large"
)
# A run's median RMS residual may be this many times its RMS innovation, and that with the best half-width.
_WORSE_RATIO = 1.02
_HALF_WIDTH_RATIO = 1.05
_FEWEST_CHECKS = 2
_BLURRED_REMEDY = (
    "raise the VAE's latent_size, train it on states in which every variable and parameter varies, "
    "or use latent_etkf (ResidualMap), which loses nothing"
)


@without_float_warnings
def innovation_statistics(innovations: NDArray, error: ErrorDistribution) -> dict[str, NDArray]:
    """Return two statistics of the innovations, both of which are near 1 for a sound filter.

    Let d = R^(−1/2) (y − mean ε − mean H(x)), and let s² be the members' variance of R^(−1/2) H(x). Then `chi_squared`
    is the mean of d² / (1 + s²), and `spread_ratio` is √(mean (1 + s²) / mean d²).

    Args:
        innovations: y − H(x), shape (replicate, member, p).
        error: The distribution of the observations' errors ε, whose covariance is R.

    Returns:
        Both statistics by name, each of shape (replicate,). They are NaN for errors of infinite variance.
    """
    if not np.isfinite(error.root).all():
        return dict.fromkeys(("chi_squared", "spread_ratio"), np.full(len(innovations), np.nan))
    mean, variance = member_moments(error.whiten(innovations - error.mean))
    expected = 1 + variance
    squares = np.square(mean)
    return {"chi_squared": (squares / expected).mean(1), "spread_ratio": np.sqrt(expected.sum(1) / squares.sum(1))}


def warn_of_analysis(statistics: Mapping[str, float]) -> None:
    """Warn of each fault that the statistics of a single analysis show.

    The faults are a step that failed, a χ² far above 1, a tempered likelihood, and a VAE whose reconstruction error
    exceeds the ensemble's spread.
    """
    for name, failed in statistics.items():
        if name.startswith("failed_") and failed:
            warn(f"{name}: the filter used its fallback")
    chi_squared = statistics["chi_squared"]
    if chi_squared > max(_LOST_CHI_SQUARED, _LOST_CHI_SQUARED_OF_ONE / statistics["observations"] ** 0.5):
        warn(
            f"χ² per observation is {chi_squared:.3g}, where 1 is expected, so the filter may have lost the truth: "
            f"{_LOST_REMEDY}"
        )
    if statistics.get("tempering", 1) < 1:
        warn(
            f"the likelihood was tempered to the power {statistics['tempering']:.2g}, so the observations count for "
            f"less than they should: {_TEMPERED_REMEDY}"
        )
    if statistics.get("reconstruction_ratio", 0) > 1:
        warn(
            f"the VAE's reconstruction error is {statistics['reconstruction_ratio']:.3g} times the ensemble's spread: "
            f"{_BLURRED_REMEDY}"
        )


def _late_median(series: NDArray) -> NDArray:
    """Return each replicate's median over the later half of a series (replicate, time), or NaN for too few values."""
    late = np.ma.masked_invalid(series[:, series.shape[1] // 2 :])
    return np.where(late.count(1) >= _FEWEST_CYCLES, np.ma.median(late, 1).filled(np.nan), np.nan)


def _diagnose_residuals(series: Mapping[str, NDArray]) -> Iterator[str]:
    """Yield a sentence if the analyses predict left-out observations worse than the forecasts or another half-width.

    The analyses of all replicates are judged together, by their median.
    """
    ratios, checks, widths = (
        np.ma.masked_invalid(series.get(name, np.zeros(0))).compressed()
        for name in ("residual_ratio", "half_width_ratio", "best_half_width")
    )
    if len(ratios) >= _FEWEST_CYCLES and (ratio := np.median(ratios)) > _WORSE_RATIO:
        yield (
            f"the analyses predict the observations that they leave out {ratio - 1:.0%} worse than the forecasts do: "
            f"{WORSE_REMEDY}"
        )
    if len(checks) >= _FEWEST_CHECKS and (ratio := np.median(checks)) > _HALF_WIDTH_RATIO:
        yield (
            f"a half-width of {np.median(widths):.3g} predicts the observations that are left out {1 - 1 / ratio:.0%} "
            f"better than the one in use: {HALF_WIDTH_REMEDY}"
        )


def diagnose_run(series: Mapping[str, NDArray], error_over_spread: NDArray | None) -> Iterator[str]:
    """Yield a sentence for each fault of a cycled run, with what the user can do about it.

    Args:
        series: The statistics of the analyses by name, each of shape (replicate, time).
        error_over_spread: The true error over the spread, shape (replicate, time). Only a twin experiment knows it, and
            other runs give None.
    """
    if "chi_squared" not in series:
        return
    yield from _diagnose_residuals(series)
    lost = _late_median(series["chi_squared"]) > _LOST_CHI_SQUARED
    if error_over_spread is not None:
        lost |= _late_median(error_over_spread) > _LOST_ERROR_OVER_SPREAD
    if lost.any():
        yield (
            f"the filter lost the truth in {lost.sum()} of {len(lost)} replicates, whose errors are far beyond their "
            f"spread: {_LOST_REMEDY}"
        )
    if "tempering" in series:
        share = (series["tempering"] < 1).sum() / np.isfinite(series["tempering"]).sum()
        if share > _TEMPERED_SHARE:
            yield (
                f"the likelihood was tempered in {share:.0%} of the analyses, so the observations count for less "
                f"than they should: {_TEMPERED_REMEDY}"
            )
    if "reconstruction_ratio" in series:
        ratios = np.ma.median(np.ma.masked_invalid(series["reconstruction_ratio"]), 1).filled(0)
        if (ratios > 1).any():
            yield (
                f"the VAE's reconstruction error exceeds the ensemble's spread in {(ratios > 1).sum()} of "
                f"{len(ratios)} replicates: {_BLURRED_REMEDY}"
            )


def trim_advice(findings: Iterable[str], results: Mapping) -> list[str]:
    """Return a run's findings, which read "fault: remedy", with no remedies if its results are of a twin of the circle.

    The paper defines the filters and the errors of those experiments, so a fault there is a result and not a mistake.
    """
    return [finding.partition(": ")[0] if "circle_members" in results else finding for finding in findings]

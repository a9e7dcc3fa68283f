"""The claims of the paper's results section, each as a paired difference and the range it should lie in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.report.catalogue import Case, Study
from latentda.verification.intervals import Interval, mean_interval

__all__ = ["judge_claims", "verdict"]

_LESS = (-math.inf, 0.0)
_MORE = (0.0, math.inf)
_SIMILAR = None
_SIMILAR_WITHIN = 0.1
_SINGLE = ("single_clima", "single_transfer")
_DOUBLE = ("double_clima", "double_transfer")
_CLIMA, _TRANSFER = zip(_SINGLE, _DOUBLE, strict=True)
_ALL = ("state", "radius", "angle")


@dataclass(frozen=True)
class _Score:
    """A score of each replicate."""

    filter: str
    variable: str = "state"
    score: str = "crps"
    stage: str = "forecast"
    amplitude: float = 0.0
    skewness: float = 0.0

    def values(self, study: Study) -> NDArray:
        scores = study.at(Case(self.amplitude, self.skewness))[self.filter].scores["scores"]
        chosen = scores.sel(stage=self.stage, variable=self.variable)
        if self.score != "correlation":
            return chosen.sel(score=self.score).values
        covariance, std, truth_std = chosen.sel(score=["covariance", "std", "truth_std"]).values.T
        return covariance / np.where(std * truth_std > 0, std * truth_std, np.nan)

    def __str__(self) -> str:
        details = [f"A = {self.amplitude:g}"] * bool(self.amplitude) + [f"λ = {self.skewness:g}"] * bool(self.skewness)
        details += ["analysis"] * (self.stage == "analysis")
        name = "truth" if self.score == "truth_std" else self.filter
        return f"{name} ({', '.join(details)})" if details else name


@dataclass(frozen=True)
class _Claim:
    """The sum of `plus` less the sum of `minus` lies in `expected`, or within 10% of `minus` if that is None."""

    text: str
    plus: list[_Score]
    minus: list[_Score]
    expected: tuple[float, float] | None


def _versus(text: str, first: _Score, expected: tuple[float, float] | None, **second: str | float) -> _Claim:
    return _Claim(text, [first], [replace(first, **second)], expected)  # type: ignore[arg-type]


def _stationary() -> Iterator[_Claim]:
    every = _SINGLE + _DOUBLE
    for name, variable in product(every, ("state", "angle")):
        yield _versus(
            "VAE filters and the ETKF have similar RMSE", _Score(name, variable, "rmse"), _SIMILAR, filter="etkf"
        )
    for name in every:
        yield _versus("VAE filters underestimate variability", _Score(name, score="std"), _LESS, score="truth_std")
    yield _Claim("The ETKF's radius varies by 0.17 ± 0.04", [_Score("etkf", "radius", "std")], [], (0.13, 0.21))
    for name in every:
        yield _Claim(
            "VAE filters' radius varies by under 0.028", [_Score(name, "radius", "std")], [], (-math.inf, 0.028)
        )
    for single, double in zip(_SINGLE, _DOUBLE, strict=True):
        yield _versus("Double filters have higher RMSE than single", _Score(double, score="rmse"), _MORE, filter=single)
    for (score, expected), name in product((("rmse", _LESS), ("correlation", _MORE)), ("etkf", *every)):
        yield _versus("The analysis improves x", _Score(name, "x", score, "analysis"), expected, stage="forecast")
    for name, variable in product(_SINGLE, ("x", "y", "angle")):
        yield _versus("Single filters beat the ETKF", _Score(name, variable), _LESS, filter="etkf")
    for name, variable in product(_DOUBLE, ("state", "angle")):
        yield _versus("Double filters do not beat the ETKF", _Score(name, variable), _MORE, filter="etkf")
    for name in every:
        yield _versus("All VAE filters beat the ETKF in radius", _Score(name, "radius"), _LESS, filter="etkf")


def _nonstationary() -> Iterator[_Claim]:
    def against_still(
        text: str, name: str, variable: str, amplitude: float, expected: tuple[float, float] | None
    ) -> _Claim:
        return _versus(text, _Score(name, variable, amplitude=amplitude), expected, amplitude=0.0)

    yield against_still("A moving radius leaves the ETKF's x alone", "etkf", "x", 0.2, _SIMILAR)
    yield against_still("A moving radius harms the ETKF's y", "etkf", "y", 0.2, _MORE)
    for name, variable in product(_CLIMA, _ALL):
        yield against_still("A moving radius harms clima filters", name, variable, 0.2, _MORE)
    for name, variable in product(_TRANSFER, _ALL):
        yield against_still("A moving radius leaves transfer filters alone", name, variable, 0.2, _SIMILAR)
    for (clima, transfer), variable in product((_SINGLE, _DOUBLE), ("state", "radius")):
        yield _versus("Online training is essential", _Score(transfer, variable, amplitude=0.2), _LESS, filter=clima)
    yield against_still("The ETKF depends little on A", "etkf", "state", 0.5, _SIMILAR)
    for variable in _ALL:
        yield against_still("Single clima worsens with A", "single_clima", variable, 0.5, _MORE)
    yield against_still("Single transfer is insensitive up to A = 0.3", "single_transfer", "state", 0.3, _SIMILAR)
    largest = _Score("single_transfer", amplitude=0.5)
    yield _versus("Single transfer worsens beyond A = 0.3", largest, _MORE, amplitude=0.3)
    yield _versus("Single transfer stays below single clima", largest, _LESS, filter="single_clima")


def _nongaussian() -> Iterator[_Claim]:
    ends = (-12.0, 12.0)
    for variable, skewness in product(_ALL, ends):
        yield _versus("Skewness harms the ETKF", _Score("etkf", variable, skewness=skewness), _MORE, skewness=0.0)
    for skewness in ends:
        yield _versus("Skewness harms single clima", _Score("single_clima", skewness=skewness), _MORE, skewness=0.0)
    for skewness in ends:
        plus = [_Score("single_clima", skewness=skewness), _Score("etkf")]
        minus = [_Score("single_clima"), _Score("etkf", skewness=skewness)]
        yield _Claim("Skewness harms single clima less than the ETKF", plus, minus, _LESS)
    for skewness in ends:
        yield _versus(
            "Double clima ignores skewness", _Score("double_clima", skewness=skewness), _SIMILAR, skewness=0.0
        )
    for skewness in (-12.0, -8.0, 8.0, 12.0):
        double = _Score("double_clima", skewness=skewness)
        yield _versus("Double beats single clima beyond λ = ±5", double, _LESS, filter="single_clima")
    yield _versus(
        "The second VAE costs skill with Gaussian errors", _Score("double_clima"), _MORE, filter="single_clima"
    )
    for rival, skewness in product(("single_clima_debiased", "etkf_debiased"), (-12.0, -8.0, 8.0, 12.0)):
        double = _Score("double_clima", skewness=skewness)
        yield _versus("Left open by the paper: the second VAE beats subtracting the mean", double, _LESS, filter=rival)


def verdict(interval: Interval, expected: tuple[float, float]) -> str:
    """Reproduced if the interval lies inside the expected range, contradicted if it lies outside."""
    low = interval["low"]
    high = interval["high"]
    if low is None or high is None:
        return "inconclusive"
    if expected[0] < low and high < expected[1]:
        return "reproduced"
    return "contradicted" if high < expected[0] or low > expected[1] else "inconclusive"


def _in_words(low: float, high: float) -> str:
    if low == -math.inf:
        return f"< {high:g}"
    if high == math.inf:
        return f"> {low:g}"
    return f"from {low:.3f} to {high:.3f}"


def _judge(claim: _Claim, study: Study) -> dict[str, object]:
    first = claim.plus[0]
    row: dict[str, object] = {
        "claim": claim.text,
        "score": f"{first.score} {'position' if first.variable == 'state' else first.variable}",
        "difference": " − ".join([" + ".join(map(str, claim.plus)), *map(str, claim.minus)]),
    }
    try:
        plus, minus = (sum(score.values(study) for score in side) for side in (claim.plus, claim.minus))
    except KeyError:
        return row | {"expected": "", "mean": None, "low": None, "high": None, "verdict": "not run"}
    groups = study.entries[0].scores["climatology"].values
    margin = _SIMILAR_WITHIN * (mean_interval(minus + np.zeros(len(groups)), groups)["mean"] or 0)
    low, high = claim.expected or (-margin, margin)
    interval = mean_interval(np.asarray(plus - minus), groups)
    return row | {"expected": _in_words(low, high), **interval, "verdict": verdict(interval, (low, high))}


def judge_claims(study: Study) -> pd.DataFrame:
    """One row per comparison. Those whose jobs are missing are marked "not run"."""
    return pd.DataFrame(
        [_judge(claim, study) for part in (_stationary, _nonstationary, _nongaussian) for claim in part()]
    )

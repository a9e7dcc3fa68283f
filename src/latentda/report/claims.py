"""This module tests the claims of the paper's results section (Pasmans et al. 2025) on a study of the circle.

Each claim is a difference of scores, paired by replicate, and the range in which it should lie. The difference's 90%
interval decides whether the claim is reproduced, contradicted or inconclusive. The report lists these verdicts.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.report.studies import Case, Study
from latentda.verification.summary import Interval, mean_interval, score_ratio

__all__ = ["judge_claims", "verdict"]

_LESS = (-math.inf, 0.0)
_MORE = (0.0, math.inf)
_SIMILAR = None
_SIMILAR_WITHIN = 0.1
_SINGLE = ("single_clima", "single_transfer")
_DOUBLE = ("double_clima", "double_transfer")
_CLIMA = ("single_clima", "double_clima")
_TRANSFER = ("single_transfer", "double_transfer")
_VAES = _SINGLE + _DOUBLE
_ALL = ("state", "radius", "angle")
_MOST_SKEWED = (-12.0, 12.0)
_SKEWED = (-12.0, -8.0, 8.0, 12.0)
# Each of these replaces a field of a `_Score`, to give the score that it is compared with.
_ETKF = {"filter": "etkf"}
_SINGLE_CLIMA = {"filter": "single_clima"}
_FORECAST = {"stage": "forecast"}
_STILL = {"amplitude": 0.0}
_GAUSSIAN = {"skewness": 0.0}


class _Score(NamedTuple):
    """The choice of one score in a study: its filter, variable, case, kind and stage."""

    filter: str
    variable: str = "state"
    skewness: float = 0.0
    amplitude: float = 0.0
    score: str = "crps"
    stage: str = "forecast"

    def values(self, study: Study) -> NDArray:
        """Return the score of each replicate, or raise a KeyError if the study lacks its job."""
        scores = study.at(Case(self.amplitude, self.skewness))[self.filter].scores
        numerator, denominator = score_ratio(scores, self.score, self.stage, self.variable)
        return numerator / np.where(denominator > 0, denominator, np.nan)

    def __str__(self) -> str:
        details = [f"A = {self.amplitude:g}"] * bool(self.amplitude) + [f"λ = {self.skewness:g}"] * bool(self.skewness)
        details += ["analysis"] * (self.stage == "analysis")
        name = "truth" if self.score == "truth_std" else self.filter
        return f"{name} ({', '.join(details)})" if details else name


class _Claim(NamedTuple):
    """A claim that a difference of scores lies in a range, for each combination of filter, variable and skewness.

    Attributes:
        text: The claim in words.
        expected: The range. None claims that the two sides are similar: they differ by under 10% of the second.
        against: The fields of `_Score` in which the score that is subtracted differs. None subtracts nothing.
        filters, variables, skewnesses, amplitude, score, stage: The scores that the claim is about.
        beside: Another filter, whose own difference is subtracted from that of the `filters`.
    """

    text: str
    expected: tuple[float, float] | None
    against: dict[str, Any] | None
    filters: Sequence[str]
    variables: Sequence[str] = ("state",)
    skewnesses: Sequence[float] = (0.0,)
    amplitude: float = 0.0
    score: str = "crps"
    stage: str = "forecast"
    beside: str | None = None

    def comparisons(self) -> Iterator[tuple[list[_Score], list[_Score]]]:
        """Yield for each combination the scores that are added, and those that are subtracted."""
        for varied in product(self.filters, self.variables, self.skewnesses):
            first = _Score(*varied, self.amplitude, self.score, self.stage)
            plus = [first]
            minus = [first._replace(**self.against)] if self.against else []
            if self.beside:
                plus.append(minus[0]._replace(filter=self.beside))
                minus.append(first._replace(filter=self.beside))
            yield plus, minus


_DOUBLE_RMSE = "Double filters have higher RMSE than single"
_IMPROVES = "The analysis improves x"
_ESSENTIAL = "Online training is essential"
_LEFT_OPEN = "Left open by the paper: the second VAE beats subtracting the mean"
_FINETUNED = ["single_transfer"]
_TWO_VAES = ["double_clima"]
_CLAIMS = [
    # The circle has a fixed radius.
    _Claim("VAE filters and the ETKF have similar RMSE", _SIMILAR, _ETKF, _VAES, ["state", "angle"], score="rmse"),
    _Claim("VAE filters underestimate variability", _LESS, {"score": "truth_std"}, _VAES, score="std"),
    _Claim("The ETKF's radius varies by 0.17 ± 0.04", (0.13, 0.21), None, ["etkf"], ["radius"], score="std"),
    _Claim("VAE filters' radius varies by under 0.028", (-math.inf, 0.028), None, _VAES, ["radius"], score="std"),
    _Claim(_DOUBLE_RMSE, _MORE, _SINGLE_CLIMA, _TWO_VAES, score="rmse"),
    _Claim(_DOUBLE_RMSE, _MORE, {"filter": "single_transfer"}, ["double_transfer"], score="rmse"),
    _Claim(_IMPROVES, _LESS, _FORECAST, ["etkf", *_VAES], ["x"], score="rmse", stage="analysis"),
    _Claim(_IMPROVES, _MORE, _FORECAST, ["etkf", *_VAES], ["x"], score="correlation", stage="analysis"),
    _Claim("Single filters beat the ETKF", _LESS, _ETKF, _SINGLE, ["x", "y", "angle"]),
    _Claim("Double filters do not beat the ETKF", _MORE, _ETKF, _DOUBLE, ["state", "angle"]),
    _Claim("All VAE filters beat the ETKF in radius", _LESS, _ETKF, _VAES, ["radius"]),
    # The radius moves with the amplitude A.
    _Claim("A moving radius leaves the ETKF's x alone", _SIMILAR, _STILL, ["etkf"], ["x"], amplitude=0.2),
    _Claim("A moving radius harms the ETKF's y", _MORE, _STILL, ["etkf"], ["y"], amplitude=0.2),
    _Claim("A moving radius harms clima filters", _MORE, _STILL, _CLIMA, _ALL, amplitude=0.2),
    _Claim("A moving radius leaves transfer filters alone", _SIMILAR, _STILL, _TRANSFER, _ALL, amplitude=0.2),
    _Claim(_ESSENTIAL, _LESS, _SINGLE_CLIMA, _FINETUNED, ["state", "radius"], amplitude=0.2),
    _Claim(_ESSENTIAL, _LESS, {"filter": "double_clima"}, ["double_transfer"], ["state", "radius"], amplitude=0.2),
    _Claim("The ETKF depends little on A", _SIMILAR, _STILL, ["etkf"], amplitude=0.5),
    _Claim("Single clima worsens with A", _MORE, _STILL, ["single_clima"], _ALL, amplitude=0.5),
    _Claim("Single transfer is insensitive up to A = 0.3", _SIMILAR, _STILL, _FINETUNED, amplitude=0.3),
    _Claim("Single transfer worsens beyond A = 0.3", _MORE, {"amplitude": 0.3}, _FINETUNED, amplitude=0.5),
    _Claim("Single transfer stays below single clima", _LESS, _SINGLE_CLIMA, _FINETUNED, amplitude=0.5),
    # The observations' errors have the skewness λ.
    _Claim("Skewness harms the ETKF", _MORE, _GAUSSIAN, ["etkf"], _ALL, _MOST_SKEWED),
    _Claim("Skewness harms single clima", _MORE, _GAUSSIAN, ["single_clima"], skewnesses=_MOST_SKEWED),
    _Claim(
        "Skewness harms single clima less than the ETKF",
        _LESS,
        _GAUSSIAN,
        ["single_clima"],
        skewnesses=_MOST_SKEWED,
        beside="etkf",
    ),
    _Claim("Double clima ignores skewness", _SIMILAR, _GAUSSIAN, _TWO_VAES, skewnesses=_MOST_SKEWED),
    _Claim("Double beats single clima beyond λ = ±5", _LESS, _SINGLE_CLIMA, _TWO_VAES, skewnesses=_SKEWED),
    _Claim("The second VAE costs skill with Gaussian errors", _MORE, _SINGLE_CLIMA, _TWO_VAES),
    _Claim(_LEFT_OPEN, _LESS, {"filter": "single_clima_debiased"}, _TWO_VAES, skewnesses=_SKEWED),
    _Claim(_LEFT_OPEN, _LESS, {"filter": "etkf_debiased"}, _TWO_VAES, skewnesses=_SKEWED),
]


def verdict(interval: Interval, expected: tuple[float, float]) -> str:
    """Return the verdict on a claim, from the interval of its difference and the range that the claim expects.

    It is "reproduced" if the interval lies wholly inside the range, "contradicted" if it lies wholly outside, and else
    "inconclusive".
    """
    low = interval["low"]
    high = interval["high"]
    if low is None or high is None:
        return "inconclusive"
    if expected[0] < low and high < expected[1]:
        return "reproduced"
    return "contradicted" if high < expected[0] or low > expected[1] else "inconclusive"


def _in_words(low: float, high: float) -> str:
    """Return an expected range as text for the table."""
    if low == -math.inf:
        return f"< {high:g}"
    if high == math.inf:
        return f"> {low:g}"
    return f"from {low:.3f} to {high:.3f}"


def _judge(study: Study, claim: _Claim, added: list[_Score], subtracted: list[_Score]) -> dict[str, Any]:
    """Return the row of one of a claim's comparisons, with the paired difference, its interval and the verdict."""
    first = added[0]
    row: dict[str, Any] = {
        "claim": claim.text,
        "score": f"{first.score} {'position' if first.variable == 'state' else first.variable}",
        "difference": " − ".join([" + ".join(map(str, added)), *map(str, subtracted)]),
    }
    try:
        plus, minus = (sum(score.values(study) for score in side) for side in (added, subtracted))
    except KeyError:
        return row | {"expected": "", "mean": None, "low": None, "high": None, "verdict": "not run"}
    groups = study.entries[0].scores["climatology"].values
    margin = _SIMILAR_WITHIN * (mean_interval(minus + np.zeros(len(groups)), groups)["mean"] or 0)
    low, high = claim.expected or (-margin, margin)
    interval = mean_interval(np.asarray(plus - minus), groups)
    return row | {"expected": _in_words(low, high), **interval, "verdict": verdict(interval, (low, high))}


def judge_claims(study: Study) -> list[dict[str, Any]]:
    """Return a table row for each comparison in the claims. Those whose jobs are missing are marked "not run"."""
    return [_judge(study, claim, *sides) for claim in _CLAIMS for sides in claim.comparisons()]

"""Accumulate the statistics of one instrument's innovations, from which `ErrorVAE` learns its errors.

They pass from one analysis to the next in the filter's memory. Here d is a mean innovation or a leave-one-out residual,
and s² is the ensemble's variance of H(x), both in units of `error_std`. A score is the standardised pull of an
observation on the analysis. Every array has the replicate as its first axis.

What was learnt is finally summarised as a dataset, with warnings of the results that should not be trusted.
"""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.observations.error_models.correlation import BINS
from latentda.observations.error_models.equivalent import Mixture
from latentda.randomness import Streams
from latentda.settings import warn
from latentda.state.arrays import spaced_indices
from latentda.state.places import build_tree, wrap

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["InnovationStatistics", "LearntErrors", "summarise_learnt_errors"]

_KEPT = 12_000
_MOST_NEW = 6_000
_FOLLOWED = 1024
# Sums fade by e after this many innovations, or this many analyses if that is longer.
_FADING_INNOVATIONS = 8_000
_FADING_ANALYSES = 10
_LARGEST_SCORE = 3.0

_DEVIATIONS_TO_BELIEVE = 4.0

_POINTS = 121
_SPREADS = 64
_SHOWN_SHARE = 0.001
# A correlation of the scores from one analysis to the next gives a warning if it exceeds both this value and this many
# standard errors.
_PERSISTENT = 0.04
# Beyond these multiples of `error_std`, one analysis cannot tell whether the instrument or the model is at fault.
_LARGE_BIAS = 0.5
_LARGE_DEVIATION = 1.5


@dataclass
class InnovationStatistics:
    """Running sums and recent samples of one instrument's innovations.

    The sums decay, so that they follow an instrument that changes.

    Attributes:
        samples: A ring buffer of the latest (d, s²) after any whitening, shape (replicate, 2, slot).
        seen: The number of samples that the buffer has been given.
        sums: The sums of 1, d, d² − s² and `error_std`, each weighted by 1 / (1 + s²)², shape (replicate, 4).
        pairs: The sums of `pair_sums`, from which the errors' correlation is fitted.
        last: The score and up to three coordinates of some of the last analysis's observations, shape
            (replicate, observation, 4).
        echo: The sums of 1, e e′ and (e² + e′²) / 2, for a score e and the previous one e′ at the same place.
        held: The running share of an offset of all observations that stays in their residuals. If it is small, the
            analysis follows any offset, and the error's own cannot be learnt.
    """

    samples: NDArray
    seen: NDArray
    sums: NDArray
    pairs: NDArray
    last: NDArray
    echo: NDArray

    held: NDArray

    @classmethod
    def none(cls, stack: int) -> dict[str, NDArray]:
        """Return the fields by name for `stack` replicates that have seen no innovation yet."""
        shapes = {"seen": (), "sums": (4,), "pairs": (3, BINS), "echo": (3,)}
        zeros = {name: np.zeros((stack, *shape)) for name, shape in shapes.items()}
        last = np.full((stack, _FOLLOWED, 4), np.nan)
        return zeros | {"samples": np.zeros((stack, 2, _KEPT), np.float32), "last": last, "held": np.ones(stack)}

    @classmethod
    def of(cls, state: dict[str, NDArray]) -> "InnovationStatistics":
        """Build the evidence from a dictionary that holds its fields, and perhaps other arrays too."""
        return cls(**{field.name: state[field.name] for field in fields(cls)})

    @property
    def count(self) -> NDArray:
        """The number of samples that the ring buffer holds."""
        return self.seen.clip(max=_KEPT).astype(np.int64)

    @property
    def worth(self) -> NDArray:
        """The effective sample size: how many errors, seen directly, would tell as much of their variance."""
        return self.sums[:, 0]

    @property
    def bias(self) -> NDArray:
        """The estimated mean of the errors, which is 0 before any innovation."""
        return np.nan_to_num(self.sums[:, 1] / self.worth)

    @property
    def variance(self) -> NDArray:
        """The estimated variance of the errors, which is 1 before any innovation and at least 0.01."""
        return np.nan_to_num(self.sums[:, 2] / self.worth - self.bias**2, nan=1).clip(min=0.01)

    @property
    def persistence(self) -> NDArray:
        """The correlation of scores from one analysis to the next, which is 0 for a sound filter."""
        return self.echo[:, 1] / self.echo[:, 2]

    @property
    def doubt(self) -> NDArray:
        """The `persistence` beyond its sampling noise, from 0 to 1, which says how little to trust a learnt density.

        Errors that persist are a few draws that are seen many times.
        """
        noise = _DEVIATIONS_TO_BELIEVE / np.sqrt(self.echo[:, 0].clip(min=1))
        return (np.nan_to_num(self.persistence) - noise).clip(0, 1)

    @property
    def freedom(self) -> NDArray:
        """The share of a learnt offset to apply, which rises smoothly from 0 to 1 with `held`.

        It is below 1 where the analysis follows an offset of all observations, so that the learnt one does not drift.
        """
        return self.held**2 * (3 - 2 * self.held)

    def add_held(self, shares: NDArray) -> None:
        """Update `held` with the share of a common offset that stays in each new residual, shape (replicate, p)."""
        rate = np.where(self.seen > 0, 1 / _FADING_ANALYSES, 1)
        self.held = self.held + rate * (shares.mean(1).clip(0, 1) - self.held)

    def add_moments(self, innovations: NDArray, spread: NDArray, deviations: NDArray, pairs: NDArray | None) -> None:
        """Let the sums decay, and add one analysis's innovations to them.

        Args:
            innovations, spread: d and s² before any whitening, each of shape (replicate, p).
            deviations: The stated `error_std`, shape () or (p,).
            pairs: The `pair_sums` of these innovations, or None if no correlation is being learnt.
        """
        fading = np.exp(-min(innovations.shape[1] / _FADING_INNOVATIONS, 1 / _FADING_ANALYSES))
        terms = np.broadcast_arrays(1.0, innovations, np.square(innovations) - spread, deviations)
        self.sums = fading * self.sums + (np.stack(terms, 1) / np.square(1 + spread[:, None])).sum(-1)
        self.pairs = self.pairs if pairs is None else fading * self.pairs + pairs
        self.echo = fading * self.echo

    def add_samples(self, innovations: NDArray, spread: NDArray, active: NDArray, streams: Streams) -> None:
        """Put one analysis's innovations in the ring buffer.

        If they are too many, a random subset is taken, as their order may follow their values.

        Args:
            innovations, spread: d and s² after any whitening, each of shape (replicate, p).
            active: The mask (replicate,) of the replicates whose count of samples is to grow.
            streams: The source of random numbers.
        """
        new = np.stack([innovations, spread], 1)
        if (count := new.shape[2]) > _MOST_NEW:
            chosen = streams.draw(lambda rng: rng.choice(count, _MOST_NEW, replace=False))
            new = np.take_along_axis(new, chosen[:, None], 2)
        slots = (self.seen.astype(np.int64)[:, None] + np.arange(new.shape[2])) % _KEPT
        self.samples = self.samples.copy()
        np.put_along_axis(self.samples, slots[:, None], new, 2)
        self.seen = self.seen + new.shape[2] * active

    def draw(self, count: int, streams: Streams) -> tuple[NDArray, NDArray]:
        """Draw d and s² from the ring buffer with replacement, each of shape (replicate, count)."""
        slots = (streams.uniform(count) * self.count[:, None]).astype(np.int64)
        drawn = np.take_along_axis(self.samples, slots[:, None], 2)
        return drawn[:, 0], drawn[:, 1]

    def follow(self, scores: NDArray, points: NDArray | None, periods: NDArray | None, reach: float) -> None:
        """Pair each score of the last analysis with the nearest new one, add the pairs to `echo`, and keep new scores.

        Args:
            scores: This analysis's scores, shape (replicate, p).
            points: The observations' positions (p, dimension). With None, scores are paired by their index.
            periods: The domain's length along each axis, or None if none wraps.
            reach: The greatest distance between the two scores of a pair.
        """
        if points is None:
            points = np.arange(float(scores.shape[1]))[:, None]
            periods = None
            reach = 0.5
        periods = None if periods is None else periods[:3]
        placed = np.isfinite(points[:, :3]).all(1)
        points = wrap(points[placed, :3], periods)
        scores = scores[:, placed].clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        place = slice(1, 1 + points.shape[1])
        replicate, slot = np.nonzero(np.isfinite(self.last[..., : place.stop]).all(-1))
        if len(slot) and len(points):
            tree = build_tree(points, periods)
            _, nearest = tree.query(self.last[replicate, slot, place], distance_upper_bound=reach)
            found = nearest < len(points)
            before = self.last[replicate[found], slot[found], 0]
            now = scores[replicate[found], nearest[found]]
            terms = None, before * now, (before**2 + now**2) / 2
            self.echo = self.echo + np.stack([np.bincount(replicate[found], term, len(scores)) for term in terms], 1)
        kept = spaced_indices(len(points), _FOLLOWED)
        self.last = np.full_like(self.last, np.nan)
        self.last[:, : len(kept), 0] = scores[:, kept]
        self.last[:, : len(kept), place] = points[kept]


class LearntErrors(NamedTuple):
    """What each replicate has learnt of one instrument's errors.

    Attributes:
        evidence: The statistics of the innovations.
        mixture: The learnt density, in units of `error_std`.
        is_trained: Whether the innovations were enough to learn a density from, shape (replicate,).
        length: The errors' correlation length, shape (replicate,), with NaN where they are independent.
        is_unbiased: Whether the user trusts the errors to have a mean of 0.
        bias: The learnt mean of the errors in units of `error_std`, shape (replicate,).
    """

    evidence: InnovationStatistics
    mixture: Mixture
    is_trained: NDArray
    length: NDArray
    is_unbiased: bool

    bias: NDArray


def _curves(found: LearntErrors) -> dict[str, np.ndarray]:
    """Return the learnt density of the errors, the density of innovations that it implies, and their histogram.

    All are taken over all replicates, on an axis in units of `error_std`.
    """
    evidence = found.evidence
    own = [samples[:, :count] for samples, count in zip(evidence.samples, evidence.count, strict=True)]
    innovations, spread = np.concatenate(own, 1, dtype=float) if evidence.count.any() else np.zeros((2, 1))
    low, high = np.quantile(innovations, [_SHOWN_SHARE, 1 - _SHOWN_SHARE])
    edges = np.linspace(min(low, -4), max(high, 4), _POINTS + 1)
    axis = (edges[None, 1:] + edges[None, :-1]) / 2

    def density(variance: float) -> np.ndarray:
        return np.exp(found.mixture.log_terms(axis, np.full_like(axis, variance))).sum(-1).mean(0)

    typical = np.quantile(spread, (np.arange(_SPREADS) + 0.5) / _SPREADS)
    return {
        "error_axis": axis[0],
        "error_density": density(0.0),
        "innovation_density": np.mean([density(variance) for variance in typical], 0),
        "innovation_histogram": np.histogram(innovations, edges)[0] / len(innovations) / (edges[1] - edges[0]),
    }


def _numbers(found: LearntErrors) -> dict[str, NDArray]:
    """Return the dataset's variables that have one value for each replicate."""
    evidence = found.evidence
    return {
        "error_bias": 0 * evidence.bias if found.is_unbiased else found.bias,
        "error_deviation": np.sqrt(evidence.variance),
        "error_stated": evidence.sums[:, 3] / evidence.worth,
        "error_correlation_length": found.length,
        "error_persistence": evidence.persistence,
        "error_learnt": found.is_trained,
    }


def _warn(name: str, found: LearntErrors, enough: int) -> None:
    """Warn if an instrument's innovations are too few to learn from, or if the model's errors may pass for its own.

    An instrument's errors are new at each time, but what a forecast misses is still there at the next. So innovations
    that persist point to the model.
    """
    evidence = found.evidence
    pairs = evidence.echo[:, 0]
    if not found.is_trained.any():
        warn(
            f"the innovations of {name} are too few to learn its errors from, so the stated error is used. With the "
            f"analysis's spread they are worth {evidence.worth.max():.0f} errors, and {enough} are needed"
        )
        return
    persists = evidence.persistence > (_DEVIATIONS_TO_BELIEVE / np.sqrt(pairs)).clip(min=_PERSISTENT)
    remedy = "raise the inflation or make it adaptive, and name the quantities that you trust in errors.unbiased"
    if persists.any():
        warn(
            f"the innovations of {name} persist from one analysis to the next in {persists.sum()} of {len(persists)} "
            f"replicates (correlation {evidence.persistence[persists].mean():.2f}), so a bias of the model or too "
            f"little spread is being learnt as the instrument's error: {remedy}"
        )
    numbers = _numbers(found)
    is_large = (np.abs(numbers["error_bias"]) > _LARGE_BIAS) | (numbers["error_deviation"] > _LARGE_DEVIATION)
    if (is_large & (pairs < enough)).any():
        warn(
            f"{name} is learnt to have a bias of {numbers['error_bias'].mean():.2g} and a deviation of "
            f"{numbers['error_deviation'].mean():.2g} times its error_std. With no earlier analyses at the same "
            "places, that cannot be told from a bias of the model or too little spread. "
            f"If it may be either, {remedy}"
        )


def summarise_learnt_errors(findings: dict[str, LearntErrors], enough: int) -> "xr.Dataset":
    """Return the learnt errors of all instruments as a dataset, and warn of those that should not be trusted.

    Args:
        findings: What was learnt, by the instrument's name.
        enough: The effective number of errors that is needed to learn a density.

    Returns:
        Numbers (replicate, quantity) and curves (quantity, error_bin). `error_stated` is the mean `error_std`, and the
        bias, the deviation and the curves are in units of it.
    """
    import xarray as xr

    parts = []
    for name, found in findings.items():
        _warn(name, found, enough)
        arrays = {key: ("replicate", values) for key, values in _numbers(found).items()}
        parts.append(xr.Dataset(arrays | {key: ("error_bin", values) for key, values in _curves(found).items()}))
    return xr.concat(parts, "quantity").assign_coords(quantity=list(findings)).transpose("replicate", ...)

"""The error VAE as an innovation map."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pydantic
import torch
import xarray as xr
from numpy.typing import NDArray

from latentda.arrays import moments_of, quietly
from latentda.learning.error_networks import ErrorNetworks, ErrorStep
from latentda.memory import Memory
from latentda.observations.error_models.base import AnalysisContext
from latentda.observations.error_models.correlation import fit_correlation, pair_sums, rescaled
from latentda.observations.error_models.equivalent import Equivalent, of_mixture
from latentda.observations.error_models.evidence import Evidence
from latentda.observations.error_models.findings import Findings, describe
from latentda.observations.error_models.mixture import Mixture
from latentda.observations.error_models.stated import ErrorModel, Group, Learnt, Length, Modelled, whitened
from latentda.randomness import Streams
from latentda.settings import InputError, Label, warn
from latentda.trainers import run_trainer

__all__ = ["ENOUGH", "ErrorVAE"]

# In errors seen directly. With fewer, the stated error is used.
ENOUGH = 300
_BATCH = 256
# The first fit takes a step for every few innovations. Later ones take a step for every `_NEW_PER_STEP` new ones.
_FIRST_STEPS = 100
_MOST_FIRST_STEPS = 1200
_INNOVATIONS_PER_FIRST_STEP = 4
_FEWEST_STEPS = 2
_MOST_STEPS = 100
_NEW_PER_STEP = 20
# The last node's Gaussian would take an innovation beyond it for a precise one, so a broad one stands behind it.
_BROAD_WEIGHT = 1e-4
_BROAD_VARIANCE = 16.0


def _with_broad_tail(mixture: Mixture) -> Mixture:
    mean, variance = mixture.moments()
    weights = np.append((1 - _BROAD_WEIGHT) * mixture.weights, _BROAD_WEIGHT)
    return Mixture(
        weights, np.hstack([mixture.means, mean]), np.hstack([mixture.variances, _BROAD_VARIANCE * variance])
    )


def _parts(state: dict[str, NDArray]) -> tuple[ErrorNetworks, Evidence]:
    return ErrorNetworks(state), Evidence.of(state)


def _steps(evidence: Evidence, counts: NDArray, streams: Streams) -> Iterator[ErrorStep]:
    """`counts` (replicate,) says how many steps each takes."""
    for index in range(int(counts.max())):
        arrays = *evidence.draw(_BATCH, streams), streams.normal(_BATCH).astype(np.float32), index < counts
        yield ErrorStep(*map(torch.from_numpy, arrays))


class ErrorVAE(ErrorNetworks, ErrorModel):
    """Learn each quantity's error density from the innovations, and assimilate with it. It is told only the deviation.

    In a cycled run it is fine-tuned at every analysis. A lone analysis learns from its own innovations, if they are
    enough. What is learnt travels with the run, and this object stays as it is.

    Args:
        correlation: The length L of a correlation exp(−r / L) between one quantity's errors, or "learn".
        unbiased: The quantities whose errors are trusted to have mean 0, or True for all. A model's bias looks like
            an instrument's, so name at least one if the model may have any.
    """

    @pydantic.validate_call
    def __init__(
        self, correlation: Length | Literal["learn"] | None = None, unbiased: Sequence[Label] | bool = False
    ) -> None:
        super().__init__()
        self.correlation = correlation
        self.unbiased = unbiased
        self.start: Learnt = {}

    def __repr__(self) -> str:
        return f"ErrorVAE(correlation={self.correlation!r}, unbiased={self.unbiased!r})"

    def start_from(self, learnt: Learnt, factor: float, source: str) -> None:
        """Begin every run with what one replicate has learnt, whose distances are `factor` times ours."""
        if not learnt:
            raise InputError(f"{source} holds no learnt errors: make it with `latentda train network=errors`")
        fresh = self.untrained(1) | Evidence.none(1)
        for name, parts in learnt.items():
            for part, values in fresh.items():
                if part not in parts or parts[part].shape != values.shape:
                    raise InputError(f"{source} is damaged: errors/{name}/{part} is missing, or of another shape")
            self.start[name] = parts | {"pairs": rescaled(parts["pairs"], factor), "last": fresh["last"]}

    def _is_unbiased(self, name: str) -> bool:
        return self.unbiased if isinstance(self.unbiased, bool) else name in self.unbiased

    def _recall(self, name: str, learnt: Learnt, stack: int) -> dict[str, NDArray]:
        """A replicate that has not met this quantity has NaN in the memory, and takes the `start` or nothing."""
        known = learnt.get(name, {})
        if known and np.isfinite(known["seen"]).all():
            return known
        start = self.start.get(name, {})
        fresh = self.untrained(stack) | Evidence.none(stack)
        state = {key: np.broadcast_to(start.get(key, one), one.shape).copy() for key, one in fresh.items()}
        for key, value in known.items():
            has_met = np.isfinite(known["seen"])
            state[key][has_met] = value[has_met]
        return state

    def _whitening(self, group: Group, evidence: Evidence, learns: bool) -> Any:
        """The matrix, if there is any correlation. This also takes in the moments of the innovations."""
        neighbours = group.neighbours() if self.correlation == "learn" else None
        if learns:
            pairs = pair_sums(neighbours, group.innovations) if neighbours else None
            evidence.add_moments(*moments_of(group.innovations), group.error.deviations, pairs)
        if neighbours is None:
            return self.stated_whitening(group)
        found = fit_correlation(evidence.pairs, evidence.variance)
        return neighbours.whitening(found) if found.share.any() else None

    def fit(
        self, networks: ErrorNetworks, evidence: Evidence, counts: NDArray, streams: Streams, **options: Any
    ) -> None:
        """A long fit gets its own Trainer. A few steps are part of the step of the loop that is running."""
        steps = _steps(evidence, counts, streams)
        if counts.max() > _MOST_STEPS:
            run_trainer(networks, steps, limit_train_batches=int(counts.max()), **options)
            return
        for step in steps:
            networks.training_step(step)

    def _step_counts(self, networks: ErrorNetworks, evidence: Evidence, new: int) -> NDArray:
        first = (evidence.count // _INNOVATIONS_PER_FIRST_STEP).clip(_FIRST_STEPS, _MOST_FIRST_STEPS)
        later = min(max(_FEWEST_STEPS, new // _NEW_PER_STEP), _MOST_STEPS)
        return np.where(networks.is_trained, later, first * (evidence.worth >= ENOUGH))

    @quietly
    def model(
        self, group: Group, context: AnalysisContext, learnt: Learnt, failed: NDArray, fits: bool = True
    ) -> Modelled:
        """With `fits` false it only gathers the evidence."""
        stack = len(group.innovations)
        streams = context.streams.child("errors", group.name)
        is_unbiased = self._is_unbiased(group.name)
        networks, evidence = _parts(self._recall(group.name, learnt, stack))
        whitening = self._whitening(group, evidence, context.learns)
        mean, spread = moments_of(whitened(whitening, group.innovations))
        # Whitening leaves each residual a share of the bias, so it is taken out first. A trusted instrument's is the
        # model's: its density is learnt without it, and the analysis gets to correct it.
        bias = evidence.bias * (evidence.worth >= ENOUGH) * (is_unbiased or self.correlation is not None)
        centred = mean - whitened(whitening, bias[:, None, None].repeat(mean.shape[1], 2))[:, 0]
        innovations = mean if is_unbiased else centred
        if context.learns:
            is_settled = evidence.worth >= (ENOUGH if is_unbiased or self.correlation is not None else 0)
            evidence.add_samples(centred, spread, is_settled, streams.child("kept"))
            if fits:
                self.fit(networks, evidence, self._step_counts(networks, evidence, mean.shape[1]), streams)
        found = of_mixture(_with_broad_tail(networks.mixture()), innovations, spread)
        broken = ~np.isfinite(found.precision * found.innovation).all(1)
        failed |= broken
        found = found.where((networks.is_trained & ~broken)[:, None], Equivalent.stated(innovations))
        if context.learns:
            scores = found.innovation / (1 / found.precision + spread) * np.sqrt(evidence.variance[:, None] + spread)
            evidence.follow(scores, group.points, group.periods, group.reach)
            learnt[group.name] = networks.arrays() | vars(evidence)
            if broken.any():
                afresh = self.untrained(stack) | Evidence.none(stack)
                for key, values in afresh.items():
                    values[~broken] = learnt[group.name][key][~broken]
                learnt[group.name] = afresh
        return Modelled(whitening, found.precision, found.innovation - mean)

    def refitted(self, learnt: Learnt, steps: int, streams: Streams, **options: Any) -> Learnt:
        """After a long fit to each quantity's evidence, where that is enough."""
        fitted = {}
        for name in sorted(learnt):
            networks, evidence = _parts(learnt[name])
            self.fit(networks, evidence, steps * (evidence.worth >= ENOUGH), streams.child(name), **options)
            fitted[name] = learnt[name] | networks.arrays()
        return fitted

    @quietly
    def learnt(self, memory: Memory) -> xr.Dataset | None:
        names = sorted(memory.errors)
        if not isinstance(self.unbiased, bool) and (unknown := set(self.unbiased) - set(names)):
            warn(f"unbiased names {', '.join(sorted(unknown))}, but the quantities are {', '.join(names)}")
        findings = {}
        for name in names:
            networks, evidence = _parts(self._recall(name, memory.errors, len(memory.errors[name]["seen"])))
            correlation = fit_correlation(evidence.pairs, evidence.variance)
            length = np.where(correlation.share > 0, correlation.length, math.nan)
            if isinstance(self.correlation, float):
                length = np.full_like(length, self.correlation)
            findings[name] = Findings(
                evidence, networks.mixture(), networks.is_trained, length, self._is_unbiased(name)
            )
        return describe(findings, ENOUGH) if findings else None

"""Describe the observing system of a twin experiment: what it observes of the truth, when, and with which errors."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from latentda.observations.distributions import (
    MAX_SKEWNESS,
    Contaminated,
    ErrorDistribution,
    SkewNormal,
    StudentT,
    as_error,
)
from latentda.observations.operators import as_operator
from latentda.randomness import Streams
from latentda.settings import InputError, Names, number, settings, whole
from latentda.state.description import State
from latentda.state.lengths import Length

__all__ = ["MAX_STEPS", "Observing"]

MAX_STEPS = 10**7


@settings
class Sample:
    """A set of `count` random cells, at each of which all `variables` are observed with errors of deviation `std`."""

    variables: Names
    count: Annotated[int, whole(1, 10**7)]
    std: Annotated[float, number(1e-12, 1e12)]


@settings
class Observing:
    """The observing system of a twin experiment, which says how observations are drawn from the truth.

    Attributes:
        operator: H: a function of one state on arrays or tensors, which may also take `t`, the model step;
            a list of indices into the flattened state; or None for the whole state.
        std, skewness: The error: a skew normal with its mode at 0, which is Gaussian for skewness 0.
        error: Any other error, in place of `std` and `skewness`: standard deviations, a covariance,
            or a latentda, scipy or torch distribution.
        every: Steps between observations.
        times: Irregular observation steps, in place of `every`.
        missing: Probability that any one observation is absent. All replicates share the gaps.
        positions: Where the observations lie, for localisation with a function as operator.
        vectorised: The operator takes rows of states and keeps them apart, which is faster.
        samples: For a model of fields, in place of `operator` and `std`: a list of {"variables", "count", "std"}.
            Every time and replicate observes that many cells, drawn anew at random.
        degrees: Student's t with this many degrees of freedom, in place of the skew normal.
        contamination, clean: In place of the skew normal, a Gaussian of `clean` times `std`, from which an exponential
            draw is subtracted in the share `contamination` of the cases.
        correlation: The length L of a correlation exp(−r / L) among one field's errors. Filters are not told of it.
        understated: The errors are this many times as large as the filters are told.
    """

    operator: Any = None
    std: Annotated[float, number(1e-12, 1e12)] = 0.1
    skewness: Annotated[float, number(-MAX_SKEWNESS, MAX_SKEWNESS)] = 0.0
    error: Any = None
    every: Annotated[int, whole(1, MAX_STEPS)] = 10
    times: Sequence[Annotated[int, whole(1, MAX_STEPS)]] | None = None
    missing: Annotated[float, number(0, 1)] = 0.0
    positions: Any = None
    vectorised: bool = False
    samples: Sequence[Sample] = ()
    degrees: Annotated[float, number(2.001, 1e6)] | None = None
    contamination: Annotated[float, number(0, 0.999)] = 0.0
    clean: Annotated[float, number(0.001, 0.999)] = 0.4
    correlation: Length | None = None
    understated: Annotated[float, number(1e-6, 1e6)] = 1.0

    def __post_init__(self) -> None:
        if self.times is not None and any(later <= earlier for earlier, later in pairwise(self.times)):
            raise InputError("times must increase")
        if sum(map(bool, (self.skewness, self.degrees, self.contamination, self.error is not None))) > 1:
            raise InputError("give only one of skewness, degrees, contamination and error")
        if self.samples and (self.operator is not None or self.error is not None or self.positions is not None):
            raise InputError("samples takes the place of operator, error and positions")
        _ = as_operator(self.operator), self.distribution

    @cached_property
    def distribution(self) -> ErrorDistribution:
        """The distribution of the errors."""
        if self.error is not None:
            return as_error(self.error)
        counts = [sample.count * len(sample.variables) for sample in self.samples]
        std = np.repeat([sample.std for sample in self.samples], counts) if self.samples else self.std
        if self.degrees:
            return StudentT(std, self.degrees)
        return (
            Contaminated(std, self.contamination, self.clean) if self.contamination else SkewNormal(std, self.skewness)
        )

    def draw_entries(self, state: State, times: int, streams: Streams) -> NDArray:
        """Draw the entries of the state that `samples` observes at so many `times`, shape (replicate, time, p)."""
        choices = []
        for sample in self.samples:
            if unknown := set(sample.variables) - set(state.names):
                raise InputError(f"samples names {', '.join(unknown)}, but the fields are {', '.join(state.names)}")
            entries = [state.field(np.arange(state.size, dtype=float), name).ravel() for name in sample.variables]
            together = np.stack(entries)[:, np.isfinite(entries).all(0)].astype(np.int64)
            if sample.count > together.shape[1]:
                raise InputError(f"samples asks for {sample.count} cells, and there are {together.shape[1]}")
            choices.append((together, sample.count))

        def one_time(rng: np.random.Generator) -> np.ndarray:
            return np.concatenate([rng.choice(cells, count, False, axis=1).ravel() for cells, count in choices])

        return streams.draw(lambda rng: np.stack([one_time(rng) for _ in range(times)]))

    def steps(self, last: int) -> Sequence[int]:
        """Return the model steps at which there are observations, up to and including `last`."""
        if self.times is None:
            return range(self.every, last + 1, self.every)
        return [step for step in self.times if step <= last]

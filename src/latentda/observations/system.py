"""When and how a twin experiment observes its truth."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any

from latentda.observations.errors import MAX_SKEWNESS, ErrorDistribution, SkewNormal
from latentda.observations.foreign import as_error
from latentda.observations.operators import as_operator
from latentda.settings import InputError, number, settings, whole

__all__ = ["MAX_STEPS", "Observing"]

MAX_STEPS = 10**7


@settings
class Observing:
    """An observing system.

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

    def __post_init__(self) -> None:
        if self.times is not None and any(later <= earlier for earlier, later in pairwise(self.times)):
            raise InputError("times must increase")
        if self.error is not None and self.skewness:
            raise InputError("skewness must be 0 when error is given")
        _ = as_operator(self.operator), self.distribution

    @cached_property
    def distribution(self) -> ErrorDistribution:
        """The distribution of the errors."""
        return SkewNormal(self.std, self.skewness) if self.error is None else as_error(self.error)

    def steps(self, last: int) -> Sequence[int]:
        """The observation steps up to `last`."""
        if self.times is None:
            return range(self.every, last + 1, self.every)
        return [step for step in self.times if step <= last]

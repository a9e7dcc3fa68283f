"""What every innovation map takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams

if TYPE_CHECKING:
    import xarray as xr


__all__ = ["AnalysisContext", "Blend", "InnovationMap", "Mapped", "Memory", "WhitenedInnovations"]

# What a filter carries from one analysis to the next. Each tensor has the replicate as its first axis.
Memory = dict[str, Tensor]


class Blend(NamedTuple):
    """M members followed by K extra ones, as one ensemble whose covariance is α P_members + β B Bᵀ / K.

    Attributes:
        members, members_weight, weight: M, α, and β of shape (replicate,).
    """

    members: int
    members_weight: float
    weight: Tensor

    def _factors(self, count: int) -> Tensor:
        """On each one's anomaly, shape (replicate, M + K, 1)."""
        extra = count - self.members
        own = torch.full_like(self.weight, self.members_weight / max(1, self.members - 1))
        squares = torch.cat([own[:, None].expand(-1, self.members), self.weight[:, None].expand(-1, extra) / extra], 1)
        return ((count - 1) * squares).sqrt()[..., None]

    def blended(self, values: Tensor) -> Tensor:
        """(replicate, M + K, any). Each kind is taken about its own mean, and the result lies about the members'."""
        own, extra = values[:, : self.members], values[:, self.members :]
        mean = own.mean(1, keepdim=True)
        spread = torch.cat([own - mean, extra - extra.mean(1, keepdim=True)], 1)
        return spread.mul_(self._factors(values.shape[1])).add_(mean)

    def unblended(self, increments: Tensor) -> Tensor:
        """What a transform added to `blended` values, as what to add to the values."""
        shift = increments.mean(1, keepdim=True)
        return (increments - shift).div_(self._factors(increments.shape[1])).add_(shift)


class WhitenedInnovations(NamedTuple):
    """Innovations (replicate, member, p), ready for the transform.

    Attributes:
        perturbed: D_K, shape (replicate, K, p), if all of C is to come from it. If not, R is the identity.
        blend: How the innovations of extra members were weighted, if there are any.
    """

    innovations: Tensor
    perturbed: Tensor | None
    diagnostics: dict[str, Tensor]
    blend: Blend | None = None


class AnalysisContext(NamedTuple):
    """The analysis in which a map is used.

    Attributes:
        first: The state map's VAE, if there is one.
        learns: False only asks what the map would make of these innovations.
    """

    streams: Streams
    memory: Memory
    is_local: bool
    first: Any = None
    learns: bool = True


class Mapped(NamedTuple):
    """The map of one analysis, for each round's y − H(x); and the memory with what it has learnt."""

    misfit: Callable[[Tensor], WhitenedInnovations]
    memory: Memory


class InnovationMap(ABC):
    """The space in which a filter measures the misfit.

    Attributes:
        takes_mean: Whether it deals with the error's mean itself, whatever the filter's `debias` says.
    """

    takes_mean: ClassVar[bool] = False

    @abstractmethod
    def begin(self, innovations: Tensor, observation: ObservationSet, setting: AnalysisContext) -> Mapped:
        """From the first round's y − H(x), shape (replicate, member, p)."""

    def check(self, observation: ObservationSet) -> None:
        """Refuse observations that it cannot map."""
        del observation

    def check_combination(self, local: bool, iterations: int) -> None:
        """Refuse a filter in which it has no meaning."""
        del local, iterations

    def learnt(self, memory: Memory) -> "xr.Dataset | None":
        """What it has learnt of the errors, after warning of what should not be trusted."""
        return None

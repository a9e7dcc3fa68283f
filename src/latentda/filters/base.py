"""What every filter takes and returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Literal, Self

from torch import Tensor

from latentda.observations.observation import Observation
from latentda.randomness import Streams
from latentda.settings import settings
from latentda.vae.dense import DenseVAE

__all__ = ["Analysis", "Criterion", "Filter", "NoDA"]

Criterion = Literal["skill", "reconstruction"]


@dataclass(frozen=True)
class Analysis:
    """The outcome of one analysis. Every tensor has the replicate as its first axis.

    Attributes:
        ensemble: Shape (replicate, member, state).
        latents: The latent ensembles before and after, if there are any.
        diagnostics: One number per replicate. Names that start with `failed_` count faults.
        memory: What the filter wants back at its next analysis.
    """

    ensemble: Tensor
    latents: tuple[Tensor, Tensor] | None = None
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    memory: Tensor | None = None


class Filter(ABC):
    """An immutable analysis step. Replicates never affect each other."""

    @abstractmethod
    def analyse(
        self, forecast: Tensor, observation: Observation, streams: Streams, memory: Tensor | None = None
    ) -> Analysis:
        """Update a finite float64 forecast (replicate, member, state) with at least one observation."""

    def check(self, observation: Observation) -> None:
        """Refuse, before any work, observations that this filter cannot use."""
        del observation

    def wanted_vae(self) -> Criterion | None:
        """How to choose the climatology VAE that this filter still lacks, if it lacks one."""
        return None

    def with_vae(self, vae: DenseVAE) -> Self:
        """A copy that uses this VAE."""
        return self


@settings
class NoDA(Filter):
    """Leave the forecast as it is."""

    def analyse(
        self, forecast: Tensor, observation: Observation, streams: Streams, memory: Tensor | None = None
    ) -> Analysis:
        return Analysis(forecast)

"""The settings of fits, which a filter can hold without importing torch."""

import math
from typing import Annotated, Literal

import pydantic

from latentda.settings import number, settings, whole
from latentda.threads import limit_threads

__all__ = ["HALO", "Accelerator", "AnomalyNetwork", "Computing", "Schedule"]


# How many cells away a moved anomaly depends on the stored one and on the forecasts, along a line at most.
HALO = 16


def _available(accelerator: str) -> str:
    if accelerator == "cuda":
        import torch

        if not torch.cuda.is_available():
            raise ValueError("must be cpu, as torch finds no GPU")
    return accelerator


# Apple's mps is left out because it has no float64.
Accelerator = Annotated[Literal["cpu", "cuda"], pydantic.AfterValidator(_available)]


@settings
class Schedule:
    """Adam with cosine decay of the rate, and γ = gamma_start · exp(−gamma_decay · epoch).

    The defaults suit fine-tuning.

    Attributes:
        epochs: 0 turns fine-tuning off.
        batch_size: None takes all samples in each step.
        clip: Largest gradient norm of any one replicate.
        accelerator: Where Lightning runs the fit.
        rate: Adam's first.
        gamma_start, gamma_decay: Of γ, the weight that anneals the decoder's variance.
    """

    epochs: Annotated[int, whole(0, 10**6)] = 50
    batch_size: Annotated[int, whole(1, 10**6)] | None = None
    rate: Annotated[float, number(0, 10**6)] = 1e-4
    gamma_decay: Annotated[float, number(0, 100)] = 0.06
    clip: Annotated[float, number(1e-6, 1e30)] = 10.0
    accelerator: Accelerator = "cpu"
    gamma_start: Annotated[float, number(0, 1)] = 1.0


@settings
class AnomalyNetwork:
    """The anomaly VAE's sizes, and its fit.

    Attributes:
        latent_size: Latent channels, at full resolution. None is half as many as there are variables and layers.
        steps, rate: Of Adam, on the ELBO.
        analysis_steps: Those that follow, on the error of trial analyses and at twice the rate.
        half_width: Of the localisation in those analyses, in cells.
        width: Features in each hidden layer.
        accelerator: Where Lightning runs the fit.
    """

    width: Annotated[int, whole(1, 1024)] = 16
    latent_size: Annotated[int, whole(1, 1024)] | None = None
    steps: Annotated[int, whole(1, 10**7)] = 1000
    rate: Annotated[float, number(0, 1)] = 3e-3
    accelerator: Accelerator = "cpu"
    analysis_steps: Annotated[int, whole(0, 10**7)] = 1200
    half_width: Annotated[float, number(0.5, 1000)] = 6.0

    def elbo_stops(self) -> set[int]:
        return {math.ceil(self.steps / 2), self.steps}

    def stops(self) -> set[int]:
        """After how many steps of both kinds the VAE is judged by skill."""
        return {0, *self.elbo_stops(), self.steps + self.analysis_steps}


@settings
class Computing:
    """The `trainer` keys of every command.

    Attributes:
        accelerator: `cpu` or `cuda`, for the fits only. GPUs are untested.
        threads: None is all cores, or this job's share under a launcher.
        progress: Show progress bars.
    """

    accelerator: Accelerator = "cpu"
    threads: Annotated[int, whole(1, 1024)] | None = None
    progress: bool = True

    def set_threads(self) -> None:
        if self.threads:
            limit_threads(self.threads)

"""The settings of the anomaly VAE, which a filter can hold without importing Lightning."""

import math
from typing import Annotated

from latentda.devices import Accelerator
from latentda.settings import number, settings, whole

__all__ = ["HALO", "AnomalyNetwork"]

# How many cells away a moved anomaly depends on the stored one and on the forecasts, along a line at most.
HALO = 16


@settings
class AnomalyNetwork:
    """The anomaly VAE's sizes, and its fit.

    Attributes:
        latent_size: Latent channels, at full resolution. None is half as many as there are variables and layers.
        steps, rate: Of Adam, on the ELBO.
        analysis_steps: Those that follow, on the error of trial analyses and at twice the rate.
        half_width: Of the localisation in those analyses, in cells.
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

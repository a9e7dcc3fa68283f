"""The settings of the anomaly VAE, which a filter can hold without importing Lightning."""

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
        steps, rate: Of Adam. The VAE is judged by skill at the start, at a quarter, at half and at the end.
    """

    width: Annotated[int, whole(1, 1024)] = 16
    latent_size: Annotated[int, whole(1, 1024)] | None = None
    steps: Annotated[int, whole(1, 10**7)] = 2000
    rate: Annotated[float, number(0, 1)] = 3e-3
    accelerator: Accelerator = "cpu"

    def stops(self) -> set[int]:
        return {self.steps // 4, self.steps // 2, self.steps}

"""A short spelling of the local, iterated `ETKF` for fields."""

from dataclasses import fields, replace
from typing import Any, Self

from latentda.filters.base import Analysis, Filter
from latentda.filters.ensemble import Ensemble
from latentda.filters.etkf import ETKF, Inflation, Iterations, Relaxation
from latentda.filters.hybrid import Anomalies
from latentda.filters.localisation import Localisation
from latentda.filters.maps.base import StateMap
from latentda.fits import Schedule
from latentda.memory import Memory
from latentda.observations.error_models.base import InnovationMap
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, settings

__all__ = ["LatentLETKF"]


class _LocalUnlessDense(ETKF):
    """A perceptron's latents lie nowhere, so it takes the localisation away."""

    def with_vae(self, vae: Any) -> Self:
        from latentda.learning.dense import DenseVAE

        filter = super().with_vae(vae)
        return replace(filter, localisation=None) if isinstance(vae, DenseVAE) else filter


@settings
class LatentLETKF(Filter):
    """`ETKF(ResidualMap(vae), debias=True, localisation=..., iterations=4, prior_inflation=1.1)`.

    A perceptron's latents lie nowhere, so with one the whole update is global. See `ETKF` for the other settings.

    Attributes:
        vae: A trained VAE. `run_twin` trains one if there is none.
        inflation: A short name for `prior_inflation`, which takes its place if it is given.
        state_map: Another map in place of `ResidualMap(vae)`. `LogitMap()` gives the same filter with no network.
    """

    vae: Any = None
    localisation: Localisation = Localisation()
    iterations: Iterations = 4
    inflation: Inflation = 1.1
    finetune: Schedule | None = None
    relaxation: Relaxation = 0.0
    prior_inflation: Inflation | None = None
    posterior_inflation: Inflation = 1.0
    state_map: StateMap | None = None
    constraints: bool = True
    adaptive_inflation: bool = False
    innovation_map: InnovationMap | None = None
    half_gain: bool = False
    extra: Anomalies | None = None

    def __post_init__(self) -> None:
        if self.vae is not None and self.state_map is not None:
            raise InputError("give a vae or a state_map, not both")
        self.expanded()

    def expanded(self) -> ETKF:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        vae = parts.pop("vae")
        short_inflation = parts.pop("inflation")
        parts |= {"debias": True, "prior_inflation": self.prior_inflation or short_inflation}
        if self.state_map is not None:
            return ETKF(**parts)
        from latentda.learning.maps.states import ResidualMap

        parts["state_map"] = ResidualMap()
        return _LocalUnlessDense(**parts).with_vae(vae)

    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        return self.expanded().analyse(prior, observation, streams, memory)

"""The ensemble transform Kalman filter between a state map and an innovation map."""

from typing import Annotated, ClassVar

import torch
from torch import Tensor

from latentda.filters.base import Analysis, Criterion
from latentda.filters.innovation_maps import SampledInnovations, SecondVAE
from latentda.filters.localisation import Localisation
from latentda.filters.state_maps import MappedFilter
from latentda.filters.transform import anomalies, exact_transform, rotate
from latentda.observations.observation import Observation
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings

__all__ = ["ETKF"]


@settings
class ETKF(MappedFilter):
    """With no arguments, the plain ETKF. The paper's filters and the LETKF are other choices of its parts.

    Attributes:
        innovation_map: None uses the exact C = Y Yᵀ / (M − 1) + R.
        debias: Subtract the error's mean from the innovations.
        inflation: Factor on the analysis anomalies.
        rotate: Apply a mean-preserving random rotation to the analysis.
        localisation: Analyse each state variable apart, which makes this the LETKF.
    """

    innovation_map: SampledInnovations | None = None
    debias: bool = False
    inflation: Annotated[float, number(0.1, 10)] = 1.0
    rotate: bool = False
    localisation: Localisation | None = None
    criterion: ClassVar[Criterion] = "skill"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.localisation and (self.state_map or self.innovation_map):
            raise InputError("localisation cannot be combined with a state_map or an innovation_map")
        if self.debias and isinstance(self.innovation_map, SecondVAE):
            raise InputError("debias must be false with a second VAE, which removes the bias itself")

    def check(self, observation: Observation) -> None:
        observation.error.whiten(observation.values)
        if self.localisation:
            self.localisation.geometry(observation)

    @torch.no_grad()
    def analyse(
        self, forecast: Tensor, observation: Observation, streams: Streams, memory: Tensor | None = None
    ) -> Analysis:
        encoded, error = self.encode(forecast, streams), observation.error
        innovations = observation.innovations(forecast) - (error.mean if self.debias else 0)
        diagnostics: dict[str, Tensor] = {}
        if self.localisation:
            geometry = self.localisation.geometry(observation)
            members = self.localisation.update(forecast[..., None], geometry.state, error.whiten(innovations), geometry)
            members = members[..., 0]
        elif self.innovation_map:
            transform, diagnostics = self.innovation_map.transform(innovations, error, encoded.vae, streams)
            members = transform.apply(encoded.latents)
        else:
            members = exact_transform(error.whiten(innovations)).apply(encoded.latents)
        if self.inflation != 1:
            members = members + (self.inflation - 1) * anomalies(members)
        if self.rotate:
            members = rotate(members, streams)
        latents = (encoded.latents, members) if self.state_map else None
        return Analysis(encoded.decode(members), latents, encoded.diagnostics | diagnostics)

"""Filters that weight by the true likelihood, and so can keep several modes."""

from typing import Annotated, ClassVar

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from latentda.filters.base import Analysis, Criterion, Filter
from latentda.filters.importance import likelihood_weights, resample
from latentda.filters.maps.base import MappedFilter, StateMap
from latentda.filters.solvers.transform import anomalies, eigh
from latentda.filters.vae_maps import VAEMap
from latentda.observations.error_models.base import Memory
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.sampling import read_samples
from latentda.settings import number, settings, whole
from latentda.state.enforcing import Tally, constrain

__all__ = ["LatentResampling", "ParticleFilter"]


@settings
class LatentResampling(MappedFilter):
    """Draw candidates around each member in latent space, decode them, weight them, and keep M.

    Attributes:
        candidates: Per member. The model never runs them.
        neighbour, bandwidth, floor: A member's Gaussian kernel has the width
            bandwidth · (distance to its neighbour-th nearest member) + floor. In several dimensions the
            first term follows the ensemble's covariance, so that a thin cloud stays thin.
        min_effective: The likelihood is tempered to keep min_effective · M effective samples.
        constraints: Apply those that the model or the state declares. If false, only each variable's bounds.
    """

    state_map: StateMap | None = VAEMap(sample=False)
    candidates: Annotated[int, whole(1, 1024)] = 32
    neighbour: Annotated[int, whole(1, 1024)] = 7
    bandwidth: Annotated[float, number(0, 100)] = 0.7
    floor: Annotated[float, number(0, 100)] = 0.03
    min_effective: Annotated[float, number(0, 1)] = 0.1
    constraints: bool = True
    criterion: ClassVar[Criterion] = "reconstruction"

    @torch.no_grad()
    def analyse(
        self, forecast: Tensor, observation: ObservationSet, streams: Streams, memory: Memory | None = None
    ) -> Analysis:
        encoded, members = self.encode(forecast, observation.state, streams), forecast.shape[1]
        spread = anomalies(encoded.latents)
        variances, axes = eigh(spread.mT @ spread / (members - 1))
        deviations = variances.clamp(min=0).sqrt()[:, None]
        whitened = spread @ axes / deviations.clamp(min=1e-6 * deviations[..., -1:])
        distances = _neighbour_distance(whitened, min(self.neighbour, members - 1))
        widths = self.bandwidth * distances * deviations + self.floor
        noise = widths[:, :, None] * streams.normal(members, self.candidates, spread.shape[-1])
        latents = encoded.latents.repeat_interleave(self.candidates, 1) + noise.flatten(1, 2) @ axes.mT
        tally = Tally()
        states = constrain(encoded.decode(latents), self.constrained_state(observation.state), tally)
        weights, diagnostics = likelihood_weights(states, observation, self.min_effective * members)
        kept = resample(latents, weights, members, streams)
        pair = encoded.latents, read_samples(latents, kept)
        return Analysis(read_samples(states, kept), pair, encoded.diagnostics | diagnostics, tally=tally)


def _neighbour_distance(points: Tensor, rank: int) -> Tensor:
    """(replicate, member, dimension) to (replicate, member, 1)."""
    clouds = points.nan_to_num(0, 0, 0).numpy()
    return torch.from_numpy(np.stack([KDTree(cloud).query(cloud, [rank + 1])[0] for cloud in clouds]))


@settings
class ParticleFilter(Filter):
    """A regularised particle filter in state space (Musso et al. 2001), resampled at every analysis.

    Attributes:
        bandwidth: Each repeated particle gains noise of covariance bandwidth² · the weighted covariance.
        jitter: It also gains white noise of this deviation, in the units of the state.
        min_effective: The likelihood is tempered to keep min_effective · M effective samples.
        constraints: Apply those that the model or the state declares. If false, only each variable's bounds.
    """

    bandwidth: Annotated[float, number(0, 100)] = 0.7
    jitter: Annotated[float, number(0, 1e12)] = 0.0
    min_effective: Annotated[float, number(0, 1)] = 0.05
    constraints: bool = True

    def analyse(
        self, forecast: Tensor, observation: ObservationSet, streams: Streams, memory: Memory | None = None
    ) -> Analysis:
        _, members, size = forecast.shape
        weights, diagnostics = likelihood_weights(forecast, observation, self.min_effective * members)
        spread = weights.sqrt()[..., None] * (forecast - weights[:, None] @ forecast)
        root = torch.linalg.qr(spread, mode="r").R
        noise = self.bandwidth * streams.normal(members, root.shape[1]) @ root
        noise += self.jitter * streams.normal(members, size)
        kept = resample(forecast, weights, members, streams)
        repeated = kept.diff(prepend=torch.full((len(kept), 1), -1)) == 0
        particles = read_samples(forecast, kept) + repeated[..., None] * noise
        tally = Tally()
        valid = constrain(particles, self.constrained_state(observation.state), tally)
        return Analysis(valid, diagnostics=diagnostics, tally=tally)

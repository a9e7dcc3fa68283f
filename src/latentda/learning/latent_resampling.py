"""`LatentResampling` is a particle filter that draws its candidates in the latent space of a VAE.

It weights them by the observations' likelihood and makes no Kalman update, so it assumes nothing Gaussian of the
errors.
"""

from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from latentda.filters.base import Analysis
from latentda.filters.ensemble import Ensemble
from latentda.filters.finetuning import MappedFilter
from latentda.filters.maps import Criterion, StateMap
from latentda.filters.particle import likelihood_weights, resample
from latentda.filters.solvers.transform import anomalies, eigh
from latentda.learning.maps import VAEMap
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import number, settings, whole
from latentda.state.arrays import read_samples
from latentda.state.enforcing import Tally, constrain
from latentda.state.memory import Memory

__all__ = ["LatentResampling"]


@settings
class LatentResampling(MappedFilter):
    """A filter that draws candidates around each member in latent space, and resamples the M members from them.

    The candidates are decoded, constrained and weighted by the likelihood of the observations.

    Attributes:
        candidates: The number of candidates for each member. The model runs only the M that are kept.
        neighbour, bandwidth, floor: A member's Gaussian kernel has the width
            bandwidth · (distance to its neighbour-th nearest member) + floor. In several dimensions the
            first term follows the ensemble's covariance, so that a narrow ensemble stays narrow.
        min_effective: The likelihood is tempered to keep min_effective · M effective samples.
        constraints: Apply the constraints that the model or the state declares. If false, only the bounds apply.
    """

    state_map: StateMap | None = VAEMap(sample=False)
    candidates: Annotated[int, whole(1, 1024)] = 32
    neighbour: Annotated[int, whole(1, 1024)] = 7
    bandwidth: Annotated[float, number(0, 100)] = 0.7
    floor: Annotated[float, number(0, 100)] = 0.03
    min_effective: Annotated[float, number(0, 1)] = 0.1
    constraints: bool = True
    criterion: ClassVar[Criterion] = "reconstruction"

    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        """Fine-tune and encode, draw candidates around each member, and resample them by their likelihood."""
        vae, fit = self.finetune_vae(prior, observation, streams, memory)
        encoded = self.encode(prior.whole().members, observation.state, vae, streams)
        replicates, members, size = encoded.latents.shape
        spread = anomalies(encoded.latents)
        variances, axes = eigh(spread.mT @ spread / (members - 1))
        deviations = np.sqrt(variances.clip(min=0))[:, None]
        whitened = spread @ axes / deviations.clip(min=1e-6 * deviations[..., -1:])
        distances = _neighbour_distance(whitened, min(self.neighbour, members - 1))
        widths = self.bandwidth * distances * deviations + self.floor
        noise = widths[:, :, None] * streams.normal(members, self.candidates, size)
        latents = encoded.latents.repeat(self.candidates, 1) + noise.reshape(replicates, -1, size) @ axes.mT
        tally = Tally()
        states = constrain(encoded.decode(latents), self.constrained_state(observation.state), tally)
        weights, diagnostics = likelihood_weights(states, observation, self.min_effective * members)
        kept = resample(latents, weights, members, streams)
        pair = encoded.latents, read_samples(latents, kept)
        posterior = prior.whole().holding(read_samples(states, kept))
        analysis = Analysis(posterior, pair, fit | encoded.diagnostics | diagnostics, tally=tally)
        return self.remember_states(prior, observation.step, memory, analysis)


def _neighbour_distance(points: NDArray, rank: int) -> NDArray:
    """Return each point's distance to its `rank`-th nearest other point in the same replicate.

    The points have shape (replicate, member, dimension), and the result has shape (replicate, member, 1).
    """
    clouds = np.where(np.isfinite(points), points, 0)
    return np.stack([KDTree(cloud).query(cloud, [rank + 1])[0] for cloud in clouds])

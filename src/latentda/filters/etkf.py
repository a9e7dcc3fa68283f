"""The ensemble transform Kalman filter, of which every Kalman filter in latentda is a configuration.

An analysis maps the members into a latent space, updates them there by a global or a local ensemble transform in one or
more rounds, and maps them back. `ETKF.analyse` is that algorithm (Pasmans et al. 2025). With no state map, the
latents are the members themselves.
"""

from dataclasses import replace

from latentda.filters.base import Analysis
from latentda.filters.covariance.update import tune_or_fit
from latentda.filters.ensemble import Ensemble
from latentda.filters.hybrid import HybridWeight
from latentda.filters.kalman_settings import KalmanSettings
from latentda.filters.misfits import Misfits
from latentda.filters.steps import AddExtra, Decode, Encode, Finish, Latents, Update
from latentda.filters.tuning import tune
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import settings
from latentda.state.memory import Memory

__all__ = ["ETKF"]


@settings
class ETKF(KalmanSettings):
    """The ensemble transform Kalman filter, which is global and updates the state itself unless it is given parts.

    A `localisation` makes it the LETKF. A `state_map` and an `innovation_map` with VAEs make it one of the filters of
    Pasmans et al. (2025). Inflation and relaxation act on the latents, and only on those that an observation reaches.

    Its arguments are the attributes of `KalmanSettings`, and the `state_map` and `finetune` of `MappedFilter`.
    """

    def analyse(self, prior: Ensemble, observation: ObservationSet, streams: Streams, memory: Memory) -> Analysis:
        """Fine-tune the VAE, encode the members, update their latents in `iterations` rounds, and decode them.

        Each round takes H(x) of the decoded latents and whitens y − H(x). Each block of the ensemble then solves the
        transforms that it needs from those innovations, and applies them to all its variables and levels.

        Args:
            prior: The forecast.
            observation: The observations of one time.
            streams: The random streams, one for each replicate.
            memory: What the filter has learnt in earlier analyses.
        """
        prior = self.prepare(prior, streams, memory)
        tuning = (tune_or_fit if self.covariance else tune)(self, prior, observation, streams, memory)
        if isinstance(tuning, Analysis):  # The observations favour a fitted covariance, which needs no transform.
            return tuning
        memory = tuning.memory
        vae, fit = self.finetune_vae(prior, observation, streams, memory)
        encode = Encode(tuning.filter, observation, streams, tuning.inflation, vae)
        latents = prior.map(encode)
        first_vae = latents.space.vae if isinstance(latents, Latents) else None
        misfits = Misfits(encode, prior, memory, tuning.outlier_weights, first_vae)
        for done in range(self.iterations):
            has_moved = done or encode.inflates or self.constrained_state(prior.state).constraints
            misfit = misfits.whiten((latents.map(Decode()) if has_moved else prior).apply(observation))
            latents = latents.map(Update(misfit))
        analysis = misfits.conclude(latents.collect(Finish(), misfits.judged))
        analysis = replace(analysis, diagnostics=fit | analysis.diagnostics | tuning.diagnostics, reason=tuning.reason)
        return self.remember_states(prior, observation.step, memory, analysis)

    def prepare(self, prior: Ensemble, streams: Streams, memory: Memory) -> Ensemble:
        """Return the prior with the stored anomalies as extra members, at the weight that the memory holds."""
        if self.extra is None or prior.blend:
            return prior
        replicates, members, _ = prior.shape
        weight = HybridWeight.of(memory, replicates)
        return replace(prior.map(AddExtra(self, prior.state, streams, weight)), blend=self.extra.blend(members, weight))

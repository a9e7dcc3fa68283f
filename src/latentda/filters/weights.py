"""The weights of a Kalman analysis, which other ensembles of the same members can take: past ones, and parameters."""

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from latentda.arrays import evenly
from latentda.filters.base import Analysis
from latentda.filters.ensemble import Ensemble
from latentda.filters.in_memory import InMemory
from latentda.filters.localisation import Localisation
from latentda.filters.solvers.transform import anomalies
from latentda.filters.steps import Encode, Finish, Update
from latentda.observations.distributions.normal import Gaussian
from latentda.observations.error_models.base import WhitenedInnovations
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.randomness import Streams
from latentda.state.description import State
from latentda.state.enforcing import constrain

if TYPE_CHECKING:
    from latentda.filters.etkf import ETKF

__all__ = ["Weights", "without_inflation"]

_MOST_SITES = 64
_PLACES = "positions", "levels", "half_widths"


def without_inflation(filter: "ETKF") -> "ETKF":
    """Only its map, its transform and its constraints."""
    neutral: dict[str, Any] = {
        "inflation": None,
        "prior_inflation": 1.0,
        "posterior_inflation": None,
        "relaxation": 0.0,
    }
    neutral |= {"rotate": False, "adaptive_inflation": False, "extra": None, "innovation_map": None, "finetune": None}
    return replace(filter, **neutral)


@dataclass(frozen=True)
class Weights:
    """They are kept as the misfits from which they follow, which is far smaller than a matrix for each cell.

    Attributes:
        observation: Only its places count.
        misfits: One for each round.
        rotated: The latents before and after a random rotation, if there was one.
    """

    observation: ObservationSet
    localisation: Localisation | None
    misfits: list[WhitenedInnovations]
    rotated: tuple[NDArray, NDArray] | None = None

    @property
    def rotation(self) -> NDArray | None:
        """An orthogonal matrix (replicate, member, member) that keeps the mean, and turns the one into the other."""
        if self.rotated is None:
            return None
        before, after = map(anomalies, self.rotated)
        products = after @ before.mT
        left, _, right = np.linalg.svd(products + np.abs(products).max((1, 2), keepdims=True))
        return left @ right

    def applied(self, filter: "ETKF", prior: Ensemble, streams: Streams) -> Analysis:
        """Through a filter's map and constraints, and with no inflation."""
        observation = replace(self.observation, state=prior.state, levels=self.observation.known_levels())
        filter = replace(without_inflation(filter), localisation=self.localisation).with_taper(prior, observation)
        latents = prior.map(Encode(filter, observation, streams))
        for misfit in self.misfits:
            latents = latents.map(Update(misfit))
        analysis = latents.collect(Finish())
        rules = filter.constrained_state(prior.state)
        if (rotation := self.rotation) is not None:
            posterior = analysis.ensemble.whole()
            analysis = replace(analysis, ensemble=posterior.holding(constrain(rotation @ posterior.members, rules)))
        return prior.complete(analysis, rules)

    def of_scalars(self, filter: "ETKF", scalars: NDArray, streams: Streams) -> NDArray:
        """The analysis of numbers (replicate, member, n) that bear on the whole state.

        In a local filter it is the mean of their analyses at the observations' places (Aksoy et al. 2006). All
        observations at once would leave a few members no spread, whatever the numbers have to do with them.
        """
        replicates, members, count = scalars.shape
        weights = self
        state = State.vector(count)
        sites = 1
        if self.localisation:
            assert self.observation.positions is not None
            points = self.observation.positions[evenly(self.observation.count, _MOST_SITES)]
            sites = len(points)
            domain = self.observation.state
            state = replace(
                State.vector(sites * count, points.repeat(count, 0), domain.periods), whole_frame=domain.frame
            )
            localisation = Localisation(self.localisation.width(domain), vertical=None)
            weights = replace(self, localisation=localisation)
        tiled = np.tile(scalars, sites)
        extra = tiled.mean(1, keepdims=True).repeat(self.misfits[0].innovations.shape[1] - members, 1)
        prior = InMemory(state, tiled, extra if extra.size else None)
        analysis = weights.applied(replace(filter, state_map=None, finetune=None), prior, streams)
        return analysis.ensemble.whole().members.reshape(replicates, members, sites, count).mean(2)

    def plain(self) -> dict[str, Any]:
        """For a file. Those of a filter with extra anomalies have no use there."""
        observation = replace(self.observation, levels=self.observation.known_levels())
        rotation = self.rotation
        localisation = self.localisation
        if localisation and localisation.taper:  # Each ensemble that takes the weights gives a taper of its own.
            localisation = replace(localisation, vertical="auto")
        return {
            "places": {name: getattr(observation, name) for name in _PLACES},
            "localisation": asdict(localisation) if localisation else None,
            "misfits": [[misfit.innovations, misfit.perturbed] for misfit in self.misfits],
            "rotation": rotation,
        }

    @staticmethod
    def localisation_of(plain: dict[str, Any]) -> Localisation | None:
        return Localisation(**plain["localisation"]) if plain["localisation"] else None

    @classmethod
    def of_plain(cls, plain: dict[str, Any], state: State) -> "Weights":
        misfits = [WhitenedInnovations(innovations, perturbed, {}) for innovations, perturbed in plain["misfits"]]
        values = np.zeros_like(misfits[0].innovations[:, 0])
        observation = ObservationSet(values, Select(), Gaussian(1.0), state, **plain["places"])

        rotation = plain["rotation"]
        rotated = None if rotation is None else (np.eye(rotation.shape[-1])[None], rotation)
        return cls(observation, cls.localisation_of(plain), misfits, rotated)

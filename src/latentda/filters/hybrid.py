"""Add stored anomalies to the members' covariance, for EnOI and for hybrid filters.

With K stored anomalies B, which cost no model run, the forecast's covariance is P = α P_members + β B Bᵀ / K. The
anomalies enter the analysis as K extra members, each the forecast's mean plus one anomaly. So they pass through the
state map, the constraints and H as members do. A `Blend` then weights the two kinds for the transform.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.filters.fit_settings import AnomalyNetwork
from latentda.filters.localisation import Localisation
from latentda.filters.solvers.backends import SolverOptions
from latentda.observations.error_models.base import Blend
from latentda.randomness import Streams
from latentda.settings import InputError, UserPath, number, settings, whole
from latentda.state.arrays import spaced_indices
from latentda.state.description import State, image_mask
from latentda.state.functions import as_float64
from latentda.state.layout import StateLayout
from latentda.state.lengths import Length
from latentda.state.memory import Memory
from latentda.state.pool import Pool

__all__ = ["MOST_ANOMALIES", "Anomalies", "HybridWeight", "StoredAnomalies", "local_solver_options"]

MOST_ANOMALIES = 256

# An anomaly that a VAE has adapted to the forecast's flow is clipped at this many times the largest stored one.
_LARGEST_MOVED = 1.25

_POOL_PER_DRAW = 4
# The variance of ln λ before any innovation, how much that variance grows at each analysis, and the limits of ln λ.
_FIRST_VARIANCE = 4.0
_DRIFT = 0.005
_LEAST_LOG = math.log(1e-4)
_MOST_LOG = math.log(1e4)
_SCORING_STEPS = 8
_LARGEST_SQUARE = 25.0


class HybridWeight(NamedTuple):
    """An estimate of the factor λ with which the covariance λ B Bᵀ / K alone would explain the innovations.

    A learnt weight β is λ times the `margin` of the `Anomalies`.

    Attributes:
        log_factor: ln λ, shape (replicate,).
        variance: The variance of that estimate, shape (replicate,).
    """

    log_factor: NDArray
    variance: NDArray

    @classmethod
    def of(cls, memory: Memory, replicates: int) -> "HybridWeight":
        """Return the estimate in a filter's memory, with the first guess λ = 1 for a replicate that has none."""
        first = np.tile([0.0, _FIRST_VARIANCE], (replicates, 1))
        learnt = first if memory.weight is None else memory.weight
        return cls(*np.where(np.isnan(learnt), first, learnt).T)

    def updated(self, innovations: NDArray, spread: NDArray) -> "HybridWeight":
        """Return the estimate after one analysis: the mode of the posterior of ln λ, found by Fisher scoring.

        Each whitened mean innovation d is taken to have the variance 1 + λ s².

        Args:
            innovations: d, shape (replicate, p).
            spread: s², the whitened variance that the stored anomalies give H(x) at λ = 1; shape (replicate, p).
        """
        log_factor = self.log_factor
        squares = np.square(innovations)
        for _ in range(_SCORING_STEPS):
            expected = 1 + np.exp(log_factor)[:, None] * spread
            share = 1 - 1 / expected
            slope = 0.5 * (share * ((squares / expected).clip(max=_LARGEST_SQUARE) - 1)).sum(1)
            precision = 1 / self.variance + 0.5 * np.square(share).sum(1)
            step = (slope - (log_factor - self.log_factor) / self.variance) / precision
            log_factor = (log_factor + np.nan_to_num(step).clip(-1, 1)).clip(_LEAST_LOG, _MOST_LOG)
        return HybridWeight(log_factor, 1 / precision + _DRIFT)


def _draw_indices(count: int, size: int, streams: Streams) -> NDArray:
    """Draw `size` different indices below `count` for each replicate, shape (replicate, size)."""
    return streams.child("anomalies").draw(lambda rng: rng.choice(count, size, replace=False))


@settings
class Anomalies:
    """Stored anomalies B, which an `ETKF` takes as its `extra` to get the covariance α P_members + β B Bᵀ / K.

    With one member the filter is then ensemble optimal interpolation (EnOI), and with several it is a hybrid.

    Attributes:
        source: States (sample, *state), taken about their mean; or ensembles (time, member, *state), each about its
            own. With None, a twin makes them by an assimilating run of its own.
        weight: β, the weight of the stored anomalies' covariance. None learns it from the innovations.
        margin: A learnt β is this many times what would explain the innovations with no members. Too little loses the
            truth, and too much costs little. None is 1.1 / √M for M members.
        members_weight: α, the weight of the members' own covariance.
        half_width: The localisation's half-width for the stored anomalies. None is that of the members.
        count: How many to use at each analysis, drawn anew in a cycled run. None is all, up to 256.
        season: Take only those within this many days of the prior's date, in any year.
        network: An `AnomalyNetwork` moves them to the flow of the forecast. A twin trains it.
        run: The `ArchiveRun` by which a twin makes the anomalies, if there is no source.
        vae: The trained `AnomalyVAE`.
        limits: The largest size of a moved anomaly, by variable. It is set for a tile, from the whole state.
    """

    source: Any = None
    weight: Annotated[float, number(0, 1e6)] | None = None
    margin: Annotated[float, number(0.01, 100)] | None = None
    members_weight: Annotated[float, number(0.01, 100)] = 1.0
    half_width: Length | None = None
    count: Annotated[int, whole(2, 4096)] | None = None
    season: Annotated[float, number(0, 183)] | None = None
    network: AnomalyNetwork | None = None
    run: Any = None
    vae: Any = None

    limits: dict[str, float] | None = None

    def pool_of_array(self, layout: StateLayout) -> Pool | None:
        """Check a `source` that is an array against the layout of the user's states, and return it as a `Pool`.

        A source that is a `Pool` already, or None, is returned as it is.
        """
        if self.season is not None:
            raise InputError("a season needs dated files of anomalies: give only that season's as the source")
        if isinstance(self.source, Pool) and (size := self.source.at_most(2).read().shape[1]) != layout.mask.sum():
            raise InputError(f"the anomalies are of a state of {size:,} values, and this has {layout.mask.sum():,}")
        if self.source is None or isinstance(self.source, Pool):
            return self.source
        arrays = as_float64(self.source, "the anomalies' source")
        shape = layout.mask.shape
        if arrays.shape[-len(shape) :] != shape or arrays.ndim - len(shape) not in (1, 2):
            raise InputError(f"the anomalies' source must hold states of shape {shape}, and has {tuple(arrays.shape)}")
        states = layout.flatten(arrays)
        if states.shape[-2] < 2 or not np.isfinite(states).all():
            raise InputError("the anomalies' source needs 2 states or more, with no NaN but on the ensemble's land")
        return Pool.of_ensembles(states.reshape(-1, *states.shape[-2:]))

    @cached_property
    def pool(self) -> Pool:
        """The anomalies from which each analysis takes its K: at most 256, or four times `count` if that is given."""
        if not isinstance(self.source, Pool):
            raise InputError("this filter needs anomalies: give anomalies=FILES, or in Python Anomalies(source)")
        return self.source.at_most(_POOL_PER_DRAW * self.count if self.count else MOST_ANOMALIES)

    @property
    def size(self) -> int:
        """K, the number of anomalies that each analysis uses."""
        return min(self.count or MOST_ANOMALIES, len(self.pool))

    def chosen(self, available: int, most: int, streams: Streams) -> NDArray:
        """Return the indices of the stored anomalies that one analysis uses, so that the others need not be read.

        They are evenly spaced, or drawn at random if `count` is given.

        Args:
            available: How many anomalies there are.
            most: How many to choose at most.
            streams: The random streams, of which the first replicate's decides.
        """
        if self.count is None or available <= most:
            return spaced_indices(available, most)
        pool = spaced_indices(available, _POOL_PER_DRAW * most)
        return pool[_draw_indices(len(pool), most, streams)[0]]

    @cached_property
    def _prepared(self) -> dict[str, Any]:
        """A cache of what all analyses share: the limits, and the function by which the VAE moves anomalies."""
        return {}

    @property
    def learns(self) -> bool:
        """Whether λ must be estimated, either for the weight β or for how far a VAE may trust the forecast's flow."""
        return self.weight is None or self.network is not None

    def check(self, state: State) -> None:
        """Refuse a state that the `network`, if there is one, cannot read as an image."""
        if self.network is not None:
            image_mask(state)

    def members(self, forecast: NDArray, state: State, streams: Streams, hybrid_weight: HybridWeight) -> NDArray:
        """Return the extra members (replicate, K, state), which are K anomalies centred on the forecast's mean.

        Args:
            forecast: The members, shape (replicate, member, state).
            state: The description of their entries.
            streams: The random streams, which choose the anomalies if the pool holds more than K.
            hybrid_weight: The estimate of λ, which tells a network how far to trust the forecast's flow.
        """
        pool = self.pool
        mean = forecast.mean(1)
        chosen = np.tile(np.arange(len(pool)), (len(forecast), 1))
        if self.size < len(pool):
            chosen = _draw_indices(len(pool), self.size, streams)
        anomalies = self._stored[chosen] if self.network is None else self._moved(mean, chosen, state, hybrid_weight)
        return anomalies + (mean - anomalies.mean(1))[:, None]

    @cached_property
    def _stored(self) -> NDArray:
        return self.pool.read()

    def limits_in(self, state: State) -> dict[str, float]:
        """Return the size at which each variable's moved anomalies are clipped, which is 1.25 times the largest stored.

        The limit is needed because a VAE can blow up on a flow that is new to it.
        """
        if self.limits is not None:
            return self.limits
        if "limits" not in self._prepared:
            largest = np.zeros(len(state.names))
            for row in range(len(self.pool)):
                sizes = np.abs(self.pool.take(np.array([row])).read()[0])
                largest = np.maximum(largest, [sizes[part].max(initial=0) for part in state.slices.values()])
            self._prepared["limits"] = dict(zip(state.names, (_LARGEST_MOVED * largest).tolist(), strict=True))
        return self._prepared["limits"]

    def _moved(self, means: NDArray, chosen: NDArray, state: State, hybrid_weight: HybridWeight) -> NDArray:
        """Return the chosen anomalies (replicate, K, state), as the VAE adapts them to each replicate's mean."""
        if self.vae is None:
            raise InputError("this filter needs a trained anomaly VAE: give checkpoint=FILE, or run it in a twin")
        if "move" not in self._prepared:
            self._prepared["move"] = self.vae.moving(state, self.pool)
        moved = np.stack(list(map(self._prepared["move"], chosen, means, np.exp(hybrid_weight.log_factor))))
        for name, limit in self.limits_in(state).items():
            moved[..., state.slices[name]] = moved[..., state.slices[name]].clip(-limit, limit)
        return moved

    def blend(self, members: int, hybrid_weight: HybridWeight) -> Blend:
        """Return the weights α and β for an ensemble of M `members`. A β that is not given is the margin times λ."""
        margin = self.margin or 1.1 / np.sqrt(members)
        weight = margin * np.exp(hybrid_weight.log_factor)
        if self.weight is not None:
            weight[:] = self.weight
        return Blend(members, self.members_weight, weight)


@settings
class StoredAnomalies(Anomalies):
    """`Anomalies` that come from a checkpoint.

    An analysis of files reads them from the checkpoint at `path`, which also says on what grid they lie.
    """

    path: UserPath | None = None


def local_solver_options(
    localisation: Localisation, state: State, extra: Anomalies | None, members: int
) -> tuple[Localisation, SolverOptions]:
    """Return the localisation and the solver's options, which allow for a separate half-width of any extra anomalies.

    Args:
        localisation: The filter's localisation.
        state: The description of the state.
        extra: The filter's extra anomalies, if it has any.
        members: M, the number of members without the extra ones.
    """
    if not (extra and extra.half_width) or state.independent:
        return localisation, SolverOptions()
    if members == 1:  # A single forecast has no anomalies of its own, so only the extra ones' half-width counts.
        return replace(localisation, half_width=extra.half_width), SolverOptions()
    return localisation, SolverOptions(members=members, ratio=extra.half_width / localisation.width(state))

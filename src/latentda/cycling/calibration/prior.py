"""This module maps a calibration's prior to the latents that ES-MDA updates, and takes a half-width from that prior.

A field that has examples goes through the filter's state map, such as a level set or a VAE that is trained on those
examples. The prior is encoded once. All updates then act on the latents, which are decoded for each run of the model.

The localisation's half-width follows from the prior's correlation length. An analysis chooses its half-width by
cross-validation, but that leaves a calibration with too little spread.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from latentda.cycling.loop import ProgressBar
from latentda.ensemble.parameters import Examples, Parameters
from latentda.filters.etkf import ETKF
from latentda.filters.maps import Encoded, LevelSetMap, StateMap
from latentda.learning.networks import ConvolutionalVAE
from latentda.learning.training import SAMPLES, ExampleVAE
from latentda.learning.vae import VAE
from latentda.randomness import Streams
from latentda.settings import InputError, warn
from latentda.state.description import State, Variable
from latentda.state.places import Frame
from latentda.storage.cache import Cache, digest, fingerprint

__all__ = ["Latents", "Training", "choose_half_width", "measure_length"]

# A level set suits examples of two values. It needs the first share of their values to lie near a bound, which means
# within the second share of their range.
_AT_BOUNDS = 0.8
_NEAR = 0.1

_log = logging.getLogger(__name__)


# The samples that a VAE learns from, such as crops of a training image, hold at most this many values in all.
_MOST_VALUES = 2**25

_LENGTHS_PER_HALF_WIDTH = 4
_SAMPLES = 100


@dataclass(frozen=True)
class Training:
    """The settings and the cache with which a VAE is trained on a field's examples."""

    vae: ExampleVAE
    cache: Cache
    progress: bool

    def trained(self, examples: Examples, mask: NDArray) -> VAE:
        """Train a VAE on samples of the examples, or take it from the cache, and return it for the cells of `mask`."""
        most = min(SAMPLES, max(2, _MOST_VALUES // mask.size))
        fields = np.where(mask, examples.samples(most, mask.shape, np.random.default_rng(0)), np.nan)
        bar = ProgressBar("Learning the prior", self.progress)
        key = digest("examples", fields, examples.bounds, fingerprint(self.vae))
        vae = self.cache.fetch(key, lambda: self.vae.trained(fields, examples.bounds, callbacks=[bar]))
        assert isinstance(vae, ConvolutionalVAE)
        own = vae.on(torch.from_numpy(mask[None].copy()))
        own.losses = vae.losses
        return own


def _fit_state_map(state_map: StateMap, examples: Examples, state: State, training: Training) -> StateMap:
    """Return the state map ready for one field, with a VAE that is trained on its examples if the map needs one.

    A level set gets a warning if the examples are not mostly of two values.
    """
    if isinstance(state_map, LevelSetMap):
        shares = (examples.fields - examples.bounds[0]) / np.ptp(examples.bounds)
        if (np.minimum(shares, 1 - shares) < _NEAR).sum() < _AT_BOUNDS * shares.count():
            warn(f"the examples of {examples.name} are not of two values, so a level set does not suit them")
    if wanted := state_map.wanted_vae("reconstruction"):
        if not wanted.exact or wanted.network:
            raise InputError("the VAE of a calibration is that of filter=latent_letkf")
        state_map = state_map.with_vae(training.trained(examples, state.variables[0].mask))
    state_map.check(state)
    return state_map


@dataclass(frozen=True)
class Latents:
    """The latents of a calibration's prior ensemble, and the decoders that turn latents into parameters.

    The filter's state map acts on each field that has examples. The other parameters are standard normal already.

    Attributes:
        state: The description of the latent vector, with the positions that localisation needs.
        prior: The prior's latents, shape (member, latent).
        decoders: For each parameter, a function from its latents (1, member, latent) to its part of the parameters'
            state.
        vaes: The VAEs that were trained or given.
    """

    state: State
    prior: NDArray
    decoders: dict[str, Callable[[NDArray], NDArray]]
    vaes: list[Any]

    @classmethod
    def of(cls, parameters: Parameters, members: int, filter: ETKF, streams: Streams, training: Training) -> "Latents":
        """Draw the prior ensemble of the parameters, and encode it.

        Args:
            parameters: The parameters, with their priors and any examples.
            members: The size of the ensemble.
            filter: The filter whose state map, if it has one, encodes the fields that have examples.
            streams: The random streams for the prior and the encoding.
            training: The way to train a VAE, if the map needs one.
        """
        whole = parameters.state
        drawn = parameters.drawn(members, streams.child("prior"))
        if filter.state_map and not parameters.examples:
            raise InputError("this filter maps fields that have examples, and no parameter has any: use filter=letkf")
        variables = []
        parts = []
        decoders = {}
        vaes = []
        for variable in whole.variables:
            state = State((variable,))
            values = drawn[None, :, whole.slices[variable.name]]
            encoded = Encoded(values, state.clamp)
            if filter.state_map and (examples := parameters.examples.get(variable.name)):
                state_map = _fit_state_map(filter.state_map, examples, state, training)
                encoded = state_map.encode(values, state, None, streams.child("map", variable.name))
            positions = state.positions
            if encoded.locate and positions is not None:
                positions = encoded.locate(positions)
            size = encoded.latents.shape[-1]
            variables.append(Variable(variable.name, ("latent",), np.ones(size, bool), positions))
            parts.append(encoded.latents[0])
            decoders[variable.name] = encoded.decode
            vaes += [encoded.vae] if encoded.vae else []
        if not whole.dimensions:  # A local filter needs positions. NaN says that a parameter has none.
            variables[0] = replace(variables[0], positions=np.full((1, 1), np.nan))
        frame = whole.frame if whole.dimensions else Frame(1.0, None, np.zeros(1), np.zeros(1))
        return cls(State(tuple(variables), whole_frame=frame), np.concatenate(parts, 1), decoders, vaes)

    def decoded(self, latents: NDArray) -> NDArray:
        """Decode latents (member, latent) to the parameters' state, shape (member, state)."""
        parts = [decode(latents[None, :, self.state.slices[name]])[0] for name, decode in self.decoders.items()]
        return np.concatenate(parts, 1)


def _length_along_rows(anomalies: NDArray, positions: NDArray) -> tuple[float, bool]:
    """Return the correlation length of fields along their last axis: the distance to a correlation of 1/e, over √2.

    Args:
        anomalies: The fields less their mean, shape (sample, y, x), with NaN where they have no cell.
        positions: The cells' positions, shape (y, x, dimension).

    Returns:
        The length, and whether the correlation fell that far. If not, the length comes from the longest distance
        measured, and is only a lower bound.
    """
    variances = np.square(anomalies).mean(0)
    distance, correlation = 0.0, 1.0
    for lag in range(1, anomalies.shape[-1]):
        products = (anomalies[..., lag:] * anomalies[..., :-lag]).mean(0)
        if not (scale := np.nansum(np.sqrt(variances[:, lag:] * variances[:, :-lag]))):
            break
        apart = float(np.nanmedian(np.linalg.norm(positions[:, lag:] - positions[:, :-lag], axis=-1)))
        now = float(np.nansum(products) / scale)
        if now < np.exp(-1):
            return float(np.interp(np.exp(-1), [now, correlation], [apart, distance])) / 2**0.5, True
        distance, correlation = apart, now
    return distance / 2**0.5, False


def measure_length(examples: Examples, variable: Variable) -> float:
    """Return the correlation length L of a field's examples, in the unit of its positions.

    The Gaussian exp(−r² / 2L²) falls to 1/e at the same distance as the examples' correlation. The localisation is the
    same in all directions, so L is the geometric mean of the lengths along the two axes. The longer one would let in
    spurious correlations across a river's channels. An axis that is too short to show its length is left out.
    """
    assert variable.positions is not None
    fields = examples.samples(_SAMPLES, variable.mask.shape, np.random.default_rng(0))
    anomalies = np.where(variable.mask, fields - fields.mean(0), np.nan)
    along_x = _length_along_rows(anomalies, variable.positions)
    along_y = _length_along_rows(anomalies.swapaxes(1, 2), variable.positions.swapaxes(0, 1))
    lengths = [length for length, is_known in (along_x, along_y) if is_known]
    return geometric_mean(lengths) if lengths else max(along_x[0], along_y[0])


def choose_half_width(parameters: Parameters) -> float:
    """Return four times the longest correlation length of the parameters' fields, and at least one cell.

    If all parameters are scalars, the half-width has no effect and is 1.
    """
    if not parameters.templates:
        return 1.0
    state = parameters.state
    length = max(
        parameters.priors[name].length or measure_length(parameters.examples[name], state[name])
        for name in parameters.templates
    )
    half_width = max(_LENGTHS_PER_HALF_WIDTH * length, state.frame.spacing)
    _log.info("The prior's length is %.3g, so filter.localisation.half_width is %.3g.", length, half_width)
    return float(half_width)

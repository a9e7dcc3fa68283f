"""The state map for fields that are made of shapes, with no network."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from latentda.filters.maps.base import Encoded, StateMap
from latentda.randomness import Streams
from latentda.settings import InputError, settings
from latentda.state.description import State
from latentda.state.variable import Variable

__all__ = ["LevelSetMap"]


def _is_mapped(variable: Variable) -> bool:
    return len(variable.cell_shape) == 2 and all(np.isfinite(side).all() for side in variable.bounds)


def _signed_distance(shares: NDArray) -> NDArray:
    """To the edge of the shapes in an image of shares from 0 to 1, in cells. Land has no edge."""
    inside = shares > 0.5
    outside = shares <= 0.5
    if not (inside.any() and outside.any()):
        distance = np.where(inside, 1, -1) * max(shares.shape) / 2
    else:
        to_outside = ndimage.distance_transform_edt(~outside)
        to_inside = ndimage.distance_transform_edt(~inside)
        distance = np.where(inside, to_outside - 0.5, 0.5 - to_inside)
    return np.where((shares > 0) & (shares < 1), shares - 0.5, distance)


@settings
class LevelSetMap(StateMap):
    """Updates the signed distance d to the edge of a field's shapes, which is far closer to linear as they move.

    It suits a 2-D field that lies at its two bounds nearly everywhere. A cell comes back as the share ½ + d of the
    way between them, within 0 and 1, so the map loses nothing. Other variables are updated as they are.
    """

    def check(self, state: State) -> None:
        if not any(map(_is_mapped, state.variables)):
            raise InputError("a level set needs a 2-D field with a lower and an upper bound, such as bounds=[0,1]")

    def limits(self, state: State) -> NDArray | None:
        return state.bounds

    def encode(self, forecast: NDArray, state: State, vae: None, streams: Streams) -> Encoded:
        assert state.bounds is not None
        mapped = np.concatenate([np.full(one.size, _is_mapped(one)) for one in state.variables])
        lower, upper = state.bounds[:, mapped]
        latents = forecast.copy()
        latents[..., mapped] = ((forecast[..., mapped] - lower) / (upper - lower)).clip(0, 1)
        for variable in filter(_is_mapped, state.variables):
            shares = state.field(latents, variable.name)
            distances = np.array([_signed_distance(one) for one in shares.reshape(-1, *variable.cell_shape)])
            latents[..., state.slices[variable.name]] = distances.reshape(shares.shape)[..., variable.mask]

        def decode(updated: NDArray) -> NDArray:
            states = updated.copy()
            states[..., mapped] = lower + (upper - lower) * (0.5 + updated[..., mapped])
            return state.clamp(states)

        return Encoded(latents, decode)

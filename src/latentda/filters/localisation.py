"""Local analyses: each site takes its own transform from the observations near it."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from latentda.filters.transform import exact_transform
from latentda.observations.observation import Geometry, Observation
from latentda.settings import InputError, number, settings

__all__ = ["Localisation", "gaspari_cohn"]

_DEFAULT_CELLS = 16
_VALUES_PER_CHUNK = 2**20


def gaspari_cohn(ratio: Tensor) -> Tensor:
    """Equation 4.10 of Gaspari and Cohn (1999) at distance / half-width: 1 at 0, and 0 from 2 on."""
    r = ratio.clamp(max=2)
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    outer = (2 - r) ** 4 * (2 * r**2 + 4 * r - 1) / (24 * r)
    return torch.where(r <= 1, inner, outer)


@settings
class Localisation:
    """Weight R⁻¹ by a Gaspari-Cohn taper.

    Attributes:
        half_width: In the units of the positions; the taper ends at twice this. None is 16 grid spacings.
    """

    half_width: Annotated[float, number(1e-12, 1e12)] | None = None

    def geometry(self, observation: Observation) -> Geometry:
        """The positions of an observation that can be localised."""
        if observation.geometry is None:
            raise InputError("localisation needs positions of the state and the observations; use etkf without them")
        if observation.error.root.ndim == 2:
            raise InputError("localisation needs independent observation errors; use etkf for correlated ones")
        if len(observation.geometry.observations) != observation.values.shape[-1]:
            raise InputError("localisation needs one position per observation")
        return observation.geometry

    def update(self, ensemble: Tensor, sites: NDArray, innovations: Tensor, geometry: Geometry) -> Tensor:
        """Analyse an ensemble (replicate, member, site, channel) whose sites lie at (site, dimension).

        `innovations` are R^(−1/2) (y − H(x_m)), shape (replicate, member, p). A site with no spread or
        no observation in reach comes back bit for bit.
        """
        if len(sites) != ensemble.shape[2]:
            raise InputError(f"there are {len(sites)} positions for {ensemble.shape[2]} state variables")
        by_site, by_observation = ensemble.transpose(1, 2).clone(), innovations.mT.contiguous()
        varying = (by_site != by_site[:, :, :1]).any(0).flatten(1).any(1).numpy()
        load = len(ensemble) * ensemble.shape[1]
        for rows, nearby, taper in self._neighbours(sites, np.flatnonzero(varying), geometry, load):
            local = by_observation[:, nearby] * taper.sqrt()[..., None]
            by_site[:, rows] = exact_transform(local.mT).apply(by_site[:, rows])
        return by_site.transpose(1, 2)

    def reach(self, sites: NDArray, geometry: Geometry) -> Tensor:
        """The taper of the observation nearest to each site, shape (site,)."""
        distances, _ = KDTree(geometry.observations, boxsize=geometry.period).query(sites)
        return gaspari_cohn(torch.tensor(distances / self._half_width(geometry)))

    def _half_width(self, geometry: Geometry) -> float:
        return self.half_width or _DEFAULT_CELLS * geometry.spacing

    def _neighbours(
        self, sites: NDArray, wanted: NDArray, geometry: Geometry, load: int
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Chunks of sites (s,), with the indices and tapers (s, k) of their observations, padded by zeros."""
        half_width = self._half_width(geometry)
        tree = KDTree(geometry.observations, boxsize=geometry.period)
        counts = tree.query_ball_point(sites[wanted], 2 * half_width, return_length=True)
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        while len(order):
            most = int(counts[order[0]])
            chunk, order = np.split(order, [max(1, _VALUES_PER_CHUNK // (most * load))])
            rows = wanted[chunk]
            distances, nearby = tree.query(sites[rows], np.arange(1, most + 1))
            yield torch.tensor(rows), torch.tensor(nearby), gaspari_cohn(torch.tensor(distances / half_width))

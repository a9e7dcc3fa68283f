"""The state map through the cell VAE."""

from dataclasses import replace
from typing import Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from latentda.filters.base import Criterion, VAERequirement
from latentda.filters.finetuning import Finetuning
from latentda.filters.maps.base import Encoded
from latentda.fits import Schedule
from latentda.learning.cell import CellNetwork, Cells, CellVAE
from latentda.learning.maps.states import NetworkMap, finetuned
from latentda.learning.module import VAE
from latentda.learning.training import CELL_FIT, trained_on
from latentda.randomness import Streams
from latentda.sampling import Samples
from latentda.settings import InputError, settings
from latentda.state.description import State

__all__ = ["CellMap"]

_CELLS_PER_PASS = 2**13
_FINETUNE_CELLS = 2**15


@settings
class CellMap(NetworkMap):
    """Writes each cell as u = μ_dec(z) + σ_dec(z) ε with z = μ_enc(u), and lets the filter update z and ε together.

    The map is exactly invertible, so a small update equals the plain filter's to first order. σ_dec is tiny where
    the physics leaves no freedom, and so keeps a large update near what is possible. Variables outside the VAE
    are updated as they are.

    Attributes:
        network, fit: For training the VAE, if there is none: on the climatology in a cycled run, and else on the prior.
    """

    network: CellNetwork = CellNetwork()
    fit: Schedule = CELL_FIT

    def _cells(self, state: State) -> Cells:
        network = self.each[0].network if self.each else self.network
        return Cells.of(state, network.variables)

    def check(self, state: State) -> None:
        if not all(isinstance(vae, CellVAE) for vae in self.each):
            raise InputError("this filter needs a cell VAE: train it with network=cell, or with a CellNetwork")
        features = self._cells(state).entries.shape[1]
        if self.each and self.each[0].state_size != features:
            raise InputError(
                f"the cell VAE takes {self.each[0].state_size} numbers a cell, and the state has {features}"
            )

    def limits(self, state: State) -> NDArray | None:
        if not self.each or self.each[0].bounds is None:
            return state.bounds
        cells = self._cells(state)
        _, feature = cells.present.nonzero()
        limits = np.repeat([[-np.inf], [np.inf]], state.size, 1)
        limits[:, cells.entries[cells.present]] = self.each[0].bounds.cpu().numpy()[:, feature]
        return limits

    def halo(self) -> tuple[int, int]:
        return 0, 1

    def takes_stacks(self) -> bool:
        return False

    def wanted_vae(self, criterion: Criterion) -> VAERequirement | None:
        return VAERequirement("reconstruction", True, self.network, self.fit) if self.vae is None else None

    def settled(self, prior: NDArray | Samples, state: State, finetune: Schedule | None, streams: Streams) -> Self:
        if self.vae is None:
            return replace(self, vae=trained_on(self.network, self.fit, state, prior, streams.child("train")))
        if isinstance(finetune, Finetuning) and finetune.adds_states:
            raise InputError("finetune's lags, shift and emulator need the whole state in memory: raise tiles.above_mb")
        if finetune is None or not finetune.epochs:
            return replace(self, vae=self.climatology_vae(state, streams))
        return replace(self, vae=self.finetune(prior, state, finetune, streams)[0])

    def finetune(
        self, states: NDArray | Samples, state: State, schedule: Schedule, streams: Streams
    ) -> tuple[VAE | None, dict[str, NDArray]]:
        if self.vae is None:  # It will be trained on these very members.
            return None, {}
        vae = self.climatology_vae(state, streams)
        assert isinstance(vae, CellVAE)
        cells = vae.filled(self._cells(state).draw(states, _FINETUNE_CELLS, streams))
        return finetuned(vae, cells, schedule, streams)

    def encode(self, forecast: NDArray, state: State, vae: CellVAE | None, streams: Streams) -> Encoded:
        if self.vae is None:
            return self.settled(forecast, state, None, streams).encode(forecast, state, None, streams)
        vae = vae or cast(CellVAE, self.climatology_vae(state, streams))
        cells = self._cells(state)
        members = forecast.shape[1]
        numbers = torch.from_numpy(vae.filled(cells.gather(forecast))).flatten(1, 2)
        latents = torch.cat([vae.encode_members(part)[0] for part in numbers.split(_CELLS_PER_PASS, 1)], 1).double()
        mean, deviation = _decoded(vae, latents)
        values = vae.unbound(numbers)
        both = torch.cat([latents, (values - mean) / deviation], -1)
        width = both.shape[-1]
        count = len(cells.entries)

        def decode(updated: NDArray) -> NDArray:
            in_cells, others = np.split(updated, [count * width], -1)
            latents, noise = torch.from_numpy(in_cells).reshape(1, -1, width).split([vae.channels, vae.state_size], -1)
            mean, deviation = _decoded(vae, latents)
            new = (mean + deviation * noise).view(1, updated.shape[1], count, -1)
            numbers = vae.bound(_tamed(new, values.view(1, members, count, -1), vae)).numpy()
            states = np.empty((1, updated.shape[1], state.size))
            states[..., cells.entries[cells.present]] = numbers[:, :, cells.present]
            states[..., cells.others] = others
            return states

        def locate(positions: NDArray) -> NDArray:
            return np.concatenate([np.repeat(cells.positions(positions), width, 0), positions[cells.others]])

        encoded = np.concatenate([both.view(1, members, -1).numpy(), forecast[..., cells.others]], -1)
        return Encoded(encoded, decode, locate, vae)


def _tamed(values: Tensor, prior: Tensor, vae: CellVAE) -> Tensor:
    """Beyond a cell's farthest member, a variable behind a logarithm grows linearly; both (1, member, cell, feature).

    An odd member has a large ε. Where it meets a large σ_dec, the exponential would make an absurd value.
    """
    if vae.gaps is None or vae.bounds is None:
        return values
    away = torch.where(vae.bounds[0].isfinite().cpu(), 1.0, -1.0)
    beyond = (away * values - (away * prior).amax(1, keepdim=True)).clamp(min=0)
    return torch.where(vae.gaps.cpu() > 0, values + away * (beyond.log1p() - beyond), values)


def _decoded(vae: CellVAE, latents: Tensor) -> tuple[Tensor, Tensor]:
    """μ_dec and σ_dec, a few cells at a time so that the hidden layers stay in the processor's cache."""
    means, log_vars = zip(*(vae.decode_members(part) for part in latents.split(_CELLS_PER_PASS, 1)), strict=True)
    return torch.cat(means, 1), (0.5 * torch.cat(log_vars, 1)).exp()

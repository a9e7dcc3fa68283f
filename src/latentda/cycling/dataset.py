"""Lay out a finished run as one dataset."""

from pathlib import Path
from typing import Any

import torch
import xarray as xr
from torch import Tensor

from latentda.cycling.cases import Cases
from latentda.cycling.twin import TwinCases
from latentda.randomness import Streams
from latentda.storage.archive import Archive
from latentda.storage.results import load_results, write_results
from latentda.vae.dense import DenseVAE

__all__ = ["series_dataset", "stored_results", "vae_dataset"]

_SHOWN_VALUES = 4000


def series_dataset(cases: Cases, history: dict[str, Tensor], kept: list[int], watched: bool) -> xr.Dataset:
    """The cases and what the loop recorded. `time` holds the kept cycles; a watched run has all along `cycle`."""
    along, arrays = "cycle" if watched else "time", dict[str, Any]()
    if isinstance(cases, TwinCases):
        if not watched:
            arrays["truth"] = ("replicate", "time", "state"), cases.truth.numpy()
        arrays["observation"] = ("replicate", along, "obs"), cases.observed.numpy()
        if cases.sampled is not None:
            arrays["observed_entry"] = ("replicate", along, "obs"), cases.sampled.numpy()
    for name, values in sorted(history.items()):
        if values.ndim == 2 or not watched:
            dimensions = ("replicate", along, "member", "latent" if name.startswith("latent_") else "state")
            arrays[name] = dimensions[: values.ndim], values.numpy()
    climatology, run = cases.streams.replicates.T
    series = xr.Dataset(
        arrays, {along: cases.steps, "climatology": ("replicate", climatology), "run": ("replicate", run)}
    )
    if watched:
        return series.assign_coords(time=[cases.steps[cycle] for cycle in kept])
    return series if len(kept) == len(cases.steps) else series.isel(time=kept)


def stored_results(results: xr.Dataset, archive: Archive | None, output: Path | None) -> xr.Dataset | xr.DataTree:
    """Join the archive's ensembles to the results, in `output` if there is one. Those of fields become groups."""
    if archive is not None and archive.state.is_field:
        if output is None:
            return xr.DataTree.from_dict({"/": results, **archive.groups()})
        write_results(results, output, archive)
        return load_results(output)
    if archive is not None:
        dimensions = "replicate", "time", "member", "state"
        results = results.assign({stage: (dimensions, values) for stage, values in archive.stacked().items()})
    if output is not None:
        write_results(results, output)
    return results


@torch.no_grad()
def vae_dataset(vae: DenseVAE, states: Tensor, seed: int) -> xr.Dataset:
    """A picture of each climatology's VAE, from its training states (climatology, sample, state)."""
    streams = Streams.grid(seed, vae.stack).child("picture")
    states = states[:, : max(2, _SHOWN_VALUES // states.shape[-1])]

    def sample(mean: Tensor, log_var: Tensor) -> Tensor:
        return mean + (0.5 * log_var).exp() * streams.normal(*mean.shape[1:])

    mean, log_var = vae.encode(states)
    arrays = {
        "vae_state": ("state", states),
        "vae_latent_mean": ("latent", mean),
        "vae_latent_sample": ("latent", sample(mean, log_var)),
        "vae_generated": ("state", sample(*vae.decode(streams.normal(*mean.shape[1:])))),
    }
    return xr.Dataset(
        {name: (("vae", "sample", last), values.float().numpy()) for name, (last, values) in arrays.items()}
    )

"""Lay out a finished run as one dataset."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray

from latentda.cycling.cases import Cases
from latentda.cycling.history import History
from latentda.filters.base import Filter
from latentda.filters.hybrid import HybridWeight
from latentda.learning.images import Imaging
from latentda.learning.module import VAE, drawn_from
from latentda.memory import Memory
from latentda.randomness import Streams
from latentda.state.description import State
from latentda.storage.archive import Archive, dimensions_of
from latentda.storage.results import load_results, write_results
from latentda.verification.scorer import STAGES

__all__ = ["anomaly_datasets", "series_dataset", "stored_results", "vae_dataset"]

_SHOWN_VALUES = 4000


def series_dataset(cases: Cases, history: History, kept: list[int]) -> xr.Dataset:
    """The cases and what the loop recorded. `time` holds the kept cycles; a large run has all along `cycle`."""
    along = "time" if cases.is_small else "cycle"
    arrays = cases.given()
    for stage in STAGES:
        axes = {stage: ("member", "state"), f"{stage}_spread": ("state",), f"latent_{stage}": ("member", "latent")}
        arrays |= {name: (own, history[name]) for name, own in axes.items() if name in history}
    if "smoothed" in history:
        arrays["smoothed"] = ("member", "state"), history["smoothed"]
    series = history.series(along, cases.steps, cases.streams)
    series = series.assign({name: (("replicate", along, *axes), values) for name, (axes, values) in arrays.items()})
    if cases.dates is not None:
        series = series.assign_coords(date=(along, cases.dates))
    if not cases.is_small:
        return series.assign_coords(time=[cases.steps[cycle] for cycle in kept])
    return series if len(kept) == len(cases.steps) else series.isel(time=kept)


def stored_results(
    results: xr.Dataset, archive: Archive | None, is_field: bool, output: Path | None
) -> xr.Dataset | xr.DataTree:
    """Join the archive's ensembles to the results, in `output` if there is one. Those of fields become groups."""
    if archive and is_field:
        tree = archive.tree(results, with_fields=output is None)
        if output is None:
            return tree
        write_results(tree, output, archive)
        return load_results(output)
    if archive:
        results = results.assign({name: (dimensions_of(name, "state"), one) for name, one in archive.stacked().items()})
    if output:
        write_results(results, output)
    return results


def vae_dataset(vaes: tuple[VAE, ...], states: NDArray, seed: int) -> xr.Dataset:
    """Picture each climatology's VAE, from its training states (climatology, sample, state).

    `vaes` holds one VAE for each climatology, or one stack of them all.
    """
    streams = Streams.grid(seed, len(states)).child("picture")
    shown = torch.from_numpy(states[:, : max(2, _SHOWN_VALUES // states.shape[-1])])

    def through(method: Callable[..., tuple[torch.Tensor, ...]], inputs: torch.Tensor) -> list[torch.Tensor]:
        return [torch.cat(parts) for parts in zip(*map(method, vaes, inputs.chunk(len(vaes))), strict=True)]

    mean, log_var = through(VAE.encode_members, shown)
    sample = drawn_from(mean, log_var, streams)
    decoded, decoded_log_var = through(VAE.decode_members, torch.from_numpy(streams.normal(*mean.shape[1:])))
    generated = drawn_from(decoded, decoded_log_var, streams)
    arrays = {
        "vae_state": ("state", shown),
        "vae_latent_mean": ("latent", mean),
        "vae_latent_sample": ("latent", sample),
        "vae_generated": ("state", generated),
    }
    return xr.Dataset(
        {name: (("vae", "sample", last), values.float().numpy()) for name, (last, values) in arrays.items()}
    )


def anomaly_datasets(filter: Filter, state: State, flow: NDArray) -> list[xr.Dataset]:
    """If a VAE moves the anomalies: the first field's correlation with its steepest point, as stored and as moved."""
    if filter.extra is None or filter.extra.network is None or not np.isfinite(flow).all():
        return []
    imaging = Imaging.of(state)
    extra = replace(filter.extra, count=None)
    image = imaging.images(flow[None])[0, 0]
    in_use = imaging.mask[0]
    steepness = sum((image.roll(1, axis) - image.roll(-1, axis)).square() for axis in (0, 1))
    inner = torch.zeros_like(in_use)
    inner[tuple(slice(size // 4, size - size // 4) for size in in_use.shape)] = True
    point = np.unravel_index(int((steepness * (inner & in_use) + in_use).argmax()), in_use.shape)
    arrays = {"anomaly_flow": image}
    for name, one in {"anomaly_stored": replace(extra, network=None), "anomaly_moved": extra}.items():
        members = one.members(flow[None, None], state, Streams.grid(0), HybridWeight.of(Memory(), 1))[0]
        anomalies = imaging.images(members - flow)[:, 0]
        unit = anomalies / anomalies.norm(dim=0)
        arrays[name] = (unit * unit[:, *point, None, None]).sum(0)
    fields = {name: (("image_row", "image_column"), np.where(in_use, one, np.nan)) for name, one in arrays.items()}
    return [xr.Dataset(fields | {"anomaly_point": ("image_axis", np.array(point))})]

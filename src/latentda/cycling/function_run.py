"""`FunctionRun` is the run of a model in memory, in a twin experiment or on real observations.

Before the loop, it gives each filter the VAE and the stored anomalies that it lacks, by training them or from the
cache. After the loop, it adds the series and the ensembles to the results and writes them. The results also get the
arrays from which the report draws what the networks have learnt, so that the figures need no network.
"""

import logging
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray

from latentda.cycling.callbacks import ObservationImpact
from latentda.cycling.climatology import Climate, Climatology, VAESelection, attach_archive
from latentda.cycling.function import Cases, CycledFunction, Diagnostics, Ensembles
from latentda.cycling.loop import ProgressBar, Recorder, log_losses
from latentda.cycling.real import RealCases
from latentda.cycling.run import CycledRun, RunOptions, merge_results
from latentda.cycling.twin import Twin
from latentda.filters.base import Filter
from latentda.filters.ensemble import InMemory
from latentda.filters.etkf import ETKF
from latentda.filters.hybrid import HybridWeight
from latentda.filters.maps import VAERequirement
from latentda.learning.images import ImageLayout
from latentda.learning.maps import ResidualMap
from latentda.learning.vae import VAE, Trained, sample_gaussian
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError, warn
from latentda.state.description import State
from latentda.state.layout import StateLayout
from latentda.state.memory import Memory
from latentda.storage.cache import Cache, digest, fingerprint
from latentda.storage.migrations import ROWS, hash_plain_values
from latentda.storage.results import Archive, dimensions_of, kept_cycles, load_results, write_results
from latentda.verification.scorer import STAGES

__all__ = ["FunctionRun", "picture_anomalies", "picture_vaes"]

_SHOWN_VALUES = 4000

_ENSEMBLES = [*(name for stage in STAGES for name in (stage, f"{stage}_spread", f"latent_{stage}")), "smoothed"]
_log = logging.getLogger(__name__)


def picture_vaes(vaes: tuple[VAE, ...], states: NDArray, seed: int) -> dict[str, Any]:
    """Return arrays that show how each climatology's VAE encodes states, and what it generates.

    Args:
        vaes: One VAE for each climatology, or one stack of them all.
        states: The training states, shape (climatology, sample, state). Only the first samples are used.
        seed: The seed of the random draws.

    Returns:
        Variables for a Dataset: those states, their latent means, a draw of their latents, and states that are
        generated from standard normal latents.
    """
    streams = Streams.grid(seed, len(states)).child("picture")
    shown = torch.from_numpy(states[:, : max(2, _SHOWN_VALUES // states.shape[-1])])

    def through(method: Callable[..., tuple[torch.Tensor, ...]], inputs: torch.Tensor) -> list[torch.Tensor]:
        return [torch.cat(parts) for parts in zip(*map(method, vaes, inputs.chunk(len(vaes))), strict=True)]

    mean, log_var = through(VAE.encode_members, shown)
    sample = sample_gaussian(mean, log_var, streams)
    decoded, decoded_log_var = through(VAE.decode_members, torch.from_numpy(streams.normal(*mean.shape[1:])))
    generated = sample_gaussian(decoded, decoded_log_var, streams)
    arrays = {
        "vae_state": ("state", shown),
        "vae_latent_mean": ("latent", mean),
        "vae_latent_sample": ("latent", sample),
        "vae_generated": ("state", generated),
    }
    return {name: (("vae", "sample", last), values.float().numpy()) for name, (last, values) in arrays.items()}


def picture_anomalies(filter: Filter, state: State, flow: NDArray) -> dict[str, Any]:
    """Return maps of the first field's correlation with one point, in the stored anomalies and in those a VAE makes.

    The point is where the field is steepest, within the middle half of each axis if any cell there is in use.

    Args:
        filter: The main filter. The result is empty unless it has extra anomalies that a network adapts to the flow.
        state: The description of the state.
        flow: The state to which the anomalies are adapted, shape (state,). The result is empty if it is not finite.
    """
    if filter.extra is None or filter.extra.network is None or not np.isfinite(flow).all():
        return {}
    imaging = ImageLayout.of(state)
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
    images = {name: (("image_row", "image_column"), np.where(in_use, one, np.nan)) for name, one in arrays.items()}
    return images | {"anomaly_point": ("image_axis", np.array(point))}


def _arrays_in(part: Any) -> list[Any]:
    """List the networks' weights and the arrays within some settings, which a `repr` leaves out or abbreviates."""
    if isinstance(part, torch.nn.Module):
        return list(part.state_dict().values())
    if is_dataclass(part) and not isinstance(part, type):
        # A command warns of keys that its job never reads, and `getattr` would count as reading them all.
        part = [object.__getattribute__(part, one.name) for one in fields(part)]
    if isinstance(part, list | tuple):
        return [array for one in part for array in _arrays_in(one)]
    return [part] if isinstance(part, np.ndarray | torch.Tensor | xr.DataArray) else []


@dataclass
class FunctionRun(CycledRun):
    """A run of a model in memory, which trains the networks that its filters lack.

    Attributes:
        draw: A function that makes the cases. It may take a while, so it is called only when they are needed.
        probe: A sample of the observations, on which the filters are checked.
        climate: The twin, or what a climatology needs to know of a run on real observations.
        vae: The settings by which the climatology's VAE is trained.
    """

    draw: Callable[[], Cases]
    probe: ObservationSet
    climate: Twin | Climate
    vae: Climatology

    def __post_init__(self) -> None:
        self._of_networks: dict[str, Any] = {"trained": bool(self.filter.wanted_vae())}  # This goes into the results.
        self._vaes: list[tuple[VAERequirement, Trained]] = []
        if self.climate.window > 1 and self.probe.error.root.ndim == 2:
            raise InputError("a window needs independent observation errors")
        self.check_filters(self.climate.members)
        for one in (self.filter, *self.baselines.values()):
            if wanted := one.wanted_vae():
                self.vae.serving(wanted).check(self.climate)
        if priors := self.products.priors:
            self.climate.model.with_parameters({name: float(one.value(np.zeros(()))) for name, one in priors.items()})

    def _check_filter(self, filter: Filter) -> None:
        if self.climate.window > 1 and not filter.takes_stored():
            raise InputError("a window needs Kalman filters with no extra anomalies")
        filter.check(self.probe)

    def arguments(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("filter", "baselines", "products", "climate", "vae")}
        return kept | {"screening": self.cases.screening, "withhold": getattr(self.cases, "withhold", None)}

    def fingerprints(self) -> dict[str, Any]:
        found = super().fingerprints()
        if not isinstance(self.climate, Twin):
            found["inputs"] = hash_plain_values(*self.cases.identity)
            found[ROWS] = cast(RealCases, self.cases).hash_rows()
        if self.vae.checkpoint:
            found["pretrained"] = hash_plain_values(np.fromfile(self.vae.checkpoint, np.uint8))
        return found

    @property
    def size(self) -> str:
        return f"{self.climate.climatologies * self.climate.runs} replicates of {self.climate.members} members"

    @cached_property
    def cases(self) -> Cases:
        """The cases that every filter meets, which are drawn at their first use."""
        return self.draw()

    @cached_property
    def _digest(self) -> str:
        """A hash of the run's identity, its filters' weights and its cases, which each checkpoint records."""
        return digest(
            self.identity(), fingerprint(_arrays_in([self.filter, *self.baselines.values()])), *self.cases.identity
        )

    @cached_property
    def _free_runs(self) -> tuple[NDArray, NDArray]:
        """The training states and the held-out states of the climatology, each (climatology, sample, state)."""
        return self.vae.states(self.climate)

    def _estimating_parameters(self, filter: Filter) -> Filter:
        """Return the filter with a `ResidualMap`, if some entries differ between members but not in the climatology.

        Such entries are typically parameters that are carried in the state. A VAE cannot learn them, so a plain
        `VAEMap` could not update them.
        """
        wanted = filter.wanted_vae()
        if wanted is None or wanted.exact or self.vae.checkpoint:
            return filter
        training, initial = self._free_runs[0], self.cases.initial
        is_steady = (np.ptp(training, 1) <= 1e-12 * np.abs(training[:, 0])).all(0)
        if not (unseen := np.flatnonzero(is_steady & (initial != initial[:, :1]).any((0, 1))).tolist()):
            return filter
        finding = f"state variables {unseen[:8]} differ between members but are constant in the climatology"
        if not isinstance(filter, ETKF):
            raise InputError(f"{finding}, so this filter cannot estimate them: use filter=latent_etkf (ResidualMap)")
        _log.info(
            "The %s, so a ResidualMap takes the place of the VAEMap. A map with a vae of its own is kept.", finding
        )
        return replace(filter, state_map=ResidualMap())

    def _climatology_vae(self, wanted: VAERequirement, options: RunOptions) -> Trained:
        """Load or train the VAE that a filter needs. Filters that need the same one share it."""
        wanted = wanted._replace(exact=False)
        for served, trained in self._vaes:
            if served == wanted:
                return trained
        recipe = self.vae.serving(wanted)
        bars = [ProgressBar("Climatology", options.progress)]
        trained = recipe.pretrained(self.climate.model.state) or (
            VAESelection(recipe, self.climate, *self._free_runs, wanted.criterion, Cache(options.cache), bars).select()
        )
        self._vaes.append((wanted, trained))
        return trained

    def _trained(self, filter: Filter, options: RunOptions, is_main: bool) -> Filter:
        """Return the filter with its VAE. For the main filter, also log the losses and keep the report's arrays."""
        filter = self._estimating_parameters(filter)
        if not (wanted := filter.wanted_vae()):
            return filter
        trained = self._climatology_vae(wanted, options)
        filter = filter.with_vae(trained)
        filter.check(self.probe)
        if is_main and options.logger:
            log_losses(trained, options.logger)
        vaes = trained if isinstance(trained, tuple) else (trained,)
        if is_main and not self.vae.checkpoint and vaes[0].is_of_vectors and vaes[0].is_tied_to_grid:
            self._of_networks |= picture_vaes(vaes, self._free_runs[0], self.climate.seed)
        return filter

    def _supplied(self, filter: Filter, options: RunOptions) -> Filter:
        """Return the filter with its stored anomalies attached, if it takes any. A twin makes any that are lacking."""
        if not isinstance(filter, ETKF) or filter.extra is None:
            return filter
        model = self.cases.model
        layout = model.layout or StateLayout(np.ones(model.state.size, bool))
        etkf = filter.with_anomalies(source=filter.extra.pool_of_array(layout))
        if isinstance(self.climate, Twin):
            etkf = attach_archive(etkf, self.climate, Cache(options.cache), options.progress)
        if options.logger and etkf.extra and etkf.extra.vae:
            log_losses(etkf.extra.vae, options.logger)
        return etkf

    def _model(self, filter: Filter, options: RunOptions, is_main: bool = False) -> CycledFunction:
        """Give a filter its networks and its stored anomalies, and return the model that it cycles."""
        filter = self._supplied(self._trained(filter, options, is_main), options)
        model = CycledFunction(self.cases, filter, self.products if is_main else self.products.of_baseline)
        model.checkpoint_seconds = options.checkpoint_seconds
        model.digest = self._digest if options.resume else ""
        return model

    def _baseline_model(self, name: str, options: RunOptions) -> CycledFunction:
        """Return a baseline's model. A large run has a slow model, so its baselines get checkpoints too."""
        model = self._model(self.baselines[name], options)
        if options.resume and not self.cases.is_small:
            model.resume = options.resume / f"baseline-{list(self.baselines).index(name)}"
        return model

    def _main_model(self, options: RunOptions, stack: ExitStack) -> tuple[CycledFunction, list[Recorder]]:
        cases = self.cases
        self.filter.check_bounds(InMemory(cases.model.state, cases.initial), "the initial ensemble")
        model = self._model(self.filter, options, is_main=True)
        model.resume = options.resume
        if not cases.is_small:
            beside = options.output.parent if options.output and options.output.parent.is_dir() else None
            folder = options.resume or Path(stack.enter_context(tempfile.TemporaryDirectory(dir=beside)))
            kept = kept_cycles(len(cases.steps), options.store_every)
            model.archive = Archive(folder, cases.described or cases.model.state, kept, cases.dates)
        recorders: list[Recorder] = [Ensembles(model)]
        # A twin is scored by its truth, so it needs impacts and maps only if it models sea ice or makes forecasts.
        if not isinstance(self.climate, Twin) or self.products.lead or cases.model.ice:
            recorders.append(ObservationImpact(model))
        if options.diagnostics:
            recorders.append(Diagnostics(model, options.diagnostics))
        return model, recorders

    def _store(self, model: CycledFunction, results: xr.Dataset, options: RunOptions) -> xr.Dataset | xr.DataTree:
        """Add the series and the ensembles to the results, write them if there is an `output`, and return them.

        The dimension `time` holds the cycles whose ensembles are kept. A large run also has the series of every cycle,
        along `cycle`. The results are a DataTree for fields, and else a Dataset.
        """
        cases, history, archive, output = self.cases, model.history, model.archive, options.output
        state = cases.model.state
        if "rejected" in history and (count := int(np.nansum(history["rejected"], 1).max())):
            warn(f"quality control rejected {count:,} observations; `rejected` in the results counts them by cycle")
        along = "cycle" if archive else "time"
        series = model.series(along, cases.dates)
        series = series.assign({name: (("replicate", along, axis), one) for name, (axis, one) in cases.given().items()})
        ensembles = {name: history[name] for name in _ENSEMBLES if name in history}
        if archive:
            series = series.assign_coords(time=[cases.steps[cycle] for cycle in archive.cycles])
            ensembles = {} if state.is_field else archive.stacked()
        for name, values in ensembles.items():
            series[name] = dimensions_of(name, "latent" if name.startswith("latent") else "state"), values
        if not archive and options.store_every > 1:
            series = series.isel(time=kept_cycles(len(cases.steps), options.store_every))
        moved = picture_anomalies(model.filter, state, history.carried["analysis"][0].mean(0))
        results = merge_results(results, series, self._of_networks, moved)
        if not (archive and state.is_field):
            if output:
                write_results(results, output)
            return results
        tree = archive.tree(results, with_fields=output is None)
        if output is None:
            return tree
        write_results(tree, output, archive)
        return load_results(output)

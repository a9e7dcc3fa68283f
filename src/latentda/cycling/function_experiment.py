"""An experiment whose model is a function: a twin, or a run on real observations."""

import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.cycling.cases import Cases
from latentda.cycling.climatology import Climate, Climatology, unseen_parameters
from latentda.cycling.dataset import anomaly_datasets, series_dataset, stored_results, vae_dataset
from latentda.cycling.estimation import Estimation
from latentda.cycling.experiment import Experiment, RunOptions
from latentda.cycling.function import FunctionPropagator
from latentda.cycling.function_products import Forecaster, Smoother, watch_first
from latentda.cycling.loop import Loop, Recorder
from latentda.cycling.monitoring import ProgressBar, log_losses
from latentda.cycling.products import Products
from latentda.cycling.products_dataset import products_dataset
from latentda.cycling.recorders import keep_diagnostics, keep_in_archive, keep_in_history
from latentda.cycling.resume import Checkpoints
from latentda.cycling.twin import Twin
from latentda.cycling.twin_anomalies import with_archive
from latentda.filters.base import Filter, VAERequirement
from latentda.filters.etkf import ETKF
from latentda.filters.in_memory import InMemory
from latentda.learning.maps.states import ResidualMap
from latentda.learning.module import Trained
from latentda.observations.observation_set import ObservationSet
from latentda.settings import InputError, warn
from latentda.state.layout import StateLayout
from latentda.storage.archive import Archive, kept_cycles
from latentda.storage.cache import Cache
from latentda.verification.innovations import findings_of_run

__all__ = ["FunctionExperiment"]

_log = logging.getLogger(__name__)


@dataclass
class FunctionExperiment(Experiment):
    """Making one refuses any filter that does not suit the cases, before any work.

    Attributes:
        draw: Makes the cases, which may take a while.
        probe: An observation of the kind that the filters will meet.
    """

    draw: Callable[[], Cases]
    probe: ObservationSet
    climate: Twin | Climate
    vae: Climatology
    products: Products
    _smoother: Smoother | None = field(init=False, default=None)
    _pictures: list[xr.Dataset] = field(init=False, default_factory=list)
    _archive: Archive | None = field(init=False, default=None)
    _vaes: list[tuple[VAERequirement, Trained]] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        self.check_members(self.climate.members)
        filters = {"filter": self.filter} | {f"baselines.{name}": one for name, one in self.baselines.items()}
        if self.climate.window > 1 and self.probe.error.root.ndim == 2:
            raise InputError("a window needs independent observation errors")
        if self.climate.window > 1 and not all(one.takes_stored() for one in filters.values()):
            raise InputError("a window needs Kalman filters with no extra anomalies")
        for key, one in filters.items():
            try:
                one.check(self.probe)
                (self.products if key == "filter" else self.products.of_baseline).check(one, self.climate.members)
            except InputError as error:
                raise InputError(f"{key}: {error}") from error
            if wanted := one.wanted_vae():
                self.vae.serving(wanted).check(self.climate)
        if priors := self.products.priors:
            self.climate.model.with_parameters({name: float(one.value(np.zeros(()))) for name, one in priors.items()})

    def _propagator(self) -> FunctionPropagator:
        return FunctionPropagator(self.cases, estimation=Estimation(self.products.priors))

    def _product_recorders(self, filter: Filter) -> Iterator[Recorder]:
        """A twin is watched only if it is of ice or makes forecasts, as it has its truth."""
        cases = self.cases
        if self.products.lead:
            yield Forecaster(cases, self.products)
        if self.products.lag:
            self._smoother = Smoother(cases, filter, self.products.lag, self._archive)
            yield self._smoother
        if not isinstance(self.climate, Twin) or self.products.lead or cases.model.ice:
            yield partial(watch_first, cases)

    @cached_property
    def cases(self) -> Cases:
        return self.draw()

    @cached_property
    def _free_runs(self) -> tuple[NDArray, NDArray]:
        return self.vae.states(self.climate)

    def _estimating_parameters(self, filter: Filter) -> Filter:
        """Return a filter that can update the entries that the climatology never varies, if the state has any."""
        wanted = filter.wanted_vae()
        if wanted is None or wanted.exact or self.vae.checkpoint:
            return filter
        if not (parameters := unseen_parameters(self._free_runs[0], self.cases.initial)):
            return filter
        finding = f"state variables {parameters[:8]} differ between members but are constant in the climatology"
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
        climatology = self.vae.serving(wanted)
        bar = ProgressBar("Climatology", options.progress)
        trained = climatology.pretrained(self.climate.model.state) or climatology.vae(
            self.climate, self._free_runs, wanted.criterion, Cache(options.cache), [bar]
        )
        self._vaes.append((wanted, trained))
        return trained

    def _trained(self, filter: Filter, options: RunOptions, is_main: bool = False) -> Filter:
        """Return the filter with its VAE. That of the main filter is also logged and pictured."""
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
            self._pictures.append(vae_dataset(vaes, self._free_runs[0], self.climate.seed))
        return filter

    def _supplied(self, filter: Filter, options: RunOptions) -> Filter:
        """The filter with its extra anomalies, if it has any."""
        if not isinstance(filter, ETKF) or filter.extra is None:
            return filter
        model = self.cases.model
        layout = model.layout or StateLayout(np.ones(model.state.size, bool))
        etkf = filter.with_anomalies(source=filter.extra.pool_of_array(layout))
        if isinstance(self.climate, Twin):
            etkf = with_archive(etkf, self.climate, Cache(options.cache), options.progress)
        if options.logger and etkf.extra and etkf.extra.vae:
            log_losses(etkf.extra.vae, options.logger)
        return etkf

    def baseline_loop(self, name: str, options: RunOptions) -> Loop:
        """A large run has a slow model, so its baselines resume too."""
        loop = Loop(self._propagator(), self._supplied(self._trained(self.baselines[name], options), options))
        if options.resume and not self.cases.is_small:
            folder = options.resume / f"baseline-{list(self.baselines).index(name)}"
            loop.recorders.append(Checkpoints(loop, self.cases, folder, options.checkpoint_seconds))
        return loop

    def main_loop(self, options: RunOptions, stack: ExitStack) -> Loop:
        cases = self.cases
        InMemory(cases.model.state, cases.initial).check_bounds(self.filter, "the initial ensemble")
        loop = Loop(self._propagator(), self._supplied(self._trained(self.filter, options, is_main=True), options))
        if cases.is_small:
            loop.recorders.append(partial(keep_in_history, cases))
        else:
            beside = options.output.parent if options.output and options.output.parent.is_dir() else None
            folder = options.resume or Path(stack.enter_context(tempfile.TemporaryDirectory(dir=beside)))
            kept = kept_cycles(len(cases.steps), options.store_every)
            self._archive = Archive(folder, cases.described or cases.model.state, kept, cases.dates)
            loop.recorders.append(partial(keep_in_archive, self._archive, cases))
        loop.recorders += self._product_recorders(loop.filter)
        if options.diagnostics:
            loop.recorders.append(partial(keep_diagnostics, options.diagnostics, cases))
        if options.resume:
            loop.recorders.append(Checkpoints(loop, cases, options.resume, options.checkpoint_seconds))
        return loop

    def results(self, loop: Loop, parts: list[xr.Dataset], options: RunOptions) -> Any:
        cases = self.cases
        history = loop.history
        if self._smoother:
            self._smoother.finish(history)
        findings = list(findings_of_run(history, cases.error_over_spread(history)))
        for finding in findings:
            warn(finding)
        parts.append(products_dataset(history, self.products, cases.names, [cases.start, *cases.steps], findings))
        if "rejected" in history and (count := int(np.nansum(history["rejected"], 1).max())):
            warn(f"quality control rejected {count:,} observations; `rejected` in the results counts them by cycle")
        series = series_dataset(cases, history, kept_cycles(len(cases.steps), options.store_every))
        moved = anomaly_datasets(loop.filter, cases.model.state, history.carried["analysis"][0].mean(0))
        results = xr.merge([series, *parts, *self._pictures, *moved], join="exact", compat="override")
        results = results.assign(trained=bool(self.filter.wanted_vae())).assign_attrs(options.attributes)
        return stored_results(results, self._archive, cases.model.state.is_field, options.output)

"""Run one filter, and its baselines, through a twin experiment."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import xarray as xr
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger
from torch import Tensor

from latentda.cycling.climatology import Climatology, warn_of_parameters
from latentda.cycling.dataset import ensembles_dataset, vae_dataset
from latentda.cycling.loop import Cycler
from latentda.cycling.monitoring import CycleScores, ProgressBar, log_losses
from latentda.cycling.once import check_forecast
from latentda.cycling.resume import Resume
from latentda.cycling.twin import Twin
from latentda.filters.base import Filter
from latentda.settings import InputError
from latentda.storage.cache import Cache
from latentda.vae.dense import DenseVAE
from latentda.verification.innovations import warn_of_run
from latentda.verification.replicates import verify

__all__ = ["check_experiment", "run_twin"]


def check_experiment(twin: Twin, filter: Filter, baselines: Mapping[str, Filter], vae: Climatology) -> None:
    """Refuse filters that do not suit the twin, before any work."""
    observation = twin.probe()
    for key, candidate in {"filter": filter, **{f"baselines.{name}": one for name, one in baselines.items()}}.items():
        try:
            candidate.check(observation)
            if key != "filter" and candidate.wanted_vae():
                raise InputError("a baseline cannot train a VAE")
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
    if filter.wanted_vae():
        vae.check(twin)


def _warn_of(history: dict[str, Tensor], truth: Tensor) -> None:
    analysis = history["analysis"]
    error, spread = (analysis.mean(2) - truth).norm(dim=-1), analysis.std(2).norm(dim=-1)
    exact = error <= 1e-12 * truth.norm(dim=-1)
    series = {name: values.numpy() for name, values in history.items()}
    warn_of_run(series, (error / spread).masked_fill(exact, 0).clamp(max=1e300).numpy())


def run_twin(
    twin: Twin,
    filter: Filter,
    *,
    baselines: Mapping[str, Filter] | None = None,
    vae: Climatology | None = None,
    cache: str | PathLike[str] | None = None,
    resume: str | PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
    logger: Logger | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
) -> xr.Dataset:
    """Cycle and score a filter, and return the content of `results.nc`.

    Args:
        baselines: Filters to score on the same cases. Only their scores are kept.
        vae: How to train the first VAE, if the filter needs one and has none.
        cache: A folder in which trained VAEs are kept and shared.
        resume: A folder for this run's checkpoints, written every `checkpoint_seconds`. Give each
            filter and setting its own.
        logger, callbacks: For the Lightning Trainer that steps through the analysis times.
    """
    baselines, vae = baselines or {}, vae or Climatology()
    check_experiment(twin, filter, baselines, vae)
    cases, parts = twin.cases(), []
    check_forecast(filter, cases.initial.flatten(0, 1), twin.model.state, "the initial ensemble")
    if wanted := filter.wanted_vae():
        states = vae.states(twin)
        bar = ProgressBar("Climatology", progress)
        if not wanted.exact:
            warn_of_parameters(states[0], cases.initial)
        trained = vae.vae(
            twin, states, wanted.criterion, Cache(None if cache is None else Path(cache).expanduser()), [bar]
        )
        filter = filter.with_vae(trained)
        filter.check(cases.template)
        if isinstance(trained, DenseVAE):
            parts.append(vae_dataset(trained, states[0], twin.seed))
        if logger:
            log_losses(trained, logger)

    def scores(cycler: Cycler) -> xr.Dataset:
        history = {name: values.numpy() for name, values in cycler.run().items()}
        return verify(history, cases.truth.numpy(), twin.model.variables, bisect_right(cases.steps, twin.spin_up))

    if baselines:
        scored = xr.concat([scores(Cycler(cases, baseline)) for baseline in baselines.values()], "baseline")
        parts.append(
            scored.rename({name: f"baseline_{name}" for name in scored}).assign_coords(baseline=list(baselines))
        )
    cycler = Cycler(cases, filter, diagnose=True)
    callbacks = [*callbacks, ProgressBar("Cycling", progress)]
    if resume is not None:
        callbacks.append(Resume(cycler, Path(resume).expanduser(), checkpoint_seconds))
    if logger:
        callbacks.append(CycleScores(cycler, logger))
    history = cycler.run(callbacks=callbacks, logger=logger or False)
    _warn_of(history, cases.truth)
    return xr.merge([ensembles_dataset(cases, history), scores(cycler), *parts], join="exact", compat="override")

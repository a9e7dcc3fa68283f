"""Run one filter, and its baselines, through a twin experiment."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import xarray as xr
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from latentda.cycling.climatology import Climatology
from latentda.cycling.dataset import ensembles_dataset, vae_dataset
from latentda.cycling.loop import Cycler
from latentda.cycling.monitoring import CycleScores, ProgressBar, log_losses
from latentda.cycling.resume import Resume
from latentda.cycling.twin import Twin
from latentda.filters.base import Filter
from latentda.settings import InputError
from latentda.storage.cache import Cache
from latentda.verification.replicates import verify

__all__ = ["check_experiment", "run_twin"]


def check_experiment(twin: Twin, filter: Filter, baselines: Mapping[str, Filter], vae: Climatology) -> None:
    """Refuse filters that do not suit the twin, before any work."""
    observation = twin.probe()[0]
    for key, candidate in {"filter": filter, **{f"baselines.{name}": one for name, one in baselines.items()}}.items():
        try:
            candidate.check(observation)
            if key != "filter" and candidate.wanted_vae():
                raise InputError("a baseline cannot train a VAE")
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
    if filter.wanted_vae():
        vae.check(twin)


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
    if criterion := filter.wanted_vae():
        states = vae.states(twin)
        bar = ProgressBar("Climatology", progress)
        trained = vae.vae(twin, states, criterion, Cache(None if cache is None else Path(cache)), [bar])
        filter = filter.with_vae(trained)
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
    cycler = Cycler(cases, filter)
    callbacks = [*callbacks, ProgressBar("Cycling", progress)]
    if resume is not None:
        callbacks.append(Resume(cycler, Path(resume), checkpoint_seconds))
    if logger:
        callbacks.append(CycleScores(cycler, logger))
    history = cycler.run(callbacks=callbacks, logger=logger or False)
    return xr.merge([ensembles_dataset(cases, history), scores(cycler), *parts], join="exact", compat="override")

"""Cycle a filter from Python."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from latentda.analysis.step import Screening
from latentda.cycling.climatology import Climatology
from latentda.cycling.experiment import RunOptions
from latentda.cycling.function_experiment import twin_experiment
from latentda.cycling.real import RealRun, real_experiment
from latentda.cycling.series import Observations
from latentda.cycling.twin import Twin
from latentda.filters.base import Filter
from latentda.models.base import Model
from latentda.observations.quality import QualityControl

__all__ = ["run_cycle", "run_twin"]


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
    output: str | PathLike[str] | None = None,
    store_every: int = 1,
) -> Any:
    """Cycle and score a filter, and return the content of `results.nc`: a Dataset, or for fields a DataTree.

    Args:
        baselines: Filters to score on the same cases. Only their scores are kept.
        vae: How to train the first VAE, if the filter needs one and has none.
        cache: A folder in which trained VAEs are kept and shared.
        resume: A folder for this run's checkpoints, written every `checkpoint_seconds`. Give each
            filter and setting its own.
        logger, callbacks: For the Lightning Trainer that steps through the analysis times.
        output: Also write the results here. Fields are then read from that file on demand, and not held in memory.
        store_every: Keep the ensembles of every n-th analysis. Scores always use all.
    """
    paths: Any = {"cache": cache, "resume": resume, "output": output}
    options = RunOptions(
        **paths,
        checkpoint_seconds=checkpoint_seconds,
        logger=logger or None,
        callbacks=callbacks,
        progress=progress,
        store_every=store_every,
    )
    others = {name: one.expanded() for name, one in (baselines or {}).items()}
    return twin_experiment(twin, filter.expanded(), others, vae or Climatology(), Screening()).run(options)


def run_cycle(
    model: Model,
    ensemble: Any,
    observations: Sequence[Observations],
    filter: Filter,
    *,
    start: int = 0,
    spin_up: int = 0,
    withhold: float = 0.0,
    quality: QualityControl | None = None,
    runs: int = 1,
    seed: int = 0,
    baselines: Mapping[str, Filter] | None = None,
    vae: Climatology | None = None,
    cache: str | PathLike[str] | None = None,
    resume: str | PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
    logger: Logger | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
    output: str | PathLike[str] | None = None,
    store_every: int = 1,
) -> Any:
    """Cycle a filter through a time series of observations, and score it against them. Returns what `run_twin` does.

    The members are scored with the observations' errors added. If nothing is withheld, only the forecast's scores
    are independent of what was assimilated. The arguments from `baselines` on are those of `run_twin`.

    Args:
        ensemble: The members at step `start`, shape (M, *state); or M, to draw them from the model.
        observations: One entry for each analysis, in the order of their steps.
        spin_up: Steps after `start` that are not scored.
        withhold: The share of each time's observations that is kept out of the analysis, to score it.
        quality: By default only what is grossly impossible is rejected.
        runs: Replicates, which differ in the noise of the model and the filter.
    """
    run = RealRun(
        model, ensemble, list(observations), start, spin_up, withhold, quality or QualityControl(), runs, seed
    )
    paths: Any = {"cache": cache, "resume": resume, "output": output}
    options = RunOptions(
        **paths,
        checkpoint_seconds=checkpoint_seconds,
        logger=logger or None,
        callbacks=callbacks,
        progress=progress,
        store_every=store_every,
    )
    return real_experiment(
        run, filter.expanded(), {k: one.expanded() for k, one in (baselines or {}).items()}, vae or Climatology()
    ).run(options)

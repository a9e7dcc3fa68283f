"""Provide the functions that alternate a model with a filter: `run_twin`, `run_cycle` and `calibrate`.

`run_twin` observes a simulated truth, `run_cycle` takes real observations, and `calibrate` fits a model's parameters by
ES-MDA. Each checks its arguments and builds a run of the package `cycling`. The commands build theirs with the same
`plan_twin`, `plan_cycle` and `plan_calibration`.
"""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from latentda.analysis.assimilation import Screening
from latentda.analysis.prior import ignore_station_order
from latentda.analysis.request import Withhold
from latentda.api.inputs import (
    as_datasets,
    build_settings,
    field_files,
    is_path,
    observation_entries,
    observation_sources,
    save_files,
)
from latentda.config.defaults import default_config
from latentda.config.options import as_filter, as_filters, build_options, take_keys
from latentda.cycling.calibration.run import ITERATIONS, CalibrationRun, CalibrationSettings
from latentda.cycling.climatology import Climate, Climatology
from latentda.cycling.dates import Calendar, dated_series, put_on_grid
from latentda.cycling.external.members import ExternalModel
from latentda.cycling.external.run import CommandRun, CommandSettings
from latentda.cycling.function import Cases
from latentda.cycling.function_run import FunctionRun
from latentda.cycling.products import ProductSettings
from latentda.cycling.real import (
    InitialMembers,
    Observations,
    RealCases,
    RunSettings,
    apply_preset,
    match_stations,
    read_initial,
    read_steps,
    real_cases,
)
from latentda.cycling.run import INPUTS_PREFIX, RunOptions
from latentda.cycling.twin import Twin
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.parameters import Parameters, read_priors
from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.learning.latent_letkf import LatentLETKF
from latentda.models.base import Model
from latentda.netcdf.in_memory import MemoryFile
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.screening import QualityControl
from latentda.report.calibration import Calibration
from latentda.settings import InputError, settings
from latentda.state.bounds import Declared
from latentda.state.description import State
from latentda.state.layout import MEMBER_DIMS
from latentda.state.lengths import in_grid_units
from latentda.storage.folder import JobFolder
from latentda.storage.privacy import named_files, restrict_permissions

__all__ = [
    "TwinSettings",
    "calibrate",
    "plan_calibration",
    "plan_cycle",
    "plan_twin",
    "run_cycle",
    "run_twin",
]

Folder = str | PathLike[str] | None


@settings
class TwinSettings(ProductSettings):
    """The further keys that `run_twin` takes."""

    quality: QualityControl | None = None
    superobservations: bool = False
    withhold: Withhold = 0.0
    state: Preset = Preset()


def _adapt_filters(filter: Filter, baselines: dict[str, Filter], state: State, members: int) -> tuple[Filter, Any]:
    """Return a filter and its baselines adapted to a state.

    Their lengths are converted to the state's own unit, and they do not localise by the numbers of stations.
    """
    baselines = in_grid_units(baselines, state, "baselines")
    baselines = {name: ignore_station_order(one, state, members) for name, one in baselines.items()}
    return ignore_station_order(in_grid_units(filter, state, "filter"), state, members), baselines


def plan_twin(twin: Twin, filter: Any, baselines: Any, vae: Climatology, keys: dict[str, Any]) -> FunctionRun:
    """Check the arguments of `run_twin`, and return the run that they describe without starting it."""
    own = TwinSettings(**build_options(keys))
    if (model := apply_preset(twin.model, own.state)) is not twin.model:
        twin = replace(twin, model=model)

    def draw() -> Cases:
        return replace(twin.cases(), screening=Screening(own.quality, own.superobservations), withhold=own.withhold)

    filters = _adapt_filters(as_filter(filter), as_filters(baselines), model.state, twin.members)
    return FunctionRun(*filters, own.products(Calendar()), draw, twin.probe(), twin, vae)


def run_twin(
    twin: Twin,
    filter: Any,
    *,
    baselines: Mapping[str, Any] | Sequence[str] | None = None,
    vae: Climatology | None = None,
    cache: Folder = None,
    resume: Folder = None,
    checkpoint_seconds: float = RunOptions.checkpoint_seconds,
    logger: Logger | Sequence[Logger] | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
    output: Folder = None,
    store_every: int = 1,
    diagnostics: Folder = None,
    overwrite: bool = False,
    **keys: Any,
) -> Any:
    """Cycle a filter through a twin experiment, and score it against the simulated truth.

    Args:
        twin: The experiment: its model, its observations, its length and its ensemble.
        filter: An object or a name, as for `assimilate`.
        baselines: Filters to score on the same cases. Only their scores are kept.
        vae: How to train the first VAE, if the filter needs one and has none.
        cache: A folder in which trained VAEs are kept and shared.
        resume: A folder for this run's checkpoints, written every `checkpoint_seconds`. One that holds the checkpoints
            of another filter or other settings is refused.
        logger, callbacks: For the Lightning Trainer that steps through the analysis times. Callbacks can monitor
            metrics such as `cycle/crps.forecast.state`. If one stops the run early, `StoppedError` is raised.
        progress: Show a progress bar.
        output: Also write the results here. Fields are then read from that file on demand, and not held in memory.
        store_every: Keep the ensembles of every n-th analysis. Scores always use all.
        diagnostics: A folder for each analysis's feedback table, of the first replicate.
        overwrite: Replace an `output` or `diagnostics` that exists.
        keys: `quality`, `withhold`, `superobservations` and `state`, as for `assimilate`. By default a twin
            assimilates every observation as it is. Also `parameters`, a dictionary of priors for scalars of the
            model; `forecast`, such as `{"lead": 5}`; and `smoother`, such as `{"lag": 3}`.

    Returns:
        The content of `results.nc`: a Dataset, or for fields a DataTree.

    Examples:
        The ETKF follows the Lorenz-63 model with a smaller error than the observations have.

        >>> import latentda as da
        >>> twin = da.Twin(da.Lorenz63(), da.Observing(std=1, every=1), steps=30, members=20, runs=1)
        >>> results = da.run_twin(twin, da.ETKF())
        >>> da.summarise(results)["rmse"]["analysis"]["state"]["mean"] < 1
        True
    """
    if not isinstance(twin, Twin):
        raise InputError(f"twin must be a Twin, not a {type(twin).__name__}")
    paths: dict[str, Any] = {"cache": cache, "resume": resume, "output": output, "diagnostics": diagnostics}
    options = RunOptions(checkpoint_seconds, logger, callbacks, progress, store_every, **paths, overwrite=overwrite)
    return plan_twin(twin, filter, baselines, vae or Climatology(), keys).execute(options)


def _has_grid(ensemble: Any, is_dated: bool) -> bool:
    """Tell whether the members are read as files are, with their grid.

    Paths and Datasets always are. A DataArray is only if dated observations must be placed by its coordinates.
    """
    first = ensemble[0] if isinstance(ensemble, list | tuple) and ensemble else ensemble
    return is_path(first) or isinstance(first, xr.Dataset) or (is_dated and isinstance(first, xr.DataArray))


def _read_cases(model: Model, ensemble: Any, observations: Any, own: RunSettings) -> RealCases:
    """Read the initial members and the observations of `run_cycle`, and give each observation to its model step.

    The observations are a list of `Observations`, tables with a column `step`, or dated files if `time` is set.
    """
    model = apply_preset(model, own.state)
    preset = own.state.overridden(mesh=own.mesh, covariates=own.covariates)
    is_dated = own.time != Calendar()
    if _has_grid(ensemble, is_dated):
        files = field_files(as_datasets(ensemble, "ensemble", model.state.names), "ensemble")
        initial = read_initial(files, model, preset, locate=is_dated)
    else:
        declared = Declared.from_attributes(getattr(ensemble, "attrs", {}))
        initial = InitialMembers(ensemble, dict.fromkeys(model.state.names, declared))
    if isinstance(observations, Iterable) and not isinstance(observations, str | Mapping | pd.DataFrame | xr.DataArray):
        observations = list(observations)
    if isinstance(observations, list) and all(isinstance(one, Observations) for one in observations):
        if is_dated or own.observed != ReadingOptions() or own.mesh:
            raise InputError(
                "time, observed and mesh are for tables and files of observations, and not for Observations"
            )
        return real_cases(model, initial, [match_stations(one, initial.stations) for one in observations], own, None)
    sources = observation_sources(observations, own.observed)
    if not is_dated:
        return real_cases(model, initial, read_steps(sources, model, preset, initial.stations), own, None)
    if initial.described is None:
        raise InputError(
            "the time keys place files of observations on the model's grid: give those as observations=, and "
            "netCDF members with coordinates as ensemble.initial="
        )
    dates = own.time.following(files[0]).dates()
    model = put_on_grid(model, initial.described)
    series = dated_series(sources, model, initial.described, preset, dates, own.start)
    return real_cases(model, initial, series, own, dates)


def plan_cycle(
    model: Model, ensemble: Any, observations: Any, filter: Any, baselines: Any, vae: Climatology, keys: dict[str, Any]
) -> FunctionRun:
    """Check the arguments of `run_cycle` for a model in memory, and return the run that they describe."""
    if isinstance(keys.get("mesh"), xr.Dataset):
        keys["mesh"] = MemoryFile(keys["mesh"], "mesh")
    own = RunSettings(**build_options(keys))
    cases = _read_cases(model, ensemble, observations, own)
    state = cases.model.state
    filter = in_grid_units(own.errors, state, "errors").applied(as_filter(filter), state.metres)
    filter, baselines = _adapt_filters(filter, as_filters(baselines), state, cases.initial.shape[1])
    climate = Climate(cases.model, own.seed, own.runs, cases.initial.shape[1], own.window)
    probe = cases.probe(filter, baselines.values())
    return FunctionRun(filter, baselines, own.products(own.time, own.window), lambda: cases, probe, climate, vae)


def _save_initial_members(members: list[Any], folder: Path) -> list[Path]:
    """Return the members' paths. Datasets are written to the folder, as a model starts each from a file of its own."""
    if len(members) == 1 and not is_path(members[0]):
        for dim in set(members[0].dims) & set(MEMBER_DIMS):
            members = [members[0].isel({dim: index}, drop=True) for index in range(members[0].sizes[dim])]
    return save_files(field_files(members, "ensemble"), folder / "initial")


def _run_command(ensemble: Any, filter: Any, keys: dict[str, Any], options: RunOptions) -> Any:
    """Start or resume the run of an executable in its folder.

    The `keys` are those of `CommandSettings`, and those of `AnalysisSettings` for each of its analyses.
    """
    own = CommandSettings(**take_keys(CommandSettings, keys))
    members = as_datasets(ensemble, "ensemble")
    own.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=own.folder.absolute(), prefix=INPUTS_PREFIX) as name:  # Workers must see it.
        scratch = Path(name)
        settings = build_settings(filter, {"map": False} | keys, members, scratch)
        initial = _save_initial_members(members, scratch)
        run = CommandRun(own, settings, initial, config={})
        private = restrict_permissions(run.plan.inputs(run.plan.analysis.sources), own.folder)
        with private, JobFolder(own.folder).claim(run.identity(), default_config):
            return run.execute(options)


def run_cycle(
    model: Any,
    ensemble: Any,
    observations: Any,
    filter: Any,
    *,
    baselines: Mapping[str, Any] | Sequence[str] | None = None,
    vae: Climatology | None = None,
    **keys: Any,
) -> Any:
    """Cycle a filter through a time series of observations, and score it against them.

    The members are scored with the observations' errors added. If nothing is withheld, only the forecast's scores
    are independent of what was assimilated.

    Args:
        model: A `FunctionModel` or another model in memory; or an `ExternalModel`, or the words of its command.
        ensemble: The members at step `start`: an array (M, *state), a Dataset, a list of them, or paths. Or M, to
            draw them from the model.
        observations: A list of `Observations` in the order of their steps, or a table with a column `step`. With
            `time`, anything that `assimilate` takes: its rows are placed by date and position.
        filter, baselines, vae: As for `run_twin`.
        keys: The other arguments of `run_twin`, such as `output`, `resume`, `logger`, `parameters`, `forecast` and
            `smoother`; `observed`, `state`, `mesh`, `errors` and `superobservations`, as for `assimilate`; `seed`,
            `window` and `centred_noise`, as for a `Twin`; and these:

            - `time`: A dictionary of `start`, `stop` and `step`, where one step of the model takes that long.
            - `start`, `spin_up`: The step of the members, and how many steps after it are not scored. Both are 0 by
              default.
            - `withhold`: The share of each time's observations that is kept out of the analysis, to score it.
            - `quality`: By default only what is grossly impossible is rejected.
            - `runs`: Replicates, which differ in the noise of the model and the filter. There is 1 by default.

            An executable needs `time` and a `folder`, in which it works and resumes. It takes `increments` and the
            keys of `assimilate`, and no `window`.

    Returns:
        The content of `results.nc`, as `run_twin` does.

    Examples:
        A model that changes nothing is observed five times, so its forecasts come ever closer.

        >>> import numpy as np
        >>> import latentda as da
        >>> model = da.FunctionModel(lambda state: state, lambda rng: rng.normal(size=2))
        >>> series = [da.Observations(step, np.array([1.0, -1.0]), error=0.1) for step in range(1, 6)]
        >>> results = da.run_cycle(model, 20, series, da.ETKF())
        >>> rmse = da.summarise(results)["rmse"]
        >>> rmse["analysis"]["state"]["mean"] < rmse["forecast"]["state"]["mean"]
        True
    """
    options = RunOptions(**take_keys(RunOptions, keys))
    keys["quality"] = keys.get("quality") or QualityControl()
    if isinstance(model, ExternalModel | list | tuple):
        counts = keys.pop("start", 0), keys.pop("runs", 1), options.store_every
        if counts != (0, 1, 1) or vae or options.cache or options.resume or options.diagnostics:
            raise InputError(
                "an executable takes no start, runs, vae, cache, resume, store_every or diagnostics: its `folder` "
                "holds its checkpoints, ensembles and diagnostics"
            )
        keys["model"] = model if isinstance(model, ExternalModel) else ExternalModel(list(model))
        keys |= {"observations": observation_entries(observations), "baselines": as_filters(baselines)}
        return _run_command(ensemble, filter, keys, options)
    if not isinstance(model, Model):
        raise InputError("model must be a FunctionModel(step, initial), an ExternalModel, or the words of a command")
    run = plan_cycle(model, ensemble, observations, filter, baselines, vae or Climatology(), keys)
    with restrict_permissions(named_files([ensemble, observations]), options.output or options.resume or Path()):
        return run.execute(options)


def _make_calibration_filter(given: Any, iterations: int) -> Any:
    """Return the filter with the defaults of `latentda calibrate`, and with this number of iterations.

    A state map's usual inflation is removed, as every iteration would apply it again. A local filter that is given by
    name also localises by correlation, unless the user has set that key.
    """
    if isinstance(given, str | Mapping):
        changes = {"name": given} if isinstance(given, str) else dict(given)
        filter = as_filter({"inflation": 1.0} | changes)
        if isinstance(filter, ETKF) and filter.localisation and "by_correlation" not in str(changes):
            filter = replace(filter, localisation=replace(filter.localisation, by_correlation=True))
    else:
        filter = as_filter(given)
        if isinstance(filter, ETKF) and filter.state_map and filter.prior_inflation == LatentLETKF().prior_inflation:
            filter = replace(filter, prior_inflation=1.0)
    return replace(filter, iterations=iterations) if isinstance(filter, ETKF) else filter


def plan_calibration(
    model: Any, parameters: Any, observations: Any, settings: CalibrationSettings, folder: Path | None
) -> CalibrationRun:
    """Read the priors, find the observations, and return the run that they describe, without starting it.

    Args:
        model, parameters, observations: As for `calibrate`, but a command must be an `ExternalModel` already.
        settings: The filter, the number of members and the other keys.
        folder: Where the run works and resumes, if anywhere.
    """
    sources = observation_sources(observations, settings.observed)
    described = Parameters.of(read_priors(parameters), settings.mesh, settings.members)
    return CalibrationRun(model, described, sources, settings, folder)


def calibrate(
    model: Any,
    parameters: Any,
    observations: Any,
    filter: Any = "letkf",
    *,
    members: int = CalibrationSettings.members,
    iterations: int = ITERATIONS,
    folder: str | PathLike[str] | None = None,
    cache: str | PathLike[str] | None = None,
    logger: Logger | Sequence[Logger] | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
    **keys: Any,
) -> Calibration:
    """Fit a model's parameters to observations by ES-MDA, as `latentda calibrate` does.

    Args:
        model: A function of the parameters as keywords. It returns a value for each row, a dictionary of values by
            the rows' `name`, or a Dataset of fields. Or an `ExternalModel`, or the words of its command.
        parameters: A dictionary of a prior for each name, or its YAML file. `examples` may be an array.
        observations: As for `assimilate`.
        filter: A Kalman filter, as for `assimilate`. Its own number of iterations is replaced.
        members, iterations: The model runs members · (iterations + 1) times.
        folder: Where the run works and resumes. With none, nothing is kept. An edited model starts anew in it.
        cache: A folder in which trained VAEs are kept and shared.
        logger, callbacks: For the Lightning Trainer that steps through the iterations. Callbacks can monitor metrics
            such as `iteration/misfit`. If one stops the run early, `StoppedError` is raised.
        progress: Show a progress bar.
        keys: The command's `errors`, `observed`, `quality`, `withhold`, `state`, `mesh`, `parallel`, `vae` and `seed`.

    Examples:
        Two measurements give the slope of a line through the origin.

        >>> import numpy as np, pandas as pd
        >>> import latentda as da
        >>> rows = pd.DataFrame({"value": [3.0, 6.0], "error_std": 0.05})
        >>> priors = {"slope": {"mean": 2, "std": 1}}
        >>> result = da.calibrate(lambda slope: slope * np.array([1, 2]), priors, rows, members=20, iterations=2)
        >>> print(f"{result.posterior.slope.mean():.1f}")
        3.0
    """
    if isinstance(model, list | tuple):
        model = ExternalModel(list(model))
    if not (isinstance(model, ExternalModel) or callable(model)):
        raise InputError("model must be a function of the parameters, an ExternalModel, or the words of a command")
    settings = CalibrationSettings(
        **build_options(keys), filter=_make_calibration_filter(filter, iterations), members=members
    )
    paths: dict[str, Any] = {"cache": cache}
    options = RunOptions(logger=logger, callbacks=callbacks, progress=progress, **paths)
    run = plan_calibration(model, parameters, observations, settings, None)
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="latentda-") as scratch:
            run.folder = Path(scratch) if isinstance(model, ExternalModel) else None
            return run.execute(options)
    run.folder = Path(folder).expanduser()
    inputs = [one.path for one in run.sources if one.is_on_disk]
    with restrict_permissions([*inputs, *run.parameters.files], run.folder):
        run.folder.mkdir(parents=True, exist_ok=True)
        with JobFolder(run.folder).claim(run.identity(), default_config):
            return run.execute(options)

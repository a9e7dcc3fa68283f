"""The command `latentda train` fits a network to files, and writes it as a checkpoint for later analyses.

The key `network` chooses what is learnt: a VAE of whole states or of one cell, from a history of fields; a covariance
network or a VAE of anomalies, from past forecasts; or the observations' errors, from past innovations.

The covariance network and the VAE of anomalies learn from an archive of past ensembles, or of past forecasts and
their analyses. The end of the archive is held out for trial analyses with made-up observations. A network is kept
only if it wins those trials by more than their noise.

The observations' errors are learnt from the diagnostics files of earlier analyses. `analyse` and `cycle` take the
file that results as `errors.checkpoint`.
"""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import KW_ONLY, replace
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from numpy.typing import NDArray
from omegaconf import DictConfig

from latentda.analysis.prior import choose_variables, log_state, restrict_preset
from latentda.analysis.request import ErrorChoice
from latentda.commands.keys import warn_of_unread
from latentda.commands.sweeps import CommandComputing
from latentda.commands.tracking import Tracker, Tracking
from latentda.config.options import build, resolve
from latentda.cycling.loop import ProgressBar, log_losses
from latentda.ensemble.files.headers import Header
from latentda.ensemble.files.histories import AnomalyFiles, TrainedFields, TrainingSamples
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import Survey, take_survey
from latentda.filters.covariance.choice import FittedCovariance
from latentda.filters.ensemble import InMemory
from latentda.filters.etkf import ETKF
from latentda.filters.fit_settings import AnomalyNetwork, CovarianceNetwork, Schedule
from latentda.filters.hybrid import Anomalies
from latentda.filters.localisation import Localisation
from latentda.learning.anomaly import AnomalyVAE, best_step
from latentda.learning.covariance import train_covariance
from latentda.learning.error_vae import ErrorVAE
from latentda.learning.images import ImageLayout
from latentda.learning.networks import CellNetwork, Cells, CellVAE, Convolution, Perceptron
from latentda.learning.training import build_and_train
from latentda.learning.vae import VAE
from latentda.netcdf.files import find_files
from latentda.observations.distributions import Gaussian
from latentda.observations.error_models.stated import Group, Learnt
from latentda.observations.feedback import Status
from latentda.observations.observation_set import ObservationSet, instrument_name
from latentda.observations.operators import Select
from latentda.observations.readers.tables import read_table
from latentda.randomness import Streams
from latentda.report.analysis_figures import draw_errors
from latentda.report.style import save_figure
from latentda.report.tables import errors_table, print_table
from latentda.settings import InputError, Label, Names, Seed, UserPath, number, settings, warn, whole
from latentda.state.arrays import chunks, spaced_indices, without_float_warnings
from latentda.state.bounds import apply_limits, parse_bounds
from latentda.state.description import State
from latentda.state.grid import GEOGRAPHIC, METRES_PER_DEGREE, PLANAR, Grid, System
from latentda.state.lengths import Measure
from latentda.state.memory import Memory
from latentda.state.places import Frame
from latentda.state.pool import Pool
from latentda.storage.arrays import save_memory
from latentda.storage.checkpoints import AnomalyCheckpoint, save_anomaly_checkpoint, save_checkpoint, save_covariance
from latentda.storage.files import check_outputs

__all__ = ["DIAGNOSTICS_FILES", "TrainJob", "run", "train_anomaly", "train_covariance_network", "train_errors"]

_MOST_SAMPLES = 20_000
_MOST_KEPT = 512
_MOST_KEPT_VALUES = 2**27
_CASES = 32
_TRIAL_ANOMALIES = 64
_TRIAL_SIDE = 96
# A trial observes this share of the entries, with an error of this share of each variable's RMS error.
_OBSERVED_SHARE = 1 / 25
_ERROR_SHARE = 0.3
_FEWEST_OBSERVED = 2

_ERRORS_TO_WIN = 2.0  # A network must win the trials by this many standard errors.

_USELESS = 0.99  # An analysis that leaves more than this share of the forecast's RMSE has done no good.
_log = logging.getLogger(__name__)

# These patterns find the diagnostics in the folder of an analysis, of a cycled function and of a cycled executable.
DIAGNOSTICS_FILES = "*diagnostics.csv", "diagnostics/*.csv", "cycles/*/*.diagnostics.csv"
_NUMBERS = ["value", "error_std", "prior_mean", "prior_spread"]
_RESIDUALS = ["residual", "residual_spread"]
_TRUSTED = [one.value for one in (Status.USED, Status.WITHHELD, Status.VERIFYING)]


@settings
class _Network:
    """The keys under `network`, which say what to train.

    Attributes:
        kind: Set by the group `network`. `auto` is a convolution for 2-D fields, and else a perceptron.
        steps: For `network=errors`: the steps of Adam.
    """

    kind: Literal["auto", "cell", "errors", "anomaly", "covariance"]
    steps: Annotated[int, whole(1, 10**7)] = 1


@settings
class TrainJob:
    """The settings of `latentda train`, which `conf/train.yaml` composes.

    Attributes:
        data: A netCDF file, a folder, a glob pattern or a list.
        analyses: For `network=covariance` or `anomaly`: the analyses of the forecasts in `data`, which show their
            errors.
        variables, bounds, mesh, mask: As for `analyse`.
        output, overwrite: The checkpoint to write. It replaces another only on request.
        seed: The root of all random streams.
        sample_dim: The dimension of the samples, if it is neither time nor member.
        holdout: The share of the samples, at the end, that is kept out of the training to judge the network.
        memory_mb: The memory for the samples, in MB. A larger history is read from disk batch by batch.
    """

    _: KW_ONLY
    data: Names
    analyses: Names | None = None
    variables: Names | None = None
    bounds: Any = None
    mesh: Label | None = None
    mask: Label | None = None
    state: Preset
    output: UserPath
    overwrite: bool = False
    seed: Seed = 0
    sample_dim: Label | None = None
    holdout: Annotated[float, number(0, 0.9)] = 0.1
    memory_mb: Annotated[float, number(0, 10**7)] = 512
    network: _Network
    cell: CellNetwork
    anomaly: AnomalyNetwork
    covariance: CovarianceNetwork
    convolution: Convolution
    perceptron: Perceptron
    fit: Schedule
    errors: ErrorChoice
    trainer: CommandComputing
    logger: Tracking

    @property
    def streams(self) -> Streams:
        """The random streams of the training."""
        return Streams.grid(self.seed).child("train")

    @property
    def bar(self) -> ProgressBar:
        """A progress bar for the training."""
        return ProgressBar("Training", self.trainer.progress)

    def open_fields(self, paths: list[Path]) -> tuple[FieldFiles, dict[str, Header], Preset]:
        """Return the fields of the `data` files, their headers, and the preset with this job's keys in it."""
        if not self.variables and not self.state.variables:
            raise InputError("give a value for variables, or a preset such as state=cice")
        preset = self.state.overridden(bounds=self.bounds, mesh=self.mesh, mask=self.mask, member_dim=self.sample_dim)
        names = self.variables or choose_variables(paths[0], preset, ())
        preset = restrict_preset(preset, names)
        return *FieldFiles.open(paths, names, preset, ["member", "time"]), preset


@without_float_warnings
def _run_trials(filter: ETKF, state: State, forecasts: NDArray, errors: NDArray, streams: Streams) -> NDArray:
    """Analyse each held-out forecast with made-up observations of its truth, and return the error that is left.

    If there are few forecasts, each is observed and analysed several times.

    Args:
        filter: The filter on trial.
        state: The description of the state.
        forecasts: The held-out forecasts, shape (forecast, entry).
        errors: Each forecast minus its truth, with NaN in a gap, shape (forecast, entry).
        streams: The random streams, which give every filter the same observations.

    Returns:
        Each analysis's squared error at the entries that were not observed, divided by the mean of that error over the
            forecasts, shape (forecast,). Each variable is scaled by its RMS error first.
    """
    scale = np.ones(state.size)
    left = []
    memory = Memory()
    for part in state.slices.values():
        scale[part] = max(1e-30, np.sqrt(np.nanmean(np.square(errors[:, part]))))
    cases = list(zip(forecasts, errors, strict=True))
    for index, (forecast, error) in enumerate(cases * (_CASES // len(cases))):
        own = streams.child("trial", index)
        known = np.flatnonzero(~np.isnan(error))
        if not len(known):
            left.append(np.zeros(2))
            continue
        seen = known[own.integers(len(known), max(_FEWEST_OBSERVED, round(_OBSERVED_SHARE * len(known))))[0]]
        deviations = _ERROR_SHARE * scale[seen]
        values = (forecast - error)[seen] + deviations * own.normal(len(seen))
        assert state.positions is not None
        observation = ObservationSet(values, Select(seen), Gaussian(deviations), state, state.positions[seen])
        analysis = filter.analyse(InMemory(state, forecast[None, None]), observation, own, memory)
        memory = Memory(half_width=analysis.memory.half_width, covariance=analysis.memory.covariance)
        misses = np.stack([error, analysis.ensemble.whole().members[0, 0] - forecast + error])
        left.append(np.nansum(np.square(np.delete(misses / scale, seen, 1)), 1))
    before, after = np.reshape(left, (-1, len(cases), 2)).mean(0).T
    return np.nan_to_num(after / before.mean(), nan=np.inf)


def _try_vae(vae: AnomalyVAE, state: State, pool: Pool, held_out: Pool, streams: Streams) -> NDArray:
    """Return the errors of `_run_trials` for a filter whose anomalies are those of `pool`, as a VAE moves them."""
    extra = Anomalies(pool.at_most(_TRIAL_ANOMALIES), weight=1.0, network=vae.network, vae=vae)
    filter = ETKF(localisation=Localisation("auto", stride=2), half_gain=True, extra=extra, constraints=False)
    return _run_trials(filter, state, held_out.read_means(), held_out.read(), streams)


@without_float_warnings
def choose_step(trials: dict[int, NDArray], errors: float = _ERRORS_TO_WIN) -> int:
    """Return the training step whose network is kept, or 0 if none clearly beats the stored anomalies.

    Args:
        trials: The squared errors of the trial analyses, shape (forecast,), by the number of training steps. Step 0
            stands for the anomalies as they are stored.
        errors: The number of standard errors by which the best step must beat step 0, in the mean logarithm of the
            ratio of their squared errors.
    """
    best = best_step({step: float(np.sqrt(squares.mean())) for step, squares in trials.items()})
    gains = np.nan_to_num(np.log(trials[0] / trials[best]))
    if len(gains) > 1 and gains.mean() > errors * gains.std(ddof=1) / np.sqrt(len(gains)):
        return best
    return 0


def _find_trial_window(state: State) -> tuple[State, NDArray]:
    """Return the square of the grid with the most unmasked cells, to which the trials are confined.

    Returns:
        The description of that part of the state, and the indices of its entries in the whole.
    """
    in_use = state.variables[0].occupied
    windows = product(*(chunks(size, _TRIAL_SIDE) for size in in_use.shape))
    busiest = max(windows, key=lambda window: in_use[window].sum())
    return state.window(busiest), np.searchsorted(state.unmasked_indices(), state.unmasked_indices(busiest))


def _open_archive(job: TrainJob, paths: list[Path]) -> tuple[Survey, AnomalyFiles, AnomalyFiles | None]:
    """Return the survey of the `data` files, their samples, and those of any `analyses`."""
    fields, headers, preset = job.open_fields(paths)
    survey = take_survey(fields, headers, preset, allow_gaps=True)
    analyses = find_files(job.analyses) if job.analyses else []
    check_outputs([job.output], analyses, job.overwrite)
    log_state(fields, survey, "samples")
    return survey, AnomalyFiles(paths, survey, preset), AnomalyFiles(analyses, survey, preset) if analyses else None


def _count_training(job: TrainJob, count: int) -> int:
    """Return how many of the archive's samples come before those that are held out."""
    first_held = count - round(job.holdout * count)
    if not 2 <= first_held < count:
        raise InputError(
            f"holdout={job.holdout} of {count} anomalies leaves none to train on, or to choose the stop by"
        )
    return first_held


def _thin_for_checkpoint(pool: Pool, state: State) -> Pool:
    """Return as many of the anomalies as a checkpoint keeps."""
    return pool.at_most(int(np.clip(_MOST_KEPT_VALUES // state.size, _TRIAL_ANOMALIES, _MOST_KEPT)))


def train_covariance_network(job: TrainJob, paths: list[Path], tracking: AbstractContextManager[Tracker]) -> None:
    """Train a network that predicts a forecast's error covariance, and write the checkpoint.

    The checkpoint always holds past errors from the archive. It holds the network only if that beats the fitted
    covariance with no network in the trial analyses.

    Args:
        job: The command's settings.
        paths: The files of past ensembles or forecasts.
        tracking: A context that starts the loggers. It is entered once the inputs have passed their checks.
    """
    survey, samples, analyses = _open_archive(job, paths)
    ImageLayout.of(survey.state)
    limits = {name: one.limits._replace(total=np.inf) for name, one in survey.statistics.items()}
    state = apply_limits(survey.state, limits, job.bounds)
    most = max(_TRIAL_ANOMALIES, int(job.memory_mb * 2**20 / (8 * state.size)))
    forecasts, errors, dates = samples.read_errors(min(most, _MOST_SAMPLES), analyses)
    count = _count_training(job, len(errors))
    with tracking as tracker:
        seed = int(job.streams.integers(2**31)[0])
        trained = train_covariance(
            job.covariance, state, forecasts[:count], errors[:count], seed, callbacks=[job.bar], logger=tracker
        )

        window, columns = _find_trial_window(state)
        held_out = np.ix_(count + spaced_indices(len(errors) - count, _CASES), columns)
        known = np.where(np.isnan(forecasts[held_out]), trained.climate[0, columns], forecasts[held_out])
        rows = np.arange(len(errors))
        pool = Pool(np.nan_to_num(errors), np.nan_to_num(forecasts), rows, dates, rows)
        archive = Anomalies(pool.take(rows[:count]).on(columns))
        fitted = ETKF(localisation=Localisation(), constraints=False, covariance=FittedCovariance())
        rivals = {
            0: replace(fitted, extra=archive),
            job.covariance.steps: replace(fitted, covariance=FittedCovariance(network=trained.on(columns))),
        }
        case = window, known.astype(float), errors[held_out].astype(float), job.streams
        trials = {steps: _run_trials(filter, *case) for steps, filter in rivals.items()}
        best = choose_step(trials, errors=1.0)  # One candidate needs less margin than the best of several.
        kept = _thin_for_checkpoint(pool, state)
        save_covariance(job.output, kept, trained if best else None, TrainedFields.of(survey).to_plain())
        _show_trials(trials, best, tracker)


def train_anomaly(job: TrainJob, paths: list[Path], tracking: AbstractContextManager[Tracker]) -> None:
    """Train a VAE of anomalies, and write it as it was at the step that does best in the trial analyses.

    Args:
        job: The command's settings.
        paths: The files of past ensembles, or of the forecasts that belong to `job.analyses`.
        tracking: A context that starts the loggers.
    """
    survey, samples, analyses = _open_archive(job, paths)
    output = job.output
    state = survey.state
    imaging = ImageLayout.of(state)
    with tracking as tracker, tempfile.TemporaryDirectory(dir=output.parent, prefix=f".{output.name}.") as folder:
        whole = samples.pool(Path(folder), _MOST_SAMPLES, analyses=analyses)
        first_held = _count_training(job, len(whole))
        training = whole.take(np.arange(first_held))
        held_out = whole.take(np.arange(first_held, len(whole))).at_most(_CASES)
        window, columns = _find_trial_window(state)

        untrained = AnomalyVAE(job.anomaly, len(imaging.mask), imaging.is_line)
        stops = untrained.fit(imaging, training, job.streams, callbacks=[job.bar])
        case = window, training.on(columns), held_out.on(columns), job.streams
        trials = {step: _try_vae(vae, *case) for step, vae in stops.items()}
        best = choose_step(trials)
        kept = _thin_for_checkpoint(whole, state)
        save_anomaly_checkpoint(AnomalyCheckpoint(kept, stops[best], TrainedFields.of(survey).to_plain()), output)
        log_losses(stops[best], [tracker])
        _show_trials(trials, best, tracker)


def _show_trials(trials: dict[int, NDArray], best: int, tracker: Tracker) -> None:
    """Print and log each step's ratio of analysis RMSE to forecast RMSE. Warn if the step kept, `best`, is no gain."""
    errors = {step: np.sqrt(squares.mean()) for step, squares in trials.items()}
    if errors[best] > _USELESS:
        warn(
            "the anomalies do not beat the forecast in the held-out trial, so an analysis with them may do harm: "
            "give more of them, from forecasts like those that you will analyse"
        )
    rows = [(step, f"{error:.4f}", "kept" if step == best else "") for step, error in errors.items()]
    table = pd.DataFrame(rows, columns=["steps", "analysis over forecast RMSE", ""])
    print_table(table, "Trial analyses of held-out anomalies. With 0 steps, they are as stored")
    if not best:
        _log.info("The network does not win by more than the trial's noise, so the anomalies are kept as stored.")
    tracker.log_table("trials", table)


def _read_diagnostics(path: Path) -> pd.DataFrame:
    """Return the rows of a diagnostics file that passed quality control with their stated error."""
    table = read_table(path)
    if lacking := {"status", "quantity", *_NUMBERS} - table.columns.keys():
        raise InputError(f"{path} is not the diagnostics file of an analysis: it has no column {min(lacking)}")
    numbers = _NUMBERS + _RESIDUALS
    rows = pd.DataFrame(table.columns | table.numbers([*numbers, *GEOGRAPHIC, *PLANAR], finite=False))
    is_finite = np.isfinite(rows.filter(numbers)).all(axis=1)
    return rows[rows["status"].isin(_TRUSTED) & is_finite & (rows["error_std"] > 0)]


def _coordinate_system(rows: pd.DataFrame) -> System | None:
    """Return the names of the coordinates that all rows have, such as lat and lon, or None if there are none."""
    for system in (GEOGRAPHIC, PLANAR, ("x",)):
        if set(system) <= set(rows) and rows[list(system)].notna().all(axis=None):
            return system
    return None


def _groups(rows: pd.DataFrame, system: System | None, uses_residuals: bool) -> Iterator[Group]:
    """Yield the innovations of each quantity from each source, in the form that the error VAE learns from.

    A diagnostics file has only each row's mean and spread. So two members with those moments stand in for the ensemble,
    and neighbouring rows vary together in them.

    Args:
        rows: The rows of one diagnostics file.
        system: The names of the coordinates that give their positions, or None.
        uses_residuals: Whether to take the leave-one-out residuals in place of the innovations, if the file has them.
    """
    sources = rows["source"] if "source" in rows else np.full(len(rows), "")
    for (quantity, source), own in rows.groupby([rows["quantity"].astype(str), np.asarray(sources)]):
        value, error, mean, spread = (own[column].to_numpy() for column in _NUMBERS)
        misfit = value - mean
        if uses_residuals and set(_RESIDUALS) <= set(own):
            misfit, spread = (own[column].to_numpy() for column in _RESIDUALS)
        members = np.stack([misfit + sign * spread / 2**0.5 for sign in (1, -1)])[None] / error
        points = Grid.points(system, {role: own[role].to_numpy(float) for role in system}) if system else None
        layers = pd.factorize(own["layer"])[0] if "layer" in own else None
        reach = 0.0 if points is None else Frame.of([points], None).spacing / 2
        yield Group(instrument_name(str(quantity), str(source)), members, Gaussian(error), points, layers, None, reach)


def train_errors(job: TrainJob, paths: list[Path], tracking: AbstractContextManager[Tracker]) -> None:
    """Learn the observations' errors, write the checkpoint and a figure beside it, and print what was learnt.

    Args:
        job: The command's settings.
        paths: The diagnostics files of earlier analyses.
        tracking: A context that starts the loggers. It is entered once the inputs have passed their checks.
    """
    figure = job.output.with_name(f"{job.output.name}.png")
    check_outputs([figure], paths, job.overwrite)
    choice = job.errors
    if is_measured := isinstance(choice.correlation, Measure):
        choice = replace(choice, correlation=choice.correlation.in_units("errors.correlation", METRES_PER_DEGREE))
    vae = ErrorVAE(choice.correlation, choice.unbiased)
    systems = set()
    if choice.checkpoint:
        raise InputError("errors.checkpoint is for analyse and cycle; train starts anew")
    evidence: Learnt = {}
    for index, path in enumerate(paths):
        rows = _read_diagnostics(path)
        _log.info("%s: %d innovations.", path, len(rows))
        if rows.empty:
            continue
        systems.add(system := _coordinate_system(rows))
        if choice.correlation and (None in systems or len(systems) > 1):
            raise InputError(
                f"{path}: a correlation needs lat and lon, or x and y, for every row and in all files alike"
            )
        if is_measured and system != GEOGRAPHIC:
            raise InputError(f"{path} does not state the unit of its positions: give errors.correlation as a number")
        # Neighbours that share an error predict it, so a correlation is learnt from the innovations.
        for group in _groups(rows, system, uses_residuals=choice.correlation is None):
            vae.gather(group, job.streams.child(index), evidence)
    metres = METRES_PER_DEGREE if systems == {GEOGRAPHIC} else None
    with tracking as tracker:
        errors = vae.refitted(evidence, job.network.steps, job.streams, job.bar)
        memory = Memory(errors=errors, correlation=choice.correlation, metres=metres)
        learnt = vae.learnt(memory)
        if learnt is None or not learnt["error_learnt"].any():
            raise InputError("these innovations are too few to learn from: give the diagnostics of more analyses")
        save_memory(job.output, memory)
        print_table(table := errors_table(learnt), "What was learnt of the errors")
        save_figure(draw_errors(learnt), figure)
        _log.info("Wrote %s", figure)
        tracker.log_table("errors", table)
        tracker.log_image("errors", figure)


SCHEMAS = [TrainJob]


def _reconstruct(vae: VAE, states: NDArray, state: State) -> NDArray:
    """Return states (sample, state) after encoding and decoding. A cell VAE leaves other variables as they are."""
    if not isinstance(vae, CellVAE):
        return vae.reconstruct(states)
    cells = Cells.of(state, vae.network.variables)
    return cells.scatter(vae.reconstruct(vae.filled(cells.gather(states))), states.copy())


def _held_out_errors(vae: VAE, history: TrainingSamples) -> pd.DataFrame:
    """Return each variable's RMSE on the held-out samples, for their reconstruction and for the time mean.

    The time mean is what a VAE that learnt nothing would give. Gaps in the samples are not counted.
    """
    squares, counts = np.zeros((2, history.state.size)), np.zeros(history.state.size)
    held_out = len(history) + np.arange(history.held_out)
    for part in chunks(len(held_out), 8):
        states, seen = history.read(held_out[part]), history.read_with_gaps(held_out[part])
        squares += np.nansum(np.square([_reconstruct(vae, states, history.state) - seen, history.mean - seen]), 1)
        counts += np.isfinite(seen).sum(0)
    errors = [np.sqrt(squares[:, part].sum(1) / counts[part].sum()) for part in history.state.slices.values()]
    return pd.DataFrame(errors, history.state.names, ["reconstruction RMSE", "RMSE of the time mean"])


@contextmanager
def _tracking(job: TrainJob, values: dict[str, Any]) -> Iterator[Tracker]:
    """Start the job's loggers, and at the end give them the checkpoint of any network but the errors'.

    A training enters this only once its inputs have passed their checks.
    """
    folder = Path(HydraConfig.get().runtime.output_dir)
    with job.logger.start(folder, "train", values) as tracker:
        yield tracker
        if job.network.kind != "errors":
            tracker.log_checkpoints(job.output.stem, [job.output])


def _train_states(job: TrainJob, paths: list[Path], tracking: AbstractContextManager[Tracker]) -> None:
    """Train a VAE of the states in these files, write it, and show its error on the held-out samples."""
    fields, headers, preset = job.open_fields(paths)
    bounds = np.array(parse_bounds(preset.bounds, fields.names))
    history = TrainingSamples(fields, headers, preset, bounds, job.holdout, job.memory_mb * 2**20)
    log_state(fields, history.survey, "samples")
    state = history.state
    usual = job.convolution if state.is_field else job.perceptron
    _log.info("Training on %d samples of %d values.", len(history), state.size)
    with tracking as tracker:
        network = job.cell if job.network.kind == "cell" else usual
        vae = build_and_train(network, job.fit, state, history, job.streams, callbacks=[job.bar])
        save_checkpoint(job.output, vae, TrainedFields.of(history.survey).to_plain())
        log_losses(vae, [tracker])
        if history.held_out:
            errors = _held_out_errors(vae, history)
            table = errors.map("{:.4g}".format).reset_index(names="variable")
            print_table(table, f"The last {history.held_out} samples, held out")
            tracker.log_metrics({f"held_out_rmse.{name}": error for name, error in errors.iloc[:, 0].items()})


def run(config: DictConfig) -> None:
    """Check the settings, train the network that `network` names, and write its checkpoint."""
    values = resolve(config)
    job = build(TrainJob, values)
    kind = job.network.kind
    if kind != "errors" and job.errors != ErrorChoice():
        raise InputError("the errors keys are for network=errors")
    if kind in ("auto", "cell") and job.analyses:
        raise InputError("analyses is for network=covariance and network=anomaly")
    paths = find_files(job.data, "file", within=DIAGNOSTICS_FILES if kind == "errors" else ())
    check_outputs([job.output], paths, job.overwrite)
    job.trainer.set_threads()
    job.output.parent.mkdir(parents=True, exist_ok=True)
    train = {"errors": train_errors, "anomaly": train_anomaly, "covariance": train_covariance_network}
    train.get(kind, _train_states)(job, paths, _tracking(job, values))
    warn_of_unread()
    _log.info("Wrote %s", job.output)

"""`latentda train`: fit a VAE to a history of fields."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from numpy.typing import NDArray
from omegaconf import DictConfig

from latentda.analysis.error_choice import ErrorChoice
from latentda.analysis.messages import tell_state
from latentda.analysis.prior import choose_variables, fitting_preset
from latentda.arrays import chunks
from latentda.commands.running import Running
from latentda.commands.tracking import Tracker, Tracking
from latentda.commands.train_anomaly import train_anomaly
from latentda.commands.train_errors import train_errors
from latentda.commands.unread import warn_of_unread
from latentda.config.building import build, resolve
from latentda.cycling.monitoring import ProgressBar, log_losses
from latentda.ensemble.files.headers import Header
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import take_survey
from latentda.ensemble.files.trained import TrainedFields
from latentda.ensemble.files.training_samples import TrainingSamples
from latentda.fits import AnomalyNetwork, Schedule
from latentda.learning.cell import CellNetwork, Cells, CellVAE
from latentda.learning.convolutional import Convolution
from latentda.learning.dense import Perceptron
from latentda.learning.module import VAE
from latentda.learning.training import trained_on
from latentda.netcdf.files import find_files
from latentda.randomness import Streams
from latentda.report.error_figures import draw_errors
from latentda.report.style import save_figure
from latentda.report.tables import errors_table, print_table
from latentda.settings import InputError, Label, Names, Seed, UserPath, number, settings, whole
from latentda.state.bounds import parse_bounds
from latentda.storage.checkpoints import save_checkpoint
from latentda.storage.files import check_outputs

__all__ = ["run"]

_log = logging.getLogger(__name__)
# The loggers start only once the inputs have passed their checks.
_Tracking = AbstractContextManager[Tracker]


@settings
class _Network:
    """What to train.

    Attributes:
        kind: Set by the group `network`. `auto` is a convolution for 2-D fields, and else a perceptron.
        steps: For `network=errors`: the steps of Adam.
    """

    kind: Literal["auto", "cell", "errors", "anomaly"]
    steps: Annotated[int, whole(1, 10**7)] = 1


@settings
class TrainJob:
    """The schema of `conf/train.yaml`.

    Attributes:
        data: A netCDF file, a folder, a glob pattern or a list.
        analyses: For `network=anomaly`: the analyses of the forecasts in `data`. Their differences are the anomalies.
        variables, bounds, mesh, mask: As for `analyse`.
        output, overwrite: The checkpoint to write. It replaces another only on request.
        seed: The root of all random streams.
        sample_dim: The dimension of the samples, if it is neither time nor member.
        holdout: The share at the end that only measures the reconstruction error.
        memory_mb: A larger history is read from disk batch by batch.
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
    convolution: Convolution
    perceptron: Perceptron
    fit: Schedule
    errors: ErrorChoice
    trainer: Running
    logger: Tracking


SCHEMAS = [TrainJob]


def _reconstructed(vae: VAE, states: NDArray, history: TrainingSamples) -> NDArray:
    """States (sample, state) through the VAE. A cell VAE leaves the other variables as they are."""
    if not isinstance(vae, CellVAE):
        return vae.reconstruct(states)
    cells = Cells.of(history.state, vae.network.variables)
    result = states.copy()
    result[:, cells.entries[cells.present]] = vae.reconstruct(vae.filled(cells.gather(states)))[:, cells.present]
    return result


def _held_out_errors(vae: VAE, history: TrainingSamples) -> pd.DataFrame:
    """RMSE of the reconstruction, and of the time mean, which is what a VAE that learnt nothing would give."""
    squares = np.zeros((2, history.state.size))
    held_out = len(history) + np.arange(history.held_out)
    for part in chunks(len(held_out), 8):
        states = history.read(held_out[part])
        squares += np.square([_reconstructed(vae, states, history) - states, history.mean - states]).sum(1)
    errors = [np.sqrt(squares[:, part].mean(1) / history.held_out) for part in history.state.slices.values()]
    return pd.DataFrame(errors, history.state.names, ["reconstruction RMSE", "RMSE of the time mean"])


def _opened(job: TrainJob, paths: list[Path]) -> tuple[FieldFiles, dict[str, Header], Preset]:
    if not job.variables and not job.state.variables:
        raise InputError("give a value for variables, or a preset such as state=cice")
    preset = job.state.overridden(bounds=job.bounds, mesh=job.mesh, mask=job.mask, member_dim=job.sample_dim)
    names = job.variables or choose_variables(paths[0], preset, ())
    preset = fitting_preset(preset, names)
    return *FieldFiles.open(paths, names, preset, ["member", "time"]), preset


@contextmanager
def _tracking(job: TrainJob, values: dict[str, Any]) -> Iterator[Tracker]:
    """Start the job's loggers, if it has any, and say at the end what was written."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    with job.logger.start(folder, "train", values) as tracker:
        yield tracker or Tracker(folder)
    warn_of_unread()
    _log.info("Wrote %s", job.output)


def _log_vae(tracker: Tracker, vae: Any, path: Path) -> None:
    log_losses(vae, [tracker])
    tracker.log_checkpoints(path.stem, [path])


def _learn_errors(job: TrainJob, paths: list[Path], streams: Streams, tracking: _Tracking, **options: Any) -> None:
    figure = job.output.with_name(f"{job.output.name}.png")
    check_outputs([figure], paths, job.overwrite)
    with tracking as tracker:
        learnt = train_errors(paths, job.output, job.errors, job.network.steps, streams, **options)
        print_table(table := errors_table(learnt), "What was learnt of the errors")
        save_figure(draw_errors(learnt, table), figure)
        _log.info("Wrote %s", figure)
        tracker.log_table("errors", table)
        tracker.log_image("errors", figure)


def _learn_anomalies(job: TrainJob, paths: list[Path], streams: Streams, tracking: _Tracking, **options: Any) -> None:
    fields, headers, preset = _opened(job, paths)
    survey = take_survey(fields, headers, preset, allow_gaps=True)
    analyses = find_files(job.analyses) if job.analyses else []
    check_outputs([job.output], analyses, job.overwrite)
    tell_state(fields, survey, "samples")
    with tracking as tracker:
        vae, best, errors = train_anomaly(
            (paths, analyses), job.output, survey, preset, job.anomaly, job.holdout, streams, **options
        )
        rows = [(step, f"{error:.4f}", "kept" if step == best else "") for step, error in errors.items()]
        table = pd.DataFrame(rows, columns=["steps", "analysis over forecast RMSE", ""])
        print_table(table, "Trial analyses of held-out anomalies. With 0 steps, they are as stored")
        if not best:
            _log.info("The VAE does not win by more than the trial's noise, so the anomalies are kept as stored.")
        _log_vae(tracker, vae, job.output)
        tracker.log_table("trials", table)


def _learn_states(job: TrainJob, paths: list[Path], streams: Streams, tracking: _Tracking, **options: Any) -> None:
    fields, headers, preset = _opened(job, paths)
    bounds = np.array(parse_bounds(preset.bounds, fields.names))
    history = TrainingSamples(fields, headers, preset, bounds, job.holdout, job.memory_mb * 2**20)
    tell_state(fields, history.survey, "samples")
    state = history.state
    usual = job.convolution if state.is_field else job.perceptron
    _log.info("Training on %d samples of %d values.", len(history), state.size)
    with tracking as tracker:
        vae = trained_on(job.cell if job.network.kind == "cell" else usual, job.fit, state, history, streams, **options)
        save_checkpoint(job.output, vae, TrainedFields.of(history.survey).to_plain())
        _log_vae(tracker, vae, job.output)
        if history.held_out:
            errors = _held_out_errors(vae, history)
            table = errors.map("{:.4g}".format).reset_index(names="variable")
            print_table(table, f"The last {history.held_out} samples, held out")
            tracker.log_metrics({f"held_out_rmse.{name}": error for name, error in errors.iloc[:, 0].items()})


def run(config: DictConfig) -> None:
    """Train, write the checkpoint, and report the error on held-out samples."""
    values = resolve(config)
    job = build(TrainJob, values)
    kind = job.network.kind
    if kind != "errors" and job.errors != ErrorChoice():
        raise InputError("the errors keys are for network=errors")
    if kind in ("auto", "cell") and job.analyses:
        raise InputError("analyses is for network=anomaly")
    paths = find_files(job.data, "file")
    check_outputs([job.output], paths, job.overwrite)
    job.trainer.set_threads()
    job.output.parent.mkdir(parents=True, exist_ok=True)
    learn = {"errors": _learn_errors, "anomaly": _learn_anomalies}.get(kind, _learn_states)
    bar = ProgressBar("Training", job.trainer.progress)
    learn(job, paths, Streams.grid(job.seed).child("train"), _tracking(job, values), callbacks=[bar])

"""`latentda train network=anomaly`: fit the anomaly VAE to past ensembles, or to past forecasts and their analyses."""

import logging
import tempfile
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.analysis.messages import tell_state
from latentda.arrays import quietly
from latentda.commands.tracking import Tracker
from latentda.commands.train_job import TrainJob
from latentda.cycling.monitoring import log_losses
from latentda.ensemble.files.anomalies import AnomalyFiles
from latentda.ensemble.files.survey import take_survey
from latentda.ensemble.files.trained import TrainedFields
from latentda.filters.etkf import ETKF
from latentda.filters.hybrid import Anomalies
from latentda.filters.in_memory import InMemory
from latentda.filters.localisation import Localisation
from latentda.learning.anomaly import AnomalyVAE, best_step
from latentda.learning.images import Imaging
from latentda.memory import Memory
from latentda.netcdf.files import find_files
from latentda.observations.distributions.normal import Gaussian
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.randomness import Streams
from latentda.report.tables import print_table
from latentda.settings import InputError, warn
from latentda.state.description import State
from latentda.state.pool import Pool
from latentda.storage.anomalies import Archived, save_archived
from latentda.storage.files import check_outputs

__all__ = ["train_anomaly"]

_MOST_SAMPLES = 20_000
_MOST_KEPT = 512
_MOST_KEPT_VALUES = 2**27
_CASES = 32
_TRIAL_ANOMALIES = 64
_TRIAL_SIDE = 96
# A trial observes this share of the entries, with an error of this share of each variable's anomalies.
_OBSERVED_SHARE = 1 / 25
_ERROR_SHARE = 0.3

_ERRORS_TO_WIN = 2.0

_USELESS = 0.99
_log = logging.getLogger(__name__)


@quietly
def _trial(vae: AnomalyVAE, state: State, pool: Pool, held_out: Pool, streams: Streams) -> NDArray:
    """Each held-out anomaly is taken for a forecast's error, and observed.

    Returns each case's squared error where it is not observed, over the mean of the forecasts'. Few cases are each
    observed several times.
    """
    extra = Anomalies(pool.at_most(_TRIAL_ANOMALIES), weight=1.0, network=vae.network, vae=vae)
    filter = ETKF(localisation=Localisation("auto", stride=2), half_gain=True, extra=extra, constraints=False)
    errors = held_out.read()
    scale = np.ones(state.size)
    left = []
    memory = Memory()
    for part in state.slices.values():
        scale[part] = max(1e-30, np.sqrt(np.square(errors[:, part]).mean()))
    cases = list(zip(held_out.read_means(), errors, strict=True))
    for index, (forecast, error) in enumerate(cases * (_CASES // len(cases))):
        own = streams.child("trial", index)
        seen = own.integers(state.size, max(2, round(_OBSERVED_SHARE * state.size)))[0]
        deviations = _ERROR_SHARE * scale[seen]
        values = (forecast - error)[seen] + deviations * own.normal(len(seen))
        assert state.positions is not None
        observation = ObservationSet(values, Select(seen), Gaussian(deviations), state, state.positions[seen])
        analysis = filter.analyse(InMemory(state, forecast[None, None]), observation, own, memory)
        memory = Memory(half_width=analysis.memory.half_width)
        misses = np.stack([error, analysis.ensemble.whole().members[0, 0] - forecast + error])
        left.append(np.square(np.delete(misses / scale, seen, 1)).sum(1))
    before, after = np.reshape(left, (-1, len(cases), 2)).mean(0).T
    return np.nan_to_num(after / before.mean(), nan=np.inf)


@quietly
def chosen_step(trials: dict[int, NDArray]) -> int:
    """The best, if it beats the stored anomalies of step 0 by more than the noise of the paired cases."""
    best = best_step({step: float(np.sqrt(squares.mean())) for step, squares in trials.items()})
    gains = np.nan_to_num(np.log(trials[0] / trials[best]))
    if len(gains) > 1 and gains.mean() > _ERRORS_TO_WIN * gains.std(ddof=1) / np.sqrt(len(gains)):
        return best
    return 0


def _busiest_window(state: State) -> tuple[slice, ...]:
    """Trials on a large grid keep to the square with the most unmasked cells."""
    first = state.variables[0]
    in_use = first.occupied
    corners = np.ndindex(*(-(-size // _TRIAL_SIDE) for size in in_use.shape))
    windows = [tuple(slice(_TRIAL_SIDE * index, _TRIAL_SIDE * (index + 1)) for index in corner) for corner in corners]
    return max(windows, key=lambda window: in_use[window].sum())


def train_anomaly(job: TrainJob, paths: list[Path], tracking: AbstractContextManager[Tracker]) -> None:
    """Train on the forecasts in these files and any `analyses`, and write the VAE that does best in trial analyses."""
    fields, headers, preset = job.open_fields(paths)
    survey = take_survey(fields, headers, preset, allow_gaps=True)
    output = job.output
    analyses = find_files(job.analyses) if job.analyses else []
    check_outputs([output], analyses, job.overwrite)
    tell_state(fields, survey, "samples")
    state = survey.state
    imaging = Imaging.of(state)
    with tracking as tracker, tempfile.TemporaryDirectory(dir=output.parent, prefix=f".{output.name}.") as folder:
        later = AnomalyFiles(analyses, survey, preset) if analyses else None
        whole = AnomalyFiles(paths, survey, preset).pool(Path(folder), _MOST_SAMPLES, analyses=later)
        first_held = len(whole) - round(job.holdout * len(whole))
        if not 2 <= first_held < len(whole):
            raise InputError(
                f"holdout={job.holdout} of {len(whole)} anomalies leaves none to train on, or to choose the stop by"
            )
        training = whole.take(np.arange(first_held))
        held_out = whole.take(np.arange(first_held, len(whole))).at_most(_CASES)
        window = _busiest_window(state)
        columns = np.searchsorted(state.unmasked_indices(), state.unmasked_indices(window))

        untrained = AnomalyVAE(job.anomaly, len(imaging.mask), imaging.is_line)
        stops = untrained.fit(imaging, training, job.streams, callbacks=[job.bar])
        case = state.window(window), training.on(columns), held_out.on(columns), job.streams
        trials = {step: _trial(vae, *case) for step, vae in stops.items()}
        best = chosen_step(trials)
        kept = whole.at_most(int(np.clip(_MOST_KEPT_VALUES // state.size, _TRIAL_ANOMALIES, _MOST_KEPT)))
        save_archived(Archived(kept, stops[best], TrainedFields.of(survey).to_plain()), output)
        log_losses(stops[best], [tracker])
        tracker.log_checkpoints(output.stem, [output])
        _show_trials(trials, best, tracker)


def _show_trials(trials: dict[int, NDArray], best: int, tracker: Tracker) -> None:
    """Print and log each step's RMSE over the forecasts', and warn if the one that is kept does no good."""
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
        _log.info("The VAE does not win by more than the trial's noise, so the anomalies are kept as stored.")
    tracker.log_table("trials", table)

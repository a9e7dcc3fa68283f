"""A calibration runs ES-MDA, the ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013).

Each cycle of the `Loop` is one iteration of `CalibrationPropagator`. Its forecast runs the model for every member's
parameters. Its analysis updates their latents with all observations, whose error variances are multiplied by α. The
shares 1 / α sum to 1 over the iterations.

The function and the command `calibrate` both build a `CalibrationRun`. Its result is a `Calibration`, with the prior
and the posterior parameters, the fit to each observation, and the statistics of each iteration.
"""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.analysis.assimilation import Problem, Screening, check_observation_settings, screen, solve
from latentda.analysis.request import SharedSettings
from latentda.analysis.workers import Parallel
from latentda.cycling.calibration.forward import (
    CommandForward,
    Forward,
    FunctionForward,
    ModelRuns,
    ObservedRows,
    iteration_folder,
    may_be_edited,
    move_superseded_work,
    no_operator,
    record_fingerprint,
)
from latentda.cycling.calibration.prior import Latents, Training, choose_half_width
from latentda.cycling.dates import fingerprint_records
from latentda.cycling.external.members import MENDABLE, ExternalModel, heartbeat
from latentda.cycling.history import Block, History
from latentda.cycling.loop import Loop, Propagator, log_losses
from latentda.cycling.run import Run, RunOptions
from latentda.ensemble.files.staging import Workspace
from latentda.ensemble.parameters import Parameters
from latentda.filters.base import Filter
from latentda.filters.ensemble import InMemory
from latentda.filters.etkf import ETKF
from latentda.filters.solvers.transform import anomalies, exact_transform, qr_triangle
from latentda.learning.training import ExampleVAE
from latentda.observations.feedback import ASSIMILATED, SET_ASIDE, Feedback
from latentda.observations.observation_set import ObservationSet
from latentda.observations.readers.formats import Source
from latentda.observations.readers.products import is_table, read_product
from latentda.observations.readers.records import Records
from latentda.randomness import Streams
from latentda.report.analysis_tables import diagnostic_columns
from latentda.report.calibration import Calibration
from latentda.settings import InputError, collect_keys, settings, warn, whole
from latentda.state.lengths import in_grid_units
from latentda.storage.arrays import load_arrays, save_arrays
from latentda.storage.cache import Cache
from latentda.storage.folder import JobFolder
from latentda.storage.migrations import ROWS, hash_plain_values

__all__ = ["ITERATIONS", "CalibrationPropagator", "CalibrationRun", "CalibrationSettings", "iteration_shares"]

ITERATIONS = 8  # A calibration makes this many updates by default.
_FORMAT = "latentda-iteration"
# Each iteration takes this many times the share of the one before, so that the first steps are short.
_GROWTH = 1.5
_LEAST_FIRST_SHARE = 0.02
# A misfit is the mean square in units of the stated errors. It is poor above the first value, and has stalled if two
# iterations leave more than the second share of it.
POOR_MISFIT = 9.0
_STALLED = 0.98
_LEAST_TAKEN = 0.1
_COLLAPSED = 0.02
# A model counts as linear if its misfit is within this share of what the last update expected of a linear model.
_LINEAR = 0.02
# An edited model is run for this many members of a stored run, and must agree to this share of the prior's range.
_CHECKED_MEMBERS = 4
_SAME = 1e-6

_log = logging.getLogger(__name__)


def iteration_shares(iterations: int) -> NDArray:
    """Return the share 1 / α of the observations' weight that each iteration takes, shape (iteration,).

    The shares grow geometrically. They sum to 1, so a linear model gets its exact posterior.
    """
    growth = min(_GROWTH, (1 / _LEAST_FIRST_SHARE) ** (1 / max(1, iterations - 1)))
    shares = growth ** np.arange(iterations)
    return shares / shares.sum()


def _misfit(predicted: NDArray, observation: ObservationSet) -> float:
    """Return the mean square of y − H(x) in units of the stated errors, over the members' H(x) (member, p)."""
    return float(np.square(observation.error.whiten(observation.values - observation.error.mean - predicted)).mean())


def _expect_misfit(predicted: NDArray, feedback: Feedback, share: float) -> float:
    """Return the misfit that a linear model would have after a global update with this share of the weight."""
    rows = feedback.having(*ASSIMILATED)
    stated = feedback.observations.take(rows)
    weighed = feedback.assimilated().error
    innovations = share**0.5 * weighed.whiten(stated.values - weighed.mean - predicted[:, rows])
    return _misfit(exact_transform(innovations[None]).apply(predicted[None, :, rows])[0], stated)


@dataclass
class CalibrationPropagator(Propagator):
    """The iterations of ES-MDA. The model runs once more than there are updates, and a failed member is drawn anew.

    Attributes:
        filter: The filter that makes one update of the latents.
        latents: The prior's latents, and their way back to the parameters.
        forward: The way to run the model.
        rows: The observations.
        count: The number of updates, unless the calibration ends early.
        folder: The job's folder, in which each record is stored; or None.
        records: For each run: the `members` that succeeded, their `latents` and `predicted` values, its `statistics`,
            and the `next` latents, or None once no update follows. Only the first and the last keep their arrays.
    """

    filter: Filter
    parameters: Parameters
    latents: Latents
    forward: Forward
    rows: ObservedRows
    count: int
    streams: Streams
    folder: Path | None

    def __post_init__(self) -> None:
        self.history = History(1, self.count + 1, 0)
        self.records: list[dict[str, Any]] = []
        self._runs = ModelRuns(self.rows)
        self._seconds = 0.0

    def _path(self, iteration: int) -> Path:
        assert self.folder is not None
        return iteration_folder(self.folder, iteration) / "iteration.ckpt"

    def _keep(self, record: dict[str, Any]) -> Block:
        """Append an iteration's record, and return its statistics as a block.

        The record before it loses its arrays, unless it is the first.
        """
        if len(self.records) > 1:
            self.records[-1] = {key: self.records[-1][key] for key in ("statistics", "ending")}
        self.records.append(record)
        return Block(np.arange(1), {name: np.array([value], float) for name, value in record["statistics"].items()})

    def save(self) -> None:
        if len(self.records) == self.history.done:  # After an early end there are no more runs.
            if self.folder:
                save_arrays(self._path(self.history.done - 1), _FORMAT, self.records[-1])
            self.forward.finished(self.history.done - 1)

    def _stored(self) -> list[Path]:
        """Return the files of the iterations that are done."""
        return list(takewhile(Path.is_file, map(self._path, range(self.count + 1)))) if self.folder else []

    def load(self) -> None:
        for path in self._stored():
            self.history.take_in(self.history.done, self._keep(load_arrays(path, _FORMAT)))
            self.history.done += 1
        if self.records:
            self.rows.restore()

    @property
    def _current(self) -> NDArray | None:
        """The latents (member, latent) with which the model runs next, or None if the calibration has ended."""
        return self.records[-1]["next"] if self.records else self.latents.prior

    def _members(self, latents: NDArray) -> list[dict[str, Any]]:
        """Return the parameters by name of each member, from latents of shape (member, latent)."""
        values = self.parameters.values(self.latents.decoded(latents))
        return [
            {name: one[index].copy() if one.ndim > 1 else float(one[index]) for name, one in values.items()}
            for index in range(len(latents))
        ]

    def reproduces_runs(self) -> bool:
        """Tell whether the model still gives the stored values, for a few members of the first and the latest run."""
        if not (paths := self._stored()):
            return False
        records = [load_arrays(path, _FORMAT) for path in dict.fromkeys([paths[0], paths[-1]])]
        members = [one for record in records for one in self._members(record["latents"])[:_CHECKED_MEMBERS]]
        stored = np.concatenate([record["predicted"][:_CHECKED_MEMBERS] for record in records])
        runs = self.forward.run_apart(members, replace(self.rows, kept=None))
        if runs.failed:
            return False
        predicted = np.array([runs.predicted[index] for index in range(len(members))])
        tolerance = _SAME * np.ptp(records[0]["predicted"], axis=0)
        return bool(np.isclose(predicted, stored, rtol=1e-12, atol=np.nan_to_num(tolerance), equal_nan=True).all())

    def forecast(self, cycle: int) -> list[NDArray]:
        """Run the model for every member, and stop the job unless at least two and more than half succeed."""
        if (latents := self._current) is None:
            return []
        started = time.monotonic()
        self._runs = self.forward.run(cycle, self._members(latents), self.rows)
        if not self.rows.keys.state.keep_wild:
            self._runs.drop_wild()
        self._seconds = time.monotonic() - started
        if len(self._runs.predicted) <= max(1, len(self._runs.failed)):
            raise InputError(self._runs.message.strip())
        for index, cause in sorted(self._runs.failed.items())[:3]:
            _log.warning("Iteration %d goes on without member %d, which %s.", cycle, index, cause)
        return [np.arange(1)]

    def problem(self, record: dict[str, Any]) -> Problem:
        """Return the screened assimilation problem for the latents and the predicted values of one run's record.

        Quality control judges only the first run, and later runs reuse its verdicts. So no observation drops out as the
        spread shrinks.
        """
        state = self.latents.state
        feedback = self.rows.feedback
        feedback = feedback.with_observations(state=state, operator=no_operator(len(feedback), state))
        placed = np.flatnonzero(feedback["placed"])
        feedback = feedback.with_predictions(placed, record["predicted"][:, placed])
        assert feedback.observations.stored is not None
        feedback = feedback.with_observations(stored=replace(feedback.observations.stored, is_fixed=True))
        if self.records:
            screened = self.records[0]["screened"].items()
            own = {name: np.where(feedback["placed"], column, feedback[name]) for name, column in screened}
            feedback = feedback.with_columns(**own)
        screening = Screening(None if self.records else self.rows.keys.quality)
        prior = InMemory(state, record["latents"][None])
        streams = self.streams.child("filter", len(self.records))
        return screen(Problem(prior, feedback, self.filter, streams, screening=screening, is_alone=False))

    def _statistics(self, record: dict[str, Any], feedback: Feedback) -> dict[str, float]:
        """Return a run's misfits, its failures and time, and the median of its latents' spread over the prior's."""
        prior_spread = self.latents.prior.std(0)
        varying = prior_spread > 0
        statistics = {"spread": float(np.median(record["latents"].std(0)[varying] / prior_spread[varying]))}
        for name, statuses in {"misfit": ASSIMILATED, "withheld_misfit": SET_ASIDE}.items():
            if len(rows := feedback.having(*statuses)):
                statistics[name] = _misfit(record["predicted"][:, rows], feedback.observations.take(rows))
        return statistics | {"failed_members": len(self._runs.failed), "model_seconds": self._seconds}

    def _next_share(self, record: dict[str, Any]) -> tuple[float, str]:
        """Return the share of the observations' weight for the next update, and the reason for any early end.

        A share of 0 means that no update follows. The calibration ends early if the model does not respond to the
        parameters, or if a poor misfit has stalled. In the second case, a model that behaves linearly first takes all
        the remaining weight in one update.
        """
        now = record["statistics"]
        past = [one["statistics"] for one in self.records]
        rest = 1 - sum(one["share"] for one in past)
        if len(past) == self.count or (self.records and self.records[-1]["ending"]):
            return 0.0, self.records[-1]["ending"]
        if not np.ptp(record["predicted"], axis=0).any():
            return 0.0, "the model gives every member the same output, so it does not respond to the parameters"
        cause = ""
        if len(past) > 1 and now["misfit"] > POOR_MISFIT and 1 - rest > _LEAST_TAKEN:
            if now["spread"] < _COLLAPSED and now["misfit"] > _STALLED * past[-1]["misfit"]:
                cause = f"the ensemble has collapsed to {now['spread']:.1%} of its spread, and the misfit has stalled"
            elif now["misfit"] > _STALLED * past[-2]["misfit"]:
                cause = "the misfit has stalled"
        if not cause:
            return float(iteration_shares(self.count)[len(past)]), ""
        cause += f" at {now['misfit'] ** 0.5:.3g} times the errors, so it stops after iteration {len(past)}"
        if abs(now["misfit"] / past[-1]["expected_misfit"] - 1) < _LINEAR:
            return rest, f"{cause}, which takes all the rest of the observations' weight"
        return 0.0, f"{cause}, with {1 - rest:.0%} of the observations' weight taken"

    def _refilled(self, updated: NDArray, members: NDArray, iteration: int) -> NDArray:
        """Return all members' latents, with a new Gaussian draw for each member that failed.

        Args:
            updated: The updated latents (member, latent) of those that succeeded, whose mean and covariance the draws
                have.
            members: The indices of those members.
            iteration: The iteration, which names the random stream.
        """
        latents = np.empty_like(self.latents.prior)
        if len(failed := np.setdiff1d(np.arange(len(latents)), members)):
            root = qr_triangle(anomalies(updated)) / np.sqrt(len(members) - 1)
            weights = self.streams.child("redrawn", iteration).normal(len(failed), len(root))[0]
            latents[failed] = updated.mean(0) + weights @ root
        latents[members] = updated
        return latents

    def analyse(self, cycle: int, rows: NDArray) -> Block:
        """Update the latents with the next share of the observations' weight, and record the iteration.

        The filter carries no memory from one iteration to the next, as they all meet the same observations.
        """
        latents = self._current
        assert latents is not None
        members = np.array(sorted(self._runs.predicted))
        predicted = np.stack([self._runs.predicted[index] for index in members])
        record: dict[str, Any] = {"members": members, "latents": latents[members], "predicted": predicted, "next": None}
        problem = self.problem(record)
        if not problem.observation.count:
            raise InputError("quality control rejects every observation")
        if not cycle:
            check_observation_settings(self.filter, problem.observation)
            self.filter.check(problem.observation)
        record["screened"] = {name: problem.feedback[name] for name in ("status", "error_factor")}
        record["statistics"] = statistics = self._statistics(record, problem.feedback)
        statistics["share"], record["ending"] = self._next_share(record)
        if statistics["share"]:
            problem = replace(problem, feedback=problem.feedback.with_observations(share=statistics["share"]))
            outcome = solve(problem)
            if not outcome.analysis.is_finite.all():
                raise InputError(f"the update of iteration {cycle} is not finite: check the scale of the errors")
            record["next"] = self._refilled(outcome.posterior.whole().members[0], members, cycle)
            statistics["expected_misfit"] = _expect_misfit(predicted, problem.feedback, statistics["share"])
        _log.info(
            "Iteration %d: the members miss the observations by %.3g times their errors.",
            cycle,
            statistics["misfit"] ** 0.5,
        )
        return self._keep(record)


def _table_in_memory(source: Source) -> Records | None:
    """Return the rows of a source that is a DataFrame, or a Dataset that holds a table."""
    if source.dataset and is_table(source.dataset, source.observed):
        return read_product(source.dataset, source.observed, [])
    return source.table


def _hash_columns(table: Records) -> str:
    """Return a hash of all that a table says of its rows, which includes their names, times and depths."""
    columns = *table.columns.values(), *(one.values for one in table.verticals), table.times, table.flagged
    return hash_plain_values(*(pd.util.hash_array(np.asarray(one)) for one in columns if one is not None))


def _fingerprint_source(source: Source, table: Records | None) -> str:
    """Return a digest of the values in a source's `table` in memory, or of its file's bytes if it has no such table."""
    if table is not None:
        return fingerprint_records([table])
    with Workspace.temporary() as work:
        return hash_plain_values(
            (source.dataset.save(work.scratch / "copy.nc") if source.dataset else source.path).read_bytes()
        )


@settings
class CalibrationSettings(SharedSettings):
    """The keys of a calibration, from a command or from Python.

    Attributes:
        vae: The VAE that learns a field from its examples; see `ExampleVAE`.
    """

    _: KW_ONLY
    filter: Filter
    members: Annotated[int, whole(3, 10**5)] = 100
    vae: ExampleVAE = ExampleVAE()
    parallel: Parallel = Parallel()


def _iteration_metrics(history: History, iteration: int) -> dict[str, float]:
    """Return the misfits and diagnostics of an iteration, if it was run."""
    now = {name: float(values[0, iteration]) for name, values in history.items() if name != "failed_model"}
    now |= {"step": iteration}
    return {f"iteration/{name}": value for name, value in now.items()} if np.isfinite(now["misfit"]) else {}


@dataclass
class CalibrationRun(Run):
    """A calibration of a model's parameters against observations.

    Attributes:
        model: A command, or a function that takes the parameters as keywords.
        parameters: The parameters, with their priors and any examples.
        sources: The files or tables of observations.
        keys: The settings.
        folder: The folder in which the calibration is stored and resumes, or None. With no cache, a trained VAE is kept
            there too.
    """

    model: ExternalModel | Callable[..., Any]
    parameters: Parameters
    sources: list[Source]
    keys: CalibrationSettings
    folder: Path | None

    mendable = (*MENDABLE, "parallel")

    def __post_init__(self) -> None:
        filter = self.filter
        if filter.extra or filter.adaptive_inflation or (filter.finetune and filter.finetune.epochs):
            raise InputError("a calibration takes no extra anomalies, adaptive inflation or fine-tuning")
        if any(source.observed.hofx for source in self.sources) or self.keys.superobservations:
            raise InputError("a calibration takes no observed.hofx and no superobservations")
        if isinstance(self.model, ExternalModel):
            if self.model.states or self.model.placeholders & {"input", "start", "stop"}:
                raise InputError("a calibration has no {input}, {start}, {stop} or model.states")
            self.model.check_parameters(self.parameters.priors)
            self.model.words({})
        ObservedRows(self.sources, self.keys, self.parameters.state, self.keys.members).check()

    @cached_property
    def filter(self) -> ETKF:
        """The user's filter, with the `errors` keys applied and its lengths in the units of the parameters' grid."""
        if self.keys.filter.localisation and self.keys.filter.localisation.vertical_width:
            raise InputError("a calibration has no vertical localisation")
        state = self.parameters.state
        filter = in_grid_units(self.keys.errors, state, "errors").applied(
            in_grid_units(self.keys.filter, state, "filter")
        )
        if not isinstance(filter, ETKF):
            raise InputError("a calibration needs a Kalman filter: etkf, letkf, level_set_letkf or latent_letkf")
        return filter

    @cached_property
    def _one_round(self) -> ETKF:
        """The filter of one iteration. It acts on the latents, learns no inflation, and has a fixed half-width."""
        localisation = self.filter.localisation and replace(self.filter.localisation, vertical=None)
        if localisation and localisation.is_automatic:
            localisation = replace(localisation, half_width=choose_half_width(self.parameters))
        plain: dict[str, Any] = {"state_map": None, "finetune": None, "iterations": 1, "adaptive_inflation": False}
        return replace(self.filter, localisation=localisation, **plain)

    @property
    def size(self) -> str:
        return f"{len(self.parameters.priors)} parameters in {self.keys.members} members"

    def is_finished(self, folder: JobFolder) -> bool:
        return folder.finished and not may_be_edited(folder.path, self.model)

    def arguments(self) -> dict[str, Any]:
        model = self.model.command if isinstance(self.model, ExternalModel) else self.model
        return collect_keys(self.keys, self.keys, model=model)

    def fingerprints(self) -> dict[str, Any]:
        texts = self.model.texts if isinstance(self.model, ExternalModel) else {}
        tables = list(map(_table_in_memory, self.sources))
        observed = list(map(_fingerprint_source, self.sources, tables))
        examples = [one.fields.values for one in self.parameters.examples.values()]
        priors = {name: prior.plain() for name, prior in self.parameters.priors.items()}
        inputs = {
            "parameters": hash_plain_values(priors, self.parameters.state.signature, *examples),
            "templates": hash_plain_values(texts),
            "observations": hash_plain_values(observed),
        }
        return {"inputs": inputs, ROWS: [_hash_columns(table) for table in tables if table]}

    def _forward(self, folder: Path | None, stack: ExitStack) -> Forward:
        """Start the workers, and a command's heartbeat, on the `stack`, and return the way to run the model."""
        workers = stack.enter_context(self.keys.parallel.start())
        if not isinstance(self.model, ExternalModel):
            return FunctionForward(self.model, workers)
        assert folder is not None
        alive = stack.enter_context(heartbeat(folder / ".alive"))
        return CommandForward(self.model, folder, self.parameters.templates, workers, alive)

    def _execute(self, options: RunOptions, stack: ExitStack) -> Calibration:
        keys = self.keys
        folder = self.folder and self.folder.absolute()
        streams = Streams.grid(keys.seed).child("calibration")
        training = Training(keys.vae, Cache(options.cache or folder), options.progress)
        latents = Latents.of(self.parameters, keys.members, self.filter, streams, training)
        iterations = CalibrationPropagator(
            self._one_round,
            self.parameters,
            latents,
            self._forward(folder, stack),
            ObservedRows(self.sources, keys, self.parameters.state, keys.members, folder and folder / "first_output"),
            self.filter.iterations,
            streams,
            folder,
        )
        if folder:
            if may_be_edited(folder, self.model) and not iterations.reproduces_runs():
                move_superseded_work(folder)
            record_fingerprint(folder, self.model)
            stack.callback(record_fingerprint, folder, self.model)
        if options.logger and latents.vaes:
            log_losses(latents.vaes[0], options.logger)
        Loop(iterations).run(options.callbacks, options.logger, partial(_iteration_metrics, iterations.history), folder)
        result = self._result(iterations)
        if folder:
            result.save(folder, overwrite=True)
        return result

    def _result(self, iterations: CalibrationPropagator) -> Calibration:
        """Gather the first and the last run's parameters, the fit to each row, and the statistics of each iteration."""
        records = {"prior": iterations.records[0], "posterior": iterations.records[-1]}
        feedback = iterations.problem(records["prior"]).feedback
        members = {}
        for stage, record in records.items():
            values = self.parameters.values(iterations.latents.decoded(record["latents"]))
            members[stage] = self.parameters.dataset(values, record["members"])
            predicted = np.where(feedback["placed"], record["predicted"], np.nan)
            moments = {f"{stage}_mean": predicted.mean(0), f"{stage}_spread": predicted.std(0, ddof=1)}
            feedback = feedback.with_columns(**moments)
        course = pd.DataFrame([one["statistics"] for one in iterations.records], dtype=float).rename_axis("iteration")
        course = course.drop(columns="expected_misfit", errors="ignore")
        course[course.filter(like="misfit").columns] **= 0.5
        rows = pd.DataFrame(diagnostic_columns(feedback)).drop(columns=["cell", "layer"])
        result = Calibration(members["prior"], members["posterior"], rows, course, records["posterior"]["ending"])
        for finding in result.findings:
            warn(finding)
        return result

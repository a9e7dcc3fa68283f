"""`CycledFunction` carries out the forecasts and the analyses of a model whose members stay in memory.

The `Loop` calls it at each cycle, and it writes and reads the run's checkpoints. The callbacks `Ensembles` and
`Diagnostics` keep its members and its feedback tables.

Its `Cases` supply the model, the initial members, the observations and the scoring. `TwinCases` are scored against a
truth, and `RealCases` against observations. The cases depend on no filter, so all filters of a run meet the same ones.
"""

import logging
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.assimilation import Outcome, Problem, Screening, screen, solve
from latentda.analysis.diagnostics import CycleDiagnostics, choose_map_variables, compute_map_fields
from latentda.analysis.request import DIAGNOSTICS
from latentda.cycling.history import Block, History, scores_as_series
from latentda.cycling.loop import AnalysisDetails, CycledModel, Loop, Recorder
from latentda.cycling.products import Products
from latentda.filters.base import Filter
from latentda.filters.ensemble import InMemory
from latentda.filters.etkf import ETKF
from latentda.filters.misfits import apply_weights
from latentda.models.base import Model
from latentda.observations.feedback import ASSIMILATED, REJECTED, SET_ASIDE, Feedback, join_times
from latentda.randomness import CentredStreams, Streams
from latentda.report.analysis_tables import diagnostic_columns, write_diagnostics
from latentda.settings import InputError
from latentda.state.arrays import finite_rows, without_float_warnings
from latentda.state.description import State
from latentda.state.memory import Memory
from latentda.storage.arrays import ArrayOnDisk, load_arrays, save_arrays
from latentda.storage.files import DamagedFileError, atomic
from latentda.storage.migrations import is_from_earlier_release
from latentda.storage.results import Archive
from latentda.verification.ice import IceVariables
from latentda.verification.scorer import QUANTILES, STAGES, Score

__all__ = ["Cases", "CycledFunction", "Diagnostics", "Ensembles", "cycle_unscored", "split_into_windows"]

# More replicates than this are analysed in blocks, so that a stacked fit stays in the processor's cache.
_BLOCK = 64
_FORMAT = "latentda-resume"
# The history carries each analysis that the smoother still updates under this prefix and the analysis's cycle.
_LAGGED = "smoothed/"
_NO_PRODUCTS = Products()
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cases(ABC):
    """A model, its initial ensembles, and the observations of each cycle.

    Attributes:
        start: The model step of the initial ensembles.
        windows: For each cycle, the steps whose observations it takes. Its analysis is at the last.
        spin_up: The last step that is not scored.
        initial: The initial ensembles, shape (replicate, member, state).
        streams: The random streams, one for each replicate.
        screening: The settings by which observations are screened before each analysis, such as quality control.
        centred_noise: Whether the members' random forcing is made to sum to 0.
        described: The state with the dimensions, coordinates and units of the members' files, if they came from any.
        dates: The date of each analysis, if the run has the `time` keys.
    """

    model: Model
    start: int
    windows: list[list[int]]
    spin_up: int
    initial: NDArray
    streams: Streams
    screening: Screening
    _: KW_ONLY
    centred_noise: bool = False
    described: State | None = None
    dates: np.ndarray | None = None

    @cached_property
    def steps(self) -> list[int]:
        """The model step of each analysis."""
        return [window[-1] for window in self.windows]

    @cached_property
    def first(self) -> int:
        """The first cycle that is scored."""
        return bisect_right(self.steps, self.spin_up)

    @property
    def scored_members(self) -> int:
        """The number of members that are scored. A single forecast is scored as the quantiles of a Gaussian."""
        return self.initial.shape[1] if self.initial.shape[1] > 1 else QUANTILES

    @property
    @abstractmethod
    def identity(self) -> tuple[NDArray, ...]:
        """The arrays that must be the same for a run to resume from a checkpoint."""

    @abstractmethod
    def tables(self, cycle: int, rows: NDArray) -> list[Feedback]:
        """Return a feedback table for each step of a cycle's window, with the observations of the replicates `rows`."""

    def blocks(self, cycle: int, rows: NDArray, most: int) -> Iterator[NDArray]:
        """Split the replicates `rows` into groups of at most `most` that can be analysed together at this cycle.

        By default each replicate is analysed alone.
        """
        yield from rows[:, None]

    def advanced(self, cycle: int, states: NDArray, streams: Streams, parameters: dict[str, NDArray]) -> list[NDArray]:
        """Run the model through a cycle's window.

        Args:
            cycle: The cycle.
            states: The members at the previous analysis, shape (replicate, member, state).
            streams: The random streams of those replicates, for the model's noise.
            parameters: The values (replicate, member) of each estimated parameter, if there are any.

        Returns:
            The members at each step of the window, each shaped like `states`.
        """
        if self.centred_noise and states.shape[1] > 1:
            streams = CentredStreams(streams.seed, streams.replicates, streams.purpose, states.shape[1])
        window = []
        for start, stop in pairwise([self.steps[cycle - 1] if cycle else self.start, *self.windows[cycle]]):
            if parameters:
                states = self.model.run_each(states, start, stop, streams, parameters)
            else:
                states = self.model.run(states, start, stop, streams)
            window.append(states)
        return window

    def feedback(self, cycle: int, rows: NDArray, states: list[NDArray]) -> Feedback:
        """Return one feedback table of all observations in a cycle's window.

        For the quality control of fields, each row also gets the `variability` of the field that it observes: the
        standard deviation over the cells of the ensemble mean.

        Args:
            cycle: The cycle.
            rows: The replicates of one block.
            states: Their members at each step of the window, each of shape (row, member, state). Observations of the
                earlier steps are compared with the members of their own step.
        """
        tables = self.tables(cycle, rows)
        feedback = join_times(tables, states[:-1]) if len(tables) > 1 else tables[0]
        state = self.model.state
        if self.screening.quality is None or not state.is_field:
            return feedback
        variability = np.zeros(len(feedback))
        for name, own in feedback.observations.by_quantity().items():
            if name in state.names:
                variability[own] = states[-1][0, :, state.slices[name]].mean(0).std(ddof=1)
        return feedback.with_columns(variability=variability)

    def as_prior(self, forecast: NDArray) -> InMemory:
        """Return a forecast (replicate, member, state) as the ensemble to analyse, with the state and its bounds."""
        return InMemory(self.model.state, forecast)

    @abstractmethod
    def verify(self, history: History, cycle: int, block: Block, stages: dict[str, InMemory]) -> None:
        """Score the prior and the posterior of one block into `block.scores`.

        Args:
            history: The run's history, which takes any further statistics, such as a twin's running moments.
            cycle: The cycle that has just been analysed.
            block: The block's analysis.
            stages: The ensembles to score, under `forecast` and `analysis`.
        """

    @abstractmethod
    def scored(self, cycle: int, rows: NDArray, window: list[NDArray], status: NDArray) -> dict[str, Score]:
        """Score an ensemble other than a cycle's prior and posterior, such as a longer forecast or a smoothed analysis.

        Args:
            cycle: The cycle whose truth or observations verify the ensemble.
            rows: The replicates to which it belongs.
            window: Its members at each step of the cycle's window, each of shape (row, member, state).
            status: The status that the cycle's analysis gave each observation, so that the same ones verify.

        Returns:
            The score of each variable or observed quantity, and of all together under `state`.
        """

    def scored_rows(self, feedback: Feedback) -> NDArray:
        """Return the rows of a feedback table that verify: by default both the assimilated and the withheld ones."""
        return feedback.having(*ASSIMILATED, *SET_ASIDE)

    @abstractmethod
    def scores(self, history: History) -> xr.Dataset:
        """Return the scores of the whole run."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the variables or quantities that are scored. The last is `state`, which is all together."""

    @property
    def is_small(self) -> bool:
        """Whether all of a run's ensembles are kept in its history. Others go to disk as they come."""
        return False

    def known(self, cycle: int) -> dict[str, NDArray]:
        """Return the states (replicate, state) that are stored beside a cycle's ensembles: a twin's `truth`."""
        return {}

    def given(self) -> dict[str, tuple[str, NDArray]]:
        """Return the inputs to store in the results, such as a twin's observations and truth.

        Each entry is the name of the array's last dimension, and the array, of shape (replicate, cycle, n).
        """
        return {}

    def error_over_spread(self, history: History) -> NDArray | None:
        """Return the analysis RMSE over the analysis spread, shape (replicate, cycle), or None with no truth."""
        return None


def split_into_windows(steps: Sequence[int], size: int) -> list[list[int]]:
    """Split the steps into consecutive groups of `size`. An incomplete group at the end is left out."""
    return [list(steps[start : start + size]) for start in range(0, len(steps) - size + 1, size)]


def _analysis_series(outcome: Outcome) -> dict[str, NDArray]:
    """Return the diagnostics of an analysis, each with one value for each replicate."""
    analysis = outcome.analysis
    series = dict(analysis.diagnostics)
    replicates = outcome.prior.shape[0]
    if outcome.problem.screening.quality:
        series["rejected"] = np.full(replicates, outcome.problem.feedback.has(*REJECTED).sum(), float)
    if outcome.problem.observation.count:
        series["failed_analysis"] = ~analysis.is_finite | series.get("failed_analysis", np.zeros(replicates, bool))
    if touched := analysis.tally.by_sample:
        series["constrained_cells"] = np.reshape(touched, (replicates, -1)).mean(1)
    return series


class CycledFunction(CycledModel):
    """A model in memory, whose ensembles (replicate, member, state) the history carries from cycle to cycle.

    A replicate whose model reaches NaN or infinity stops there, and stays NaN. An analysis that is not finite is
    replaced by the forecast. Both faults are recorded.

    Attributes:
        archive: The store on disk for the ensembles of past cycles. With none, they are series of the history.
        resume: The folder of the checkpoints, if there is one.
        digest: The hash of the run's identity, which a checkpoint must have for the run to resume from it.
    """

    def __init__(self, cases: Cases, filter: Filter, products: Products = _NO_PRODUCTS) -> None:
        history = History(len(cases.streams), len(cases.steps), cases.first, cases.names)
        times = [cases.start, *cases.steps]
        super().__init__(filter, history, products, cases.steps, times, cases.initial.shape[1], cases.streams)
        self.cases = cases
        self.archive: Archive | None = None
        self.resume: Path | None = None
        self.digest = ""
        history.carried["analysis"] = cases.initial
        self._saved = 0
        self._windows: dict[int, NDArray] = {}  # By lead, the members at each step of the present window.

    @without_float_warnings
    def forecast(self, cycle: int) -> Iterable[NDArray]:
        """Advance the last analysis and each longer forecast by one cycle, and return the finite replicates' blocks."""
        cases, products, carried = self.cases, self.products, self.history.carried
        previous = carried["analysis"]
        carried["analysis"] = np.full_like(previous, np.nan)
        running = np.flatnonzero(finite_rows(previous)) if cycle else np.arange(len(previous))
        if not len(running):
            return []
        carried.pop(f"persistence/{cycle - 1 - products.lead}", None)
        if products.launches(cycle - 1):
            carried[f"persistence/{cycle - 1}"] = previous
        self._windows = {}
        for lead in {1, *products.leads_at(cycle)}:
            launch = cycle - lead
            states = previous if lead == 1 else carried.pop(f"forecast/{launch}")
            streams = self.streams.take(running).child(*(("model", cycle) if lead == 1 else ("forecast", launch, lead)))
            parameters = {name: values[running] for name, values in self.parameters(launch).items()}
            advanced = cases.advanced(cycle, states[running], streams, parameters)
            self._windows[lead] = window = np.full((len(advanced), *states.shape), np.nan)
            for index, members in enumerate(advanced):
                window[index, running] = members
            if products.launches(launch) and lead < products.lead:
                carried[f"forecast/{launch}"] = window[-1]
        is_sound = finite_rows(self._windows[1][-1, running])
        for truth in cases.known(cycle).values():
            is_sound &= finite_rows(truth[running])
        self.history.record(cycle, running, {"failed_model": ~is_sound})
        most = _BLOCK if self.filter.takes_stacks(cases.model.state) else 1
        return list(cases.blocks(cycle, running[is_sound], most))

    @without_float_warnings
    def analyse(self, cycle: int, rows: NDArray) -> Block:
        """Screen and assimilate the cycle's observations for the replicates `rows`, and keep their posterior."""
        cases, history = self.cases, self.history
        window = [states[rows] for states in self._windows[1]]
        prior = cases.as_prior(window[-1])
        feedback = cases.feedback(cycle, rows, window)
        streams = self.streams.take(rows).child("filter", cycle)
        screening = cases.screening
        if screening.quality:
            screening = screening._replace(course=history.course(cycle, rows))
        memory = Memory.of(history.memory, rows)
        outcome = solve(screen(Problem(prior, feedback, self.filter, streams, memory, screening, is_alone=False)))
        history.carried["analysis"][rows] = outcome.posterior.whole().members
        analysis = outcome.analysis
        return Block(rows, _analysis_series(outcome), analysis.memory, analysis.weights, streams, outcome)

    def verify(self, cycle: int, block: Block) -> None:
        stages = {stage: one.as_scored() for stage, one in _stages(block).items()}
        self.cases.verify(self.history, cycle, block, stages)

    def score(self, cycle: int, block: Block, launch: int, lead: int) -> dict[str, Score]:
        if lead == 1:
            return block.scores["forecast"]
        unchanged = [self.history.carried[f"persistence/{launch}"]] * len(self.cases.windows[cycle])
        window = [states[block.rows] for states in (self._windows[lead] if lead else unchanged)]
        return self.cases.scored(cycle, block.rows, window, block.outcome.problem.feedback["status"])

    def watch(self, cycle: int, block: Block) -> AnalysisDetails:
        cases = self.cases
        state = cases.model.state
        feedback = block.outcome.problem.feedback
        ice = IceVariables.of(state, feedback.types, cases.model.ice)
        members = [ensemble.members[0] for ensemble in _stages(block).values()]
        names = choose_map_variables(state, ice) if state.is_field else []
        pictures = {name: compute_map_fields(state, members[0], members[1], name) for name in names}
        trace = CycleDiagnostics.of(block.outcome, cases.scored_rows(feedback), pictures)
        return AnalysisDetails(trace, ice, state.metres, *cases.known(cycle).get("truth", [])[:1])

    def keep_weights(self, cycle: int, blocks: list[Block]) -> None:
        """Apply this cycle's weights at once to the `lag` analyses before it.

        They are not stored for later, as they may be larger than an ensemble and the past analyses are at hand.
        """
        carried = self.history.carried
        lag = self.products.lag
        for past in range(max(0, cycle - lag), cycle + 1):
            states = np.array(carried[f"{_LAGGED}{past}" if past < cycle else "analysis"])
            for block in blocks:
                if past < cycle and block.weights is not None and isinstance(self.filter, ETKF):
                    prior = self.cases.as_prior(states[block.rows])
                    streams = self.streams.take(block.rows).child("smoother", cycle, past)
                    states[block.rows] = (
                        apply_weights(block.weights, self.filter, prior, streams).ensemble.whole().members
                    )
            path = self.archive and self.archive.folder / f"{past % (lag + 1)}.lagged"
            carried[f"{_LAGGED}{past}"] = ArrayOnDisk.written(path, states) if path else states
        carried[f"status/{cycle}"] = {
            str(row): block.outcome.problem.feedback["status"] for block in blocks for row in block.rows
        }

    @without_float_warnings
    def smooth(self, cycle: int) -> None:
        """Store and score a past analysis, which `keep_weights` has updated with the later ones already."""
        history = self.history
        states = np.asarray(history.carried.pop(f"{_LAGGED}{cycle}"))
        statuses = history.carried.pop(f"status/{cycle}")
        if self.archive is None:
            history.record(cycle, slice(None), {"smoothed": states})
        elif cycle in self.archive.cycles:
            self.archive.put(cycle, self.archive.get(cycle) | {"smoothed": states})
        for rows in np.flatnonzero(finite_rows(states))[:, None]:
            window = [states[rows]] * len(self.cases.windows[cycle])
            scores = self.cases.scored(cycle, rows, window, statuses[str(rows.item())])
            history.record(cycle, rows, scores_as_series("smoothed_scores", scores))

    def scores(self) -> xr.Dataset:
        return self.cases.scores(self.history)

    def error_over_spread(self) -> NDArray | None:
        return self.cases.error_over_spread(self.history)

    def save(self) -> None:
        """Write the cycles since the last checkpoint to a new file, which is named after the first of them.

        The total written so grows only linearly with the cycles. With a smoother the file also repeats the few cycles
        before, as they may have been smoothed since. If it cannot be written, the run goes on with a warning.
        """
        if self.resume is None:
            return
        history = self.history
        first = max(0, self._saved - self.products.lag - 1) if self.products.lag else self._saved
        series = {name: values[:, first : history.done] for name, values in history.items()}
        content = {"cases": self.digest, "done": history.done, "history": series}
        content |= {"memory": history.memory, "carried": history.carried}
        try:
            save_arrays(self.resume / f"{self._saved:08d}.ckpt", _FORMAT, content)
            self._saved = history.done
        except OSError as error:
            _log.warning("Going on without this checkpoint: %s", error)

    def load(self) -> None:
        """Read the checkpoints in order, up to the first that is missing, damaged or from an earlier release.

        A checkpoint that was made with other settings or cases is refused.
        """
        history = self.history
        while self.resume and (path := self.resume / f"{history.done:08d}.ckpt").exists():
            try:
                content = load_arrays(path, _FORMAT, left_on_disk=(_LAGGED,))
            except DamagedFileError as error:
                return _log.warning("%s; its cycles will be run again.", error)
            if is_from_earlier_release(content):
                return _log.info("An earlier release wrote %s, so its cycles are run again.", path)
            if content["cases"] != self.digest:
                raise InputError(
                    f"{path} was made with other settings, truths or observations (has the filter, the model or the "
                    f"machine changed?): delete {self.resume} to start again"
                )
            self._saved = history.done = content["done"]
            first = history.done - content["history"]["failed_model"].shape[1]
            history.record(slice(first, history.done), slice(None), content["history"])
            history.memory, history.carried = content["memory"], content["carried"]


def _stages(block: Block) -> dict[str, InMemory]:
    """Return a block's prior and posterior by the names of their stages."""
    return dict(zip(STAGES, (block.outcome.prior.whole(), block.outcome.posterior.whole()), strict=True))


class Ensembles(Recorder):
    """The callback that keeps the members of each prior and posterior.

    They go to the model's archive on disk. If it has none, they go into the history together with their latents.
    """

    model: CycledFunction

    def record_cycle(self, cycle: int, blocks: list[Block]) -> None:
        archive, cases = self.model.archive, self.model.cases
        if archive and cycle not in archive.cycles:
            return
        states = {stage: np.full_like(cases.initial, np.nan) for stage in STAGES}
        if self.model.members == 1:
            states |= {f"{stage}_spread": np.full_like(cases.initial[:, 0], np.nan) for stage in STAGES}
        for block in blocks:
            for stage, ensemble in _stages(block).items():
                states[stage][block.rows] = ensemble.members
                if (spread := ensemble.spread()) is not None:
                    states[f"{stage}_spread"][block.rows] = spread
            if not archive and (latents := block.outcome.analysis.latents):
                self.history.record(cycle, block.rows, {"latent_forecast": latents[0], "latent_analysis": latents[1]})
        if archive:
            archive.put(cycle, cases.known(cycle) | states)
        else:
            self.history.record(cycle, slice(None), states)


@dataclass(eq=False)
class Diagnostics(Recorder):
    """The callback that writes the first replicate's feedback table of each analysis to a file in the `folder`."""

    folder: Path

    def record(self, cycle: int, block: Block) -> None:
        if block.rows[0] == 0:
            with atomic(self.folder / f"{self.model.steps[cycle]:08d}{DIAGNOSTICS}") as path:
                write_diagnostics(diagnostic_columns(block.outcome.feedback), path)


def cycle_unscored(cases: Cases, filter: Filter) -> History:
    """Cycle a filter through some cases, and return a history with all the ensembles and no scores.

    Validation runs use this. The ensembles stay in memory, so the state must be small.
    """
    model = CycledFunction(cases, filter)
    return Loop(model, Ensembles(model)).run()

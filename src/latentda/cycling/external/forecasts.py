"""The runs of one window: the cycle's own members, and those of each forecast that is under way."""

import logging
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.analysed import Analysed
from latentda.analysis.workers import Workers
from latentda.cycling.external.members import MemberRun, failure_message, run_members
from latentda.cycling.external.plan import Plan
from latentda.cycling.external.restarts import RestartCheck, carry_companions
from latentda.cycling.history import History, terms_of
from latentda.ensemble.files.staging import Workspace
from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Select
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.verification.scorer import score_observations, with_total

__all__ = ["Leg", "copy_member", "lead_folder", "lead_scores", "run_legs"]

_log = logging.getLogger(__name__)


def lead_folder(plan: Plan, launch: int, lead: int) -> Path:
    """The restarts of the forecast from one analysis. Its first lead is the next cycle's own, if there is one."""
    if not lead:
        return plan.cycle_folder(launch) / "analysis"
    if lead == 1 and launch + 2 < len(plan.dates):
        return plan.cycle_folder(launch + 1) / "forecast"
    return plan.cycle_folder(launch) / "leads" / f"{lead:03d}"


@dataclass
class Leg:
    """One ensemble over one window.

    Attributes:
        folder: Of the restarts that it writes.
        parents: The member whose forecast each one holds, which is another's if it failed.
    """

    inputs: list[list[Path]]
    folder: Path
    runs: list[MemberRun]
    parents: NDArray = field(init=False)

    def __post_init__(self) -> None:
        self.parents = np.arange(len(self.runs))

    @classmethod
    def of_forecast(cls, plan: Plan, launch: int, lead: int, history: History, alive: Path) -> "Leg":
        inputs = plan.files_in(lead_folder(plan, launch, lead - 1))
        folder = lead_folder(plan, launch, lead)
        work = folder.with_name(f"members_{folder.name}")
        parameters = history["parameters"][0, launch] if plan.products.priors else None
        return cls(inputs, folder, plan.member_runs(launch + lead, inputs, folder, work, parameters, alive))

    def mend(self, failed: dict[int, str], plan: Plan, cycle: int) -> None:
        """A member that failed may be replaced by another's forecast."""
        runs = self.runs
        sound = [index for index in range(len(runs)) if index not in failed]
        if failed and not (plan.model.replace_failed and len(sound) > len(failed)):
            raise InputError(failure_message(runs, failed, f"on the way to {plan.later.labels()[cycle + 1]}"))
        for index, donor in zip(failed, np.random.default_rng(cycle).permutation(sound).tolist(), strict=False):
            run = runs[index]
            _log.warning("Member %d %s, and is replaced by member %d. See %s.", index, failed[index], donor, run.log)
            copy_member(runs[donor].outputs, run.outputs)
            runs[index] = replace(run, folder=runs[donor].folder)
            self.parents[index] = donor

    def states_within(self, pattern: str | None) -> list[list[Path]]:
        if not pattern:
            return []
        within = [sorted(run.folder.glob(pattern)) for run in self.runs]
        if not all(within):
            raise InputError(f"model.states={pattern} names no file in {self.runs[within.index([])].folder}")
        return within


def copy_member(sources: list[Path], targets: list[Path]) -> None:
    for source, target in zip(sources, targets, strict=True):
        shutil.copyfile(source, target)
    if targets[0].parent != sources[0].parent:
        carry_companions(sources[0].parent, targets[0].parent)


def run_legs(legs: list[Leg], plan: Plan, cycle: int, workers: Workers, analysed: Callable[[], Sequence[str]]) -> None:
    """All their members side by side. `analysed` is called once they have ended, and names what to check."""
    members = len(legs[0].runs)

    def check() -> Callable[[int], str | None]:
        shared = plan.window(cycle), analysed(), plan.analysis.settings.preset
        checks = [RestartCheck(*shared, leg.inputs, [run.outputs for run in leg.runs]) for leg in legs]
        return lambda index: checks[index // members](index % members)

    failed = run_members([run for leg in legs for run in leg.runs], plan.model, workers, check)
    for number, leg in enumerate(legs):
        leg.mend({index % members: cause for index, cause in failed.items() if index // members == number}, plan, cycle)


def lead_scores(plan: Plan, cycle: int, legs: dict[int, Leg], analysed: Analysed, scratch: Path) -> dict[str, NDArray]:
    """The series of the forecasts that reach this cycle, on the rows on which it is scored itself."""
    assert analysed.trace is not None
    rows = analysed.trace.scored
    series: dict[str, NDArray] = {}
    for lead in plan.products.leads_at(cycle) if len(rows) else []:
        folders = {"forecast": legs[lead].folder, "persistence": lead_folder(plan, cycle - lead, 0)}
        for source, folder in folders.items():
            paths = replace(plan.analysis, priors=plan.members_in(folder)).joined(Workspace(lambda: scratch)).priors
            within = legs[lead].states_within(plan.model.states) if source == "forecast" else []
            predicted = analysed.files.predicted(paths, rows, within, plan.window(cycle))
            observation = replace(analysed.files.placed.observations.take(rows), operator=Select(np.arange(len(rows))))
            streams = Streams.grid(analysed.request.settings.seed).child("withheld")
            scores = score_observations(partial(_picked, predicted), len(predicted), observation, streams)
            series |= terms_of(f"leads/{source}/{lead}", with_total(scores))
    return series


def _picked(predicted: NDArray, observation: ObservationSet) -> NDArray:
    return observation.predict(predicted[None])

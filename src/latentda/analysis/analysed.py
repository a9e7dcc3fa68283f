"""What one analysis of files found, and the tables and files that show it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from latentda.analysis.preparing import PriorFiles
from latentda.analysis.request import DIAGNOSTICS, ERRORS_FIGURE, MAP, Destination, Request
from latentda.analysis.summary import Summary
from latentda.analysis.trace import Trace
from latentda.ensemble.files.increments import write_increment
from latentda.ensemble.files.staging import Outputs, Stage
from latentda.filters.base import Filter
from latentda.filters.weights import Weights
from latentda.memory import Memory
from latentda.netcdf.in_memory import File
from latentda.observations.feedback import ASSIMILATED, SET_ASIDE, Feedback
from latentda.report.diagnostics import diagnostic_columns, write_diagnostics
from latentda.report.innovations import constraint_table, innovation_table, withheld_table
from latentda.report.tables import errors_table, stations_table
from latentda.settings import InputError
from latentda.storage import memory, withheld_scores
from latentda.storage.memory import save_memory
from latentda.storage.withheld_scores import save_withheld_scores
from latentda.threads import LIBRARY_LOCK
from latentda.verification.scorer import Scores

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

__all__ = ["Analysed"]


@dataclass(frozen=True)
class Analysed:
    """The scores, feedback table and memory of one analysis.

    Attributes:
        scores: Of the `prior`, the `posterior` and any baselines, on the rows that verify.
        summary: None if nothing was assimilated.
        learnt: Of the errors.
        weights, trace: For a cycled run.
        posterior: The posterior's members, if the prior's were in memory.
    """

    request: Request
    files: PriorFiles
    filter: Filter
    feedback: Feedback
    memory: Memory
    statistics: dict[str, float] = field(default_factory=dict)
    scores: Scores = field(default_factory=dict)
    summary: Summary | None = None

    learnt: "xr.Dataset | None" = None
    weights: Weights | None = None
    trace: Trace | None = None
    posterior: Sequence[File] = ()

    @property
    def withheld(self) -> dict[str, dict[str, dict[str, Any]]]:
        """The scores as plain values, if any row was kept out for them."""
        if not (self.request.verifies and any(self.scores.values())):
            return {}
        return {stage: {name: one.plain() for name, one in own.items()} for stage, own in self.scores.items()}

    def tables(self) -> dict[str, pd.DataFrame]:
        """By their titles."""
        tables = {}
        if self.feedback.has(*ASSIMILATED).any():
            tables["Innovations: observation less ensemble mean"] = innovation_table(self.feedback)
        if self.withheld:
            tables["Withheld observations"] = withheld_table(self.withheld)
        if self.learnt is not None and "error_density" in self.learnt:
            tables["What was learnt of the errors"] = errors_table(self.learnt)
        if self.learnt is not None and "station_scale" in self.learnt:
            tables["The worst stations, in units of error_std"] = stations_table(self.learnt)
        rules = [one.label for one in self.filter.constrained_state(self.files.survey.state).constraints]
        if self.summary and (rules or self.summary.tally.entries):
            tables["Constraints, in the cells of all members"] = constraint_table(self.summary.tally, rules)
        return tables

    def diagnostics(self) -> dict[str, Any]:
        return diagnostic_columns(self.feedback, self.files.fields.axes[0])

    def figure(self) -> "Figure":
        from latentda.report.analysis import draw_analysis

        if self.summary is None or not self.summary.pictures or not self.request.settings.map:
            raise InputError("there is no map of a dry run, of map=false, or of an analysis with no usable observation")
        with LIBRARY_LOCK:
            return draw_analysis(self.feedback, self.summary.pictures, len(self.files.fields))

    def _draw(self, companion: Callable[[str], Path]) -> None:
        from latentda.report.error_figures import draw_errors
        from latentda.report.style import save_figure

        if self.learnt is not None and "error_density" in self.learnt:
            save_figure(draw_errors(self.learnt), companion(ERRORS_FIGURE))
        if self.summary:
            save_figure(self.figure(), companion(MAP))

    def _write_increments(self, stage: Stage, increments: Outputs) -> None:
        axes = self.files.fields.axes[0]
        with increments.staged() as own:
            for source, member, target in zip(
                self.request.priors, stage.outputs.members, increments.members, strict=True
            ):
                write_increment(source, stage.path(member), own.path(target), axes, self.files.survey.stand_ins)

    def write(self, stage: Stage, destination: Destination) -> None:
        """All that goes with members which are in the stage already."""

        companion = partial(destination.companion, stage)
        if destination.increments:
            self._write_increments(stage, Outputs.of(self.request.priors, destination.increments))
        if not destination.has_companions:
            return
        write_diagnostics(self.diagnostics(), companion(DIAGNOSTICS))
        if self.withheld:
            rows = self.feedback.fingerprint(*SET_ASIDE)
            save_withheld_scores(companion(withheld_scores.SUFFIX), self.request.config, self.withheld, rows)
        if self.memory.arrays() or self.filter.needs_memory():
            save_memory(companion(memory.SUFFIX), self.memory)
        if self.request.settings.map:
            with LIBRARY_LOCK:
                self._draw(companion)

"""Write the posterior of an analysis of files or Datasets, and present its results as tables, figures and files.

Each of the prior's files is copied, and the values that the analysis changed are written into the copy. So everything
else in the model's files stays as it was. The workflow then returns an `AnalysisReport`, which writes the companion
files, and which the `Result` that a user gets wraps.
"""

import re
import shutil
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.analysis.assimilation import Outcome
from latentda.analysis.diagnostics import CycleDiagnostics, Summary
from latentda.analysis.prior import PriorFiles, prior_date
from latentda.analysis.request import DIAGNOSTICS, ERROR, ERRORS_FIGURE, MAP, Destination, Request
from latentda.analysis.tiled import Tiled, Tiles, track_progress
from latentda.ensemble.files.derived import write_errors, write_increment
from latentda.ensemble.files.members import split_changes
from latentda.ensemble.files.posterior import (
    Changes,
    WriteRules,
    posterior_in_memory,
    unknown_tracers,
    write_posterior,
)
from latentda.ensemble.files.staging import Outputs, Stage
from latentda.filters.base import Filter
from latentda.filters.covariance.update import TERM_COLUMNS
from latentda.filters.ensemble import Weights
from latentda.netcdf.files import created, opened
from latentda.netcdf.in_memory import File, MemoryFile, on_disk
from latentda.observations.feedback import SET_ASIDE, Feedback
from latentda.processors import LIBRARY_LOCK, map_in_threads
from latentda.report.analysis_tables import (
    constraint_table,
    diagnostic_columns,
    innovation_table,
    withheld_table,
    write_diagnostics,
)
from latentda.report.tables import errors_table, format_cell, stations_table
from latentda.settings import CLASSES, InputError, warn
from latentda.state.memory import Memory
from latentda.storage.arrays import MEMORY_SUFFIX, save_memory
from latentda.storage.migrations import hash_plain_values
from latentda.storage.results import WITHHELD_SUFFIX, save_withheld_scores
from latentda.verification.scorer import Score, Scores, add_total

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

__all__ = ["AnalysisReport", "warn_of_clipping", "write_members", "write_outcome"]

# Each writing thread holds a few whole fields. They take turns at the netCDF library, so more would gain little.
_WRITERS = 2
# The text of a setting is cut to this length, as its value may be a whole Dataset or network.
_LONGEST_TEXT = 200


def write_members(prior: PriorFiles, changes: Changes, targets: list[Path], tiles: Tiles | None = None) -> list[File]:
    """Write one posterior for each file of the prior, and warn of values that its packing or valid range cannot hold.

    Args:
        prior: The prior's files.
        changes: A function of a variable's name and a member's index. It returns the posterior's values, with NaN where
            they are the prior's.
        targets: The path of each file's posterior. A prior of Datasets ignores them.
        tiles: The tiles of an analysis in tiles, which may have written some variables already. Their progress bar goes
            on, and any Dask workers write the rest.

    Returns:
        The posteriors of a prior of Datasets, as files in memory; or else an empty list.
    """
    fields = prior.fields
    with opened(fields.paths[0]) as dataset:
        if unknown := ", ".join(unknown_tracers(dataset, fields.axes[0], prior.preset)):
            warn(f"state.tracers does not name {unknown}, so they stay as they are where their carrier changes")
    bounds = {variable.name: variable.bounds for variable in prior.survey.state.variables}
    in_place = tiles.changes.link_copies(targets) if tiles else []
    rules = WriteRules(bounds, prior.survey.stand_ins, prior.preset, fields.has_ghosts, in_place)
    parts = [(axes, first, changes, rules) for axes, first in zip(fields.axes, fields.starts.tolist(), strict=False)]
    cut = +tiles.changes.clipped if tiles else Counter[str]()
    posteriors: list[File] = []
    tasks = []
    for index, source in enumerate(fields.paths):
        if isinstance(source, MemoryFile):
            posterior, own = posterior_in_memory(source, *parts[index])
            posteriors.append(posterior)
            cut += own
        elif rules.has_dependants or not (tiles and tiles.changes.is_complete):
            tasks.append((source.absolute(), targets[index].absolute(), *parts[index]))
    if tiles and tiles.workers.client:
        written = tiles.workers.map(write_posterior, enumerate(tasks))
    else:
        written = map_in_threads(lambda index: (index, write_posterior(*tasks[index])), range(len(tasks)), _WRITERS)
    with closing(written):  # After an error, no thread may go on writing into a folder that is being deleted.
        for _, own in track_progress("Writing", written, len(tasks), bool(tasks and tiles and tiles.shown)):
            cut += own
    warn_of_clipping(cut)
    return posteriors


def write_outcome(
    request: Request, prior: PriorFiles, outcome: Outcome, targets: list[Path]
) -> tuple[Summary, list[File]]:
    """Write the members of a solved analysis. A member that was joined from several files is split into those again.

    Args:
        request: The request, with the prior's files as they were before any were joined.
        prior: The files that were analysed.
        outcome: The analysis.
        targets: The path of the posterior of each of the request's files. With none, no file is written.

    Returns:
        The constraints' changes with the fields for the map, and the posteriors of a prior of Datasets.
    """
    state, posterior = prior.survey.state, outcome.posterior
    tiles = None
    changes: Changes
    if isinstance(posterior, Tiled):
        tiles = posterior.tiles
        # A filter that can make no analysis returns the prior, over which no pass has run.
        summary, changes = posterior.summary or Summary({}), tiles.changes
        shutil.rmtree(tiles.source.samples.folder, ignore_errors=True)  # The unpacked prior makes room.
    else:
        before, after = outcome.prior.whole().members[0], posterior.whole().members[0]
        rules = outcome.problem.filter.constrained_state(state)
        summary = Summary.of(rules, before, after, outcome.analysis.tally, prior.pictured)

        def changes(name: str, member: int) -> NDArray:
            values = state.field(after[member], name)
            return np.where(values == state.field(before[member], name), np.nan, values)

    if not (targets or request.is_in_memory):
        return summary, []
    if not request.is_joined:
        return summary, write_members(prior, changes, targets, tiles)
    joined = on_disk(prior.fields.paths)
    written = [path.with_suffix(".posterior") for path in joined]
    write_members(prior, changes, written, tiles)
    target_of = dict(zip(request.priors, targets, strict=True))
    for old, new, sources in zip(joined, written, request.members, strict=True):
        split_changes(old, new, sources, [target_of[source] for source in sources])
    return summary, []


def warn_of_clipping(cut: Counter[str]) -> None:
    """Warn of the values, counted by variable, that were clipped to fit a file's packing or valid range."""
    for name, count in cut.items():
        warn(
            f"{count:,} values of {name} do not fit its packing or valid range, and were written as the nearest "
            "that do; bounds= keeps the analysis itself within a range"
        )


def _describe_settings(settings: Any, prefix: str = "") -> dict[str, str]:
    """Return each setting as text by its dotted key. A group of settings, such as a filter, gives its class's name."""
    texts: dict[str, str] = {}
    for name in settings.__dataclass_fields__:
        key, value = prefix + name, getattr(settings, name)
        if isinstance(value, tuple(CLASSES)):
            texts |= {key: type(value).__name__} | _describe_settings(value, f"{key}.")
        else:
            texts[key] = " ".join(re.sub(r" at 0x\w+", "", str(value)).split())[:_LONGEST_TEXT]
    return texts


@dataclass(frozen=True)
class AnalysisReport:
    """The scores, feedback table and memory of one analysis.

    Attributes:
        request: What was asked for.
        files: The prior's files, and the description of their state.
        filter: The filter as it was used, with its error model and stored anomalies.
        feedback: The table of what became of each observation.
        memory: What the filter has learnt for the next analysis.
        statistics: The numbers of observations used and rejected, and the analysis's diagnostics.
        scores: The scores of the `prior`, the `posterior` and any baselines, on the observations that verify.
        summary: The constraints' changes and the fields for the map, or None if nothing was assimilated.
        learnt: What the error model has learnt of the observations' errors, if anything.
        weights: In a cycled run, the analysis's weights, which the smoother and the model's parameters take again.
        trace: In a cycled run, the data for its diagnostics.
        posterior: The posterior's members, if the prior's were in memory.
        error: The standard deviation of the posterior's error, shape (entry,), if the analysis has found that.
        terms: The table of the fitted covariance's terms, if one was used.
        times: The analyses of all times, if every time of the prior was analysed. This one then repeats the last.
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
    trace: CycleDiagnostics | None = None
    posterior: Sequence[File] = ()
    error: NDArray | None = None
    terms: pd.DataFrame | None = None
    times: Sequence["AnalysisReport"] = ()

    def _join(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Concatenate one table for each of the `times`, with the prior's date in a new first column."""
        dates = [prior_date(one.files.fields) for one in self.times]
        return pd.concat(tables, keys=dates, names=["date"]).reset_index("date").reset_index(drop=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance's terms with their weights and lengths. Those of the LETKF have its half-width as length."""
        if self.times:
            return self._join([one.covariance for one in self.times])
        if self.terms is not None:
            return self.terms
        local = self.filter.localisation
        stated = local.half_width if local and not local.is_automatic else np.inf
        weights = {"members": self.statistics.get("inflation", 1.0)} if len(self.files) > 1 else {}
        if "extra_weight" in self.statistics:
            weights["archive"] = self.statistics["extra_weight"] ** 0.5
        rows = [(kind, "all", weight, self.statistics.get("half_width", stated)) for kind, weight in weights.items()]
        return pd.DataFrame(rows, columns=TERM_COLUMNS)

    @property
    def has_error(self) -> bool:
        """Whether `write_error` has anything to write."""
        return any(one.error is not None for one in self.times or [self])

    def write_error(self, file: Any, like: File) -> None:
        """Write each analysed variable's error into a new, open netCDF file, on the coordinates of a member's file."""
        analyses = [one for one in self.times or [self] if one.error is not None]
        fields = ((one.files.fields.axes[0], one.files.survey.state.split(np.asarray(one.error))) for one in analyses)
        write_errors(file, like, fields, keeps_times=bool(self.times))

    @property
    def withheld(self) -> dict[str, dict[str, dict[str, Any]]]:
        """The scores as plain values by ensemble and quantity, pooled over all times. Empty if no row was set aside."""
        scores = self.scores
        if self.times:  # Each time stands for a quantity of its own, so that `add_total` pools them.
            parts: dict[str, dict[str, dict[str, Score]]] = defaultdict(lambda: defaultdict(dict))
            for index, one in enumerate(self.times):
                for stage, own in one.scores.items():
                    for name, score in own.items():
                        parts[stage][name][str(index)] = score._replace(ranks=score.ranks[:, :0])
            scores = {stage: {name: add_total(own[name])["state"] for name in own} for stage, own in parts.items()}
        if not (self.request.verifies and any(scores.values())):
            return {}
        return {stage: {name: one.plain() for name, one in own.items()} for stage, own in scores.items()}

    def _hash_withheld_rows(self) -> str:
        """Return a hash of the rows that were set aside at any time. Only analyses that share it can be compared."""
        tables = [one.feedback for one in self.times or [self]]
        hashes = [table.fingerprint(*SET_ASIDE) for table in tables if table.has(*SET_ASIDE).any()]
        return hashes[0] if len(hashes) == 1 else hash_plain_values(*hashes)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that describe the analysis, keyed by their titles."""
        tables = {}
        innovations = [innovation_table(one.feedback) for one in self.times or [self]]
        if any(map(len, innovations)):
            tables["Innovations: observation less ensemble mean"] = (
                self._join(innovations) if self.times else innovations[0]
            )
        if self.terms is not None:
            title = "The fitted covariance" + " of the last time" * bool(self.times)
            tables[title] = self.terms.map(format_cell).replace("unknown", "")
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
        """Return the columns of the diagnostics file."""
        if self.times:
            return dict(pd.concat([pd.DataFrame(one.diagnostics()) for one in self.times], ignore_index=True))
        return diagnostic_columns(self.feedback, self.files.fields.axes[0])

    def figure(self) -> "Figure":
        """Draw the map of the analysis, or raise an `InputError` if no fields were kept for one."""
        from latentda.report.analysis_figures import draw_analysis

        if self.summary is None or not self.summary.pictures or not self.request.settings.map:
            raise InputError("there is no map of a dry run, of map=false, or of an analysis with no usable observation")
        with LIBRARY_LOCK:
            return draw_analysis(self.feedback, self.summary.pictures, len(self.files), self.error)

    def write(self, stage: Stage, destination: Destination) -> None:
        """Write the increments and the companion files: diagnostics, error, scores, memory and figures.

        Args:
            stage: The staging folder, which must hold the posterior's members already.
            destination: Says which of those files are wanted, and where.
        """
        companion = partial(destination.companion, stage)
        if destination.increments:
            priors, axes = self.request.priors, self.files.fields.axes[0]
            with Outputs.of(priors, destination.increments).staged() as increments:
                for source, member, target in zip(priors, stage.targets, increments.targets, strict=True):
                    write_increment(source, member, target, axes, self.files.survey.stand_ins)
        if not destination.has_companions:
            return
        write_diagnostics(self.diagnostics(), companion(DIAGNOSTICS))
        if self.has_error and self.filter.covariance:
            with created(companion(ERROR)) as file:
                self.write_error(file, self.files.fields.paths[0])
        if self.withheld:
            config = self.request.config or _describe_settings(self.request.settings)
            save_withheld_scores(companion(WITHHELD_SUFFIX), config, self.withheld, self._hash_withheld_rows())
        if self.memory.arrays() or self.filter.needs_memory():
            save_memory(companion(MEMORY_SUFFIX), self.memory)
        if self.request.settings.map:
            from latentda.report.analysis_figures import draw_errors
            from latentda.report.style import save_figure

            with LIBRARY_LOCK:
                if self.learnt is not None and "error_density" in self.learnt:
                    save_figure(draw_errors(self.learnt), companion(ERRORS_FIGURE))
                if self.summary and self.summary.pictures:
                    save_figure(self.figure(), companion(MAP))

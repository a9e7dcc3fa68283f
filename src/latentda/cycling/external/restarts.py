"""This module says where an executable's restarts lie, runs the model to make them, checks them, and prunes them.

A `Plan` holds the run's checked settings, and says where each file lies. Each cycle has the folder `cycles/<date>/`,
with its prior in `forecast/`, its posterior in `analysis/`, and the longer forecasts from that posterior in `leads/`.
`model.keep` says how many cycles keep their restarts. Older ones keep the mean and the spread in place of the members.

At each cycle the ensemble of the last analysis runs, and beside it that of each longer forecast that is under way. An
`EnsembleRun` is one of these ensembles over that window. A model may exit with success and still write NaN, another
grid or the wrong date. `RestartCheck` finds that before the analysis, so that the member counts as failed.
"""

import filecmp
import logging
import math
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.request import Request
from latentda.cycling.dates import DatedObservations, Observed
from latentda.cycling.external.members import ExternalModel, failure_message
from latentda.cycling.products import Products
from latentda.ensemble.files.derived import write_moments
from latentda.ensemble.files.grids import classify_dimensions
from latentda.ensemble.files.headers import common_date, read_sample_dates
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.staging import Outputs
from latentda.netcdf.conventions import attribute, holds_numbers, variables_in_scope
from latentda.netcdf.coordinates import read_labels
from latentda.netcdf.files import find_variable, opened, read_values, walk
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import TimeSpan
from latentda.settings import InputError, warn
from latentda.state.units import is_same

__all__ = ["EnsembleRun", "Plan", "RestartCheck", "check_start", "copy_auxiliary_files", "copy_member"]

# Dates this close count as equal, as models keep their time in floats.
_SAME_DATE = np.timedelta64(60, "s")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """The settings, the dates and the folders of an executable's run.

    Attributes:
        folder: The job's folder, or a baseline's folder within it.
        cycles: The number of analyses.
        dates, labels: The start and then the end of each cycle, as far as the last analysis's forecast reaches: as real
            dates, and as the model's calendar spells them.
        analysis: The request from which that of each analysis is made. Its priors are the initial members.
        windows: The observations, by cycle.
        increments: Whether each analysis also writes its increments.
        spin_up: The number of cycles at the start that are not scored.
        alive: The job's heartbeat file, which its baselines share.
    """

    folder: Path
    cycles: int
    dates: np.ndarray
    labels: list[str]
    model: ExternalModel
    analysis: Request
    windows: DatedObservations
    increments: bool
    spin_up: int
    products: Products
    alive: Path

    def window(self, cycle: int) -> TimeSpan:
        """Return the dates between which a cycle runs the model and takes its observations."""
        return TimeSpan(*self.dates[cycle : cycle + 2])

    def lead_folder(self, launch: int, lead: int) -> Path:
        """Return the folder of the ensemble that has run for `lead` cycles from the analysis of the cycle `launch`.

        Lead 0 is that analysis, and lead 1 is the next cycle's prior, if there is a next cycle.
        """
        if not lead:
            return self.cycle_folder(launch) / "analysis"
        if lead == 1 and launch + 1 < self.cycles:
            return self.cycle_folder(launch + 1) / "forecast"
        return self.cycle_folder(launch) / "leads" / f"{lead:03d}"

    def request(self, cycle: int, priors: Path, observed: Observed) -> Request:
        """Return the request to analyse the members in the folder `priors` with one cycle's observations.

        Each cycle gets a seed of its own.
        """
        keys = self.analysis.settings
        seed = int(np.random.default_rng([keys.seed, cycle]).integers(2**32))
        return replace(
            self.analysis,
            settings=replace(keys, seed=seed),
            priors=self.members_in(priors),
            sources=observed.sources,
            records=observed.records,
            window=self.window(cycle),
            initial=self.analysis.members[:5],
        )

    def inputs(self, sources: list[Source]) -> list[Path]:
        """Return the user's files from which analyses of these observations are made."""
        paths = [*replace(self.analysis, sources=sources).inputs, *self.model.templates]
        return [path for path in paths if self.folder not in path.absolute().parents]

    @property
    def kept(self) -> int | None:
        """The number of latest cycles that keep their restarts, or None for all.

        It is `model.keep`, raised as far as the forecasts and the smoother need.
        """
        return self.model.keep and max(self.model.keep, self.products.lead + 1, self.products.lag + 1)

    def cycle_folder(self, cycle: int) -> Path:
        """Return a cycle's folder, which is named by the date of its analysis."""
        return self.folder / "cycles" / self.labels[cycle + 1].replace(":", "")

    def members_in(self, folder: Path) -> list[Path]:
        """Return the paths of all members' files in a folder, which are laid out as the initial members' files are."""
        initial = self.analysis.priors
        return Outputs.of(initial, folder).members if len(initial) > 1 else [folder / initial[0].name]

    def files_in(self, folder: Path) -> list[list[Path]]:
        """Return the paths of the members' files in a folder, as one list for each member."""
        moved = dict(zip(self.analysis.priors, self.members_in(folder), strict=True))
        return [[moved[path] for path in member] for member in self.analysis.members]

    def output_in(self, folder: Path) -> Path:
        """Return the output path that puts an analysis's members in a folder: the folder, or the one file in it."""
        return folder if len(self.analysis.priors) > 1 else self.members_in(folder)[0]

    def keep_moments(self, folder: Path) -> None:
        """Write the mean and spread of the members in a folder to `<folder>_mean/` and `<folder>_spread/`, once."""
        members = self.files_in(folder)
        home = os.path.commonpath([path.parent for path in members[0]])
        for files in zip(*members, strict=True):
            name = files[0].relative_to(home)
            mean, spread = (folder.with_name(f"{folder.name}_{moment}") / name for moment in ("mean", "spread"))
            if not spread.is_file() and all(map(Path.is_file, files)):
                write_moments(files, mean, spread)

    def _remove_restarts(self, folder: Path) -> None:
        """Delete the members in a folder. Whatever else the model wrote there stays, if `model.keep_output` says so."""
        if not self.model.keep_output:
            shutil.rmtree(folder, ignore_errors=True)
        for path in self.members_in(folder):
            path.unlink(missing_ok=True)
        for parent, _, _ in os.walk(folder, topdown=False):
            if not any(Path(parent).iterdir()):
                Path(parent).rmdir()

    def prune(self, folder: Path) -> None:
        """Delete the ensembles in a finished cycle's folder, after writing the means and spreads that are to be kept.

        The analysis is deleted last, so a pruning that was interrupted is noticed and done again.
        """
        analysis, forecast = folder / "analysis", folder / "forecast"
        products = [folder / "increments", *folder.glob("leads/[0-9][0-9][0-9]")]
        # The cycle's own forecast is the first lead of the forecast from the analysis before it.
        for ensemble in (analysis, *products, *([forecast] if self.products.lead else [])):
            self.keep_moments(ensemble)
        for ensemble in (*products, forecast):
            self._remove_restarts(ensemble)
        if not self.model.keep_output:
            for own in filter(Path.is_dir, [*folder.glob("members/*"), *folder.glob("leads/members_*/*")]):
                shutil.rmtree(own, ignore_errors=True)
        (folder / "weights.ckpt").unlink(missing_ok=True)
        shutil.rmtree(analysis)


def read_restart_date(paths: Sequence[Path], preset: Preset) -> np.datetime64 | None:
    """Return the date of the largest variable in a member's first file, or None if it states none."""
    with opened(paths[0]) as dataset:
        fields = [one for one in walk(dataset) if holds_numbers(one) and one.size]
        with suppress(InputError, ValueError):
            variable = max(fields, key=lambda one: (one.ndim, one.size))
            axes = classify_dimensions(variable, paths[0], preset, {}, ["member"])
            return common_date(read_sample_dates(dataset, variable, axes, paths[0]))
    return None


def check_start(member: Sequence[Path], preset: Preset, start: np.datetime64) -> None:
    """Refuse initial members of another date than the job's start, as all observations would meet the wrong state."""
    date = read_restart_date(member, preset)
    if date is not None and abs(date - start) > _SAME_DATE:
        raise InputError(
            f"{member[0]} is dated {date}, and the job starts at {start}: correct time.start, or give "
            "model.own_clock=true if the restarts' dates are not the observations'"
        )


def _stations(variable: Any) -> set[Any]:
    """Return the labels of the stations on which a variable lies."""
    found = (read_labels(variables_in_scope(variable), dim) for dim in variable.dimensions)
    return {label for labels in found for label in labels.get("station", np.zeros(0)).tolist()}


def _difference(before: Any, after: Any, may_have_gaps: bool) -> str | None:
    """Describe a forbidden change of a variable's shape, units or missing values, or return None if there is none.

    The variable may have gained records along an unlimited dimension, of which the last is compared. Named stations may
    come and go, which is left to the analysis.

    Args:
        before, after: The netCDF variable in the restart that the model was given, and in the one that it returned.
        may_have_gaps: Whether the variable may gain missing values.
    """
    stations = _stations(before), _stations(after)
    has_other_stations = all(stations) and stations[0] != stations[1]
    sizes = [{dim.name: len(dim) for dim in one.get_dims() if not dim.isunlimited()} for one in (before, after)]
    is_alike = math.prod(sizes[0].values()) == math.prod(sizes[1].values()) or before.size == after.size
    if not ((is_alike or has_other_stations) and after.size):
        return f"the shape {after.shape}, not {before.shape}"
    units = attribute(after, "units"), attribute(before, "units")
    if all(units) and not is_same(*units):
        return "the units {!r}, not {!r}".format(*units)
    missing = []
    for variable in (before, after):
        dims = variable.get_dims() if before.size != after.size else ()
        index = tuple(-1 if dim.isunlimited() else slice(None) for dim in dims)
        missing.append(int((~np.isfinite(read_values(variable, index or ...))).sum()))
    if missing[1] > missing[0] and not (may_have_gaps or has_other_stations):
        return f"{missing[1] - missing[0]:,} more values that are NaN or missing than it began with"
    return None


@dataclass(frozen=True)
class RestartCheck:
    """The check of the restarts that one ensemble returns after one window. Call it with a member's index.

    Attributes:
        window: The dates between which the model was to run.
        names: The variables that are to be analysed.
        preset: What the model's files do not say of themselves.
        inputs, outputs: The files from which each member started, and those that it wrote.
    """

    window: TimeSpan
    names: Sequence[str]
    preset: Preset
    inputs: list[list[Path]]
    outputs: list[list[Path]]

    def _is_unchanged(self, member: int) -> bool:
        """Tell whether a member's output files have the same bytes as its input files."""
        pairs = zip(self.inputs[member], self.outputs[member], strict=True)
        return all(after.is_file() and filecmp.cmp(before, after, shallow=False) for before, after in pairs)

    def _of_values(self, member: int) -> str | None:
        """Describe what is wrong with the analysed variables in a member's output, or return None."""
        for source, path in zip(self.inputs[member], self.outputs[member], strict=True):
            with opened(source) as before, opened(path) as after:
                for name in self.names:
                    if (old := find_variable(before, name, source, required=False)) is None:
                        continue
                    new = find_variable(after, name, path)
                    if difference := _difference(old, new, name in (self.preset.missing or {})):
                        return f"wrote {path}, whose {name} has {difference}"
        return None

    def _of_date(self, member: int) -> str | None:
        """Describe what is wrong with the date of a member's output, or return None.

        The date must be the end of the window, or have advanced by the window's length. A model that changes its
        restarts and never their dates gets only a warning.
        """
        before = read_restart_date(self.inputs[member], self.preset)
        after = read_restart_date(self.outputs[member], self.preset)
        start, stop = self.window.start, self.window.stop
        if after is None or abs(after - stop) <= _SAME_DATE:
            return None
        if before is not None and abs((after - before) - (stop - start)) <= _SAME_DATE:
            return None
        if after == before and not self._is_unchanged(member) and self._keeps_no_time:
            warn(f"the model leaves the date of its restarts at {after}, so nothing shows how far it ran")
            return None
        return f"wrote a restart that is dated {after}, and the cycle ends at {stop}"

    @cached_property
    def _has_any_changed(self) -> bool:
        """Whether the model has changed the restart of any member."""
        return any(paths[0].is_file() and not self._is_unchanged(member) for member, paths in enumerate(self.outputs))

    @cached_property
    def _keeps_no_time(self) -> bool:
        """Whether the model has left the date of every member's restart as it was."""
        for inputs, outputs in zip(self.inputs, self.outputs, strict=True):
            with suppress(InputError):
                if read_restart_date(outputs, self.preset) != read_restart_date(inputs, self.preset):
                    return False
        return True

    def __call__(self, member: int) -> str | None:
        """Return why a member's restart cannot be used, or None if it can. All members must have ended."""
        try:
            if cause := self._of_values(member) or self._of_date(member):
                return cause
        except InputError as error:
            return f"wrote a restart that cannot be used: {error}"
        if not self._is_unchanged(member):
            return None
        if self._has_any_changed:
            return "returned its restart unchanged, while others changed theirs"
        warn("the model returns every restart unchanged")
        return None


def copy_auxiliary_files(forecast: Path, analysis: Path) -> None:
    """Copy each file in the folder `forecast` that the folder `analysis` lacks.

    What the model wrote beside its restarts must also lie beside the restarts from which it starts next.
    """
    for path in sorted(forecast.rglob("*")):
        target = analysis / path.relative_to(forecast)
        if path.is_file() and not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)


class EnsembleRun:
    """The model runs of one ensemble over one window.

    Attributes:
        cycle: The cycle at which the window ends.
        inputs: The files from which each member starts.
        runs: The run of each member.
        parents: For each member, the index of the member whose forecast it holds. That is its own unless it failed.
    """

    def __init__(self, plan: Plan, launch: int, lead: int, parameters: dict[str, NDArray]) -> None:
        """Prepare the runs that take an ensemble from `lead` − 1 to `lead`.

        Args:
            plan: The job's plan.
            launch: The cycle from whose analysis the ensemble started, or −1 for the initial members.
            lead: The number of cycles that it will have run at the end of this window.
            parameters: The values of each estimated parameter, shape (1, member).
        """
        self.plan = plan
        self.cycle = cycle = launch + lead
        self.inputs = plan.files_in(plan.lead_folder(launch, lead - 1)) if cycle else plan.analysis.members
        folder = plan.lead_folder(launch, lead)
        work = folder.with_name("members" if folder.name == "forecast" else f"members_{folder.name}")
        start, stop = plan.labels[cycle : cycle + 2]
        self.runs = []
        for member, (inputs, outputs) in enumerate(zip(self.inputs, plan.files_in(folder), strict=True)):
            own = {name: float(values[0, member]) for name, values in parameters.items()}
            words = {"input": inputs[0].absolute(), "start": start, "stop": stop}
            self.runs.append(plan.model.member_run(work / f"{member:03d}", outputs, plan.alive, own, {}, **words))
        self.parents = np.arange(len(self.runs))

    def mend(self, failed: dict[int, str]) -> None:
        """Replace each failed member by a copy of another's forecast. `failed` gives the cause for each, by its index.

        The job stops with an `InputError` unless `model.replace_failed` is set and fewer than half have failed.
        """
        runs, plan, cycle = self.runs, self.plan, self.cycle
        sound = [index for index in range(len(runs)) if index not in failed]
        if failed and not (plan.model.replace_failed and len(sound) > len(failed)):
            raise InputError(failure_message(runs, failed, f"on the way to {plan.labels[cycle + 1]}"))
        for index, donor in zip(failed, np.random.default_rng(cycle).permutation(sound).tolist(), strict=False):
            run = runs[index]
            _log.warning("Member %d %s, and is replaced by member %d. See %s.", index, failed[index], donor, run.log)
            copy_member(runs[donor].outputs, run.outputs)
            runs[index] = replace(run, folder=runs[donor].folder)
            self.parents[index] = donor

    def states_within(self) -> list[list[Path]]:
        """Return the files of each member's states within the window, or an empty list with no `model.states`."""
        if not (pattern := self.plan.model.states):
            return []
        within = [sorted(run.folder.glob(pattern)) for run in self.runs]
        if not all(within):
            raise InputError(f"model.states={pattern} names no file in {self.runs[within.index([])].folder}")
        return within


def copy_member(sources: list[Path], targets: list[Path]) -> None:
    """Replace a member's files by another's, with what the model wrote beside them."""
    for source, target in zip(sources, targets, strict=True):
        shutil.copyfile(source, target)
    if targets[0].parent != sources[0].parent:
        copy_auxiliary_files(sources[0].parent, targets[0].parent)

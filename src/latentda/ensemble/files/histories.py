"""Read past states from a model's files, as anomalies or as the samples on which a network is trained.

An anomaly is a member less the mean of its ensemble, a state of a history less the mean of that history, or a forecast
less its analysis. The anomalies add to the covariance of an analysis, perturb a restart, or train a network. They are
handed over as a `Pool`, which may stay on the disk.

`TrainingSamples` serves the states themselves. `latentda train` stores their description, `TrainedFields`, in its
checkpoint. An analysis that loads the checkpoint refuses a prior with other units, levels, grid or land.
"""

import logging
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentda.ensemble.files.grids import Axes
from latentda.ensemble.files.headers import Header, describe_difference, describe_other_meaning
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles, gather
from latentda.ensemble.files.survey import Survey, read_sample, take_survey
from latentda.netcdf.in_memory import File
from latentda.settings import InputError, warn
from latentda.state.arrays import spaced_indices, without_float_warnings
from latentda.state.bounds import apply_limits, full_scale, log_limits
from latentda.state.description import State, Variable
from latentda.state.grid import Grid, Levels, Vertical
from latentda.state.layout import check_within
from latentda.state.pool import Pool, Rows, in_season, map_rows
from latentda.state.units import Meaning, is_same

__all__ = ["AnomalyFiles", "DatedSamples", "TrainedFields", "TrainingSamples"]

Adding = Callable[[NDArray], object]

_VALUES_PER_READ = 2**22
_log = logging.getLogger(__name__)


def _label_ensembles(file: int, axes: Axes) -> list[Hashable]:
    """Label the samples of the file with the index `file`, so that the members of one time share a label.

    The labels are None if the file holds only times, and so no ensemble.
    """
    if axes.count == math.prod(axes.shape(axes.times)):
        return [None] * axes.count
    if not axes.times:
        return [(file, 0)] * axes.count
    times = np.indices(axes.shape(axes.samples))[axes.samples.index(axes.times[0])]
    return [(file, time) for time in times.ravel().tolist()]


def _group_by_date(labels: list[Hashable], dates: NDArray, files: Sequence[File]) -> list[Hashable]:
    """Group the unlabelled samples into ensembles by their dates, if most of them share a date with another.

    Otherwise their labels stay None, and they count as one history.
    """
    paths = [path for path in files if isinstance(path, Path)]
    lone = np.array([label is None for label in labels])
    if lone.any() and not np.isnat(dates[lone]).any():
        counts = np.unique(dates[lone], return_counts=True)[1]
        if 2 * counts[counts > 1].sum() > counts.sum():
            return [date if label is None else label for label, date in zip(labels, dates.tolist(), strict=True)]
        if counts.max() > 1:
            _log.info("Few of the anomalies share their date with others, so they are taken as one history.")
    elif lone.all() and 1 < len({path.parent for path in paths}) < len(paths) > len({path.name for path in paths}):
        warn(f"{paths[0]} and the other anomalies have no dates, so they are taken as one history, not as ensembles")
    return labels


@contextmanager
def _appending(folder: Path | None, name: str, kind: type, shape: tuple[int, int]) -> Iterator[tuple[Rows, Adding]]:
    """Make room for rows of the type `kind`, and yield them with a function that fills in the next row.

    The rows are an array of this `shape` if `folder` is None, and else are read on demand from the file `name` in it.
    """
    if folder is None:
        array: NDArray = np.zeros(shape, kind)
        rows = iter(array)
        yield array, lambda row: np.copyto(next(rows), row)
        return
    folder.mkdir(parents=True, exist_ok=True)
    with (path := folder.absolute() / name).open("wb") as file:
        yield partial(map_rows, path, kind, shape[1]), lambda row: file.write(row.astype(kind, copy=False).data)


class DatedSamples:
    """The members and times of some files, read as vectors of a state that is already known.

    Attributes:
        survey: The description of that state. Files whose variables do not match it are refused.
        fields: The files.
        dates: The date of each sample, shape (sample,), with NaT where it is unknown.
    """

    def __init__(self, paths: Sequence[File], survey: Survey, preset: Preset) -> None:
        self.survey = survey
        state = survey.state
        like = {one.name: one.grid.axes for one in state.variables if one.grid}
        self.fields, headers = FieldFiles.open(
            paths, state.names, replace(preset, time_index=None), ["member", "time"], like
        )
        for variable in state.variables:
            name = variable.name
            if variable.grid and (difference := variable.grid.difference(headers[name].grid)):
                raise InputError(f"{paths[0]}: {name} lies on another grid than the prior's: {difference}")
            if difference := describe_difference(variable, headers[name]):
                raise InputError(f"{paths[0]}: {name} does not match the prior's: {difference}")
        self.dates = np.concatenate(self.fields.dates)

    @cached_property
    def groups(self) -> NDArray:
        """The index of each sample's ensemble, shape (sample,). Samples in no ensemble share one group, the history."""
        first = self.survey.state.names[0]
        labels = [label for file, axes in enumerate(self.fields.axes) for label in _label_ensembles(file, axes[first])]
        labels = _group_by_date(labels, self.dates, self.fields.paths)
        codes: dict[Hashable, int] = {}
        return np.array([codes.setdefault(label, len(codes)) for label in labels])

    def read(self, sample: int, kind: type = np.float64) -> NDArray:
        """Read one sample, shape (state,), as floats of the type `kind`, with NaN where it is missing."""
        return read_sample(self.fields, self.survey, sample, kind)


class AnomalyFiles(DatedSamples):
    """Files of past ensembles, histories or forecasts, from which anomalies are made."""

    def _read_in_place(self, samples: NDArray, rows: NDArray, columns: NDArray | None) -> Iterator[NDArray]:
        """Yield some `rows` of the `samples` straight from the user's files, at the state's `columns` or at all."""
        survey = self.survey if columns is None else replace(self.survey, state=self.survey.state.only(columns))
        return (read_sample(self.fields, survey, sample, self.fields.kind) for sample in samples[rows].tolist())

    def _is_blank(self, values: NDArray) -> bool:
        """Tell whether any variable is wholly missing in a sample (state,)."""
        return any(np.isnan(values[part]).all() for part in self.survey.state.slices.values())

    def _in_groups(
        self, eligible: NDArray, chosen: NDArray, add_mean: Adding, kind: type
    ) -> Iterator[tuple[int, NDArray]]:
        """Yield the index and the values of each chosen sample, group by group, reading each sample once.

        After each group, `add_mean` gets the mean of all its `eligible` samples, whether they were chosen or not. It
        is NaN where they are all missing. The values are read as floats of the type `kind`.
        """
        for group in np.unique(self.groups[chosen]):
            samples = eligible[self.groups[eligible] == group]
            total = np.zeros(self.survey.state.size)
            count = np.full(len(total), len(samples))
            for sample in samples:
                values = self.read(sample, kind)
                if np.isfinite(values).all():
                    total += values
                else:
                    self._refuse_infinity(values, sample)
                    total += np.nan_to_num(values)
                    count -= np.isnan(values)
                if sample in chosen:
                    yield sample, values
            with np.errstate(invalid="ignore"):
                add_mean(total / count)

    def _refuse_infinity(self, values: NDArray, sample: int) -> None:
        if np.isinf(values).any():
            raise InputError(f"{self.fields.describe(sample)} holds infinity")

    def _check_paired(self, analyses: "AnomalyFiles") -> None:
        """Refuse analyses that differ from these forecasts in their number or their dates."""
        ours, theirs = self.dates, analyses.dates
        if len(ours) != len(theirs) or ((ours < theirs) | (ours > theirs)).any():  # NaT is neither earlier nor later.
            raise InputError("data and analyses must hold the same times, in the same order")

    @without_float_warnings
    def read_errors(self, most: int, analyses: "AnomalyFiles | None") -> tuple[NDArray, NDArray, NDArray]:
        """Read forecasts and their errors into memory, as float32. Gaps stay NaN.

        An error is the forecast less its analysis. With no analyses it is a sample less the mean of its whole
        ensemble, and that mean is the forecast. A sample is left out if its error lacks a whole variable, or if it is
        alone in its ensemble.

        Args:
            most: The greatest number of samples to return. They are spread evenly over all.
            analyses: The analysis of each forecast, or None.

        Returns:
            The forecasts and their errors, each of shape (sample, state), and their dates, shape (sample,).
        """
        eligible = np.arange(len(self.dates)) if analyses else np.flatnonzero(np.bincount(self.groups)[self.groups] > 1)
        chosen = eligible[spaced_indices(len(eligible), most)]
        forecasts, errors = np.empty((2, len(chosen), self.survey.state.size), np.float32)
        if analyses:
            self._check_paired(analyses)
            for row, sample in enumerate(chosen):
                forecasts[row] = self.read(sample, np.float32)
                errors[row] = forecasts[row] - analyses.read(sample, np.float32)
        else:
            means = list[NDArray]()
            for group in np.unique(self.groups[chosen]):
                own = self.groups[chosen] == group
                errors[own] = [values for _, values in self._in_groups(eligible, chosen[own], means.append, np.float32)]
                forecasts[own] = mean = means.pop()
                errors[own] -= mean
        for sample, error in zip(chosen, errors, strict=True):
            self._refuse_infinity(error, sample)
        if not np.nan_to_num(errors).any():
            raise InputError(f"{self.fields.paths[0]}: the samples do not differ, so they give no anomalies")
        kept = [not self._is_blank(error) for error in errors]
        return forecasts[kept], errors[kept], self.dates[chosen[kept]]

    def _from_analyses(
        self, chosen: NDArray, analyses: "AnomalyFiles", add_mean: Adding
    ) -> Iterator[tuple[int, NDArray]]:
        """Yield the index of each chosen forecast with the forecast less its analysis. `add_mean` gets the forecast."""
        self._check_paired(analyses)
        for sample in chosen:
            forecast = self.read(sample)
            anomaly = forecast - analyses.read(sample)
            self._refuse_infinity(anomaly, sample)
            if not self._is_blank(anomaly):
                add_mean(forecast)
                yield sample, anomaly

    def _eligible(self, season: tuple[np.datetime64, float] | None) -> NDArray:
        """Return the indices of the samples that lie in the season, or of all if there is none."""
        if season is None:
            return np.arange(len(self.dates))
        if undated := np.flatnonzero(np.isnat(self.dates)).tolist():
            raise InputError(f"{self.fields.describe(undated[0])} has no date, which a season needs")
        return np.flatnonzero(in_season(self.dates, *season))

    def pool(
        self,
        folder: Path | None,
        most: int,
        season: tuple[np.datetime64, float] | None = None,
        analyses: "AnomalyFiles | None" = None,
        choose: Callable[[int, int], NDArray] = spaced_indices,
        is_read_whole: bool = False,
    ) -> Pool:
        """Read the samples, and return their anomalies. A sample with a wholly missing variable is skipped.

        Args:
            folder: Where to keep the samples and their means. None keeps them in memory.
            most: The greatest number of anomalies.
            season: A date and a number of days. Only samples within so many days of it, in any year, are used.
            analyses: The analysis of each sample. If given, an anomaly is a sample less its analysis, and not less the
                mean of its group.
            choose: Takes the number of samples in the season and `most`, and returns the indices of those to use.
            is_read_whole: Whether each anomaly will be read whole, and not tile by tile. Then samples that can be read
                straight from their files need no copy in the `folder`.
        """
        eligible = self._eligible(season)
        size = self.survey.state.size
        chosen = eligible[choose(len(eligible), most)]
        if len(chosen) < 2:
            raise InputError(
                f"{self.fields.paths[0]}: anomalies need 2 samples or more, and there are {len(chosen)} to take"
            )
        kind = np.float64 if analyses else self.fields.kind
        if folder:
            self.fields = self.fields.mapped(self.fields.names)
        is_copied = analyses or not is_read_whole or len(self.fields.in_place) < len(self.fields.names)
        kept = list[int]()
        gaps = np.zeros(size, bool)
        with (
            _appending(folder, "anomalies", kind, (len(chosen), size)) as (samples, add_sample),
            _appending(folder, "means", kind, (len(chosen), size)) as (means, add_mean),
        ):
            found = self._in_groups(eligible, chosen, add_mean, kind)
            for sample, values in self._from_analyses(chosen, analyses, add_mean) if analyses else found:
                if np.isnan(values).any():
                    if self._is_blank(values):
                        continue
                    gaps |= np.isnan(values)
                if is_copied:
                    add_sample(np.nan_to_num(values) if analyses else values)
                kept.append(sample)
        rows = np.arange(len(kept))
        groups = None if analyses else np.searchsorted(np.unique(self.groups[chosen]), self.groups[kept])
        samples = samples if is_copied else partial(self._read_in_place, np.array(kept))
        pool = Pool(samples, means, rows, self.dates[kept], rows, groups=groups, has_gaps=bool(gaps.any()))
        if not any(anomaly.any() for anomaly in pool.each()):
            raise InputError(f"{self.fields.paths[0]}: the samples do not differ, so they give no anomalies")
        if gaps.any():
            _log.warning("%d of the prior's values are missing in some anomalies, which are 0 there.", gaps.sum())
        _log.info("%d anomalies, of %d samples in %d groups.", len(kept), len(self.dates), len(np.unique(self.groups)))
        return pool


class TrainingSamples:
    """The samples of some files, as state vectors. The length counts those for training, which come first.

    A cell belongs to the state if any sample has a value there and no mask makes it land. A sample in which a variable
    is wholly missing is skipped, and other gaps are filled with the cell's mean.

    Attributes:
        fields: The files.
        survey, state: The description of the state, with its stated and inferred bounds.
        mean: The mean over all samples, shape (state,).
        held_out: The number of samples at the end that are kept out of training.
    """

    def __init__(
        self,
        fields: FieldFiles,
        headers: dict[str, Header],
        preset: Preset,
        bounds: NDArray,
        holdout: float,
        memory: float,
    ) -> None:
        """Read the files to describe the state, and to find the mean and the usable samples.

        Args:
            fields: The files.
            headers: The header of each variable, from `FieldFiles.open`.
            preset: What the user states of the files.
            bounds: The stated lower and upper bound of each variable, shape (2, variable).
            holdout: The share of the samples to hold out.
            memory: The size in bytes up to which the samples, as float64, are kept in memory.
        """
        fits = 8 * len(fields) * fields.values_per_sample <= memory
        batches = list(fields.batches(fields.names)) if fits else None
        survey = take_survey(fields, headers, preset, batches, allow_gaps=True)
        for (name, statistics), (lower, upper) in zip(survey.statistics.items(), bounds.T, strict=True):
            check_within(statistics.low, statistics.high, lower, upper, f"{fields.paths[0]}: {name}")
        self.fields = fields
        stated = survey.state.with_bounds(bounds)
        limits = {name: one.limits._replace(total=np.inf) for name, one in survey.statistics.items()}
        self.survey = replace(survey, state=apply_limits(stated, limits, preset.bounds))
        log_limits(stated, self.survey.state)
        self.state = self.survey.state
        self._kept = None if batches is None else gather(batches, self.state, len(fields), survey.stand_ins)
        count, total = np.zeros((2, self.state.size))
        present = []
        size = max(1, _VALUES_PER_READ // self.state.size)
        for start in range(0, len(fields), size):
            states = self._raw(start, min(start + size, len(fields)))
            valid = ~np.isnan(states)
            present.append(np.all([valid[:, part].any(1) for part in self.state.slices.values()], 0))
            count += valid.sum(0)
            total += np.nansum(states, 0)
        self.mean = total / count
        self._samples = np.flatnonzero(np.concatenate(present))
        self.held_out = max(1, round(holdout * len(self._samples))) if holdout else 0
        if len(self) < 2:
            raise InputError(
                f"{fields.paths[0]}: training needs at least 2 samples along time or member, beside those held out; "
                "sample_dim names another dimension"
            )
        if skipped := len(fields) - len(self._samples):
            _log.warning("Skipping %d samples in which a variable is wholly missing.", skipped)
        if gaps := int((count < len(self._samples)).sum()):
            _log.warning("%d cells are missing in some samples, and get their mean there; see state.missing.", gaps)

    def __len__(self) -> int:
        return len(self._samples) - self.held_out

    def _raw(self, start: int, stop: int) -> NDArray:
        """Return the files' samples from `start` to `stop`, shape (sample, state), including those that are skipped."""
        if self._kept is not None:
            return self._kept[start:stop]
        batches = self.fields.batches(self.state.names, start, stop)
        return gather(batches, self.state, stop - start, self.survey.stand_ins, start)

    def read_with_gaps(self, rows: NDArray) -> NDArray:
        """Return some samples (row, state) with NaN in their gaps. Rows from `len(self)` on are the held-out ones."""
        return np.concatenate([self._raw(sample, sample + 1) for sample in self._samples[rows].tolist()])

    def read(self, rows: NDArray) -> NDArray:
        """Return some samples (row, state), with each cell's mean in their gaps, and clipped to the bounds."""
        states = self.read_with_gaps(rows)
        return self.state.clamp(np.where(np.isnan(states), self.mean, states))


@dataclass(frozen=True)
class TrainedFields:
    """The description of the fields that a network was trained on.

    Attributes:
        state: The variables, with their grids, masks, units and bounds. A checkpoint does not keep their positions.
        extremes: The least and the greatest value of each variable in the training data.
    """

    state: State
    extremes: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, survey: Survey) -> "TrainedFields":
        """Take the description from the survey of the training data."""
        return cls(
            survey.state, {name: (statistics.low, statistics.high) for name, statistics in survey.statistics.items()}
        )

    @property
    def bounds(self) -> np.ndarray:
        """The lower and the upper bound of each variable, shape (2, variable)."""
        return np.array([variable.bounds for variable in self.state.variables], np.float64).T

    def to_plain(self) -> dict[str, Any]:
        """Return the description as arrays and plain values, for a checkpoint."""
        fields = [
            {
                "name": one.name,
                "units": one.units,
                "dims": one.dims,
                "grid": one.grid and one.grid.to_plain(),
                "mask": one.mask,
                "extremes": self.extremes[one.name],
                "bounds": one.bounds,
                "levels": one.levels and one.levels.line.values,
                "standard_name": one.meaning.standard_name,
            }
            for one in self.state.variables
        ]
        return {"fields": fields}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "TrainedFields":
        """Rebuild the description from what `to_plain` returned."""
        entries = plain["fields"]
        variables = [
            Variable(
                one["name"],
                tuple(one["dims"]),
                np.asarray(one["mask"]),
                None,
                tuple(one["bounds"]),
                one["units"],
                Grid.from_plain(one["grid"]),
                levels=None if one.get("levels") is None else Levels(None, Vertical("", np.asarray(one["levels"]))),
                meaning=Meaning(one.get("standard_name", "")),
            )
            for one in entries
        ]
        return cls(State(tuple(variables)), {one["name"]: tuple(one["extremes"]) for one in entries})

    def _check_units(self, trained: Variable, prior: Survey, source: str) -> None:
        """Refuse a variable in other units than in training, such as a percentage in place of a fraction."""
        name = trained.name
        statistics = prior.statistics[name]
        low, high = trained.bounds if np.isfinite(trained.bounds).all() else self.extremes[name]
        scale = full_scale(trained.units, low, high)
        units = prior.state[name].units
        if scale and statistics.scale and scale != statistics.scale and statistics.high > 0:
            words = {1: "a fraction", 100: "in percent"}
            raise InputError(f"{source}: {name} is {words[statistics.scale]}, but the checkpoint's is {words[scale]}")
        if not scale and trained.units and units and not is_same(units, trained.units):
            raise InputError(f"{source}: {name} is in {units!r}, the checkpoint's in {trained.units!r}")

    def matched(self, prior: Survey, source: str, same_cells: bool, missing: dict[str, float]) -> Survey:
        """Refuse a prior that is not what the network was trained on.

        Args:
            prior: The survey of the prior.
            source: The prior's name, for messages.
            same_cells: Whether the grid and the land must match too. A network that is tied to no grid needs only the
                same units, standard names and levels.
            missing: The number that a missing value means, for some variables. Their gaps are not land, so they take
                the checkpoint's mask.

        Returns:
            The prior's survey, with the variables in the checkpoint's order, and its masks where those apply.
        """
        variables = []
        statistics = dict(prior.statistics)
        for trained in self.state.variables:
            own = prior.state[trained.name]
            assert trained.grid is not None and own.grid is not None
            self._check_units(trained, prior, source)
            if difference := describe_other_meaning(trained, own):
                raise InputError(f"{source}: {own.name} does not match the checkpoint's: {difference}")
            if same_cells:
                if difference := trained.grid.difference(own.grid):
                    raise InputError(f"{source}: the grid differs from the checkpoint's: {difference}")
                if trained.mask.shape != own.mask.shape:
                    raise InputError(
                        f"{source}: {own.name} has the shape {own.mask.shape}, the checkpoint's {trained.mask.shape}"
                    )
                # A network trained with no mask also takes the land that one marks. That is constant, so it stays so.
                if trained.mask.all() and prior.statistics[own.name].land.startswith("the variable"):
                    own = replace(own, mask=trained.mask)
                if own.name in missing and not np.array_equal(own.mask, trained.mask):
                    if beyond := int((own.mask & ~trained.mask).sum()):
                        warn(
                            f"{own.name} has {beyond:,} cells that the checkpoint never saw, and they stay as they are"
                        )
                    own = replace(own, mask=trained.mask)
                    statistics[own.name] = statistics[own.name]._replace(stand_in=missing[own.name])
                if cells := int((trained.mask != own.mask).sum()):
                    raise InputError(
                        f"{source}: the land mask of {own.name} differs from the checkpoint's in {cells} cells"
                    )
            variables.append(own)
        return replace(prior, state=replace(prior.state, variables=tuple(variables)), statistics=statistics)

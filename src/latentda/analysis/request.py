"""Describe one analysis of files or Datasets: its settings, its inputs, and where its outputs go.

`latentda.assimilate` and the cycled runs of an executable build a `Request` and a `Destination`, and hand them to the
workflow. Among the settings, `ErrorChoice` selects the model of the observation errors. A request for every time of a
file, `state.time_index=all`, is split into one for each time, and each observation goes to the time nearest to it.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray

from latentda.analysis.prior import read_variable_names, restrict_preset
from latentda.analysis.tiled import Tiling
from latentda.analysis.workers import Parallel
from latentda.ensemble.files.members import group_by_member, join_files
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.staging import Outputs, Stage, Workspace
from latentda.filters.base import Filter
from latentda.filters.covariance.choice import FittedCovariance
from latentda.filters.etkf import ETKF
from latentda.filters.localisation import Localisation
from latentda.netcdf.files import find_files
from latentda.netcdf.in_memory import File, FileName, FileNames, MemoryFile, on_disk
from latentda.observations.error_models.base import InnovationMap
from latentda.observations.error_models.stated import Huber, RobustErrors, StatedDensity, StatedErrors
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import ReadingOptions, TimeSpan
from latentda.observations.readers.records import Records
from latentda.observations.screening import CyclePosition, QualityControl
from latentda.settings import InputError, Label, Names, Seed, UserPath, number, settings
from latentda.state.lengths import Length
from latentda.state.memory import Memory
from latentda.storage.arrays import MEMORY_SUFFIX, load_memory
from latentda.storage.files import check_outputs
from latentda.storage.results import WITHHELD_SUFFIX

__all__ = [
    "DIAGNOSTICS",
    "ERROR",
    "ERRORS_FIGURE",
    "MAP",
    "AnalysisSettings",
    "Destination",
    "ErrorChoice",
    "Request",
    "SharedSettings",
    "Withhold",
    "split_by_time",
]

_log = logging.getLogger(__name__)

MAP = ".png"
DIAGNOSTICS = ".diagnostics.csv"
ERROR = ".error.nc"
ERRORS_FIGURE = ".errors.png"
Withhold = Annotated[float, number(0, 0.99)]

_KEY = "state.time_index=all"


@settings
class ErrorChoice:
    """The model of the observation errors that a Kalman filter uses. See docs/errors.md.

    Attributes:
        kind: Set by the group `errors`.
        correlation: The length L of a correlation exp(−r / L) within each quantity, such as `50km` or a number in the
            unit of the half-width; or `learn`.
        checkpoint: A file from `latentda train network=errors`, from which `errors=learn` starts.
        unbiased: The quantities whose errors you trust to have mean 0, or true for all.
        threshold, core: For `errors=huber`: the residual at which the weights start to fall, in standard deviations of
            the errors' Gaussian core; and the ratio of that deviation to the stated one.
    """

    kind: Literal["robust", "stated", "density", "huber", "learn"] = "robust"
    correlation: Length | Literal["learn"] | None = None
    checkpoint: UserPath | None = None
    unbiased: list[Label] | bool = False
    threshold: Annotated[float, number(0.01, 100)] = Huber.threshold
    core: Annotated[float, number(0.01, 100)] = Huber.core

    def __post_init__(self) -> None:
        if self.kind != "learn" and (self.checkpoint or self.unbiased or self.correlation == "learn"):
            raise InputError("checkpoint, unbiased and correlation=learn need errors=learn")
        if self.kind != "huber" and (self.threshold, self.core) != (Huber.threshold, Huber.core):
            raise InputError("threshold and core need errors=huber")

    def innovation_map(self, metres: float | None) -> InnovationMap:
        """Build the error model, and start a learnt one from the `checkpoint` if there is one.

        Args:
            metres: The metres in one unit of the state's distances, by which the checkpoint's correlation length is
                converted. With None that length is taken as it is.
        """
        if self.kind == "huber":
            return Huber(self.correlation, self.threshold, self.core)
        if self.kind != "learn":
            return {"robust": RobustErrors, "stated": StatedErrors, "density": StatedDensity}[self.kind](
                self.correlation
            )
        from latentda.learning.error_vae import ErrorVAE

        if self.checkpoint is None:
            return ErrorVAE(self.correlation, self.unbiased)
        memory = load_memory(self.checkpoint)
        correlation = memory.correlation
        is_same_kind = correlation is not None and (correlation == "learn") == (self.correlation == "learn")
        if self.correlation is not None and not is_same_kind:
            raise InputError(
                f"{self.checkpoint} was trained with errors.correlation={correlation}: leave that key unset"
            )
        if correlation is not None and not (metres and memory.metres):
            _log.info(
                "%s: its correlation length is taken to be in the unit of this grid's distances.", self.checkpoint
            )
        factor = memory.metres / metres if metres and memory.metres else 1.0
        stored: Any = factor * correlation if isinstance(correlation, float) else correlation
        vae = ErrorVAE(self.correlation or stored, self.unbiased)
        vae = vae.starting_from(memory.errors, factor, str(self.checkpoint))
        _log.info("%s has learnt the errors of %s.", self.checkpoint, ", ".join(sorted(vae.start)))
        return vae

    def applied(self, filter: Filter, metres: float | None = None) -> Filter:
        """Return the filter with this error model. The default choice leaves it as it is.

        Args:
            filter: Any choice beyond the default and a plain `stated` needs a Kalman filter.
            metres: The metres in one unit of the state's distances, if that is known.
        """
        if self == ErrorChoice():
            return filter
        if self == ErrorChoice("stated"):
            return replace(filter, outlier_threshold=None) if isinstance(filter, ETKF) else filter
        if not isinstance(filter, ETKF):
            raise InputError(
                "the errors keys need a Kalman filter; a resampling filter uses the stated density as it is"
            )
        if filter.innovation_map is not None:
            _log.info("errors=%s takes the place of this filter's own innovation map.", self.kind)
        return replace(filter, innovation_map=self.innovation_map(metres))


@settings
class SharedSettings:
    """The keys of every analysis, alone or in a cycle.

    Attributes:
        mesh: A file with the cells' positions, if the model's files lack them.
        covariates: Fields of the prior or the mesh on which the forecast's errors may depend, for `filter=auto`. An
            elevation is found automatically.
        superobservations: Merge the rows of one quantity in one cell.
        withhold: The share of the observations that is kept out of the analysis, to score it.
        seed: The root of all random streams. A twin's cases depend on it and on the replicate alone.
    """

    _: KW_ONLY
    errors: ErrorChoice = ErrorChoice()
    state: Preset = Preset()
    observed: ReadingOptions = ReadingOptions()
    quality: QualityControl = QualityControl()
    mesh: FileName | None = None
    covariates: Names | None = None
    superobservations: bool = False
    withhold: Withhold = 0.0
    seed: Seed = 0


@settings
class AnalysisSettings(SharedSettings):
    """The keys of an analysis of files.

    Attributes:
        checkpoint: A file from `latentda train`. It fixes the variables and their bounds.
        anomalies: For `auto`, `enoi` and `hybrid`: files of past ensembles, each taken about its own mean; or a
            history, taken about its mean. A twin makes its own. See docs/few-members.md.
        variables: What to analyse. By default the preset's, or those observed.
        bounds: The limits that the analysis keeps: `[0,1]`, `[0,null]` or `{ice:[0,1],thickness:[0,null]}`.
        mask: A variable that marks land, if none is found automatically. false uses none.
        encoding: The text encoding of a table of observations, if it is not detected.
        map: false skips the figure.
    """

    _: KW_ONLY
    filter: Filter = ETKF(localisation=Localisation(), covariance=FittedCovariance())
    checkpoint: UserPath | None = None
    anomalies: FileNames | None = None
    variables: Names | None = None
    bounds: Any = None
    mask: Label | None = None
    encoding: Label | None = None
    map: bool = True
    tiles: Tiling = Tiling()
    parallel: Parallel = Parallel()

    @property
    def preset(self) -> Preset:
        """The `state` preset, with the user's `bounds`, `mesh`, `mask` and `covariates` in place of its own."""
        return self.state.overridden(bounds=self.bounds, mesh=self.mesh, mask=self.mask, covariates=self.covariates)


@settings
class Destination:
    """The paths to which the posterior and its companion files, such as the diagnostics and the map, are written.

    Attributes:
        output, increments: A file, or a folder for one file per member.
        overwrite: Replace files that exist.
        beside: The folder of the diagnostics and the other companions, if it is not the posterior's.
        has_companions: False writes only the members.
    """

    output: UserPath
    increments: UserPath | None = None
    overwrite: bool = False
    beside: Path | None = None
    has_companions: bool = True

    def companion(self, stage: Stage, suffix: str) -> Path:
        """Return the path at which to write the companion file with this suffix: in `beside`, or else in the stage."""
        return self.beside / f"analysis{suffix}" if self.beside else stage.path(stage.outputs.companion(suffix))


@dataclass(frozen=True)
class Request:
    """The settings and the inputs of one analysis, with its patterns of files resolved.

    The attributes from `records` on are for a cycled run, and a single analysis need not give them.

    Attributes:
        settings: The keys of the analysis.
        priors: The members' files: all paths, or all `MemoryFile`s.
        sources: The files and tables of observations, each with its reading options.
        memory: What the filter has learnt in earlier analyses.
        memory_file: The file from which the memory was read, if any.
        dry_run: Whether to stop before the solve.
        progress: Whether to show progress bars.
        config: A command's settings as plain values, which are stored beside the scores.
        baselines: Other filters to score on the same withheld observations, by name.
        records: The sources' rows, if they are read already.
        window: The cycle's time span, at whose end the prior is valid.
        within: Each member's files of states at other times of the window.
        course: The position of this analysis in the run.
        initial: The files of the run's first few members, whose bounds hold while the prior obeys them.
    """

    settings: AnalysisSettings
    priors: list[Any]
    sources: list[Source]
    memory: Memory = field(default_factory=Memory)
    memory_file: Path | None = None
    dry_run: bool = False
    progress: bool = False

    config: dict[str, Any] = field(default_factory=dict)

    baselines: dict[str, Filter] = field(default_factory=dict)
    records: list[Records] | None = None
    window: TimeSpan | None = None
    within: list[list[Path]] = field(default_factory=list)
    course: CyclePosition = field(default_factory=CyclePosition)
    initial: list[list[Path]] = field(default_factory=list)

    @property
    def is_cycled(self) -> bool:
        """Whether the analysis is one of a cycled run, whose prior's files then need not state their date."""
        return self.window is not None

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.priors[0], MemoryFile)

    @cached_property
    def anomalies(self) -> Sequence[File]:
        """The files of stored anomalies, with their patterns resolved."""
        given = self.settings.anomalies or []
        patterns = [one for one in given if isinstance(one, str)]
        return find_files(patterns) if patterns else [one for one in given if isinstance(one, MemoryFile)]

    @property
    def all_inputs(self) -> list[Any]:
        """Everything that the analysis reads, both paths and objects in memory."""
        keys = self.settings
        others = keys.checkpoint, keys.preset.mesh, keys.errors.checkpoint, self.memory_file
        observations = [source.path if source.is_on_disk else source for source in self.sources]
        return [*self.priors, *self.anomalies, *observations, *filter(None, others)]

    @property
    def inputs(self) -> list[Path]:
        """The paths of the inputs that are on the disk."""
        return on_disk(self.all_inputs)

    @property
    def verifies(self) -> bool:
        """Whether any observations are to be withheld, or are given for verification only."""
        return bool(self.settings.withhold) or any(source.observed.role == "verify" for source in self.sources)

    def outputs(self, destination: Destination) -> Outputs:
        """Return the posterior's paths, after checking that no output would replace an input or another output.

        A file that exists is refused too, unless it may be overwritten. A cycled run owns its folders, so its outputs
        are only checked against each other.
        """
        outputs = Outputs.of(self.priors, destination.output)
        suffixes = [DIAGNOSTICS, MEMORY_SUFFIX, WITHHELD_SUFFIX]
        if self.settings.filter.covariance:
            suffixes.append(ERROR)
        if self.settings.map:
            suffixes += [MAP, ERRORS_FIGURE]
        companions = [outputs.companion(suffix) for suffix in suffixes]
        if set(companions) & set(outputs.members):
            raise InputError(f"output={destination.output}: the map takes that name; end the posterior's in .nc")
        increments = destination.increments and Outputs.of(self.priors, destination.increments)
        taken = {path.resolve() for path in outputs.members + companions}
        if increments and any(path.resolve() in taken for path in increments.members):
            raise InputError("increments and output must differ")
        if self.is_cycled:  # A cycled run owns its folders, in which the model's other files lie beside the members.
            return outputs
        may_replace = destination.overwrite or self.dry_run
        outputs.check(self.inputs, may_replace)
        # An analysis that was killed just before its members appeared may have left the rest of its own files.
        may_replace = may_replace or outputs.was_interrupted
        check_outputs(companions, self.inputs, may_replace)
        if increments:
            increments.check(self.inputs, may_replace)
        return outputs

    def staged(self, outputs: Outputs) -> AbstractContextManager[Stage]:
        """Return a context that stages the outputs in a hidden folder, and moves them into place when it ends.

        An earlier posterior's companion files are removed when the new one appears, unless they are inputs.
        """
        inputs = {path.resolve() for path in self.inputs}
        stale = map(outputs.companion, (DIAGNOSTICS, ERROR, MEMORY_SUFFIX, WITHHELD_SUFFIX, MAP, ERRORS_FIGURE))
        return outputs.staged([path for path in stale if path.resolve() not in inputs])

    @cached_property
    def members(self) -> list[list[Any]]:
        """The prior's files, grouped into those that together hold one member or one ensemble."""
        return [[one] for one in self.priors] if self.is_in_memory else group_by_member(self.priors)

    @property
    def is_joined(self) -> bool:
        """Whether a member is spread over several files, which must be joined before the analysis."""
        return len(self.members) < len(self.priors)

    def joined(self, work: Workspace) -> "Request":
        """Return the request with each member's files joined into one in the workspace, and likewise a mesh's tiles."""
        if not self.is_joined:
            return self
        folder = work.scratch / "joined"
        priors = [join_files(own, folder / f"{index}" / own[0].name) for index, own in enumerate(self.members)]
        keys = self.settings
        if isinstance(keys.preset.mesh, str) and len(meshes := find_files(keys.preset.mesh)) > 1:
            keys = replace(keys, mesh=str(join_files(meshes, folder / "mesh.nc")))
        return replace(self, settings=keys, priors=priors)

    @property
    def known_names(self) -> list[str]:
        """The names that a file of observations may refer to: the prior's variables and the preset's quantities."""
        return [
            *(name for path in self.members[0] for name in read_variable_names(path)),
            *(self.settings.state.quantities or ()),
        ]


def _read_dates(request: Request, names: list[str]) -> NDArray[np.datetime64]:
    """Return the date of each time of the prior, or refuse a prior whose times cannot be told apart."""
    preset = replace(restrict_preset(request.settings.preset, names), time_index=None)
    fields, _ = FieldFiles.open(request.priors[:1], names, preset, ["member", "time"])
    axes = fields.axes[0][fields.names[0]]
    if len(axes.times) != 1 or request.is_joined:
        raise InputError(f"{_KEY} needs one file for each member or for all, with one dimension of time in it")
    by_sample = fields.dates[0].reshape(axes.shape(axes.samples))
    dates = np.moveaxis(by_sample, axes.samples.index(axes.times[0]), 0).reshape(axes.sizes[axes.times[0]], -1)[:, 0]
    if np.isnat(dates).any() or len(np.unique(dates)) < len(dates):
        raise InputError(f"{_KEY} gives the rows to the times by date, so {fields.paths[0]} needs a date for each time")
    return dates


def _find_nearest(dates: NDArray[np.datetime64], records: Records) -> NDArray[np.int64]:
    """Return the index of the date that is nearest to each row, or −1 if that is over half the median step away."""
    if records.times is None:
        if len(records):
            raise InputError(f"{_KEY} gives the rows to the times by date, and {records.path} has no times")
        return np.zeros(0, np.int64)
    order = dates.argsort()
    steps = np.diff(dates[order])
    nearest = order[np.searchsorted(dates[order][:-1] + steps / 2, records.times)]
    is_near = np.abs(records.times - dates[nearest]) <= np.median(steps) / 2 if len(steps) else True
    return np.where(is_near & ~np.isnat(records.times), nearest, -1)


def split_by_time(request: Request, files: list[Records], names: list[str]) -> Iterator[Request]:
    """Yield the request of each time that has rows, from the earliest on.

    Args:
        request: The request for all times.
        files: The rows that were read from each of its sources.
        names: The variables to analyse.
    """
    dates = _read_dates(request, names)
    nearest = [_find_nearest(dates, records) for records in files]
    observed = [index for index in dates.argsort().tolist() if any((own == index).any() for own in nearest)]
    if not observed:
        raise InputError(f"{_KEY}: no observation is near any of the prior's times, {dates.min()} to {dates.max()}")
    for cycle, index in enumerate(observed):
        sources, parts = [], []
        for source, records, own in zip(request.sources, files, nearest, strict=True):
            if len(rows := np.flatnonzero(own == index)):
                parts.append(records.take(rows))
                assert records.times is not None
                sources.append(source.during(records.times[rows].min() - 1, records.times[rows].max()))
        keys = replace(request.settings, variables=names, state=replace(request.settings.state, time_index=index))
        course = CyclePosition(cycle, cycle == len(observed) - 1, has_assimilated=cycle > 0)
        yield replace(request, settings=keys, sources=sources, records=parts, course=course, config={})

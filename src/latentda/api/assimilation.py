"""Provide `latentda.assimilate`, one analysis of Datasets or of files, and the `Result` that it returns.

The function turns its arguments into a `Request`, and runs that through `analysis.workflow`. The command
`latentda analyse` calls it. A `Result` loads the posterior only when that is asked for.
"""

import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentda.analysis.output import AnalysisReport
from latentda.analysis.request import Destination, Request
from latentda.analysis.workflow import analyse_files, analyse_prior, stage_results
from latentda.api.inputs import as_datasets, build_settings, field_files, observation_sources
from latentda.config.options import as_filters
from latentda.ensemble.files.staging import Outputs, Workspace
from latentda.filters.covariance.update import TERM_COLUMNS
from latentda.filters.fit_settings import Computing
from latentda.netcdf.files import created
from latentda.netcdf.in_memory import File, MemoryFile, on_disk
from latentda.observations.feedback import Status
from latentda.processors import LIBRARY_LOCK
from latentda.report.analysis_tables import USUAL_COLUMNS
from latentda.report.tables import tables_as_html, tables_as_text
from latentda.settings import InputError
from latentda.state.memory import Memory
from latentda.storage.arrays import load_memory
from latentda.storage.privacy import restrict_permissions

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

__all__ = ["Result", "TemporaryFolder", "assimilate"]

_SCORES = ["count", "rmse", "net_rmse", "spread", "crps"]


def _stamp(path: Path) -> tuple[int, int] | None:
    """Return a file's size and time of modification, by which a change is noticed; or None if it does not exist."""
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None


def _load(member: File) -> "xr.Dataset":
    """Return a member's file as a Dataset in memory that shares no data with it."""
    import xarray as xr

    with LIBRARY_LOCK:
        if isinstance(member, MemoryFile):
            return member.dataset.copy(deep=True)
        return xr.load_dataset(member, engine="netcdf4")


class TemporaryFolder:
    """A folder for a posterior's files, which is deleted with this object. A pickle of it includes the files.

    Attributes:
        members: The paths of those files.
    """

    def __init__(self, contents: Mapping[Path, bytes] | None = None) -> None:
        """Make the folder, with these `contents` by their paths within it."""
        self._folder = Path(tempfile.mkdtemp(prefix="latentda-")).absolute()
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self.members: list[Path] = []
        for name, content in (contents or {}).items():
            self._add(self._folder / name).write_bytes(content)

    def _add(self, member: Path) -> Path:
        member.parent.mkdir(parents=True, exist_ok=True)
        self.members.append(member)
        return member

    def members_for(self, priors: Sequence[File]) -> list[Path]:
        """Return where to write the posteriors of these files."""
        return [self._add(member) for member in Outputs.of(priors, self._folder / "posterior").members]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ({member.relative_to(self._folder): member.read_bytes() for member in self.members},)


class Result:
    """The outcome of one call of `assimilate`: its posterior, error, feedback table, scores and memory.

    In a notebook it shows its tables. It can be pickled, as when another process returns it.
    """

    def __init__(
        self, request: Request, analysed: AnalysisReport | None, written: list[Path] | TemporaryFolder
    ) -> None:
        """Hold an analysis, and the files to which its posterior was `written`, if any."""
        self._inputs = [path.absolute() for path in request.inputs]
        self._request = request
        self._analysed = analysed
        self._written = written
        shown = written if isinstance(written, list) else []
        self._stamps = {path: _stamp(path) for path in (*shown, *on_disk(request.priors))}

    def _check_files(self, files: Sequence[File]) -> None:
        """Raise an `InputError` if any of these files has changed on the disk since the analysis."""
        if changed := [path for path in on_disk(files) if path in self._stamps and _stamp(path) != self._stamps[path]]:
            raise InputError(f"{changed[0]} has changed since this analysis, which is read from it")

    def _members(self) -> Sequence[File]:
        """Return the posterior's files, once they are known to be as the analysis left them."""
        if self._request.dry_run:
            raise InputError("a dry run has no posterior")
        if self._request.is_in_memory:
            return self._analysed.posterior if self._analysed else self._request.priors
        members = self._written if isinstance(self._written, list) else self._written.members
        self._check_files(members)
        return members

    @cached_property
    def posterior(self) -> "xr.Dataset":
        """The analysis as a Dataset laid out like the prior. Members that came separately are joined along `member`."""
        import xarray as xr

        with Workspace.temporary() as work:
            first, *others = map(_load, replace(self._request, priors=list(self._members())).joined(work).priors)
        if not others:
            return first
        axes = self._analysed.files.fields.axes[0] if self._analysed else {}
        dim = next((one.samples[0] for one in axes.values() if one.samples), "member")
        varying = [
            name
            for name, values in first.data_vars.items()
            if name in axes or not all(values.variable.equals(other[name].variable) for other in others)
        ]
        return xr.concat([first, *others], dim, data_vars=varying, coords="different", compat="equals", join="exact")

    @cached_property
    def error(self) -> "xr.Dataset":
        """The standard deviation of the posterior's error in each cell of each analysed variable.

        It is the members' spread. One forecast has the error that its covariance gives, or NaN where that is unknown.
        """
        import xarray as xr

        members = list(self._members())
        analysed = self._analysed
        if analysed and analysed.has_error:
            with Workspace.temporary() as work, created("error", diskless=True) as file:
                analysed.write_error(file, replace(self._request, priors=members).joined(work).priors[0])
                return xr.open_dataset(xr.backends.NetCDF4DataStore(file)).load().copy()
        if analysed is None or len(analysed.files) == 1:
            raise InputError("one forecast has an error only if observations were assimilated, with filter=auto")
        axes = analysed.files.fields.axes[0]
        names = [name for name in axes if name in self.posterior]
        return self.posterior[names].std(axes[names[0]].samples or "member", ddof=1, keep_attrs=False)

    @property
    def covariance(self) -> pd.DataFrame:
        """The terms of the forecast's error covariance that were used, each with its `weight` and `length`.

        The weight of the members or the archive is a factor on their anomalies, and any other is a standard deviation
        in the variable's unit. Lengths are in the unit of the half-width.
        """
        return self._analysed.covariance.copy() if self._analysed else pd.DataFrame(columns=TERM_COLUMNS)

    @cached_property
    def feedback(self) -> pd.DataFrame:
        """A table with one row for each observation and what became of it, with the diagnostics file's columns."""
        return pd.DataFrame(self._analysed.diagnostics()) if self._analysed else pd.DataFrame(columns=USUAL_COLUMNS)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The scores on the observations that were withheld or only verify, indexed by `quantity` and `ensemble`.

        `ensemble` is `prior`, `posterior`, or a baseline's name. The table is empty if no observation was set aside.
        """
        withheld = self._analysed.withheld if self._analysed else {}
        rows = [{"quantity": name, "ensemble": stage, **own[name]} for stage, own in withheld.items() for name in own]
        return pd.DataFrame(rows, columns=["quantity", "ensemble", *_SCORES]).set_index(["quantity", "ensemble"])

    @property
    def statistics(self) -> dict[str, float]:
        """The numbers of `observations` used and `rejected`, `chi_squared`, `spread_ratio`, and the filter's own."""
        return dict(self._analysed.statistics) if self._analysed else {}

    @property
    def memory(self) -> Memory:
        """The memory of what the filter has learnt, to be passed to the next analysis as its `memory`."""
        return self._analysed.memory if self._analysed else self._request.memory

    def save(
        self, output: str | PathLike[str], *, increments: str | PathLike[str] | None = None, overwrite: bool = False
    ) -> None:
        """Write what `latentda analyse` would: the posterior, with its diagnostics beside it.

        Args:
            output: A file, or a folder for one file per member.
            increments: Where to write the posterior less the prior too, in the same form.
            overwrite: Replace files that exist.
        """
        members = self._members()
        if increments:
            self._check_files(self._request.priors)
        destination = Destination(Path(output), Path(increments) if increments else None, overwrite)
        outputs = self._request.outputs(destination)
        with restrict_permissions(self._inputs, destination.output), self._request.staged(outputs) as stage:
            stage_results(self._request, self._analysed, members, stage, destination)

    def plot(self) -> "Figure":
        """Draw the forecast, the observations, the analysis and its error, for the first four variables."""
        if self._analysed is None:
            raise InputError("there is no map of an analysis with no usable observation")
        return self._analysed.figure()

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that `latentda analyse` prints, keyed by their titles."""
        return self._analysed.tables() if self._analysed else {}

    def _headline(self) -> str:
        """Return one line that says what was analysed, and what became of the observations."""
        if self._analysed is None:
            return "No observation was usable, so the posterior is the prior."
        files = self._analysed.files
        counts = np.bincount(
            np.concatenate([one.feedback["status"] for one in self._analysed.times or [self._analysed]]),
            minlength=len(Status),
        )
        fates = ", ".join(f"{count:,} {status.value}" for status, count in zip(Status, counts, strict=True) if count)
        kind = "Dry run" if self._request.dry_run else "Analysis"
        names = ", ".join(files.survey.state.names)
        ensemble = f"{len(files)} members" if len(files) > 1 else "one forecast"
        return f"{kind} of {names} in {ensemble}. Observations: {fates or 'none'}."

    def __repr__(self) -> str:
        return tables_as_text([self._headline()], self.tables())

    def _repr_html_(self) -> str:
        names = "<p><code>.posterior .error .covariance .feedback .scores .memory .plot() .save(output)</code></p>"
        return f"<div>{tables_as_html([self._headline()], self.tables())}{names}</div>"


def assimilate(
    prior: Any,
    observations: Any,
    filter: Any = None,
    memory: Memory | str | PathLike[str] | None = None,
    *,
    baselines: Mapping[str, Any] | Sequence[str] | None = None,
    output: str | PathLike[str] | None = None,
    increments: str | PathLike[str] | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    config: dict[str, Any] | None = None,
    **keys: Any,
) -> Result:
    """Update an ensemble with observations, as `latentda analyse` does. It prints nothing, and changes no input.

    Several threads may call it at once.

    Args:
        prior: A Dataset with a member dimension, or a list of one Dataset for each member; or the paths of such
            files. One forecast is enough. An array is shaped as for `analyse`, its cells lie at their index, and
            `variables` names its fields.
        observations: A DataFrame with the columns of a table, a Dataset, paths, or a list of those. An entry may be a
            dictionary of such a `path` and its own `observed` keys.
        filter: An object, a name such as "enoi", or a dictionary of a `name` and changes to it. None is "auto".
        memory: The last analysis's `Result.memory`, or its file.
        baselines: Filters to score on the same withheld observations.
        output, increments, overwrite: Write the posterior here at once. Without an `output`, that of Datasets stays in
            memory, and that of files is kept in the system's temporary folder for as long as the result lives.
        dry_run: Stop before the solve. The result has only `feedback`.
        config: Plain values that identify these settings. They are stored with the scores, and let an analysis in
            tiles resume after it was killed.
        keys: Any other key of the command, such as `variables`, `bounds`, `state`, `observed`, `errors`, `anomalies`,
            `covariates`, `withhold` and `seed`. A group takes an option's name or a dictionary; `anomalies` and `mesh`
            take Datasets.

    Returns:
        The analysis, with its `posterior`, `error`, `feedback`, `scores` and `memory`.

    Examples:
        One accurate observation draws an ensemble of 20 members towards it, and lowers the error in its cell.

        >>> import numpy as np, pandas as pd, xarray as xr
        >>> import latentda as da
        >>> members = np.random.default_rng(0).normal(10, 2, (20, 5))
        >>> prior = xr.Dataset({"depth": (("member", "x"), members)}, {"x": [0.0, 25, 50, 75, 100]})
        >>> rows = pd.DataFrame({"variable": ["depth"], "x": [50], "value": [12.0], "error_std": [0.1]})
        >>> result = da.assimilate(prior, rows)
        >>> print(f"{result.posterior.depth.sel(x=50).mean():.1f} ± {result.error.depth.sel(x=50):.1f}")
        12.0 ± 0.1
    """
    if increments and not output:
        raise InputError("increments needs an output; or call save(output, increments=...) on the result")
    memory_file = None
    if isinstance(memory, str | PathLike):
        memory_file = Path(memory).expanduser()
        memory = load_memory(memory_file)
    if not isinstance(memory, Memory | None):
        raise InputError(f"memory must be a result's memory or its file, not a {type(memory).__name__}")
    variables = keys.get("variables")
    members = as_datasets(prior, "prior", [variables] if isinstance(variables, str) else variables)
    with LIBRARY_LOCK:  # Hydra composes the options.
        settings = build_settings(filter, keys, members)
        baselines = as_filters(baselines)
    trainer = keys.get("trainer") or {}
    running = trainer if isinstance(trainer, Computing) else Computing(**{"progress": False, **trainer})
    running.set_threads()
    request = Request(
        settings,
        field_files(members, "prior"),
        observation_sources(observations, settings.observed),
        memory or Memory(),
        memory_file,
        dry_run=dry_run,
        progress=running.progress,
        config=config or {},
        baselines=baselines,
    )
    if output:
        destination = Destination(Path(output), Path(increments) if increments else None, overwrite)
        with restrict_permissions(request.inputs, destination.output):
            analysed = analyse_files(request, destination)
        return Result(request, analysed, Outputs.of(request.priors, destination.output.absolute()).members)
    kept = None if request.is_in_memory or dry_run else TemporaryFolder()
    targets = kept.members_for(request.priors) if kept else []
    with Workspace.temporary() as work:
        return Result(request, analyse_prior(request, work, targets), kept or [])

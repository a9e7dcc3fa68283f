"""What `assimilate` returns."""

import html
import shutil
import tempfile
import weakref
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentda.analysis.analysed import Analysed
from latentda.analysis.request import Destination, Request
from latentda.api.inputs import is_path
from latentda.memory import Memory
from latentda.observations.feedback import Status
from latentda.report.diagnostics import USUAL_COLUMNS
from latentda.settings import InputError
from latentda.storage.privacy import as_private_as

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

__all__ = ["Result"]

# A variable with one of these attributes holds a file's raw numbers.
_RAW = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
_SCORES = ["count", "rmse", "net_rmse", "spread", "crps"]


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None


def _read_like(path: Path, prior: Any) -> "xr.Dataset":
    """A posterior's file. A prior that is a Dataset gives all but the values."""
    import xarray as xr

    if is_path(prior):
        return xr.load_dataset(path, engine="netcdf4")
    posterior = prior.copy()
    numbers = [name for name, one in prior.data_vars.items() if one.dtype.kind in "fiu"]
    is_decoded = {name: not _RAW & prior[name].attrs.keys() for name in numbers}
    with xr.open_dataset(path, engine="netcdf4", decode_times=False, mask_and_scale=is_decoded) as stored:
        for name in numbers:
            posterior[name] = prior[name].copy(data=stored[name].values.astype(prior[name].dtype))
            for renewed in {"actual_range", "checksum"} & prior[name].attrs.keys():
                del posterior[name].attrs[renewed]
                posterior[name].attrs |= {key: one for key, one in stored[name].attrs.items() if key == renewed}
    return posterior


class Result:
    """One analysis. In a notebook it shows its tables."""

    def __init__(
        self,
        request: Request,
        analysed: Analysed | None,
        members: list[Path],
        prior: list[Any],
        scratch: Path,
        cleanup: ExitStack,
    ) -> None:
        """Hold an analysis and its files.

        Args:
            members: The posterior's files.
            prior: What the user gave.
            scratch: The folder of the files that were made of inputs in memory.
            cleanup: It deletes that folder, and is closed when the result ends.
        """
        weakref.finalize(self, cleanup.close)
        self._inputs = [path.absolute() for path in request.inputs if scratch not in path.parents]
        self._request = request
        self._analysed = analysed
        self._members = members
        self._prior = request.priors if is_path(prior[0]) else [one.copy() for one in prior]
        self._stamps = {path: _stamp(path) for path in (*members, *request.priors)}

    def _check_files(self, paths: list[Path]) -> None:
        if self._request.dry_run:
            raise InputError("a dry run has no posterior")
        if changed := [path for path in paths if _stamp(path) != self._stamps[path]]:
            raise InputError(f"{changed[0]} has changed since this analysis, which is read from it")

    @cached_property
    def posterior(self) -> "xr.Dataset":
        """Like the prior. Members that came apart are joined along `member`."""
        import xarray as xr

        self._check_files(self._members)
        if self._request.is_joined and is_path(self._prior[0]):
            with tempfile.TemporaryDirectory() as folder:
                joined = replace(self._request, priors=self._members).joined(Path(folder)).priors
                first, *others = map(_read_like, joined, joined)
        else:
            first, *others = map(_read_like, self._members, self._prior)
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
    def feedback(self) -> pd.DataFrame:
        """One row for each observation, with the columns of the diagnostics file."""
        return pd.DataFrame(self._analysed.diagnostics()) if self._analysed else pd.DataFrame(columns=USUAL_COLUMNS)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """On the observations that were withheld or only verify, by `quantity` and `ensemble`. Empty if none did.

        `ensemble` is `prior`, `posterior`, or a baseline's name.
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
        """What the filter has learnt. Give it to the next analysis."""
        return self._analysed.memory if self._analysed else self._request.memory

    def save(
        self, output: str | PathLike[str], *, increments: str | PathLike[str] | None = None, overwrite: bool = False
    ) -> None:
        """Write what `latentda analyse` would: the posterior as a file or a folder, with its diagnostics beside it."""
        self._check_files([*self._members, *self._request.priors] if increments else self._members)
        destination = Destination(Path(output), Path(increments) if increments else None, overwrite)
        outputs = self._request.outputs(destination)
        with as_private_as(self._inputs, destination.output), self._request.staged(outputs) as stage:
            for member, target in zip(self._members, outputs.members, strict=True):
                shutil.copyfile(member, stage.path(target))
            if self._analysed:
                self._analysed.write(stage, destination)

    def plot(self) -> "Figure":
        """The prior mean, the observations, and the posterior's mean and spread, of the first four variables."""
        if self._analysed is None:
            raise InputError("there is no map of an analysis with no usable observation")
        return self._analysed.figure()

    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that the command prints, by their titles."""
        return self._analysed.tables() if self._analysed else {}

    def _headline(self) -> str:
        if self._analysed is None:
            return "No observation was usable, so the posterior is the prior."
        files = self._analysed.files
        counts = np.bincount(self._analysed.feedback["status"], minlength=len(Status))
        fates = ", ".join(f"{count:,} {status.value}" for status, count in zip(Status, counts, strict=True) if count)
        kind = "Dry run" if self._request.dry_run else "Analysis"
        names = ", ".join(files.survey.state.names)
        return f"{kind} of {names} in {len(files.fields)} members. Observations: {fates or 'none'}."

    def __repr__(self) -> str:
        tables = [f"{title}\n{table.to_string(index=False)}" for title, table in self.tables().items()]
        return "\n\n".join([self._headline(), *tables])

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{html.escape(self._headline())}</strong></p>"]
        for title, table in self.tables().items():
            parts += [f"<p>{html.escape(title)}</p>", table.to_html(index=False, border=0)]
        parts.append("<p><code>.posterior .feedback .scores .memory .plot() .save(output)</code></p>")
        return f"<div>{''.join(parts)}</div>"

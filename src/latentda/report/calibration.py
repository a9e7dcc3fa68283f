"""This module holds the result of a calibration, with its tables, its figures and its files.

The function `calibrate` returns a `Calibration`. `read_calibrations` finds finished ones on disk for the report.
"""

import json
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from latentda.report.style import add_legend, draw_map_row, label_plainly, panel_for_each, panels, styled
from latentda.report.tables import describe_differences, format_cell, save_csv, tables_as_html, tables_as_text
from latentda.settings import InputError
from latentda.storage.files import atomic, check_outputs
from latentda.storage.migrations import flatten
from latentda.storage.results import load_metrics

__all__ = ["Calibration", "read_calibrations"]

_MOST_SCALARS = 12
_MEMBERS_SHOWN = 3
# The members should miss the observations by about their errors.
_POOR_MISFIT = 3.0
_OVERFITTED = 2.0


@dataclass(frozen=True, repr=False)
class Calibration:
    """The result of a calibration: the parameters before and after, and how well they fit the observations.

    In a notebook it shows its findings and its tables.

    Attributes:
        prior: The parameters by name before the calibration, along the dimension `member`.
        posterior: The parameters after it. A member whose run of the model failed is left out.
        feedback: One row for each observation, with the model's mean and spread there before and after.
        iterations: One row for each run of the ensemble, from the prior's on. It has the members' RMS `misfit` in units
            of the stated errors, any `withheld_misfit`, their `spread` over the prior's, the number of
            `failed_members`, and the `share` of the observations' weight that the next update took.
        ending: The reason why the calibration stopped early, or an empty string.
    """

    prior: xr.Dataset
    posterior: xr.Dataset
    feedback: pd.DataFrame
    iterations: pd.DataFrame
    ending: str

    @property
    def findings(self) -> list[str]:
        """A sentence for each reason to distrust the result, with what to change. A sound result has none."""
        last = self.iterations.iloc[-1]
        findings = [self.ending] if self.ending else []
        if last["misfit"] > _POOR_MISFIT:
            findings.append(
                f"the members still miss the observations by {last['misfit']:.3g} times their errors, so the spread is "
                "too small: widen the priors, add iterations or members, or allow for the model's error in error_std"
            )
        if last.get("withheld_misfit", 0) > _OVERFITTED * max(1, last["misfit"]):
            findings.append(
                f"the members miss the withheld observations by {last['withheld_misfit']:.3g} times their errors, and "
                f"the others by {last['misfit']:.3g}: check that their spread there covers it"
            )
        if failed := int(self.iterations["failed_members"].sum()):
            findings.append(
                f"{failed} runs of the model failed, and the posterior has {self.posterior.sizes['member']} members. "
                "If they fail for some values of the parameters, keep the priors away from those"
            )
        return findings

    @property
    def _stages(self) -> dict[str, xr.Dataset]:
        """The prior and the posterior, by those names."""
        return {"prior": self.prior, "posterior": self.posterior}

    def _names(self, of_fields: bool) -> list[str]:
        """List the names of the parameters that are fields, or else of those that are scalars.

        It makes no `DataArray`, as each would take a time that grows with the number of parameters.
        """
        return [str(name) for name in self.posterior if (self.posterior.variables[name].ndim > 1) == of_fields]

    def _scalars(self) -> pd.DataFrame:
        """Return the scalars' moments. Those that the observations have changed most come first."""
        rows = []
        for name in self._names(of_fields=False):
            before = self.prior.variables[name].values
            after = self.posterior.variables[name].values
            row = {"parameter": name, "prior mean": before.mean(), "prior spread": before.std(ddof=1)}
            row |= {"mean": after.mean(), "spread": after.std(ddof=1)}
            row |= dict(zip(("5%", "95%"), np.quantile(after, [0.05, 0.95]), strict=True))
            rows.append(((after.std() - abs(after.mean() - before.mean())) / before.std(), row))
        return pd.DataFrame([row for _, row in sorted(rows, key=lambda pair: pair[0])])

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of the iterations and of any scalar parameters by title, as the command prints them."""
        course = self.iterations.drop(columns="model_seconds").rename(columns=lambda name: name.replace("_", " "))
        tables = {"Iterations": course.reset_index()}
        if not (scalars := self._scalars()).empty:
            some = f", the {_MOST_SCALARS} of {len(scalars)} that changed most" if len(scalars) > _MOST_SCALARS else ""
            tables[f"Scalars{some}"] = scalars[:_MOST_SCALARS]
        return {title: table.map(format_cell) for title, table in tables.items()}

    @styled()
    def plot(self) -> Figure:
        """Draw the misfit at each iteration, and the model against the observations before and after."""
        figure, ((course, *fits),) = panels(1, 3)
        for name in self.iterations.filter(like="misfit"):
            course.semilogy(self.iterations[name], "o-", label=name.replace("_", " "))
        course.axhline(1, color="grey", linewidth=0.8)
        course.set(xlabel="iteration", ylabel="RMS misfit, in stated errors")
        label_plainly(course.yaxis)
        course.legend()
        rows = self.feedback.dropna(subset="prior_mean")
        for axes, stage in zip(fits, self._stages, strict=True):
            for status, own in rows[:: 1 + len(rows) // 2000].groupby("status", observed=True):
                axes.errorbar(
                    own["value"], own[f"{stage}_mean"], own[f"{stage}_spread"], fmt=".", linewidth=0.5, label=status
                )
            axes.axline((rows["value"].mean(),) * 2, slope=1, color="grey", linewidth=0.8)
            axes.set(title=stage, xlabel="observed", ylabel="model, with its spread")
        fits[1].sharey(fits[0])
        fits[1].legend()
        return figure

    def _draw_scalars(self, names: pd.Series) -> Figure:
        """Draw the histograms of each scalar's prior and posterior."""
        figure, panel = panel_for_each(names, (2.6, 1.9))
        for name, axes in panel.items():
            bins = np.histogram_bin_edges(np.r_[self.prior[name], self.posterior[name]], 30).tolist()
            axes.hist(self.prior[name], bins, color="lightgrey", label="prior")
            axes.hist(self.posterior[name], bins, alpha=0.8, label="posterior")
            axes.set(title=name, yticks=[])
        return add_legend(figure)

    def _draw_field(self, name: str, truth: Any) -> Figure:
        """Draw a row of maps of a field's prior, and one of its posterior. A field with layers shows the first.

        A row has the truth if that is given, some members, the mean and the spread.
        """
        if np.ndim(truth) > 2:
            truth = truth[0]
        rows = {}
        for stage, members in self._stages.items():
            values = members[name].values[:, 0] if members[name].ndim > 3 else members[name].values
            maps = {} if truth is None else {"truth": truth}
            maps |= {f"member {index}": field for index, field in enumerate(values[:_MEMBERS_SHOWN])}
            rows[f"{name}, {stage}"] = maps | {"mean": values.mean(0), "spread": values.std(0, ddof=1)}
        figure, grid = panels(2, len(maps) + 2, (1.9, 1.7))
        low, high = np.nanquantile(self.prior[name], [0.01, 0.99])
        for row, (label, maps) in zip(grid, rows.items(), strict=True):
            draw_map_row(row, label, maps, (high - low) / 2, vmin=low, vmax=high, aspect="auto")
        return figure

    @styled()
    def figures(self, truth: dict[str, Any] | None = None) -> dict[str, Figure]:
        """Draw all figures of the calibration.

        Args:
            truth: The true values of any fields by name, which are drawn beside the members.

        Returns:
            The figures by name. `summary` is that of `plot`, `scalars` has histograms of any scalar parameters' priors
                and posteriors, and `field_NAME` has maps of each field.
        """
        figures = {"summary": self.plot()}
        if not (scalars := self._scalars()).empty:
            figures["scalars"] = self._draw_scalars(scalars["parameter"][:_MOST_SCALARS])
        for name in self._names(of_fields=True):
            figures[f"field_{name}"] = self._draw_field(name, (truth or {}).get(name))
        return figures

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `prior.nc`, `posterior.nc` and `diagnostics.csv` into a folder.

        Files of those names are replaced only with `overwrite=True`.
        """
        folder = Path(folder).expanduser()
        check_outputs([folder / name for name in ("prior.nc", "posterior.nc", "diagnostics.csv")], [], overwrite)
        for name, members in self._stages.items():
            with atomic(folder / f"{name}.nc") as path:
                members.to_netcdf(path, engine="netcdf4")
        save_csv(self.feedback, folder / "diagnostics.csv")

    def __repr__(self) -> str:
        return tables_as_text(self.findings, self.tables())

    def _repr_html_(self) -> str:
        return f"<div>{tables_as_html(self.findings, self.tables())}</div>"


def read_calibrations(root: Path) -> list[dict[str, Any]]:
    """Return the metrics of each finished calibration below a folder.

    Each gets two more entries: its `folder`, and as `settings` its values of the keys in which the calibrations differ.
    """
    found, configs = [], []
    for path in sorted(root.rglob("metrics.json")):
        with suppress(InputError, OSError):
            if "calibration" in (metrics := load_metrics(path)):
                configs.append(flatten(json.loads((path.parent / "job.json").read_bytes())["config"] | {"inputs": {}}))
                found.append(metrics | {"folder": path.parent})
    differences = describe_differences(configs, absence_differs=False)
    return [metrics | {"settings": own} for metrics, own in zip(found, differences, strict=True)]

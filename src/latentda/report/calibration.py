"""What a calibration found: its tables, its figures and its files."""

import html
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

from latentda.report.style import panels, shared_legend, styled
from latentda.report.tables import save_csv, shown
from latentda.settings import InputError
from latentda.storage.configs import flatten
from latentda.storage.files import atomic, check_outputs
from latentda.storage.results import load_metrics

__all__ = ["Calibration", "read_calibrations"]

_MOST_SCALARS = 12
_MEMBERS_SHOWN = 3
# The members should miss the observations by about their errors.
_POOR_MISFIT = 3.0
_OVERFITTED = 2.0


@dataclass(frozen=True, repr=False)
class Calibration:
    """In a notebook it shows its tables.

    Attributes:
        prior, posterior: The parameters by name, along `member`. A member that failed in its run is left out.
        feedback: One row for each observation, with the model's mean and spread there before and after.
        iterations: For each run of the model, from the prior's on: the members' RMS `misfit` in stated errors, any
            `withheld_misfit`, their `spread` over the prior's, the `failed_members`, and the `share` of the
            observations' weight that the next update took.
        ending: Why it stopped early, or "".
    """

    prior: xr.Dataset
    posterior: xr.Dataset
    feedback: pd.DataFrame
    iterations: pd.DataFrame
    ending: str

    @property
    def findings(self) -> list[str]:
        """What should not be trusted, and what to change."""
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

    def _scalars(self) -> pd.DataFrame:
        """Those that the observations have changed most come first."""
        rows = []
        for name in [name for name, one in self.posterior.data_vars.items() if one.ndim == 1]:
            before = self.prior[name].values
            after = self.posterior[name].values
            row = {"parameter": name, "prior mean": before.mean(), "prior spread": before.std(ddof=1)}
            row |= {"mean": after.mean(), "spread": after.std(ddof=1)}
            row |= dict(zip(("5%", "95%"), np.quantile(after, [0.05, 0.95]), strict=True))
            rows.append(((after.std() - abs(after.mean() - before.mean())) / before.std(), row))
        return pd.DataFrame([row for _, row in sorted(rows, key=lambda pair: pair[0])])

    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that the command prints, by their titles."""
        course = self.iterations.drop(columns="model_seconds").rename(columns=lambda name: name.replace("_", " "))
        tables = {"Iterations": course.reset_index()}
        if not (scalars := self._scalars()).empty:
            some = f", the {_MOST_SCALARS} of {len(scalars)} that changed most" if len(scalars) > _MOST_SCALARS else ""
            tables[f"Scalars{some}"] = scalars[:_MOST_SCALARS]
        return {title: table.map(shown) for title, table in tables.items()}

    @styled()
    def plot(self) -> Figure:
        """The misfit by iteration, and the model against the observations before and after."""
        figure, ((course, *fits),) = panels(1, 3)
        for name in self.iterations.filter(like="misfit"):
            course.semilogy(self.iterations[name], "o-", label=name.replace("_", " "))
        course.axhline(1, color="grey", linewidth=0.8)
        course.set(xlabel="iteration", ylabel="RMS misfit, in stated errors")
        course.legend()
        rows = self.feedback.dropna(subset="prior_mean")
        for axes, stage in zip(fits, ("prior", "posterior"), strict=True):
            for status, own in rows[:: 1 + len(rows) // 2000].groupby("status", observed=True):
                axes.errorbar(
                    own["value"], own[f"{stage}_mean"], own[f"{stage}_spread"], fmt=".", linewidth=0.5, label=status
                )
            axes.axline((rows["value"].mean(),) * 2, slope=1, color="grey", linewidth=0.8)
            axes.set(title=stage, xlabel="observed", ylabel="model, with its spread")
        fits[1].sharey(fits[0])
        fits[1].legend()
        return figure

    def _draw_scalars(self, names: list[str]) -> Figure:
        columns = min(4, len(names))
        figure, grid = panels(-(-len(names) // columns), columns, (2.6, 1.9))
        for axes in grid.flat[len(names) :]:
            axes.remove()
        for axes, name in zip(grid.flat, names, strict=False):
            bins = np.histogram_bin_edges(np.r_[self.prior[name], self.posterior[name]], 30)
            axes.hist(self.prior[name], bins, color="lightgrey", label="prior")
            axes.hist(self.posterior[name], bins, alpha=0.8, label="posterior")
            axes.set(title=name, yticks=[])
        shared_legend(figure, grid.flat[:1])
        return figure

    def _draw_field(self, name: str, truth: Any) -> Figure:
        """Of a field with layers, the first."""
        titles = [*(f"member {index}" for index in range(_MEMBERS_SHOWN)), "mean", "spread"]
        figure, grid = panels(2, len(titles) + (truth is not None), (1.9, 1.7))
        low, high = np.nanquantile(self.prior[name], [0.01, 0.99])
        for row, (stage, members) in zip(grid, {"prior": self.prior, "posterior": self.posterior}.items(), strict=True):
            values = members[name].values[:, 0] if members[name].ndim > 3 else members[name].values
            fields = [*values[:_MEMBERS_SHOWN], values.mean(0), values.std(0, ddof=1), truth]
            for axes, title, field in zip(row, [*titles, "truth"], fields, strict=False):
                colours = (
                    {"vmin": 0, "vmax": (high - low) / 2, "cmap": "magma"}
                    if title == "spread"
                    else {"vmin": low, "vmax": high}
                )
                image = axes.imshow(
                    np.atleast_2d(field), origin="lower", aspect="auto", interpolation="nearest", **colours
                )
                axes.set(title=title if stage == "prior" else None, xticks=[], yticks=[])
                if title in ("mean", "spread"):
                    figure.colorbar(image, ax=axes)
            row[0].set_ylabel(f"{name}, {stage}")
        return figure

    @styled()
    def figures(self, truth: dict[str, Any] | None = None) -> dict[str, Figure]:
        """By name: `plot`, the scalars' priors and posteriors, and members of each field beside any truth."""
        figures = {"summary": self.plot()}
        if not (scalars := self._scalars()).empty:
            figures["scalars"] = self._draw_scalars(scalars["parameter"][:_MOST_SCALARS].tolist())
        for name in [str(name) for name, one in self.posterior.data_vars.items() if one.ndim > 1]:
            figures[f"field_{name}"] = self._draw_field(name, (truth or {}).get(name))
        return figures

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `prior.nc`, `posterior.nc` and `diagnostics.csv` there. They replace others only on request."""
        folder = Path(folder).expanduser()
        check_outputs([folder / name for name in ("prior.nc", "posterior.nc", "diagnostics.csv")], [], overwrite)
        for name, members in {"prior": self.prior, "posterior": self.posterior}.items():
            with atomic(folder / f"{name}.nc") as path:
                members.to_netcdf(path, engine="netcdf4")
        save_csv(self.feedback, folder / "diagnostics.csv")

    def __repr__(self) -> str:
        tables = [f"{title}\n{table.to_string(index=False)}" for title, table in self.tables().items()]
        return "\n\n".join([*self.findings, *tables])

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{html.escape(finding)}</strong></p>" for finding in self.findings]
        for title, table in self.tables().items():
            parts += [f"<p>{html.escape(title)}</p>", table.to_html(index=False, border=0)]
        return f"<div>{''.join(parts)}</div>"


def read_calibrations(root: Path) -> list[dict[str, Any]]:
    """The finished ones under a folder: their metrics, `folder`, and the `settings` in which they differ."""
    found = []
    for path in sorted(root.rglob("metrics.json")):
        with suppress(InputError, OSError):
            if "calibration" in (metrics := load_metrics(path)):
                config = json.loads((path.parent / "job.json").read_bytes())["config"]
                found.append((metrics | {"folder": path.parent}, flatten(config)))
    keys = [key for key in dict.fromkeys(key for _, config in found for key in config) if not key.startswith("inputs.")]
    varied = [key for key in keys if len({repr(config[key]) for _, config in found if key in config}) > 1]
    varied = [key for key in varied if not key.endswith((".name", "._target_"))]
    return [
        metrics | {"settings": " ".join(f"{key}={config[key]}" for key in varied if key in config)}
        for metrics, config in found
    ]

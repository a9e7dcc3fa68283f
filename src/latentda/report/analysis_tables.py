"""This module makes the tables of one analysis, mostly from its `Feedback`.

The printed tables show how well the ensemble fits the observations that it used and those that were withheld, and
what the constraints changed. The diagnostics file is a CSV table with one line for each observation. A line says
where it was placed on the grid, what the prior and the posterior predict for it, and whether it was used.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.ensemble.files.grids import Axes
from latentda.observations.feedback import ASSIMILATED, Feedback, Status
from latentda.report.tables import FORMULA_START, escape_formula
from latentda.state.enforcing import Tally
from latentda.storage.privacy import hide_environment

__all__ = [
    "USUAL_COLUMNS",
    "constraint_table",
    "diagnostic_columns",
    "innovation_table",
    "withheld_table",
    "write_diagnostics",
]

_ROWS_PER_WRITE = 2**12
_NEEDS_QUOTES = re.compile('[,"\n\r]')
# In cells that each follow a null character, this finds any that needs quotes or begins like a formula.
_MAY_CHANGE = re.compile(rf"{_NEEDS_QUOTES.pattern}|\0{FORMULA_START.pattern}")
_MOMENTS = "prior_mean", "prior_spread", "posterior_mean", "posterior_spread"
_RESIDUALS = "residual", "residual_spread", "influence"
# Every Kalman analysis gives these columns, whatever coordinates its observations have.
USUAL_COLUMNS = "file", "row", "quantity", "value", "error_std", *_MOMENTS, "status", "cell", "time", *_RESIDUALS


def innovation_table(feedback: Feedback) -> pd.DataFrame:
    """Return statistics of the innovations, y − mean H(x), with a row for each observed quantity and stage.

    The stages are the prior, the posterior and `left out`, as far as the feedback has them. `left out` compares each
    observation with the analysis of all the others, so it should beat the prior. Only assimilated observations count.
    """
    stages = {
        stage: (feedback.values - feedback[f"{stage}_mean"], feedback[f"{stage}_spread"])
        for stage in ("prior", "posterior")
        if f"{stage}_mean" in feedback.columns
    }
    if "residual" in feedback.columns:
        stages["left out"] = feedback["residual"], feedback["residual_spread"]
    entries = []
    used = feedback.has(*ASSIMILATED)
    for code in np.unique(feedback.quantities.codes[used]):
        rows = used & (feedback.quantities.codes == code)
        errors = feedback["error_std"][rows] * feedback["error_factor"][rows]
        for stage, (innovations, spreads) in stages.items():
            columns = {"RMS innovation": innovations[rows], "spread": spreads[rows], "error_std": errors}
            chi_squared = (innovations[rows] ** 2 / (spreads[rows] ** 2 + errors**2)).mean()
            entry = {"quantity": feedback.quantities.categories[code], "ensemble": stage, "observations": len(errors)}
            entry["mean innovation"] = f"{innovations[rows].mean():.4g}"
            entry |= {column: f"{np.sqrt(np.square(values).mean()):.4g}" for column, values in columns.items()}
            entries.append(entry | {"χ² per observation": "" if stage == "posterior" else f"{chi_squared:.3g}"})
    return pd.DataFrame(entries)


def withheld_table(scores: dict[str, Any]) -> pd.DataFrame:
    """Return the scores on the withheld observations, with a row for each quantity and stage.

    Args:
        scores: The results of `Score.plain`, by stage and then by quantity. One of the stages must be `prior`.
    """
    columns = {"rmse": "RMSE", "net_rmse": "RMSE less the errors", "spread": "spread", "crps": "CRPS"}
    entries = [
        {"quantity": name, "ensemble": stage, "observations": scores[stage][name]["count"]}
        | {column: f"{scores[stage][name][score]:.4g}" for score, column in columns.items()}
        for name in scores["prior"]
        for stage in scores
        if name in scores[stage]
    ]
    return pd.DataFrame(entries)


def constraint_table(tally: Tally, rules: list[str]) -> pd.DataFrame:
    """Return how many cells each constraint changed in each variable, and by how much.

    Args:
        tally: The changes that the constraints made.
        rules: The labels of all constraints, so that one that changed nothing gets a row too.
    """
    entries: list[tuple[Any, ...]] = [
        (rule, variable, one.cells, f"{one.total / one.cells:.3g}", f"{one.largest:.3g}")
        for (rule, variable), one in tally.entries.items()
    ]
    entries += [(rule, "", 0, "", "") for rule in rules if rule not in {entry[0] for entry in entries}]
    return pd.DataFrame(entries, columns=["constraint", "variable", "cells touched", "mean change", "largest change"])


def _quoted(text: object) -> str:
    """Return text as a CSV cell, which is quoted if need be and which a spreadsheet will not take for a formula."""
    cell = escape_formula(str(text))
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _cells(column: Any) -> NDArray:
    """Return a column with its text and dates as they stand in the file."""
    if column.dtype.kind == "M":
        distinct, codes = np.unique(column, return_inverse=True)
        return np.where(np.isnat(distinct), "", np.datetime_as_string(distinct, "s")).astype(object)[codes]
    if column.dtype.kind == "O":
        is_coded = isinstance(column, pd.Categorical)
        codes, distinct = (column.codes, column.categories) if is_coded else pd.factorize(column)
        texts = [str(one) for one in hide_environment(list(distinct))]
        if _MAY_CHANGE.search("\0" + "\0".join(texts)):  # One search spares a call for each of many cells' labels.
            texts = list(map(_quoted, texts))
        return np.array(texts, object)[codes]
    return column


def _index_labels(flat: NDArray, axes: Axes, dims: tuple[str, ...]) -> NDArray:
    """Return a label such as `y=3 x=14` for each flat index into some dimensions.

    The indices are counted from 0, in the order of the prior's file.
    """
    if not dims:
        return np.full(len(flat), "", object)
    codes, distinct = pd.factorize(flat)
    along = np.unravel_index(distinct, axes.shape(dims))
    indices = [axes.sizes[dim] - 1 - one if dim in axes.flipped else one for dim, one in zip(dims, along, strict=True)]
    pattern = " ".join(f"{dim.replace('%', '%%')}=%d" for dim in dims)
    return np.array([pattern % index for index in zip(*(one.tolist() for one in indices), strict=True)], object)[codes]


def _places(feedback: Feedback, axes: dict[str, Axes]) -> dict[str, NDArray]:
    """Return the `cell` and the `layer` nearest to each observation, and that layer's coordinate as `level`."""
    quantities = feedback.quantities
    stored = feedback.observations.stored
    cells, layers = np.full((2, len(feedback)), "", object)
    levels = np.full(len(feedback), np.nan)
    for code in np.unique(quantities.codes[feedback["placed"]]):
        own = np.flatnonzero(feedback["placed"] & (quantities.codes == code))
        kind = feedback.types[quantities.categories[code]]
        variable = feedback.observations.state[kind.variable]
        own_axes = axes[kind.variable]
        cells[own] = _index_labels(feedback["cell"][own], own_axes, own_axes.cells)
        if stored:
            own = own[~np.isin(own, stored.rows)]
        if kind.layered and variable.layers:
            layer = feedback["layer"][own]
            layers[own] = _index_labels(layer, own_axes, own_axes.layers)
            if variable.levels and variable.levels.dim:
                index = np.unravel_index(layer, own_axes.shape(own_axes.layers))
                levels[own] = variable.levels.line.values[index[own_axes.layers.index(variable.levels.dim)]]
    if stored:
        levels[stored.rows] = stored.levels[stored.weights.indices]
    return {"cell": cells, "layer": layers, "level": levels}


def diagnostic_columns(feedback: Feedback, axes: dict[str, Axes] | None = None) -> dict[str, Any]:
    """Return the columns of the diagnostics table by name, as arrays and categoricals with one value per observation.

    Args:
        feedback: The observations and what became of them.
        axes: The dimensions of each variable in the prior's files. With them, a cell is a label such as `y=3 x=14`, and
            without them it is a flat index.
    """
    columns: dict[str, Any] = {
        "file": pd.Categorical.from_codes(feedback["file"], pd.Index(feedback.files)),
        "row": feedback["row"],
        "quantity": feedback.quantities,
        **feedback.coordinates,
        "value": feedback.values,
        "error_std": feedback["error_std"] * feedback["error_factor"],
    }
    columns |= {name: feedback[name] for name in _MOMENTS if name in feedback.columns}
    columns["status"] = pd.Categorical.from_codes(feedback["status"], pd.Index([one.value for one in Status]))
    places = _places(feedback, axes) if axes else {name: feedback[name] for name in ("cell", "layer")}
    for name, column in (places | {"time": feedback["time"]}).items():
        columns[f"prior_{name}" if name in columns else name] = column
    columns |= {name: feedback[name] for name in _RESIDUALS if name in feedback.columns}
    origins: dict[str, Any] = {"source": feedback.observations.sources, "station": feedback.observations.stations}
    if origins["station"] is None:
        origins["station"] = feedback.columns.get("station")
    return columns | {name: column for name, column in origins.items() if column is not None and name not in columns}


def _field(column: NDArray) -> tuple[str, NDArray | None]:
    """Return a column's `%` format and its values.

    A column that is the same throughout is written into the format, which is faster, and its values are then None.
    """
    pattern = "%.7g" if column.dtype.kind == "f" else "%s"
    is_blank = column.dtype.kind == "f" and np.isnan(column).all()
    if len(column) and (is_blank or (column == column[0]).all()):
        return (pattern % column[0]).replace("%", "%%"), None
    return pattern, column


def write_diagnostics(columns: dict[str, Any], path: Path) -> None:
    """Write the result of `diagnostic_columns` as a CSV file.

    The lines are formatted here, because pandas would take five times as long over a million rows.
    """
    count = len(columns["row"])
    fields = [_field(_cells(column)) for column in columns.values()]
    line = ",".join(pattern for pattern, _ in fields) + "\n"
    varying = [column for _, column in fields if column is not None]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_quoted, columns)) + "\n")
        for start in range(0, count, _ROWS_PER_WRITE):
            parts = [column[start : start + _ROWS_PER_WRITE].tolist() for column in varying]
            entries = zip(*parts, strict=True) if parts else [()] * min(_ROWS_PER_WRITE, count - start)
            file.write("".join(map(line.__mod__, entries)))

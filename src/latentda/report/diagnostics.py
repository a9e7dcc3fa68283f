"""The diagnostics file: one line for each row of the observations, with where it went and what became of it."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.ensemble.files.axes import Axes
from latentda.observations.placed import Placed, Status
from latentda.observations.screening import Moments
from latentda.report.tables import as_text
from latentda.state.description import State

__all__ = ["write_diagnostics"]

_ROWS_PER_WRITE = 2**16


def _quoted(text: object) -> str:
    cell = as_text(str(text))
    return '"' + cell.replace('"', '""') + '"' if set(cell) & set(',"\n\r') else cell


def _texts(column: pd.Categorical) -> NDArray:
    return np.array([_quoted(one) for one in column.categories], object)[column.codes]


def _index_labels(flat: NDArray, axes: Axes, dims: tuple[str, ...]) -> NDArray:
    """Such as `y=3 x=14`, counted from 0 in the order of the prior's file."""
    if not dims:
        return np.full(len(flat), "", object)
    codes, distinct = pd.factorize(flat)
    along = np.unravel_index(distinct, axes.shape(dims))
    indices = [axes.sizes[dim] - 1 - one if dim in axes.flipped else one for dim, one in zip(dims, along, strict=True)]
    pattern = _quoted(" ".join(f"{dim.replace('%', '%%')}=%d" for dim in dims))
    return np.array([pattern % index for index in zip(*(one.tolist() for one in indices), strict=True)], object)[codes]


def _places(placed: Placed, state: State, axes: dict[str, Axes]) -> dict[str, NDArray]:
    """The cell and the layer that each row is nearest to, and that level's own coordinate."""
    rows, has_place = placed.rows, ~np.isnan(placed.positions).any(1)
    cells, layers, levels = *np.full((2, len(rows)), "", object), np.full(len(rows), np.nan)
    for code, name in enumerate(rows["quantity"].cat.categories):
        if not len(own := np.flatnonzero(has_place & (rows["quantity"].cat.codes == code))):
            continue
        kind = placed.types[name]
        variable, own_axes = state[kind.variable], axes[kind.variable]
        cells[own] = _index_labels(rows["cell"].to_numpy()[own], own_axes, own_axes.cells)
        if placed.stored is not None:
            own = own[~np.isin(own, placed.stored.rows)]
        if kind.layered and variable.layers:
            layer = rows["layer"].to_numpy()[own]
            layers[own] = _index_labels(layer, own_axes, own_axes.layers)
            if variable.levels and variable.levels.dim:
                index = np.unravel_index(layer, own_axes.shape(own_axes.layers))
                levels[own] = variable.levels.line.values[index[own_axes.layers.index(variable.levels.dim)]]
    if placed.stored is not None:
        levels[placed.stored.rows] = placed.stored.levels
    return {"cell": cells, "layer": layers, "level": levels}


def _times(times: NDArray) -> NDArray:
    distinct, codes = np.unique(times, return_inverse=True)
    return np.where(np.isnat(distinct), "", np.datetime_as_string(distinct, "s")).astype(object)[codes]


def _field(column: NDArray) -> tuple[str, NDArray | None]:
    """A column's format and values. One that is the same throughout is written into the format, which is faster."""
    pattern = "%.7g" if column.dtype.kind == "f" else "%s"
    is_blank = column.dtype.kind == "f" and np.isnan(column).all()
    if len(column) and (is_blank or (column == column[0]).all()):
        return (pattern % column[0]).replace("%", "%%"), None
    return pattern, column


def write_diagnostics(
    placed: Placed, moments: dict[str, Moments], state: State, axes: dict[str, Axes], path: Path
) -> None:
    """pandas would take five times as long over a million rows."""
    rows = placed.rows
    columns = {
        "file": _texts(rows["file"].array),
        "row": rows["row"].to_numpy(),
        "quantity": _texts(rows["quantity"].array),
    }
    columns |= {str(name): column.to_numpy() for name, column in placed.coordinates.items()}
    columns |= {name: rows[name].to_numpy() for name in ("value", "error_std")}
    for stage, (mean, spread) in moments.items():
        columns |= {f"{stage}_mean": mean, f"{stage}_spread": spread}
    columns["status"] = _texts(pd.Categorical.from_codes(rows["status"], pd.Index([one.value for one in Status])))
    for name, column in (_places(placed, state, axes) | {"time": _times(rows["time"].to_numpy())}).items():
        columns[f"prior_{name}" if name in columns else name] = column
    fields = [_field(column) for column in columns.values()]
    line = ",".join(pattern for pattern, _ in fields) + "\n"
    varying = [column for _, column in fields if column is not None]
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_quoted, columns)) + "\n")
        for start in range(0, len(rows), _ROWS_PER_WRITE):
            parts = [column[start : start + _ROWS_PER_WRITE].tolist() for column in varying]
            entries = zip(*parts, strict=True) if parts else [()] * min(_ROWS_PER_WRITE, len(rows) - start)
            file.writelines(line % entry for entry in entries)

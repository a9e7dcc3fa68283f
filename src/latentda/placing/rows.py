"""Turn the rows of a table into observations of a state."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.fields.preset import Preset
from latentda.fields.survey import Survey
from latentda.netcdf.files import match_name
from latentda.observations.errors import MAX_SKEWNESS
from latentda.observations.placed import ObservationType, Placed, Status
from latentda.observations.quantities import Ratios
from latentda.placing.cells import coordinate_columns, find_cells, find_layers
from latentda.placing.locating import Located, bilinear
from latentda.placing.types import check_scale, in_prior_units, observation_types
from latentda.readers.options import ReadingOptions
from latentda.readers.records import Table
from latentda.settings import InputError
from latentda.state.description import State, Variable

__all__ = ["observed_names", "place"]


class _Terms(NamedTuple):
    """Entries of a sparse matrix."""

    weights: NDArray
    rows: NDArray
    columns: NDArray


def _mapped(name: str, preset: Preset) -> str:
    types = preset.types or {}
    return types.get(match_name(name, list(types)) or "", name)


def observed_names(table: Table, preset: Preset) -> list[str]:
    """What the table says that it observes, once each."""
    names = (
        [_mapped(str(name), preset) for name in table.text("variable").categories]
        if "variable" in table.columns
        else []
    )
    return list({name.casefold(): name for name in names if name}.values())


def _match(name: str, known: list[str]) -> str | None:
    """Either side may give a variable's group, or leave it out."""
    short = [one.rpartition("/")[2] for one in known]
    if match := match_name(name, known) or match_name(name.rpartition("/")[2], known):
        return match
    match = match_name(name, short)
    return known[short.index(match)] if match and short.count(match) == 1 else None


def _quantities(table: Table, known: list[str], state: State, preset: Preset, status: NDArray) -> pd.Categorical:
    """What each row observes, under the state's name for it. The rest keep the table's name."""
    if "variable" not in table.columns:
        if len(state.variables) > 1 and len(table):
            raise InputError(f"{table.path} needs a column variable, as {', '.join(state.names)} are analysed")
        return pd.Categorical.from_codes(np.zeros(len(table), np.int8), pd.Index(state.names[:1]))
    given = table.text("variable")
    matches = [_match(_mapped(str(name), preset), known) for name in given.categories]
    unknown = np.array([match is None for match in matches], bool)[given.codes] & (status == Status.USED.code)
    if unknown.any() and not table.unmapped_ok:
        name = given[unknown.argmax()]
        raise table.error(
            int(unknown.argmax()), f"the variable {name!r:.60} is not among those analysed: {', '.join(known)}"
        )
    status[unknown] = Status.UNMAPPED.code
    codes, names = pd.factorize(
        np.array([match or name for match, name in zip(matches, given.categories, strict=True)], object)
    )
    return pd.Categorical.from_codes(codes[given.codes], pd.Index(names, object))


def _footprint(
    variable: Variable, sea: NDArray, located: Located, layer: NDArray, interpolation: str
) -> tuple[NDArray, NDArray]:
    """The cells that each row sees and their weights, both (row, corner). Land has no weight."""
    if interpolation == "nearest":
        return located.cell[:, None], np.ones((len(layer), 1))
    assert variable.grid is not None
    if len(variable.cell_shape) < len(variable.grid.systems[0]):
        raise InputError("observed.interpolation=bilinear needs a structured grid, and this is a mesh")
    cells, weights = bilinear(located, variable.cell_shape)
    weights = weights * sea[layer[:, None], cells]
    return cells, weights / weights.sum(1, keepdims=True)


def _terms(
    state: State, sums: dict[str, float], rows: NDArray, cells: NDArray, weights: NDArray, layer: NDArray | None
) -> list[_Terms]:
    """Σ weight · variable over a footprint, in one layer or in all."""
    terms = []
    for name, factor in sums.items():
        mask = state[name].mask.reshape(-1, int(np.prod(state[name].cell_shape)))
        for own in [layer[:, None]] if layer is not None else range(len(mask)):
            present = mask[own, cells] & (weights > 0)
            columns = state.offsets[name] + own * mask.shape[1] + cells
            terms.append(_Terms(factor * weights[present], rows[np.nonzero(present)[0]], columns[present]))
    return terms


def _matrix(terms: list[_Terms], shape: tuple[int, int]) -> sparse.csr_array:
    if not terms:
        return sparse.csr_array(shape)
    weights, rows, columns = (np.concatenate(part) for part in zip(*terms, strict=True))
    return sparse.csr_array((weights, (rows, columns)), shape)


def _first_status(table: Table, numbers: dict[str, NDArray], observed: ReadingOptions) -> NDArray:
    status = np.full(len(table), Status.USED.code, np.int8)
    status[np.isnan(numbers["value"]) | np.isnan(numbers["error_std"])] = Status.INCOMPLETE.code
    if (window := observed.time_window()) is not None and len(table):
        if "time" not in table.columns:
            raise InputError(f"{table.path} has no column time, so observed.window cannot pick among its rows")
        status[~window.holds(table.times())] = Status.OUT_OF_WINDOW.code
    return status


def _checked_errors(table: Table, numbers: dict[str, NDArray], rows: NDArray, floor: float | None) -> None:
    errors, skewness = numbers["error_std"], numbers["skewness"]
    if len(bad := rows[(errors[rows] < 0) | ((errors[rows] == 0) & (floor is None))]):
        advice = f"; {len(bad):,} are not, and observed.error_floor gives them a least value" * bool(
            errors[bad[0]] == 0
        )
        raise table.error(bad[0], f"error_std is {errors[bad[0]]:g}, and must be above 0{advice}")
    if len(bad := rows[np.abs(skewness[rows]) > MAX_SKEWNESS]):
        raise table.error(bad[0], f"skewness must be from {-MAX_SKEWNESS} to {MAX_SKEWNESS}")
    errors[rows] = errors[rows].clip(min=floor or 0)


class _Placing:
    """The rows of one table, as they find their places."""

    def __init__(self, table: Table, survey: Survey, observed: ReadingOptions) -> None:
        self.table, self.survey, self.observed = table, survey, observed
        located_by = coordinate_columns(table, survey.state.variables)
        measured = [name for name in ("value", "error_std", "skewness") if name in table.columns]
        self.numbers = {name: np.array(one) for name, one in table.numbers([*located_by, *measured]).items()}
        self.numbers["skewness"] = np.nan_to_num(self.numbers.get("skewness", np.zeros(len(table))))
        self.coordinates = {name: self.numbers[name] for name in located_by}
        self.status = _first_status(table, self.numbers, observed)
        self.cell, self.layer = np.zeros((2, len(table)), np.int64)
        self.positions = np.full((len(table), survey.state.dimensions), np.nan)
        self.numerator: list[_Terms] = []
        self.denominator: list[_Terms] = []

    def add(self, name: str, kind: ObservationType, rows: NDArray) -> None:
        """Place the rows of one quantity."""
        state, table = self.survey.state, self.table
        variable = state[next(iter(kind.numerator))]
        assert variable.grid is not None and variable.positions is not None
        positioned, located = find_cells(table, variable.grid, self.coordinates, rows)
        sea: Any = variable.mask.reshape(-1, int(np.prod(variable.cell_shape)))
        inside, layer = located.inside.copy(), np.zeros(len(rows), np.int64)
        if kind.layered:
            levels = self.survey.statistics[variable.name].levels
            inside[inside], layer[located.inside] = find_layers(table, variable, levels, self.coordinates, rows[inside])
        else:
            sea = sea.any(0, keepdims=True)
        usable = inside & sea[layer, located.cell]
        reasons = [Status.INCOMPLETE.code, Status.OFF_GRID.code, Status.ON_LAND.code]
        self.status[rows] = np.select([~positioned, ~inside, ~usable], reasons, Status.USED.code)
        rows, layer = rows[usable], layer[usable]
        if not len(rows):
            return
        located = Located(located.inside[usable], located.cell[usable], located.offset[usable], located.wraps)
        in_prior_units(table, self.numbers, rows, name, kind)
        _checked_errors(table, self.numbers, rows, self.observed.error_floor)
        check_scale(table, self.numbers, rows, name, kind)
        cells, weights = _footprint(variable, sea, located, layer, self.observed.interpolation)
        for terms, sums in ((self.numerator, kind.numerator), (self.denominator, kind.denominator)):
            terms += _terms(state, sums, rows, cells, weights, layer if kind.layered else None)
        self.cell[rows], self.layer[rows] = located.cell, layer
        self.positions[rows] = variable.positions.reshape(-1, state.dimensions)[located.cell]


def place(table: Table, survey: Survey, preset: Preset, observed: ReadingOptions) -> Placed:
    """A row belongs to the cell that holds it, also when its value is interpolated."""
    state, types, placing = survey.state, observation_types(survey, preset), _Placing(table, survey, observed)
    quantity = _quantities(table, list(types), state, preset, placing.status)
    waiting = placing.status == Status.USED.code
    for code in np.unique(quantity.codes[waiting]):
        name = quantity.categories[code]
        placing.add(name, types[name], np.flatnonzero(waiting & (quantity.codes == code)))
    rows = {
        "file": pd.Categorical.from_codes(np.zeros(len(table), np.int8), pd.Index([str(table.path)])),
        "row": table.lines,
        "quantity": quantity,
        **{name: placing.numbers[name] for name in ("value", "error_std", "skewness")},
        **{"status": placing.status, "cell": placing.cell, "layer": placing.layer},
    }
    shape = len(table), sum(variable.mask.size for variable in state.variables)
    operator = Ratios(_matrix(placing.numerator, shape), _matrix(placing.denominator, shape))
    coordinates = pd.DataFrame(placing.coordinates, pd.RangeIndex(len(table)))
    return Placed(pd.DataFrame(rows), coordinates, operator, placing.positions, types)

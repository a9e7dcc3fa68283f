"""Define the feedback table, which has one row for each observation, with all that is known of it.

The table goes with the observations from their placing on the grid to the report. Thinning and quality control remove
no rows, but set their `Status`. `Feedback.assimilated` gives a filter the rows that are still in use.

The tables of several times can be joined for one analysis, with each row compared with the members of its own time.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from latentda.observations.observation_set import ObservationSet
from latentda.observations.operators import Operator
from latentda.state.description import State

__all__ = ["ASSIMILATED", "REJECTED", "SET_ASIDE", "Feedback", "ObservationType", "Status", "join_times"]


class Status(Enum):
    """What became of an observation: whether it was assimilated, and if not, why."""

    USED = "used"
    INFLATED = "used with a larger error"
    WITHHELD = "withheld"
    VERIFYING = "for verification only"
    FLAGGED = "flagged"
    DUPLICATE = "duplicate"
    THINNED = "thinned out"
    INCOMPLETE = "with NaN"
    UNMAPPED = "of a type that nothing maps"
    OUT_OF_WINDOW = "outside the time window"
    OFF_GRID = "off the grid"
    ON_LAND = "on land"
    GROSS = "rejected as impossible"
    OUTLIER = "rejected as an outlier"
    UNUSABLE = "in a file that cannot be used"
    UNKNOWN_STATION = "of a station that the prior lacks"

    @property
    def code(self) -> int:
        """The integer that stands for this status in the table's `status` column."""
        return _CODES[self]


_CODES = {status: code for code, status in enumerate(Status)}


@dataclass(frozen=True)
class ObservationType:
    """A quantity that can be observed: a variable of the state, a weighted sum of variables, or a ratio of two sums.

    Attributes:
        variable: The variable on whose grid the observations are placed.
        numerator, denominator: The weights of the variables in the two sums. A plain sum has no denominator.
        layered: Whether an observation picks one layer, rather than summing all.
        units: The quantity's unit, or an empty text.
        scale: 1 if the quantity is a fraction, 100 if it is a percentage, and otherwise None.
        sure: Whether that `scale` is known. If not, the prior's values only look like it.
        possible: The range in which its true values lie.
        variability: Its standard deviation over the domain, or 0 if that is not known.
    """

    variable: str
    numerator: dict[str, float] = field(default_factory=dict)
    denominator: dict[str, float] = field(default_factory=dict)
    layered: bool = False
    units: str = ""
    scale: int | None = None
    sure: bool = True
    possible: tuple[float, float] = (-np.inf, np.inf)
    variability: float = 0.0

    @classmethod
    def beyond(cls, state: State) -> "ObservationType":
        """Return the type of a quantity that only the user's own operator can predict, such as a radiance.

        It is placed on the grid of the first variable that has levels, or else on that of the first variable.
        """
        layered = [one for one in state.variables if one.levels and one.levels.dim]
        return cls((layered or state.variables)[0].name)


# The columns, with their values where nothing else is known.
_COLUMNS: dict[str, Any] = {
    "file": 0,
    "layer": 0,
    **dict.fromkeys(("time", "start", "end"), np.datetime64("NaT", "s")),
    "error_factor": 1.0,
    "lower": -np.inf,
    "upper": np.inf,
    "variability": 0.0,
    "box": np.nan,
    "verifies": False,
    "may_repeat": False,
}
ASSIMILATED = Status.USED, Status.INFLATED
SET_ASIDE = Status.WITHHELD, Status.VERIFYING
REJECTED = Status.GROSS, Status.OUTLIER


@dataclass(frozen=True, eq=False)
class Feedback:
    """The table of all observations of one analysis, with what is known of each and what became of it.

    `feedback[name]` is one of these columns, each of shape (row,):

    - `file`, `row`: the index of the row's file in `files`, and its line or record there.
    - `status`: the code of its `Status`.
    - `placed`: whether it has an H(x).
    - `error_std`: the stated standard deviation of its error, in the state's units.
    - `error_factor`: the factor by which quality control multiplies that.
    - `cell`, `layer`: the flat indices of the nearest cell and layer.
    - `time`: its date.
    - `time_is_chosen`: whether its file was placed with an `observed.window`, or with its times ignored.
    - `station`: the label by which it named a station of the state, if the state has any.
    - `start`, `end`: the period of which it is a mean.
    - `lower`, `upper`: the range in which its true value lies.
    - `variability`: the standard deviation of its field from place to place, or 0.
    - `box`: the number of the box in which it is thinned, or NaN if it is not.
    - `verifies`, `may_repeat`: whether its file is for verification only, and whether that file keeps duplicates.
    - `prior_mean`, `prior_spread`, `posterior_mean`, `posterior_spread`: the moments of H(x), once they are known.
    - `residual`, `residual_spread`, `influence`: how it compares with a Kalman analysis of the other rows.

    Attributes:
        observations: The values, operator and errors of all rows. Rows that are not `placed` have no meaningful
            operator or error.
        files: The names of the files from which the rows came.
        coordinates: The columns that located the rows, as the files gave them.
        types: The description of each observed quantity, by its name.
        order: The indices of the rows in an order that does not depend on that of the files and their lines.
    """

    observations: ObservationSet
    files: list[str]
    columns: dict[str, NDArray]
    coordinates: dict[str, NDArray] = field(default_factory=dict)
    types: dict[str, ObservationType] = field(default_factory=dict)
    order: NDArray | None = None

    @classmethod
    def of(cls, observations: ObservationSet, file: str = "observations", **columns: NDArray) -> "Feedback":
        """Build the table of a set of observations. A row whose value is NaN in any replicate is marked as incomplete.

        Args:
            observations: The observations, one for each row.
            file: The name by which messages call their source.
            **columns: Columns to add, or to use in place of the defaults that follow from the observations.
        """
        count = observations.count
        entries = observations.entries
        is_present = ~np.isnan(observations.values).any(0)
        usual = _COLUMNS | {
            "row": np.arange(count),
            "status": np.where(is_present, Status.USED.code, Status.INCOMPLETE.code).astype(np.int8),
            "error_std": observations.error.deviations,
            "cell": np.arange(count) if entries is None else entries,
        }
        if entries is not None and observations.state.bounds is not None:
            usual["lower"], usual["upper"] = observations.state.bounds[:, entries]
        whole = {name: np.broadcast_to(values, count) for name, values in (usual | columns).items()}
        return cls(observations, [file], whole | {"placed": whole["status"] == Status.USED.code})

    @classmethod
    def join(cls, parts: Sequence["Feedback"], operator: Operator) -> "Feedback":
        """Return the rows of several tables end to end, with this operator for all of them."""
        observations = ObservationSet.join([part.observations for part in parts], operator)
        files = list(dict.fromkeys(file for part in parts for file in part.files))
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0].columns}
        codes = [np.array([files.index(file) for file in part.files])[part["file"]] for part in parts]
        coordinates = {
            name: np.concatenate([part.coordinates.get(name, np.full(len(part), np.nan)) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part.coordinates)
        }
        types = {name: kind for part in parts for name, kind in part.types.items()}
        return cls(observations, files, columns | {"file": np.concatenate(codes)}, coordinates, types)

    def __len__(self) -> int:
        return self.observations.count

    def __getitem__(self, name: str) -> NDArray:
        return self.columns[name]

    @property
    def values(self) -> NDArray:
        """The observed values of the first replicate, shape (row,)."""
        return self.observations.values[0]

    @property
    def step(self) -> int:
        """The model step of the observations, which only a cycled run has."""
        assert self.observations.step is not None
        return self.observations.step

    @cached_property
    def quantities(self) -> pd.Categorical:
        """The name of the quantity that each row observes."""
        return self.observations.known_quantities()

    def with_columns(self, **columns: NDArray) -> "Feedback":
        return replace(self, columns=self.columns | columns)

    def with_observations(self, **changes: Any) -> "Feedback":
        return replace(self, observations=replace(self.observations, **changes))

    def with_predictions(self, rows: NDArray, predicted: NDArray) -> "Feedback":
        """Return the table in which some `rows` have the members' H(x) (member, row) in place of their operator."""
        others = sparse.diags_array(np.isin(np.arange(len(self)), rows, invert=True).astype(float), format="csr")
        observations = replace(self.observations, operator=self.observations.operator.merged(others))
        return replace(self, observations=observations.with_stored(rows, predicted[None], observations.levels))

    def marked(self, rows: NDArray, status: Status) -> "Feedback":
        """Return the table in which some rows, given as indices or as a mask, have this status."""
        codes = self["status"].copy()
        codes[rows] = status.code
        return self.with_columns(status=codes)

    def sorted(self) -> "Feedback":
        """Return the table with its `order` set: by quantity, then layer, cell, value and error. No row is moved."""
        by_name = np.argsort(np.argsort(self.quantities.categories.astype(str)))[self.quantities.codes]
        return replace(self, order=np.lexsort([self["error_std"], self.values, self["cell"], self["layer"], by_name]))

    def has(self, *statuses: Status) -> NDArray[np.bool_]:
        """Return the mask of the rows that have any of these statuses."""
        return np.array([status in statuses for status in Status])[self["status"]]

    def having(self, *statuses: Status) -> NDArray[np.int64]:
        """Return the indices of the rows that have any of these statuses, in the table's `order`."""
        has = self.has(*statuses)
        return np.flatnonzero(has) if self.order is None else self.order[has[self.order]]

    def take(self, rows: NDArray) -> "Feedback":
        """Return the table of the rows at these indices, in the order in which they are given."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        coordinates = {name: values[rows] for name, values in self.coordinates.items()}
        return Feedback(self.observations.take(rows), self.files, columns, coordinates, self.types)

    def identify(self, rows: NDArray, *names: str) -> pd.DataFrame:
        """Return the quantity and the layer of some rows, and further columns by which to tell them apart."""
        columns = {name: self[name][rows] for name in ("layer", *names)}
        return pd.DataFrame(columns).assign(quantity=self.quantities.codes[rows])

    def superobservations(self, by_source: bool) -> NDArray:
        """Return the number of the superobservation into which each assimilated row is to be merged.

        Rows of one quantity in one cell and layer share a number. Each station's rows stay apart from the others'.

        Args:
            by_source: Keep each source's rows apart too, as is needed where its errors are modelled separately.
        """
        rows = self.having(*ASSIMILATED)
        keys = [self.quantities.codes, self["layer"], self["cell"]]
        apart = self.observations.stations, self.observations.sources if by_source else None
        keys = [key[rows] for key in (*keys, *(names.codes for names in apart if names is not None))]
        return pd.factorize(np.ravel_multi_index(keys, [int(key.max(initial=0)) + 1 for key in keys]))[0]

    def assimilated(self) -> ObservationSet:
        """Return the observations that the filter gets, before any merging, with quality control's factors applied."""
        rows = self.having(*ASSIMILATED)
        observation = self.observations.take(rows)
        factors = self["error_factor"][rows]
        if (factors != 1).any():
            observation = replace(observation, error=observation.error.enlarged(factors))
        if observation.half_widths is not None and np.isnan(observation.half_widths).all():
            observation = replace(observation, half_widths=None)
        return observation

    def fingerprint(self, *statuses: Status) -> str:
        """Return a hash of the values, cells and layers of the rows that have these statuses."""
        said = np.stack([self.values, self["cell"], self["layer"]], 1)[self.having(*statuses)]
        return hashlib.sha256(said.tobytes()).hexdigest()[:16]


def join_times(tables: list[Feedback], earlier: list[NDArray]) -> Feedback:
    """Return the tables of several times as one, in which the rows of the earlier times have a stored H(x).

    Args:
        tables: The observations of each time. The last time is that of the analysis.
        earlier: The members (replicate, member, state) at the times of all tables but the last.
    """
    counts = [len(table) for table in tables]
    before = sum(counts[:-1])
    padding = sparse.eye_array(sum(counts), counts[-1], k=-before, format="csr")
    feedback = Feedback.join(tables, tables[-1].observations.operator.merged(padding))
    whole = feedback.observations
    # Errors are correlated only within a layer, so each time has layers of its own.
    layers = np.arange(len(tables)).repeat(counts)
    if whole.layers is not None:
        layers += len(tables) * whole.layers
    predicted = [table.observations.predict(states) for table, states in zip(tables, earlier, strict=False)]
    rows = np.flatnonzero(feedback["placed"][:before])
    stored = whole.with_stored(rows, np.concatenate(predicted, -1)[..., rows], whole.levels).stored
    return feedback.with_observations(layers=layers, stored=stored)

"""What a cycled run delivers beside its analyses: parameters, forecasts and a reanalysis."""

import re
from dataclasses import KW_ONLY, dataclass, field
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from latentda.cycling.calendar import Calendar
from latentda.ensemble.priors import Prior, read_priors
from latentda.filters.base import Filter, NoDA
from latentda.filters.etkf import ETKF
from latentda.settings import InputError, Label, settings, whole

__all__ = ["ProductSettings", "Products"]

_MOST_CYCLES = 1000


@settings
class _Forecasts:
    """The `forecast` keys.

    Attributes:
        lead: How far to run on from an analysis: a number of cycles, or with the `time` keys a length such as `5d`.
        every: Forecast from every n-th analysis.
    """

    lead: Label | None = None
    every: Annotated[int, whole(1, 10**6)] = 1


@settings
class _Smoother:
    """The `smoother` keys.

    Attributes:
        lag: How many later analyses each state takes in. 0 turns the smoother off.
    """

    lag: Annotated[int, whole(0, _MOST_CYCLES)] = 0


@dataclass(frozen=True)
class Products:
    """The parameters' priors, the forecasts' `lead` and interval `every`, and the smoother's `lag`, all in cycles."""

    priors: dict[str, Prior] = field(default_factory=dict)
    lead: int = 0
    every: int = 1
    lag: int = 0

    def launches(self, cycle: int) -> bool:
        """Whether a forecast starts from this cycle's analysis."""
        return bool(self.lead) and cycle >= 0 and (cycle + 1) % self.every == 0

    def leads_at(self, cycle: int) -> list[int]:
        """Return the leads of the forecasts that reach this cycle."""
        return [lead for lead in range(1, self.lead + 1) if self.launches(cycle - lead)]

    def values(self, normals: NDArray) -> NDArray:
        """Return the parameters' values from their standard normal ones, each of shape (*, parameter)."""
        return np.stack([prior.value(normals[..., index]) for index, prior in enumerate(self.priors.values())], -1)

    @property
    def of_baseline(self) -> "Products":
        """The products of a baseline, which estimates the parameters and delivers nothing else."""
        return Products(self.priors)

    def check(self, filter: Filter, members: int) -> None:
        if self.priors and (members < 2 or not isinstance(filter, ETKF | NoDA)):
            raise InputError("parameters need a Kalman filter and 2 members or more")
        if self.lag and (not isinstance(filter, ETKF | NoDA) or filter.extra):
            raise InputError("smoother.lag needs a Kalman filter with no extra anomalies, as those have no past")


@settings
class ProductSettings:
    """Those of any cycled run. See docs/forecasts.md.

    Attributes:
        parameters: A YAML file of `name: prior`, for scalars of the model that are estimated with the state.
    """

    _: KW_ONLY
    parameters: Any = None
    forecast: _Forecasts = _Forecasts()
    smoother: _Smoother = _Smoother()

    def _lead(self, calendar: Calendar) -> int:
        lead = self.forecast.lead or "0"
        cycles = float(lead) if re.fullmatch(r"\d+", lead) else calendar.steps_in(lead)
        if cycles is None or not np.isclose(cycles, round(cycles)) or cycles > _MOST_CYCLES:
            raise InputError(
                f"forecast.lead={lead}: must be up to {_MOST_CYCLES} whole cycles, as a number or as a multiple of "
                f"time.step={calendar.step}"
            )
        return round(cycles)

    def products(self, calendar: Calendar, window: int = 1) -> Products:
        """`window` is how many of the calendar's steps a cycle takes."""
        priors = {} if self.parameters is None else read_priors(self.parameters)
        if fields := [name for name, prior in priors.items() if prior.is_field]:
            raise InputError(f"the parameter {fields[0]} is a field: in a cycled run, make it a variable of the state")
        if window > 1 and not str(self.forecast.lead or 0).isdigit():
            raise InputError("with a window of several steps, give forecast.lead as a number of cycles")
        return Products(priors, self._lead(calendar), self.forecast.every, self.smoother.lag)

"""One checked analysis of one ensemble, for the command and for Python alike."""

import math
from dataclasses import replace

from numpy.typing import NDArray

from latentda.arrays import finite_rows, quietly
from latentda.filters.base import Analysis, Filter
from latentda.functions import allowing_fits
from latentda.memory import Memory
from latentda.observations.observation_set import ObservationSet
from latentda.randomness import Streams
from latentda.settings import InputError
from latentda.state.description import State
from latentda.state.layout import check_within
from latentda.verification.innovations import innovation_statistics, warn_of_analysis

__all__ = ["analyse_once", "check_forecast", "check_one_member"]


def check_forecast(filter: Filter, forecast: NDArray, state: State, name: str) -> None:
    """Refuse members (member, state) that the filter's map would silently cut to its bounds."""
    if filter.state_map and (bounds := filter.state_map.limits(state)) is not None:
        check_within(forecast.min(0), forecast.max(0), bounds[0], bounds[1], name)


def check_one_member(filter: Filter) -> None:
    if not filter.takes_one_member():
        raise InputError(
            "an ensemble needs 2 members or more, unless stored anomalies stand in for them: see filter=enoi, or in "
            "Python ETKF(extra=Anomalies(...))"
        )


@quietly
def analyse_once(
    filter: Filter, forecast: NDArray, observation: ObservationSet, seed: int, memory: Memory | None = None
) -> tuple[Analysis, dict[str, float]]:
    """Update an ensemble (member, state) as one replicate, with its statistics.

    With no observation it comes back as it is.
    """
    observation = observation.without_missing()
    if not observation.values.size:
        return Analysis(forecast[None]), {"observations": 0, "chi_squared": math.nan, "spread_ratio": math.nan}
    filter.check(observation)
    check_forecast(filter, forecast, observation.state, "the ensemble")
    if memory is None and filter.needs_memory():
        raise InputError("this filter carries a state between analyses, so it needs run_twin or run_cycle")
    with allowing_fits():
        result = filter.analyse(forecast[None], observation, Streams.grid(seed), memory or Memory())
    if not finite_rows(result.ensemble).all():
        raise InputError("the analysis is not finite: check the operator's values and the scale of the errors")
    measured = (
        result.diagnostics if result.extras else innovation_statistics(forecast[None], observation) | result.diagnostics
    )
    statistics = {"observations": observation.values.shape[1]} | {name: one.item() for name, one in measured.items()}
    warn_of_analysis(statistics)
    return replace(result, ensemble=forecast[None]) if statistics.get("failed_analysis") else result, statistics

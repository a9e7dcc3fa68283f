"""The `observed` keys: how to read a file of observations."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pandas as pd

from latentda.settings import InputError, Label, number, settings

__all__ = ["ReadingOptions", "TimeSpan"]


@dataclass(frozen=True)
class TimeSpan:
    """From `start`, up to but not including `stop`."""

    start: np.datetime64
    stop: np.datetime64

    def holds(self, times: np.ndarray) -> np.ndarray:
        return (times >= self.start) & (times < self.stop)


@settings
class ReadingOptions:
    """`docs/reference.md` explains each key."""

    value: Label | None = None
    variable: Label | None = None
    error_std: Annotated[float, number(1e-30, 1e30)] | str | None = None
    error_floor: Annotated[float, number(1e-30, 1e30)] | None = None
    units: dict[Label, Label] | None = None
    accept: dict[Label, list[float]] | None = None
    window: tuple[Label, Label] | None = None
    at: dict[Label, float] | None = None
    interpolation: Literal["nearest", "bilinear"] = "nearest"

    def __post_init__(self) -> None:
        self.time_window()

    def time_window(self) -> TimeSpan | None:
        if self.window is None:
            return None
        ends = pd.to_datetime(list(self.window), format="ISO8601", errors="coerce", utc=True)
        if ends.isna().any() or ends[0] >= ends[1]:
            raise InputError("window must be [start,stop], such as [2021-12-01,2022-01-01], and excludes its stop")
        return TimeSpan(*ends.tz_localize(None).to_numpy().astype("M8[s]"))

"""The dates of a cycled run."""

import re

import numpy as np

from latentda.observations.readers.options import as_date
from latentda.settings import InputError, Label, settings

__all__ = ["Calendar"]

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
_MOST_CYCLES = 10**6


@settings
class Calendar:
    """The `time` keys.

    The model runs from t − step to t, and the analysis at t takes the observations of (t − step, t].

    Attributes:
        start, stop: ISO 8601, in UTC. The members are of `start`, and the last analysis is at or before `stop`.
        step: A number and `s`, `min`, `h` or `d`; or whole months, `mo`.
    """

    start: Label | None = None
    stop: Label | None = None
    step: Label | None = None

    def dates(self) -> np.ndarray:
        """`start`, and then the date of each analysis."""
        start = as_date(self.start)
        stop = as_date(self.stop)
        if not start < stop:
            raise InputError("give time.start and a later time.stop, such as 2005-04-05 or 2005-04-05T06:00")
        found = re.fullmatch(r"(\d+\.?\d*)\s*(s|min|h|d|mo)", str(self.step).lower())
        length = float(found[1]) * _SECONDS.get(found[2], 1) if found else 0.0
        if not found or length < 1 or abs(length - round(length)) > 1e-6:
            raise InputError(
                f"time.step={self.step}: must be whole seconds or months, such as 90s, 30min, 6h, 1d or 1mo"
            )
        if found[2] == "mo":
            months = np.arange(start.astype("M8[M]"), stop.astype("M8[M]") + 1, round(length))
            within = start - months[0].astype("M8[s]")
            if within >= np.timedelta64(28, "D"):
                raise InputError("a step of months needs a time.start on a day that every month has")
            dates = months.astype("M8[s]") + within
        elif (stop - start).astype(int) / length > _MOST_CYCLES:
            raise InputError(f"time.step={self.step} gives over {_MOST_CYCLES:,} cycles")
        else:
            dates = np.arange(start, stop + 1, round(length))
        if len(dates := dates[dates <= stop]) < 2:
            raise InputError(f"time.step={self.step} is longer than the run")
        return dates

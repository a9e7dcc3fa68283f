"""Each station's own scale and offset, from its running residuals. All numbers are in units of its `error_std`.

Let b be the mean of a station's residuals, and a their mean distance from b. Half of b is taken off its values.
Taking off all of it drifts, as residuals cannot tell the offset that all stations share. The scale is
√(floor + a² / 2 + 0.15 b²), and the floor is the median station's a². So errors that are Gaussian and all alike get
their own deviation. The weights were chosen on real thermometers.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.memory import Memory

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["Stations"]

# The means fade over this many of a station's reports.
_REPORTS = 48

_FLOOR = 1.0
_BIAS_WEIGHT = 0.15
_DISTANCE_WEIGHT = 0.5
_SUBTRACTED = 0.5
# A new station is taken to have had this many reports with the stated error.
_FIRST_REPORTS = 1.0
_LEAST_SQUARE = 0.01


@dataclass(frozen=True)
class Stations:
    """Of one replicate.

    Attributes:
        names: Shape (station,).
        reports, bias, distance: The number of residuals so far, b and a.
    """

    names: NDArray
    reports: NDArray
    bias: NDArray
    distance: NDArray

    @classmethod
    def of(cls, memory: Memory, also: Any = ()) -> "Stations":
        """Those of the first replicate, and then any new ones."""
        known = memory.stations.get("names", np.zeros((1, 0), str))[0]
        moments = memory.stations.get("moments", np.zeros((1, 0, 3)))[0][known != ""]
        known = known[known != ""]
        new = np.setdiff1d(np.asarray(also, str), [*known, ""])
        return cls(np.concatenate([known, new]), *np.pad(moments, [(0, len(new)), (0, 0)]).T)

    def arrays(self) -> dict[str, NDArray]:
        return {"names": self.names[None], "moments": np.stack([self.reports, self.bias, self.distance], 1)[None]}

    @property
    def scales(self) -> NDArray:
        """A station that is new has the stated error."""
        squares = _DISTANCE_WEIGHT * np.square(self.distance) + _BIAS_WEIGHT * np.square(self.bias)
        has_reported = self.reports > 0
        floor = max(_FLOOR * np.median(self.distance[has_reported]) ** 2, _LEAST_SQUARE) if has_reported.any() else 0.0
        return np.sqrt(self._trust * (floor + squares) + 1 - self._trust)

    @property
    def offsets(self) -> NDArray:
        return _SUBTRACTED * self._trust * self.bias

    @property
    def _trust(self) -> NDArray:
        return self.reports / (self.reports + _FIRST_REPORTS)

    def index_of(self, stations: pd.Categorical) -> NDArray:
        """Of rows that all have a station."""
        return pd.Index(self.names).get_indexer(stations.categories.astype(str))[stations.codes]

    def updated(self, index: NDArray, residuals: NDArray, spread: NDArray) -> "Stations":
        """After the residuals of some rows less their offsets, with the variances s² of the analysis of the others."""
        counts = np.bincount(index, minlength=len(self.names))
        rate = counts / np.minimum(self.reports + counts, np.maximum(_REPORTS, counts)).clip(min=1)

        def running(before: NDArray, values: NDArray) -> NDArray:
            return before + rate * (np.bincount(index, values, len(counts)) / counts.clip(min=1) - before)

        # The analysis has its share in a residual, and the station is not to blame for that.
        variances = self.scales[index] ** 2
        own = self.offsets[index] + residuals * np.sqrt(variances / (variances + spread))
        bias = running(self.bias, own)
        return Stations(self.names, self.reports + counts, bias, running(self.distance, np.abs(own - bias[index])))

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        columns = {"station_scale": self.scales, "station_bias": self.bias, "station_reports": self.reports}
        return xr.Dataset({name: ("station", values) for name, values in columns.items()}, {"station": self.names})

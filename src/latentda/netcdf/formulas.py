"""The parametric vertical coordinates of the CF conventions, appendix D. A term that a file omits is 0.

Each formula takes its terms as arrays that broadcast to (level, *cells), with lengths in m and pressures in Pa.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.state.vertical import Direction

__all__ = ["FORMULAS"]

Named = Mapping[str, Any]


class Formula(NamedTuple):
    """`dimensional` are the terms that have the result's `units`."""

    function: Callable[[Named], NDArray]
    dimensional: tuple[str, ...]
    units: str = "m"
    positive: Direction | None = "up"

    def __call__(self, terms: Named) -> NDArray:
        with np.errstate(all="ignore"):
            return self.function(defaultdict(lambda: np.float64(0), terms))


def _ocean_s(t: Named) -> NDArray:
    """Without `a`, the stretching tends to s itself."""
    a = np.where(t["a"] == 0, 1e-8, t["a"])
    surface = np.sinh(a * t["s"]) / np.sinh(a)
    bottom = np.tanh(a * (t["s"] + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    stretching = (1 - t["b"]) * surface + t["b"] * bottom
    return t["eta"] * (1 + t["s"]) + t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * stretching


def _generic_1(t: Named) -> NDArray:
    at_rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return at_rest + t["eta"] * (1 + at_rest / t["depth"])


def _generic_2(t: Named) -> NDArray:
    share = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * share


def _level_numbers(line: NDArray) -> NDArray:
    """From 1, along the first axis."""
    return np.arange(1, len(line) + 1).reshape(-1, *[1] * (line.ndim - 1))


def _sigma_over_z(t: Named) -> NDArray:
    """Before CF 1.9 both `sigma` and `zlev` had values throughout, and `nsigma` told them apart."""
    upper = t["eta"] + t["sigma"] * (np.minimum(t["depth_c"], t["depth"]) + t["eta"])
    is_sigma = np.isnan(t["zlev"]) if np.isnan(t["zlev"]).any() else _level_numbers(upper) <= t["nsigma"]
    return np.where(is_sigma, upper, t["zlev"])


def _double_sigma(t: Named) -> NDArray:
    gap = t["z1"] - t["z2"]
    border = (t["z1"] + t["z2"]) / 2 + gap / 2 * np.nan_to_num(np.tanh(2 * t["a"] / gap * (t["depth"] - t["href"])))
    lower = border + (t["sigma"] - 1) * (t["depth"] - border)
    return np.where(_level_numbers(lower) <= t["k_c"], t["sigma"] * border, lower)


FORMULAS = {
    "atmosphere_ln_pressure_coordinate": Formula(lambda t: t["p0"] * np.exp(-t["lev"]), ("p0",), "Pa", None),
    "atmosphere_sigma_coordinate": Formula(
        lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]), ("ps", "ptop"), "Pa", None
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": Formula(
        lambda t: t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"], ("ps", "p0", "ap"), "Pa", None
    ),
    "atmosphere_hybrid_height_coordinate": Formula(lambda t: t["a"] + t["b"] * t["orog"], ("orog", "a")),
    "atmosphere_sleve_coordinate": Formula(
        lambda t: t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"], ("ztop", "zsurf1", "zsurf2")
    ),
    "ocean_sigma_coordinate": Formula(lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"]), ("depth", "eta")),
    "ocean_s_coordinate": Formula(_ocean_s, ("depth", "eta", "depth_c")),
    "ocean_s_coordinate_g1": Formula(_generic_1, ("depth", "eta", "depth_c")),
    "ocean_s_coordinate_g2": Formula(_generic_2, ("depth", "eta", "depth_c")),
    "ocean_sigma_z_coordinate": Formula(_sigma_over_z, ("depth", "eta", "depth_c", "zlev")),
    # CF calls its result a height, but its formula runs down to +depth.
    "ocean_double_sigma_coordinate": Formula(_double_sigma, ("depth", "z1", "z2", "a", "href"), "m", "down"),
}

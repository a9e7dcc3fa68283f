"""Lay out what a run delivered beside its analyses."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from latentda.cycling.estimation import Estimation
from latentda.cycling.history import TERMS, History
from latentda.cycling.products import Products
from latentda.cycling.watching import WORTH
from latentda.verification.scorer import pooled

__all__ = ["products_dataset"]

_SOURCES = "forecast", "persistence"


def _pooled(history: History, prefix: str, names: Sequence[str]) -> NDArray:
    """Over the cycles that are scored, shape (replicate, variable, term)."""
    blank = np.full((history.replicates, history.cycles, len(TERMS)), np.nan)
    terms = np.stack([history.get(f"{prefix}/{name}", blank) for name in names], 2)[:, history.first :]
    counts = terms[..., 0]
    return np.concatenate([np.nansum(counts, 1)[..., None], pooled(counts, terms[..., 1:], 1)], -1)


def _maps(history: History) -> dict[str, tuple]:
    """Fields on other cells than the first are left out."""
    maps: dict[str, tuple] = {}
    sums = {
        key.removeprefix("maps/increment/"): one for key, one in history.carried.items() if "maps/increment/" in key
    }
    shape = next(iter(sums.values())).shape if sums else ()
    sums = {name: one for name, one in sums.items() if one.shape == shape}
    dims = "map_row", "map_column"
    if sums:
        total, squares, counts = np.stack(list(sums.values()), 1)
        maps["mapped"] = "mapped", list(sums)
        maps["mean_increment"] = ("mapped", *dims), total / counts
        maps["rms_increment"] = ("mapped", *dims), np.sqrt(squares / counts)
    if (impact := history.carried.get("maps/impact")) is not None and shape[1:] in ((), impact.shape):
        maps["impact_map"] = dims, impact / max(1, history.cycles - history.first)
    return maps


def products_dataset(
    history: History, products: Products, names: Sequence[str], times: Sequence[object], findings: list[str]
) -> xr.Dataset:
    """`times` are those of the start and of each analysis."""
    arrays = _maps(history)
    if findings:
        arrays["finding"] = "finding", findings
    if products.priors and "parameters" in history:
        first = Estimation(products.priors).values(history.carried["first_normals"])
        values = np.concatenate([first[:, None], history["parameters"]], 1)
        arrays["parameters"] = ("replicate", "parameter_time", "member", "parameter"), values
        arrays |= {"parameter": ("parameter", list(products.priors)), "parameter_time": ("parameter_time", times)}
    if products.lead or products.lag:
        arrays["term"] = "term", list(TERMS)
    if leads := list(range(1, products.lead + 1)):
        scores = [[_pooled(history, f"leads/{source}/{lead}", names) for lead in leads] for source in _SOURCES]
        arrays["lead_scores"] = ("source", "lead", "replicate", "variable", "term"), scores
        arrays |= {"source": ("source", list(_SOURCES)), "lead": ("lead", leads)}
    if products.lag:
        arrays["smoothed_scores"] = ("replicate", "variable", "term"), _pooled(history, "smoothed_scores", names)
        unsmoothed = "unsmoothed_scores" if any(key.startswith("unsmoothed") for key in history) else "scores/analysis"
        arrays["unsmoothed_scores"] = ("replicate", "variable", "term"), _pooled(history, unsmoothed, names)
    if instruments := sorted(key.removeprefix("worth/") for key in history if key.startswith("worth/")):
        worth = np.stack([history[f"worth/{name}"][0, history.first :] for name in instruments])
        arrays |= {f"source_{name}": (("instrument", "scored_cycle"), worth[..., i]) for i, name in enumerate(WORTH)}
        arrays["instrument"] = "instrument", instruments
    return xr.Dataset(arrays)

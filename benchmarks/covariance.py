"""Score `filter=auto` and its network on real data, beside kriging, gridpp and a regression.

    python benchmarks/covariance.py DATA [--cases NAME ...] [--seeds 5] [--methods NAME ...]

DATA is the folder of the real files that docs/results.md describes. The rivals are tuned on seed 1000, which has other
splits and earlier days. `gridpp` needs that package.
"""

import argparse
import contextlib
import io
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import _real_cases
import numpy as np
import xarray as xr
from _real_cases import TUNING_SEED, Case, Suite
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

import latentda as da
from latentda.commands.main import main as latentda
from latentda.processors import limit_threads

CASES = "northwest", "emilia", "pressure", "rain", "ice"
# For each case, a method yields its estimates of the withheld values, and their deviations if it states any.
Estimates = Iterator[tuple[NDArray, NDArray | None]]
Method = Callable[[Suite], Estimates]


def score(method: Method, suite: Suite) -> tuple[float, float]:
    """Return the RMSE of the withheld values, and the share of them within the 90% intervals."""
    misses, limits = [], []
    for case, (estimates, deviations) in zip(suite.cases, method(suite), strict=True):
        misses.append(estimates - case.targets)
        limits.append(1.645 * np.hypot(np.nan * estimates if deviations is None else deviations, case.target_error))
    misses, limits = np.concatenate(misses), np.concatenate(limits)
    return np.sqrt(np.square(misses).mean()), np.nan if np.isnan(limits).all() else (np.abs(misses) <= limits).mean()


def tuned(name: str, data: Path, methods: list[Method]) -> Method:
    """Return the method that does best on the cases for tuning."""
    suite = getattr(_real_cases, name)(data, TUNING_SEED)
    return min(methods, key=lambda method: score(method, suite)[0])


def forecast(suite: Suite) -> Estimates:
    for case in suite.cases:
        yield case.forecast[case.withheld], None


def assimilate(suite: Suite, filter: Any = None, **keys: Any) -> Estimates:
    """Analyse each case by itself."""
    for case in suite.cases:
        result = da.assimilate(case.prior, case.rows, filter, map=False, **keys)
        errors = None if filter else result.error["field"].values.ravel()[case.withheld]
        yield replace(case, prior=result.posterior).forecast[case.withheld], errors


def archive(suite: Suite, count: int) -> xr.Dataset:
    """Return so many of the past forecasts' errors."""
    forecasts, truths = suite.past
    chosen = np.sort(np.random.default_rng(0).permutation(truths.sizes["time"])[:count])
    errors = truths["field"].values - forecasts["field"].values
    return truths.assign(field=truths["field"].copy(data=errors).drop_attrs(deep=False)).isel(time=chosen)


def with_network(suite: Suite) -> Estimates:
    """Train on the past forecasts with no settings, and analyse with whatever the training keeps."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for fields, name in zip(suite.past, ("forecasts.nc", "analyses.nc"), strict=True):
            fields.to_netcdf(name)
        keys = ["data=forecasts.nc", "analyses=analyses.nc", "variables=[field]", "output=network.ckpt", "logger=none"]
        started = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            latentda(["train", "network=covariance", *keys, "trainer.progress=false"])
        print(f"Trained in {time.process_time() - started:.0f} CPU seconds.", printed.getvalue())
        yield from assimilate(suite, checkpoint="network.ckpt")


def limit(suite: Suite, values: NDArray) -> NDArray:
    """Return values within 0 and 1 where the forecasts keep those bounds."""
    forecasts = np.array([case.forecast for case in suite.cases])
    return values.clip(0 if np.nanmin(forecasts) == 0 else None, 1 if np.nanmax(forecasts) <= 1 else None)


def krige(length: float, ratio: float, suite: Suite, in_logarithms: bool = False, is_smooth: bool = False) -> Estimates:
    """Interpolate the innovations, with a correlation of this length in km and this ratio of the errors' variances."""

    def correlate(first: NDArray, second: NDArray) -> NDArray:
        apart = cdist(suite.positions[first], suite.positions[second]) / length
        higher = 0 if suite.elevation is None else np.abs(suite.elevation[first, None] - suite.elevation[second]) / 1000
        return (1 + is_smooth * apart) * np.exp(-apart - higher)

    forward, inverse = (np.log1p, np.expm1) if in_logarithms else (np.array, np.array)
    for case in suite.cases:
        prior = forward(case.forecast)
        innovations = forward(case.rows["value"].values) - prior[case.observed]
        mean = innovations.mean() if in_logarithms else 0
        covariance = correlate(case.observed, case.observed) + ratio * np.eye(len(innovations))
        increments = mean + correlate(case.withheld, case.observed) @ np.linalg.solve(covariance, innovations - mean)
        yield limit(suite, inverse(prior[case.withheld] + increments)), None


def run_gridpp(length: float, ratio: float, height: float, suite: Suite) -> Estimates:
    """Run gridpp's optimal interpolation with Barnes's correlation and the 50 nearest rows. Lengths are in km and m."""
    import gridpp

    centred = suite.positions - suite.positions.mean(0)
    y, x = 1000 * (centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T).T
    is_sphere = centred.shape[1] == 3
    if is_sphere:
        y = np.degrees(np.arcsin(suite.positions[:, 2] / _real_cases.EARTH_KM))
        x = np.degrees(np.arctan2(suite.positions[:, 1], suite.positions[:, 0]))
    elevation = np.zeros(len(x)) if suite.elevation is None else suite.elevation
    kind = gridpp.Geodetic if is_sphere else gridpp.Cartesian
    structure = gridpp.BarnesStructure(1000 * length, height)
    for case in suite.cases:
        targets, rows = (
            gridpp.Points(y[own], x[own], elevation[own], 0 * x[own], kind) for own in (case.withheld, case.observed)
        )
        prior, ratios = case.forecast, np.full(len(case.rows), ratio)
        values = case.rows["value"].values, ratios, prior[case.observed]
        yield (
            limit(suite, gridpp.optimal_interpolation(targets, prior[case.withheld], rows, *values, structure, 50)),
            None,
        )


def describe(fields: NDArray, is_local: bool) -> NDArray:
    """Return the predictors of fields (time, y, x): each whole field, or the 7 × 7 cells around each cell."""
    fields = np.nan_to_num(fields)
    if not is_local:
        return fields.reshape(len(fields), -1)
    return sliding_window_view(np.pad(fields, ((0, 0), (3, 3), (3, 3)), "edge"), (7, 7), (1, 2)).reshape(-1, 49)


def fit_ridge(forecasts: NDArray, errors: NDArray, is_local: bool, penalty: float) -> Callable[[NDArray], NDArray]:
    """Return the ridge regression of errors on forecasts, each of shape (time, y, x)."""
    predictors = describe(forecasts, is_local)
    targets = np.nan_to_num(errors).reshape(len(predictors), -1)
    centre = predictors.mean(0)
    left, values, right = np.linalg.svd(predictors - centre, full_matrices=False)
    slopes = (values / (values**2 + penalty * np.square(values).mean()))[:, None] * (left.T @ targets)
    return lambda fields: (targets.mean(0) + (describe(fields, is_local) - centre) @ right.T @ slopes).reshape(
        fields.shape
    )


def with_regression(suite: Suite) -> Estimates:
    """Correct each forecast by the regression that does best on the archive's end, and then fit a covariance."""
    forecasts, truths = (one["field"].values.astype(float) for one in suite.past)
    errors, split = truths - forecasts, len(truths) * 4 // 5

    def held_out_error(settings: tuple[bool, float]) -> float:
        step = 1 + split // 200 if settings[0] else 1
        predict = fit_ridge(forecasts[:split:step], errors[:split:step], *settings)
        return np.nanmean(np.square(predict(forecasts[split:]) - errors[split:]))

    is_local, penalty = min([(True, 1e-4), *((False, one) for one in (0.01, 0.1, 1, 10))], key=held_out_error)
    step = 1 + len(truths) // 400 if is_local else 1
    predict = fit_ridge(forecasts[::step], errors[::step], is_local, penalty)

    def correct(prior: xr.Dataset) -> xr.Dataset:
        fields = prior["field"].values.reshape(-1, *forecasts.shape[1:])
        corrected = limit(suite, fields + predict(fields)).reshape(prior["field"].shape)
        return prior.assign(field=prior["field"].copy(data=corrected))

    cases: list[Case] = [replace(case, prior=correct(case.prior)) for case in suite.cases]
    corrected = replace(suite, cases=cases, past=(correct(suite.past[0]), suite.past[1]))
    yield from assimilate(corrected, anomalies=archive(corrected, 256))


def list_methods(name: str, data: Path) -> dict[str, Callable[[], Method]]:
    """Return what makes each method of a case."""
    scale = {"northwest": 100, "emilia": 30, "pressure": 800, "rain": 6, "ice": 100}[name]
    lengths = scale * 2.0 ** np.arange(-2, 2)
    ratios = (0.2, 0.5, 1.0) if name in ("northwest", "emilia") else (0.02, 0.1, 0.3)
    heights = (200, 500, 1500) if name == "northwest" else (0,)
    by_hand = {
        "northwest": partial(krige, 100, (1.5 / 2.3) ** 2),
        "emilia": partial(krige, 30, 0.3, in_logarithms=True),
    }
    krigings = [partial(krige, *own, is_smooth=kind) for own in product(lengths, ratios) for kind in (False, True)]
    methods: dict[str, Callable[[], Method]] = {
        "forecast": lambda: forecast,
        "kriging": lambda: by_hand.get(name) or tuned(name, data, krigings),
        "gridpp": lambda: tuned(name, data, [partial(run_gridpp, *own) for own in product(lengths, ratios, heights)]),
        "auto": lambda: assimilate,
    }
    if name == "northwest":
        methods["letkf"] = lambda: partial(assimilate, filter="letkf")
    if name not in by_hand:
        enoi = {"name": "enoi", "localisation": {"half_width": "auto"}}
        methods["enoi"] = lambda: lambda suite: assimilate(suite, enoi, anomalies=archive(suite, 48))
        methods["archive"] = lambda: lambda suite: assimilate(suite, anomalies=archive(suite, 256))
        methods["regression"] = lambda: with_regression
        methods["network"] = lambda: with_network
    return methods


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[5])
    parser.add_argument("--methods", nargs="+")
    arguments = parser.parse_args()
    limit_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # What goes wrong shows in the scores.
    print("| case | method | RMSE | by seed | within the 90% interval |\n" + "| --- " * 5 + "|")
    for name in arguments.cases:
        suites = [getattr(_real_cases, name)(arguments.data.absolute(), seed) for seed in arguments.seeds]
        for label, make in list_methods(name, arguments.data).items():
            if label in (arguments.methods or [label]):
                method = make()
                errors, covered = np.array([score(method, suite) for suite in suites]).T
                each = " ".join(f"{one:.4g}" for one in errors)
                print(f"| {name} | {label} | {errors.mean():.4g} | {each} | {covered.mean():.3f} |", flush=True)

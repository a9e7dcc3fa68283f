"""However an analysis or a run is posed, it has one result."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy import linalg, special

import latentda as da

SHAPE = 7, 9
CELLS = np.indices(SHAPE).reshape(2, -1).T.astype(float)
# Each example is too slow to shrink, and overwrites the files of the last.
IN_ONE_FOLDER = {"suppress_health_check": [HealthCheck.function_scoped_fixture], "phases": [Phase.generate]}


def taper(ratio):
    """Gaspari and Cohn (1999), equation 4.10."""
    r = np.maximum(ratio, 1e-30)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.where(r < 1, inner, np.where(r < 2, outer, 0))


def reference(case, prior, past, cells, values, errors):
    """The LETKF of Hunt et al. (2007) cell by cell, with stored anomalies as further columns of the root."""
    count = len(prior)
    weights = np.ones((len(CELLS), len(cells)))
    if case["half_width"]:
        weights = taper(np.linalg.norm(CELLS[:, None] - CELLS[cells], axis=-1) / case["half_width"])
    factors = np.full(count, (count - 1) ** -0.5)
    members = prior
    if case["anomalies"]:
        members = np.concatenate([prior, prior.mean(0) + past - past.mean(0)])
        factors = np.r_[factors, np.full(len(past), (case["anomalies"] / len(past)) ** 0.5)]

    def root(states):
        kinds = [part - part.mean(0) for part in (states[:count], states[count:]) if len(part)]
        return np.concatenate(kinds) * factors[:, None]

    def valid(states):
        return states.clip(0, 1) if case["bounded"] else states

    reach = weights.max(1)
    members[:count] += (case["prior_inflation"] - 1) * reach * (prior - prior.mean(0))
    for _ in range(case["iterations"]):
        seen = valid(members)[:, cells]
        spread = root(seen) / errors
        misfit = (values - seen[:count].mean(0)) / errors
        columns = root(members)
        for cell, own in enumerate(weights / case["iterations"]):
            covariance = np.linalg.inv(np.eye(len(members)) + (spread * own) @ spread.T)
            transform = (np.eye(len(members)) + covariance) / 2 if case["half_gain"] else linalg.sqrtm(covariance).real
            column = columns[:, cell]
            members[:, cell] += column @ covariance @ (spread * own) @ misfit + (transform @ column - column) / factors
    posterior = members[:count]
    return valid(posterior + (case["inflation"] - 1) * (reach > 0) * (posterior - posterior.mean(0)))


CASES = st.fixed_dictionaries(
    {
        "half_width": st.sampled_from([2.5, 1.2, None]),
        "logit": st.sampled_from([False, False, True]),
        "half_gain": st.booleans(),
        "iterations": st.sampled_from([1, 2]),
        "errors": st.sampled_from([None, None, da.Huber(), da.StatedDensity(), da.StatedErrors(1.0)]),
        "anomalies": st.sampled_from([0, 0.5]),
        "prior_inflation": st.sampled_from([1.0, 1.2]),
        "inflation": st.sampled_from([1.0, 1.1]),
        "bounded": st.booleans(),
        "seed": st.integers(0, 999),
    }
)


@settings(max_examples=40, **IN_ONE_FOLDER)
@given(CASES)
def test_arrays_xarray_files_and_tiles_give_one_posterior(case):
    rng = np.random.default_rng(case["seed"])
    prior, past = special.expit(rng.normal(size=(2, 5, *SHAPE)).cumsum(-1) / 2)
    cells = rng.choice(len(CELLS), 6, replace=False)
    values = rng.uniform(0.1, 0.9, 6)
    errors = rng.uniform(0.05, 0.2, 6)
    bounds = (0, 1) if case["bounded"] or case["logit"] else None
    filter = da.ETKF(
        da.LogitMap() if case["logit"] else None,
        innovation_map=case["errors"],
        localisation=da.Localisation(case["half_width"]) if case["half_width"] else None,
        extra=da.Anomalies(past, case["anomalies"]),
        **{key: case[key] for key in ("half_gain", "iterations", "prior_inflation", "inflation")},
    )
    rows = pd.DataFrame({"y": CELLS[cells, 0], "x": CELLS[cells, 1], "value": values, "error_std": errors})
    grid = {"y": np.arange(7.0), "x": np.arange(9.0)}
    dataset, history = (xr.Dataset({"a": (("member", "y", "x"), one)}, grid) for one in (prior, past))
    dataset.isel(y=slice(None, None, -1)).to_netcdf("prior.nc")
    history.to_netcdf("past.nc")
    rows.to_csv("obs.csv")
    keys = {"variables": ["a"], "bounds": bounds, "quality": {"gross": False}}
    on_files = filter.with_anomalies(source="past.nc")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        expected = da.analyse(prior, values, operator=cells, error=errors, filter=filter, bounds=bounds)
        ways = [
            da.assimilate(prior, rows, filter, **keys),
            da.assimilate(dataset.transpose("x", "member", "y"), rows, filter.with_anomalies(source=history), **keys),
            da.assimilate("prior.nc", "obs.csv", on_files, **keys),
            da.assimilate("prior.nc", "obs.csv", on_files, tiles={"above_mb": 0}, **keys),
        ]
        if case["half_width"]:
            ways.append(da.assimilate("prior.nc", "obs.csv", on_files, tiles={"size": 4}, **keys))
    assert abs(expected - prior).max() > 1e-3
    for result in ways:
        posterior = result.posterior["a"].sortby("y").transpose("member", "y", "x")
        np.testing.assert_allclose(posterior, expected, atol=1e-6)  # Stored anomalies are single.
    if not case["logit"] and case["errors"] is None:
        flat = [one.reshape(5, -1).copy() for one in (prior, past)]
        np.testing.assert_allclose(expected.reshape(5, -1), reference(case, *flat, cells, values, errors), atol=1e-6)


MODEL = """
import shutil, sys
import netCDF4, numpy as np
shutil.copyfile(*sys.argv[1:])
with netCDF4.Dataset(sys.argv[2], "r+") as file:
    file["a"][:] = 0.1 + 0.8 * np.roll(file["a"][:], 1, -1)
"""
RUNS = st.fixed_dictionaries(
    {
        "filter": st.fixed_dictionaries(
            {
                "name": st.sampled_from(["letkf", "logit_letkf", "hybrid"]),
                "adaptive_inflation": st.booleans(),
                "relaxation": st.sampled_from([0, 0.4]),
                "localisation": st.just({"half_width": 2.5}),
            }
        ),
        "errors": st.sampled_from(["stated", "huber"]),
        "superobservations": st.booleans(),
        "quality": st.sampled_from([None, da.QualityControl(sigma=1.5, inflate=True)]),
        "tiles": st.sampled_from([None, 5]),
        "seed": st.integers(0, 999),
    }
)


@settings(max_examples=6, **IN_ONE_FOLDER)
@given(RUNS)
def test_a_model_as_a_function_and_as_a_command_gives_one_result(tmp_path_factory, case):
    rng = np.random.default_rng(case["seed"])
    prior, past = special.expit(rng.normal(size=(2, 3, *SHAPE)).cumsum(-1) / 2)
    members = xr.Dataset({"a": (("member", "y", "x"), prior)}, {"y": np.arange(7.0), "x": np.arange(9.0)})
    rows = pd.DataFrame(
        {"y": rng.integers(4, size=60), "x": rng.integers(4, size=60), "value": rng.uniform(0.3, 0.7, 60)}
    )
    rows = rows.assign(variable="a", error_std=0.1, time=pd.to_datetime(rng.choice(["2020-01-02", "2020-01-04"], 60)))
    filter = case["filter"]
    if filter["name"] == "hybrid":
        filter = filter | {"extra": da.Anomalies(past)}
    keys = {key: case[key] for key in ("errors", "superobservations", "quality")}
    keys |= {"time": {"start": "2020-01-01", "stop": "2020-01-04", "step": "1d"}, "state": {"bounds": [0, 1]}}
    observations = [rows[:40], {"path": rows[40:], "role": "verify"}]
    function = da.FunctionModel(lambda a: 0.1 + 0.8 * np.roll(a, 1, -1), lambda _: prior[0], names=["a"])
    folder = tmp_path_factory.mktemp("job")
    words = [sys.executable, "-c", MODEL, "{input}", "{output}"]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        ours = da.run_cycle(function, members, observations, filter, **keys)
        theirs = da.run_cycle(
            words, members, observations, filter, folder=folder, tiles={"size": case["tiles"]}, **keys
        )
    last = [xr.load_dataset(path)["a"] for path in sorted(folder.glob("latest/*.nc"))]
    np.testing.assert_allclose(last, ours["analysis"]["a"][0, -1], atol=1e-6)
    for name in ("chi_squared", "rejected"):
        np.testing.assert_allclose(theirs[name].fillna(0), ours[name].fillna(0), rtol=1e-5)
    rmse = [one["cycle_scores"].sel(cycle_score="rmse") for one in (ours, theirs)]
    np.testing.assert_allclose(*rmse, rtol=1e-5)
    assert np.isfinite(rmse[0][0, [0, 2]]).all()


def test_an_executable_resumes_in_its_folder_and_has_baselines():
    members = [xr.Dataset({"a": (("y", "x"), np.full((3, 3), level))}) for level in (0.1, 0.3)]
    rows = pd.DataFrame({"y": 1, "x": 1, "variable": "a", "value": 0.5, "error_std": 0.01, "time": ["2020-01-02"]})
    words = [sys.executable, "-c", MODEL, "{input}", "{output}"]

    def run(stop, filter="letkf"):
        time = {"start": "2020-01-01", "stop": stop, "step": "1d"}
        return da.run_cycle(words, members, rows, filter, time=time, folder="job", baselines=["no_da"])

    run("2020-01-02")
    first = Path("job/cycles/2020-01-02T000000/cycle.json").read_text()
    metrics = da.summarise(run("2020-01-03"))
    assert Path("job/cycles/2020-01-02T000000/cycle.json").read_text() == first
    assert metrics["baselines"]["no_da"]["rmse"]["analysis"]["a"]["mean"] == pytest.approx(0.5 - 0.26)
    assert metrics["rmse"]["analysis"]["a"]["mean"] < 0.01
    with pytest.raises(da.InputError, match=r"different config \(filter"):
        run("2020-01-03", "etkf")


def test_a_window_of_real_observations_equals_the_twins():
    twin = da.Twin(da.Lorenz96(), da.Observing(every=1, std=1), 12, members=10, runs=1, window=3)
    filter = da.ETKF(localisation=da.Localisation(4), iterations=2)
    expected = da.run_twin(twin, filter)
    values = expected["observation"].values.reshape(12, 40)
    series = [da.Observations(step, own, 1.0) for step, own in enumerate(values, 1)]
    results = da.run_cycle(twin.model, 10, series, filter, window=3)
    np.testing.assert_allclose(results["analysis"], expected["analysis"], atol=1e-9)
    assert (results["scores"].sel(score="rmse").diff("stage") < 0).all()


def test_a_twin_screens_withholds_merges_and_keeps_diagnostics():
    twin = da.Twin(da.Lorenz96(), da.Observing([0, 0, 5, 5], std=1, every=1), 6, members=10, runs=2)
    plain = da.run_twin(twin, "etkf")
    np.testing.assert_allclose(da.run_twin(twin, "etkf", superobservations=True)["analysis"], plain["analysis"])
    with pytest.warns(RuntimeWarning, match="quality control rejected"):
        results = da.run_twin(twin, "etkf", withhold=0.3, quality={"sigma": 0.8}, diagnostics="rows")
    rows = pd.concat(map(pd.read_csv, sorted(Path("rows").iterdir())))
    assert set(rows["status"]) == {"used", "withheld", "rejected as an outlier"}
    assert (rows["status"] == "rejected as an outlier").sum() == results["rejected"][0].sum()
    means = results["analysis"][0].mean("member").values[:, [0, 0, 5, 5]]
    np.testing.assert_allclose(rows["posterior_mean"], means.ravel(), rtol=1e-6)

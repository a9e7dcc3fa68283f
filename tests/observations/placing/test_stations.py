"""Rows find their stations by label, and a memory follows the stations through a changing network."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import latentda as da

NAMES = ["KSEA", "Zürich", "007", "7"]
NUMBERS = [6290, 6270, 6280, 6260]
MEANS = np.array([10.0, 20, 30, 40])
NOISE = np.random.default_rng(0).normal(size=(12, 4))
NOISE -= NOISE.mean(0)
ID = {"cf_role": "timeseries_id"}
LOCAL = {"name": "letkf", "adaptive_inflation": True, "localisation": {"half_width": 0.2}}


def network(dim="station", places=True, name="t", **labels):
    """Return four stations whose means are 10 to 40. The second and the third share a place."""
    lat, lon = (dim, [50.0, 51, 51, 53], {"units": "degrees_north"}), (dim, [5.0, 7, 7, 8], {"units": "degrees_east"})
    return xr.Dataset({name: (("member", dim), MEANS + NOISE)}, labels | ({"lat": lat, "lon": lon} if places else {}))


def table(**columns):
    return pd.DataFrame({"variable": "t", "value": 25.0, "error_std": 20.0} | columns)


def placed(prior, rows, **observed):
    return da.assimilate(prior, rows, observed=observed, dry_run=True).feedback


@pytest.mark.parametrize(
    ("prior", "column", "labels"),
    [
        (network(station=NAMES), "station", NAMES),
        (network(station=NUMBERS), "station", NUMBERS),
        (network(station=["4", "3", "1", "2"]), "station", [4, 3, 1, 2]),
        (network(station=np.char.encode(NAMES)), "station", NAMES),
        (network("n", platform=("n", np.char.encode(NAMES), ID)), "station_id", NAMES),
        (network(station=range(4), station_name=("station", NAMES)), "station", NAMES),
        (network("well", well=["1.1", "1.10", "1", "10"], places=False), "well", ["1.1", "1.10", "1", "10"]),
        (network("lake", lake=NUMBERS), "lake", NUMBERS),
    ],
)
def test_a_row_finds_its_station_by_label(tmp_path, prior, column, labels):
    rows = table(**{column: labels[::-1]})
    prior.to_netcdf(tmp_path / "prior.nc")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    for feedback in (placed(prior, rows), placed(tmp_path / "prior.nc", tmp_path / "rows.csv")):
        np.testing.assert_allclose(feedback["prior_mean"], MEANS[::-1])
        assert feedback["station"].tolist() == list(map(str, labels[::-1]))


def test_a_station_that_the_prior_lacks_is_not_its_neighbour():
    prior = network(station=NUMBERS)
    rows = table(station=[6273, 6280, np.nan], lat=[51.0, 51.02, 53], lon=[7.0, 7, 8])
    with pytest.warns(RuntimeWarning, match="no station 6273"):
        feedback = placed(prior, rows)
    assert feedback["status"].tolist() == ["of a station that the prior lacks", "used", "used"]
    np.testing.assert_allclose(feedback["prior_mean"], [np.nan, 30, 40])
    assert placed(prior, rows, coordinates={"station": None})["status"].tolist() == ["used"] * 3
    with pytest.warns(RuntimeWarning, match="no station 6273"):
        assert placed(prior.isel(station=[2]), rows[:2])["status"].tolist() == feedback["status"].tolist()[:2]
    with pytest.warns(RuntimeWarning, match="far from the station"):
        assert placed(prior, table(station=[6290], lat=53.0, lon=8.0))["prior_mean"].item() == pytest.approx(10)


def test_labels_that_are_ambiguous_or_differ_between_members_are_refused():
    with pytest.raises(da.InputError, match="7 fits several stations"):
        placed(network(station=NAMES), table(station=[7]))
    members = [network(station=NAMES).isel(member=0), network(station=NAMES).isel(member=1, station=[0, 2, 1, 3])]
    with pytest.raises(da.InputError, match="in another order"):
        placed(members, table(station=["KSEA"]))


def test_a_product_and_a_mesh_may_list_the_stations_in_another_order():
    prior = network(station=NAMES)
    product = xr.Dataset({"t": ("station", [31.0, 11]), "id": ("station", ["007", "KSEA"], ID)})
    np.testing.assert_allclose(placed(prior, product, error_std=5.0)["prior_mean"], [30, 10])
    mesh = prior.drop_vars("t").isel(station=[3, 0, 1, 2])
    result = da.assimilate(prior.drop_vars(["lat", "lon"]), table(lat=[53.0], lon=8.0), mesh=mesh, dry_run=True)
    assert result.feedback["prior_mean"].item() == pytest.approx(40)


def test_a_row_with_only_a_shared_position_observes_the_stations_there_that_have_values():
    prior, rows = network(station=NAMES), table(lat=[51.0], lon=7.0)
    assert placed(prior, rows)["prior_mean"].item() == pytest.approx(25)
    prior["t"][:, 1] = np.nan
    assert placed(prior, rows)["prior_mean"].item() == pytest.approx(30)


@pytest.mark.parametrize("members", [4, 12])
def test_without_positions_neither_labels_nor_order_are_distances(members):
    prior = network(station=[1, 2, 500, 900], places=False).isel(member=slice(members))
    result = da.assimilate(prior, table(station=[2], value=21.0, error_std=1.0))
    values = prior["t"].values
    covariance = np.cov(values.T)[1]
    expected = covariance / (covariance[1] + 1) * (21 - values[:, 1].mean()) * (1 if members > 4 else np.eye(4)[1])
    np.testing.assert_allclose((result.posterior - prior)["t"].mean("member"), expected, atol=1e-5)


def test_the_memory_follows_stations_that_are_reordered_dropped_and_added(tmp_path):
    prior = network(station=NAMES).assign_coords(lat=("station", [50.0, 51, 52, 53], {"units": "degrees_north"}))
    rows = table(station=NAMES, value=MEANS + np.array([3, 0, 2, 0.5]), error_std=1.0)

    def analyse(stations, memory, **keys):
        return da.assimilate(prior.isel(station=stations), rows.iloc[stations], LOCAL, memory, **keys)

    first = analyse([0, 1, 2], None).memory
    expected = analyse([0, 1, 2], first).posterior["t"]
    analyse([3, 1], first, output=tmp_path / "second.nc", map=False)
    third = analyse([2, 3, 0], tmp_path / "second.memory.ckpt").posterior["t"]
    returned = {"station": ["KSEA", "007"]}
    np.testing.assert_allclose(third.sel(returned), expected.sel(returned), atol=1e-5)
    assert abs(analyse([2, 0], None).posterior["t"] - expected).max() > 1e-2


def test_the_memory_of_a_labelled_array_follows_its_columns():
    ensemble, values = pd.DataFrame(MEANS + NOISE, columns=NAMES), pd.Series(MEANS + np.array([3, 0, 2, 0.5]), NAMES)
    keys = {"error": 1.0, "filter": LOCAL, "state_positions": pd.Series(range(4), NAMES), "labels": True}
    memory = da.analyse(ensemble, values, statistics=True, **keys)[1]["memory"]
    turned = da.analyse(ensemble[NAMES[::-1]], values, memory=memory, **keys)
    np.testing.assert_allclose(turned[NAMES], da.analyse(ensemble, values, memory=memory, **keys), atol=1e-5)


def test_a_memory_is_used_or_else_warned_of():
    prior, rows = network(station=NAMES), table(station=NAMES, value=MEANS + 2, error_std=1.0)
    memory = da.assimilate(prior, rows, LOCAL).memory
    default = da.assimilate(prior, rows, LOCAL | {"adaptive_inflation": None}, memory)
    xr.testing.assert_allclose(default.posterior, da.assimilate(prior, rows, LOCAL, memory).posterior)
    with pytest.warns(RuntimeWarning, match="nothing of the memory.*inflation"):
        da.assimilate(prior, rows, LOCAL | {"adaptive_inflation": False}, memory)


@pytest.mark.parametrize("form", ["dated", "steps", "series"])
def test_a_cycled_function_finds_stations_by_label(form):
    model = da.FunctionModel(lambda x: x, lambda rng: rng.normal(size=4))
    rows = table(station=[6280, 6273], value=[31.0, 21], error_std=0.01, variable="state")
    keys = {"time": {"start": "2020-01-01", "stop": "2020-01-02", "step": "1d"}} if form == "dated" else {}
    observations = {
        "dated": rows.assign(time="2020-01-02"),
        "steps": rows.assign(step=1),
        "series": [da.Observations(1, rows.set_index("station")["value"], 0.01)],
    }[form]
    with pytest.warns(RuntimeWarning, match="no station .?6273"):
        results = da.run_cycle(model, network(name="state", station=NUMBERS), observations, "etkf", **keys)
    expected = MEANS + np.cov(NOISE.T)[2] / NOISE[:, 2].var(ddof=1)
    np.testing.assert_allclose(results["analysis"].values[0, -1].mean(0), expected, atol=1e-3)


def test_an_executable_may_change_its_network(tmp_path):
    prior = network(station=NAMES).isel(member=slice(3))
    for member in range(3):
        for day, stations in (("02", [3, 2, 0]), ("03", [1, 0])):
            prior.isel(member=member, station=stations).to_netcdf(tmp_path / f"{member}-2020-01-{day}.nc")
    script = tmp_path / "model.sh"
    script.write_text(f'cp {tmp_path}/$(expr $1 + 0)-$(echo $2 | cut -c1-10).nc "$3"')
    rows = table(station="KSEA", value=10.5, error_std=0.01, time=["2020-01-02", "2020-01-03"])
    command = ["sh", str(script), "{member}", "{stop}", "{output}"]
    time = {"start": "2020-01-01", "stop": "2020-01-03", "step": "1d"}
    da.run_cycle(command, prior, rows, LOCAL, time=time, folder=tmp_path / "job")
    last = xr.concat([xr.load_dataset(path) for path in sorted((tmp_path / "job/latest").glob("*.nc"))], "member")
    assert last["t"].sel(station="KSEA").mean().item() == pytest.approx(10.5, abs=0.01)
    with pytest.warns(RuntimeWarning, match="persistence is not scored at 2020-01-03"):
        results = da.run_cycle(command, prior, rows, LOCAL, time=time, folder=tmp_path / "leads", forecast={"lead": 1})
    scores = results["lead_scores"].sel(variable="t").squeeze()
    assert scores.sel(term="count").values.tolist() == [1, 0]
    miss = abs(prior["t"].sel(station="KSEA").mean().item() - 10.5)
    assert scores.sel(source="forecast", term="rmse") == pytest.approx(miss)


def test_a_day_of_a_real_network_needs_no_keys():
    path = Path(os.environ.get("LATENTDA_DATA", "absent")) / "real" / "northwest_ensemble.nc"
    if not path.is_file():
        pytest.skip("LATENTDA_DATA does not hold the real files")
    memory = None
    for index in (0, 1):
        day = xr.load_dataset(path).isel(time=index)
        values = day["obs"].to_series().dropna().sample(frac=1, random_state=0)
        rows = pd.DataFrame({"station": values.index, "variable": "t2m", "value": values.values, "error_std": 1.5})
        result = da.assimilate(day, rows, memory=memory)
        memory = result.memory
        expected = day["t2m"].mean("member").sel(station=rows["station"].to_numpy(str))
        np.testing.assert_allclose(result.feedback["prior_mean"], expected, rtol=1e-6)

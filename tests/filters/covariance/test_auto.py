"""`filter=auto`: what it chooses, and whether the error that it states is true."""

import logging
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import latentda as da
from latentda.commands.main import main
from latentda.filters.covariance import choice

SIDE = 24


def smooth(rng, count, length=3.0):
    fields = gaussian_filter(rng.normal(size=(count, SIDE, SIDE)), (0, length, length), mode="wrap")
    return fields / fields.std()


def on_grid(values, **attributes):
    lines = {name: (name, 10.0 * np.arange(SIDE), {"units": "km"}) for name in "yx"}
    return xr.Dataset({"t": (("member", "y", "x")[-values.ndim :], values, attributes)}, lines)


def observe(truth, rng, count=120, error=0.1, stated=None):
    y, x = np.unravel_index(rng.choice(SIDE**2, count, replace=False), (SIDE, SIDE))
    values = truth[y, x] + error * rng.normal(size=count)
    return pd.DataFrame({"variable": "t", "y": 10.0 * y, "x": 10.0 * x, "value": values, "error_std": stated or error})


def misses(result, truth):
    posterior = result.posterior["t"]
    return (posterior.mean("member") if "member" in posterior.dims else posterior).values - truth


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_good_members_keep_the_letkf_to_the_last_bit_and_the_log_says_why(rng, caplog):
    truth, *members = smooth(rng, 41)
    prior, rows = on_grid(np.array(members)), observe(truth, rng, error=0.3)
    with caplog.at_level(logging.INFO):
        result = da.assimilate(prior, rows)
    xr.testing.assert_equal(result.posterior, da.assimilate(prior, rows, "letkf").posterior)
    assert "The LETKF is used" in caplog.text and "no clear gain" in caplog.text
    assert list(result.covariance["term"]) == ["members"]
    np.testing.assert_allclose(result.error["t"], result.posterior["t"].std("member", ddof=1), rtol=1e-6)


def test_rows_that_share_a_smooth_error_do_not_take_the_letkf_from_good_members(rng):
    truth, shared, *members = smooth(rng, 42, 2.0)
    prior = on_grid(np.array(members)).expand_dims(category=[0, 1], axis=1)  # Categories get no terms of their own.
    rows = observe(truth + 0.3 * shared, rng, count=200, error=0.0, stated=0.3).assign(category=0)
    result = da.assimilate(prior, rows)
    xr.testing.assert_equal(result.posterior, da.assimilate(prior, rows, "letkf").posterior)
    fitted = da.assimilate(prior, rows, {"name": "auto", "covariance": {"always": True}})
    kept, forced = (rms(misses(one, truth)) / rms(one.error["t"]) for one in (result, fitted))
    assert kept < 2 and forced > 3


@pytest.mark.filterwarnings("ignore:χ²", "ignore:.*lie far from the prior")
def test_members_that_share_their_error_get_a_fitted_covariance_and_an_honest_spread(rng):
    truth = smooth(rng, 1)[0]
    prior, rows = on_grid(0.15 * smooth(rng, 8)), observe(truth, rng)
    result = da.assimilate(prior, rows)
    assert rms(misses(result, truth)) < 0.6 * rms(misses(da.assimilate(prior, rows, "letkf"), truth))
    spread = result.posterior["t"].std("member", ddof=1)
    np.testing.assert_allclose(result.error["t"], spread, rtol=1e-6)
    assert 0.8 < np.mean(np.abs(misses(result, truth)) < 1.645 * spread) < 0.99
    assert result.statistics["fitted_covariance"] == 1 and 0.3 < result.statistics["chi_squared"] < 2


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
@pytest.mark.filterwarnings("ignore:.*in percent")
def test_one_forecast_needs_no_archive_and_states_a_true_error_in_any_unit(rng, unit):
    truth = unit * smooth(rng, 1, 2.0)[0]
    result = da.assimilate(on_grid(0 * truth), observe(truth, rng, error=0.1 * unit), withhold=0.2)
    assert rms(misses(result, truth)) < 0.45 * unit
    assert 0.6 < rms(misses(result, truth) / result.error["t"]) < 1.3
    scores = result.scores.loc["t"]
    assert scores["spread"]["posterior"] < 0.6 * scores["spread"]["prior"] and scores["crps"]["posterior"] < 0.3 * unit
    assert pickle.loads(pickle.dumps(result)).error.equals(result.error)


def test_a_front_in_the_wrong_place_is_moved(rng):
    y, x = np.indices((SIDE, SIDE))
    forecast, truth = (np.tanh(1.5 * (x - 11 - shift - 3 * np.sin(y / 3))) for shift in (0, 0.6))
    result = da.assimilate(on_grid(forecast), observe(truth, rng, error=0.03))
    assert "fine displacement" in set(result.covariance["term"])
    assert rms(misses(result, truth)) < 0.45 * rms(forecast - truth)


@pytest.mark.parametrize("where", ["prior", "mesh", "named"])
def test_a_wrong_lapse_rate_is_corrected_from_the_elevation_or_a_named_covariate(rng, where):
    height = rng.uniform(0, 2000, (SIDE, SIDE))
    truth = 0.3 * smooth(rng, 1)[0] - height / 1000
    prior = on_grid(0 * truth).sortby("y", ascending=False)
    name = "albedo" if where == "named" else "HGT"
    beside = on_grid(height).rename(t=name).sortby("y", ascending=False)
    keys = {"mesh": beside} if where == "mesh" else {"covariates": ["albedo"]} if where == "named" else {}
    result = da.assimilate(prior if where == "mesh" else prior.merge(beside), observe(truth, rng), **keys)
    assert rms(result.posterior["t"].sortby("y").values - truth) < 0.15
    with pytest.raises(da.InputError, match="have no soil"):
        da.assimilate(prior, observe(truth, rng), covariates=["soil"])


def test_rain_is_analysed_in_logarithms_and_keeps_its_bound(rng):
    pattern, error = smooth(rng, 2)
    truth = np.exp(1.5 * pattern + 0.7 * error + 0.1 * rng.normal(size=pattern.shape))
    prior = on_grid(np.exp(1.5 * pattern), units="mm", standard_name="rainfall_amount")
    rows = observe(truth, rng, 200, error=1e-3, stated=0.05)
    result, linear = (da.assimilate(prior, rows, {"covariance": {"logarithms": one}}) for one in (True, False))
    assert "ln t" in set(result.covariance["variable"]) and result.posterior["t"].min() >= 0
    assert np.abs(misses(result, truth)).mean() < np.abs(misses(linear, truth)).mean()
    assert np.corrcoef(result.error["t"].values.ravel(), np.abs(misses(result, truth)).ravel())[0, 1] > 0.5


@pytest.mark.parametrize("wrong", [4, 20])
def test_wrong_rows_spoil_neither_the_fit_nor_the_analysis(rng, wrong):
    truth = smooth(rng, 1)[0]
    clean = observe(truth, rng, 200)
    spoilt = clean.assign(value=clean["value"] + 3 * (np.arange(200) < wrong))
    results = [
        da.assimilate(on_grid(0 * truth), rows, errors=kind)
        for rows, kind in ((clean, "robust"), (spoilt, "robust"), (spoilt, "stated"))
    ]
    sound, robust, trusting = (rms(misses(one, truth)) for one in results)
    assert robust < 1.3 * sound and robust < 0.7 * trusting and results[1].statistics["outliers"] >= wrong


@pytest.mark.filterwarnings("ignore:.*rejected as impossible")
def test_one_forecast_rejects_a_fill_value_and_a_wrong_unit(rng):
    truth, forecast = 10 + smooth(rng, 2)
    rows = observe(truth, rng, error=0.5)
    result = da.assimilate(on_grid(forecast), rows.assign(value=np.r_[99, rows["value"][1:]]))
    assert result.statistics["rejected"] == 1 and rms(misses(result, truth)) < 0.5
    with pytest.raises(da.InputError, match="kelvin"):
        da.assimilate(on_grid(forecast), rows.assign(value=rows["value"] + 273.15))


def test_a_dense_product_with_correlated_errors_does_not_collapse_the_spread(rng):
    truth, *members = smooth(rng, 25, 4.0)
    rows = observe(truth + 0.5 * smooth(rng, 1, 1.5)[0], rng, SIDE**2, error=0.05, stated=0.5)
    result = da.assimilate(on_grid(np.array(members)), rows)
    assert "shared errors" in set(result.covariance["term"])
    assert rms(result.error["t"]) > 0.6 * rms(misses(result, truth))


def test_named_stations_share_no_error_however_well_they_agree(rng):
    truth, forecast = smooth(rng, 2, 4.0)
    rows = observe(truth, rng, SIDE**2 // 2, error=0.05, stated=0.5).assign(site=np.arange(SIDE**2 // 2))
    unnamed, named = (da.assimilate(on_grid(forecast), rows, observed=keys) for keys in ({}, {"station": "site"}))
    assert "shared errors" in set(unnamed.covariance["term"]) - set(named.covariance["term"])


def test_an_unobserved_variable_follows_the_members_and_the_abyss_is_left_alone(rng):
    truth = smooth(rng, 1)[0]
    members = 0.3 * smooth(rng, 12)
    layered = np.stack([members, *(0.01 * smooth(rng, 12) for _ in range(7))], 1)
    prior = on_grid(2 * members).rename(t="s").assign(t=(("member", "depth", "y", "x"), layered))
    prior = prior.assign_coords(depth=("depth", 100.0 * np.arange(8), {"units": "m", "positive": "down"}))
    prior["s"][:, 0, 0] = 5.0  # A boundary value.
    rows = observe(truth, rng).assign(depth=0.0)
    result = da.assimilate(prior, rows, {"covariance": {"always": True}}, variables=["t", "s"])
    increments = (result.posterior - prior).mean("member")
    assert rms(increments["t"][0] + members.mean(0) - truth) < 0.3 and np.abs(increments["t"][-1]).max() < 0.03
    assert result.error["t"][-1].max() < 0.03 and (result.posterior["s"][:, 0, 0] == 5).all()
    assert np.corrcoef(increments["s"].values.ravel(), increments["t"][0].values.ravel())[0, 1] > 0.5


@pytest.mark.parametrize(("members", "archived"), [(1, False), (1, True), (5, False)])
def test_tiles_give_what_the_whole_state_does(rng, members, archived):
    truth = smooth(rng, 1)[0]
    values = 0.2 * smooth(rng, members)
    values[:, :5, :7] = np.nan
    on_grid(values).to_netcdf("prior.nc")
    keys = {"anomalies": on_grid(smooth(rng, 12) + values[:1] * 0)} if archived else {}
    rows, filter = observe(truth, rng), {"covariance": {"always": True}}
    whole, tiled = (da.assimilate("prior.nc", rows, filter, tiles={"size": size}, **keys) for size in (None, 10))
    xr.testing.assert_allclose(whole.posterior, tiled.posterior, atol=1e-8)
    xr.testing.assert_allclose(whole.error, tiled.error, atol=1e-6)
    pd.testing.assert_frame_equal(whole.feedback, tiled.feedback, atol=1e-6)
    assert ("archive" in set(whole.covariance["term"])) == archived and whole.error["t"].isnull().sum() == 35


def test_too_few_rows_give_the_letkf_or_a_refusal_unless_the_memory_has_a_fit(rng):
    truth = smooth(rng, 1)[0]
    few = observe(truth, rng, 4)
    assert da.assimilate(on_grid(smooth(rng, 8)), few).statistics["fitted_covariance"] == 0
    with pytest.raises(da.InputError, match="needs rows at 10 places or more, and there are 4"):
        da.assimilate(on_grid(0 * truth), pd.concat([few.assign(value=few["value"] + 0.01 * k) for k in range(4)]))
    cast = pd.concat([few[:1].assign(depth=depth) for depth in range(12)])
    with pytest.raises(da.InputError, match="there are 1"):
        da.assimilate(on_grid(0 * truth).expand_dims(depth=np.arange(12.0)), cast)
    da.assimilate(on_grid(0 * truth), observe(truth, rng), output="first.nc", map=False)
    later = da.assimilate(on_grid(0 * truth), few, memory="first.memory.ckpt")
    assert np.abs(later.feedback["posterior_mean"] - few["value"]).max() < 0.1


def test_a_fit_that_fails_falls_back_and_is_counted(rng, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("no root")

    monkeypatch.setattr(choice, "fit_covariance", fail)
    truth, *members = smooth(rng, 9)
    with pytest.warns(RuntimeWarning, match="failed_covariance_fit"):
        assert da.assimilate(on_grid(np.array(members)), observe(truth, rng)).statistics["failed_covariance_fit"]
    with pytest.raises(da.InputError, match="the fit of a covariance failed: no root"):
        da.assimilate(on_grid(members[0]), observe(truth, rng))
    twin = da.Twin(da.Lorenz96(), da.Observing(std=1, every=1), steps=3, members=10, runs=1)
    assert da.summarise(da.run_twin(twin, "auto"))["faults"]["failed_covariance_fit"] == 3


def test_one_member_follows_turbulence_with_no_archive():
    observing = da.Observing(every=6, samples=[{"variables": ["vorticity"], "count": 128, "std": 1.0}])
    scores = da.summarise(da.run_twin(da.Twin(da.Kolmogorov(), observing, 300, 180, members=1, runs=1), "auto"))
    error, spread = (scores[kind]["analysis"]["state"]["mean"] for kind in ("rmse", "spread"))
    assert error < 1.0 and 0.7 < spread / error < 1.4


def test_the_command_writes_the_error_beside_the_analysis_and_prints_the_terms(rng, capsys):
    truth = smooth(rng, 1)[0]
    forecast = (
        on_grid(0 * truth, units="K").expand_dims(time=pd.to_datetime(["2020-01-01"])).transpose("x", "time", "y")
    )
    forecast.sortby("y", ascending=False).to_netcdf("forecast.nc")
    rows = observe(truth, rng)
    rows[rows["y"] < 100].to_csv("obs.csv", index=False)
    main(["analyse", "ensemble=forecast.nc", "observations=obs.csv", "output=analysis.nc"])
    error = xr.load_dataset("analysis.error.nc")["t"]
    assert error.dims == ("x", "time", "y") and error.units == "K" and error["time"].equals(forecast["time"])
    assert error.sel(y=slice(90, 0)).mean() < 0.4 * error.sel(y=slice(None, 170)).mean()
    assert "long distance" in capsys.readouterr().out and Path("analysis.png").is_file()


@pytest.mark.parametrize("from_file", [False, True])
def test_every_time_of_a_file_takes_its_own_rows(rng, from_file):
    truths, dates = smooth(rng, 4), pd.to_datetime(["2020-01-03", "2020-01-01", "2020-01-02", "2020-01-04"])
    prior = xr.concat([on_grid(0 * one) for one in truths], pd.Index(dates, name="time"))
    rows = pd.concat([observe(truths[k], rng).assign(time=dates[k] + pd.Timedelta(hours=5)) for k in range(3)])
    prior.to_netcdf("prior.nc")
    keys = {"state": {"time_index": "all"}, "withhold": 0.1, "map": False}
    result = da.assimilate("prior.nc" if from_file else prior, rows, output="all.nc", **keys)
    for posterior, error in (result.posterior, result.error), map(xr.load_dataset, ("all.nc", "all.error.nc")):
        assert rms(posterior["t"][:3].values - truths[:3]) < 0.3 and not posterior["t"][3].any()
        assert error["t"][:3].notnull().all() and error["t"][3].isnull().all()
    assert len(pd.read_csv("all.diagnostics.csv")) == 360 and result.covariance["date"].nunique() == 3
    assert result.scores["count"].iloc[0] == (result.feedback["status"] == "withheld").sum()
    product = prior.copy(data={"t": truths}).sortby("time").isel(x=slice(None, None, 3))
    gridded = da.assimilate(prior, product, observed={"error_std": 0.05}, **keys)
    assert rms(gridded.posterior["t"].values - truths) < 0.2
    with pytest.raises(da.InputError, match="has no times"):
        da.assimilate(prior, rows.drop(columns="time"), **keys)


def test_enoi_states_the_kalman_spread_and_leaves_out_the_image_that_it_assimilates(rng):
    history = on_grid(smooth(rng, 30) + 0.1 * rng.normal(size=(30, SIDE, SIDE)))
    forecast, rows = history.mean("member"), observe(history["t"].values[3], rng, error=0.0, stated=0.1)
    for keys in {}, {"tiles": {"above_mb": 0}}:
        [row] = da.assimilate(forecast, rows[:1], "enoi", anomalies=history, **keys).feedback.itertuples()
        assert row.posterior_spread == pytest.approx((row.prior_spread**-2 + 100) ** -0.5, rel=0.01)
    with pytest.warns(RuntimeWarning, match="1 of the anomalies' samples hold the observations"):
        assert rms(da.assimilate(forecast, rows, "enoi", anomalies=history).feedback["residual"]) > 0.1


@pytest.mark.parametrize("slope", [0.0, 1.0, -0.3])
def test_a_level_with_no_rows_follows_the_observed_one_as_the_members_do(rng, slope):
    surface, own = smooth(rng, 9), smooth(rng, 9)
    truth, *members = np.stack([surface] * 7 + [slope * surface + (0.02 if slope else 1) * own], 1)
    depth = "depth", 10.0 * 2 ** np.arange(8), {"units": "m", "positive": "down"}
    prior = on_grid(surface[1:]).assign_coords(depth=depth).assign(t=(("member", "depth", "y", "x"), members))
    result = da.assimilate(prior, observe(truth[0], rng).assign(depth=10.0), {"covariance": {"always": True}})
    left = rms(misses(result, truth)[-1]) / rms((np.mean(members, 0) - truth)[-1])
    assert left < 0.3 if slope else left == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("output", [None, "posterior"])
def test_the_error_of_members_in_pieces_covers_the_whole_domain(rng, output):
    truth, *members = smooth(rng, 5)
    for number, member in enumerate(members):
        Path(f"mem{number}").mkdir()
        for piece, start in enumerate((0, SIDE // 2)):
            layout = {"DOMAIN_number_total": 2, "DOMAIN_size_global": [SIDE, SIDE]}
            part = on_grid(member).isel(x=slice(start, start + SIDE // 2))
            part.assign_attrs(layout, DOMAIN_position_first=[start + 1, 1]).to_netcdf(f"mem{number}/r_000{piece}.nc")
    rows = observe(truth, rng)
    in_pieces = da.assimilate("mem*/r_*.nc", rows, output=output, map=False)
    whole = da.assimilate(on_grid(np.array(members)), rows)
    np.testing.assert_allclose(in_pieces.error["t"], whole.error["t"], rtol=1e-4)

"""Quality control lets the weather in, and still keeps out what is wrong."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import analyse, diagnostics, noise, table

import latentda as da

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
RNG = np.random.default_rng(0)
PRIOR = xr.Dataset(
    {"t": (("member", "x"), 20 + 0.7 * RNG.normal(size=(16, 60)), {"units": "degC"})}, {"x": np.arange(60.0)}
)
CALM = pd.DataFrame({"variable": "t", "x": np.arange(60.0), "value": 20 + 0.3 * RNG.normal(size=60), "error_std": 0.5})


def rejected(rows, **keys):
    feedback = da.assimilate(PRIOR, rows, **keys).feedback
    return list(feedback["x"][feedback["status"] != "used"])


@pytest.mark.parametrize(("drop", "quality"), [(5, {"sigma": 3}), (12, {})])
def test_a_storm_is_kept_and_a_lone_fault_is_not(drop, quality):
    values = CALM["value"] - drop * CALM["x"].between(0, 14) - drop * CALM["x"].isin([7, 40])
    assert rejected(CALM.assign(value=values), quality=quality) == [7, 40]


def test_a_station_does_not_confirm_itself():
    stuck = CALM.iloc[[30] * 9].assign(value=30 + 0.1 * np.arange(9), x=30.2, id=99)
    rows = pd.concat([CALM.assign(id=np.arange(60)), stuck])
    assert rejected(rows, observed={"station": "id"}) == [30.2] * 9


@pytest.mark.parametrize(
    ("factor", "offset", "cause"),
    [(1, 273.15, "kelvin"), (1.8, 32, "°F"), (100, 0, "times the prior"), (3.6, 0, "units")],
)
def test_a_file_in_the_wrong_unit_is_caught_though_its_rows_agree(factor, offset, cause):
    with pytest.raises(da.InputError, match=f"rejects 60 of 60.*{cause}"):
        da.assimilate(PRIOR, CALM.assign(value=factor * CALM["value"] + offset), quality={"sigma": 3})


def test_a_cycled_run_follows_a_front_and_goes_on_past_a_window_in_kelvin():
    model = da.FunctionModel(lambda x: x, lambda rng: 25 + rng.normal(size=1), noise=0.6, vectorised=True)
    truth = np.array([25, 25, 25 + 273.15, 25, 15, 15, 15 + 273.15])
    noise = 0.5 * np.random.default_rng(1).normal(size=(7, 50))
    series = [da.Observations(step, truth[step] + noise[step], 0.5, [0] * 50) for step in range(7)]
    with pytest.warns(RuntimeWarning, match="step 2: quality control rejects 50 of 50.*kelvin"):
        results = da.run_cycle(model, 32, series, da.ETKF(), quality=da.QualityControl(sigma=3))
    np.testing.assert_allclose(results["analysis"][0].mean(("member", "state")), truth % 273.15, atol=0.4)


SST = xr.Dataset({"sst": (("member", "y", "x"), 10 + 4 * noise(20, 1, 1) + noise(20, 4, 4), {"units": "degC"})})


def test_gross_values_are_rejected_row_by_row_and_a_wrong_file_is_refused(capsys):
    good = "variable,x,y,value,error_std", "sst,0,0,12.5,0.3", "sst,1,1,11,0.3"
    table(*good)
    clean = analyse(prior=SST)
    table(*good, "sst,2,2,-999,0.3", "sst,3,3,285,0.3")
    xr.testing.assert_equal(analyse(), clean)
    assert "row 4: sst -999 ± 0.3 is rejected" in capsys.readouterr().out
    for value, cause in (("285", "kelvin"), ("-999", "fill value")):
        table(good[0], *(f"sst,{x},0,{value},0.3" for x in range(3)))
        with pytest.raises(SystemExit, match=f"rejects 3 of 3.*{cause}"):
            analyse()


def test_outliers_are_rejected_or_weakened_on_request():
    table("variable,x,y,value,error_std", "sst,0,0,12.5,0.3", "sst,1,1,12.5,0.3", "sst,2,2,15,0.3")
    for settings, status in (([], "used"), (["quality.sigma=3"], "rejected as an outlier")):
        analyse(*settings, prior=SST)
        assert diagnostics()["status"].tolist() == ["used", "used", status]
    analyse("quality.sigma=3", "quality.inflate=true")
    row = diagnostics().iloc[2]
    assert (row["value"] - row["prior_mean"]) / np.hypot(row["error_std"], row["prior_spread"]) == pytest.approx(
        3, 1e-4
    )

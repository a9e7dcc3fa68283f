import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import ROOT, command, fingerprint, ice, kalman, refusal

import latentda as da
from latentda.verification.scorer import crps

TRAIN = ["train", "data=history.nc", "variables=[ice_conc]", "bounds=[0,1]", "logger=none", "trainer.progress=false"]
ANALYSE = ["analyse", "ensemble=prior.nc", "observations=obs.csv", "output=out.nc", "map=false", "overwrite=true"]
LATENT = ["filter=latent_letkf", "checkpoint=ice.ckpt"]
PACKED = {"dtype": "uint8", "scale_factor": 0.004, "_FillValue": 255}
PRIOR, TRUTH = ice(12, "member", 1), ice(1, "time", 3).isel(time=0)
TABLE = TRUTH["ice_conc"][7::3, ::4].to_dataframe("value").reset_index().assign(variable="ice_conc", error_std=0.05)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    ice(100, "time").to_netcdf(folder / "history.nc")
    command(
        *TRAIN,
        f"data={folder}/history.nc",
        f"output={folder}/ice.ckpt",
        "fit.epochs=15",
        "convolution.width=16",
        f"hydra.run.dir={folder}",
    )
    return folder / "ice.ckpt"


@pytest.fixture(autouse=True)
def inputs(private_folders, checkpoint):
    shutil.copy(checkpoint, "ice.ckpt")
    PRIOR.to_netcdf("prior.nc")
    TABLE.drop(columns=["lat", "lon"]).to_csv("obs.csv", index=False)


def analysed(*arguments):
    command(*ANALYSE, *arguments)
    return xr.load_dataset("out.nc")


def test_the_latent_filter_keeps_the_bounds_and_everything_else(capsys):
    before = fingerprint(".")
    result = analysed(*LATENT, "map=true")
    values, ocean = result["ice_conc"].values, TRUTH["ice_conc"].notnull().values
    assert np.nanmin(values) == 0 and np.nanmax(values) == 1
    assert np.array_equal(np.isnan(values), PRIOR["ice_conc"].isnull())
    xr.testing.assert_identical(result.assign(ice_conc=PRIOR["ice_conc"]), PRIOR)
    scores = [
        crps(one[:, ocean], TRUTH["ice_conc"].values[ocean], 0).mean() for one in (PRIOR["ice_conc"].values, values)
    ]
    assert scores[1] < 0.6 * scores[0]
    assert before.items() < fingerprint(".").items() and Path("out.png").exists()
    assert "posterior" in capsys.readouterr().out


def test_the_etkf_from_files_is_the_kalman_filter_and_keeps_the_bounds():
    ocean = TRUTH["ice_conc"].notnull().values
    cells = (ocean.cumsum().reshape(ocean.shape) - 1)[7::3, ::4].ravel()
    mean, _ = kalman(
        PRIOR["ice_conc"].values[:, ocean],
        np.eye(ocean.sum())[cells],
        0.05**2 * np.eye(len(cells)),
        TABLE["value"].values,
    )
    free = analysed("filter=etkf_plain", "bounds=false")["ice_conc"]
    np.testing.assert_allclose(free.values[:, ocean].mean(0), mean, atol=1e-9)
    assert free.min() < 0
    xr.testing.assert_allclose(analysed("filter=etkf_plain")["ice_conc"], free.clip(0, 1))


@pytest.mark.parametrize("filter", [["filter=letkf"], LATENT, [*LATENT, "filter.finetune.epochs=2"]])
def test_cells_out_of_reach_come_back_bit_for_bit(filter):
    Path("obs.csv").write_text("variable,x,y,value,error_std\nice_conc,-100,225,0.9,0.05\n")
    result = analysed(*filter, "filter.localisation.half_width=100")["ice_conc"]
    xr.testing.assert_equal(result.sel(x=slice(100, None)), PRIOR["ice_conc"].sel(x=slice(100, None)))
    assert abs(result.sel(x=-100, y=225).mean() - 0.9) < 0.1


def test_skewed_errors_are_debiased():
    plain = analysed(*LATENT)["ice_conc"]
    TABLE.assign(skewness=12, value=TABLE["value"] + 0.096686 / 2).to_csv("obs.csv", index=False)
    xr.testing.assert_allclose(analysed(*LATENT)["ice_conc"], plain, atol=1e-4)


def flagged(prior):
    codes = (prior["ice_conc"] * 250).round().fillna(254).astype("uint8")
    return prior.assign(
        ice_conc=codes.assign_attrs(units="1", scale_factor=0.004, valid_range=np.array([0, 250], "uint8"))
    )


@pytest.mark.parametrize("filter", [["filter=letkf"], LATENT])
@pytest.mark.parametrize(
    ("change", "options", "tolerance"),
    [
        (lambda prior: prior, {"format": "NETCDF3_CLASSIC"}, 0),
        (lambda prior: prior, {"encoding": {"ice_conc": {"_FillValue": -999.0}}}, 0),
        (lambda prior: prior, {"encoding": {"ice_conc": PACKED}}, 0.0021),
        (flagged, {}, 0.0021),
        (lambda prior: prior.transpose("x", "member", "y"), {}, 0),
        (lambda prior: prior.isel(y=slice(None, None, -1), x=slice(None, None, -1)), {}, 0),
        (lambda prior: prior.expand_dims(time=[5]), {}, 0),
    ],
)
def test_priors_as_people_save_them(filter, change, options, tolerance):
    filter = filter if filter == LATENT else [*filter, "bounds=[0,1]"]
    clean = analysed(*filter)["ice_conc"]
    change(PRIOR).to_netcdf("prior.nc", **options)
    result, prior = analysed(*filter), xr.load_dataset("prior.nc")
    xr.testing.assert_identical(result.drop_vars("ice_conc"), prior.drop_vars("ice_conc"))
    assert result["ice_conc"].dims == prior["ice_conc"].dims
    assert abs(result["ice_conc"] - clean).max() <= tolerance + 1e-6
    with netCDF4.Dataset("prior.nc") as old, netCDF4.Dataset("out.nc") as new:
        assert old.data_model == new.data_model
        assert np.array_equal(np.ma.getmaskarray(old["ice_conc"][:]), np.ma.getmaskarray(new["ice_conc"][:]))
        assert old["ice_conc"].dtype == new["ice_conc"].dtype


def test_one_file_per_member():
    clean = analysed(*LATENT)
    for member in range(12):
        Path(f"in/{member}").mkdir(parents=True)
        PRIOR.isel(member=member).to_netcdf(f"in/{member}/restart.nc")
    command(*ANALYSE, *LATENT, "ensemble=in/*/restart.nc", "output=out")
    for member in range(12):
        xr.testing.assert_allclose(xr.load_dataset(f"out/{member}/restart.nc"), clean.isel(member=member), atol=1e-5)


@pytest.mark.parametrize("turn", [0, 360])
def test_latitude_and_longitude_in_either_convention(turn):
    clean = analysed()
    TABLE.drop(columns=["x", "y"]).assign(lon=TABLE["lon"] % turn if turn else TABLE["lon"]).to_csv(
        "obs.csv", index=False
    )
    xr.testing.assert_equal(analysed(), clean)


def test_a_latitude_longitude_grid_localises_across_the_date_line():
    field = np.random.default_rng(0).normal(size=(8, 1, 1)) * np.ones((5, 36))
    xr.Dataset(
        {"sst": (("member", "lat", "lon"), field, {"units": "K"})},
        {"lat": np.arange(5.0), "lon": np.arange(0.0, 360, 10)},
    ).to_netcdf("prior.nc")
    Path("obs.csv").write_text("variable,lat,lon,value,error_std\nsst,2,-2,5,1\nsst,40,0,5,1\n")
    changed = (analysed("filter.localisation.half_width=8")["sst"] != field).any(["member", "lat"])
    assert changed["lon"][changed].values.tolist() == [0, 10, 350]


def test_unusable_rows_are_counted_and_skipped(capsys):
    clean, bad = (
        analysed(),
        "25,100,,ice_conc,0.05\n100,25,0.5,ice_conc,0.05\n9000,0,0.5,ice_conc,0.05\n0,-113,0.5,ice_conc,0.05\n",
    )
    header, _, rows = Path("obs.csv").read_text().partition("\n")
    Path("obs.csv").write_text(f"{header}\n{bad}{rows}")
    xr.testing.assert_equal(analysed(), clean)
    output = capsys.readouterr().out
    assert all(text in output for text in ("1 with NaN (rows 2)", "1 on land (rows 3)", "2 off the grid (rows 4, 5)"))
    for rows, filter in ((bad, LATENT), ("", LATENT), ("", [])):
        Path("obs.csv").write_text(f"{header}\n{rows}")
        analysed(*filter, "map=true")
        assert Path("out.nc").read_bytes() == Path("prior.nc").read_bytes()
        assert "no usable row" in capsys.readouterr().out


@pytest.mark.parametrize("values", [PRIOR["ice_conc"] - 3e-4, 0 * PRIOR["ice_conc"]])
def test_rounding_and_no_spread_at_a_bound_work(values):
    PRIOR.assign(ice_conc=values).to_netcdf("prior.nc")
    result = analysed(*LATENT)["ice_conc"]
    assert result.min() == 0 and result.count() == values.count()


def holed(prior):
    prior = prior.copy(deep=True)
    prior["ice_conc"][4, 10, 10] = np.nan
    return prior


@pytest.mark.parametrize(
    ("prior", "table", "message"),
    [
        (PRIOR, TABLE.assign(value=100 * TABLE["value"], error_std=5), r"obs.csv, row \d+: .*percent"),
        (PRIOR * 100, TABLE, "prior.nc: ice_conc .*percent"),
        (PRIOR.assign_coords(x=PRIOR["x"] + 25), TABLE, "prior.nc: the grid differs"),
        (PRIOR.isel(x=slice(1, None)), TABLE, "prior.nc: the grid differs.*shape"),
        (PRIOR.fillna(0), TABLE, "prior.nc: the land mask"),
        (PRIOR, TABLE.assign(error_std=0), "obs.csv, row 2: error_std"),
        (holed(PRIOR), TABLE, "prior.nc, member index 4: .*ice_conc is NaN"),
        (PRIOR.isel(member=0), TABLE, "'member' dimension"),
        (PRIOR.rename(ice_conc="aice"), TABLE, "no variable 'ice_conc'; it has aice"),
        (PRIOR, TABLE.assign(variable="snow"), "row 2: the variable 'snow'"),
        (PRIOR, TABLE.drop(columns=["x", "lat"]), "needs the columns"),
        (PRIOR, TABLE.assign(lat=TABLE["lat"] - 1), "row 2: .*disagree"),
    ],
)
def test_inconsistent_files_are_named(prior, table, message):
    prior.to_netcdf("prior.nc")
    table.to_csv("obs.csv", index=False)
    with pytest.raises(SystemExit, match=message):
        analysed(*LATENT)
    assert not Path("out.nc").exists()


def test_outputs_are_replaced_only_when_asked_and_inputs_never():
    Path("out.nc").write_text("precious")
    Path("link.nc").symlink_to("prior.nc")
    before = fingerprint(".")
    assert "overwrite=true" in refusal(*ANALYSE, "overwrite=false")
    assert "is an input" in refusal(*ANALYSE, "output=link.nc")
    assert "overwrite=true" in refusal(*TRAIN, "data=prior.nc", "output=ice.ckpt")
    assert "needs checkpoint" in refusal(*ANALYSE, "filter=latent_letkf")
    assert "choose from" in refusal(*ANALYSE, "filter=exact")
    assert fingerprint(".") == before


def test_a_history_on_disk_trains_like_one_in_memory(capsys):
    history = ice(14, "time")
    history["ice_conc"][2] = np.nan
    history.to_netcdf("history.nc")
    for name, memory in (("a", 0), ("b", 100)):
        both = ["variables=[ice_conc,thickness]", "bounds={ice_conc:[0,1],thickness:[0,null]}"]
        command(*TRAIN[:2], *TRAIN[4:], *both, f"output={name}.ckpt", f"memory_mb={memory}", "fit.epochs=2")
    torch.testing.assert_close(da.load_vae("a.ckpt").state_dict(), da.load_vae("b.ckpt").state_dict())
    assert "reconstruction RMSE" in capsys.readouterr().out
    thickness = analysed(*LATENT, "checkpoint=a.ckpt")["thickness"]
    assert thickness.min() == 0 and abs(thickness - PRIOR["thickness"]).max() > 0.1


def test_plain_vectors_use_the_perceptron():
    for name, dimension in (("history", "time"), ("prior", "member")):
        ice(60, dimension).isel(x=0, drop=True).drop_vars(["lat", "lon"]).rename(y="level").to_netcdf(f"{name}.nc")
    command(*TRAIN, "output=vector.ckpt")
    pd.DataFrame({"level": [225], "value": [0.8], "error_std": [0.02]}).to_csv("obs.csv", index=False)
    result = analysed(*LATENT, "checkpoint=vector.ckpt", "map=true")["ice_conc"]
    assert result.sel(level=225).mean() == pytest.approx(0.8, abs=0.05)
    assert (result.min(), result.max()) == (0, 1)


def test_the_example_makes_files_that_the_commands_read():
    subprocess.run([sys.executable, ROOT / "examples" / "synthetic_ice.py", "demo"], check=True)
    command(*TRAIN, "data=demo/history.nc", "output=demo/ice.ckpt", "fit.epochs=2")
    result = analysed(*LATENT, "ensemble=demo/prior.nc", "observations=demo/obs.csv", "checkpoint=demo/ice.ckpt")
    truth, prior = (xr.load_dataset(f"demo/{name}.nc") for name in ("truth", "prior"))
    errors = [abs(one.mean("member") - truth)["ice_conc"].mean() for one in (prior, result)]
    assert errors[1] < errors[0] / 2

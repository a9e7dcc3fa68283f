import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import analyse, assert_restartable, changed, diagnostics, noise, restarts, table
from helpers import ROOT, command

CICE = ["state=cice", "ensemble=mem*/iced.nc", "output=post"]
QUIET = ["fit.epochs=3", "logger=none", "trainer.progress=false"]


def stacked(pattern):
    return xr.concat([xr.load_dataset(path) for path in sorted(Path().glob(pattern))], "member")


@pytest.mark.parametrize("filter", ["letkf", "etkf", "logit_letkf", "latent_letkf", "single_clima", "particle"])
def test_every_filter_gives_restarts_that_cice_could_hold(filter, capsys):
    restarts({"ni": 3})
    checkpoint = ["checkpoint=vae.ckpt"] if filter in ("latent_letkf", "single_clima") else []
    if checkpoint:
        command("train", "state=cice", "data=mem*/iced.nc", "output=vae.ckpt", *QUIET)
    table("variable,ni,value,error_std", "concentration,0,1.0,0.02", "thickness,0,0.8,0.1", "snow_depth,1,0.01,0.02")
    analyse(*CICE, f"filter={filter}", *checkpoint)
    for path in Path("post").glob("mem*/iced.nc"):
        assert_restartable(path)
        assert "sst" not in changed(path.relative_to("post"), path)
    assert "cells touched" in capsys.readouterr().out


def test_columns_are_independent_and_quantities_are_what_they_say():
    restarts({"ni": 3})
    rows = [f"{name},1,0.7,0.05" for name in ("concentration", "thickness", "volume", "snow_depth", "mass")]
    table("variable,ni,value,error_std", *rows)
    analyse(*CICE, "state.quantities.mass={sum:{vicen:0.917,vsnon:0.33}}", "quality.gross=false")
    assert not any(where[:, [0, 2]].any() for where in changed("mem00/iced.nc", "post/mem00/iced.nc").values())
    for stage, pattern in (("prior", "mem*/iced.nc"), ("posterior", "post/mem*/iced.nc")):
        area, volume, snow = stacked(pattern)[["aicen", "vicen", "vsnon"]].isel(ni=1).sum("ncat").to_dataarray().values
        covered = np.where(area > 0, area, np.inf)
        right = np.mean([area, volume / covered, volume, snow / covered, 0.917 * volume + 0.33 * snow], 1)
        np.testing.assert_allclose(diagnostics("post/analysis.diagnostics.csv")[f"{stage}_mean"], right, rtol=1e-6)


def test_a_grid_of_restarts_with_its_positions_and_land_in_a_grid_file():
    restarts({"nj": 4, "ni": 5})
    lat, lon = np.radians(np.meshgrid(70.0 + np.arange(4), 3.0 * np.arange(5), indexing="ij"))
    angles = {"tlat": lat, "tlon": lon, "ulat": lat + 0.009, "ulon": lon + 0.03}
    grid = xr.Dataset({name: (("ny", "nx"), values, {"units": "radians"}) for name, values in angles.items()})
    grid.assign(kmt=(("ny", "nx"), 30 * (np.indices((4, 5))[1] < 4))).to_netcdf("grid.nc")
    table("variable,lat,lon,value,error_std", "concentration,72,9,0.1,0.01", "thickness,72,12,1,0.1")
    analyse(*CICE, "mesh=grid.nc", "filter.localisation.half_width=0.3", "map=true")
    assert diagnostics("post/analysis.diagnostics.csv")["status"].tolist() == ["used", "on land"]
    before, after = stacked("mem*/iced.nc"), stacked("post/mem*/iced.nc")
    assert np.argwhere((before != after).to_dataarray().any(["variable", "member", "ncat"]).values).tolist() == [[2, 3]]
    created, removed = (before["aicen"] == 0) & (after["aicen"] > 0), (before["aicen"] > 0) & (after["aicen"] == 0)
    assert created.any() and removed.any()
    assert set(after["qice002"].values[created]) <= {-3e8, -2.85e8} and not after["sice002"].values[removed].any()
    assert (after["Tsfcn"].values[removed] == -1.8).all()


def test_a_copy_of_a_preset_serves_another_model(capsys):
    restarts({"ni": 3})
    shutil.copy(ROOT / "conf" / "state" / "cice.yaml", "mine.yaml")
    Path("mine.yaml").write_text(Path("mine.yaml").read_text().replace("limit: 1", "limit: 0.5"))
    table("variable,ni,value,error_std", "concentration,0,0.9,0.02")
    analyse(*CICE, "state=mine.yaml")
    assert stacked("post/mem*/iced.nc")["aicen"].sum("ncat").max() == pytest.approx(0.5)
    assert "are those your model's limits" in capsys.readouterr().out
    Path("mine.yaml").write_text(Path("mine.yaml").read_text().replace("upper: 10}", "upper: [1, 2, 3, 4]}"))
    with pytest.raises(SystemExit, match="4 limits, but vsnon has 5 categories"):
        analyse(*CICE, "state=mine.yaml")


def test_a_sum_that_passes_one_is_limited_in_float32():
    shares = np.random.default_rng(0).dirichlet(np.full(5, 0.3), 20) * 0.999
    table("variable,ncat,value,error_std", "a,1,0.9,0.02")
    prior = xr.Dataset({"a": (("member", "ncat"), shares.astype("f4"))})
    total = analyse("filter.inflation=3", prior=prior)["a"].astype(float).sum("ncat")
    assert 1 - 1e-5 < total.max() <= 1


def test_nextsimdg():
    area = (noise(8, 5, 5) - 0.4).clip(0)
    fields = {"cice": area, "hice": 2 * area, "hsnow": 0.1 * area * noise(8, 5, 5, seed=1)}
    prior = xr.Dataset({name: (("member", "y", "x"), values) for name, values in fields.items()})
    prior.to_netcdf("prior.nc", group="data")
    table("variable,x,y,value,error_std", "concentration,2,2,0.0,0.01")
    analyse("state=nextsimdg")
    result = xr.load_dataset("out.nc", group="data")
    assert ((result["cice"] == 0) == (result["hice"] == 0)).all() and not result["hsnow"].where(
        result["cice"] == 0, 0
    ).any()
    assert result["cice"][:, 2, 2].max() < 0.03

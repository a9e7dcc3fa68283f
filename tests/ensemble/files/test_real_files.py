"""Files as real models and satellites wrote them. Members are made by perturbing the values and keeping all else."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from files import analyse, assert_restartable, changed, diagnostics, real, table

MEMBERS = 8


def perturb(source, names, prepare=None):
    rng = np.random.default_rng(0)
    Path("in").mkdir()
    for member in range(MEMBERS):
        shutil.copyfile(source, f"in/{member}.nc")
        with netCDF4.Dataset(f"in/{member}.nc", "r+") as file:
            if prepare:
                prepare(file)
            for name in names:
                file[name][:] = file[name][:] * rng.uniform(0.9, 1, file[name].shape)


def read(path, name):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][:].astype(float), np.nan)


def arc(lat, lon, lat0, lon0):
    lat, lon, lat0, lon0 = map(np.radians, (lat, lon, lat0, lon0))
    return np.degrees(
        np.arccos(np.clip(np.sin(lat) * np.sin(lat0) + np.cos(lat) * np.cos(lat0) * np.cos(lon - lon0), -1, 1))
    )


def fill_cice(file):
    """That file is a header: its values, positions and mask are all missing."""
    lat, lon = np.meshgrid(np.linspace(-75, 85, 300), np.arange(360) + 0.5, indexing="ij")
    values = {
        "TLAT": lat,
        "TLON": lon,
        "ULAT": lat + 0.26,
        "ULON": lon + 0.5,
        "tmask": abs(lon - 20) > 5,
        "aice": 0.8,
        "uvel": 0.1,
    }
    for name, value in values.items():
        file[name][:] = np.broadcast_to(value, file[name].shape)


@pytest.mark.parametrize(
    ("pattern", "names", "positions", "near", "width", "extra"),
    [
        ("cmip/*.nc", ["simass"], ["latitude", "longitude"], (-66, -110), 1.5, ""),
        ("cice/*.nc", ["aice", "uvel"], ["TLAT", "TLON"], (70, 0.3), 1, ""),
        ("nextsimdg/*.nc", ["data/cice", "data/hice"], ["data/latitude", "data/longitude"], (89, 179), 0.7, ""),
        ("fesom/a_ice*.nc", ["a_ice"], ["lat", "lon"], (88, 170), 3, ""),
        ("wrf/*.nc", ["T2", "U", "V"], ["XLAT", "XLONG"], (25, -90), 0.2, ""),
        ("wrf/*.nc", ["QVAPOR"], ["XLAT", "XLONG"], (25, -90), 0.2, "bottom_top"),
    ],
)
def test_a_model_file_is_analysed_where_it_was_observed(pattern, names, positions, near, width, extra):
    perturb(real(pattern)[0], names, fill_cice if "cice/" in pattern else None)
    mesh = real("fesom/*mesh*")[0] if "fesom" in pattern else None
    lat, lon = (read(mesh or "in/0.nc", name) for name in positions)
    lat, lon = (lat[-1], lon[-1]) if lat.ndim == 3 else (lat, lon)

    def observed(folder):
        fields = np.stack([read(f"{folder}/{member}.nc", names[0]) for member in range(MEMBERS)])
        fields = fields if fields.ndim == lat.ndim + 1 else fields[:, -1]
        return fields[:, 3] if extra else fields

    prior = observed("in")
    cell = np.unravel_index(np.nanargmin(np.where(prior.std(0) > 0, arc(lat, lon, *near), np.nan)), lat.shape)
    spread = prior.std(0)[cell]
    value = prior.mean(0)[cell] - spread
    table(
        f"variable,lat,lon,value,error_std,{extra}",
        f"{names[0]},{lat[cell] - 0.01},{lon[cell] - 0.01},{value},{spread / 1e3},3",
    )
    settings = ["state=nextsimdg"] if "nextsim" in pattern else [f"variables=[{','.join(names)}]"]
    analyse(
        "ensemble=in",
        "output=post",
        f"filter.localisation.half_width={width}",
        f"mesh={mesh or 'null'}",
        "map=true",
        "observed.interpolation=nearest",
        *settings,
    )
    posterior = observed("post")
    assert abs(posterior[:, *cell] - value).max() < spread / 100
    assert set(changed("in/0.nc", "post/0.nc")) == set(names)
    moved, distance = (abs(posterior - prior) > 0).any(0), arc(lat, lon, lat[cell], lon[cell])
    assert moved[(distance < 1.8 * width) & (prior.std(0) > 0)].all() and not moved[distance > 2.01 * width].any()


def test_the_dart_observations_correct_the_icepack_restarts():
    members = real("icepack/mem*/*.nc")
    ensemble = f"ensemble={members[0].parents[1]}/mem*/*.nc"
    analyse("state=cice", ensemble, f"observations={real('icepack/obs_seq*')[0]}", "observed.at={ni:2}", "output=post")
    rows = diagnostics("post/analysis.diagnostics.csv").set_index("quantity")
    assert rows["status"].tolist() == ["used"] * 3 and "freeboard" in rows.index
    assert rows.loc["thickness", "posterior_mean"] > rows.loc["thickness", "prior_mean"] + 0.03
    for member in members:
        result = Path("post", member.parent.name, member.name)
        assert all(not where[:, [0, 1, 3]].any() for where in changed(member, result).values())
        with netCDF4.Dataset(result) as file:
            assert file["aicen"][:].sum(0).max() <= 1
        assert_restartable(result)


def test_the_satellite_file_corrects_past_winters():
    history = xr.load_dataset(real("barents*.nc")[0])
    winters = history.isel(time=history["time"].dt.month.isin([11, 12, 1])).tail(time=64)
    winters.drop_vars("time").rename_dims(time="member").to_netcdf("prior.nc")
    observed = ["observed.value=cdr_seaice_conc_monthly", "observed.variable=ice_conc", "observed.error_std=0.1"]
    analyse(f"observations={real('cdr/*.nc')[0]}", *observed, "withhold=0.2")
    scores = json.loads(Path("out.withheld.json").read_text())["scores"]
    assert scores["posterior"]["ice_conc"]["rmse"] < 0.3 * scores["prior"]["ice_conc"]["rmse"]

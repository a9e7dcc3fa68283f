"""Make small files, analyse them, and compare the result with netCDF4 alone."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import command

EDGES = np.array([0, 0.6445072, 1.391433, 2.470179, 4.567288, np.inf])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(0.3, 0.7, shape)


NORTH, EAST, DOWN = {"units": "degrees_north"}, {"units": "degrees_east"}, {"units": "m", "positive": "down"}
DEPTHS = np.array([5.0, 50, 100, 200, 400])
SHIFTS = np.linspace(-1, 1, 8)


def ocean(name="depth", levels=DEPTHS, attributes=DOWN):
    """`temp` has the mean 20 − depth / 100 + lon / 10, and `sst` that of the surface."""
    lat, lon = np.arange(70.0, 76), np.arange(6.0)
    surface = 20 + SHIFTS[:, None, None] + lon / 10 + np.zeros((6, 1))
    fields = {
        "temp": (("member", name, "lat", "lon"), surface[:, None] - DEPTHS[:, None, None] / 100, {"units": "degC"}),
        "sst": (("member", "lat", "lon"), surface, {"units": "degC"}),
    }
    return xr.Dataset(fields, {"lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST), name: (name, levels, attributes)})


def points(count=3, name="sst", **more):
    """Observations of 20 °C at 72° N, from 0° E on."""
    places = {"lat": ("obs", np.full(count, 72.0), NORTH), "lon": ("obs", np.arange(float(count)), EAST)}
    return xr.Dataset({name: ("obs", np.full(count, 20.0), {"units": "degC"}), **more}, places)


def observe(product, *settings, prior=None):
    """The diagnostics of a netCDF product, with an error of 1 unless the settings say otherwise."""
    if product is not None:
        product.to_netcdf("obs.nc")
    analyse("observations=obs.nc", "observed.error_std=1", *settings, prior=prior)
    return diagnostics()


def obs_seq(records, copies=("observation",), flags=("QC",)):
    """DART's `obs_seq.out`, from records of (copies and flags, lon, lat, vertical, its kind), all of type TEMP."""
    lines = [
        " obs_sequence",
        "obs_type_definitions",
        " 1",
        " 16 TEMP",
        f" num_copies: {len(copies)} num_qc: {len(flags)}",
    ]
    lines += [
        f" num_obs: {len(records)} max_num_obs: {len(records)}",
        *copies,
        *flags,
        f" first: 1 last: {len(records)}",
    ]
    for index, (numbers, lon, lat, vertical, kind) in enumerate(records, 1):
        place = f" {np.radians(lon)} {np.radians(lat)} {vertical} {kind}"
        lines += [f" OBS {index}", *(f" {one}" for one in numbers), " -1 -1 -1", "obdef", "loc3d", place]
        lines += ["kind", " 16", " 0 149750", " 0.25"]
    table(*lines, name="obs_seq.out")


def table(*lines, name="obs.csv"):
    Path(name).write_text("\n".join(lines) + "\n")


def analyse(*settings, prior=None):
    """The posterior `out.nc`, of `prior.nc` and `obs.csv` unless the settings say otherwise."""
    if prior is not None:
        prior.to_netcdf("prior.nc")
    usual = "ensemble=prior.nc", "observations=obs.csv", "output=out.nc", "map=false", "overwrite=true"
    command("analyse", *usual, *settings)
    return xr.load_dataset("out.nc", decode_times=False) if Path("out.nc").is_file() else None


def diagnostics(path="out.diagnostics.csv"):
    return pd.read_csv(path, low_memory=False)


def pinned(field, member="member"):
    """The index at which a nearly exact observation removed the spread."""
    spread = field.std(member).squeeze()
    return tuple(int(index) for index in np.unravel_index(np.nanargmin(spread.values), spread.shape))


def raw(path):
    """The structure of a file, and every variable's stored values."""
    structure, values = {}, {}

    def visit(group):
        sizes = {name: (len(dim), dim.isunlimited()) for name, dim in group.dimensions.items()}
        structure[group.path] = repr((group.data_model, sizes, group.__dict__))
        for name, variable in group.variables.items():
            variable.set_auto_maskandscale(False)
            key = f"{group.path}/{name}".lstrip("/")
            structure[key] = repr((variable.dtype, variable.dimensions, variable.__dict__, variable.filters()))
            values[key] = np.asarray(variable[...])
        for child in group.groups.values():
            visit(child)

    with netCDF4.Dataset(path) as file:
        visit(file)
    return structure, values


def changed(prior, posterior):
    """Where each variable's stored values differ, for those that do. All else must be the same."""
    (structure, before), (new_structure, after) = raw(prior), raw(posterior)
    assert structure == new_structure
    differences = {name: (before[name] != after[name]) & (before[name] == before[name]) for name in before}
    assert all(np.array_equal(after[name] != after[name], before[name] != before[name]) for name in before)
    return {name: where for name, where in differences.items() if where.any()}


def restarts(cells, members=12, seed=0):
    """Valid CICE restarts `mem*/iced.nc`, in which many categories are empty."""
    rng, dims = np.random.default_rng(seed), ("ncat", *cells)
    shape = (5, *cells.values())
    per_category = np.reshape(EDGES[:5], (5, *[1] * len(cells)))
    for member in range(members):
        shares = rng.uniform(size=shape) * (rng.uniform(size=shape) > 0.4)
        area = 0.99 * shares / np.maximum(shares.sum(0), 1)
        snow = area * rng.uniform(0, 0.3, shape) * (rng.uniform(size=shape) > 0.2)
        fields = {"aicen": area, "vicen": area * (per_category + rng.uniform(0.05, 0.6, shape)), "vsnon": snow}
        fields |= {"Tsfcn": np.where(area > 0, -15.0, -1.8), "qsno001": -1.2e8 * (snow > 0), "sst": noise(*shape)}
        fields |= {
            f"{name}00{k}": value * (area > 0) for name, value in (("qice", -3e8), ("sice", 3.0)) for k in (1, 2)
        }
        Path(f"mem{member:02d}").mkdir()
        restart = xr.Dataset({name: (dims, values) for name, values in fields.items()}, attrs={"istep1": 24})
        restart.to_netcdf(f"mem{member:02d}/iced.nc", format="NETCDF3_CLASSIC")


def assert_restartable(path):
    with netCDF4.Dataset(path) as file:
        area, volume, snow = (file[name][:].data for name in ("aicen", "vicen", "vsnon"))
        icy, edges = area > 0, EDGES.reshape(-1, *[1] * (area.ndim - 1))
        assert min(area.min(), volume.min(), snow.min()) >= 0 and area.sum(0).max() <= 1
        assert not volume[~icy].any() and not snow[~icy].any()
        thickness = volume / np.where(icy, area, 1)
        assert ((thickness > edges[:-1]) & (thickness <= edges[1:]))[icy].all()
        enthalpy, salinity = file["qice001"][:].data, file["sice001"][:].data
        assert (enthalpy[icy] < -1e8).all() and (salinity[icy] > 0).all() and not enthalpy[~icy].any()
        assert (file["qsno001"][:][snow > 0] < -1e8).all() and (file["Tsfcn"][:] <= 0).all()


def real(pattern):
    """Files below the folder of real data that LATENTDA_DATA names."""
    found = sorted(Path(os.environ.get("LATENTDA_DATA", "absent")).glob(pattern))
    if not found:
        pytest.skip(f"no {pattern} below LATENTDA_DATA; the project ships no real data")
    return found

"""An analysis in tiles gives the posterior of the whole state, and resumes after it was killed."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from files import analyse, diagnostics, noise, restarts, table
from helpers import COMMAND, command, fingerprint, ice
from hypothesis import given
from hypothesis import strategies as st

import latentda as da
from latentda.analysis import assimilation, output, tiled
from latentda.analysis.tiled import Tiling, cut_into_tiles
from latentda.ensemble.files.samples import FieldFiles, RawSamples
from latentda.filters import steps
from latentda.filters.misfits import Misfits
from latentda.filters.solvers.local import LocalUpdate
from latentda.state.description import State, Variable

SHAPE = (56, 70)
PRIOR = ice(10, "member", 1, SHAPE)
PRIOR["ice_conc"][:, 20:45, 30:52] = np.nan
TRUTH = ice(1, "time", 3, SHAPE).isel(time=0)["ice_conc"].drop_vars(["lat", "lon"])
ROWS = TRUTH[22:34:2, ::3].to_dataframe("value").reset_index().assign(variable="ice_conc", error_std=0.1)
NEAR = ["filter.localisation.half_width=100", "bounds=[0,1]"]


@pytest.fixture(autouse=True)
def inputs(private_folders):
    PRIOR.isel(y=slice(None, None, -1)).to_netcdf("prior.nc")
    ROWS.assign(x=ROWS["x"] + 9).to_csv("obs.csv")


def assert_tiles_agree(*settings, size=16, tolerance=1e-10):
    whole, rows = analyse(*settings), diagnostics()
    assert abs(whole - xr.load_dataset("prior.nc")).to_dataarray().max() > 0.01
    xr.testing.assert_allclose(analyse(*settings, f"tiles.size={size}"), whole, rtol=0, atol=tolerance)
    pd.testing.assert_frame_equal(diagnostics(), rows, atol=max(tolerance, 1e-6))
    assert not list(Path().glob(".*partial"))


@pytest.mark.parametrize(
    "settings",
    [
        [],
        ["filter.localisation.stride=3", "filter.relaxation=0.3", "filter.inflation=1.1", "map=true"],
        ["filter=logit_letkf", "observed.interpolation=bilinear", "withhold=0.2", "superobservations=true"],
        ["filter=logit_letkf", "state.periodic=[x]", "filter.localisation.stride=2"],
        ["filter.adaptive_inflation=true"],
        ["+filter.innovation_map._target_=latentda.SampledInnovations", "filter.iterations=2"],
    ],
    ids=" ".join,
)
def test_tiles_give_the_untiled_posterior(settings):
    assert_tiles_agree(*NEAR, *settings)


@pytest.mark.parametrize("inflation", ["filter.prior_inflation=1.3", "filter.adaptive_inflation=true"])
def test_tiles_inflate_each_level_as_the_whole_state_does(inflation):
    depth = xr.Variable("depth", [5.0, 50, 300], {"units": "m", "positive": "down"})
    layers = xr.concat([PRIOR["ice_conc"] ** power for power in (1, 2, 3)], "depth")
    layers.assign_coords(depth=depth).transpose("member", ...).to_netcdf("prior.nc")
    ROWS.assign(x=ROWS["x"] + 9, depth=np.resize([5, 30, 250], len(ROWS))).to_csv("obs.csv")
    assert_tiles_agree(*NEAR, "filter=logit_letkf", "filter.localisation.vertical=60", inflation)


@pytest.mark.parametrize(
    "settings",
    [["map=true"], ["filter.adaptive_inflation=true", "filter.relaxation=0.3"], ["filter=hybrid", "anomalies=past.nc"]],
    ids=" ".join,
)
@pytest.mark.parametrize("is_alike", [True, False])
def test_all_variables_of_a_tile_share_one_solve(settings, is_alike, monkeypatch):
    prior = PRIOR.assign(thickness=2 * PRIOR["ice_conc"] ** 2) if is_alike else PRIOR
    prior.to_netcdf("prior.nc")
    prior.isel(member=[0, 3, 4]).to_netcdf("past.nc")
    job = [NEAR[0], "variables=[ice_conc,thickness]", "filter=letkf", "filter.localisation.stride=2", *settings]
    whole = analyse(*job)
    calls = []
    monkeypatch.setattr(
        LocalUpdate, "__call__", lambda *arguments, run=LocalUpdate.__call__: calls.append(1) or run(*arguments)
    )
    xr.testing.assert_allclose(analyse(*job, "tiles.above_mb=0"), whole, rtol=0, atol=1e-10)
    assert abs(whole["thickness"] - prior["thickness"]).max() > 0.01
    assert len(calls) == 1


@pytest.mark.parametrize(
    "settings",
    [
        ["filter.localisation.stride=2", "withhold=0.2"],
        ["filter.half_gain=false", "filter.extra.half_width=150", "bounds=[0,1]", "superobservations=true"],
        ["errors=huber", "filter.localisation.half_width=auto"],
    ],
    ids=" ".join,
)
def test_one_large_forecast_takes_only_the_weights_of_the_mean(settings, monkeypatch):
    PRIOR.isel(member=0).to_netcdf("prior.nc")
    past = PRIOR.copy(deep=True)
    past["ice_conc"][1, 5:9] = np.nan
    past.to_netcdf("past.nc")
    job = [NEAR[0], "filter=enoi", "anomalies=past.nc", *settings]
    whole = analyse(*job)
    rows = diagnostics()
    monkeypatch.delattr(steps, "_LatentSpace")
    xr.testing.assert_allclose(analyse(*job, "tiles.above_mb=0"), whole, rtol=0, atol=1e-10)
    pd.testing.assert_frame_equal(diagnostics(), rows, atol=1e-6)
    assert abs(whole["ice_conc"] - PRIOR["ice_conc"][0]).max() > 0.01


@pytest.mark.parametrize("settings", [[], ["tiles.size=9"], ["tiles.above_mb=0", "filter.half_gain=true"]], ids=str)
def test_residuals_that_share_the_solves_equal_those_of_a_pass_of_their_own(settings, monkeypatch):
    job = [NEAR[0], "variables=[ice_conc]", "filter.localisation.stride=2", *settings]
    found = []
    for shares in (True, False):
        monkeypatch.setattr(Misfits, "_shares_solves", lambda *_, shares=shares: shares)
        analyse(*job)
        found.append(diagnostics()[["residual", "residual_spread", "influence"]])
    pd.testing.assert_frame_equal(*found, atol=1e-6)
    assert found[0]["influence"].max() > 0.1


def test_tiles_with_a_convolution():
    """Its halo is 20 cells here, so no tile sees the whole grid. Networks round in float32."""
    network = "convolution.levels=1", "convolution.width=8", "fit.epochs=2", "logger=none", "trainer.progress=false"
    command("train", "data=prior.nc", "variables=[ice_conc]", "bounds=[0,1]", "output=vae.ckpt", *network)
    assert_tiles_agree(NEAR[0], "filter=latent_letkf", "checkpoint=vae.ckpt", size=24, tolerance=2e-5)


def test_tiles_of_a_mesh():
    lat, lon = np.random.default_rng(0).uniform(-10, 10, (2, 500))
    xr.Dataset({"a": (("member", "n"), noise(8, 500)), "lat": ("n", lat), "lon": ("n", lon)}).to_netcdf("prior.nc")
    table("variable,lat,lon,value,error_std", *(f"a,{lat[k]},{lon[k]},0.6,0.05" for k in range(20)))
    assert_tiles_agree("filter.localisation.half_width=3", "filter.localisation.stride=2", size=120)


def test_tiles_of_restarts_meet_the_constraints_alike(capsys):
    restarts({"nj": 7, "ni": 8})
    table("variable,nj,ni,value,error_std", "concentration,3,3,1,0.02", "thickness,4,4,1,0.1")
    job = "state=cice", "ensemble=mem*/iced.nc", "filter.iterations=2", "filter.localisation.half_width=2"
    tables = []
    for folder, tiles in (("whole", "tiles.size=null"), ("tiled", "tiles.size=4")):
        analyse(*job, f"output={folder}", tiles)
        tables.append(sorted(line for line in capsys.readouterr().out.splitlines() if " aicen  " in line))
    assert tables[0] == tables[1] != []
    xr.testing.assert_allclose(
        xr.load_dataset("whole/mem03/iced.nc"), xr.load_dataset("tiled/mem03/iced.nc"), atol=1e-12
    )


def test_a_filter_that_needs_the_whole_state_is_refused_in_tiles_and_else_runs_whole(capsys):
    with pytest.raises(SystemExit, match="only a local filter"):
        analyse("filter=etkf", "tiles.size=16")
    analyse("filter=etkf", "tiles.above_mb=0")
    assert "held in memory" in capsys.readouterr().out


def test_a_killed_analysis_resumes_from_its_finished_tiles(monkeypatch):
    job = [*NEAR, "filter=logit_letkf", "filter.iterations=2", "tiles.size=16"]
    calls = []
    monkeypatch.setattr(tiled, "run_tile", lambda job, run=tiled.run_tile: calls.append(1) or run(job))
    analyse(*job)
    whole, total = fingerprint(".", "out*"), len(calls)
    for path in whole:
        Path(path).unlink()
    usual = "analyse", "ensemble=prior.nc", "observations=obs.csv", "output=out.nc", "map=false"
    with subprocess.Popen([*COMMAND, *usual, *job], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while not list(Path().glob(".out.nc.partial/tiles/posterior-3.ckpt")):
            assert process.poll() is None
            time.sleep(0.002)
        process.kill()
    assert not Path("out.nc").exists()
    finished = len(list(Path().glob(".out.nc.partial/tiles/*.ckpt")))
    analyse(*job)
    assert fingerprint(".", "out*") == whole and len(calls) == 2 * total - finished


def test_tiles_of_other_inputs_are_not_reused(monkeypatch):
    stop_before_writing(monkeypatch, *NEAR, "tiles.size=16")
    ROWS.assign(value=0.5).to_csv("obs.csv")
    xr.testing.assert_allclose(analyse(*NEAR, "tiles.size=16"), analyse(*NEAR), atol=1e-10)


def stop_before_writing(monkeypatch, *job):
    """Run an analysis until just before its files are published, and return the folder of its tiles."""
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(output, "warn_of_clipping", lambda *_: 1 / 0)
        analyse(*job)
    assert not Path("out.nc").exists()
    return Path(".out.nc.partial/tiles")


def forget_changes(folder):
    """Make the copy hold the prior again, as if the machine had crashed before any page was flushed."""
    shutil.copy("prior.nc", folder / "posterior-0.nc")


@pytest.mark.parametrize(
    ("encoding", "damage"),
    [
        ({}, forget_changes),
        ({}, lambda folder: (folder / "posterior-0.nc").unlink()),
        ({}, lambda folder: os.truncate(folder / "posterior-0.nc", 20_000)),
        ({}, lambda folder: (folder / "posterior-0.nc").write_bytes(b"")),
        ({"zlib": True}, lambda folder: min(folder.glob("changes-*/0")).unlink()),
        ({"zlib": True}, lambda folder: os.truncate(min(folder.glob("changes-*/0")), 160)),
    ],
)
def test_a_tile_whose_changes_are_lost_between_runs_is_analysed_again(encoding, damage, monkeypatch):
    PRIOR.to_netcdf("prior.nc", encoding={"ice_conc": encoding})
    damage(stop_before_writing(monkeypatch, *NEAR, "tiles.size=16"))
    xr.testing.assert_allclose(analyse(*NEAR, "tiles.size=16"), analyse(*NEAR), atol=1e-10)


def test_a_resumed_analysis_takes_only_the_tiles_from_the_earlier_copy(monkeypatch):
    with netCDF4.Dataset(stop_before_writing(monkeypatch, *NEAR, "tiles.size=16") / "posterior-0.nc", "r+") as copy:
        copy["lat"][...] = 0
    with monkeypatch.context() as patch:
        patch.delattr(tiled, "run_tile")
        resumed = analyse(*NEAR, "tiles.size=16")
    xr.testing.assert_allclose(resumed, analyse(*NEAR), atol=1e-10)


def test_a_tile_whose_file_goes_before_the_writing_never_counts_as_unchanged(monkeypatch):
    PRIOR.to_netcdf("prior.nc", encoding={"ice_conc": {"zlib": True}})
    monkeypatch.setattr(
        assimilation, "warn_of_analysis", lambda *_: min(Path(".out.nc.partial/tiles").glob("changes-*/0")).unlink()
    )
    with pytest.raises(SystemExit, match="gone or damaged"):
        analyse(*NEAR, "tiles.size=16")
    assert not Path("out.nc").exists()


@pytest.mark.parametrize("has_links", [True, False])
def test_tiles_write_plain_floats_in_place_beside_a_compressed_variable(has_links, monkeypatch, capsys):
    prior = PRIOR.assign(thickness=2 * PRIOR["ice_conc"] ** 2, snow=PRIOR["ice_conc"] / 3)
    prior["ice_conc"].attrs |= {"valid_range": [0.0, 1.0], "actual_range": [0.0, 0.5]}
    prior.to_netcdf("prior.nc", encoding={"thickness": {"zlib": True}})
    job = NEAR[0], "variables=[ice_conc,thickness]", "bounds=[null,null]"
    whole, logged = analyse(*job), capsys.readouterr().out
    [clipping] = [line for line in logged.splitlines() if "do not fit" in line]
    Path("out.nc").unlink()
    folder = stop_before_writing(monkeypatch, *job, "tiles.size=16")
    assert {path.name for path in folder.glob("changes-*/*")} == {"1"}
    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", Mock(side_effect=OSError))
    in_tiles = analyse(*job, "tiles.size=16")
    xr.testing.assert_allclose(in_tiles, whole, rtol=0, atol=1e-10)
    np.testing.assert_allclose(in_tiles["ice_conc"].actual_range, whole["ice_conc"].actual_range)
    assert clipping in capsys.readouterr().out and Path("out.nc").stat().st_nlink == 1


@pytest.mark.parametrize("has_rule", [True, False])
def test_tiles_make_each_round_of_an_entry_once_and_read_the_files_once(has_rule, monkeypatch):
    """With no rule that joins entries, the rounds before the last pass take only the observed ones."""
    sizes, read = [], []
    update = steps.Update.__call__
    monkeypatch.setattr(
        steps.Update, "__call__", lambda step, block: sizes.append(block.state.size) or update(step, block)
    )
    if has_rule:
        monkeypatch.setattr(da.LogitMap, "is_entrywise", False)
    monkeypatch.setattr(
        FieldFiles,
        "batches",
        lambda *arguments, run=FieldFiles.batches: (read.append(len(one[2])) or one for one in run(*arguments)),
    )
    posterior = analyse(*NEAR, "filter=logit_letkf", "tiles.size=1000")
    size = posterior["ice_conc"][0].count()
    assert sum(read) == posterior.sizes["member"]
    if has_rule:
        assert sizes == [size] * 4
    else:
        assert sizes == [sizes[0]] * 3 + [size] * 4 and sizes[0] <= 4 * len(ROWS)


@pytest.mark.parametrize(
    ("encoding", "keys", "is_copied"),
    [
        ({"dtype": "f4", "_FillValue": -999.0}, [], False),
        ({"dtype": "f8", "_FillValue": 1e20}, ["state.missing={ice_conc:0}"], True),
        ({"dtype": "f4", "scale_factor": 0.5}, [], True),
        ({"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -999}, [], True),
        ({"zlib": True}, [], True),
    ],
    ids=str,
)
def test_tiles_read_plain_floats_where_they_lie_and_copy_all_else(encoding, keys, is_copied, monkeypatch):
    prior = PRIOR.copy(deep=True).isel(y=slice(None, None, -1)).transpose("x", "member", "y")
    if keys:
        prior["ice_conc"][:9, 2, 20:30] = np.nan
    prior.to_netcdf("prior.nc", encoding={"ice_conc": encoding})
    copies = []
    batches = RawSamples.batches
    monkeypatch.setattr(
        RawSamples, "batches", lambda *arguments: copies.extend(arguments[0].folder.iterdir()) or batches(*arguments)
    )
    xr.testing.assert_allclose(analyse(*NEAR, *keys, "tiles.size=30"), analyse(*NEAR, *keys), rtol=0, atol=1e-7)
    assert bool(copies) == is_copied


@pytest.mark.parametrize("keys", [[], ["filter.prior_inflation=1.3", "filter.relaxation=0.5"]], ids=str)
def test_tiles_of_single_precision_files_round_the_posterior_only_once(keys):
    (PRIOR + 290).to_netcdf("prior.nc", encoding={"ice_conc": {"dtype": "f4"}})
    ROWS.assign(value=ROWS["value"] + 290).to_csv("obs.csv")
    xr.testing.assert_equal(analyse(NEAR[0], *keys, "tiles.size=30"), analyse(NEAR[0], *keys))


@pytest.mark.parametrize("encoding", [{"dtype": "f4", "_FillValue": -999.0}, {"zlib": True}], ids=str)
def test_one_large_forecast_takes_a_fill_value_in_its_anomalies_as_missing(encoding):
    PRIOR.isel(member=0).to_netcdf("prior.nc")
    past = PRIOR.copy(deep=True)
    past["ice_conc"][1, 22:26] = np.nan
    past["ice_conc"][2] = np.nan
    past.isel(y=slice(None, None, -1)).to_netcdf("past.nc", encoding={"ice_conc": encoding})
    job = [NEAR[0], "filter=enoi", "anomalies=past.nc"]
    xr.testing.assert_allclose(analyse(*job, "tiles.above_mb=0"), analyse(*job), rtol=0, atol=1e-10)


@pytest.mark.slow
def test_dask_gives_the_serial_posterior_even_if_a_worker_is_killed(monkeypatch):
    job = [*NEAR, "filter=logit_letkf", "filter.iterations=2", "tiles.size=16"]
    serial = analyse(*job)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        victims, save = list(client.run(os.getpid).values())[:1], tiled.TileStore.save

        def save_and_kill(store, name, *rest):
            if name == "round 2" and victims:
                os.kill(victims.pop(), signal.SIGKILL)
            assert not list(store.folder.glob("*.nc"))  # The machines of a cluster must not share mapped pages.
            save(store, name, *rest)

        monkeypatch.setattr(tiled.TileStore, "save", save_and_kill)
        result = analyse(*job, "parallel=cluster", f"parallel.address={cluster.scheduler_address}")
    assert not victims
    xr.testing.assert_allclose(result, serial, atol=1e-12)


@pytest.mark.slow
def test_parallel_local_starts_its_own_workers():
    serial = analyse(*NEAR)
    usual = "ensemble=prior.nc", "observations=obs.csv", "output=local.nc", "map=false", "tiles.size=32"
    script = Path(sys.executable).with_name("latentda")
    line = [script, "analyse", *usual, *NEAR, "parallel=local", "parallel.workers=2"]
    printed = subprocess.run(line, check=True, capture_output=True, text=True).stdout
    assert "Wrote local.nc" in printed and "tcp://" not in printed
    xr.testing.assert_allclose(xr.load_dataset("local.nc"), serial, atol=1e-10)


@given(st.integers(1, 300), st.integers(1, 300), st.floats(1, 50))
def test_tiles_cover_each_cell_once_within_their_memory_and_leave_no_needless_sliver(rows, columns, memory_mb):
    positions = np.moveaxis(np.indices((rows, columns), np.float64), 0, -1)
    state = State((Variable("ice", ("y", "x"), np.ones((rows, columns), bool), positions),))
    tiles = cut_into_tiles(state, Tiling(memory_mb=memory_mb).sides(state, members=20, halo=0), halo=0, block=1)
    covered = np.zeros((rows, columns), int)
    for tile in tiles:
        covered[tile.core] += 1
    assert (covered == 1).all()
    shapes = np.array([covered[tile.core].shape for tile in tiles])
    assert 8 * 20 * shapes.prod(1).max() < memory_mb * 2**20
    for axis in range(2):
        count = len({tile.core[axis].start for tile in tiles})
        assert np.ptp(shapes[:, axis]) < count


@pytest.mark.parametrize(("halo", "memory_mb", "is_band"), [(0, 10, True), (0, 4, False), (4, 10, False)])
def test_tiles_are_bands_of_whole_rows_unless_those_are_thin_or_need_a_halo(halo, memory_mb, is_band):
    positions = np.moveaxis(np.indices((300, 100), np.float64), 0, -1)
    state = State((Variable("ice", ("y", "x"), np.ones((300, 100), bool), positions),))
    found = Tiling(memory_mb=memory_mb).sides(state, members=20, halo=halo)
    assert (found[1] == 100) == is_band


def test_one_forecast_in_tiles_is_kept_at_a_time_with_too_few_rows_for_a_fit() -> None:
    times = pd.date_range("2020", periods=2)
    axes = {"time": times, "y": np.arange(8.0), "x": np.arange(8.0)}
    forecast = xr.DataArray(np.random.default_rng(0).normal(size=(2, 8, 8)), axes, name="t")
    forecast.to_netcdf("forecast.nc")
    rows = pd.DataFrame({"variable": "t", "x": 1.0, "y": 1.0, "value": 0.1, "error_std": 0.5, "time": times})
    with pytest.warns(RuntimeWarning, match="failed_covariance_fit"):
        result = da.assimilate(
            "forecast.nc", rows, state={"time_index": "all"}, tiles={"size": 4}, output="kept.nc", map=True
        )
    np.testing.assert_array_equal(result.posterior["t"], forecast)

"""Nothing that a user would miss is deleted or replaced unasked, and nothing private leaks."""

import os
import stat
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import noise, table
from helpers import command, fingerprint, refusal

import latentda as da
from latentda.ensemble.files.derived import write_moments

ANALYSE = ["analyse", "ensemble=mem*/restart.nc", "observations=obs.csv", "output=posterior", "map=false"]
JOB = [
    *("cycle", "experiment=external", "ensemble.initial=mem*/restart.nc", "observations=obs.csv", "logger=none"),
    *("model.command=[sh,model.sh,'{input}','{output}']", "time.start=2020-01-01", "time.step=1d", "hydra.run.dir=job"),
]
SECRET = "made-up-word-0815"


@pytest.fixture(autouse=True)
def inputs():
    for member in range(4):
        Path(f"mem{member}").mkdir()
        fields = {"a": (("y", "x"), noise(3, 4, seed=member), {"units": "m"})}
        xr.Dataset(fields, {"y": np.arange(3.0), "x": np.arange(4.0)}).to_netcdf(f"mem{member}/restart.nc")
    table("variable,time,y,x,value,error_std", *(f"a,2020-01-0{day},1,2,0.5,0.1" for day in (2, 3, 5)))
    table("variable,y,x,value,error_std", "a,1,2,0.5,0.1", "a,0,0,0.4,0.1", name="once.csv")
    Path("model.sh").write_text('cp "$1" "$2" && echo day > history.txt && echo day > "$(dirname "$2")/beside.txt"\n')
    umask = os.umask(0o022)
    yield
    assert os.umask(umask) == 0o022


def members(count=4):
    return [f"mem{member}/restart.nc" for member in range(count)]


def readable_by_others(folder):
    return [path for path in Path(folder).rglob("*") if path.is_file() and path.stat().st_mode & 0o077]


def holders(text):
    return [path for path in Path().rglob("*") if path.is_file() and text.encode() in path.read_bytes()]


def test_every_cycle_keeps_its_mean_and_spread_and_the_models_output():
    """The third cycle has no observation."""
    command(*JOB, "time.stop=2020-01-06", "forecast.lead=2", "model.keep=null")
    cycles = sorted(Path("job/cycles").iterdir())
    analyses = [xr.concat([xr.load_dataset(one / "analysis" / name) for name in members()], "member") for one in cycles]
    command(*JOB, "time.stop=2020-01-06", "forecast.lead=2")
    assert [(one / "analysis").exists() for one in cycles] == [False, False, True, True, True]
    for cycle, analysis in zip(cycles, analyses, strict=True):
        xr.testing.assert_allclose(xr.load_dataset(cycle / "analysis_mean/restart.nc"), analysis.mean("member"))
        spread = xr.load_dataset(cycle / "analysis_spread/restart.nc")
        xr.testing.assert_allclose(spread, analysis.std("member", ddof=1))
        assert len([*cycle.glob("members/*/history.txt"), *cycle.glob("forecast/*/beside.txt")]) == 8
    assert (cycles[0] / "leads/002_mean/restart.nc").is_file() and not list(cycles[0].rglob("mem?/restart.nc"))


def test_the_models_output_is_deleted_on_request():
    command(*JOB, "time.stop=2020-01-03", "model.keep=1", "model.keep_output=false")
    first = Path("job/cycles/2020-01-02T000000")
    assert not list(first.rglob("*.txt")) and (first / "analysis_mean/restart.nc").is_file()


def test_moments_are_unpacked_and_skip_missing_values():
    values = 280 + noise(3, 2, 5)
    values[:, 0, 0] = values[0, 1, 1] = np.nan
    packing = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 280.0, "_FillValue": -32768}
    paths = [Path(f"{member}.nc") for member in range(3)]
    for path, field in zip(paths, values, strict=True):
        xr.Dataset({"t": (("y", "x"), field)}).to_netcdf(path, group="ocean", encoding={"t": packing})
    write_moments(paths, Path("mean.nc"), Path("spread.nc"))
    ensemble = xr.DataArray(values, dims=("member", "y", "x"))
    for name, expected in {"mean": ensemble.mean("member"), "spread": ensemble.std("member", ddof=1)}.items():
        np.testing.assert_allclose(xr.load_dataset(f"{name}.nc", group="ocean")["t"], expected, atol=2e-4)


def test_moments_keep_flags_but_do_not_mix_them_with_values():
    paths = [Path("0.nc"), Path("1.nc")]
    for path, mask, depth in zip(paths, ([0, 1, 1], [0, 1, 0]), ([-9.0, 2, 4], [-9.0, -9, 6]), strict=True):
        variables = {"mask": ("x", mask, {"flag_values": [0, 1]}), "depth": ("x", depth, {"flag_values": -9.0})}
        xr.Dataset(variables).to_netcdf(path)
    write_moments(paths, Path("mean.nc"), Path("spread.nc"))
    mean = xr.load_dataset("mean.nc")
    assert (mean["mask"].values.tolist(), mean["depth"].values.tolist()) == ([0, 1, 0.5], [-9, 2, 5])
    np.testing.assert_allclose(xr.load_dataset("spread.nc")["mask"], [0, 0, 0.5**0.5])


@pytest.mark.parametrize("name", ["analysis.diagnostics.csv", "analysis.memory.ckpt", "analysis.withheld.json"])
def test_a_companion_is_not_replaced_unasked(name):
    Path("posterior").mkdir()
    Path("posterior", name).write_text("of an archived posterior")
    assert f"{name} exists" in refusal(*ANALYSE, "observations=once.csv")


def test_a_job_and_a_report_leave_the_users_files_of_the_same_names():
    Path("job").mkdir()
    Path("job/parameters.csv").write_text("mine")
    assert "parameters.csv" in refusal(*JOB, "time.stop=2020-01-02")
    Path("job/parameters.csv").rename("scores.csv")
    command(*JOB, "time.stop=2020-01-02")
    assert "scores.csv exists" in refusal("report", "runs=.") and Path("scores.csv").read_text() == "mine"
    command("report", "runs=job")
    command("report", "runs=job")


def test_functions_replace_results_only_on_request():
    twin = da.Twin(da.Lorenz96(5), da.Observing(std=1, every=1), steps=2, members=4, runs=1)
    results = da.run_twin(twin, "etkf", output="results.nc", diagnostics="tables")
    before = fingerprint(".")
    for keys in ({"output": "results.nc"}, {"diagnostics": "tables"}):
        with pytest.raises(da.InputError, match="exists"):
            da.run_twin(twin, "etkf", **keys)
    with pytest.raises(da.InputError, match="exists"):
        da.save_results(results, "results.nc")
    assert fingerprint(".") == before
    da.save_results(results, "results.nc", overwrite=True)


def test_an_overwritten_posterior_leaves_no_stale_member_and_deletes_nothing_else():
    da.assimilate(members(), "once.csv", output="posterior", map=False)
    Path("posterior/notes.txt").touch()
    da.assimilate(members(3), "once.csv", output="posterior", overwrite=True, map=False)
    assert len(list(Path("posterior").glob("mem*"))) == 3 and Path("posterior/notes.txt").exists()
    Path("posterior/mem7").mkdir()
    Path("posterior/mem7/restart.nc").touch()
    with pytest.raises(da.InputError, match="would pass for one of the new members"):
        da.assimilate(members(3), "once.csv", output="posterior", overwrite=True, map=False)


def test_outputs_of_private_inputs_are_private():
    for name in ("obs.csv", "once.csv", "mem0/restart.nc"):
        Path(name).chmod(0o600)
    command(*ANALYSE, "observations=once.csv", "increments=posterior/increments")
    da.assimilate(members()[1:], "once.csv", map=False).save("saved")
    command("perturb", "ensemble=mem0/restart.nc", "members=2", "noise={a:{std:0.1}}", "output=perturbed")
    command(*JOB, "time.stop=2020-01-02", "logger=csv")
    command("report", "runs=job")
    assert [readable_by_others(folder) for folder in ("posterior", "saved", "perturbed", "job")] == [[]] * 4


@pytest.mark.parametrize(
    ("file", "folder", "expected"), [(0o644, 0o755, 0o644), (0o640, 0o755, 0o640), (0o644, 0o700, 0o600)]
)
def test_a_posterior_is_as_readable_as_its_inputs(file, folder, expected):
    Path("mem0/restart.nc").chmod(file)
    Path("mem0").chmod(folder)
    da.assimilate(members(), "once.csv", output="posterior", map=False)
    assert stat.S_IMODE(Path("posterior/mem1/restart.nc").stat().st_mode) == expected


def test_a_prior_in_memory_does_not_make_the_posterior_private():
    da.assimilate([xr.load_dataset(name) for name in members()], "once.csv", output="posterior", map=False)
    assert readable_by_others("posterior")


def test_a_value_of_the_environment_reaches_the_model_and_no_record(monkeypatch, capsys):
    monkeypatch.setenv("WORD", SECRET)
    Path(SECRET).mkdir()
    Path("obs.csv").rename(f"{SECRET}/obs.csv")
    Path("model.sh").write_text(f'test ${{#3}} = {len(SECRET)} && cp "$1" "$2"\n')
    job = [*JOB, "model.command=[sh,model.sh,'{input}','{output}','${oc.env:WORD}']", "time.stop=2020-01-02"]
    job += ["observations=${oc.env:WORD}/obs.csv", "name=${oc.env:WORD}", "+hydra.job.env_copy=[WORD]"]
    command(*job, "logger=wandb", "logger.offline=true")
    command(*job)
    assert holders(SECRET) == [] and SECRET not in capsys.readouterr().out
    message = refusal(*job, "observations=${oc.env:WORD}/absent.csv")
    assert "${oc.env:WORD}/absent.csv" in message


def test_a_job_is_refused_once_a_value_of_the_environment_has_changed(monkeypatch):
    job = [*JOB, "model.command=[sh,model.sh,'{input}','{output}','${oc.env:WORD}']", "time.stop=2020-01-02"]
    monkeypatch.setenv("WORD", SECRET)
    command(*job)
    monkeypatch.setenv("WORD", "another word")
    assert "model.command" in refusal(*job)


def test_a_sweep_of_analyses_stores_no_value_of_the_environment(monkeypatch):
    monkeypatch.setenv("WORD", SECRET)
    sweep = ["analyse", "-m", *ANALYSE[1:], "observations=once.csv", "withhold=0.5", "observed.source=${oc.env:WORD}"]
    command(*sweep, "seed=0,1", "hydra.sweep.dir=sweep")
    assert len(list(Path("sweep").rglob("*.withheld.json"))) == 2 and holders(SECRET) == []


def test_a_bad_file_of_observations_is_skipped_unless_all_are_bad():
    for day, content in {2: "variable,time,y,x,value,error_std\na,2020-01-02,1,2,0.5,0.1\n", 3: "a,b\n1,2\n"}.items():
        Path(f"day{day}.csv").write_text(content)
    assert "day3.csv" in refusal(*JOB, "observations=day3.csv", "time.stop=2020-01-03")
    command(*JOB, "observations=day?.csv", "time.stop=2020-01-03")
    assert "The file is skipped" in Path("job/cycle.log").read_text() and Path("job/metrics.json").is_file()


def test_restarts_of_another_date_than_the_start_are_refused_unless_the_model_has_its_own_clock():
    for name in members():
        xr.load_dataset(name).assign_coords(time=np.datetime64("2019-06-01")).to_netcdf(name)
    assert "model.own_clock=true" in refusal(*JOB, "time.stop=2020-01-02")
    with pytest.raises(SystemExit, match="members failed"):  # The model has run, and has not advanced its clock.
        command(*JOB, "time.stop=2020-01-02", "model.own_clock=true")

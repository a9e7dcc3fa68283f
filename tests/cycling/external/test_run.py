"""`experiment=external`, with a linear model as the command."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import diagnostics, table
from helpers import COMMAND, ROOT, command, command_killed_at, fingerprint, kalman, refusal

import latentda as da

MODEL = 0.7 * np.eye(5) + 0.4 * np.roll(np.eye(5), 1, 0)
INITIAL = np.random.default_rng(0).normal(size=(7, 5))
VALUES = np.random.default_rng(1).normal(size=8)


def job(*settings, days=3):
    """Members `mem*/state.nc`, and an observation a day at noon, but for the second day."""
    if not Path("obs.csv").exists():
        for index, member in enumerate(INITIAL):
            Path(f"mem{index}").mkdir()
            xr.Dataset({"a": ("i", member)}).to_netcdf(f"mem{index}/state.nc", format="NETCDF3_CLASSIC")
        rows = [f"a,2020-01-0{day + 1}T12:00,{day % 5},{VALUES[day]},0.5" for day in range(8) if day != 1]
        table("variable,time,i,value,error_std", *rows)
    script = Path(__file__).with_name("linear_model.py")
    words = [sys.executable, "-IS", script, Path.cwd(), "{input}", "{output}", "{member}", "{stop}"]
    return [
        *("cycle", "experiment=external", f"model.command={[str(word) for word in words]}", "filter=etkf_plain"),
        *("ensemble.initial=mem*/state.nc", "observations=obs.csv", "variables=[a]", "logger=none", "model.jobs=2"),
        *("time.start=2020-01-01", f"time.stop=2020-01-0{days + 1}", "time.step=1d", "hydra.run.dir=job", *settings),
    ]


def latest():
    return np.stack([xr.load_dataset(f"job/latest/mem{index}/state.nc")["a"] for index in range(len(INITIAL))])


def assert_kalman(days):
    mean, covariance = INITIAL.mean(0), np.cov(INITIAL.T)
    for day in range(days):
        mean, covariance = MODEL @ mean, MODEL @ covariance @ MODEL.T
        if day != 1:
            gain = covariance[day % 5] / (covariance[day % 5, day % 5] + 0.25)
            mean, covariance = (
                mean + gain * (VALUES[day] - mean[day % 5]),
                covariance - np.outer(gain, covariance[day % 5]),
            )
    np.testing.assert_allclose(latest().mean(0), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(latest().T), covariance, atol=1e-10)


def calls():
    return [line.split() for line in Path("calls").read_text().splitlines()] if Path("calls").exists() else []


def is_running(pid):
    status = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout.strip()
    return bool(status) and not status.startswith("Z")


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def heed_interrupts():
    """A shell's background jobs ignore them, and the tests may be one."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_a_linear_model_gives_the_kalman_filter_and_a_job_can_be_made_longer():
    arguments = job("increments=true")
    before = fingerprint(".")
    command(*arguments)
    assert_kalman(3)
    command(*job("increments=true", days=5))
    assert_kalman(5)
    assert len(calls()) == 5 * len(INITIAL)
    assert before.items() <= fingerprint(".").items()
    cycles = sorted(Path("job/cycles").iterdir())
    assert [(one / "analysis").exists() for one in cycles] == [False, False, False, True, True]
    assert all((one / "analysis.diagnostics.csv").exists() and (one / "members/000.log").exists() for one in cycles)
    forecast, increment = (xr.load_dataset(cycles[-1] / f"{kind}/mem0/state.nc") for kind in ("forecast", "increments"))
    np.testing.assert_allclose(forecast["a"] + increment["a"], latest()[0], atol=1e-12)
    assert da.load_results("job/results.nc").sizes["cycle"] == 5
    assert json.loads(Path("job/metrics.json").read_text())["experiment"] == "external"
    command("report", "runs=job", "logger=none")
    assert "etkf" in next(Path().rglob("*.html")).read_text()


def test_a_failed_member_shows_its_log_and_only_it_is_run_again():
    Path("fail4").touch()
    with pytest.raises(SystemExit, match=r"(?s)1 of 7 members failed.*Member 4 exited with status 1.*member 4 blew up"):
        command(*job(days=1))
    Path("fail4").unlink()
    Path("stumble4").touch()
    command(*job("model.retries=1", days=1))
    assert [member for member, *_ in calls()[7:]] == ["4", "4"]
    assert_kalman(1)


def test_a_member_past_its_time_is_ended_and_can_be_replaced():
    Path("hang2").touch()
    command(*job("model.timeout=2", "model.replace_failed=true", "filter=no_da", days=1))
    assert not any(is_running(pid) for *_, pid in calls())
    expected, found = INITIAL @ MODEL.T, latest()
    np.testing.assert_allclose(np.delete(found, 2, 0), np.delete(expected, 2, 0))
    assert np.isclose(np.delete(expected, 2, 0), found[2]).all(1).sum() == 1
    assert "is replaced by member" in Path("job/cycle.log").read_text()


@pytest.mark.slow
def test_kills_leave_no_model_running_and_lose_no_finished_work():
    arguments = job(days=6)
    Path("hang6").touch()
    for sign, count in [(signal.SIGINT, 7), (signal.SIGKILL, 24)]:
        with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.DEVNULL, preexec_fn=heed_interrupts) as child:
            wait_until(lambda count=count: len(calls()) >= count or child.poll() is not None)
            os.kill(child.pid, sign)
        assert child.returncode in (128 + sign, -sign)
        wait_until(lambda: not any(is_running(pid) for *_, pid in calls()))
        Path("hang6").unlink(missing_ok=True)
    command(*arguments)
    assert_kalman(6)
    assert len(calls()) <= 6 * len(INITIAL) + 2 * 2  # Each kill can cost the two members that were running.


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0])
def test_kills_at_any_change_of_the_files_lose_no_product(seed):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["latentda.commands.cycle", "latentda.commands.launch", "torch._dynamo", "helpers"])
    products = "forecast.lead=2", "smoother.lag=2", "parameters={drag:{mean:0,std:1}}", "model.jobs=1", "map=false"
    arguments = job(*products, days=5)
    arguments[2] = arguments[2].replace("'{stop}'", "'{stop}', '{drag}'")
    command(*arguments, "hydra.run.dir=whole")
    needed = len(calls())
    rng = np.random.default_rng(seed)
    kills = 0
    while kills < 100:
        child = context.Process(target=command_killed_at, args=(int(rng.integers(20, 250)), *arguments))
        child.start()
        child.join()
        if child.exitcode != -signal.SIGKILL:
            break
        kills += 1
    assert child.exitcode == 0 and kills >= 8
    assert len(calls()) <= 2 * needed + kills  # A kill can cost the member that was running.
    assert_kalman(5)
    delivered = [*Path("whole").glob("*.csv"), *Path("whole/cycles").glob("*/[sl]*/**/state.nc")]
    assert {"leads.csv", "parameters.csv", "smoothed", "leads"} <= {part for path in delivered for part in path.parts}
    for path in delivered:
        assert Path("job", *path.parts[1:]).read_bytes() == path.read_bytes(), path
    times = ["model_seconds", "analysis_seconds"]
    xr.testing.assert_equal(*(xr.load_dataset(f"{name}/results.nc").drop_vars(times) for name in ("job", "whole")))


def test_no_shell_sees_the_words_and_bad_settings_are_refused():
    Path("copy $(touch x).sh").write_text('#!/bin/sh\nprintf %s "$3" > word; cp "$1" "$2"\n')
    Path("copy $(touch x).sh").chmod(0o755)
    command(*job("model.command=['./copy $(touch x).sh','{input}','{output}','; touch y *']", days=1))
    assert next(Path("job").rglob("word")).read_text() == "; touch y *"
    assert not [*Path().rglob("x"), *Path().rglob("y")]
    mean, _ = kalman(INITIAL, np.eye(5)[:1], 0.25 * np.eye(1), VALUES[:1])
    np.testing.assert_allclose(latest().mean(0), mean)
    assert "not a program" in refusal(*job("model.command=[./absent]", "hydra.run.dir=other"))
    assert "no observation lies" in refusal(
        *job("time.start=2021-01-01", "time.stop=2021-01-03", "hydra.run.dir=other")
    )
    assert "different config" in refusal(*job("filter.inflation=1.1"))


def test_the_shipped_model_cycles_and_observations_are_compared_at_their_own_time():
    script = ROOT / "examples/external/channel.py"
    subprocess.run([sys.executable, script, "setup", "."], check=True)
    words = [sys.executable, str(script), "step", "{input}", "{output}", "{start}", "{stop}", "{member}"]
    command(
        *("cycle", "experiment=external", f"model.command={words}", "model.states='state_*.nc'", "logger=none"),
        *("ensemble.initial=mem[0-2]/restart.nc", "observations=buoys.csv", "filter.localisation.half_width=8"),
        *("time.start=2020-01-01", "time.stop=2020-01-02", "time.step=1d"),
    )
    (cycle,) = Path("outputs/external/cycles").iterdir()
    states = xr.concat(
        [xr.concat(map(xr.load_dataset, sorted(one.glob("state_*"))), "time") for one in cycle.glob("members/00?")],
        "member",
    )
    rows = xr.Dataset.from_dataframe(diagnostics(cycle / "analysis.diagnostics.csv").query("status == 'used'"))
    seen = states["sst"].mean("member").sel(time=rows["time"].astype("M8[s]"), lat=rows["lat"], lon=rows["lon"])
    assert rows.sizes["index"] > 100
    np.testing.assert_allclose(rows["prior_mean"], seen, rtol=1e-5, atol=1e-5)


def test_with_states_in_the_window_only_the_rows_at_its_end_score_the_smoother():
    script = ROOT / "examples/external/channel.py"
    subprocess.run([sys.executable, script, "setup", "."], check=True)
    words = [sys.executable, str(script), "step", "{input}", "{output}", "{start}", "{stop}", "{member}"]
    command(
        *("cycle", "experiment=external", f"model.command={words}", "model.states='state_*.nc'", "logger=none"),
        *("ensemble.initial=mem[0-2]/restart.nc", "observations=buoys.csv", "withhold=0.5", "smoother.lag=1"),
        *("time.start=2020-01-01", "time.stop=2020-01-03", "time.step=1d", "map=false"),
    )
    rows = diagnostics("outputs/external/cycles/2020-01-02T000000/analysis.diagnostics.csv")
    rows = rows.query("status == 'withheld' and time == '2020-01-02T00:00:00'")
    scores = da.load_results("outputs/external/results.nc")["unsmoothed_scores"].sel(variable="sst").squeeze()
    expected = np.sqrt(np.mean(np.square(rows["value"] - rows["posterior_mean"])))
    assert scores.sel(term="rmse") == pytest.approx(expected, rel=1e-4)


def test_the_script_for_cice_sets_the_pointer_and_checks_the_dates():
    def restart(path, day):
        xr.Dataset(attrs={"myear": 2005, "mmonth": 4, "mday": day, "msec": 7200}).to_netcdf(path)

    def run(start, stop):
        model = [
            "sh",
            "-c",
            "cp later.nc restart/new.nc; cp ice.restart_file read; echo restart/new.nc > ice.restart_file",
        ]
        Path("initial.nc").unlink(missing_ok=True)
        line = [
            sys.executable,
            ROOT / "examples/external/cice_member.py",
            "template",
            "first.nc",
            "out.nc",
            start,
            stop,
        ]
        return subprocess.run([*line, *model], capture_output=True, text=True).stderr

    restart("first.nc", 5)
    restart("later.nc", 6)
    keys = "runtype use_restart_time npt_unit npt dump_last pointer_file restart_dir history_dir incond_dir restart_lvl"
    table(*(f"  {key} = 0" for key in keys.split()), "  tr_lvl = .true.", "  tr_fsd = .false.", name="template")
    assert "is dated 2005-04-05 02:00" in run("2005-04-05T00:00:00", "2005-04-06T00:00:00")
    assert "last restart is dated" in run("2005-04-05T02:00:00", "2005-04-07T02:00:00")
    assert not run("2005-04-05T02:00:00", "2005-04-06T02:00:00")
    assert {"  npt = 86400", "  restart_lvl = .true."} <= set(Path("ice_in").read_text().splitlines())
    assert Path(Path("read").read_text().strip()).samefile("first.nc") and xr.load_dataset("out.nc").mday == 6


def test_a_damaged_ensemble_is_refused_and_not_left_unscored():
    prior = xr.Dataset({"a": (("member", "i"), INITIAL[:3])})
    table("variable,time,i,value,error_std", *(f"a,2020-01-0{day},0,1,0.5" for day in (2, 3, 4)))

    def cycle_until(stop: str) -> None:
        dates = {"start": "2020-01-01", "stop": stop, "step": "1d"}
        model = ["cp", "{input}", "{output}"]
        da.run_cycle(model, prior, "obs.csv", "etkf", time=dates, folder="job", forecast={"lead": 2})

    cycle_until("2020-01-03")
    damaged = min(Path("job/cycles").glob("*/analysis/*.nc"))  # The third cycle scores it as persistence.
    damaged.write_text("no netCDF")
    with pytest.raises(da.InputError, match=damaged.name):
        cycle_until("2020-01-04")

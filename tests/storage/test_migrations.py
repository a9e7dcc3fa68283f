"""Jobs that an earlier release began. Release 0.4 wrote tests/formats/v4/defaults with no key of the filter."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import noise
from helpers import ROOT, command, fingerprint, refusal

import latentda as da
from latentda.config.defaults import default_config
from latentda.storage.arrays import load_arrays
from latentda.storage.files import read_json
from latentda.storage.migrations import VERSIONS, changed_by_user, find_members

FORMATS = ROOT / "tests" / "formats"
WORDS = ["sh", "model.sh", "{input}", "{output}", "{stop}", "{drag}"]
JOB = [
    *("cycle", "experiment=external", "model.command=[sh,model.sh,'{input}','{output}','{stop}','{drag}',3]"),
    *("ensemble.initial=member?.nc", "observations=dated.csv", "time.start=2020-01-01", "time.stop=2020-01-06"),
    *("time.step=1d", "parameters=parameters.yaml", "smoother.lag=1", "forecast.lead=2", "logger=none"),
    "hydra.run.dir=job",
]
CALIBRATION = [
    *("calibrate", "model.command=[sh,fit.sh,'{drag}','{output}']", "parameters=parameters.yaml"),
    *("observations=level.csv", "ensemble.size=4", "iterations=3", "logger=none", "hydra.run.dir=calibration"),
]


@pytest.fixture
def begun():
    """Three of five cycles are done, and two of a calibration's four runs."""
    shutil.copytree(FORMATS / "v4" / "defaults", ".", dirs_exist_ok=True)
    Path("model.sh").write_text(f'cp "$1" "$2" && echo "$3" >> "{Path.cwd()}/calls"\n')
    Path("fit.sh").write_text(f'printf "name,value\\nlevel,%s\\n" "$1" > "$2" && echo run >> "{Path.cwd()}/calls"\n')


def calls():
    return Path("calls").read_text().split()


def stored_header(path):
    if path.name == "results.nc":
        with da.load_results(path) as results:
            return results.attrs
    for kind in VERSIONS:
        try:
            return read_json(path, kind) if path.suffix in (".json", ".members") else load_arrays(path, kind)
        except da.InputError:
            continue
    return None


def test_a_file_of_every_version_of_every_format_is_stored_and_opens():
    patterns = "results.nc", "*.json", "*.members", "*.ckpt", "*.ensembles"
    headers = filter(None, (stored_header(path) for pattern in patterns for path in FORMATS.rglob(pattern)))
    stored = {(header["format"], header["format_version"]) for header in headers}
    wanted = {(kind, version) for kind, newest in VERSIONS.items() for version in range(1, newest + 1)}
    assert wanted <= stored


def test_an_executables_job_goes_on_under_the_new_defaults_and_loses_no_cycle(begun):
    finished = fingerprint("job", "cycle.json")
    command(*JOB)
    assert len(finished) == 3 and finished.items() < fingerprint("job", "cycle.json").items()
    assert min(calls()) == "2020-01-05T00:00:00"
    assert len(list(Path("job").glob("cycles/*/smoothed/member0.nc"))) == 5
    assert Path("job/cycles/2020-01-03T000000/analysis_mean/member0.nc").is_file()
    with da.load_results("job/results.nc") as results:
        assert np.isfinite(results["chi_squared"]).all() and np.isfinite(results["parameters"]).all()
        assert np.isfinite(results["half_width"][0, -1])
    command(*JOB)


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ("filter.localisation.half_width=2", "filter.localisation.half_width"),
        ("filter.outlier_threshold=2", "filter.outlier_threshold"),
        ("filter.inflation=1.1", "filter.inflation"),
        ("filter=etkf", "filter.name"),
        ("errors=huber", "errors.kind"),
        ("observed.interpolation=bilinear", "observed.interpolation"),
        ("seed=1", "seed"),
    ],
)
def test_a_key_that_the_user_changed_is_still_refused(begun, change, key):
    before = fingerprint("job")
    assert key in refusal(*JOB, change)
    assert fingerprint("job") == before


def test_a_key_that_the_user_has_dropped_or_another_preset_is_a_change():
    stored = read_json(FORMATS / "v4/defaults/job/job.json", "latentda-job")["config"]
    tuned = json.loads(json.dumps(stored))
    tuned["filter"]["localisation"]["half_width"] = 8
    today = stored | {key: default_config("cycle", "")[key] for key in ("filter", "errors", "state")}
    assert changed_by_user(stored, today, default_config)[0] == []
    assert changed_by_user(tuned, today, default_config)[0] == ["filter.localisation.half_width"]
    with_preset = today | {"state": default_config("cycle", "state=cice")["state"]}
    assert "state.variables" in changed_by_user(stored, with_preset, default_config)[0]


def test_a_job_begun_from_python_goes_on(begun):
    time = {"start": "2020-01-01", "stop": "2020-01-06", "step": "1d"}
    keys = {"time": time, "folder": "python_job", "parameters": {"drag": {"mean": 1, "std": 0.5}}}
    keys |= {"smoother": {"lag": 1}, "baselines": ["etkf"]}
    with pytest.raises(da.InputError, match=r"different config \(filter.relaxation"):
        da.run_cycle(WORDS, "member?.nc", "dated.csv", {"name": "letkf", "relaxation": 0.5}, **keys)
    finished = fingerprint("python_job/cycles", "cycle.json")
    da.run_cycle(WORDS, "member?.nc", "dated.csv", "letkf", **keys)
    assert len(finished) == 3 and finished.items() < fingerprint("python_job/cycles", "cycle.json").items()


def test_a_calibration_runs_only_the_iterations_that_are_missing(begun):
    assert "iterations" in refusal(*CALIBRATION, "iterations=4")
    command(*CALIBRATION)
    assert len(calls()) == 2 * 4
    assert abs(xr.load_dataset("calibration/posterior.nc")["drag"].mean() - 1.5) < 0.3


def test_a_job_keeps_the_order_of_members_with_which_it_began():
    for name in ("mem2.nc", "mem10.nc"):
        Path(name).touch()
    for release, first in {"0.3.0": "mem10.nc", "0.4.0": "mem2.nc"}.items():
        assert find_members(["mem*.nc"], {"latentda_version": release})[0].name == first


@pytest.mark.parametrize("stored", ["v1/half_done/resume", "v2/half_done", "v3/half_done", "v4/field_twin"])
def test_a_twin_that_an_earlier_release_began_starts_again(stored):
    model = da.FunctionModel(lambda state: 0.5 * state, lambda rng: rng.random((2, 3)), 0.1, ["a"])
    twin = da.Twin(model, da.Observing([0, 4], std=0.1, every=1), steps=4, members=4, runs=2)
    shutil.copytree(FORMATS / stored, "resume")
    resumed, whole = da.run_twin(twin, "etkf", resume="resume"), da.run_twin(twin, "etkf")
    xr.testing.assert_equal(resumed["analysis/a"], whole["analysis/a"])


def test_the_folder_of_an_unfinished_twin_is_taken_over_and_that_of_a_finished_one_is_not():
    twin = ["cycle", "experiment=lorenz96", "model.size=5", "steps=3", "spin_up=0", "ensemble.size=4"]
    twin += ["filter=etkf", "logger=none", "~baselines.no_da", "~baselines.etkf", "~baselines.etkf_debiased"]
    twin += ["replicates.climatologies=1", "replicates.runs=2", "trainer.progress=false"]
    for name in ("half_done", "job"):
        shutil.copytree(FORMATS / "v1" / name, name)
    command(*twin, "hydra.run.dir=half_done")
    assert Path("half_done/metrics.json").is_file()
    assert "different config" in refusal(*twin, "hydra.run.dir=job")
    assert fingerprint("job") == fingerprint(FORMATS / "v1" / "job")


@pytest.mark.parametrize("release", ["v2", "v3", "v4", "v5"])
def test_tiles_of_an_earlier_release_are_made_again(release):
    prior = xr.Dataset({"a": (("member", "y", "x"), noise(3, 4, 4))})
    Path("obs.csv").write_text("variable,y,x,value,error_std\na,1,1,0.5,0.1\n")
    (tiles := Path(".out.nc.partial/tiles")).mkdir(parents=True)
    shutil.copyfile(FORMATS / release / "tile.ckpt", tiles / "posterior-0.ckpt")
    tiled = da.assimilate(prior, "obs.csv", output="out.nc", tiles={"size": 4}, map=False)
    xr.testing.assert_allclose(tiled.posterior, da.assimilate(prior, "obs.csv").posterior)

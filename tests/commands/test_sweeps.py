import json
import math
from pathlib import Path

import pytest
import yaml
from helpers import ROOT, TINY, command, fingerprint, outputs, process, refusal


@pytest.mark.parametrize(
    "launcher",
    [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
)
@pytest.mark.slow
def test_parallel_jobs_share_the_cache_and_match_serial_ones(launcher):
    sweep = ["cycle", "-m", *TINY, "filter=single_clima,double_clima"]
    process(*sweep, *launcher, "hydra.sweep.dir=parallel", "cache=shared")
    assert sum(path.read_text().count("Training") for path in Path("parallel").glob("*/cycle.log")) == 1
    command(*sweep, "hydra.sweep.dir=serial")
    assert [outputs(f"parallel/{job}") for job in (0, 1)] == [outputs(f"serial/{job}") for job in (0, 1)]


def test_a_sweep_run_again_does_only_what_is_left():
    sweep = ["cycle", "-m", *TINY, "filter=etkf", "hydra.sweep.dir=sweep"]
    command(*sweep, "seed=0,1")
    first, second = fingerprint("sweep/0"), outputs("sweep/1")
    Path("sweep/1/metrics.json").unlink()
    command(*sweep, "seed=0,1")
    assert (fingerprint("sweep/0"), outputs("sweep/1")) == (first, second)
    before = fingerprint("sweep")
    assert "different sweep" in refusal(*sweep, "seed=2,3")
    assert fingerprint("sweep") == before


@pytest.mark.parametrize(
    ("sweep", "jobs", "last_case"),
    [
        ("stationary", 10, (0, 0)),
        ("nonstationary", 10, (0.2, 0)),
        ("amplitude", 36, (0.5, 0)),
        ("skewness", 88, (0, 12)),
    ],
)
@pytest.mark.slow
def test_the_papers_sweeps_lay_out_valid_jobs(sweep, jobs, last_case, monkeypatch):
    seen = []
    monkeypatch.setattr("latentda.commands.launch._objective", lambda *_: None)
    monkeypatch.setattr(
        "latentda.commands.cycle.run",
        lambda config: seen.append((config.filter.name, config.model.amplitude, config.observation.skewness)),
    )
    grid = yaml.safe_load((ROOT / "conf" / "sweep" / f"{sweep}.yaml").read_text())["hydra"]["sweeper"]["params"]
    assert math.prod(len(values.split(",")) for values in grid.values()) == jobs
    last = [f"{key}={values.split(',')[-1]}" for key, values in grid.items() if key != "filter"]
    command("cycle", "-m", f"sweep={sweep}", *last)
    assert [name for name, _, _ in seen] == grid["filter"].split(",")
    assert {case[1:] for case in seen} == {last_case}
    assert {"no_da", "etkf", "single_clima", "exact"} <= {name for name, _, _ in seen}


def test_the_sweep_over_members_lays_out_each_size(monkeypatch):
    seen = {}
    monkeypatch.setattr("latentda.commands.launch._objective", lambda *_: None)
    monkeypatch.setattr(
        "latentda.commands.cycle.run",
        lambda config: seen.update({config.ensemble.size: {name for name, one in config.baselines.items() if one}}),
    )
    command("cycle", "-m", "sweep=members")
    assert seen == {1: {"hybrid"}} | {size: {"hybrid", "letkf"} for size in (4, 8, 16)}


def test_the_sweep_over_errors_runs():
    sweep = ["sweep=errors", "observation=cloud", "errors=learn,stated", "steps=6", "spin_up=0", "replicates.runs=1"]
    command("cycle", "-m", *sweep, "store.every=2", "logger=none", "hydra.sweep.dir=runs")
    configs = [yaml.safe_load(Path(f"runs/{job}/.hydra/config.yaml").read_text()) for job in (0, 1)]
    assert [config["errors"]["kind"] for config in configs] == ["learn", "stated"]
    assert all(json.loads(Path(f"runs/{job}/metrics.json").read_text())["replicates"]["total"] == 1 for job in (0, 1))


def test_a_launcher_in_a_swept_file_is_not_ignored_silently():
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /hydra/launcher: joblib\n"
    )
    sweep = ["cycle", "-m", "--config-dir", "conf", *TINY, "filter=no_da"]
    assert "launcher" in refusal(*sweep, "experiment=mine,stationary")


def test_the_slurm_launcher_composes(capsys):
    command("cycle", "hydra/launcher=slurm", "--cfg", "hydra", "--package", "hydra.launcher")
    assert "SlurmLauncher" in capsys.readouterr().out


def test_a_part_of_all_swept_filters_can_be_set():
    command(
        "cycle",
        "-m",
        *TINY,
        "filter=single_transfer,double_transfer",
        "filter.finetune.epochs=2",
        "hydra.sweep.dir=sweep",
    )
    assert json.loads(Path("sweep/1/job.json").read_text())["config"]["filter"]["finetune"]["epochs"] == 2

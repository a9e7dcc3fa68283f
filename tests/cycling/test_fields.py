"""Runs with fields, which are scored as they cycle."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import command, fingerprint, plain_scores

import latentda as da
from latentda.cycling.loop import Loop

MODEL = da.SeaIce(8, spin_up_days=0.5, cohesion=2e3)
OBSERVING = da.Observing(every=4, samples=[{"variables": ["u", "v"], "count": 9, "std": 0.02}])
TWIN = da.Twin(MODEL, OBSERVING, steps=20, spin_up=4, members=6, runs=2)
LETKF = da.ETKF(localisation=da.Localisation(40.0), constraints=False)
JOB = ["cycle", "model.size=8", "model.spin_up_days=0.5", "observation.every=4", "steps=16", "spin_up=4"]
JOB += ["observation.samples=[{variables:[u,v],count:9,std:0.02}]", "ensemble.size=6", "replicates.runs=2"]
JOB += ["vae.steps=48", "logger=none", "trainer.progress=false"]
CELL = ["filter.state_map.fit.epochs=1", "filter.state_map.network.samples=512"]


def test_scores_gathered_on_the_way_equal_those_of_the_stored_ensembles():
    results = da.run_twin(TWIN, LETKF, baselines={"no_da": da.NoDA()})
    assert results["analysis"]["damage"].dims == ("replicate", "time", "member", "y", "x")
    assert results["truth"]["damage"].dims == ("replicate", "time", "y", "x")
    for stage, name in (("forecast", "u"), ("analysis", "stress_xy")):
        members, truth = (results[group][name].values[:, 1:] for group in (stage, "truth"))
        expected = plain_scores(members.reshape(2, 4, 6, 64), truth.reshape(2, 4, 64))
        found = results["scores"].sel(stage=stage, variable=name)
        np.testing.assert_allclose(found.sel(score=list(expected)).T, list(expected.values()), rtol=1e-6)
    fields, metrics = results["analysis"].to_dataset().isel(time=slice(1, None)), da.summarise(results)
    xx, yy, xy = (fields[name] for name in ("stress_xx", "stress_yy", "stress_xy"))
    excess = float((np.hypot((xx - yy) / 2, xy) + 0.7 * (xx + yy) / 2 - 2e3).clip(0).mean())
    assert metrics["physical"]["excess"]["mean"] == pytest.approx(excess) and excess > 1
    free = metrics["baselines"]["no_da"]
    assert (free["physical"]["excess"]["mean"], free["physical"]["shock"]["mean"]) == (0, 1)
    ratios = [
        metrics["crps"]["forecast"][name]["mean"] / free["crps"]["forecast"][name]["mean"] for name in MODEL.compared
    ]
    assert len(ratios) == 8 and metrics["relative_crps"]["overall"]["mean"] == pytest.approx(np.mean(ratios))


def test_each_time_and_replicate_observes_other_cells_and_a_vector_shares_one():
    entries = TWIN.cases().sampled
    assert len({row.tobytes() for row in entries.reshape(-1, 18)}) == 10
    assert (entries[..., 9:] - entries[..., :9] == 64).all() and (entries[..., :9] // 64 == 6).all()


def test_storing_fewer_ensembles_changes_no_score_and_files_hold_the_same():
    held, written = da.run_twin(TWIN, LETKF), da.run_twin(TWIN, LETKF, output="results.nc", store_every=2)
    assert written["time"].values.tolist() == [8, 16] and da.summarise(written) == da.summarise(held)
    xr.testing.assert_equal(written["forecast"]["u"].variable, held["forecast"]["u"].sel(time=[8, 16]).variable)
    da.save_results(held, "copy.nc")
    xr.testing.assert_equal(da.load_results("copy.nc")["truth"]["u"], held["truth"]["u"])
    vectors = da.run_twin(da.Twin(da.Circle(), da.Observing([0]), 50, members=4, runs=2), da.ETKF(), store_every=2)
    assert vectors["time"].values.tolist() == [20, 40]


@pytest.mark.slow
def test_the_loop_keeps_no_ensemble_and_a_stopped_job_resumes_to_the_same_bytes(monkeypatch):
    job = [*JOB, "experiment=sea_ice", *CELL, "trainer.checkpoint_seconds=0"]
    command(*job, "hydra.run.dir=whole")
    step = Loop.training_step

    def stopping(loop, cycle):
        assert all(values[0, 0].size < 8 * 8 * 10 for values in loop.history.values())
        if loop.filter.state_map and cycle == 2:
            raise KeyboardInterrupt
        return step(loop, cycle)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Loop, "training_step", stopping)
        command(*job, "hydra.run.dir=resumed")
    assert f"repeat the command with hydra.run.dir={Path.cwd()}/resumed" in Path("resumed/cycle.log").read_text()
    command(*job, "hydra.run.dir=resumed")
    assert "Resuming after cycle 2 of 4" in Path("resumed/cycle.log").read_text()
    files = [fingerprint(folder, "[rmsea]*.[ngpj]*") for folder in ("whole", "resumed")]
    assert files[0] == files[1] and {"envelope.png", "maps.png", "animation.gif", "results.nc"} <= files[0].keys()
    assert json.loads(Path("whole/metrics.json").read_text())["physical"]["excess"]["mean"] == 0


@pytest.mark.slow
def test_the_sweep_runs_every_local_filter_and_the_report_pairs_them(monkeypatch):
    """The pictures of single jobs are tested above."""
    sweep = [*JOB, "-m", "sweep=sea_ice", "model.thinning=0.5", "filter.constraints=false", "vae.fit.epochs=1"]
    sweep = ["cycle", "-m", *(one for one in sweep[1:] if one != "-m")]
    command(*sweep, "filter=letkf,logit_letkf,latent_letkf", "hydra.sweep.dir=runs/a")
    command(*sweep, "filter=cell_letkf_transfer", *CELL, "filter.finetune.batch_size=16384", "hydra.sweep.dir=runs/b")
    command("report", "runs=runs")
    table = Path("runs/physical.csv").read_text()
    assert all(
        f"\n{name}," in table for name in ("no_da", "letkf", "logit_letkf", "latent_letkf", "cell_letkf_transfer")
    )
    assert "CRPS over no DA" in table and Path("runs/figures/stresses_over_the_envelope.png").exists()

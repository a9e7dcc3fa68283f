"""A job's objective, a search that it steers, and the report of a sweep."""

import json
from pathlib import Path

import pandas as pd
import pytest
import yaml
from helpers import command, fingerprint, refusal
from hydra.experimental.callback import Callback

JOB = ["filter=etkf", "steps=30", "ensemble.size=8", "replicates.climatologies=1", "replicates.runs=2", "logger=none"]
JOB += ["~baselines.no_da", "~baselines.etkf", "~baselines.etkf_debiased", "hydra.sweep.dir=out"]


def mean(job, score="crps", stage="forecast"):
    return json.loads(Path(f"out/{job}/metrics.json").read_text())[score][stage]["state"]["mean"]


@pytest.fixture
def returned(monkeypatch):
    values = []
    monkeypatch.setattr(Callback, "on_job_end", lambda _, job_return, **__: values.append(job_return._return_value))
    return values


def test_a_sweep_returns_its_objective_and_its_report_ranks_by_it(returned):
    sweep = ["cycle", "-m", *JOB, "filter.inflation=10,1.1", "name='<b>x',plain"]
    command(*sweep)
    assert returned == [mean(job) for job in range(4)]
    command(*sweep, "objective=rmse.analysis.state")  # The jobs have finished, and only answer again.
    scores = [mean(job, "rmse", "analysis") for job in range(4)]
    assert returned[4:] == scores and scores[2] < scores[0]
    Path("out/3/metrics.json").unlink()
    command("report", "runs=out")
    ranking = pd.read_csv("out/sweeps.csv")
    assert ranking["job"].tolist() == [2, 0, 1, 3] and ranking["remark"][3] == "not finished"
    assert ranking["mean"][0] == pytest.approx(scores[2])
    assert pd.read_csv("out/scores.csv").groupby("job")["filter.inflation"].first().tolist() == [10, 10, 1.1]
    page = Path("out/report.html").read_text()
    assert "sweep over filter.inflation, name" in page.split("<h2>")[1]
    assert "The best job is 2, with filter.inflation=1.1 name=&lt;b&gt;x" in page and "<b>x" not in page
    assert "the figure" not in page.partition("<footer>")[0].partition("What is missing")[2].partition("</ul>")[0]
    assert Path("out/figures/objective.png").is_file()
    assert "the keys here are crps.forecast, crps.analysis" in refusal(*sweep, "objective=crps.forcast.state")


@pytest.mark.slow
def test_a_search_outlives_failed_trials_resumes_and_names_its_best():
    search = ["cycle", "-m", "search=optuna", *JOB, "ensemble.size=6,1,12", "hydra.sweeper.n_trials=4"]
    search.remove("ensemble.size=8")
    command(*search)
    finished = [int(path.parent.name) for path in Path("out").glob("*/metrics.json")]
    assert 2 <= len(finished) < 4  # One member is refused.
    found = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    assert found["best_value"] == min(map(mean, finished)) and list(found["best_params"]) == ["ensemble.size"]
    before = fingerprint("out", "results.nc")
    command(*search)
    assert fingerprint("out", "results.nc") == before
    assert "different sweep" in refusal(*search, "objective=rmse.analysis.state")
    command("report", "runs=out")
    assert f"The best trial is {min(sorted(finished), key=mean)}, " in Path("out/report.html").read_text()


@pytest.mark.slow
def test_a_sweep_over_problems_names_the_best_settings_of_each(monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "latentda")
    command("cycle", "-m", *JOB, "filter.inflation=10,1.1", "observation.std=0.1,0.3")
    command("report", "runs=out")
    page = Path("out/report.html").read_text()
    assert "With observation.std=0.3 the best is filter.inflation=1.1." in page and "The best job" not in page
    assert "oc.env" not in Path("out/0/job.json").read_text()


def test_a_search_in_which_every_trial_fails_says_so():
    assert "every trial" in refusal("cycle", "-m", "search=optuna", *JOB, "seed=-1", "hydra.sweeper.n_trials=2")

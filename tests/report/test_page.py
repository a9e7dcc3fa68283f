import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import TINY, command, refusal

import latentda as da
from latentda.report.studies import read_studies
from latentda.report.study_figures import snapshots


@pytest.mark.slow
def test_a_full_report():
    jobs = ["filter=single_clima,exact", "model.amplitude=0,0.2", "observation.skewness=0,-12"]
    command("cycle", "-m", *TINY, *jobs, "hydra.sweep.dir=runs")
    command("report", "runs=runs")
    page = Path("runs/report.html").read_text()
    assert page.count("data:image/png") == len(list(Path("runs/figures").glob("*.pdf"))) == 14
    assert "exact †" in page and page.count('src="') == 14 and 'href="' not in page
    scores = pd.read_csv("runs/scores.csv").query(
        "score == 'crps' and stage == 'forecast' and variable == 'x' and job == 0"
    )
    means = scores.set_index("filter")["mean"]
    assert means["single_clima"] == pytest.approx(
        json.loads(Path("runs/0/metrics.json").read_text())["crps"]["forecast"]["x"]["mean"]
    )
    claims = pd.read_csv("runs/claims.csv").query("score == 'crps x'").set_index("difference")
    assert claims.loc["single_clima − etkf", "mean"] == pytest.approx(means["single_clima"] - means["etkf"])
    assert claims.loc["single_transfer − etkf", "verdict"] == "not run"


@pytest.mark.slow
def test_a_partial_folder_with_faults_and_hostile_names():
    faulty = ["filter=single_transfer", "filter.finetune.rate=1e6", "filter.finetune.epochs=5"]
    command("cycle", *TINY, *faulty, "name='=<script>$x^$'", "filter.name='@[/b]<i>$_$'", "hydra.run.dir=runs/=a")
    command("cycle", "-m", *TINY, "experiment=lorenz63", "filter.inflation=1.0,1.1", "hydra.sweep.dir=runs/lorenz")
    for folder in ("killed", "broken"):
        Path("runs", folder).mkdir()
        Path("runs", folder, "results.nc").write_text("junk")
    Path("runs/broken/metrics.json").write_text("{")
    command("report", "runs=runs")
    page = Path("runs/report.html").read_text()
    assert "<script>" not in page and "<i>" not in page and "&lt;script&gt;" in page
    for text in (
        "killed has not finished",
        "broken could not be read",
        "20 failed_finetune",
        "inflation=1.1",
    ):
        assert text in page
    assert "sweep=amplitude" not in page
    row = pd.read_csv("runs/scores.csv").query("failed_finetune > 0").iloc[0]
    assert [row[name][:2] for name in ("job", "experiment", "filter")] == ["'=", "'=", "'@"]


def test_an_empty_folder_is_refused():
    assert "no finished job" in refusal("report", "runs=.")


def test_a_job_on_the_circle_explains_itself_and_is_reported_with_a_window(capsys):
    job = ["cycle", *TINY, "~baselines.etkf_debiased", "window=2", "observation.std=0.001", "hydra.run.dir=runs"]
    command(*job, "filter=etkf_debiased")
    said = capsys.readouterr().out
    assert "lower is better" in said and "than a run with no observations (no_da): its CRPS is" in said
    with da.load_results("runs/results.nc") as results:
        np.testing.assert_array_equal(results["circle_members"], results["analysis"][:, -1])
        free = results["baseline_circle_members"].sel(baseline="no_da").values
    np.testing.assert_allclose(np.hypot(*free.T), 1)
    (study,), _ = read_studies(Path("runs"))
    lines = {line.get_label(): line for line in snapshots(study, 0.0).axes[0].lines}
    with da.load_results("runs/results.nc") as results:
        assert lines["observed x"].get_xdata()[0] == pytest.approx(results["truth"].values[0, -1, 0], abs=0.01)

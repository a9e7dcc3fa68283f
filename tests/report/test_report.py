import json
import math
from pathlib import Path

import pandas as pd
import pytest
from helpers import TINY, command, refusal

from latentda.report.calibration import Calibration
from latentda.report.claims import verdict
from latentda.report.ranking import Sweep, SweptJob, draw_objective
from latentda.report.studies import Case, read_studies
from latentda.report.style import save_figure, styled
from latentda.verification.summary import Objective


@pytest.mark.slow
def test_a_full_report():
    jobs = ["filter=single_clima,exact", "model.amplitude=0,0.2", "observation.skewness=0,-12"]
    command("cycle", "-m", *TINY, *jobs, "hydra.sweep.dir=runs")
    command("report", "runs=runs")
    page = Path("runs/report.html").read_text()
    assert page.count("data:image/png") == len(list(Path("runs/figures").glob("*.pdf"))) == 13
    assert "exact †" in page and page.count('src="') == 13 and 'href="' not in page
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


def test_filters_whose_screening_differs_are_compared_in_one_study():
    job = ["cycle", *TINY, "~baselines.no_da", "~baselines.etkf_debiased"]
    command(*job, "filter=single_clima", "hydra.run.dir=runs/a")
    command(*job, "filter=single_clima", "vae.screening=0", "hydra.run.dir=runs/b")
    command(*job, "filter=single_transfer", "filter.finetune.epochs=1", "hydra.run.dir=runs/c")
    (study,), _ = read_studies(Path("runs"))
    names = sorted(study.at(Case()))
    assert [name.split()[0] for name in names] == ["etkf", "single_clima", "single_clima", "single_transfer"]
    assert "vae.screening=" in names[2]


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


def test_logarithmic_axes_show_plain_numbers():
    rows = pd.DataFrame({"value": [1.0], "status": "used", "prior_mean": 0.0, "prior_spread": 1.0})
    rows = rows.assign(posterior_mean=1.0, posterior_spread=0.5)
    misfits = Calibration(None, None, rows, pd.DataFrame({"misfit": [7.0, 0.9]}), "").plot()
    jobs = [SweptJob(rate, {"rate": rate}, Objective("crps", 1.0, None, None, 0)) for rate in ("0.001", "0.1")]
    with styled():
        rates = draw_objective(Sweep(".", "crps", ["rate"], jobs, False))
    for axis, expected in ((misfits.axes[0].yaxis, {"1", "2"}), (rates.axes[0].xaxis, {"0.001", "0.1"})):
        save_figure(axis.figure, Path("figure.png"))
        labels = {label.get_text() for label in axis.get_ticklabels(which="both")}
        assert expected <= labels and "$" not in "".join(labels)


def test_an_empty_folder_is_refused():
    assert "no finished job" in refusal("report", "runs=.")


@pytest.mark.parametrize(
    ("limits", "expected", "answer"),
    [
        ((-2, -1), (-math.inf, 0), "reproduced"),
        ((1, 2), (-math.inf, 0), "contradicted"),
        ((-1, 2), (-math.inf, 0), "inconclusive"),
        ((-1, 1), (-2, 2), "reproduced"),
        ((-1, 3), (-2, 2), "inconclusive"),
        ((None, None), (-2, 2), "inconclusive"),
    ],
)
def test_verdicts(limits, expected, answer):
    assert verdict({"mean": 0, "low": limits[0], "high": limits[1]}, expected) == answer

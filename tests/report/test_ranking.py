from pathlib import Path

import pytest
import yaml

from latentda.report.ranking import read_sweeps
from latentda.storage.results import save_metrics


@pytest.fixture
def sweep_folder():
    """Five jobs, of which the one with the lowest mean lost a replicate, and one has not finished."""
    for job, (mean, scored) in enumerate([(3.0, 4), (1.0, 3), (None, 0), (2.0, 4), (2.1, 4)]):
        Path(f"{job}/.hydra").mkdir(parents=True)
        Path(f"{job}/job.json").touch()
        Path(f"{job}/.hydra/overrides.yaml").write_text(yaml.safe_dump(["steps=5", f"filter.inflation=1.{job}"]))
        if mean:
            score = {"forecast": {"state": {"mean": mean, "low": mean - 0.2, "high": mean + 0.2}}}
            metrics = {"crps": score, "correlation": score, "replicates": {"total": 4, "scored": scored}}
            save_metrics(metrics, Path(f"{job}/metrics.json"))
    Path("multirun.yaml").write_text("{}")
    return Path.cwd()


def test_a_sweep_ranks_whole_jobs_first_and_names_the_best(sweep_folder):
    (sweep,), notes = read_sweeps(sweep_folder)
    table = sweep.table()
    assert not notes and table["job"].tolist() == list("34012") and table["rank"].isna().tolist() == [0, 0, 0, 0, 1]
    assert table["remark"].tolist()[3:] == ["1 replicates failed", "not finished"]
    assert sweep.shown()["90% interval"].tolist()[::4] == ["1.800 to 2.200", ""]
    assert sweep.verdict() == (
        "The best job is 3, with filter.inflation=1.3. Its crps.forecast.state is 2.000. "
        "Its 90% interval holds the scores of 1 of the 3 others."
    )


def test_a_correlation_is_best_when_high_and_an_unknown_objective_is_noted(sweep_folder):
    (sweep,), _ = read_sweeps(sweep_folder, "correlation.forecast.state")
    assert [job.name for job in sweep.jobs] == list("04312")
    sweeps, (note,) = read_sweeps(sweep_folder, "crps.analysis.state")
    assert not sweeps and "the keys here are crps.forecast" in note

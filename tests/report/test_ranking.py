import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from helpers import command

import latentda as da
from latentda.report.ranking import rank_analyses, read_sweeps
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


X = {"x": ("x", np.arange(20.0), {"units": "km"})}
PRIOR = xr.Dataset({"t": (("member", "x"), np.random.default_rng(0).normal(size=(8, 20)))}, X)
ROWS = pd.DataFrame({"variable": "t", "x": np.arange(20.0), "value": np.sin(np.arange(20)), "error_std": 0.5})


def test_analyses_from_python_are_ranked_and_told_apart():
    filters = {
        "plain": "etkf",
        "inflated": {"name": "etkf", "inflation": 1.5},
        "local": da.ETKF(localisation=da.Localisation(3)),
    }
    for name, filter in filters.items():
        da.assimilate(PRIOR, ROWS, filter, withhold=0.2, output=f"{name}.nc", map=False)
    command("report", "runs=.", "logger=none")
    table = pd.read_csv("ranking.csv", index_col="folder")
    assert table["set"].tolist() == [1] * 3 and table["filter"].tolist() == ["ETKF"] * 3
    assert "filter.inflation=1.5" in table["settings"]["inflated"]
    assert "filter.localisation=Localisation" in table["settings"]["local"] and table["settings"].is_unique


@pytest.mark.parametrize(("config", "filter"), [({}, ""), ({"trial": 1}, ""), ({"filter": "mine"}, "mine")])
def test_a_stored_config_need_not_name_a_filter(config, filter):
    da.assimilate(PRIOR, ROWS, "etkf", withhold=0.2, output="one.nc", map=False)
    path = Path("one.withheld.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"config": config}))
    table, notes = rank_analyses(Path.cwd())
    assert not notes and table[["filter", "folder"]].values.tolist() == [[filter, "one"]]


def test_analyses_of_all_times_are_rivals_only_if_they_withheld_the_same_rows_at_every_time():
    dates = pd.date_range("2020", periods=2)
    keys = {"state": {"time_index": "all"}, "withhold": 0.2, "map": False, "config": {"filter": {"name": "etkf"}}}
    for name, first in {"a": ROWS, "b": ROWS, "c": ROWS[:10]}.items():
        rows = pd.concat([first.assign(time=dates[0]), ROWS.assign(time=dates[1])])
        da.assimilate(PRIOR.expand_dims(time=dates, axis=1), rows, "etkf", output=f"{name}.nc", **keys)
    assert rank_analyses(Path.cwd())[0].set_index("folder")["set"].to_dict() == {"a": 1, "b": 1, "c": 2}

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, command
from released import programs, second, third
from released.programs import SHORT, STORED, keys, parameters

PROGRAMS = programs.PROGRAMS | second.PROGRAMS | third.PROGRAMS
RECORDS = {
    release: json.loads((ROOT / "tests" / "released" / name).read_text())
    for release, name in {"0.1": "record.json", "0.2": "second.json", "0.3": "third.json"}.items()
}


def recorded(part):
    entries = [(release, *entry) for release, record in RECORDS.items() for entry in record.get(part, {}).items()]
    return [pytest.param(name, value, id=f"{release} {name}") for release, name, value in entries]


@pytest.mark.parametrize(("name", "numbers"), recorded("numbers"))
def test_released_programs_give_the_same_numbers(name, numbers):
    """Networks work in float32, whose rounding differs between processors."""
    tolerance = 1e-3 if any(word in name for word in ("single", "double", "latent")) else 1e-6
    np.testing.assert_allclose(PROGRAMS[name](name), numbers, atol=tolerance)


@pytest.mark.parametrize(("name", "released"), recorded("parameters"))
def test_released_arguments_keep_their_names_and_places(name, released):
    now = parameters(name)
    assert now["positional"][: len(released["positional"])] == released["positional"]
    assert set(released["keyword"]) <= {*now["positional"], *now["keyword"]}


@pytest.mark.parametrize(("choice", "released"), recorded("keys"))
def test_released_config_keys_exist(choice, released):
    assert set(released.split()) <= set(keys(choice))


@pytest.mark.parametrize(("name", "released"), recorded("defaults"))
def test_released_arguments_keep_their_defaults(name, released):
    now = third.defaults(name)
    assert {key: now[key] for key in released} == released


@pytest.mark.parametrize(("choice", "released"), recorded("values"))
def test_released_config_keys_keep_their_values(choice, released):
    now = third.values(choice)
    assert {key: now[key] for key in released} == released


def test_a_job_that_the_first_release_left_half_done_resumes():
    """Lorenz-96 takes only sums and products, so its cases are the same on any processor."""
    job = ["cycle", *SHORT, "experiment=lorenz96", "steps=6", "model.size=5", "filter=letkf"]
    shutil.copytree(STORED / "half_done", "resumed")
    for folder in ("resumed", "whole"):
        command(*job, f"hydra.run.dir={folder}")
    assert "Resuming after cycle 3 of 6" in Path("resumed/cycle.log").read_text()
    resumed, whole = (xr.load_dataset(f"{folder}/results.nc") for folder in ("resumed", "whole"))
    xr.testing.assert_allclose(resumed["analysis"], whole["analysis"])


@pytest.mark.parametrize(("filter", "began"), [("etkf", {}), ("single_transfer", {"screening": 0.5})])
def test_a_sweep_that_an_earlier_release_began_keeps_to_its_screening(filter, began, monkeypatch):
    """Those releases wrote the same record with no version, and the first with no such key."""
    monkeypatch.setattr("latentda.commands.cycle._work", lambda *_: None)
    monkeypatch.setattr("latentda.commands.cycle.show", lambda *_: None)
    sweep = ["cycle", "-m", *SHORT, "steps=20", f"filter=no_da,{filter}", "hydra.sweep.dir=sweep"]
    records = [Path(f"sweep/{number}/job.json") for number in range(2)]
    command(*sweep)
    first, second = (json.loads(record.read_text()) for record in records)
    assert second["config"]["vae"]["screening"] != began.get("screening", 0)
    del first["config"]["vae"]["screening"], first["latentda_version"]
    first["config"]["vae"] |= began
    records[0].write_text(json.dumps(first))
    shutil.rmtree("sweep/1")
    command(*sweep)
    assert json.loads(records[1].read_text())["config"]["vae"]["screening"] == began.get("screening", 0)

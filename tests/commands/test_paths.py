"""Paths need only the shell's quotes, and the folder that one command writes is the next one's input."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import command
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from latentda.commands.launch import _quote_override
from latentda.config.options import resolve
from latentda.netcdf.files import find_files

ODD = ["bouées.csv", "run[1]/a.nc", "[old] run (2)/l'été=1.nc", "北极 {v2}.nc", "#1&2;3!.nc"]


def understood(argument, multirun=False):
    override = OverridesParser.create().parse_override(_quote_override(argument, multirun))
    if override.is_sweep_override():
        return [getattr(one, "text", one) for one in override.sweep_iterator()]
    return resolve(OmegaConf.create({"value": override.value()}))["value"]


@pytest.mark.parametrize("key", ["output", "observations", "parameters", "model.templates", "+logger.save_dir", "name"])
def test_any_key_takes_odd_names_alone_and_in_a_sweep(key):
    assert [understood(f"{key}={name}") for name in ODD] == ODD
    assert understood(f"{key}={','.join(ODD)}", multirun=True) == ODD


def test_lists_and_dictionaries_take_them_too():
    assert understood(f"ensemble=[{', '.join(ODD)},1.10,'a,b']") == [*ODD, "1.10", "a,b"]
    assert understood("observations=[{path:é[1].csv,error_std:0.5,accept:{qualité:[1,été]}},b.csv]") == [
        {"path": "é[1].csv", "error_std": 0.5, "accept": {"qualité": [1, "été"]}},
        "b.csv",
    ]
    assert understood("model.command=[./modèle,{a},--out={output},1.10,null]") == [
        *("./modèle", "{a}", "--out={output}", "1.10", "null")
    ]
    assert [understood(f"output={name}") for name in ("[a]", "007", "a,b", "null")] == ["[a]", "007", "a,b", None]
    assert understood("seed=range(1,3)", multirun=True) == [1, 2]


def test_brackets_are_a_name_where_that_exists_and_else_a_pattern():
    for name in ("run[1]/m1.nc", "run[1]/m2.nc", "run[1]/m3.nc", "run1/m1.nc", "a1[x]/m.nc", "a2[x]/m.nc"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).touch()
    assert list(map(str, find_files("run[1]/m[12].nc"))) == ["run[1]/m1.nc", "run[1]/m2.nc"]
    assert list(map(str, find_files("a*[x]/m.nc"))) == ["a1[x]/m.nc", "a2[x]/m.nc"]
    assert list(map(str, find_files("run[0-9]/*.nc"))) == ["run1/m1.nc"]


def test_each_command_takes_the_folder_of_the_one_before():
    grid = {name: (name, np.arange(3.0), {"units": "km"}) for name in "yx"}
    xr.Dataset({"été": (("y", "x"), np.zeros((3, 3)))}, grid).to_netcdf("départ (1).nc")
    Path("bouée[1].csv").write_text("variable,y,x,value,error_std\nété,1,1,1,0.5\n")
    command("perturb", "ensemble=départ (1).nc", "members=3", "noise={été:{std:1}}", "output=été [1]")
    shutil.copyfile("départ (1).nc", "été [1]/notes.nc")
    for source, target in (("été [1]", "été [2]"), ("été [2]", "été [3]")):
        command("analyse", f"ensemble={source}", "observations=[bouée[1].csv]", f"output={target}", "map=false")
    first, second = (pd.read_csv(f"été [{number}]/analysis.diagnostics.csv") for number in (2, 3))
    assert second["prior_mean"][0] == pytest.approx(first["posterior_mean"][0]) != 0
    shutil.copytree("été [3]/mem000", "été [3]/mem003")
    assert [path.parent.name for path in find_files("été [3]")] == ["mem000", "mem001", "mem002", "mem003"]


def test_a_jobs_folder_stands_for_its_latest_analysis_or_its_posterior():
    for name in ("cycled/cycles/1/analysis/m0/a.nc", "cycled/results.nc", "fitted/prior.nc", "fitted/posterior.nc"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
        Path(name.partition("/")[0], "job.json").touch()
    Path("cycled/latest").symlink_to("cycles/1/analysis")
    assert find_files(["cycled", "fitted"]) == [Path("cycled/latest/m0/a.nc"), Path("fitted/posterior.nc")]

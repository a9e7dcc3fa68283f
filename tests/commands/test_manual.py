import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
import xarray as xr
from files import ocean, table
from helpers import ROOT, TINY, command
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import latentda as da
from latentda.commands.keys import explained_keys
from latentda.config.options import CALIBRATIONS, build
from latentda.observations.readers import formats

CONF = ROOT / "conf"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GROUPS = {
    "cycle": ["experiment", "filter", "model", "vae"],
    "analyse": ["state", "parallel"],
    "calibrate": [],
    "perturb": ["state"],
    "train": ["network"],
    "report": ["logger"],
}


def test_the_reference_is_that_of_the_schemas():
    for path, text in runpy.run_path(str(ROOT / "scripts/reference.py"))["files"]().items():
        assert path.read_text() == text, "run python scripts/reference.py"


@pytest.mark.parametrize("name", GROUPS)
def test_every_config_key_is_explained(name):
    options = [f"{group}={path.stem}" for group in GROUPS[name] for path in (CONF / group).glob("*.yaml")]
    options += ["filter=double_transfer", "filter=latent_enoi"] if name == "analyse" else []
    calibrations = [f"experiment={one}" for one in CALIBRATIONS]
    options = calibrations if name == "calibrate" else [one for one in options if one not in calibrations]
    schemas = import_module(f"latentda.commands.{name}").SCHEMAS
    with initialize_config_dir(str(CONF), version_base="1.3"):
        configs = [OmegaConf.to_container(compose(name, [option])) for option in options]
    assert {key for config in configs for key, _, text in explained_keys(config, schemas) if not text} == set()


@pytest.mark.parametrize(
    ("settings", "unread"),
    [
        (["filter=etkf", "filter.inflation=1.1"], "vae.steps, vae.validation_runs"),
        (["filter=etkf", "filter.inflation=1.1", "filter.posterior_inflation=1.2"], "filter.inflation"),
        (["filter=no_da", "procedure=paper"], "procedure"),
        (["filter=single_clima", "procedure.paired=false", "observation.clean=0.5"], "observation.clean"),
    ],
)
def test_a_key_that_nothing_reads_gets_a_warning(settings, unread):
    command("cycle", *TINY, *settings, "hydra.run.dir=run")
    warned = "".join(re.findall(r"warning: (.*) has no effect", Path("run/cycle.log").read_text()))
    assert unread in warned
    if "filter=single_clima" in settings:
        assert warned == unread


def test_keys_that_name_a_cached_vae_count_as_read():
    for folder in ("trained", "cached"):
        command("cycle", *TINY, "filter=single_clima", "~baselines.etkf_debiased", f"hydra.run.dir={folder}")
        assert "has no effect" not in Path(folder, "cycle.log").read_text()


def test_an_analysis_names_just_the_keys_that_it_did_not_read(capsys):
    ocean().to_netcdf("prior.nc")
    table("variable,lat,lon,depth,value,error_std", "temp,72,1,100,19,0.5")
    job = ["analyse", "ensemble=prior.nc", "observations=obs.csv", "output=out.nc", "overwrite=true", "map=false"]
    job += ["filter.localisation.half_width=300", "state.units.temp=degC", "tiles.memory_mb=50"]
    command(*job, "tiles.size=3", "procedure=paper")
    assert re.findall(r"warning: (.*) has no effect", capsys.readouterr().out) == ["tiles.memory_mb, procedure"]
    command(*job, "tiles.above_mb=0")
    assert "has no effect" not in capsys.readouterr().out


def test_a_job_logs_the_tuning_that_holds():
    sizes = "steps=4", "spin_up=0", "replicates.runs=1", "logger=none", "trainer.progress=false"
    command("cycle", "experiment=lorenz96", "filter=letkf", "filter.rotate=false", *sizes, "hydra.run.dir=run")
    log = Path("run/cycle.log").read_text()
    assert "lorenz96_letkf: ensemble.size=7 filter.inflation=1.04 filter.localisation.half_width=7.3\n" in log
    assert "has no effect" not in log


def test_help_explains_only_a_commands_own_groups_and_keys(capsys):
    command("analyse", "--help")
    text = " ".join(capsys.readouterr().out.split())
    assert text.index("latentda analyse ensemble=prior.nc") < text.index("state=cice, mom6")
    assert "superobservations=false Merge the rows of one quantity" in text and "ensemble (required)" in text
    assert not any(word in text for word in ("lorenz", "experiment=", "filter.extra.weight", "_target_", "]("))
    command("analyse", "filter=enoi", "--help")
    assert "filter.extra.weight" in capsys.readouterr().out


def test_the_filter_file_of_the_manual_takes_the_defaults_of_its_classes(capsys):
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/configuration.md").read_text(), re.DOTALL)
    Path("mine/filter").mkdir(parents=True)
    Path("mine/filter/wide.yaml").write_text(text)
    command("analyse", "--config-dir", "mine", "filter=wide", "filter.rotate=true", "--cfg", "job", "-p", "filter")
    node = OmegaConf.to_container(OmegaConf.create(capsys.readouterr().out))
    assert node["outlier_threshold"] == 3
    assert build(dict, {"filter": node})["filter"] == da.ETKF(rotate=True, localisation=da.Localisation(500))


def test_a_dry_run_says_what_it_understood_and_writes_nothing(capsys):
    ocean().to_netcdf("prior.nc")
    table("variable,lat,lon,depth,value,error_std", "temp,72,1,100,19,0.5", "temp,10,1,100,19,0.5")
    for tiles in ("tiles.size=null", "tiles.size=3"):
        command("analyse", "ensemble=prior.nc", "observations=obs.csv", "dry_run=true", tiles)
        said = capsys.readouterr().out
        assert "temp" in said and "off the grid" in said and "Innovations" in said
        assert sorted(path.name for path in Path().iterdir()) == ["obs.csv", "prior.nc"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.is_file(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", ["architecture", "python"])
def test_the_programs_of_a_page_work_as_written(page, monkeypatch):
    """Each recipe checks its own result. A page's blocks follow on from each other."""
    monkeypatch.setattr(formats, "FORMATS", list(formats.FORMATS))
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL)
    Path("page.py").write_text("\n".join(blocks))
    assert "result" in runpy.run_path("page.py")


def test_the_programs_of_the_readme_work_as_written():
    network, data = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    torch.manual_seed(0)
    Path("network.py").write_text(network)
    members = np.asarray(runpy.run_path("network.py")["result"])
    assert abs(members[:, 0].mean() - 0.8) < 0.15 and members[:, 0].std() < 0.25  # The prior has 0.45 ± 0.45.

    lat, lon = np.linspace(44, 45, 12), np.linspace(10, 12, 15)
    truth = xr.DataArray(3 + np.add.outer(np.sin(4 * lat), np.cos(2 * lon)), {"lat": lat, "lon": lon}, name="rain")
    xr.full_like(truth, 3).to_netcdf("radar.nc")
    gauges = truth.to_dataframe("value").sample(60, random_state=0)
    gauges.assign(variable="rain", error_std=0.05).to_csv("gauges.csv")
    Path("data.py").write_text(data)
    assert abs(runpy.run_path("data.py")["result"].posterior["rain"] - truth).mean() < 0.1
    assert Path("analysis.png").is_file()


def commands_of(page, only_run=False):
    """Each shell block of a page."""
    blocks = re.findall(r"(<!-- not run -->\n)?```sh\n(.*?)```", page.read_text(), re.DOTALL)
    return [block for is_marked, block in blocks if not (only_run and is_marked)]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "\nlatentda " in page.read_text()], ids=lambda one: one.name
)
def test_every_command_has_keys_that_exist(page, capsys, monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    lines = "".join(commands_of(page)).replace("\\\n", "").splitlines()
    for _, *words in [shlex.split(line, comments=True) for line in lines if line.startswith("latentda ")]:
        if "-m" in words:  # Its first job.
            words = [re.sub(r"=.*interval\(", "=", word) for word in words]
            words = [word.split(",")[0] if "[" not in word else word for word in words if word != "-m"]
            words = [word for word in words if not word.startswith(("sweep=", "hydra/", "hydra.launcher"))]
        command(*(word for word in words if word not in ("--cfg", "job")), "--cfg", "job")
        assert ": " in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    "pages",
    [
        "forecasts",
        "own-files observations errors covariance few-members large-states",
        "external calibration own-model",
        "cice",
    ],
)
def test_the_commands_of_the_how_to_pages_run(pages):
    """The pages of one group follow on from each other, in one shell."""
    shutil.copytree(ROOT / "examples", "examples")
    blocks = [block for name in pages.split() for block in commands_of(ROOT / "docs" / f"{name}.md", only_run=True)]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-ec", "".join(blocks)], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    assert list(Path("outputs").rglob("*.diagnostics.csv"))


def tutorial(name):
    matplotlib.use("agg")
    return runpy.run_path(str(ROOT / "docs/tutorials" / f"{name}.py"))


@pytest.mark.slow
def test_the_tutorial_of_the_paper_shows_what_it_says():
    scores = tutorial("paper")["scores"]
    assert scores["position"]["exact"] < scores["position"]["both VAEs"] < scores["position"]["ETKF"]
    assert scores["radius"]["both VAEs"] < 0.25 * scores["radius"]["ETKF"]


@pytest.mark.slow
def test_the_tutorial_of_xarray_shows_what_it_says():
    errors = tutorial("xarray_in_and_out")["errors"]
    assert errors["posterior"] < 0.3 * errors["prior"]


@pytest.mark.slow
def test_the_tutorial_of_calibration_shows_what_it_says():
    found = tutorial("calibration")
    rate = found["constants"].posterior["rate"]
    assert abs(rate.mean() - 0.5) < 3 * rate.std() < 0.1
    assert found["errors"]["level_set_letkf"] < found["errors"]["letkf"]

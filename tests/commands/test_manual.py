import re
from pathlib import Path

import pytest
from files import ocean, table
from helpers import ROOT, command
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from latentda.commands.help import explained_keys, reference_rows

CONF = ROOT / "conf"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GROUPS = {
    "cycle": ["experiment", "filter", "model", "vae"],
    "analyse": ["state", "parallel"],
    "train": ["network"],
    "report": ["logger"],
}


def test_the_reference_has_every_config_key_and_no_other():
    configured, explained = set(), set()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for name, groups in GROUPS.items():
            options = [f"{group}={path.stem}" for group in groups for path in (CONF / group).glob("*.yaml")]
            options += ["filter=double_transfer", "filter=latent_enoi"] if name == "analyse" else []
            configs = [OmegaConf.to_container(compose(name, [option])) for option in options]
            own = {key for config in configs for _, key, _ in explained_keys(config)}
            rows = {key for row in reference_rows(name) for key in row.names if not key.endswith("=")}
            assert own - rows == set(), name
            configured, explained = configured | own, explained | rows
    assert explained - configured == set()


def test_help_explains_only_a_commands_own_groups_and_keys(capsys):
    command("analyse", "--help")
    text = " ".join(capsys.readouterr().out.split())
    assert text.index("latentda analyse ensemble=prior.nc") < text.index("state=cice, mom6")
    assert "superobservations=false Merge the rows of one quantity" in text and "ensemble (required)" in text
    assert not any(word in text for word in ("lorenz", "experiment=", "filter.extra.weight", "_target_", "]("))
    command("analyse", "filter=enoi", "--help")
    assert "filter.extra.weight" in capsys.readouterr().out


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

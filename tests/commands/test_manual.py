import re

import pytest
from helpers import ROOT
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

CONF = ROOT / "conf"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
KINDS = {"Schedule": "<fit>", "Perceptron": "<network>", "Convolution": "<network>", "CellNetwork": "<network>"}
USERS_OWN = {"state.bounds", "state.units", "state.quantities", "state.types"}
GROUPS = {
    "cycle": ["experiment", "filter", "model", "vae"],
    "analyse": ["state", "parallel"],
    "train": ["network"],
    "report": ["logger"],
}


def keys_of(node, prefix=""):
    kind = KINDS.get(str(node.get("_target_")).removeprefix("latentda."))
    keys = {prefix[:-1]} if kind else set()
    for name, value in node.items():
        key = f"{kind}.{name}" if kind else f"{prefix}{name}"
        if key == "baselines":
            keys |= {key}.union(*(keys_of(one, "filter.") for one in value.values() if one))
        elif isinstance(value, dict) and key not in USERS_OWN:
            keys |= keys_of(value, f"{key}.")
        elif name != "_target_":
            keys.add(key)
    return keys


def test_the_reference_has_every_config_key_and_no_other():
    configured = set()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for command, groups in GROUPS.items():
            for option in (f"{group}={path.stem}" for group in groups for path in (CONF / group).glob("*.yaml")):
                configured |= keys_of(OmegaConf.to_container(compose(command, [option])))
    first_cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"`(.*?)`", " ".join(first_cells))) == configured


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.is_file(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]

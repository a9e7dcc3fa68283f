"""What the manual and the config folder offer must exist."""

import re

import pytest
from helpers import ROOT

import latentda as da
from latentda.config.options import as_filter
from latentda.filters.base import Filter

# The exact filter needs a model, which only a twin has.
FILTERS = sorted({path.stem for path in (ROOT / "conf" / "filter").glob("*.yaml")} - {"exact"})


def test_every_name_that_the_manual_uses_is_public():
    """The page on upgrading also names what has been removed."""
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md"), *(ROOT / "docs").rglob("*.py")]
    text = "\n".join(page.read_text() for page in pages if page.name != "upgrading.md")
    used = set(re.findall(r"\bda\.([A-Za-z]\w+)", text))
    assert len(used) > 10 and used <= set(da.__all__)


@pytest.mark.parametrize("name", FILTERS)
def test_every_option_of_the_filter_group_builds_a_filter(name):
    assert isinstance(as_filter(name), Filter)

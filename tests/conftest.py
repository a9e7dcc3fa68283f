import inspect
import os

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure

import latentda as da

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# Tests run two at a time, and so do the processes that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def private_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path / ".wandb"))


@pytest.fixture(autouse=True)
def seeded_analyses(monkeypatch):
    """`analyse` is the one function that draws afresh when it is given no seed."""
    monkeypatch.setitem(inspect.unwrap(da.analyse).__kwdefaults__, "seed", 0)


@pytest.fixture(autouse=True)
def blank_pictures(request, monkeypatch):
    """Rendering takes a third of a tiny job. Its figures are still built, and a marked test renders them too."""
    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr("latentda.report.pictures.save_figure", lambda _, path: Figure((0.1, 0.1)).savefig(path))

"""Release 0.1.0 wrote tests/formats/v1, and 0.2.0 wrote v2. They are never regenerated: add new ones."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from helpers import ROOT, command

import latentda as da
from latentda.analysis.prior import STATE_VAE, load_checkpoint_file
from latentda.storage.files import atomic
from latentda.storage.results import load_metrics

STORED = ROOT / "tests" / "formats" / "v1"
SECOND = STORED.with_name("v2")


def test_stored_results_open_and_give_their_metrics():
    metrics = load_metrics(STORED / "job" / "metrics.json")
    with da.load_results(STORED / "job" / "results.nc") as results:
        assert results["analysis"].shape == (2, 3, 4, 2)
        assert da.summarise(results)["crps"]["forecast"]["x"]["mean"] == pytest.approx(
            metrics["crps"]["forecast"]["x"]["mean"]
        )
    shutil.copytree(STORED / "job", "runs")
    command("report", "runs=runs")
    assert "single_clima" in Path("runs/report.html").read_text()


@pytest.mark.parametrize("name", ["perceptron", "convolution"])
def test_stored_checkpoints_still_compute_the_same(name):
    trained = load_checkpoint_file(STORED / f"{name}.ckpt", [STATE_VAE])
    vae = trained.vae
    expected = json.loads((STORED / "reconstructions.json").read_text())[name]
    states = torch.linspace(0, 1, vae.state_size).double()[None, None]
    np.testing.assert_allclose(vae.reconstruct(states).detach().flatten(), expected, atol=1e-4)
    assert trained.layout.bounds.tolist() == [[0], [1]]


def test_stored_fields_open_and_give_their_metrics():
    metrics = load_metrics(SECOND / "job" / "metrics.json")
    with da.load_results(SECOND / "job" / "results.nc") as results:
        assert results["analysis"]["damage"].shape == (2, 1, 3, 4, 4)
        assert da.summarise(results)["physical"]["shock"] == pytest.approx(metrics["physical"]["shock"])
    shutil.copytree(SECOND, "runs")
    command("report", "runs=runs")
    assert "\nletkf," in Path("runs/physical.csv").read_text() and "letkf" in Path("runs/ranking.csv").read_text()


def test_a_stored_cell_vae_still_computes_the_same():
    trained = load_checkpoint_file(SECOND / "cell.ckpt", [STATE_VAE])
    expected = json.loads((SECOND / "reconstructions.json").read_text())["cell"]
    np.testing.assert_allclose(trained.vae.reconstruct([0.5, 0.7]), expected, atol=1e-4)
    assert trained.layout.bounds.tolist() == [[0, 0], [1, np.inf]]


def test_newer_formats_are_refused_by_name():
    torch.save(torch.load(STORED / "perceptron.ckpt", weights_only=True) | {"format_version": 99}, "new.ckpt")
    xr.load_dataset(STORED / "job" / "results.nc").assign_attrs(format_version=99).to_netcdf("new.nc")
    for load, path in ((da.load_vae, "new.ckpt"), (da.load_results, "new.nc")):
        with pytest.raises(da.InputError, match=f"{path} has latentda-.* format version 99.*upgrade"):
            load(path)


def test_a_checkpoint_cannot_run_code():
    class Payload:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    content = torch.load(STORED / "perceptron.ckpt", weights_only=True)
    for network in (Payload(), {"_target_": "os.mkdir", "path": "ran"}):
        torch.save(content | {"network": network}, "bad.ckpt")
        with pytest.raises(da.InputError, match="damaged"):
            da.load_vae("bad.ckpt")
    assert not Path("ran").exists()


def test_a_failed_write_keeps_the_old_file():
    Path("file").write_text("old")
    with pytest.raises(OSError, match="could not write file"), atomic(Path("file")) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in Path().iterdir()] == ["old"]

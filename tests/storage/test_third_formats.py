"""Release 0.3.0 wrote tests/formats/v3. It is never regenerated: add a new one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from files import analyse, noise, table
from helpers import ROOT, command

THIRD = ROOT / "tests" / "formats" / "v3"
CHECKPOINTS = {
    "errors": ["errors=learn", f"errors.checkpoint={THIRD}/errors.ckpt"],
    "anomaly": ["filter=latent_hybrid", f"checkpoint={THIRD}/anomaly.ckpt"],
    "mover": ["filter=latent_hybrid", f"checkpoint={THIRD}/mover.ckpt"],
}
EXTERNAL = [
    *("cycle", "experiment=external", "model.command=[cp,'{input}','{output}']", "ensemble.initial=member?.nc"),
    *("observations=dated.csv", "time.start=2020-01-01", "time.step=1d", "logger=none", "model.keep=1"),
    "filter.adaptive_inflation=true",
]
# The stored posteriors and memories were made with these settings.
AS_STORED = "filter.localisation.half_width=16", "filter.outlier_threshold=null"


def posterior_with(name):
    table("variable,y,x,value,error_std", "a,1,1,0.9,0.1", "a,2,3,0.2,0.1")
    prior = xr.Dataset({"a": (("member", "y", "x"), noise(5, 4, 4))})
    return analyse(*CHECKPOINTS[name], *AS_STORED, prior=prior)["a"].values[0].ravel()


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_stored_networks_still_give_the_same_analysis(name):
    # The rows are now solved jointly, which moves that posterior a little. The stated error is further off.
    tolerance = 0.007 if name == "errors" else 1e-4
    stored = json.loads((THIRD / "posteriors.json").read_text())[name]
    np.testing.assert_allclose(posterior_with(name), stored, atol=tolerance)
    assert (
        np.abs(analyse(*AS_STORED, prior=xr.load_dataset("prior.nc"))["a"].values[0].ravel() - stored).max()
        > 2 * tolerance
    )


def test_a_stored_external_job_goes_on_with_its_memory():
    shutil.copytree(THIRD / "external", ".", dirs_exist_ok=True)
    shutil.copytree("job", "forgetful", ignore=shutil.ignore_patterns("*.memory.ckpt"))
    for folder in ("job", "forgetful"):
        command(*EXTERNAL, "time.stop=2020-01-03", f"hydra.run.dir={folder}")
    assert "Resuming after cycle 1 of 2" in Path("job/cycle.log").read_text()
    remembered, forgotten = (xr.load_dataset(f"{folder}/latest/member0.nc")["a"] for folder in ("job", "forgetful"))
    assert 1e-5 < abs(remembered - forgotten).max() < 0.1


def remembering_analysis(*settings):
    table("variable,y,x,value,error_std", "a,1,1,0.9,0.1", "a,2,3,0.2,0.1")
    xr.Dataset({"a": (("time", "y", "x"), noise(6, 4, 4, seed=1))}).to_netcdf("history.nc")
    prior = xr.Dataset({"a": (("member", "y", "x"), noise(5, 4, 4))})
    return analyse(
        "filter=hybrid", "anomalies=history.nc", "filter.adaptive_inflation=true", *AS_STORED, *settings, prior=prior
    )


def test_a_stored_memory_is_taken_up():
    first = remembering_analysis()
    shutil.copyfile("out.memory.ckpt", "own.ckpt")
    stored = remembering_analysis(f"memory={THIRD}/hybrid.memory.ckpt")
    xr.testing.assert_allclose(stored, remembering_analysis("memory=own.ckpt"))
    assert np.abs(stored["a"] - first["a"]).max() > 1e-4

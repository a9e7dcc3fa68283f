import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from helpers import ROOT, TINY, command, ice, refusal
from own_modules import field_vae, vector_vae

import latentda as da

JOB = ["cycle", *(key for key in TINY if "candidates" not in key), "~baselines.no_da", "~baselines.etkf_debiased"]
CUSTOM = ["vae=custom", "vae.encoder._target_=own_modules.Coder", "vae.decoder._target_=own_modules.Coder"]
CUSTOM += ["+vae.decoder.inputs=1", "+vae.decoder.outputs=2"]
pytestmark = pytest.mark.filterwarnings("ignore:the VAE's reconstruction error")


def result(folder, name):
    with da.load_results(f"{folder}/results.nc") as results:
        return results[name].values


def test_own_modules_train_from_yaml_and_the_cache_changes_nothing():
    groups = ["optimizer=adamw", "scheduler=plateau", "callbacks=early_stopping", "trainer.accelerator=auto"]
    job = [*JOB, *CUSTOM, *groups, "vae.fit.beta=4", "vae.candidates=1", "filter=single_transfer", "steps=10"]
    for folder in "ab":
        command(*job, "filter.finetune.epochs=2", f"hydra.run.dir={folder}")
    np.testing.assert_array_equal(result("a", "analysis"), result("b", "analysis"))
    cached = list(Path("outputs/cache").glob("*.ckpt"))
    assert [da.load_vae(path, like=vector_vae()).beta for path in cached] == [4, 4]
    command(*job, "filter.finetune.epochs=0", "vae.fit.optimizer.weight_decay=0.5", "hydra.run.dir=c")
    assert len(list(Path("outputs/cache").glob("*.ckpt"))) == 4


def test_a_pretrained_vae_is_used_frozen():
    vae = da.train_vae(np.random.default_rng(0).normal(size=(20, 2)), vector_vae(), da.Schedule(1))
    da.save_vae(vae, "mine.ckpt")
    command(*JOB, *CUSTOM, "vae.checkpoint=mine.ckpt", "filter.state_map.sample=false", "hydra.run.dir=run")
    forecast = torch.from_numpy(result("run", "forecast"))
    np.testing.assert_allclose(result("run", "latent_forecast"), vae.encode(forecast)[0].detach(), atol=1e-5)
    assert "vae=custom" in refusal(*JOB, "vae.checkpoint=mine.ckpt")


def test_a_wrong_module_is_refused_before_any_work():
    assert "each (batch, 2), but it returned (batch, 3)" in refusal(*JOB, *CUSTOM[:-1], "+vae.decoder.outputs=3")
    assert "unexpected keyword argument 'depth'" in refusal(*JOB, *CUSTOM, "+vae.network.depth=2")
    assert not Path("outputs/cache").exists()


def test_an_emulator_advances_the_members_and_another_model_the_truth():
    emulator = ["model=emulator", "model.step._target_=torch.nn.Identity", "model@truth=lorenz63"]
    command(*JOB, *emulator, "filter=no_da", "observation.every=1", "steps=3", "hydra.run.dir=run")
    assert not np.ptp(result("run", "forecast"), axis=1).any() and np.ptp(result("run", "truth"), axis=1).all()


def test_analyse_takes_own_modules_for_fields():
    prior = ice(12, "member")[["ice_conc"]]
    prior.to_netcdf("prior.nc")
    da.save_vae(da.train_vae(prior["ice_conc"], field_vae(), da.Schedule(2)), "mine.ckpt")
    Path("obs.csv").write_text("variable,y,x,value,error_std\nice_conc,225,100,0.8,0.01\n")
    vae = "{_target_:latentda.load_vae,path:mine.ckpt,like:{_target_:own_modules.field_vae}}"
    keys = ["filter=latent_letkf", f"+filter.vae={vae}", "filter.localisation.half_width=60", "map=false"]
    command("analyse", "ensemble=prior.nc", "observations=obs.csv", "output=posterior.nc", *keys)
    posterior = xr.load_dataset("posterior.nc")["ice_conc"]
    assert abs(posterior.sel(y=225, x=100).mean() - 0.8) < 0.03
    np.testing.assert_array_equal(posterior[..., -4:], prior["ice_conc"][..., -4:])


@pytest.mark.slow
def test_the_programs_of_the_page_work_as_written():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-network.md").read_text(), re.DOTALL)
    Path("page.py").write_text("\n".join(blocks))
    names = runpy.run_path("page.py")
    assert abs(names["result"][:, 0].mean() - 0.5) < 0.15 and isinstance(names["vae"], names["OnTheCircle"])


@pytest.mark.slow
def test_the_tutorial_of_an_own_network_shows_what_it_says():
    scores = runpy.run_path(str(ROOT / "docs/tutorials/own_network.py"))["scores"]
    assert (scores.loc["β = 1"] < scores.loc["ETKF"]).all() and scores.loc["β = 1":, "position"].is_unique

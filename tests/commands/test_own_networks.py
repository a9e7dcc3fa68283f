from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, command, refusal
from own_modules import vector_vae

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

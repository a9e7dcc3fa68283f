# %% [markdown]
# # Your own network
#
# You will define a residual network, train it with Lightning, and let a filter fine-tune it at every analysis.
# An encoder or a decoder is any torch module that returns a mean and a log variance.

# %%
from functools import partial

import pandas as pd
import torch
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import DataLoader

import latentda as da


class Residual(nn.Module):
    def __init__(self, inputs, outputs, width=32):
        super().__init__()
        self.first, self.last = nn.Linear(inputs, width), nn.Linear(width, 2 * outputs)
        self.blocks = nn.ModuleList(nn.Sequential(nn.Linear(width, width), nn.ReLU()) for _ in range(3))

    def forward(self, inputs):
        hidden = self.first(inputs)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.last(hidden).chunk(2, dim=1)


# %% [markdown]
# The training states lie on the unit circle. β weighs the latents' regularity against the reconstruction.


# %%
def train(beta):
    seed_everything(0)
    angles = 2 * torch.pi * torch.rand(1200)
    states = torch.stack([angles.cos(), angles.sin()], dim=1)
    vae = da.VAE(Residual(2, 1), Residual(1, 2), beta=beta, optimizer=partial(torch.optim.AdamW, lr=3e-3))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=30, callbacks=[EarlyStopping("val/loss", patience=10)], accelerator="cpu", **quiet)
    trainer.fit(vae, DataLoader(states[:1000], 64, shuffle=True), DataLoader(states[1000:], 200))
    return vae


# %% [markdown]
# In the experiment the radius swings between 0.8 and 1.2, which the VAE has never seen. So the filter refits a copy
# of it to each forecast, with its own loss, β and optimiser, and then resamples the members in its latent space.
# The scores are the forecasts' CRPS, where lower is better.

# %%
twin = da.Twin(da.Circle(amplitude=0.2), da.Observing(operator=[0], std=0.1, every=10), steps=100, runs=4)
filters = {"free run": da.NoDA(), "ETKF": da.ETKF()}
for beta in (1, 4, 16):
    state_map = da.VAEMap(train(beta), sample=False, keep_residual=1)
    filters[f"β = {beta}"] = da.LatentResampling(state_map, finetune=da.Schedule(epochs=10))

crps = {name: da.summarise(da.run_twin(twin, one))["crps"]["forecast"] for name, one in filters.items()}
columns = {"position": "state", "radius": "radius"}
scores = pd.DataFrame({title: {name: one[key]["mean"] for name, one in crps.items()} for title, key in columns.items()})
print(scores.round(3))

# %% [markdown]
# Four short runs can only show large effects: raise `steps` and `runs` before you rank two networks.
# [Your own network](../own-network.md) goes on to losses, fields, files and YAML.

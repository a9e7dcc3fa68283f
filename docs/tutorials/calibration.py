# %% [markdown]
# # A calibration
#
# You will fit two constants of a function, and then find the channels of an aquifer from pumping tests.
#
# ## Two constants
#
# A model is a function of its parameters, and returns a value for each row of the observations. The rate must be
# positive, so its prior is log-normal.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import latentda as da

rng = np.random.default_rng(0)
days = np.arange(1.0, 7.0)


def decay(rate, amount):
    return amount * np.exp(-rate * days)


rows = pd.DataFrame({"value": decay(0.5, 10) + rng.normal(0, 0.2, len(days)), "error_std": 0.2})
priors = {"rate": {"median": 0.2, "factor": 3}, "amount": {"mean": 8, "std": 3}}
constants = da.calibrate(decay, priors, rows)
print(constants)

# %% [markdown]
# The misfit falls to about 1, which is the size of the errors. The posterior covers the true 0.5 and 10.
#
# ## A field of shapes
#
# In this aquifer, water flows 50 times as easily in the channels as between them. Four wells pump in turn, and 25
# observe the drawdown. The prior is no formula, but a set of examples.

# %%
aquifer = da.Aquifer()
examples = aquifer.channels(500, rng)
[truth] = aquifer.channels(1, rng)
y, x = aquifer.positions.T
rows = pd.DataFrame({"y": y, "x": x, "value": aquifer(truth) + rng.normal(0, 0.05, len(x)), "error_std": 0.05})

# %% [markdown]
# The plain LETKF blurs the channels. The level set updates the distance to their banks, and so keeps them sharp.
# Add `"latent_letkf"` to train a VAE on the examples, which takes a minute or two and
# [does better still](../results.md#calibration).

# %%
fields = {"truth": truth}
errors = {}
for name in ["letkf", "level_set_letkf"]:
    result = da.calibrate(aquifer, {"channel": {"examples": examples}}, rows, name)
    members = result.posterior["channel"].values
    fields[f"a member of {name}"] = members[0]
    errors[name] = float(np.abs(members - truth).mean())
print(errors)

# %%
figure, panels = plt.subplots(1, len(fields), figsize=(9, 3))
for axes, (title, field) in zip(panels, fields.items(), strict=True):
    axes.imshow(field, origin="lower", vmin=0, vmax=1, cmap="Blues")
    axes.set_title(title)
Path("outputs").mkdir(exist_ok=True)
figure.savefig("outputs/channels.png")

# %% [markdown]
# For a model that is an executable, see [calibrate your model](../calibration.md).

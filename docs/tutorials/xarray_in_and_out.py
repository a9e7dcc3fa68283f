# %% [markdown]
# # xarray in and out
#
# You will update an ensemble of sea-ice fields from a table of observations, and check the result with no truth.
#
# The prior is a Dataset with a dimension `member`. Here it is made up: patches of ice on cells of 25 km, with an
# island. One more field plays the truth.

# %%
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import latentda as da

rng = np.random.default_rng(0)
noise = gaussian_filter(rng.normal(size=(41, 32, 40)), (0, 4, 4))
grid = {"y": ("y", 25.0 * np.arange(32), {"units": "km"}), "x": ("x", 25.0 * np.arange(40), {"units": "km"})}
fields = xr.DataArray(np.clip(0.5 + 0.5 * noise / noise.std(), 0, 1), grid, ("member", "y", "x"), name="ice")
fields[:, 10:14, 20:26] = np.nan
truth = fields[0]
prior = fields[1:].to_dataset()

# %% [markdown]
# The observations are a DataFrame. Each row has a variable, a place, a value, and the deviation of its error.

# %%
rows = truth.to_dataframe("value").dropna().sample(200, random_state=0).reset_index()
rows["value"] += rng.normal(0, 0.05, len(rows))
rows = rows.assign(variable="ice", error_std=0.05)

# %% [markdown]
# `logit_letkf` approaches the concentration's bounds smoothly. It chooses how far an observation reaches.
# A fifth of the rows are withheld, to score the analysis beside that of the plain LETKF.

# %%
result = da.assimilate(prior, rows, "logit_letkf", bounds=[0, 1], withhold=0.2, baselines=["letkf"])
print(result)

# %% [markdown]
# The line "left out" says how well each row is predicted from all the others. It needs no truth, and should lie well
# below the prior's. The feedback has the same for each row, so the most surprising observations are easy to find.

# %%
feedback = result.feedback
print(feedback.loc[feedback["residual"].abs().nlargest(3).index, ["y", "x", "value", "residual", "influence"]])

# %% [markdown]
# The posterior is a Dataset like the prior. Here we do have a truth, and it confirms the gain.

# %%
stages = {"prior": prior, "posterior": result.posterior}
errors = {name: float(np.sqrt(np.square(one["ice"].mean("member") - truth).mean())) for name, one in stages.items()}
print(errors)

# %% [markdown]
# `save` writes what the command `latentda analyse` would: the posterior, the diagnostics and a map.

# %%
Path("outputs").mkdir(exist_ok=True)
result.save("outputs/posterior.nc", overwrite=True)
result.plot()

# %% [markdown]
# Paths work in place of both inputs: see [your own files](../own-files.md) and [the Python interface](../python.md).

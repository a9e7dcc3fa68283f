# %% [markdown]
# # The paper in five minutes
#
# You will run the paper's hardest experiment, and see what its two VAEs gain over an ordinary Kalman filter.
#
# A point moves on the unit circle, and the dynamics stretch small errors in its angle. Every ten steps its x is
# observed, with an error that is strongly skewed. A twin experiment draws such a truth 16 times.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import latentda as da

observing = da.Observing(operator=[0], std=0.1, skewness=-8, every=10)
twin = da.Twin(da.Circle(), observing, steps=500, members=64, runs=16)

# %% [markdown]
# The first VAE learns the circle from a free run of the model, and the ETKF then updates its one latent number.
# The second VAE learns the innovations anew at each analysis. One latent number cannot follow a closed curve without
# a jump, and skill depends on where that falls, so 24 VAEs are trained and the best is kept.
#
# The baselines meet the same truths. The last of them is the best that any filter can do.

# %%
double = da.ETKF(da.VAEMap(), innovation_map=da.SecondVAE())
vae = da.Climatology(da.Perceptron(), candidates=24, standardise=False, screening=0.5)
baselines = {"free run": "no_da", "ETKF": "etkf_plain", "ETKF less the error's mean": "etkf_debiased"}
baselines["exact"] = da.ExactFilter(twin.model)
results = da.run_twin(twin, double, vae=vae, baselines=baselines, cache="outputs/cache")

# %% [markdown]
# These are the forecasts' CRPS, where lower is better. The VAEs keep the radius almost exactly. In position they
# beat the plain ETKF, but subtracting the error's mean does nearly as well.

# %%
metrics = da.summarise(results)
rivals = {"both VAEs": metrics, **metrics["baselines"]}
columns = {"position": "state", "radius": "radius"}
scores = pd.DataFrame(
    {
        title: {name: one["crps"]["forecast"][key]["mean"] for name, one in rivals.items()}
        for title, key in columns.items()
    }
)
print(scores.round(3))

# %% [markdown]
# The ETKF's update is linear, so its members leave the circle. Those of the latent filter stay on it.

# %%
figure, panels = plt.subplots(1, 2, figsize=(8, 4), sharex=True, sharey=True)
for axes, (name, run) in zip(
    panels, {"ETKF": da.run_twin(twin, "etkf_plain"), "both VAEs": results}.items(), strict=True
):
    x, y = run["analysis"].isel(replicate=0).values.reshape(-1, 2).T
    axes.scatter(x, y, s=2)
    axes.set(title=f"{name}: all analysed members", aspect="equal")
figure.savefig("outputs/circle.png")

# %% [markdown]
# `make run` is this experiment with 49 truths, and `make paper` judges [each of the paper's claims](../claims.md).
# Next, try [your own model](../own-model.md).

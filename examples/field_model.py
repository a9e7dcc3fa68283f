"""Patches of ice that drift, grow and melt in a channel, written as a function of one 2-D field."""

import numpy as np
from scipy.ndimage import gaussian_filter

import latentda as da

SHAPE = (16, 24)


def weather(rng):
    return 8 * gaussian_filter(rng.normal(size=SHAPE), 2.5, mode=["reflect", "wrap"])


def step(ice, rng):
    drifted = np.roll(ice, 1, axis=1)
    return np.clip(drifted + 0.05 * (drifted - 0.5) + 0.06 * weather(rng), 0, 1)


def initial(rng):
    return np.clip(0.5 + weather(rng), 0, 1)


model = da.FunctionModel(step, initial, names=["ice"], bounds=(0, 1), period=[np.inf, SHAPE[1]])
observing = da.Observing(operator=np.arange(0, 16 * 24, 7), std=0.05, every=4)
twin = da.Twin(model, observing, steps=80, spin_up=20, members=24, runs=4)
vae = da.Climatology(da.Convolution(levels=1, width=16), da.Schedule(20, 8, 2e-3, 0), steps=2000)

near = da.Localisation(half_width=3)
baselines = {
    "logit_letkf": da.LatentLETKF(localisation=near, state_map=da.LogitMap()),
    "letkf": da.ETKF(localisation=near, prior_inflation=1.1),
    "no_da": da.NoDA(),
}
metrics = da.summarise(da.run_twin(twin, da.LatentLETKF(localisation=near), vae=vae, baselines=baselines))
rivals = {"latent_letkf": metrics, **metrics["baselines"]}
scores = {name: round(one["crps"]["analysis"]["ice"]["mean"], 4) for name, one in rivals.items()}
print("analysis CRPS:", scores)

"""A pendulum, stored as the position and velocity of its bob: four numbers, of which two are free."""

import numpy as np

import latentda as da


def bob(angle, speed):
    return np.stack([np.sin(angle), -np.cos(angle), speed * np.cos(angle), speed * np.sin(angle)], -1)


def step(state, rng):
    x, y, u, v = state.T
    angle, speed = np.arctan2(x, -y), (x * v - y * u) / (x**2 + y**2)
    speed = 0.99 * speed - 0.1 * np.sin(angle) + 0.1 * rng.normal(size=np.shape(angle))
    return np.hypot(x, y)[..., None] * bob(angle + 0.1 * speed, speed)


model = da.FunctionModel(step, initial=lambda rng: bob(*rng.normal(size=2)), names=list("xyuv"), vectorised=True)
observing = da.Observing(operator=lambda state: state[..., 0], std=0.1, every=10, vectorised=True)
twin = da.Twin(model, observing, steps=500, members=64, runs=16)
vae = da.Climatology(da.Perceptron(latent_size=2), candidates=2)

results = da.run_twin(twin, da.LatentResampling(), vae=vae, baselines={"ETKF": da.ETKF()})
metrics = da.summarise(results)
rivals = {"latent resampling": metrics, "ETKF": metrics["baselines"]["ETKF"]}
scores = {name: one["crps"]["forecast"]["state"]["mean"] for name, one in rivals.items()}
print("forecast CRPS:", scores)
print("replicates:", {name: one["replicates"] for name, one in rivals.items()})

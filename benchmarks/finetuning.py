"""What lagged, shifted and emulated states gain in fine-tuning with 8 members, and what fewer second latents cost.

    python benchmarks/finetuning.py circle
    python benchmarks/finetuning.py kolmogorov
    python benchmarks/finetuning.py second

The emulator is a small network that is trained here on a free run. Differences are paired, from the first row.
"""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn

import latentda as da
from latentda.randomness import Streams

PAPER: dict[str, Any] = {"debias": False, "adaptive_inflation": False, "outlier_threshold": None}


class Tendency(nn.Sequential):
    """Steps a state by a learnt change, in units of the usual change. A field gets an axis for its one channel."""

    unit = 1.0

    def forward(self, states: Tensor) -> Tensor:
        return states + self.unit * super().forward(states[:, None] if states.ndim == 3 else states).view_as(states)


def train_emulator(model: Any, network: Tendency, batch: int, updates: int) -> da.Emulator:
    """Fit one step of the model, on 40 free runs of 100 steps that share no random numbers with any twin."""
    streams = Streams.grid(1000).child("emulator")
    states = [model.initial_states(40, streams)]
    for step in range(100):
        states.append(model.advance(states[-1], step, streams))
    run = np.concatenate(states)
    run = torch.from_numpy(model.layout.expand(run) if model.layout else run).float()
    before, after = run[:-1].flatten(0, 1), run[1:].flatten(0, 1)
    network.unit = (after - before).std().item()
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for rows in torch.randint(len(before), (updates, batch)):
        optimizer.zero_grad()
        loss = ((network(before[rows]) - after[rows]) / network.unit).abs().mean()
        loss.backward()
        optimizer.step()
        decay.step()
    print(f"The emulator's mean error in a step is {loss.item():.3f} of the usual change.\n")
    return da.Emulator(network, model)


def circle(**sizes: int) -> tuple[da.Twin, da.Climatology, dict[str, Any]]:
    """The emulator learns the circle at rest, and so knows nothing of the swinging radius. Nothing can be shifted."""
    sizes = {"steps": 500, "climatologies": 7, "runs": 7} | sizes
    twin = da.Twin(da.Circle(0.2), da.Observing([0], std=0.1, every=10), members=8, **sizes)
    layers = nn.Linear(2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2)
    schedules = {
        "members alone": da.Finetuning(),
        "no fine-tuning": None,
        "1 lag": da.Finetuning(lags=1),
        "3 lags": da.Finetuning(lags=3),
        "56 emulated": da.Finetuning(emulator=train_emulator(da.Circle(), Tendency(*layers), 256, 2000)),
        "56 from the model itself": da.Finetuning(emulator=twin.model),
    }
    filters = {name: da.ETKF(da.VAEMap(), one, da.SampledInnovations(), **PAPER) for name, one in schedules.items()}
    return twin, da.Climatology(da.Perceptron(), standardise=False), filters | {"ETKF with no VAE": da.ETKF(**PAPER)}


def kolmogorov(**sizes: int) -> tuple[da.Twin, da.Climatology, dict[str, Any]]:
    sizes = {"steps": 600, "runs": 4} | sizes
    observing = da.Observing(every=6, samples=[{"variables": ["vorticity"], "count": 128, "std": 1.0}])
    twin = da.Twin(da.Kolmogorov(), observing, spin_up=sizes["steps"] // 4, members=8, **sizes)
    convolution = partial(nn.Conv2d, kernel_size=5, padding=2, padding_mode="circular")
    layers = convolution(1, 16), nn.SiLU(), convolution(16, 16), nn.SiLU(), convolution(16, 1)
    members = da.Finetuning(epochs=5, batch_size=8, gamma_decay=0)
    schedules = {
        "members alone": members,
        "no fine-tuning": None,
        "3 lags": replace(members, lags=3),
        "shifted by 1 cell": replace(members, shift=1),
        "24 emulated": replace(members, emulator=train_emulator(twin.model, Tendency(*layers), 8, 1000), emulated=24),
    }
    # Both filters were tuned on seed 1000, the latent one with its VAE frozen.
    latent = da.LatentLETKF(localisation=da.Localisation(4), prior_inflation=1.5)
    filters = {name: replace(latent, finetune=one) for name, one in schedules.items()}
    vae = da.Climatology(fit=da.Schedule(30, 8, 2e-3, 0), steps=4000)
    filters["tuned LETKF"] = da.ETKF(localisation=da.Localisation(5.6), inflation=1.15)
    return twin, vae, filters | {"default LETKF": da.ETKF(localisation=da.Localisation())}


def second(**sizes: int) -> tuple[da.Twin, None, dict[str, Any]]:
    """Lorenz-96 with all 40 variables observed, and skewed errors."""
    sizes = {"steps": 300, "runs": 4} | sizes
    observing = da.Observing(std=1, skewness=-8, every=1)
    twin = da.Twin(da.Lorenz96(), observing, spin_up=sizes["steps"] // 3, members=40, **sizes)
    maps = {f"{size} latents": da.SecondVAE(latent_size=size) for size in (40, 20)}
    filters = {name: da.ETKF(innovation_map=one, posterior_inflation=1.05, **PAPER) for name, one in maps.items()}
    return twin, None, filters | {"ETKF with no VAE": da.ETKF(posterior_inflation=1.05, **PAPER | {"debias": True})}


def main() -> None:
    cases = {case.__name__: case for case in (circle, kolmogorov, second)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=cases)
    for name in ("steps", "climatologies", "runs"):
        parser.add_argument(f"--{name}", type=int, default=argparse.SUPPRESS)
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--cache", default="outputs/cache")
    sizes = vars(parser.parse_args())
    case, cache = cases[sizes.pop("case")], sizes.pop("cache")
    torch.manual_seed(0)
    twin, vae, filters = case(**sizes)
    print("| filter | forecast CRPS | less the first row's, with a 90% interval |\n| --- | --- | --- |")
    first = None
    for name, filter in filters.items():
        scores = da.run_twin(twin, filter, vae=vae, cache=cache)["scores"]
        crps = scores.sel(stage="forecast", variable="state", score="crps").values
        first = crps if first is None else first
        # Runs that share a climatology are not independent, so each climatology counts once if there are several.
        differences = (crps - first).reshape(twin.climatologies if twin.climatologies > 1 else len(crps), -1).mean(1)
        margin = stats.t.ppf(0.95, len(differences) - 1) * stats.sem(differences)
        print(f"| {name} | {crps.mean():.3f} | {differences.mean():+.3f} ± {margin:.3f} |", flush=True)


if __name__ == "__main__":
    main()

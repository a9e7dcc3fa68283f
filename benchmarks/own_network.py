"""Score the paper's architecture, written as plain torch modules, beside the built-in one on the moving circle.

    python benchmarks/own_network.py --climatologies 7 --runs 7 --candidates 24

Both meet the same truths and have the same schedules. Only their random numbers and their route through the fit differ.
"""

import argparse
import time
from itertools import pairwise
from typing import Any

from torch import Tensor, nn

import latentda as da

PAPER = {"debias": False, "adaptive_inflation": False, "outlier_threshold": None}


def perceptron(inputs: int, outputs: int) -> nn.Sequential:
    """Return six hidden layers of 32 units, with He-normal weights."""
    layers = [nn.Linear(*sizes) for sizes in pairwise([inputs, *[32] * 6, outputs])]
    for layer in layers:
        nn.init.kaiming_normal_(layer.weight)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(*(part for layer in layers[:-1] for part in (layer, nn.LeakyReLU(0.1))), layers[-1])


class Coder(nn.Module):
    """One perceptron for the mean, and another for the log variance."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.mean = perceptron(inputs, outputs)
        self.log_var = perceptron(inputs, outputs)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self.mean(inputs), self.log_var(inputs)


def cell(score: dict[str, Any]) -> str:
    return f"{score['mean']:.3f} ({score['low']:.3f} to {score['high']:.3f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"climatologies": 7, "runs": 7, "candidates": 24, "steps": 500, "seed": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--cache", default="outputs/cache")
    sizes = vars(parser.parse_args())
    candidates, cache = sizes.pop("candidates"), sizes.pop("cache")
    twin = da.Twin(da.Circle(amplitude=0.2), da.Observing([0], std=0.1, every=10), **sizes)
    filter = da.ETKF(da.VAEMap(), da.Schedule(), da.SampledInnovations(), **PAPER)
    fit = da.Schedule(epochs=150, batch_size=128, rate=3e-3, gamma_decay=0.034)
    networks = {"built in": da.Perceptron(), "plain modules": lambda: da.VAE(Coder(2, 1), Coder(1, 2))}
    print("| network | forecast CRPS of the position | of the radius | CPU seconds |\n| --- | --- | --- | --- |")
    for name, network in networks.items():
        started = time.process_time()
        vae = da.Climatology(network, fit, standardise=False, candidates=candidates)
        crps = da.summarise(da.run_twin(twin, filter, vae=vae, cache=cache))["crps"]["forecast"]
        seconds = time.process_time() - started
        print(f"| {name} | {cell(crps['state'])} | {cell(crps['radius'])} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()

"""The error VAE on Lorenz-96, beside the filters with no network. Every cell is an analysis RMSE, by seed.

python benchmarks/errors.py etkf|letkf [--seeds 5 6] [--tune]
python benchmarks/errors.py million
"""

import argparse
import resource
import time
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import torch

import latentda as da
from latentda.cycling.loop import Cycler

SPIN_UP = 400
LENGTH = -1 / np.log(0.8)
ERRORS = {
    "skewed": {"skewness": -12},
    "Student's t": {"degrees": 3},
    "cloud": {"contamination": 0.15},
    "Gaussian": {},
    "twice the stated deviation": {"understated": 2},
    "correlated": {"correlation": LENGTH},
    "correlated and skewed": {"correlation": LENGTH, "skewness": -12},
}
FILTERS = {
    "etkf": (40, da.ETKF(debias=True, rotate=True)),
    "letkf": (10, da.ETKF(debias=True, rotate=True, localisation=da.Localisation(9))),
}
INFLATIONS = {"etkf": (1.006, 1.013, 1.023), "letkf": (1.023, 1.03, 1.04)}
# From --tune, on seed 1000: the reference's inflation, and the factor on its deviation. The others adapt their
# inflation.
REFERENCES = {("etkf", kind): (1.013, 1.0) for kind in ERRORS} | {
    ("etkf", "twice the stated deviation"): (1.023, 2.0),
    ("etkf", "correlated"): (1.013, 0.8),
    ("etkf", "correlated and skewed"): (1.013, 0.8),
    ("letkf", "skewed"): (1.023, 1.0),
    ("letkf", "Student's t"): (1.023, 1.0),
    ("letkf", "cloud"): (1.03, 1.0),
}
HUBER_CORES = {"Student's t": 0.6, "cloud": 0.4}


def scores(kind: str, members: int, filter: da.ETKF, seed: int, runs: int, told: float = 1.0) -> np.ndarray:
    """Of each replicate. The filter is told a deviation of `told`, and meets the same errors whatever that is."""
    observing = da.Observing(std=1, every=1, **ERRORS[kind])
    cases = da.Twin(da.Lorenz96(), observing, steps=1000, members=members, runs=runs, seed=seed).cases()
    if told != 1:
        cases = replace(
            cases, template=replace(cases.template, error=da.Gaussian(told, mean=cases.template.error.mean))
        )
    analysis = Cycler(cases, filter).run()["analysis"]
    return (analysis.mean(2) - cases.truth)[:, SPIN_UP:].square().mean(2).sqrt().mean(1).numpy()


def kinds_of(name: str) -> list[str]:
    return list(ERRORS) if name == "etkf" else list(ERRORS)[:3]


def tune(name: str, runs: int) -> None:
    members, filter = FILTERS[name]
    for kind in kinds_of(name):
        deviations = (0.8, 1.0, 1.3) if "correlation" in ERRORS[kind] else (ERRORS[kind].get("understated", 1.0),)
        trials = list(product(INFLATIONS[name], deviations))
        means = [scores(kind, members, replace(filter, inflation=one), 1000, runs, told).mean() for one, told in trials]
        print(
            f"({name!r}, {kind!r}): {tuple(np.round(trials[np.nanargmin(means)], 3).tolist())},  # "
            f"{np.round(means, 3)}",
            flush=True,
        )


def table(name: str, seeds: list[int], runs: int) -> None:
    members, filter = FILTERS[name]
    print("| error | told mean and variance | Huber | told the density | VAE | VAE's ratio | its worst replicate |")
    print("| --- " * 7 + "|")
    for kind in kinds_of(name):
        (inflation, told), length = REFERENCES[name, kind], ERRORS[kind].get("correlation")
        true = ERRORS[kind].get("understated", 1.0)
        adaptive = replace(filter, inflation=1.0, adaptive_inflation=True)
        columns = [
            (replace(filter, inflation=inflation), told),
            (replace(adaptive, innovation_map=da.Huber(core=HUBER_CORES.get(kind, 1.0))), true),
            (replace(adaptive, innovation_map=da.StatedDensity(length)), true),
            (replace(adaptive, innovation_map=da.ErrorVAE("learn" if length else None)), 1.0),
        ]
        each = np.array([[scores(kind, members, one, seed, runs, told) for seed in seeds] for one, told in columns])
        cells = [*each.mean(2), each[3].mean(1) / each[0].mean(1), each[3].max(1)]
        print(
            f"| {kind} | " + " | ".join(" / ".join(f"{one:.3f}" for one in cell) for cell in cells) + " |", flush=True
        )


def million() -> None:
    """Scattered observations of one field of 100 × 100 cells with 16 members, whose correlation is learnt."""
    rng = np.random.default_rng(0)
    members, filter = rng.normal(size=(16, 100, 100)), da.ETKF(innovation_map=da.ErrorVAE("learn"))
    print("| observations | seconds | peak GB |\n| --- | --- | --- |")
    for count in (250_000, 500_000, 1_000_000):
        places = rng.uniform(0, 99, (count, 2))
        cells = np.ravel_multi_index(places.round().astype(int).T, (100, 100))
        errors = np.sin(places).sum(1) + 0.3 * rng.normal(size=count)
        start = time.perf_counter()
        da.analyse(0.1 * members, errors, error=1, operator=cells, observation_positions=places, filter=filter, seed=0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"| {count:,} | {time.perf_counter() - start:.1f} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=[*FILTERS, "million"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[5, 6])
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # A lost truth shows in the scores.
    if arguments.what == "million":
        million()
    elif arguments.tune:
        tune(arguments.what, arguments.runs)
    else:
        table(arguments.what, arguments.seeds, arguments.runs)

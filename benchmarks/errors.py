"""The error VAE on Lorenz-96, beside the filters with no network. Every cell is an analysis RMSE, by seed.

python benchmarks/errors.py etkf|letkf [--seeds 7 8] [--tune]
python benchmarks/errors.py million|dense
"""

import argparse
import resource
import time
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

import latentda as da
from latentda.cycling.function import cycle_unscored
from latentda.processors import limit_threads
from latentda.randomness import Streams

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
    "etkf": (40, da.ETKF(rotate=True, outlier_threshold=None)),
    "letkf": (10, da.ETKF(rotate=True, outlier_threshold=None, localisation=da.Localisation(9))),
}
INFLATIONS = {"etkf": (1.006, 1.013, 1.023, 1.03, 1.04), "letkf": (1.023, 1.03, 1.04, 1.05)}
HUBER_INFLATIONS = {"etkf": 1.023, "letkf": 1.04}
# From --tune, on seed 1000: the reference's inflation, and the factor on its deviation. Huber weights
# do best with a fixed inflation, and the others adapt theirs.
REFERENCES = {("etkf", kind): (1.013, 1.0) for kind in ERRORS} | {
    ("etkf", "twice the stated deviation"): (1.023, 2.0),
    ("etkf", "correlated"): (1.013, 0.8),
    ("etkf", "correlated and skewed"): (1.013, 0.8),
    ("letkf", "skewed"): (1.023, 1.0),
    ("etkf", "Student's t"): (1.04, 1.0),  # Tuned on 16 replicates, as rare outliers lose the truth.
    ("letkf", "Student's t"): (1.04, 1.0),  # The same.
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
    analysis = cycle_unscored(cases, filter)["analysis"]
    return np.sqrt(np.square(analysis.mean(2) - cases.truth)[:, SPIN_UP:].mean(2)).mean(1)


def kinds_of(name: str) -> list[str]:
    return list(ERRORS) if name == "etkf" else list(ERRORS)[:3]


def tune(name: str, kinds: list[str], runs: int) -> None:
    members, filter = FILTERS[name]
    for kind in kinds:
        deviations = (0.8, 1.0, 1.3) if "correlation" in ERRORS[kind] else (ERRORS[kind].get("understated", 1.0),)
        trials = list(product(INFLATIONS[name], deviations))
        means = [scores(kind, members, replace(filter, inflation=one), 1000, runs, told).mean() for one, told in trials]
        print(
            f"({name!r}, {kind!r}): {tuple(np.round(trials[np.nanargmin(means)], 3).tolist())},  # "
            f"{np.round(means, 3)}",
            flush=True,
        )


def table(name: str, kinds: list[str], seeds: list[int], runs: int) -> None:
    members, filter = FILTERS[name]
    print("| error | told mean and variance | Huber | told the density | VAE | VAE's ratio | its worst replicate |")
    print("| --- " * 7 + "|")
    for kind in kinds:
        (inflation, told), length = REFERENCES[name, kind], ERRORS[kind].get("correlation")
        true = ERRORS[kind].get("understated", 1.0)
        adaptive = replace(filter, inflation=1.0, adaptive_inflation=True)
        huber = da.Huber(core=HUBER_CORES.get(kind, 1.0))
        columns = [
            (replace(filter, inflation=inflation), told),
            (replace(filter, inflation=HUBER_INFLATIONS[name], innovation_map=huber), true),
            (replace(adaptive, innovation_map=da.StatedDensity(length)), true),
            (replace(adaptive, innovation_map=da.ErrorVAE("learn" if length else None)), 1.0),
        ]
        each = np.array([[scores(kind, members, one, seed, runs, told) for seed in seeds] for one, told in columns])
        cells = [*each.mean(2), each[3].mean(1) / each[0].mean(1), each[3].max(1)]
        print(
            f"| {kind} | " + " | ".join(" / ".join(f"{one:.3f}" for one in cell) for cell in cells) + " |", flush=True
        )


def dense(seeds: list[int]) -> None:
    """One analysis of 2,500 cloudy rows, whose smooth prior has three times their deviation."""
    error = da.Observing(std=1, **ERRORS["cloud"]).distribution
    maps = {"stated": None, "huber": da.Huber(core=0.4), "density": da.StatedDensity(), "learn": da.ErrorVAE()}
    print(f"| seed | {' | '.join(maps)} |\n" + "| --- " * 5 + "|")
    for seed in seeds:
        rng = np.random.default_rng(seed)
        fields = gaussian_filter(rng.normal(size=(65, 50, 50)), (0, 10, 10), mode="wrap")
        truth, members = np.split(3 * fields / fields.std(), [1])
        values = truth[0] + error.sample(Streams.grid(seed), 50, 50)[0]
        cells = []
        for name, innovation_map in maps.items():
            filter = da.ETKF(innovation_map=innovation_map, outlier_threshold=None)
            told = error if name in ("stated", "density") else 1.0
            posterior = da.analyse(members, values, error=told, filter=filter, seed=0)
            cells.append(f"{np.sqrt(np.square(posterior.mean(0) - truth).mean()):.3f}")
        print(f"| {seed} | {' | '.join(cells)} |", flush=True)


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
    parser.add_argument("what", choices=[*FILTERS, "million", "dense"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[7, 8])
    parser.add_argument("--kinds", nargs="+", choices=ERRORS)
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    limit_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # A lost truth shows in the scores.
    if arguments.what == "million":
        million()
    elif arguments.what == "dense":
        dense(arguments.seeds)
    elif arguments.tune:
        tune(arguments.what, arguments.kinds or kinds_of(arguments.what), arguments.runs)
    else:
        table(arguments.what, arguments.kinds or kinds_of(arguments.what), arguments.seeds, arguments.runs)

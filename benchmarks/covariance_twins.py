"""`filter=auto` in twins: beside the LETKF where the members are good, and with few members, an archive or the network.

    python benchmarks/covariance_twins.py good|few|network [--seeds 5 6]

Each score is the RMSE of the analysis, as in defaults.py.
"""

import argparse
import time
import warnings
from pathlib import Path

import defaults
import numpy as np

import latentda as da
from latentda.cycling.climatology import attach_archive
from latentda.learning.covariance import train_covariance
from latentda.processors import limit_threads
from latentda.storage.cache import Cache

GOOD = {
    "Lorenz-96, 10 members": lambda *rest: defaults.twin("lorenz96", 10, 2, *rest),
    "turbulence, 16 members": lambda *rest: defaults.twin("kolmogorov", 16, 1, *rest),
    "brittle ice": lambda *rest: defaults.twin("sea_ice", 32, 1, *rest),
    "channel": defaults.in_channel,
}
FEW = {
    "turbulence, 4 members": lambda *rest: defaults.twin("kolmogorov", 4, 2, *rest),
    "turbulence, 8 members": lambda *rest: defaults.twin("kolmogorov", 8, 2, *rest),
}


def compare(cases: dict, seeds: list[int]) -> None:
    print("| case | `letkf` | `auto` | ratio |\n" + "| --- " * 4 + "|")
    for name, score in cases.items():
        letkf, auto = (np.mean([score(Path(), seed, own) for seed in seeds]) for own in (defaults.UNFITTED, {}))
        print(f"| {name} | {letkf:.3g} | {auto:.3g} | {auto / letkf:.3f} |", flush=True)


def cycle_one_member(filter: da.ETKF, seed: int) -> float:
    """Return the RMSE of one member of the Kolmogorov flow."""
    return float(defaults.twin_errors.__wrapped__("kolmogorov", 1, 2, seed, filter).sel(variable="state").mean())


def try_network(seed: int) -> None:
    """Train on the archive that `experiment=kolmogorov` makes for the anomaly VAE, and cycle one member."""
    observing = da.Observing(every=6, samples=[{"variables": ["vorticity"], "count": 128, "std": 1.0}])
    twin = da.Twin(da.Kolmogorov(), observing, 1200, 300, 1, runs=2, seed=seed)
    maker = da.ETKF(localisation=da.Localisation(8, stride=2), inflation=1.03, half_gain=True)
    run = da.ArchiveRun(members=20, cycles=200, spin_up=30, filter=maker)
    auto = da.ETKF(
        localisation=da.Localisation(), covariance=da.FittedCovariance(), extra=da.Anomalies(count=96, run=run)
    )
    auto = attach_archive(auto, twin, Cache(None), shown=False)
    print(f"seed {seed}, `auto` with the archive: {cycle_one_member(auto, seed):.3f}", flush=True)
    pool, started = auto.extra.source, time.process_time()
    network = train_covariance(da.CovarianceNetwork(), twin.model.state, pool.read_means(), pool.read(), seed)
    seconds = time.process_time() - started
    filter = da.ETKF(localisation=da.Localisation(), covariance=da.FittedCovariance(network=network))
    print(
        f"seed {seed}, with the network, trained in {seconds:.0f} s: {cycle_one_member(filter, seed):.3f}", flush=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["good", "few", "network"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[5, 6])
    arguments = parser.parse_args()
    limit_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # What goes wrong shows in the scores.
    if arguments.part == "network":
        for seed in arguments.seeds:
            try_network(seed)
    else:
        compare(GOOD if arguments.part == "good" else FEW, arguments.seeds)
    if arguments.part == "few":
        errors = [f"{cycle_one_member(defaults.letkf({}), seed):.3f}" for seed in arguments.seeds]
        print(f"| turbulence, 1 member | | {' / '.join(errors)} | |")

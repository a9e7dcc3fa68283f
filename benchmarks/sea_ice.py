"""Score the local filters on the sea-ice twin, or tune them. The filters of one seed share their cases and VAEs.

--tune gives each filter the same trials: three half-widths, then two other relaxations, then two other numbers of
iterations, each time from the best so far.
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import xarray as xr
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from latentda.commands.cycle import CycleJob
from latentda.config.options import build, config_folder
from latentda.cycling.run import RunOptions
from latentda.cycling.twin import Twin, TwinCases
from latentda.verification.summary import relative_crps, root_dataset, summarise

FILTERS = ("letkf", "logit_letkf", "cell_letkf", "latent_letkf")
TRIALS = {
    "filter.localisation.half_width": (48, 80, 128),
    "filter.relaxation": (0.0, 0.3, 0.6),
    "filter.iterations": (1, 2, 4),
}
UNDECLARED = "filter.constraints=false"
CASES = [*(f"filter={name} {UNDECLARED}" for name in FILTERS), "filter=cell_letkf"]
_drawn: dict[str, TwinCases] = {}


def cases_of(twin: Twin) -> TwinCases:
    if repr(twin) not in _drawn:
        _drawn[repr(twin)] = twin.cases()
    return _drawn[repr(twin)]


@cache
def run(overrides: str, shared: str) -> xr.Dataset:
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        config = compose("cycle", ["experiment=sea_ice", "logger=none", *shared.split(), *overrides.split()])
    values: Any = OmegaConf.to_container(config, resolve=True)
    job = build(CycleJob, values | {"baselines": {}})
    planned = replace(job.plan(), draw=lambda: cases_of(job.twin()))
    return root_dataset(planned.execute(RunOptions(cache=Path(job.cache or "outputs/cache"), store_every=10**6)))


def row(overrides: str, shared: str) -> float:
    """Print one filter's scores, and return its overall CRPS."""
    free, start = run("filter=no_da", shared), time.perf_counter()
    results = run(overrides, shared)
    overall, metrics = relative_crps(results, free)["overall"]["mean"], summarise(results)
    physical = " | ".join(
        f"{metrics['physical'][name]['mean']:.3g}" for name in ("excess", "open_water_stress", "shock")
    )
    faults, seconds = sum(metrics["faults"].values()), time.perf_counter() - start
    print(f"| {overrides} | {overall:.4f} | {physical} | {faults} | {seconds:.0f} |", flush=True)
    return overall or float("inf")


def tune(name: str, shared: str) -> None:
    best = {key: values[1] for key, values in TRIALS.items()}
    scores: dict[str, float] = {}
    for key, values in TRIALS.items():
        trials = {
            value: " ".join(f"{one}={setting}" for one, setting in (best | {key: value}).items()) for value in values
        }
        for trial in trials.values():
            if trial not in scores:
                scores[trial] = row(f"filter={name} {UNDECLARED} {trial}", shared)
        best[key] = min(values, key=lambda value: scores[trials[value]])
    print(f"The best for {name}: {best}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help="overrides, in quotes, for each row")
    parser.add_argument("--shared", default="seed=5", help="overrides for all rows")
    parser.add_argument("--tune", nargs="+", choices=FILTERS)
    arguments = parser.parse_args()
    warnings.simplefilter("once")
    print(f"| {arguments.shared} | overall CRPS over no DA | excess | open-water stress | shock | faults | seconds |")
    print("| --- " * 7 + "|")
    for name in arguments.tune or ():
        tune(name, arguments.shared)
    for overrides in () if arguments.tune else ["filter=no_da", *arguments.cases]:
        row(overrides, arguments.shared)


if __name__ == "__main__":
    main()

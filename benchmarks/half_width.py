"""An automatic half-width beside the tuned one, in twins. Each cell is the analysis RMSE, and its worst replicate.

python benchmarks/half_width.py [--seed 5]
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np

import latentda as da
from latentda.cycling.recorders import cycled
from latentda.threads import limit_threads


def rmse(twin: da.Twin, filter: da.ETKF, half_width: float | str) -> str:
    cases = twin.cases()
    history = cycled(cases, replace(filter, localisation=replace(filter.localisation, half_width=half_width)))
    each = np.sqrt(np.square(history["analysis"].mean(2) - cases.truth).mean(2))[:, cases.first :].mean(1)
    chosen = f", at {np.median(history['half_width'][:, cases.first :]):.3g}" if half_width == "auto" else ""
    return f"{each.mean():.3f} ({each.max():.3f}){chosen}"


def main(seed: int) -> None:
    def ring(members: int, **errors: float) -> da.Twin:
        return da.Twin(da.Lorenz96(), da.Observing(std=1, every=1, **errors), 1000, 200, members, runs=4, seed=seed)

    local = da.ETKF(localisation=da.Localisation(), inflation=1.04, rotate=True)
    length = -1 / np.log(0.8)
    told = replace(local, innovation_map=da.StatedErrors(length))
    cases = {
        "Lorenz-96, 5 members": (ring(5), replace(local, inflation=1.07), (2.8, 4, 5.6)),
        "7 members": (ring(7), local, (5.6, 7.3)),
        "10 members": (ring(10), replace(local, inflation=1.03), (8, 11)),
        "10 members, errors correlated and not said to be": (ring(10, correlation=length), local, (4, 8, 11)),
        "the same, said to be": (ring(10, correlation=length), told, (8, 11)),
    }
    print("| case | fixed half-widths | `auto` |\n| --- | --- | --- |")
    for name, (twin, filter, widths) in cases.items():
        fixed = "; ".join(f"{width:g}: {rmse(twin, filter, width)}" for width in widths)
        print(f"| {name} | {fixed} | {rmse(twin, filter, 'auto')} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=5)
    limit_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # A lost truth shows in the scores.
    main(parser.parse_args().seed)

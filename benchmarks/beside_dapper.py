"""Time Lorenz-96 beside DAPPER 1.7.1, which lives in an environment of its own. Both include their scores."""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time

import latentda as da

REPLICATES = 16
# DAPPER's loc_rad of 4 is a Gaspari-Cohn half-width of 7.3.
DAPPER = """
import json, time
import dapper, dapper.da_methods as methods, dapper.tools.progressbar
from dapper.mods.Lorenz96.sakov2008 import HMM
dapper.tools.progressbar.disable_progbar = True
runs = []
for seed in (1, 2, 3):
    dapper.set_seed(seed)
    start = time.perf_counter()
    method = methods.{}
    method.assimilate(HMM, *HMM.simulate())
    method.stats.average_in_time()
    runs.append((time.perf_counter() - start, float(method.avrgs.err.rms.a.val)))
print(json.dumps([sorted(column)[1] for column in zip(*runs)]))
"""
CASES = {
    "ETKF, M = 24": (
        24,
        da.ETKF(inflation=1.013, rotate=True, outlier_threshold=None),
        "EnKF('Sqrt', N=24, infl=1.013, rot=True)",
    ),
    "LETKF, M = 7": (
        7,
        da.ETKF(inflation=1.04, rotate=True, outlier_threshold=None, localisation=da.Localisation(7.3)),
        "LETKF(N=7, infl=1.04, rot=True, loc_rad=4)",
    ),
}


def run(members: int, filter: da.ETKF, seed: int) -> tuple[float, float]:
    """Seconds per replicate, and the median RMSE. As for DAPPER, the median of three runs leaves out the imports."""
    start = time.perf_counter()
    twin = da.Twin(da.Lorenz96(), da.Observing(std=1, every=1), 1000, 400, members, runs=REPLICATES, seed=seed)
    rmse = da.summarise(da.run_twin(twin, filter))["median_rmse"]["analysis"]["state"]
    return (time.perf_counter() - start) / REPLICATES, rmse


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the interpreter of an environment that has DAPPER")
    python = parser.parse_args().python
    print("| 1,000 cycles | DAPPER, s | latentda, s per replicate | speed-up | median RMSE, DAPPER | latentda |")
    print("| --- " * 6 + "|")
    for name, (members, filter, method) in CASES.items():
        with tempfile.TemporaryDirectory() as home:  # DAPPER makes a data folder there.
            environment = os.environ | {"HOME": home, "MPLBACKEND": "Agg"}
            output = subprocess.check_output([python, "-c", DAPPER.format(method)], env=environment, text=True)
        theirs, their_rmse = json.loads(output.splitlines()[-1])
        ours, rmse = map(statistics.median, zip(*(run(members, filter, seed) for seed in (1, 2, 3)), strict=True))
        print(f"| {name} | {theirs:.2f} | {ours:.2f} | {theirs / ours:.1f} × | {their_rmse:.3f} | {rmse:.3f} |")


if __name__ == "__main__":
    main()

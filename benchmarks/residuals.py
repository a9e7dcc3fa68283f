"""What the residuals and `half_width=auto` add to `assimilate`, in CPU time on one thread and with no start-up.

No setting turns the residuals off, so they are patched away here. The variants take turns, and the least time counts.
"""

import argparse
import contextlib
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from _shared import write_sea
from analysis import COLUMNS, NAMES, ROWS, write_members

import latentda as da
from latentda.threads import limit_threads

ONE_FIELD = {"prior": "prior.nc", "observations": "sea.csv"}
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "one field": ("letkf", ONE_FIELD),
    "one field, `errors=huber`": ("letkf", ONE_FIELD | {"errors": "huber"}),
    "one field, `logit_letkf`": ("logit_letkf", ONE_FIELD | {"bounds": (0, 1)}),
    "15 fields": ("letkf", {"prior": "members", "observations": "obs.csv", "variables": list(NAMES)}),
}


@contextlib.contextmanager
def without_residuals() -> Iterator[None]:
    """That drops the check of the half-width too."""
    analyse = da.ETKF.analyse
    with (
        mock.patch.object(da.ETKF, "_solves_once", return_value=False),
        mock.patch.object(da.ETKF, "analyse", lambda *arguments: replace(analyse(*arguments), judge=None)),
    ):
        yield


def seconds(name: str, keys: dict[str, Any], half_width: Any = None) -> float:
    filter = {"name": name, "localisation": {"stride": 4, "half_width": half_width}}
    start = time.process_time()
    da.assimilate(filter=filter, overwrite=True, map=False, **keys)
    return time.process_time() - start


def main(cases: list[str], repeats: int) -> None:
    write_sea(ROWS, COLUMNS, 10_000)
    Path("obs.csv").rename("sea.csv")
    write_members(32, 60_000)
    print("| case | with no residuals, CPU s | they add | `auto` adds to that |\n" + "| --- " * 4 + "|")
    for index, case in enumerate(cases):
        name, keys = CASES[case]
        keys = keys | {"output": f"posterior{index}" + ".nc" * (keys["prior"] == "prior.nc")}
        turns = []
        for _ in range(repeats):
            with without_residuals():
                bare = seconds(name, keys)
            turns.append([bare, seconds(name, keys), seconds(name, keys, "auto")])
        bare, usual, automatic = np.min(turns, 0)
        print(f"| {case} | {bare:.1f} | {usual / bare - 1:.0%} | {automatic / usual - 1:.0%} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    limit_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main(arguments.cases, arguments.repeats)

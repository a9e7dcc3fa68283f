"""Time the reading and writing of one restart per member, beside plain netCDF4. Every value is changed."""

import contextlib
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

from latentda.analysis.output import write_members
from latentda.analysis.prior import PriorFiles
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles, gather
from latentda.ensemble.files.survey import take_survey

SIZES = {"ncat": 5, "nj": 448, "ni": 304}
NAMES = ["aicen", "vicen", "vsnon"]


def write_plainly(path: Path, fields: dict[str, np.ndarray]) -> None:
    with netCDF4.Dataset(path, "w") as file:
        for name, size in SIZES.items():
            file.createDimension(name, size)
        for name, values in fields.items():
            file.createVariable(name, "f8", tuple(SIZES))[:] = values


def plain_seconds(sources: list[Path], targets: list[Path]) -> tuple[float, float]:
    start, members = time.perf_counter(), []
    for path in sources:
        with netCDF4.Dataset(path) as file:
            members.append({name: file[name][:] for name in NAMES})
    read = time.perf_counter()
    for path, fields in zip(targets, members, strict=True):
        write_plainly(path, fields)
    return read - start, time.perf_counter() - read


def our_seconds(sources: list[Path], targets: list[Path]) -> tuple[float, float]:
    start, preset = time.perf_counter(), Preset(layers=["ncat"])
    fields, headers = FieldFiles.open(sources, NAMES, preset, ["member"])
    batches = list(fields.batches(NAMES))
    survey = take_survey(fields, headers, preset, batches)
    members = gather(batches, survey.state, len(fields), survey.stand_ins)
    reading = time.perf_counter() - start
    prior = PriorFiles(fields, survey, preset)
    start = time.perf_counter()
    write_members(prior, lambda name, member: 0.9 * survey.state.field(members[member], name), targets)
    return reading, time.perf_counter() - start


def main() -> None:
    rng, sources = np.random.default_rng(0), [Path(f"member{index:02d}.nc") for index in range(64)]
    for path in sources:
        write_plainly(path, {name: 0.2 * rng.random(tuple(SIZES.values())) for name in NAMES})
    print("| members | plain read + write, s | latentda, s | ratio |\n" + "| --- " * 4 + "|")
    for count in (16, 32, 64):
        best = []
        for seconds in (plain_seconds, our_seconds):
            trials = []
            for _ in range(2):
                with tempfile.TemporaryDirectory(dir=".") as folder:
                    trials.append(seconds(sources[:count], [Path(folder, path.name) for path in sources[:count]]))
            best.append(np.min(trials, 0))
        cells = " | ".join(f"{reading:.2f} + {writing:.2f}" for reading, writing in best)
        print(f"| {count} | {cells} | {best[1].sum() / best[0].sum():.1f} × |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()

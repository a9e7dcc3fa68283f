"""A small model that is a command: sea temperature, carried round a channel by an uncertain current.

    python channel.py setup FOLDER
    python channel.py step INPUT OUTPUT START STOP MEMBER

`setup` writes eight initial members, and ten days of observations of a run that no member follows. `step` reads a
restart, writes the one at STOP, and leaves its state of every six hours in the current folder.
"""

import sys
from pathlib import Path

import netCDF4
import numpy as np

LAT, LON = np.arange(-62.0, -49), np.arange(0.0, 360, 6)
FIRST, STEP = np.datetime64("2020-01-01T00", "s"), np.timedelta64(6, "h")
MEMBERS, DAYS, BUOYS, ERROR = 8, 10, 30, 0.2
CLIMATE = 4 + 0.4 * (LAT[:, None] + 56) + 0 * LON


def eddies(rng: np.random.Generator) -> np.ndarray:
    """A smooth field of deviation 1."""
    waves = np.exp(-((np.fft.fftfreq(len(LAT))[:, None] / 0.08) ** 2) - (np.fft.fftfreq(len(LON)) / 0.07) ** 2)
    field = np.fft.ifft2(waves * np.fft.fft2(rng.normal(size=CLIMATE.shape))).real
    return field / field.std()


def advance(sst: np.ndarray, date: np.datetime64, member: int) -> np.ndarray:
    """Six hours on. The same member and date always give the same weather."""
    rng = np.random.default_rng([member, date.astype(int)])
    cells = rng.uniform(0.3, 0.6)
    anomaly = (1 - cells) * sst + cells * np.roll(sst, 1, 1) - CLIMATE
    return CLIMATE + 0.99 * anomaly + 0.1 * eddies(rng)


def write_restart(path: Path, sst: np.ndarray, date: np.datetime64) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w") as file:
        axes = {
            "time": ([date.astype(int)], "seconds since 1970-01-01"),
            "lat": (LAT, "degrees_north"),
            "lon": (LON, "degrees_east"),
        }
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
            file[name].units = units
        file.createVariable("sst", "f8", tuple(axes))[0] = sst
        file["sst"].units = "degC"


def step(source: str, target: str, start: str, stop: str, member: str) -> None:
    with netCDF4.Dataset(source) as file:
        sst = file["sst"][0].data
    for date in np.arange(np.datetime64(start, "s"), np.datetime64(stop, "s"), STEP):
        sst = advance(sst, date, int(member))
        write_restart(Path(f"state_{(date + STEP).astype(int)}.nc"), sst, date + STEP)
    write_restart(Path(target), sst, np.datetime64(stop, "s"))


def setup(folder: str) -> None:
    rng = np.random.default_rng(0)
    for member in range(MEMBERS):
        write_restart(Path(folder, f"mem{member}", "restart.nc"), CLIMATE + eddies(rng), FIRST)
    truth, lines = CLIMATE + eddies(rng), ["variable,time,lat,lon,value,error_std"]
    for date in FIRST + STEP * np.arange(4 * DAYS):
        truth = advance(truth, date, MEMBERS)
        for row, column in zip(rng.integers(len(LAT), size=BUOYS), rng.integers(len(LON), size=BUOYS), strict=True):
            value = truth[row, column] + ERROR * rng.normal()
            lines.append(f"sst,{date + STEP},{LAT[row]},{LON[column]},{value:.3f},{ERROR}")
    Path(folder, "buoys.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["setup", folder]:
            setup(folder)
        case ["step", source, target, start, stop, member]:
            step(source, target, start, stop, member)
        case _:
            sys.exit(__doc__)

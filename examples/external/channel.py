"""A small model that is a command: sea temperature and ice, carried round a channel by an uncertain current.

    python channel.py setup FOLDER
    python channel.py step INPUT OUTPUT START STOP MEMBER [CURRENT]

`setup` writes eight initial members, and ten days of observations of a run that no member follows. `step` reads a
restart, writes the one at STOP, and leaves its state of every six hours in the current folder. CURRENT is the mean
speed in cells for each six hours, which is 0.45 in truth.
"""

import sys
from pathlib import Path

import netCDF4
import numpy as np

LAT, LON = np.arange(-62.0, -49), np.arange(0.0, 360, 6)
FIRST, STEP = np.datetime64("2020-01-01T00", "s"), np.timedelta64(6, "h")
MEMBERS, DAYS, BUOYS, CURRENT = 8, 10, 30, 0.45
CLIMATE = 4 + 0.4 * (LAT[:, None] + 56) + 0 * LON
ATTRIBUTES = {"sst": {"units": "degC"}, "ice": {"units": "1", "standard_name": "sea_ice_area_fraction"}}
# Each instrument's variable, error and bias. The ships read too warm, and do not say so.
INSTRUMENTS = {"buoys": ("sst", 0.2, 0.0), "satellite": ("ice", 0.1, 0.0), "ships": ("sst", 0.3, 0.6)}


def eddies(rng: np.random.Generator) -> np.ndarray:
    """A smooth field of deviation 1."""
    waves = np.exp(-((np.fft.fftfreq(len(LAT))[:, None] / 0.08) ** 2) - (np.fft.fftfreq(len(LON)) / 0.07) ** 2)
    field = np.fft.ifft2(waves * np.fft.fft2(rng.normal(size=CLIMATE.shape))).real
    return field / field.std()


def frozen(sst: np.ndarray) -> np.ndarray:
    """The cover that this temperature would lead to."""
    return np.clip((3.5 - sst) / 2, 0, 1)


def advance(state: dict, date: np.datetime64, member: int, current: float) -> dict:
    """Six hours on. The same member and date always give the same weather."""
    rng = np.random.default_rng([member, date.astype(int)])
    cells = np.clip(current + rng.uniform(-0.15, 0.15), 0, 1)
    moved = {name: (1 - cells) * field + cells * np.roll(field, 1, 1) for name, field in state.items()}
    sst = CLIMATE + 0.99 * (moved["sst"] - CLIMATE) + 0.1 * eddies(rng)
    return {"sst": sst, "ice": 0.8 * moved["ice"] + 0.2 * frozen(sst)}


def initial(rng: np.random.Generator) -> dict:
    sst = CLIMATE + eddies(rng)
    return {"sst": sst, "ice": frozen(sst)}


def write_restart(path: Path, state: dict, date: np.datetime64) -> None:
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
        for name, field in state.items():
            file.createVariable(name, "f8", tuple(axes))[0] = field
            file[name].setncatts(ATTRIBUTES[name])


def step(source: str, target: str, start: str, stop: str, member: str, current: float | str = CURRENT) -> None:
    with netCDF4.Dataset(source) as file:
        state = {name: file[name][0].data for name in ATTRIBUTES}
    for date in np.arange(np.datetime64(start, "s"), np.datetime64(stop, "s"), STEP):
        state = advance(state, date, int(member), float(current))
        write_restart(Path(f"state_{(date + STEP).astype(int)}.nc"), state, date + STEP)
    write_restart(Path(target), state, np.datetime64(stop, "s"))


def setup(folder: str) -> None:
    rng = np.random.default_rng(0)
    for member in range(MEMBERS):
        write_restart(Path(folder, f"mem{member}", "restart.nc"), initial(rng), FIRST)
    truth = initial(rng)
    tables = {name: ["variable,time,lat,lon,value,error_std"] for name in INSTRUMENTS}
    for date in FIRST + STEP * np.arange(4 * DAYS):
        truth = advance(truth, date, 1000, CURRENT)
        for name, (variable, error, bias) in INSTRUMENTS.items():
            for row, column in rng.integers(CLIMATE.shape, size=(BUOYS if not bias else BUOYS // 5, 2)):
                value = truth[variable][row, column] + bias + error * rng.normal()
                tables[name].append(f"{variable},{date + STEP},{LAT[row]},{LON[column]},{value:.3f},{error}")
    for name, lines in tables.items():
        Path(folder, f"{name}.csv").write_text("\n".join(lines) + "\n")
    Path(folder, "parameters.yaml").write_text("current: {mean: 0.25, std: 0.15}\n")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["setup", folder]:
            setup(folder)
        case ["step", *arguments] if len(arguments) in (5, 6):
            step(*arguments)
        case _:
            sys.exit(__doc__)

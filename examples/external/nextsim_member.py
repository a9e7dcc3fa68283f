"""Run one member of neXtSIM-DG from one restart to the next, in the current folder.

    python nextsim_member.py CONFIG INPUT OUTPUT START STOP COMMAND...

CONFIG is your configuration file, whose paths of forcing files must be absolute. COMMAND starts the model, such as
`/path/to/nextsim`.
"""

import configparser
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np


def as_initial_state(source: str, copy: str) -> None:
    """The model cannot read all that it writes: it needs numbers on land, and only the means of the advected fields."""
    shutil.copyfile(source, copy)
    with netCDF4.Dataset(copy, "a") as file:
        data = file["data"]
        for name, variable in list(data.variables.items()):
            variable[...] = values = np.ma.filled(variable[...], 0)
            if "dg_comp" in variable.dimensions:
                data.renameVariable(name, f"{name}_polynomial")
                data.createVariable(name, "f8", variable.dimensions[:-1])[...] = values[..., 0]


def main(template: str, source: str, target: str, start: str, stop: str, *command: str) -> None:
    config = configparser.ConfigParser(interpolation=None)
    config.optionxform = str  # The model tells upper case from lower.
    config.read_string(Path(template).read_text())
    config.remove_option("model", "run_length")  # It would override `stop`.
    as_initial_state(source, "initial.nc")
    config["model"].update(init_file="initial.nc", restart_file="restart.nc", start=f"{start}Z", stop=f"{stop}Z")
    with Path("member.cfg").open("w") as file:
        config.write(file)
    if status := subprocess.run([*command, "--config-file", "member.cfg"], check=False).returncode:
        sys.exit(f"neXtSIM-DG exited with status {status}")
    shutil.move("restart.nc", target)


if __name__ == "__main__":
    if len(sys.argv) < 7:
        sys.exit(__doc__)
    main(*sys.argv[1:])

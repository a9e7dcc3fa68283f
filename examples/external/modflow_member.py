"""Run MODFLOW 6 with one member's field of conductivity, in the current folder, and write the heads.

    python modflow_member.py SIMULATION PARAMETERS OUTPUT COMMAND...

SIMULATION is your `mfsim.nam`, whose folder is copied. Its one-layer model must read K by `OPEN/CLOSE k.txt`, and
save its heads in `model.hds`. PARAMETERS holds the field `k` (y, x). OUTPUT gets the last heads as `head` (y, x).
"""

import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np

# Of each array in a file of heads: the time step, the period, two times, a label, the columns, the rows and the layer.
HEADER_BYTES = 52


def main(simulation: str, parameters: str, target: str, *command: str) -> None:
    shutil.copytree(Path(simulation).parent, ".", dirs_exist_ok=True)
    with netCDF4.Dataset(parameters) as file:
        conductivity = file["k"][...]
    np.savetxt("k.txt", conductivity)
    if status := subprocess.run(command, check=False).returncode:
        sys.exit(f"MODFLOW exited with status {status}")
    record = np.dtype([("header", f"V{HEADER_BYTES}"), ("heads", "<f8", conductivity.shape)])
    heads = np.fromfile("model.hds", record)[-1]["heads"]
    with netCDF4.Dataset(target, "w") as file:
        for name, size in zip(("y", "x"), heads.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("head", "f8", ("y", "x"))[...] = heads


if __name__ == "__main__":
    if len(sys.argv) < 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])

"""Run one member of CICE from one restart to the next, in the current folder.

    python cice_member.py ICE_IN INPUT OUTPUT START STOP COMMAND...

ICE_IN is your namelist, whose paths of grid and forcing files must be absolute. COMMAND starts the model, such as
`/path/to/cice` or `mpirun -np 8 /path/to/cice`.
"""

import re
import shutil
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import netCDF4

# CICE reads an optional tracer from a restart only if its own switch says so, and else starts it afresh.
TRACERS = {"tr_iage": "restart_age", "tr_brine": "restart_hbrine"} | {
    f"tr_{name}": f"restart_{name}"
    for name in ("FY", "lvl", "pond_topo", "pond_lvl", "pond_sealvl", "snow", "iso", "aero", "fsd")
}


def date_of(restart: Path) -> datetime:
    with netCDF4.Dataset(restart) as file:
        return datetime(file.myear, file.mmonth, file.mday) + timedelta(seconds=int(file.msec))


def with_values(namelist: str, values: dict[str, str]) -> str:
    """Each key must have a line of its own, as in CICE's own ice_in."""
    for key, value in values.items():
        namelist, count = re.subn(rf"(?im)^(\s*{key}\s*=).*$", rf"\g<1> {value}", namelist)
        if count != 1:
            sys.exit(f"the namelist must set {key} once, on a line of its own")
    return namelist


def main(template: str, source: str, target: str, start: str, stop: str, *command: str) -> None:
    first, last = datetime.fromisoformat(start), datetime.fromisoformat(stop)
    if (date := date_of(Path(source))) != first:
        sys.exit(f"{source} is dated {date}, but the window starts at {first}")
    namelist, pointer = Path(template).read_text(), Path("ice.restart_file")
    values = {
        "runtype": "'continue'",
        "use_restart_time": ".true.",
        "npt_unit": "'s'",
        "npt": str(int((last - first).total_seconds())),
        "dump_last": ".true.",
        "pointer_file": f"'./{pointer}'",
        "restart_dir": "'./restart/'",
        "history_dir": "'./history/'",
        "incond_dir": "'./history/'",
    }
    for tracer, switch in TRACERS.items():
        if re.search(rf"(?im)^\s*{tracer}\s*=\s*\.?t", namelist):
            values[switch] = ".true."
    Path("ice_in").write_text(with_values(namelist, values))
    for folder in ("restart", "history"):
        Path(folder).mkdir(exist_ok=True)
    Path("initial.nc").symlink_to(source)  # CICE cuts long paths short.
    pointer.write_text("./initial.nc\n")
    if status := subprocess.run(command, check=False).returncode:
        sys.exit(f"CICE exited with status {status}")
    written = Path(pointer.read_text().strip())
    if date_of(written) != last:  # A Fortran STOP can exit with 0.
        sys.exit(f"CICE's last restart is dated {date_of(written)}, not {last}")
    shutil.move(written, target)


if __name__ == "__main__":
    if len(sys.argv) < 7:
        sys.exit(__doc__)
    main(*sys.argv[1:])

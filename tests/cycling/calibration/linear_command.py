"""Writes a + b, a − b and 2 b by name. It fails where a is above the number in the file CONTROL/limit.

usage: linear_command.py CONTROL A OUTPUT, with b in the file `settings` of the current folder
"""

import sys
from pathlib import Path

control = Path(sys.argv[1])
a = float(sys.argv[2])
b = float(Path("settings").read_text().split("=")[1].split()[0])
with (control / "calls").open("a") as calls:
    calls.write(f"{a}\n")
if (control / "limit").exists() and a > float((control / "limit").read_text()):
    sys.exit("too large")
Path(sys.argv[3]).write_text(f"name,value\nsum,{a + b!r}\ndifference,{a - b!r}\ndouble,{2 * b!r}\n")

"""x ← M x on the last five doubles of a classic netCDF file. Files in CONTROL make a member misbehave.

usage: linear_model.py CONTROL INPUT OUTPUT MEMBER STOP
"""

import os
import struct
import sys
import time
from pathlib import Path

control, source, target = map(Path, sys.argv[1:4])
member, stop = sys.argv[4:6]
with (control / "calls").open("a") as calls:
    calls.write(f"{member} {stop} {os.getpid()}\n")
if (once := control / f"stumble{member}").exists():
    once.unlink()
    sys.exit(3)
if (control / f"fail{member}").exists():
    target.write_text("half a file")
    sys.exit(f"member {member} blew up")
if (control / f"hang{member}").exists():
    time.sleep(120)
data = source.read_bytes()
x = struct.unpack(">5d", data[-40:])
target.write_bytes(data[:-40] + struct.pack(">5d", *(0.7 * x[i] + 0.4 * x[i - 1] for i in range(5))))

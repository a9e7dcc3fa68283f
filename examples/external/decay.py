"""A model to calibrate: what is left of an amount after some days.

python decay.py RATE AMOUNT OUTPUT
"""

import math
import sys
from pathlib import Path

rate, amount = map(float, sys.argv[1:3])
Path(sys.argv[3]).write_text(
    "name,value\n" + "".join(f"day{day},{amount * math.exp(-rate * day)}\n" for day in range(5))
)

"""Stands for another team's simulator: `oscillator.py DAMPING STIFFNESS PHASE` prints a record.

For one input in 25 it crashes, and for one in 50 it hangs.
"""

import math
import os
import sys
import time
import zlib

damping, stiffness, phase = map(float, sys.argv[1:])
if starts := os.environ.get("OSCILLATOR_STARTS"):  # for whoever counts the runs
    with open(starts, "a") as file:
        print(*sys.argv[1:], file=file)

luck = zlib.crc32(" ".join(sys.argv[1:]).encode()) % 50
if luck == 0:
    time.sleep(3600)
if luck <= 2:
    sys.exit("the mesh has collapsed")

time.sleep(0.05)
position, speed, step = math.cos(phase), -math.sqrt(stiffness) * math.sin(phase), 0.01
for tick in range(400):
    speed -= step * (damping * speed + stiffness * position)
    position += step * speed
    if tick % 10 == 0:
        print(position)

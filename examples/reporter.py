"""Three buses in one program, each with a reporter of its own: python reporter.py udp://127.0.0.1:5555"""

import contextlib
import math
import sys
import time

from sensor_node import Reporter

PERIOD = 0.1  # seconds between fixes
FIXES = 30


def position(bus: int, seconds: float) -> tuple[float, float]:
    """Stands for a receiver. Each bus goes round a block in Nagoya."""
    angle = bus + seconds / 10
    return 35.17 + 0.001 * math.sin(angle), 136.88 + 0.001 * math.cos(angle)


with contextlib.ExitStack() as stack:
    buses = [stack.enter_context(Reporter(sys.argv[1], f"bus-{bus}", "city", period=PERIOD)) for bus in range(3)]
    start = time.time()
    for fix in range(FIXES):
        time.sleep(max(start + fix * PERIOD - time.time(), 0))
        for bus, reporter in enumerate(buses):
            reporter.report(*position(bus, fix * PERIOD), start + fix * PERIOD)

for reporter in buses:
    print(reporter.summary())

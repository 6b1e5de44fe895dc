"""Steps a second of the virtual-time simulation on one core, set-up and scoring included.

FilterPy's bare Kalman step takes turns with it, to show how quick the machine is at that moment.
"""

import functools

import numpy as np

from benchmarks.kernels import filterpy, timed
from common.settings.files import read_values, resolve
from scenarios.engines.workers import Workers, evaluate

TRIALS, ROUNDS = 20, 15
LINKS = {
    "20% loss, delay 1.3, jitter 0.4": ["link.loss=0.2", "link.delay=1.3", "link.jitter=0.4"],
    "the same with imm and no feedback": [
        "link.loss=0.2",
        "link.delay=1.3",
        "link.jitter=0.4",
        "filter.name=imm",
        "feedback.mode=none",
    ],
}


def main() -> None:
    for name, overrides in LINKS.items():
        work = functools.partial(evaluate, [resolve(read_values("paper", overrides))], TRIALS, Workers(1))
        ours, peer = np.min([(timed(work, TRIALS * 150), filterpy()) for _ in range(ROUNDS)], axis=0)
        print(f"{name:<36}{1e6 / ours:8,.0f} steps a second; a step takes {ours / peer:.1f} of FilterPy's")


if __name__ == "__main__":
    main()

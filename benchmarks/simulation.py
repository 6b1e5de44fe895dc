"""Steps a second of the virtual-time simulation on one core, set-up and scoring included."""

import time

from common.scenario import read_values, resolve
from scenarios.batches import Workers, evaluate

TRIALS, ROUNDS = 50, 5
LINKS = {
    "30% uplink loss": ["link.up.loss=0.3"],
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
        scenario, seconds = resolve(read_values("paper", overrides)), []
        for _ in range(ROUNDS):
            began = time.perf_counter()
            evaluate([scenario], TRIALS, Workers(1))
            seconds.append(time.perf_counter() - began)
        print(f"{name:<36}{TRIALS * 150 / min(seconds):8,.0f} steps a second")


if __name__ == "__main__":
    main()

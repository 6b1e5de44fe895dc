"""One estimator on one core against a fleet on another: `python -m benchmarks.fleet [SENSORSxHERTZ...]`.

A step with a measurement is due when its sensor sampled, and a silent one half a period later. Both
processes read the same clock, so the time in ZeroMQ's queues is counted.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil

from benchmarks.processes import Command, start_estimator
from common.logs.reading import read_run
from scenarios.results.scoring import added, score

SECONDS = 70  # long enough to fill the replay window at 1 Hz
FLEETS = ["100x1", "1000x1", "2000x1", "2200x1", "400x10", "500x10"]


def measure(sensors: int, hertz: int, folder: Path) -> str:
    estimator, address = start_estimator(folder, "--once", "--max-sensors", 20_000, core=0)
    idle = psutil.Process(estimator.process.pid)
    idle_cpu, idle_megabytes = sum(idle.cpu_times()[:2]), idle.memory_info().rss / 2**20
    settings = ["--set", f"model.period={1 / hertz}", "--set", f"steps={SECONDS * hertz}"]
    Command("sensor", "--connect", address, "--sensors", sensors, "--out", folder, *settings, core=1).finish()
    usage = estimator.finish()

    logs = read_run([folder]).sessions
    tally = added(map(score, logs))
    due = [log.samples.time + np.where(log.samples.decided("silent"), 0.5 / hertz, 0) for log in logs]
    lags = np.concatenate([log.estimates.time for log in logs]) - np.concatenate(due)
    return (
        f"{sensors:>6} at {hertz:>2} Hz: 99% within {1000 * np.quantile(lags, 0.99):5.1f} ms, "
        f"{tally['lost'] + tally['unpublished']} lost, {tally['late']} late, {usage.megabytes:.0f} MB; "
        f"{1e6 * (usage.cpu_seconds - idle_cpu) / len(lags):.0f} µs of CPU a step and "
        f"{1024 * (usage.megabytes - idle_megabytes) / sensors:.0f} kB a sensor"
    )


def main() -> None:
    for fleet in sys.argv[1:] or FLEETS:
        sensors, hertz = map(int, fleet.split("x"))
        with tempfile.TemporaryDirectory() as folder:
            print(measure(sensors, hertz, Path(folder)), flush=True)


if __name__ == "__main__":
    main()

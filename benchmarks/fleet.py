"""One estimator on one core against a fleet on another: `python -m benchmarks.fleet --help`.

A step with a measurement is due when its sensor sampled, and a silent one half a period later. Both
processes read the same clock, so the time in the sockets' queues is counted.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.processes import Command, start_estimator
from common.logs.reading import read_run
from scenarios.results.scoring import score
from scenarios.results.statistics import sum_statistics
from sensor_node.node import HELLOS_PER_SECOND

SECONDS = 80  # long enough to fill the replay window at 1 Hz
LONGEST_LAG = 0.020
PRECISION = 0.1  # of the largest fleet
MOST_SENSORS = 20_000


class Way(NamedTuple):
    keys: tuple[str, ...] = ()
    transport: str = "tcp"


WAYS = {
    "etvbf": Way(),
    "imm": Way(("filter.name=imm",)),
    "at-sensor": Way(("filter.name=imm", "filter.at=sensor"), "udp"),
}


class Result(NamedTuple):
    lag: float  # seconds, within which 99% of steps closed
    lost: int
    late: int
    microseconds: float  # of the estimator's CPU, for a step
    kilobytes: float  # of its memory, for a sensor
    sensors_busy: float  # the share of their core that the sensors used

    @property
    def keeps_up(self) -> bool:
        return self.lag <= LONGEST_LAG and not self.lost

    def __str__(self) -> str:
        return (
            f"99% within {1000 * self.lag:6.1f} ms, {self.lost} lost, {self.late} late; "
            f"{self.microseconds:.0f} µs of CPU a step, {self.kilobytes:.0f} kB a sensor; "
            f"the sensors' core was {self.sensors_busy:.0%} busy"
        )


def measure(sensors: int, hertz: int, way: Way, seconds: int, *options: str, **environment: str) -> Result:
    """`options` and `environment` are the estimator's."""
    with tempfile.TemporaryDirectory() as name:
        folder, keys = Path(name), [word for key in way.keys for word in ("--set", key)]
        options += ("--once", "--max-sensors", str(MOST_SENSORS), *keys)
        estimator, address = start_estimator(folder, *options, core=0, transport=way.transport, **environment)
        try:
            idle = psutil.Process(estimator.process.pid)
            idle_cpu, idle_megabytes = sum(idle.cpu_times()[:2]), idle.memory_info().rss / 2**20
            # The sensors start one after another, so the first must still be running `seconds` after the last began.
            steps = round((seconds + sensors / HELLOS_PER_SECOND) * hertz)
            keys += ["--set", f"model.period={1 / hertz}", "--set", f"steps={steps}", "--log", "brief"]
            fleet = Command("sensor", "--connect", address, "--sensors", sensors, "--out", folder, *keys, core=1)
            fleet_usage = fleet.finish()
        except BaseException:
            estimator.process.kill()
            raise
        usage = estimator.finish()
        logs = read_run([folder]).sessions

    tally, lags = sum_statistics(map(score, logs)), []
    for log in logs:
        _, sampled, closed = np.intersect1d(log.samples.step, log.estimates.step, return_indices=True)
        due = log.samples.time + np.where(log.samples.decided("silent"), 0.5 / hertz, 0)
        lags.append(log.estimates.time[closed] - due[sampled])
    steps = sum(map(len, lags))
    return Result(
        float(np.quantile(np.concatenate(lags), 0.99)),
        tally["lost"] + tally["unpublished"],
        tally["late"],
        1e6 * (usage.cpu_seconds - idle_cpu) / steps,
        1024 * (usage.megabytes - idle_megabytes) / sensors,
        fleet_usage.cpu_seconds / fleet_usage.seconds,
    )


def beside_release(sensors: int, hertz: int, way: Way, seconds: int, release: Path) -> None:
    """The same sensors drive each estimator."""
    old = measure(sensors, hertz, way, seconds, PYTHONPATH=str(release.resolve()), PYTHONSAFEPATH="1")
    print(f"  the release: {old}", flush=True)
    for detail in ("full", "brief"):
        new = measure(sensors, hertz, way, seconds, "--log", detail)
        print(f"  --log {detail:5}: {new}; {new.microseconds / old.microseconds:.0%} of the release's CPU", flush=True)


def largest(first_guess: int, hertz: int, way: Way, seconds: int) -> int:
    """Doubles the fleet until it falls behind, and then halves the difference."""
    good, bad, sensors = 0, MOST_SENSORS + 1, first_guess
    while bad - good > max(PRECISION * good, 1):
        try:
            result = measure(sensors, hertz, way, seconds)
            keeps_up, outcome = result.keeps_up, str(result)
        except SystemExit:
            keeps_up, outcome = False, "a node gave up"
        print(f"  {sensors:>6}: {outcome}", flush=True)
        good, bad = (sensors, bad) if keeps_up else (good, sensors)
        sensors = min(2 * sensors, (good + bad) // 2)
    return good


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=["2000x1", "400x10"], metavar="SENSORSxHERTZ")
    parser.add_argument("--way", choices=WAYS, action="append", help="may be repeated; etvbf by default")
    parser.add_argument("--seconds", type=int, default=SECONDS, help="for how long the whole fleet runs at once")
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--release", type=Path, help="an unpacked release, whose estimator is measured too")
    task.add_argument("--largest", action="store_true", help="search from each fleet for the largest that keeps up")
    arguments = parser.parse_args()
    for name in arguments.way or ["etvbf"]:
        for fleet in arguments.fleets:
            sensors, hertz = map(int, fleet.split("x"))
            job = (sensors, hertz, WAYS[name], arguments.seconds)
            print(f"{name}, {sensors} sensors at {hertz} Hz", flush=True)
            if arguments.release:
                beside_release(*job, arguments.release)
            elif arguments.largest:
                print(f"  The largest fleet that closes 99% of steps within 20 ms: {largest(*job)}")
            else:
                print(f"  {measure(*job)}")


if __name__ == "__main__":
    main()

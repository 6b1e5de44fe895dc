"""Times the filter steps against FilterPy and simdkalman, on the paper's scenario at y = 0.015.

All run in one process and take turns, so a busy machine slows them alike. Each time is the best of the rounds.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time
from collections.abc import Callable

import numpy as np
import simdkalman
from filterpy.kalman import KalmanFilter

from common.settings.files import read_values, resolve
from common.settings.models import build_model
from estimator_node import Filter
from scenarios.engines import compiled
from scenarios.engines.arrays import trial_arrays
from scenarios.engines.workers import Workers, evaluate

TRIALS, PYTHON_TRIALS, ROUNDS = 500, 10, 15
PAPER = resolve(read_values("paper"))
MODEL = build_model(PAPER.model)
DRAWS = compiled.compile_scenario(PAPER).draw(range(TRIALS))

Timed = Callable[[], float]  # runs one case, and returns its microseconds for each step


def timed(work: Callable[[], object], steps: int) -> float:
    began = time.perf_counter()
    work()
    return 1e6 * (time.perf_counter() - began) / steps


def in_the_loop(name: str) -> Timed:
    """Times the named filter in the compiled trial loop, with the trigger and the scoring, as a sweep runs it."""
    experiment = compiled.compile_scenario(resolve(read_values("paper", [f"filter.name={name}"])))
    return lambda: timed(lambda: experiment.run(DRAWS), DRAWS.zeta.size)


def from_python() -> float:
    sent = trial_arrays(PAPER, range(PYTHON_TRIALS)).sent.tolist()
    filters = [Filter(F=MODEL.F, H=MODEL.H, x0=x0, P0=MODEL.P0) for x0 in DRAWS.first_guesses[:PYTHON_TRIALS]]
    measurements = [list(trial) for trial in DRAWS.z[:PYTHON_TRIALS]]

    def work() -> None:
        for estimator, zs, decisions in zip(filters, measurements, sent, strict=True):
            for z, is_sent in zip(zs, decisions, strict=True):
                if is_sent:
                    estimator.measurement(z)
                else:
                    estimator.silence(0.015)

    return timed(work, DRAWS.zeta[:PYTHON_TRIALS].size)


def filterpy() -> float:
    peer = KalmanFilter(4, 2)
    peer.F, peer.H, peer.P, peer.Q, peer.R = MODEL.F, MODEL.H, MODEL.P0, 4 * np.eye(4), 150 * np.eye(2)
    measurements = list(DRAWS.z[:PYTHON_TRIALS].reshape(-1, 2))

    def work() -> None:
        for z in measurements:
            peer.predict()
            peer.update(z)

    return timed(work, len(measurements))


def simdkalman_batch() -> float:
    peer = simdkalman.KalmanFilter(MODEL.F, 4 * np.eye(4), MODEL.H, 150 * np.eye(2))

    def work() -> None:
        x, P = DRAWS.first_guesses[..., None], np.tile(MODEL.P0, (TRIALS, 1, 1))
        for z in DRAWS.z.swapaxes(0, 1)[..., None]:
            x, P, _ = peer.update(*peer.predict_next(x, P), z)

    return timed(work, DRAWS.zeta.size)


def on_cores(cores: int) -> Timed:
    """Times a whole simulation of many trials, including the random draws."""
    return lambda: timed(lambda: evaluate([PAPER], 4 * TRIALS, Workers(cores)), 4 * DRAWS.zeta.size)


def main() -> None:
    cases = {
        "etvbf in the trial loop": in_the_loop("etvbf"),
        "etvbf from Python": from_python,
        "FilterPy predict and update": filterpy,
        "clset-kf in the trial loop": in_the_loop("clset-kf"),
        "simdkalman, batched": simdkalman_batch,
        "simulation on one core": on_cores(1),
        "simulation on two cores": on_cores(2),
    }
    rounds = [[case() for case in cases.values()] for _ in range(ROUNDS)]
    best = dict(zip(cases, np.min(rounds, axis=0), strict=True))
    for name, microseconds in best.items():
        print(f"{name:<30}{microseconds:7.3f} µs a step")

    def speedup(ours: str, theirs: str) -> float:
        return best[theirs] / best[ours]

    in_loop = speedup("etvbf in the trial loop", "FilterPy predict and update")
    in_python = speedup("etvbf from Python", "FilterPy predict and update")
    in_batch = speedup("clset-kf in the trial loop", "simdkalman, batched")
    two_cores = speedup("simulation on two cores", "simulation on one core")
    print(f"etvbf against FilterPy: {in_loop:.1f}× in the loop, {in_python:.1f}× from Python")
    print(f"clset-kf against simdkalman: {in_batch:.1f}×; two cores against one: {two_cores:.2f}×")


if __name__ == "__main__":
    main()

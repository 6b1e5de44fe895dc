"""Times `estimate` and `smooth` against FilterPy, simdkalman and the last release, and shows how they scale.

All take turns, and only the release has a process of its own. Each time is CPU time, and is the best of several rounds.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import json
import sys
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import simdkalman
from filterpy.kalman import CubatureKalmanFilter, KalmanFilter

import etvbf
from common.settings.keys import ModelSettings
from common.settings.models import build_model
from sensor_node.sources.simulated import Trajectories

ROUNDS = 7
PAPER = build_model(ModelSettings())
MODEL = etvbf.Model(PAPER.F, PAPER.H, PAPER.x0, PAPER.P0)
Q, R = 4 * np.eye(4), 150 * np.eye(2)
RADAR = etvbf.Station("range-bearing", [-2000, 0], r=[150, 2e-4])


def simulate_drives(series: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    (block,) = Trajectories(PAPER, 0, range(series)).blocks(steps, steps)
    return block.truth, block.z


def time_cases(cases: dict[str, Callable[[], object]], steps: int, rounds: int = ROUNDS) -> list[float]:
    """Runs the cases in turn. Prints and returns the best time of each, in microseconds for each step."""
    times = {name: [] for name in cases}
    for _ in range(rounds):
        for name, work in cases.items():
            began = time.process_time()
            work()
            times[name].append(1e6 * (time.process_time() - began) / steps)
    for name, results in times.items():
        print(f"{name:<44}{min(results):8.3f} µs a step")
    return [min(results) for results in times.values()]


def one_series() -> None:
    z = simulate_drives(1, 10_000)[1][0]

    def filterpy() -> None:
        peer = KalmanFilter(4, 2)
        peer.x, peer.P, peer.F, peer.H, peer.Q, peer.R = MODEL.x0, MODEL.P0, MODEL.F, MODEL.H, Q, R
        peer.batch_filter(z)

    ours, peer = time_cases(
        {"estimate, etvbf": lambda: etvbf.estimate(z, MODEL, "etvbf"), "FilterPy batch": filterpy}, len(z)
    )
    print(f"  {peer / ours:.1f} times as fast")


def batch() -> None:
    z, peer = simulate_drives(1000, 150)[1], simdkalman.KalmanFilter(MODEL.F, Q, MODEL.H, R)
    cases = {
        "estimate, clset-kf, 1,000 series": lambda: etvbf.estimate(z, MODEL, "clset-kf"),
        "simdkalman": lambda: peer.compute(z, 0, MODEL.x0, MODEL.P0, smoothed=False, filtered=True, observations=False),
    }
    ours, theirs = time_cases(cases, z.size // 2)
    print(f"  {theirs / ours:.1f} times as fast")


def by_length() -> None:
    z = simulate_drives(1, 1_000_000)[1][0]
    for steps in (10_000, 100_000, 1_000_000):
        time_cases({f"smooth, etvbf, {steps:,} steps": lambda n=steps: etvbf.smooth(z[:n], MODEL, "etvbf")}, steps, 3)
        tracemalloc.start()
        etvbf.smooth(z[:steps], MODEL, "etvbf")
        print(f"  {tracemalloc.get_traced_memory()[1] / steps:.0f} bytes a step")
        tracemalloc.stop()


def radar_samples(radars: int, series: int) -> np.ndarray:
    truth, rng = simulate_drives(series, 150)[0], np.random.default_rng(0)
    z = np.tile(np.apply_along_axis(RADAR.measure, -1, truth), radars)
    return z + np.tile([10, 0.01], radars) * rng.normal(size=z.shape)


def with_radars() -> None:
    def estimate_with(radars: int) -> Callable[[], object]:
        z, model = radar_samples(radars, 30), etvbf.constant_velocity(x0=MODEL.x0, stations=[RADAR] * radars)
        return lambda: etvbf.estimate(z, model, "etvbf")

    def filterpy(z: np.ndarray = radar_samples(1, 30)) -> None:  # noqa: B008
        for series in z:
            peer = CubatureKalmanFilter(4, 2, 1.0, RADAR.measure, lambda x, dt: MODEL.F @ x)
            peer.x, peer.P, peer.Q, peer.R = MODEL.x0[:, None], MODEL.P0, Q, np.diag(RADAR.r)
            for sample in series:
                peer.predict()
                peer.update(sample[:, None])

    cases = {f"estimate, etvbf, radars: {radars}": estimate_with(radars) for radars in (1, 2, 4, 8, 16)}
    ours, *_, peer = time_cases(cases | {"FilterPy's cubature filter, one radar": filterpy}, 30 * 150)
    print(f"  {peer / ours:.1f} times as fast with one radar")


def beside_the_last_release() -> None:
    from benchmarks.revisions import LAST_RELEASE, worker  # The release runs this file too, and lacks that module.

    cases = [(call, name) for call in ("estimate", "smooth") for name in ("clset-kf", "etvbf", "imm")]
    with worker(None, __file__, "serve") as ours, worker(LAST_RELEASE, __file__, "serve") as release:
        for case in [*cases, ("Filter", "clset-kf")]:
            rounds = np.array([[ask(*case) for ask in (ours, release)] for _ in range(3 * ROUNDS)])
            (seconds, _), (their_seconds, _) = rounds.min(axis=0)
            results = "the same" if np.ptp(rounds[..., 1]) == 0 else "different"
            print(
                f"{', '.join(case):<24}{seconds / their_seconds:.2f} times as long as {LAST_RELEASE}; {results} results"
            )


def serve() -> None:
    z = simulate_drives(100, 150)[1]
    for line in sys.stdin:
        call, name = json.loads(line)
        began = time.process_time()
        if call == "Filter":
            found = etvbf.Filter(name, model=MODEL)
            for sample in z.reshape(-1, 2):
                found.measurement(sample)
                found.silence(0.015)
        else:
            found = getattr(etvbf, call)(z, MODEL, name, trigger="stochastic")
        print(json.dumps([time.process_time() - began, found.x.sum() + found.P.sum()]), flush=True)


if __name__ == "__main__":
    parts = (one_series, batch, by_length, with_radars, beside_the_last_release)
    for part in [serve] if sys.argv[1:] == ["serve"] else parts:
        part()

"""Times many trials of the paper's scenario beside an earlier revision, and beside a plain NumPy loop.

    python -m benchmarks.loss [REVISION]

The programs take turns on one core. Each time is CPU time with the summary included. Times and ratios are
medians over the rounds.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import functools
import statistics
import sys
import time
from collections.abc import Callable

from benchmarks import numpy_loop
from benchmarks.revisions import LAST_RELEASE, Timing, simulator

TRIALS, VIRTUAL_TRIALS, LOSS = 500, 25, 0.3
# Each case has its overrides, its trials and its rounds. Short ones need more rounds for a steady figure.
CASES = {
    "30% uplink loss": ([f"link.up.loss={LOSS}"], TRIALS, 3),
    "bursts both ways, delay 1.3": (
        [f"link.loss={LOSS}", "link.burst=4", "link.delay=1.3", "feedback.lookahead=4"],
        TRIALS,
        1,
    ),
    "perfect link": ([], TRIALS, 15),
    "20% loss, delay 1.3, jitter 0.4": (["link.loss=0.2", "link.delay=1.3", "link.jitter=0.4"], VIRTUAL_TRIALS, 15),
}


def time_numpy_loop(filter_name: str) -> Timing:
    began = time.process_time()
    rmse = numpy_loop.simulate(filter_name, TRIALS, LOSS)
    return Timing(time.process_time() - began, rmse)


def report(title: str, rounds: int, ours: Callable[[], Timing], peer_name: str, peer: Callable[[], Timing]) -> None:
    pairs = [(ours(), peer()) for _ in range(rounds)]
    mine, theirs = map(statistics.median_low, zip(*pairs, strict=True))
    ratio = statistics.median(peers.cpu_seconds / own.cpu_seconds for own, peers in pairs)
    print(
        f"{title:<44}{mine.cpu_seconds:6.3f} s, {peer_name} {theirs.cpu_seconds:6.3f} s: "
        f"{ratio:5.2f}× as fast; RMSE {mine.rmse:.4f} and {theirs.rmse:.4f}",
        flush=True,
    )


def main(revision: str = LAST_RELEASE) -> None:
    with simulator() as ours, simulator(revision) as earlier:
        for filter_name in ("etvbf", "clset-kf"):
            for name, (keys, trials, rounds) in CASES.items():
                overrides = [f"filter.name={filter_name}", *keys]
                ours(overrides, 2), earlier(overrides, 2)  # This compiles what they need.
                now, then = (functools.partial(simulate, overrides, trials) for simulate in (ours, earlier))
                report(f"{filter_name}, {name}", rounds, now, revision, then)
            now = functools.partial(ours, [f"filter.name={filter_name}", f"link.up.loss={LOSS}"], TRIALS)
            report(f"{filter_name}, 30% uplink loss", 3, now, "NumPy", functools.partial(time_numpy_loop, filter_name))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Time and memory of `etvbf paper`: `python -m benchmarks.paper [TRIALS...]`, by default 500 and 5,000."""

import sys
import tempfile

from benchmarks.processes import Command


def main() -> None:
    runs = [["--quick"], ["--quick"], *(["--trials", trials] for trials in sys.argv[1:] or ["500", "5000"])]
    for index, options in enumerate(runs):
        with tempfile.TemporaryDirectory() as folder:
            usage = Command("paper", *options, "--out", folder).finish()
        if index:  # The first run fills the cache.
            print(f"{' '.join(options):<15}{usage.seconds:6.1f} s {usage.megabytes:5.0f} MB", flush=True)


if __name__ == "__main__":
    main()

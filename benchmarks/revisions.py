"""Times simulations in this checkout, or in any git revision of it, each in a process of its own.

The process runs this file with that revision's packages on its path, so `serve` may use only what all revisions have.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
LAST_RELEASE = "ab40422"


class Timing(NamedTuple):
    cpu_seconds: float
    rmse: float


Simulate = Callable[[Sequence[str], int], Timing]  # takes overrides of the scenario `paper`, and a number of trials


@contextlib.contextmanager
def worker(revision: str | None, *script: str) -> Iterator[Callable[..., Any]]:
    """Runs a script that answers each line of JSON with another. With no revision, it uses the checkout as it is."""
    with contextlib.ExitStack() as stack:
        folder = ROOT
        if revision:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            archive = subprocess.run(["git", "archive", revision], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
            with tarfile.open(fileobj=io.BytesIO(archive), encoding="utf-8") as files:
                files.extractall(folder, filter="data")
        environment = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-P", *script]  # -P keeps the script's folder off the path.
        process = stack.enter_context(
            subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8")
        )

        def ask(*request: Any) -> Any:
            assert process.stdin and process.stdout
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


@contextlib.contextmanager
def simulator(revision: str | None = None) -> Iterator[Simulate]:
    with worker(revision, __file__) as ask:
        yield lambda overrides, trials: Timing(*ask(overrides, trials))


def serve() -> None:
    from common.settings.files import read_values, resolve
    from scenarios.engines.workers import Workers, evaluate
    from scenarios.results.statistics import sum_statistics
    from scenarios.results.summary import summary_of

    for line in sys.stdin:
        overrides, trials = json.loads(line)
        began = time.process_time()
        (batches,) = evaluate([resolve(read_values("paper", overrides))], trials, Workers(1))
        summary = summary_of(sum_statistics(batches))
        print(json.dumps([time.process_time() - began, summary["rmse"]]), flush=True)


if __name__ == "__main__":
    serve()

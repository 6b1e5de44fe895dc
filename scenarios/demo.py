"""The short comparison that ends `etvbf demo`."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from common.settings.files import to_toml
from common.settings.keys import Scenario
from scenarios.engines.live import end_with_parent


@contextlib.contextmanager
def comparing(scenario: Scenario) -> Iterator[Callable[[], str]]:
    """Runs `etvbf compare --quick` in the background. Gives a function that waits for its answer."""
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch) / "demo.toml").write_text(to_toml(scenario), encoding="utf-8")
        options = ["--quick", "--json", "--workers", "1", "--out", scratch]
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", "scenarios", "compare", str(file), *options],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=end_with_parent,
        )
        os.setpriority(os.PRIO_PROCESS, child.pid, 19)

        def answer() -> str:
            summary, errors = child.communicate()
            if child.returncode:
                return "The comparison failed: " + errors.strip().rpartition("\n")[2]
            lines = json.loads(summary)["advice"]
            return "\n".join(["Other ways to send, simulated on this vehicle by `etvbf compare --quick`:", *lines])

        with child:
            try:
                yield answer
            finally:
                child.kill()

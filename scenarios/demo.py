"""`etvbf demo`: a terminal view that follows the logs of the two processes, and a short comparison."""

import contextlib
import csv
import json
import math
import os
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from common.settings.files import to_toml
from common.settings.keys import Scenario
from scenarios.engines.live import end_with_parent

ROWS = 10
LINE_EVERY = 10  # steps, where there is no terminal to redraw
COLUMNS = ("step", "sensor", "error, m", "wire up", "wire down", "baseline")


class Tail:
    """The rows of a CSV file that is still being written."""

    def __init__(self, path: Path) -> None:
        self._path, self._position = path, 0
        self._columns: list[str] = []
        self.rows: deque[dict[str, str]] = deque()

    def read(self) -> None:
        with contextlib.suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(self._position)
            whole, newline, _ = file.read().rpartition(b"\n")
            self._position += len(whole + newline)
            for row in csv.reader(whole.decode().splitlines()):
                if self._columns:
                    self.rows.append(dict(zip(self._columns, row, strict=True)))
                self._columns = self._columns or row


class View:
    def __init__(self, folder: Path) -> None:
        self._tails = [Tail(folder / f"{name}.csv") for name in ("sensor", "estimates", "bandwidth")]
        self._recent: deque[tuple[str, ...]] = deque(maxlen=ROWS)
        self._marks: deque[str] = deque(maxlen=72)

    def new_rows(self) -> Iterator[tuple[str, ...]]:
        """One for each step that both nodes have logged."""
        for tail in self._tails:
            tail.read()
        while all(tail.rows for tail in self._tails):
            steps = [int(tail.rows[0]["step"]) for tail in self._tails]
            if min(steps) < max(steps):
                self._tails[steps.index(min(steps))].rows.popleft()
                continue
            sample, estimate, bytes_ = (tail.rows.popleft() for tail in self._tails)
            axes = [axis for axis in "01" if sample.get(f"true{axis}")]
            error = math.hypot(*(float(estimate[f"x{axis}"]) - float(sample[f"true{axis}"]) for axis in axes))
            baseline = int(bytes_["baseline_up_wire_bytes"]) + int(bytes_["baseline_down_wire_bytes"])
            counts = (int(bytes_["up_wire_bytes"]), int(bytes_["down_wire_bytes"]), baseline)
            self._marks.append("█" if sample["sent"] == "1" else "·")
            self._recent.append(
                (
                    sample["step"],
                    sample["decision"],
                    f"{error:.1f}" if axes else "–",
                    *(f"{n:,}" for n in counts),
                )
            )
            yield self._recent[-1]

    def picture(self) -> RenderableType:
        table = Table(box=None)
        for title in COLUMNS:
            table.add_column(title, justify="right", min_width=8)
        for row in self._recent:
            table.add_row(*row, style="dim" if row[1] == "silent" else "green")
        return Group(table, "", Text("".join(self._marks), style="green"), Text("█ sent   · silent", style="dim"))


@contextlib.contextmanager
def watching(folder: Path, console: Console) -> Iterator[Callable[[], None]]:
    """Gives a function to call often while the run goes."""
    view = View(folder)

    def print_lines() -> None:
        for row in view.new_rows():
            for cells in [COLUMNS] if row[0] == "1" else [row] if int(row[0]) % LINE_EVERY == 0 else []:
                console.print("".join(cell.rjust(11) for cell in cells), highlight=False)

    if not console.is_terminal:
        yield print_lines
        print_lines()
        return
    with Live(console=console, auto_refresh=False) as live:

        def redraw() -> None:
            if list(view.new_rows()):
                live.update(view.picture(), refresh=True)

        yield redraw
        redraw()
    console.print()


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

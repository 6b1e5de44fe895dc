"""The terminal view of `demo` and `run`: each step, from the logs of the two nodes, or else the nodes' own status."""

import contextlib
import csv
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

import click
from rich.console import Group, RenderableType
from rich.table import Table

from common.terminal import STRIP_STEPS, drawing, is_watched, lines, strip_of

Watch = Callable[[list[str]], None]  # Call it often, with the latest status of each node.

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
            if os.fstat(file.fileno()).st_size < self._position:  # The log has started a new part.
                self._position, self._columns = 0, []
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
        self._were_sent: deque[bool] = deque(maxlen=STRIP_STEPS)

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
            axes = [axis for axis in "01" if sample.get(f"true{axis}") and "z1" in sample]
            error = math.hypot(*(float(estimate[f"x{axis}"]) - float(sample[f"true{axis}"]) for axis in axes))
            baseline = int(bytes_["baseline_up_wire_bytes"]) + int(bytes_["baseline_down_wire_bytes"])
            counts = (int(bytes_["up_wire_bytes"]), int(bytes_["down_wire_bytes"]), baseline)
            self._were_sent.append(sample["sent"] == "1")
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
        deque(self.new_rows(), maxlen=0)
        table = Table(box=None)
        for title in COLUMNS:
            table.add_column(title, justify="right", min_width=8)
        for row in self._recent:
            table.add_row(*row, style="dim" if row[1] == "silent" else "green")
        return Group(table, "", strip_of(self._were_sent))


@contextlib.contextmanager
def watching(folder: Path, *, has_steps: bool, prints_steps: bool = False) -> Iterator[Watch]:
    """`has_steps` is for one sensor with full logs. `prints_steps` prints some where there is no terminal."""
    view = View(folder)
    statuses: list[str] = []

    def print_steps(_: list[str]) -> None:
        for row in view.new_rows() if prints_steps else ():
            for cells in [COLUMNS] if row[0] == "1" else [row] if int(row[0]) % LINE_EVERY == 0 else []:
                click.echo("".join(cell.rjust(11) for cell in cells))

    def watch(latest: list[str]) -> None:
        statuses[:] = latest
        draw()

    if is_watched():
        with drawing(view.picture if has_steps else lambda: lines(*statuses), stays=prints_steps) as draw:
            yield watch
    else:
        yield print_steps
        print_steps([])

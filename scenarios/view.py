"""What `demo` and `run` show on the terminal while the nodes run: a table of steps from their logs, or their status."""

import contextlib
import csv
import json
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import click
from rich.console import Group, RenderableType
from rich.table import Table

from common.logs.growing import GrowingFile
from common.logs.reading import baseline_of, totals_in
from common.settings.description import RunDescription, Subject
from common.settings.keys import Scenario
from common.terminal import STRIP_STEPS, can_draw_on_terminal, drawing, lines, strip_of
from common.wire.baseline import Baseline, TrafficReport, sum_reports
from common.words import number
from etvbf.limits import MAX_STATES

StatusCallback = Callable[[list[str]], None]  # It must be called often, with the latest status of each node.

VISIBLE_ROWS = 10
LINE_EVERY = 10  # With no terminal to redraw, a line is printed once in this many steps.
StepRow = tuple[str, ...]  # the text of each column


class CsvFollower:
    """Reads the new rows of a CSV file that is still being written, as `tail -f` does."""

    def __init__(self, path: Path) -> None:
        self._file = GrowingFile(path)
        self._columns: list[str] = []
        self.rows: deque[dict[str, str]] = deque()

    def read(self) -> None:
        for row in csv.reader(self._file.new_lines()):
            if row[:2] == ["sensor", "session"]:  # Each part of a log starts with the header.
                self._columns = row
            else:
                self.rows.append(dict(zip(self._columns, row, strict=True)))


class StepTable:
    """Joins the two nodes' logs by step, and keeps the latest rows."""

    def __init__(self, folder: Path, subject: Subject) -> None:
        # The error is that of the position, or of the whole state if there is none.
        self._position = (subject.position or (0, 1)) if subject.is_in_metres else ()
        error = "error, m" if self._position else "state error"
        self.columns = ("step", "sensor", error, "wire up", "wire down", "baseline")
        self._logs = [CsvFollower(folder / f"{name}.csv") for name in ("sensor", "estimates", "bandwidth")]
        self._journal = GrowingFile(folder / "estimator.jsonl")
        self._baselines: dict[tuple[int, int], Baseline] = {}  # by the session's id and the first step of its hello
        self._spent: dict[tuple[int, int], TrafficReport] = {}
        self._recent: deque[StepRow] = deque(maxlen=VISIBLE_ROWS)
        self._were_sent: deque[bool] = deque(maxlen=STRIP_STEPS)

    def read_new_rows(self) -> list[StepRow]:
        """A row for each step that both nodes have logged since the last call."""
        for log in self._logs:
            log.read()
        events = map(json.loads, self._journal.new_lines())  # The journal is written before the tables.
        for baseline in (baseline_of(event) for event in events if event["event"] == "opened"):
            self._baselines[baseline.session.id, baseline.session.first_step] = baseline
        rows = []
        while all(log.rows for log in self._logs):
            steps = [int(log.rows[0]["step"]) for log in self._logs]
            if min(steps) < max(steps):  # Another log has skipped this step.
                self._logs[steps.index(min(steps))].rows.popleft()
                continue
            sample, estimate, traffic = (log.rows.popleft() for log in self._logs)
            self._were_sent.append(sample["sent"] == "1")
            key = max(key for key in self._baselines if key <= (int(traffic["session"]), steps[0]))
            baseline = self._baselines[key]
            self._spent[key] = baseline.report_for(totals_in(traffic.items(), baseline.session))
            rows.append(_step_row(sample, estimate, sum_reports(self._spent.values()), self._position))
        self._recent.extend(rows)
        return rows

    def render(self) -> RenderableType:
        self.read_new_rows()
        table = Table(box=None)
        for title in self.columns:
            table.add_column(title, justify="right", min_width=8)
        for step, decision, *figures in self._recent:
            table.add_row(step, decision, *figures, style="dim" if decision == "silent" else "green")
        return Group(table, "", strip_of(self._were_sent))


def _step_row(
    sample: dict[str, str], estimate: dict[str, str], spent: TrafficReport, position: Sequence[int]
) -> StepRow:
    axes = [axis for axis in position or range(MAX_STATES) if sample.get(f"true{axis}")]
    error = math.hypot(*(float(estimate[f"x{axis}"]) - float(sample[f"true{axis}"]) for axis in axes))
    counts = (spent.uplink.wire_bytes, spent.downlink.wire_bytes, spent.baseline_wire_bytes)
    return sample["step"], sample["decision"], number(error) if axes else "–", *(f"{count:,}" for count in counts)


@contextlib.contextmanager
def show_live_run(
    folder: Path, scenario: Scenario, *, is_fully_logged: bool, prints_steps: bool = False
) -> Iterator[StatusCallback]:
    """Shows a live run that logs to `folder`.

    For a single sensor with full logs, a terminal shows the table of steps. Otherwise it
    shows the status of each node. With `prints_steps`, some of the steps are printed even if there is no terminal.
    """
    view = StepTable(folder, RunDescription(scenario).subject)
    has_steps = is_fully_logged and scenario.sensors == 1 and not scenario.stations
    statuses: list[str] = []

    def print_steps(_: list[str]) -> None:
        if not prints_steps:
            return
        for row in view.read_new_rows():
            if (step := int(row[0])) == 1 or step % LINE_EVERY == 0:
                click.echo("".join(cell.rjust(11) for cell in (view.columns if step == 1 else row)))

    def watch(latest: list[str]) -> None:
        statuses[:] = latest
        draw()

    if can_draw_on_terminal():
        with drawing(view.render if has_steps else lambda: lines(*statuses), stays=prints_steps) as draw:
            yield watch
    else:
        yield print_steps
        print_steps([])

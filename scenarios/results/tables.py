"""Writes the results of a study as CSV, with a row for each scenario and a column for each metric."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from common.folders import write_text
from common.logs.writing import text_cell
from common.wire.traffic import Traffic
from scenarios.results.intervals import Interval
from scenarios.results.metrics import METRICS
from scenarios.results.summary import json_number


def csv_row(summary: dict[str, Any], intervals: dict[str, Interval]) -> dict[str, Any]:
    row = {**summary["point"], "trials": summary["trials"], "steps": summary["steps"]}
    for name in METRICS:
        row[name] = summary[name]
        if name in intervals:
            row |= {f"{name}_low": json_number(intervals[name].low), f"{name}_high": json_number(intervals[name].high)}
    return row | {
        f"{direction}_{field}": summary[direction][field]
        for direction in ("uplink", "downlink")
        for field in Traffic._fields
    }


def write_csv(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    """The columns are the keys of all rows, in the order in which they first appear."""
    table = list(rows)
    columns = list(dict.fromkeys(key for row in table for key in row))
    lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in table)]
    write_text(path, "".join(",".join(map(_cell, line)) + "\n" for line in lines))


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(value) if type(value) in (int, float) else text_cell(value_as_text(value))


def value_as_text(value: Any) -> str:
    """The value of a scenario key, as a user would write it after `--set KEY=`."""
    if value is None:
        return "unset"
    return value if isinstance(value, str) else json.dumps(value)

"""Results as tidy CSV."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from common.logs.folders import write_text
from common.logs.writing import text_cell
from common.wire.traffic import Traffic
from scenarios.results.intervals import Interval, measure, positive_interval, resampled
from scenarios.results.scoring import FIGURES, Tally, plain

WITH_INTERVALS = ("rmse", "position_rmse", "rmse_now", "position_rmse_now", "nees", "send_rate", "wire_bytes")


def intervals_of(batches: Sequence[Tally]) -> dict[str, Interval]:
    tally = resampled(batches)
    return {name: positive_interval(measure(name, tally)) for name in WITH_INTERVALS}


def tidy_row(summary: dict[str, Any], intervals: dict[str, Interval]) -> dict[str, Any]:
    row = {**summary["point"], "trials": summary["trials"], "steps": summary["steps"]}
    for name in FIGURES:
        row[name] = summary[name]
        if name in intervals:
            row |= {f"{name}_low": plain(intervals[name].low), f"{name}_high": plain(intervals[name].high)}
    return row | {f"{way}_{level}": summary[way][level] for way in ("uplink", "downlink") for level in Traffic._fields}


def write_csv(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    def cell(value: Any) -> str:
        return (
            ""
            if value is None or value != value
            else str(value)
            if type(value) in (int, float)
            else text_cell(label(value))
        )

    table = list(rows)
    columns = list(dict.fromkeys(key for row in table for key in row))
    lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in table)]
    write_text(path, "".join(",".join(map(cell, line)) + "\n" for line in lines))


def label(value: Any) -> str:
    return value if isinstance(value, str) else "unset" if value is None else json.dumps(value)

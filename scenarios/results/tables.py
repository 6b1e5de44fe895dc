"""Writes the results of a study as CSV."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from common.folders import write_text
from common.logs.writing import text_cell


class LaterColumn(str):
    """The name of a column that earlier releases lacked. It goes last, because scripts may read columns by position."""

    __slots__ = ()


def write_csv(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    """The columns are the keys of all rows, in the order in which they first appear."""
    table = list(rows)
    columns = sorted(dict.fromkeys(key for row in table for key in row), key=lambda key: type(key) is LaterColumn)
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

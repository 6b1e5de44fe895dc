"""The logs that the nodes write as they go. docs/results.md has the format."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec

from common.logs.folders import writing

FORMAT = 1
FLUSH_SECONDS = 0.1
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def text_cell(text: str) -> str:
    """Text as a CSV cell that a spreadsheet will not take for a formula."""
    guarded = "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text
    return '"' + guarded.replace('"', '""') + '"' if re.search(r'[",;\s]', guarded) else guarded


def cell_text(cell: str) -> str:
    """Undoes `text_cell`, after a CSV reader has undone its quotes."""
    return cell.removeprefix("'")


_encode = msgspec.json.Encoder().encode


class LogFile:
    """Takes whole lines, and writes them when flushed."""

    def __init__(self, path: Path) -> None:
        self._lines: list[bytes] = []
        self.path = path
        with writing(path):
            self._file = path.open("xb", buffering=0)

    def row(self, text_cells: bytes, numbers: list[Any]) -> None:
        """A CSV row. Floats keep every digit, and None or NaN is an empty cell."""
        self.line(b"%b,%b" % (text_cells, _encode(numbers)[1:-1].replace(b"null", b"")))

    def line(self, line: bytes) -> None:
        self._lines.append(line)
        if len(self._lines) >= 4096:
            self.flush()

    def flush(self) -> None:
        if self._lines:
            data = memoryview(b"\n".join(self._lines) + b"\n")
            self._lines.clear()
            with writing(self.path):
                while data:
                    data = data[self._file.write(data) :]

    def close(self) -> None:
        with self._file:
            self.flush()


class NodeLog:
    """One node's files: a journal of JSON lines, and its tables."""

    def __init__(self, folder: Path, node: str) -> None:
        self.folder = folder
        self._journal = LogFile(folder / f"{node}.jsonl")
        self._tables: dict[tuple[str, tuple[str, ...]], LogFile] = {}

    def note(self, event: str, **facts: Any) -> None:
        self._journal.line(_encode({"format": FORMAT, "event": event, **facts}))

    def table(self, stem: str, columns: Iterable[str]) -> LogFile:
        """The table with these columns. A sensor that needs other columns gets `stem-2.csv`, and so on."""
        key = (stem, tuple(columns))
        if key not in self._tables:
            others = sum(name == stem for name, _ in self._tables)
            self._tables[key] = LogFile(self.folder / (f"{stem}-{others + 1}.csv" if others else f"{stem}.csv"))
            self._tables[key].line(",".join(key[1]).encode())
        return self._tables[key]

    def flush(self) -> None:
        for file in (self._journal, *self._tables.values()):
            file.flush()

    def close(self) -> None:
        with contextlib.ExitStack() as closing:
            for file in (self._journal, *self._tables.values()):
                closing.callback(file.close)


def microseconds(seconds: float) -> float:
    """Rounded to six places, several times quicker than `round` does it."""
    return int(seconds * 1e6 + 0.5) / 1e6


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{i}" for i in range(count)]


def cells_of(matrix: str, size: int) -> list[str]:
    return [f"{matrix}{row}_{column}" for row in range(size) for column in range(size)]

"""Results folders, and the logs that the nodes write into them as they go. docs/results.md has the format."""

import contextlib
import itertools
import re
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from common.errors import InputError, RunError

FORMAT = 1
FLUSH_SECONDS = 0.1
SENSOR_FILES = ("sensor.jsonl", "sensor.csv", "scenario.toml")
ESTIMATOR_FILES = ("estimator.jsonl", "estimates.csv", "bandwidth.csv")
_RESULTS = re.compile(
    r"(sensor|estimates|bandwidth)(-\d+)?\.csv|(sensor|estimator|sweep)\.jsonl|estimates\.(gpx|geojson)|life-\d+"
    r"|(scenario|recommended)\.toml|summary\.json|report\.html|(sweep|compare|claims|smoothed)\.csv|figures"
)
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Turns a full disk, or any other failure to write, into one line."""
    try:
        yield path
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None


def write_text(path: Path, text: str) -> None:
    with writing(path):
        path.write_text(text, encoding="utf-8")


def new_folder(out: Path | None, label: str) -> Path:
    """`out`, or by default a new folder under runs/."""
    try:
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
            return out
        stem = time.strftime(f"%Y%m%d-%H%M%S-{label}")
        return _first_free(Path("runs") / (stem if n == 1 else f"{stem}-{n}") for n in itertools.count(1))
    except OSError as error:
        raise InputError(f"cannot make the folder {out or 'runs'}: {error.strerror}; name another with --out") from None


def _first_free(candidates: Iterable[Path]) -> Path:
    for folder in candidates:
        with contextlib.suppress(FileExistsError):
            folder.mkdir(parents=True)
            return folder
    raise AssertionError("the candidates never end")


def results_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _RESULTS.fullmatch(path.name))


def results_folder(out: Path | None, label: str, overwrite: bool) -> Path:
    """A folder with no earlier results in it. Files that are not results are left alone."""
    folder = new_folder(out, label)
    earlier = results_in(folder)
    if earlier and not overwrite:
        raise InputError(f"{folder} already holds {earlier[0].name}; name another --out, or pass --overwrite")
    for path in earlier:
        with writing(path):
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    return folder


def node_folder(out: Path | None, label: str, own_files: Sequence[str]) -> Path:
    """Where a node logs. The two nodes may share `out`, and a restarted one gets a subfolder of it."""
    folder = new_folder(out, label)
    lives = itertools.chain([folder], (folder / f"life-{n}" for n in itertools.count(2)))
    return new_folder(next(life for life in lives if not any((life / name).exists() for name in own_files)), label)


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

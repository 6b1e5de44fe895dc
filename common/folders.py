"""Results folders: where a command writes, and what it may replace."""

import contextlib
import itertools
import re
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from etvbf.errors import InputError, RunError

SENSOR_FILES = ("sensor.jsonl", "sensor.csv", "scenario.toml")
ESTIMATOR_FILES = ("estimator.jsonl", "estimates.csv", "bandwidth.csv")
_RESULTS = re.compile(
    r"(sensor|estimates|bandwidth|backfill|stations|unheard|late|rejected)(-\d+)?(\.\d+)?\.csv|(sensor|estimator|link|sweep)(\.\d+)?\.jsonl|life-\d+"
    r"|estimates\.(gpx|geojson)|(scenario|recommended)\.toml|summary\.json|report\.html|(sweep|compare|claims|smoothed)\.csv|figures"
)
# These names are common, so they count as results only in a sweep's folder.
_SWEEP_RESULTS = ("study.toml", "study-files", "table.tex", "page.json")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Turns a full disk, or any other failure to write, into a one-line error."""
    try:
        yield path
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None


def write_text(path: Path, text: str) -> None:
    with writing(path):
        path.write_text(text, encoding="utf-8", newline="\n")


def new_folder(out: Path | None, label: str) -> Path:
    """Makes `out` if it is given, and else a new folder under runs/ that is named by the time and `label`."""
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


def results_in(folder: Path, is_for_sweep: bool = False) -> list[Path]:
    further = _SWEEP_RESULTS if is_for_sweep or (folder / "sweep.jsonl").exists() else ()
    return sorted(path for path in folder.iterdir() if _RESULTS.fullmatch(path.name) or path.name in further)


def results_folder(out: Path | None, label: str, overwrite: bool) -> Path:
    """Returns a folder with no earlier results in it. Files that are not results are never removed."""
    folder = new_folder(out, label)
    earlier = results_in(folder, is_for_sweep=label == "sweep")
    if earlier and not overwrite:
        raise InputError(f"{folder} already holds {earlier[0].name}; name another --out, or pass --overwrite")
    for path in earlier:
        with writing(path):
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    return folder


def node_folder(out: Path | None, label: str, own_files: Sequence[str], claim: str | None = None) -> Path:
    """Returns the folder for a node's logs.

    Both nodes may share `out`. A node that finds its `own_files` there was restarted, and gets life-2/, life-3/, etc.
    Nodes that start at the same moment get different folders if each creates the file `claim`, which only one can.
    """
    folder = new_folder(out, label)
    for run in itertools.chain([folder], (folder / f"life-{n}" for n in itertools.count(2))):
        if not any(parts_of(run / name) for name in own_files):
            new_folder(run, label)
            if claim is None:
                return run
            with writing(run / claim) as path, contextlib.suppress(FileExistsError):
                path.touch(exist_ok=False)
                return run
    raise AssertionError("the candidates never end")


def part_path(path: Path, number: int) -> Path:
    """The name that a log file gets when it is rotated: estimates.csv becomes estimates.1.csv."""
    return path.with_suffix(f".{number}{path.suffix}")


def parts_of(path: Path) -> list[Path]:
    """The files of a log that exist, oldest first."""
    numbers = (part.suffixes[-2][1:] for part in path.parent.glob(f"{path.stem}.*{path.suffix}"))
    full = [part_path(path, number) for number in sorted(int(text) for text in numbers if text.isdecimal())]
    return [part for part in (*full, path) if part.is_file()]

"""Saves each batch of a sweep as it finishes, so that an interrupted sweep can resume.

The first line of sweep.jsonl identifies the sweep. Each later line is a scenario index, a batch index and statistics.
"""

import contextlib
import hashlib
import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np

from common.folders import results_folder, writing
from common.logs.writing import FORMAT
from common.settings.keys import Scenario
from common.system import try_lock
from common.words import counted
from etvbf.errors import InputError
from scenarios.engines.provenance import input_digests
from scenarios.results.statistics import BY_STEP, Statistics

log = logging.getLogger("etvbf")

NAME = "sweep.jsonl"


class JournalHeader(msgspec.Struct, frozen=True):
    """The journal's first line, which holds everything that decides the results."""

    format: int
    trials: int
    scenarios: str  # a digest of their keys
    inputs: dict[str, str] = {}  # from `input_digests`

    def is_same_sweep(self, other: "JournalHeader") -> bool:
        return (self.format, self.trials, self.scenarios) == (other.format, other.trials, other.scenarios)

    def inputs_changed_since(self, earlier: "JournalHeader") -> list[str]:
        return [name for name in self.inputs | earlier.inputs if self.inputs.get(name) != earlier.inputs.get(name)]


class Journal:
    """Opens and locks the journal in a folder. Earlier batches are kept in `done`, unless an input has changed."""

    def __init__(self, folder: Path, header: JournalHeader) -> None:
        self.folder = folder
        self._path = folder / NAME
        with writing(self._path):
            self._file = self._path.open("a+b", buffering=0)
            if not try_lock(self._file):
                self._file.close()
                raise InputError(f"{folder}: another sweep is running there")
            *lines, partial_line = self._path.read_bytes().split(b"\n")
            earlier = _parse_header(lines[0]) if lines else None
            self.changed_inputs = header.inputs_changed_since(earlier) if earlier else []
            if earlier == header:
                self._file.truncate(self._path.stat().st_size - len(partial_line))
            else:
                lines.clear()
                self._file.truncate(0)
                self._file.write(msgspec.json.encode(header) + b"\n")
        try:
            self.done = _parse_batches(lines[1:])
        except (ValueError, TypeError, AttributeError):
            self._file.close()
            raise InputError(f"{self._path} is damaged; start again with --overwrite") from None

    def add(self, point: int, batch: int, stats: Statistics) -> None:
        with writing(self._path):
            self._file.write(json.dumps([point, batch, stats], default=np.ndarray.tolist).encode() + b"\n")

    def close(self) -> None:
        self._file.close()


@contextlib.contextmanager
def open_journal(
    scenarios: Sequence[Scenario], trials: int, out: Path | None, overwrite: bool, options: object = None
) -> Iterator[Journal]:
    """Resumes an unfinished run of the same sweep, in `out` or under runs/. If there is none, starts a new journal.

    `options` holds whatever else decides the batches, in types that JSON has.
    """
    digest = hashlib.sha256(msgspec.json.encode([scenarios, options])).hexdigest()
    header = JournalHeader(FORMAT, trials, digest, input_digests(scenarios))
    resumed = None if overwrite else _resume(header, out)
    with contextlib.closing(resumed or Journal(results_folder(out, "sweep", overwrite), header)) as journal:
        yield journal


def _resume(header: JournalHeader, out: Path | None) -> Journal | None:
    newest_first = [out] if out else sorted(Path("runs").glob("*-sweep*"), reverse=True)
    for folder in newest_first:
        if not _holds_unfinished(folder, header):
            continue
        try:
            journal = Journal(folder, header)
        except InputError:
            if out:
                raise
            continue  # It is in use or damaged, and the user did not ask for this folder.
        if changed := ", ".join(journal.changed_inputs):
            log.info("starting the sweep in %s again, because these have changed: %s", folder, changed)
        else:
            log.info("resuming the sweep in %s, with %s done", folder, counted(len(journal.done), "batch", "batches"))
        return journal
    return None


def _holds_unfinished(folder: Path, header: JournalHeader) -> bool:
    if not (folder / NAME).is_file() or (folder / "summary.json").exists():
        return False
    with (folder / NAME).open("rb") as file:
        earlier = _parse_header(file.readline())
    return earlier is not None and header.is_same_sweep(earlier)


def read_batches(folder: Path, points: int) -> list[list[Statistics]]:
    """The batches of each point of a finished sweep."""
    batches: list[list[Statistics]] = [[] for _ in range(points)]
    header, *lines = (folder / NAME).read_bytes().splitlines()
    for (point, _), stats in sorted(_parse_batches(lines).items()):
        batches[point].append(stats)
    if any(sum(stats["trials"] for stats in own) != json.loads(header)["trials"] for own in batches):
        raise InputError(f"{folder / NAME}: some trials are missing, so run the sweep again")
    return batches


def _parse_batches(lines: Sequence[bytes]) -> dict[tuple[int, int], Statistics]:
    return {(point, batch): _with_arrays(stats) for point, batch, stats in map(json.loads, lines)}


def _with_arrays(stats: Statistics) -> Statistics:
    return {key: np.array(value) if key.startswith(BY_STEP) else value for key, value in stats.items()}


def _parse_header(line: bytes) -> JournalHeader | None:
    try:
        return msgspec.json.decode(line, type=JournalHeader)
    except (msgspec.DecodeError, UnicodeError):
        return None

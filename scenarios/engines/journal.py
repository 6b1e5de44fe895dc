"""A sweep's finished batches, written as they come, so that an interrupted sweep can resume."""

import contextlib
import fcntl
import hashlib
import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from common.logs.folders import results_folder, writing
from common.logs.writing import FORMAT
from common.settings.keys import Scenario
from etvbf.errors import InputError
from scenarios.results.scoring import Tally

log = logging.getLogger("etvbf")

NAME = "sweep.jsonl"


class Journal:
    def __init__(self, folder: Path, plan: bytes) -> None:
        self.folder, self._path = folder, folder / NAME
        with writing(self._path):
            self._file = self._path.open("a+b", buffering=0)
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._file.close()
                raise InputError(f"{folder}: another sweep is running there") from None
            *lines, cut = self._path.read_bytes().split(b"\n")
            self._file.truncate(self._path.stat().st_size - len(cut))
            if not lines:
                self._file.write(plan)
        try:
            self.done: dict[tuple[int, int], Tally] = {(p, b): tally for p, b, tally in map(json.loads, lines[1:])}
        except (ValueError, TypeError):
            raise InputError(f"{self._path} is damaged; start again with --overwrite") from None

    def add(self, point: int, batch: int, tally: Tally) -> None:
        with writing(self._path):
            self._file.write(json.dumps([point, batch, tally]).encode() + b"\n")

    def close(self) -> None:
        self._file.close()


@contextlib.contextmanager
def open_journal(scenarios: Sequence[Scenario], trials: int, out: Path | None, overwrite: bool) -> Iterator[Journal]:
    """Resumes the same sweep where it lies unfinished, in `out` or under runs/; else starts a new one."""
    digest = hashlib.sha256(msgspec.json.encode(scenarios))
    for track in sorted({scenario.track.file for scenario in scenarios if scenario.track.file}):
        with Path(track).open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    plan = json.dumps({"format": FORMAT, "trials": trials, "scenarios": digest.hexdigest()}).encode() + b"\n"

    journal = None
    for folder in () if overwrite else [out] if out else sorted(Path("runs").glob("*-sweep*"), reverse=True):
        if journal is None and _lies_unfinished(folder, plan):
            with contextlib.suppress(*([] if out else [InputError])):
                journal = Journal(folder, plan)
                log.info("resuming the sweep in %s, with %d batches done", folder, len(journal.done))
    with contextlib.closing(journal or Journal(results_folder(out, "sweep", overwrite), plan)) as opened:
        yield opened


def _lies_unfinished(folder: Path, plan: bytes) -> bool:
    if not (folder / NAME).is_file() or (folder / "summary.json").exists():
        return False
    with (folder / NAME).open("rb") as file:
        return file.readline() == plan

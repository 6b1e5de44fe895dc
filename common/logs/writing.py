"""Writes the nodes' logs. docs/results.md has the format."""

import contextlib
import logging
import math
import os
import re
import tempfile
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import msgspec

from common.folders import part_path, writing
from common.process import is_out_of_files
from common.system import CAN_RENAME_OPEN_FILES, is_held_by_another_program, open_shared
from common.wire.messages import TargetDescription
from etvbf.errors import RunError

FORMAT = 1  # the version of the summaries' layout, which stays the same because keys are only ever added
LOG_FORMAT = 2
FLUSH_SECONDS = 0.1
RESERVE_BYTES = 16_384  # of disk space, which a node frees when a write fails so that its journal can say why
RETRY_SHARE = 0.1  # A rotation that had to be put off is tried again when the log has grown by this share of a part.
_MAX_BUFFERED_LINES = 4096
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def text_cell(text: str) -> str:
    """Quotes text as a CSV cell, so that a spreadsheet will not take it for a formula."""
    guarded = "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text
    return '"' + guarded.replace('"', '""') + '"' if re.search(r'[",;\s]', guarded) else guarded


def parse_text_cell(cell: str) -> str:
    """Undoes `text_cell`, after a CSV reader has undone its quotes."""
    return cell.removeprefix("'")


_encode = msgspec.json.Encoder().encode


class LogPolicy(NamedTuple):
    detail: str = "full"  # or brief, or none
    part_megabytes: float = math.inf
    parts_kept: int = 1


class LogFile:
    """Takes whole lines, and writes them when flushed."""

    def __init__(
        self, path: Path, header: bytes | None = None, on_failure: Callable[[OSError], None] = lambda error: None
    ) -> None:
        self.path = path
        self.size = 0  # bytes written
        self.on_failure = on_failure
        self._header = header
        self._lines = [header] if header else []
        with self._writing():
            path.touch(exist_ok=False)
            self._file = open_shared(path, "ab")

    def row(self, text_cells: bytes, numbers: list[Any]) -> None:
        """Adds a CSV row. Floats keep every digit, and None or NaN is an empty cell."""
        # A JSON list without its brackets is a CSV row, and msgspec writes one much faster than Python can.
        self.line(b"%b,%b" % (text_cells, _encode(numbers)[1:-1].replace(b"null", b"")))

    def line(self, line: bytes) -> None:
        self._lines.append(line)
        if len(self._lines) >= _MAX_BUFFERED_LINES:
            self.flush()

    def reopen_if_moved(self, opening: Callable[[], list[bytes]] = list) -> bool:
        """If the file was moved, deleted or emptied, continues in a new one and returns True.

        So that the new file can be read alone, it starts with the header, or else with the lines that `opening` gives.
        """
        held = os.fstat(self._file.fileno())
        with contextlib.suppress(OSError):
            if held.st_size >= self.size and os.path.samestat(held, self.path.stat()):
                return False
        try:
            new = open_shared(self.path, "ab")
        except OSError:
            return False  # If descriptors have run out, for example, the old file takes the lines for now.
        self._file.close()
        self._file, self.size = new, os.fstat(new.fileno()).st_size
        self._lines[:0] = [self._header] if self._header else opening()
        return True

    def rename(self, old: Path, new: Path) -> None:
        """Renames the open file, which goes on taking the lines until `reopen_if_moved` is called."""
        if CAN_RENAME_OPEN_FILES:
            old.rename(new)
            return
        self._file.close()
        name = old
        try:
            name = old.rename(new)
        finally:
            self._file = open_shared(name, "ab")

    def flush(self) -> None:
        if self._lines:
            data = memoryview(b"\n".join(self._lines) + b"\n")
            self._lines.clear()
            with self._writing():
                try:
                    while data:
                        written = self._file.write(data)
                        self.size, data = self.size + written, data[written:]
                except OSError:
                    self._lines.append(bytes(data[:-1]))  # A later flush carries on from the middle of the line.
                    raise

    def close(self) -> None:
        with self._file:
            self.flush()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with writing(self.path):
            try:
                yield
            except OSError as error:
                self.on_failure(error)
                raise


class NodeLog:
    """One node's files: a journal of JSON lines, and its tables.

    At the size limit, each is renamed as a numbered part. A rename cannot be half done, and every new file
    starts with all that is needed to read it, so a kill during the rotation loses nothing.
    """

    def __init__(self, folder: Path, node: str, policy: LogPolicy = LogPolicy()) -> None:  # noqa: B008
        self.folder, self.detail, self._policy = folder, policy.detail, policy
        self._journal = LogFile(folder / f"{node}.jsonl")
        self._journal.on_failure = self._note_failure
        self._reserve = _reserve_space(folder)
        self._has_failed = False
        self._tables: dict[tuple[str, tuple[str, ...]], LogFile] = {}
        self._open_events: dict[Hashable, bytes] = {}  # the flushed events that each new part must repeat
        self._changes: list[tuple[Hashable, bytes | None]] = []  # for `_open_events` at the next flush; None removes
        self._full_parts = self._deleted_parts = 0
        self._rotation_size = self._part_size = 1e6 * policy.part_megabytes

    def note(self, event: str, **facts: Any) -> bytes:
        self._journal.line(line := _event(event, **facts))
        return line

    def begin(self, subject: Hashable, event: str, **facts: Any) -> None:
        """Logs an event that each later part repeats, until `end` is called for the same subject."""
        self._changes.append((subject, self.note(event, **facts)))

    def end(self, subject: Hashable, event: str, **facts: Any) -> None:
        self.note(event, **facts)
        self._changes.append((subject, None))

    def table(self, stem: str, columns: Iterable[str]) -> LogFile:
        """The table with these columns. A sensor that needs other columns gets `stem-2.csv`, and so on."""
        key = (stem, tuple(columns))
        if key not in self._tables:
            others = sum(name == stem for name, _ in self._tables)
            path = self.folder / (f"{stem}-{others + 1}.csv" if others else f"{stem}.csv")
            self._tables[key] = LogFile(path, ",".join(key[1]).encode(), self._note_failure)
        return self._tables[key]

    def flush(self) -> None:
        for file in self._files:
            if file.size and file.reopen_if_moved(self._opening_lines):
                self.note("cut", file=file.path.name)
        self._write()
        size = sum(file.size for file in self._files)
        if size >= self._rotation_size and not is_out_of_files():
            self._rotation_size = self._part_size if self._rotate() else size + RETRY_SHARE * self._part_size

    def close(self) -> None:
        with contextlib.ExitStack() as closing:
            closing.callback(self._free_reserve)
            for file in self._files:
                closing.callback(file.close)
            self.flush()

    @property
    def _files(self) -> tuple[LogFile, ...]:
        return self._journal, *self._tables.values()

    def _note_failure(self, error: OSError) -> None:
        """Records the first failure to write, so that a report can say why the log ends early."""
        if not self._has_failed:
            self._has_failed = True
            self._free_reserve()
            self.note("write failed", cause=error.strerror or str(error))
            with contextlib.suppress(RunError):
                self._journal.flush()

    def _free_reserve(self) -> None:
        if self._reserve:
            self._reserve.close()

    def _opening_lines(self) -> list[bytes]:
        return [_event("continued"), *self._open_events.values()]

    def _write(self) -> None:
        for file in self._files:
            file.flush()
        for subject, line in self._changes:
            if line:
                self._open_events[subject] = line
            else:
                self._open_events.pop(subject, None)
        self._changes.clear()

    def _rotate(self) -> bool:
        """Returns False, with nothing changed, if another program keeps a file from being renamed."""
        renamed: list[tuple[LogFile, Path]] = []
        for file in self._files:
            part = part_path(file.path, self._full_parts + 1)
            if not _try_change(file.path, file.rename, file.path, part):
                for earlier, its_part in renamed:
                    with writing(its_part):
                        earlier.rename(its_part, earlier.path)
                return False
            renamed.append((file, part))
        self._full_parts += 1
        for file in self._files:
            file.reopen_if_moved(self._opening_lines)
        self._write()
        self._delete_old_parts()
        return True

    def _delete_old_parts(self) -> None:
        """A part that another program keeps from being deleted stays, with all later ones, until the next rotation."""
        while self._deleted_parts < self._full_parts - self._policy.parts_kept:
            # The journal is deleted first, so that the oldest remaining one always shows that a part is missing.
            for file in self._files:
                part = part_path(file.path, self._deleted_parts + 1)
                if not _try_change(part, part.unlink):
                    return
            self._deleted_parts += 1


def _try_change(path: Path, change: Callable[..., object], *arguments: Path) -> bool:
    """Renames or deletes a file, if it exists. Returns False if that must wait until another program closes it."""
    with writing(path), contextlib.suppress(FileNotFoundError):
        try:
            change(*arguments)
        except OSError as error:
            if not is_held_by_another_program(error):
                raise
            logging.getLogger("etvbf").warning("%s is open in another program, so the log grows past its limit", path)
            return False
    return True


def _reserve_space(folder: Path) -> IO[bytes] | None:
    """A temporary file, which the system deletes when it is closed or the process is killed."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as closing:
        file = closing.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0))
        file.write(os.urandom(RESERVE_BYTES))  # Zeros would take no space on a disk that compresses.
        closing.pop_all()
        return file
    return None


def _event(event: str, **facts: Any) -> bytes:
    return _encode({"format": LOG_FORMAT, "event": event, **facts})


def decimals_for(variance: float, digits: int) -> int:
    """The decimal places that show this many digits of a standard deviation."""
    return max(digits - 1 - math.floor(0.5 * math.log10(variance)), 0) if 0 < variance < math.inf else 0


def microseconds(seconds: float) -> float:
    """Rounds to six decimal places, several times faster than `round`."""
    return int(seconds * 1e6 + 0.5) / 1e6


def numbered_columns(stem: str, count: int) -> list[str]:
    return [f"{stem}{i}" for i in range(count)]


def matrix_columns(matrix: str, size: int, columns: int | None = None) -> list[str]:
    return [f"{matrix}{row}_{column}" for row in range(size) for column in range(columns or size)]


def varying_columns(session: TargetDescription) -> list[str]:
    """The columns of F and H where they vary. They are logged because a report may not run the code that gives them."""
    n, rows = len(session.F), {"F": len(session.F), "H": len(session.H)}
    return [column for name in "FH" if session.varies(name) for column in matrix_columns(name, rows[name], n)]


def actuation_columns(session: TargetDescription) -> list[str]:
    """The columns of a control loop: the input that was applied, and whether that was the fallback."""
    return [*numbered_columns("u", session.input_count), "fallback"] if session.control else []

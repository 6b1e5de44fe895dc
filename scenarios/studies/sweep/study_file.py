"""A study as one file: a scenario with a table [sweep]. Every sweep writes its own, study.toml, into its folder.

The files that it names are copied beside it, so the folder repeats the sweep wherever it is moved.
"""

import contextlib
import itertools
import sys
from pathlib import Path, PurePosixPath
from typing import Annotated, Any

import msgspec
import tomli_w
from msgspec import Meta, field

from common.folders import writing
from common.limits import MAX_TRIALS
from common.settings.files import names_code, names_data, resolve_paths
from etvbf.checking import Section, check_settings, flatten, suggestion
from etvbf.errors import InputError, prefix_errors
from etvbf.plugins import has_no_file, short_name, source_of
from scenarios.engines.provenance import code_files, is_file, is_installed, own_version
from scenarios.studies.study import StudyRequest, Style
from scenarios.studies.sweep.grid import SweepGrid, grid_of

NAME, COPIES, FORMAT = "study.toml", "study-files", 1
MAX_COPY_BYTES = 100_000_000
UNSET = ""  # TOML has no null. As after --set, empty text unsets a key.
_PARTS = ("vary", "methods", "match")


class SweepOptions(Section, frozen=True):
    """The keys of [sweep], apart from its three tables."""

    format: Annotated[int, Meta(ge=1)] = FORMAT
    version: str = ""  # of the etvbf that wrote the file
    command: str = ""  # that it was written by
    trials: Annotated[int, Meta(ge=1, le=MAX_TRIALS)] | None = None
    by_step: bool = False
    style: Style | None = None


def plan(request: StudyRequest, vary: Any, methods: Any, match: Any) -> tuple[StudyRequest, SweepGrid]:
    """The sweep that the user asked for. What they did not give comes from the scenario file's [sweep]."""
    table, folder = request.values.take_sweep(), Path(request.arguments.scenario).parent
    if not isinstance(table, dict):
        raise InputError("sweep: expected a table, with trials, vary, methods or match")
    if isinstance(written := table.get("format"), int) and written > FORMAT:
        raise InputError(
            f"sweep.format: this study is in format {written}, from a later release; this one reads {FORMAT}"
        )
    known = [*_PARTS, *SweepOptions.__struct_fields__]
    for key in table.keys() - known:
        raise InputError(f"sweep.{key}: unknown key{suggestion(key, known) or '; scenario keys go above [sweep]'}")
    options = check_settings({key: table[key] for key in table.keys() - _PARTS}, SweepOptions, "sweep.")

    def from_file(key: str, value: Any) -> Any:
        return None if value == UNSET else resolve_paths(folder, {key: value})[key]

    with prefix_errors("sweep."):
        own = grid_of(*map(table.get, _PARTS)) if any(map(table.get, _PARTS)) else SweepGrid()
    if isinstance(match, dict) and match and "key" in own.match:
        match = {"key": own.match["key"]} | match
    grid = grid_of(
        vary or {key: [from_file(key, value) for value in values] for key, values in own.vary.items()},
        methods or {name: {key: from_file(key, keys[key]) for key in keys} for name, keys in own.methods.items()},
        match or own.match,
    )
    notes = [*request.notes]
    if options.version not in ("", own_version()):
        notes.append(f"This study was written by etvbf {options.version}, and is now run by {own_version()}.")
    return request._replace(
        trials=request.trials or options.trials,
        by_step=request.by_step or options.by_step,
        style=request.style or options.style,
        notes=notes,
    ), grid


class StudyFiles(msgspec.Struct):
    """study.toml and the copies. They are read before the folder is cleared, because they may come from it."""

    contents: dict[PurePosixPath, bytes] = field(default_factory=dict)  # by the path in the folder
    notes: list[str] = field(default_factory=list)  # on what the folder cannot repeat
    _names: dict[str, str] = field(default_factory=dict)  # the new name of each file or piece of code

    @classmethod
    def of(cls, request: StudyRequest, grid: SweepGrid) -> "StudyFiles":
        files = cls()
        base = {key: value for key, value in request.values.items() if value is not None}
        options = SweepOptions(FORMAT, own_version(), request.command, request.trials, request.by_step, request.style)
        table = msgspec.to_builtins(options) | {
            "vary": {key: [files._portable(key, value) for value in values] for key, values in grid.vary.items()},
            "methods": {name: files._portable("", keys) for name, keys in grid.methods.items()},
            "match": grid.match,
        }
        document = files._portable("", base) | {"sweep": {key: value for key, value in table.items() if value}}
        comments = [f"`etvbf sweep {NAME}` repeats this sweep.", *files.notes]
        text = "".join(f"# {comment!r}\n" if not comment.isprintable() else f"# {comment}\n" for comment in comments)
        files.contents[PurePosixPath(NAME)] = f"{text}\n{tomli_w.dumps(document)}".encode(errors="replace")
        return files

    def write(self, folder: Path) -> None:
        for place, content in self.contents.items():
            with writing(folder / place) as path:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)

    def _portable(self, key: str, value: Any) -> Any:
        """The value, with each file that it names replaced by a copy."""
        if isinstance(value, dict):
            return {own: self._portable(own, item) for own, item in flatten(value).items()}
        if key == "stations" and isinstance(value, list):
            return [self._portable("", {k: v for k, v in flatten(own).items() if v is not None}) for own in value]
        if not isinstance(value, str):
            return UNSET if value is None else value
        if names_code(key) and source_of(value):
            copy = self._copy_code
        elif (names_data(key) or ".options." in key) and is_file(value):
            copy = self._copy_data if names_data(key) else self._leave_in_place
        else:
            return value
        if value not in self._names:
            self._names[value] = copy(value)
        return self._names[value]

    def _copy_code(self, name: str) -> str:
        source, attribute = source_of(name), name.rpartition(":")[2]
        assert source is not None
        if has_no_file(name):
            script = Path(getattr(sys.modules["__main__"], "__file__", ""))
            is_script = script.is_file() and not is_installed(script)
            place = f"the script {script.name}" if is_script else "a notebook or an interactive session"
            copy = f", which is copied to {self._add(_contents(script))}/" if is_script else ", so it has no copy here"
            self.notes.append(
                f"{NAME} cannot repeat this sweep: {short_name(name)} was made in {place}{copy}. Run that again, or "
                "move it into a file of its own and import it. `etvbf report` still works."
            )
            return name
        contents = _contents(source)
        if not contents:  # It is an installed package.
            return name
        file = PurePosixPath(source.name if isinstance(source, Path) else f"{source}.py")
        if file not in contents:  # A module of a package must be imported through its package.
            file = PurePosixPath(f"import_{file.stem.replace('.', '_')}_{attribute}.py")
            contents[file] = f"from {source} import {attribute}\n".encode()
        return f"{self._add(contents) / file}:{attribute}"

    def _copy_data(self, name: str) -> str:
        if (path := Path(name)).stat().st_size <= MAX_COPY_BYTES:
            with contextlib.suppress(OSError):
                return str(self._add({PurePosixPath(path.name): path.read_bytes()}) / path.name)
        return self._leave_in_place(name)

    def _leave_in_place(self, name: str) -> str:
        self.notes.append(f"{NAME} needs {name}, which is not copied into this folder.")
        return str(Path(name).resolve()) if Path(name).stat().st_size > MAX_COPY_BYTES else name

    def _add(self, contents: dict[PurePosixPath, bytes]) -> PurePosixPath:
        """Keeps the files side by side, and returns their folder. Another file of the same name gets a subfolder."""
        folders = (PurePosixPath(COPIES, str(number) if number > 1 else "") for number in itertools.count(1))
        folder = next(f for f in folders if all(self.contents.get(f / p, data) == data for p, data in contents.items()))
        self.contents |= {folder / place: data for place, data in contents.items()}
        return folder


def _contents(source: Path | str) -> dict[PurePosixPath, bytes]:
    """The user's code and all of theirs that it imports, each at the path from which it would be imported."""
    contents = {}
    for file, module in code_files(source).items():
        if file == source or not is_installed(file):
            packages = module.split(".") if file.stem == "__init__" else module.split(".")[:-1]
            with contextlib.suppress(OSError):  # Loading the code reports this.
                contents[PurePosixPath(*packages, file.name)] = file.read_bytes()
    return contents

"""Hashes what decides a result besides the scenario's keys: etvbf's own code, the user's code and the input files.

A sweep resumes only if none of these has changed.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import msgspec

from common.settings.keys import Scenario
from etvbf.plugins import source_of

PACKAGES = ("etvbf", "common", "sensor_node", "estimator_node", "scenarios")
_ROOT = Path(__file__).resolve().parents[2]
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def input_digests(scenarios: Iterable[Scenario]) -> dict[str, str]:
    """A SHA-256 digest for each input file by its path, and one under "etvbf". None of the user's code is run."""
    files: set[Path] = set()
    # Every text value is tried, because the options of a user's trigger or filter may name files too.
    for text in texts_in(scenarios):
        if source := source_of(text):
            files |= code_files(source).keys()
        if is_file(text):
            files.add(Path(text).resolve())
    return {"etvbf": _own_digest(), **{str(file): _digest(file) for file in sorted(files)}}


def texts_in(scenarios: Iterable[Scenario]) -> set[str]:
    return {text for scenario in scenarios for text in _texts_in(msgspec.to_builtins(scenario))}


def is_file(text: str) -> bool:
    return os.path.isfile(text)  # noqa: PTH113 (Path.is_file raises on text that is too long for a path)


def is_installed(file: Path) -> bool:
    return any(map(file.is_relative_to, _INSTALLED))


@functools.cache
def own_version() -> str:
    """Such as "0.4.0+1a2b3c4d". The second part is a digest of the source."""
    try:
        version = importlib.metadata.version("etvbf")
    except importlib.metadata.PackageNotFoundError:  # It runs from a checkout that was not installed.
        version = "unknown"
    return f"{version}+{_own_digest()[:8]}"


def _own_digest() -> str:
    """Hashes the source, because a checkout can change while its version number stays the same."""
    files = sorted(file for package in PACKAGES for file in (_ROOT / package).rglob("*.py"))
    return hashlib.sha256("".join(map(_digest, files)).encode()).hexdigest()


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"  # If the scenario needs the file, the code that reads it reports the error.


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)


def code_files(source: Path | str) -> dict[Path, str]:
    """The file or module, and all that it imports directly or indirectly, apart from other installed packages.

    Each file comes with the name by which it is imported.
    """
    if isinstance(source, Path):
        search_path = [*sys.path, str(source.parent)]
        own_package = ""
        pending = [("", source)]
    else:
        search_path = sys.path
        own_package = source.partition(".")[0]
        pending = list(_modules(source, search_path))
    files: dict[Path, str] = {}
    while pending:
        name, file = pending.pop()
        package = name.partition(".")[0]
        is_library = package != own_package and is_installed(file)
        if file not in files and package not in PACKAGES and not is_library:
            files[file] = name
            pending += (module for imported in _imports(name, file) for module in _modules(imported, search_path))
    return files


def _modules(name: str, search_path: list[str]) -> Iterator[tuple[str, Path]]:
    """The name and file of the module, and of each package above it."""
    parts = name.split(".")
    for depth, part in enumerate(parts, 1):
        prefix = ".".join(parts[:depth])
        # Both the search path and the loaded modules are tried, since a plugin may have loaded a file of the same name.
        spec = None if part == "__main__" else PathFinder.find_spec(part, search_path)
        if spec:
            search_path = list(spec.submodule_search_locations or ())
            if spec.origin:
                yield prefix, Path(spec.origin)
        if module := sys.modules.get(prefix):
            search_path = list(getattr(module, "__path__", ()))
            if file := getattr(module, "__file__", None):
                yield prefix, Path(file)
        elif not spec:
            return


def _imports(name: str, file: Path) -> Iterator[str]:
    """The names that the file's import statements may load, including those inside functions."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # An extension module has no source to read.
        return
    package = name if file.stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)

"""Our top-level packages have ordinary names, so a user's own `common.py` or `scenarios` can hide one."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import NoReturn

_HOME = Path(__file__).resolve().parents[1]


def check_not_hidden(*packages: str) -> None:
    """For a package's `__init__`, before it imports those that it needs."""
    if problem := _problem(packages):
        if sys.argv[:1] == ["-m"]:  # `python -m` is still looking for the command.
            _end(problem)
        raise ImportError(problem)


def main() -> None:
    """The `etvbf` command starts here, since its own package may be the hidden one."""
    if problem := _problem(("common", "scenarios", "sensor_node", "estimator_node")):
        _end(problem)
    importlib.import_module("scenarios.cli").main()


def _problem(packages: tuple[str, ...]) -> str:
    for name in packages:
        if spec := importlib.util.find_spec(name):
            found = Path(next(iter(spec.submodule_search_locations or ()), spec.origin or name))
            if found.resolve() != _HOME / name:
                return f"{found} hides etvbf's own package `{name}`; rename it, or keep its folder off Python's path"
    return ""


def _end(problem: str) -> NoReturn:
    print(f"error: {problem}", file=sys.stderr)
    sys.exit(2)

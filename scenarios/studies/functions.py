"""The commands as functions. Each runs the same study as its command, and returns what `--json` prints."""

import contextlib
import itertools
import json
import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from common.settings.files import Values, read_values, resolve
from etvbf.checking import Section, checked, flattened
from etvbf.errors import InputError
from scenarios.engines.workers import Workers
from scenarios.studies.cli import MOST_CORES, MOST_TRIALS

Place = str | os.PathLike[str]
Settings = Mapping[str, Any] | None


class _Counts(Section, frozen=True):
    trials: Annotated[int, Meta(ge=1, le=MOST_TRIALS)] | None = None
    workers: Annotated[int, Meta(ge=1, le=MOST_CORES)] | None = None


def simulate(
    scenario: Place = "paper",
    settings: Settings = None,
    trials: int = 1,
    *,
    out: Place | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """The summary of a scenario in virtual time.

    `scenario` is a built-in name or a file, and `settings` overrides its keys, as in `{"track.file": "drive.gpx"}`.
    Logs and the report are kept only if `out` names a folder.
    """
    from scenarios.studies import simulation

    counts, resolved = _counts(trials, workers), resolve(_values(scenario, settings))
    with _folder(out) as folder:
        summary, _ = simulation.simulate(
            resolved, counts.trials or 1, Workers(counts.workers, scheduler), folder, overwrite
        )
    return dict(_plain(summary))


def sweep(
    scenario: Place = "paper",
    settings: Settings = None,
    trials: int = 100,
    *,
    vary: Mapping[str, Iterable[Any]],
    out: Place | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """A summary for each combination of the values in `vary`, such as `{"link.loss": [0, 0.1]}`."""
    from scenarios.studies import sweep as study

    counts, axes = _counts(trials, workers), _plain(dict(vary))
    if not axes or not all(isinstance(values, list) and values for values in axes.values()):
        raise InputError('vary: expected a list of values for each key, as in {"link.loss": [0, 0.1]}')
    if math.prod(map(len, axes.values())) > study.MAX_POINTS:
        raise InputError(f"vary: a sweep has at most {study.MAX_POINTS:,} points")
    grid = study.Grid([dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())])
    with _folder(out) as folder:
        summaries, _, _ = study.sweep(
            _values(scenario, settings), grid, counts.trials or 1, Workers(counts.workers, scheduler), folder, overwrite
        )
    return list(_plain(summaries))


def compare(
    scenario: Place = "paper",
    settings: Settings = None,
    trials: int | None = None,
    *,
    error: float | None = None,
    quick: bool = False,
    price: float | None = None,
    hours: float = 24.0,
    uplink: bool = False,
    out: Place | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """The cheapest way of sending for an error. `result["recommended"]["point"]` holds its settings."""
    from scenarios.studies.compare.study import Request, advise, run_comparison, summary_of_advice

    counts, values = _counts(trials, workers), _values(scenario, settings)
    asked = {"error": error, "quick": quick, "price": price, "hours": hours, "uplink": uplink}
    request, cores = checked(_plain(asked), Request), Workers(counts.workers, scheduler)
    if out is None:
        summary = summary_of_advice(advise(values, request, counts.trials, cores))
    else:
        summary, _, _ = run_comparison(values, request, counts.trials, cores, Path(out), overwrite)
    return dict(_plain(summary))


def _counts(trials: int | None, workers: int | None) -> _Counts:
    return checked(_plain({"trials": trials, "workers": workers}), _Counts)


def _values(scenario: Place, settings: Settings) -> Values:
    if not isinstance(settings, Mapping | None):
        raise InputError('settings: expected a dict of scenario keys, such as {"filter.name": "imm"}')
    given = flattened(_plain(dict(settings or {})))
    return read_values(os.fspath(scenario), track=given.get("track.file")) | given


def _plain(value: Any) -> Any:
    """As JSON would give it back: with no array, range, tuple or path in it."""

    def convert(item: Any) -> Any:
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, Iterable):
            return list(item)
        raise InputError(f"expected numbers, text and lists as settings, got {item!r:.60}")

    return json.loads(json.dumps(value, default=convert))


@contextlib.contextmanager
def _folder(out: Place | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as folder:
        yield Path(folder)

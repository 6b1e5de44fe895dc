"""`scenarios.simulate`, `sweep` and `compare`. Each runs the same study as its command, and returns what `--json`
prints.
"""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from common.settings.files import Values, read_values, resolve
from common.settings.rules import SIMULATION
from etvbf.checking import Section, check_settings, flatten
from etvbf.errors import InputError
from scenarios.engines.workers import Workers
from scenarios.studies.cli import MAX_CORES, MAX_TRIALS

StrPath = str | os.PathLike[str]
Settings = Mapping[str, Any] | None


class _TrialsAndWorkers(Section, frozen=True):
    trials: Annotated[int, Meta(ge=1, le=MAX_TRIALS)] | None = None
    workers: Annotated[int, Meta(ge=1, le=MAX_CORES)] | None = None


def simulate(
    scenario: StrPath = "paper",
    settings: Settings = None,
    trials: int = 1,
    *,
    out: StrPath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Simulates a sensor, a link and an estimator, and returns the error and the traffic.

    This is `etvbf simulate`. It runs on a simulated clock, and the same settings always give the same result.

    Args:
        scenario: The name of a built-in scenario (see `etvbf scenarios`), or the path of a scenario file.
        settings: Scenario keys to override, such as `{"link.loss": 0.1}` or `{"track.file": "drive.gpx"}`.
        trials: The number of runs to average, each with its own random numbers. Only a single trial writes logs.
        out: The folder to keep the result files in. Without it, no files are kept.
        overwrite: Whether to replace earlier results in `out`.
        workers: The number of cores to use. The default is all of them.
        scheduler: The address of a Dask scheduler, to run the trials on its workers.

    Returns:
        The summary, as in summary.json. Its main keys are `position_rmse`, `send_rate`, `wire_bytes`, `saving` (the
        share of bytes saved against sending every sample) and `warnings`.

    Raises:
        etvbf.InputError: An argument, a setting or an input file is not valid.

    Example:
        >>> import scenarios
        >>> summary = scenarios.simulate("paper", {"link.loss": 0.1, "steps": 50}, trials=3)
        >>> summary["trials"], summary["lost"] > 0
        (3, True)
    """
    from scenarios.studies import simulation

    counts = _check_counts(trials, workers)
    resolved = resolve(_scenario_values(scenario, settings), SIMULATION)
    with _output_folder(out) as folder:
        summary, _ = simulation.simulate(
            resolved, counts.trials or 1, Workers(counts.workers, scheduler), folder, overwrite
        )
    return dict(_to_json_types(summary))


def sweep(
    scenario: StrPath = "paper",
    settings: Settings = None,
    trials: int = 100,
    *,
    vary: Mapping[str, Iterable[Any]],
    out: StrPath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Simulates every combination of some settings, and returns a summary for each.

    This is `etvbf sweep`. All combinations get the same random numbers, so their differences are precise.

    Args:
        scenario: The name of a built-in scenario (see `etvbf scenarios`), or the path of a scenario file.
        settings: Scenario keys to override, such as `{"link.loss": 0.1}` or `{"track.file": "drive.gpx"}`.
        trials: The number of runs to average for each combination.
        vary: The values to try for each scenario key.
        out: The folder to keep the result files in. Without it, no files are kept. An interrupted
            sweep resumes when it is called again with the same folder.
        overwrite: Whether to replace earlier results in `out`.
        workers: The number of cores to use. The default is all of them.
        scheduler: The address of a Dask scheduler, to run the trials on its workers.

    Returns:
        A list of summaries like that of `simulate`. Each has the varied keys and their values under `point`.

    Raises:
        etvbf.InputError: An argument, a setting or an input file is not valid.

    Example:
        >>> import scenarios
        >>> summaries = scenarios.sweep("paper", {"steps": 50}, trials=3, vary={"link.loss": [0, 0.2]})
        >>> [summary["point"] for summary in summaries]
        [{'link.loss': 0}, {'link.loss': 0.2}]
    """
    from scenarios.studies import sweep as study

    counts = _check_counts(trials, workers)
    axes = _to_json_types(dict(vary))
    if not axes or not all(isinstance(values, list) and values for values in axes.values()):
        raise InputError('vary: expected a list of values for each key, as in {"link.loss": [0, 0.1]}')
    grid = study.grid_of(axes, "vary")
    if out is None:  # Nobody would see the page, and its plots take seconds to draw.
        grid = grid._replace(make_report=lambda *_: study.SweepReport(page="", blocks=[], further_figures={}))
    with _output_folder(out) as folder:
        summaries, _, _ = study.sweep(
            _scenario_values(scenario, settings),
            grid,
            counts.trials or 1,
            Workers(counts.workers, scheduler),
            folder,
            overwrite,
        )
    return list(_to_json_types(summaries))


def compare(
    scenario: StrPath = "paper",
    settings: Settings = None,
    trials: int | None = None,
    *,
    error: float | None = None,
    quick: bool = False,
    price: float | None = None,
    hours: float = 24.0,
    uplink: bool = False,
    out: StrPath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Finds the way of sending that needs the fewest bytes for a given position error.

    This is `etvbf compare`. It tunes each combination of trigger, filter and feedback on the scenario or track.

    Args:
        scenario: The name of a built-in scenario (see `etvbf scenarios`), or the path of a scenario file.
        settings: Scenario keys to override, such as `{"link.loss": 0.1}` or `{"track.file": "drive.gpx"}`.
        trials: The number of runs to average for each setting. By default, a setting gets enough runs to simulate
            about 6,000 steps in all, or fewer on a short track, and the best settings get more.
        error: The largest acceptable RMS position error, in metres. The default is 25% above the error of
            sending every sample.
        quick: Whether to try fewer ways of sending.
        price: The price of a megabyte, in any currency.
        hours: The hours that the sensor runs each day, for the monthly figures.
        uplink: Whether to count only the bytes that the sensor sends.
        out: The folder to keep the result files in. Without it, no files are kept.
        overwrite: Whether to replace earlier results in `out`.
        workers: The number of cores to use. The default is all of them.
        scheduler: The address of a Dask scheduler, to run the trials on its workers.

    Returns:
        A dict. `recommended` is the summary of the cheapest setting, and its `point` holds the scenario keys to use.
        `points` has the summary of every setting tried, and `advice` gives the result in sentences.

    Raises:
        etvbf.InputError: An argument, a setting or an input file is not valid.

    Example:
        >>> import scenarios
        >>> best = scenarios.compare("city", {"steps": 100}, trials=1, error=20, quick=True)["recommended"]
        >>> scenarios.simulate("city", {"steps": 100} | best["point"])["position_rmse"] <= 20
        True
    """
    from scenarios.studies.compare.study import CompareOptions, advise, run_comparison, summary_of_advice

    counts = _check_counts(trials, workers)
    values = _scenario_values(scenario, settings)
    asked = {"error": error, "quick": quick, "price": price, "hours": hours, "uplink": uplink}
    request = check_settings(_to_json_types(asked), CompareOptions)
    cores = Workers(counts.workers, scheduler)
    if out is None:
        summary = summary_of_advice(advise(values, request, counts.trials, cores))
    else:
        summary, _, _ = run_comparison(values, request, counts.trials, cores, Path(out), overwrite)
    return dict(_to_json_types(summary))


def _check_counts(trials: int | None, workers: int | None) -> _TrialsAndWorkers:
    return check_settings(_to_json_types({"trials": trials, "workers": workers}), _TrialsAndWorkers)


def _scenario_values(scenario: StrPath, settings: Settings) -> Values:
    if not isinstance(settings, Mapping | None):
        raise InputError('settings: expected a dict of scenario keys, such as {"filter.name": "imm"}')
    given = flatten(_to_json_types(dict(settings or {})))
    return read_values(os.fspath(scenario), track=given.get("track.file"), settings=given)


def _to_json_types(value: Any) -> Any:
    """Converts arrays, ranges, tuples and paths to the lists, numbers and strings that JSON would give."""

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
def _output_folder(out: StrPath | None) -> Iterator[Path]:
    """`out`, or else a temporary folder that is deleted afterwards."""
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as folder:
        yield Path(folder)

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

from common.settings.files import read_values
from etvbf.checking import Section, check_settings, flatten
from etvbf.errors import InputError
from scenarios.engines.workers import Workers
from scenarios.studies.arguments import ScenarioArguments
from scenarios.studies.cli import MAX_CORES, MAX_TRIALS
from scenarios.studies.study import StudyRequest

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

    with _request(scenario, settings, trials, out, overwrite, workers, scheduler) as request:
        return dict(_to_json_types(simulation.simulate(request).summary))


def sweep(
    scenario: StrPath = "paper",
    settings: Settings = None,
    trials: int = 100,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    methods: Mapping[str, Mapping[str, Any]] | None = None,
    match: Mapping[str, Any] | None = None,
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
        methods: The scenario keys of each method, by its name. The others are compared with the first.
        match: Targets for `send_rate` or `wire_bytes`, as in `{"send_rate": [0.1, 0.2]}`. Every point's trigger is
            tuned to each of them. `key` names the key to tune, if a trigger of your own has several options.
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
    from scenarios.studies.sweep import study
    from scenarios.studies.sweep.grid import grid_of

    grid = grid_of(*_to_json_types([vary, methods, match]))
    with _request(scenario, settings, trials, out, overwrite, workers, scheduler) as request:
        return list(_to_json_types(study.sweep(request, grid).summary))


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
    from scenarios.studies.compare.study import CompareOptions, run_comparison

    asked = {"error": error, "quick": quick, "price": price, "hours": hours, "uplink": uplink}
    options = check_settings(_to_json_types(asked), CompareOptions)
    with _request(scenario, settings, trials, out, overwrite, workers, scheduler) as request:
        return dict(_to_json_types(run_comparison(request, options).summary))


@contextlib.contextmanager
def _request(
    scenario: StrPath,
    settings: Settings,
    trials: int | None,
    out: StrPath | None,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
) -> Iterator[StudyRequest]:
    """Without `out`, the study gets a temporary folder, which is deleted afterwards."""
    counts = check_settings(_to_json_types({"trials": trials, "workers": workers}), _TrialsAndWorkers)
    if not isinstance(settings, Mapping | None):
        raise InputError('settings: expected a dict of scenario keys, such as {"filter.name": "imm"}')
    given = flatten(_to_json_types(dict(settings or {})))
    arguments = ScenarioArguments(os.fspath(scenario), track=given.get("track.file"))
    values = read_values(*arguments, settings=given)
    arguments = arguments.with_settings({key: given[key] for key in given if key != "track.file" or not given[key]})
    cores = Workers(counts.workers, scheduler)
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as folder:
        yield StudyRequest(values, arguments, counts.trials, cores, Path(folder), overwrite, out is not None)


def _to_json_types(value: Any) -> Any:
    """Converts arrays, ranges, tuples and paths to the lists, numbers and strings that JSON would give."""

    def convert(item: Any) -> Any:
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, Mapping):
            return dict(item)
        if isinstance(item, Iterable):
            return list(item)
        raise InputError(f"expected numbers, text and lists as settings, got {item!r:.60}")

    return json.loads(json.dumps(value, default=convert))

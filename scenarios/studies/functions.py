"""The public functions of `scenarios`. `simulate`, `sweep` and `compare` each run the same study as their command,
and return what `--json` prints.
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

from common.limits import MAX_TRIALS
from common.settings.files import read_values
from etvbf.checking import Section, check_settings, flatten
from etvbf.errors import InputError
from etvbf.plugins import forget_edited_files
from scenarios.engines import compiled, objects
from scenarios.engines.workers import Workers
from scenarios.studies.arguments import ScenarioArguments
from scenarios.studies.cli import MAX_CORES
from scenarios.studies.study import StudyRequest, Style
from scenarios.studies.trajectories import Arrays
from scenarios.studies.trajectories import trajectories as collect_arrays

StrPath = str | os.PathLike[str]
Settings = Mapping[str, Any] | None


class _Options(Section, frozen=True):
    by_step: bool = False
    style: Style | None = None
    trials: Annotated[int, Meta(ge=1, le=MAX_TRIALS)] | None = None
    workers: Annotated[int, Meta(ge=1, le=MAX_CORES)] | None = None


def simulate(
    scenario: StrPath = "paper",
    settings: Settings = None,
    trials: int = 1,
    *,
    by_step: bool = False,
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
        by_step: Whether to add `by_step`: `position_rmse`, `rmse`, `nees` and `send_rate` at each step.
        out: The folder to keep the result files in. Without it, no files are kept.
        overwrite: Whether to replace earlier results in `out`.
        workers: The number of cores to use. The default is all of them.
        scheduler: The address of a Dask scheduler, to run the trials on its workers.

    Returns:
        The summary, as in summary.json. Its main keys are `position_rmse`, `send_rate`, `wire_bytes`, `saving` (the
        share of bytes saved against sending every sample) and `warnings`. With several trials, `intervals` has each
        metric's 95% confidence interval.

    Raises:
        etvbf.InputError: An argument, a setting or an input file is not valid.

    Example:
        >>> import scenarios
        >>> summary = scenarios.simulate("paper", {"link.loss": 0.1, "steps": 50}, trials=3)
        >>> summary["trials"], summary["lost"] > 0
        (3, True)
    """
    from scenarios.studies import simulation

    with _request(scenario, settings, trials, out, overwrite, workers, scheduler, by_step=by_step) as request:
        return dict(_to_json_types(simulation.simulate(request).summary))


def sweep(
    scenario: StrPath = "paper",
    settings: Settings = None,
    trials: int | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    methods: Mapping[str, Mapping[str, Any]] | None = None,
    match: Mapping[str, Any] | None = None,
    by_step: bool = False,
    style: Style | None = None,
    out: StrPath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Simulates every combination of some methods, settings and targets, and returns a summary for each.

    This is `etvbf sweep`. All combinations get the same random numbers, so their differences are precise.
    Whatever is not given here comes from the scenario file's table [sweep]. A `Design`, a `Trigger` or a function
    may stand wherever a key takes `FILE.py:NAME`.

    Args:
        scenario: The name of a built-in scenario (see `etvbf scenarios`), or the path of a scenario file.
        settings: Scenario keys to override, such as `{"link.loss": 0.1}` or `{"track.file": "drive.gpx"}`.
        trials: The number of runs to average for each combination. The default is 100.
        vary: The values to try for each scenario key.
        methods: The scenario keys of each method, by its name. The others are compared with the first.
        match: Targets for `send_rate` or `wire_bytes`, as in `{"send_rate": [0.1, 0.2]}`. Every point's trigger is
            tuned to each of them. `key` names the key to tune, if a trigger of your own has several options.
        by_step: Whether to add `by_step`: `position_rmse`, `rmse`, `nees` and `send_rate` at each step.
        style: Of the figures in `out`. "paper" draws them for a column of 3.5 inches.
        out: The folder to keep the result files in. Without it, no files are kept. An interrupted
            sweep resumes when it is called again with the same folder.
        overwrite: Whether to replace earlier results in `out`.
        workers: The number of cores to use. The default is all of them.
        scheduler: The address of a Dask scheduler, to run the trials on its workers.

    Returns:
        A list of summaries like that of `simulate`. Each has the varied keys and their values under `point`.
        `differences` has each metric minus that of the first method, and the paired 95% interval of that. With
        `match`, `tuned` has the setting that was found, and `matched` is false if the target was not reached.

    Raises:
        etvbf.InputError: An argument, a setting or an input file is not valid.

    Example:
        >>> import scenarios
        >>> summaries = scenarios.sweep("paper", {"steps": 50}, trials=3, vary={"link.loss": [0, 0.2]})
        >>> [summary["point"] for summary in summaries]
        [{'link.loss': 0}, {'link.loss': 0.2}]
    """
    from scenarios.studies.sweep import study, study_file

    if isinstance(methods, Mapping):
        methods = {name: _keys(keys) if isinstance(keys, Mapping) else keys for name, keys in methods.items()}
    parts = _to_json_types({"vary": vary, "methods": methods, "match": match})
    with _request(scenario, settings, trials, out, overwrite, workers, scheduler, by_step, style) as request:
        given = [repr(request.arguments.scenario), repr(request.values.typed), f"trials={request.trials}"]
        given += [f"{name}={part!r}" for name, part in parts.items() if part]
        request = request._replace(command=f"scenarios.sweep({', '.join(given)})")
        return list(_to_json_types(study.sweep(*study_file.plan(request, **parts)).summary))


def trajectories(scenario: StrPath = "paper", settings: Settings = None, trials: int = 1) -> Arrays:
    """Simulates some trials, and returns what happened at every step of each.

    These are the trials that `simulate` and `sweep` sum up. The arrays may take up to 2 GB.

    Args:
        scenario: The name of a built-in scenario (see `etvbf scenarios`), or the path of a scenario file.
        settings: Scenario keys to override, such as `{"link.loss": 0.1}`.
        trials: The number of runs, each with its own random numbers.

    Returns:
        A dict of arrays, which are also its attributes. The first axis is the trial, and the second the step. `truth`
        is the true state, `z` the sample, `x` the estimate as first published and `P` its covariance. `sent` and
        `received` say whether the sample was sent, and whether it arrived. A control loop also has `u`, the input that
        acted since the step before. NaN stands for what a step lacks, as after a loop has diverged.

    Raises:
        etvbf.InputError: An argument, a setting or an input file is not valid, or the arrays would be too large.

    Example:
        >>> import scenarios
        >>> scenarios.trajectories("paper", {"steps": 50}, trials=3)["x"].shape
        (3, 50, 4)
    """
    with _request(scenario, settings, trials, None, overwrite=False, workers=None, scheduler=None) as request:
        return collect_arrays(request.values, request.trials or 1)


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
    by_step: bool = False,
    style: Style | None = None,
) -> Iterator[StudyRequest]:
    """Without `out`, the study gets a temporary folder, which is deleted afterwards."""
    asked = {"trials": trials, "workers": workers, "by_step": by_step, "style": style}
    options = check_settings(_to_json_types(asked), _Options)
    if forget_edited_files():  # A notebook outlives many edits of the user's files.
        compiled.forget_scenarios()
    if not isinstance(settings, Mapping | None):
        raise InputError('settings: expected a dict of scenario keys, such as {"filter.name": "imm"}')
    given = _keys(settings or {})
    arguments = ScenarioArguments(os.fspath(scenario), track=given.get("track.file"))
    values = read_values(*arguments, settings=given)
    arguments = arguments.with_settings({key: given[key] for key in given if key != "track.file" or not given[key]})
    cores = Workers(options.workers, scheduler)
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as folder:
        yield StudyRequest(
            values,
            arguments,
            options.trials,
            cores,
            Path(folder),
            overwrite,
            out is not None,
            by_step=options.by_step,
            style=options.style,
        )


def _keys(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Scenario keys from Python, by their dotted names and with JSON's types."""
    flat = flatten({str(key): value for key, value in settings.items()})
    return flatten(_to_json_types(objects.with_trigger_options(flat)))


def _to_json_types(value: Any) -> Any:
    """Converts arrays, ranges, tuples and paths to JSON's lists, numbers and strings. Code becomes its name."""

    def convert(item: Any) -> Any:
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, Mapping):
            return dict(item)
        if isinstance(item, Iterable):
            return list(item)
        if objects.is_code(item):
            return objects.name_of(item)
        raise InputError(f"expected numbers, text and lists as settings, got {item!r:.60}")

    return json.loads(json.dumps(value, default=convert))

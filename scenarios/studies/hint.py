"""Suggests better settings when the default filter, which suits the paper's vehicle, does badly on a recorded track."""

from typing import Any

from common.settings.files import read_values, resolve
from common.settings.keys import Scenario
from common.settings.rules import SIMULATION
from common.words import number
from etvbf.errors import InputError, RunError
from etvbf.filters.settings import FilterSettings
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import trial_statistics
from scenarios.results.metrics import metric
from scenarios.studies.arguments import ScenarioArguments

SUGGESTED_SETTINGS = {"filter.name": "imm", "trigger.kind": "always"}
MAX_STEPS = 200_000  # a few seconds of simulation
CLEAR_RATIO = 1.05  # One error is clearly larger than another from this ratio on.


def filter_hint(summary: dict[str, Any], arguments: ScenarioArguments, scenario: Scenario | None) -> str | None:
    """The summary's `hint`, or None. `arguments` name `scenario`. A suggestion is simulated before it is made."""
    error = summary["position_rmse"]
    if not (scenario and scenario.track.file and error):
        return None
    default = FilterSettings().name
    if scenario.filter.name != default or (summary.get("filter") or default) != default:
        return None
    # With no truth, the raw fixes too are measured against the smoothed track.
    raw = summary["raw_rmse"] or summary["raw_scatter"]
    if raw is None or error < CLEAR_RATIO * raw:
        return None
    suggested = arguments.with_settings(SUGGESTED_SETTINGS)
    words = f"These settings, which suit the paper's vehicle, do worse here than the raw fixes at {number(raw)} m. "
    better = _error_with(suggested)
    if not summary["raw_rmse"]:
        # The smoothed track is fitted to the fixes, so their distance from it understates their error.
        if CLEAR_RATIO * better >= error:
            return None
        words = "These settings suit the paper's vehicle, and stray further from this track than they need to. "
    if CLEAR_RATIO * better < error:
        words += f"This gives {number(better)} m: `{suggested.command()}` "
    command = "etvbf compare --track FILE" if scenario.track.file == "-" else arguments.command("compare")
    return words + f"This finds the cheapest settings for the error that you can accept: `{command}`"


def _error_with(suggested: ScenarioArguments) -> float:
    """The position error with the suggested settings, or infinity if they cannot be tried quickly."""
    try:
        scenario = resolve(read_values(*suggested), SIMULATION)
        if (Trial(scenario, 0).source.last_step or 0) <= MAX_STEPS:
            return float(metric("position_rmse", trial_statistics(scenario, 0)))
    except (InputError, RunError):  # The track came from a pipe, or is on another machine.
        pass
    return float("inf")

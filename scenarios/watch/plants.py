"""The part of a frame that shows one plant: its states and its inputs against time."""

import itertools
from typing import Any

from scenarios.watch.fleet import TrackedVehicle

MAX_STATE_CHARTS, MAX_INPUT_CHARTS = 8, 2
BAND = 2  # standard deviations
NO_CURVE: dict[str, list[float]] = {"time": [], "value": [], "low": [], "high": []}


def plant_view(plant: TrackedVehicle, length: int) -> dict[str, Any]:
    """Each chart has a `title`, and the columns of its `curve` and its `sends`. They cover the newest steps."""
    steps = [point.estimate for point in itertools.islice(reversed(plant.trail), length) if point.estimate]
    latest, charts = steps[0], []
    steps = [step for step in reversed(steps) if len(step.x) == len(step.sd or step.x) == len(latest.x)]
    sent = [step for step in steps if step.evidence == "measurement"]
    names = latest.state_names if len(latest.state_names) == len(latest.x) else ()
    for index in range(min(len(latest.x), MAX_STATE_CHARTS)):
        points = [(step.model_time, step.x[index], BAND * step.sd[index] if step.sd else 0) for step in steps]
        sends = {"time": [step.model_time for step in sent], "value": [step.x[index] for step in sent]}
        charts.append({"title": names[index] if names else f"x{index}", "curve": _curve(points), "sends": sends})
    inputs = max((len(step.command or ()) for step in steps), default=0)
    for index in range(min(inputs, MAX_INPUT_CHARTS)):
        points = [(step.model_time, step.command[index], 0) for step in steps if step.command and step.command[index:]]
        charts.append({"title": f"Input u{index}, as commanded", "curve": _curve(points), "sends": NO_CURVE})
    left_out = len(latest.x) + inputs - len(charts)
    more = f" {left_out} more did not fit; the report has them all." if left_out else ""
    return {"caption": f"The estimates of “{latest.sensor}”, against the time in seconds.{more}", "charts": charts}


def _curve(points: list[tuple[float, float, float]]) -> dict[str, list[float]]:
    """Each point is a time, a value and the half width of its band."""
    rows = [(time, value, value - spread, value + spread) for time, value, spread in points]
    return {name: [row[column] for row in rows] for column, name in enumerate(NO_CURVE)}

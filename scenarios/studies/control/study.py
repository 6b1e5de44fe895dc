"""Runs the control experiment, and writes its numbers."""

from functools import partial

from common import layout
from common.logs.writing import FORMAT
from common.settings.description import RunDescription
from common.settings.files import resolve
from common.settings.rules import CONTROL_EXPERIMENT
from etvbf.errors import InputError
from scenarios.engines.workers import open_pool
from scenarios.progress import show_progress
from scenarios.results.points import METHOD
from scenarios.results.summary import json_number
from scenarios.studies.control.curves import LOSS, ControlCurves, loss_curves, way_curves
from scenarios.studies.control.page import control_header, control_sections, needs_table
from scenarios.studies.study import StudyRequest, StudyResult, write_result

DEFAULT_TRIALS = 20
_COORDINATES = (METHOD, "trigger.y", "trigger.radius", "trigger.every", LOSS)


@show_progress("running the control experiment")
def measure_control(request: StudyRequest, limit: float | None) -> StudyResult:
    scenario = resolve(request.values, CONTROL_EXPERIMENT)
    if not (run := RunDescription(scenario)).control:
        raise InputError("control.W: the control experiment needs a control loop, as the scenario reactor has")
    if run.needs_every_sample:
        raise InputError(f"filter.name: {scenario.filter.name} needs every sample, so there is nothing to compare")
    curves = ControlCurves(way_curves(request.values, scenario), loss_curves(request.values), limit)
    points, trials = curves.points, request.trials or DEFAULT_TRIALS
    with open_pool([point.scenario for point in points], trials, request.workers) as pool:
        folder = request.open_folder("control")
        pool.simulate(points, trials)
    for point in points:
        point.summary["command"] = request.command_for(point)

    summary = {
        "format": FORMAT,
        "cost": json_number(curves.limit),
        "answer": list(curves.answer()),
        "bytes_needed": {name: need and list(map(json_number, need.interval)) for name, need in curves.needs.items()},
        "loss_survived": curves.survived,
        "points": [point.summary for point in points],
    }
    result = StudyResult(
        folder,
        scenario,
        summary,
        control_header(curves, scenario),
        [layout.table(*needs_table(curves))],
        "What a control loop needs of its link",
        partial(control_sections, curves),
        {"sweep.csv": (dict.fromkeys(_COORDINATES) | point.csv_row() for point in points)},
    )
    return write_result(request.with_key_notes(CONTROL_EXPERIMENT, points), result)

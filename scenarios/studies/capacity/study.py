"""Runs the capacity experiment, and writes its numbers and its page."""

import math
from functools import partial

from common import layout
from common.logs.writing import FORMAT
from common.settings.description import RunDescription
from common.settings.files import Values, resolve
from common.settings.link import can_lose, is_regulated, is_shared
from common.settings.rules import CAPACITY
from etvbf.errors import InputError
from scenarios.engines.trial import Trial
from scenarios.engines.workers import open_pool
from scenarios.progress import show_progress
from scenarios.studies import ways
from scenarios.studies.capacity.curves import CapacityCurves
from scenarios.studies.capacity.page import capacity_header, capacity_sections
from scenarios.studies.capacity.tuning import Tuning, error_of, point_for, tune
from scenarios.studies.study import StudyRequest, StudyResult, write_result

WAYS = (ways.ALWAYS, ways.PERIODIC, ways.PAPER, ways.NO_FEEDBACK, ways.AT_SENSOR, ways.ACKNOWLEDGED)
DEFAULT_LIMIT, DEFAULT_LARGEST_FLEET = 25.0, 32
LORA_DEFAULTS = ("steps=200", f"sensors={DEFAULT_LARGEST_FLEET}")  # in place of those of lora and lorawan
# Trials are run until they add up to this many vehicles, for tuning and for the figures that are reported.
VEHICLES_FOR_TUNING, VEHICLES_FOR_RESULTS, FEWEST_TRIALS = 8, 32, 4
FIRST_MAX_SILENCE = 16
WIDE, NARROW = 8, 1 / 4  # times the first width
HOPELESS_RATIO = 8  # A way whose error is this many times the limit is not tried with more vehicles.


@show_progress("measuring the capacity")
def measure_capacity(request: StudyRequest, limit: float | None) -> StudyResult:
    """The scenario's `sensors` is the largest fleet."""
    scenario = resolve({"sensors": DEFAULT_LARGEST_FLEET} | request.values, CAPACITY)
    Trial(scenario, 0)  # It raises on bad input, before any folder is made.
    if not is_shared(scenario.link):
        raise InputError("link.sharing: capacity needs a shared channel with a link.bitrate, as the scenario lora has")
    unit = " m" if RunDescription(scenario).subject.is_in_metres else ""
    folder = request.open_folder("capacity")
    sizes = _fleet_sizes(scenario.sensors, is_regulated(scenario.link))
    curves = CapacityCurves({}, sizes, limit or DEFAULT_LIMIT, unit, {})
    _fill_curves(curves, request)

    points = [point for curve in curves.points.values() for point in curve]
    summary = {
        "format": FORMAT,
        "error": curves.limit,
        "answer": curves.answer(),
        "capacity": {way: curves.carried(way)._asdict() for way in curves.ranked()},
        "impossible": curves.impossible,
        "points": [point.summary for point in points],
    }
    table = f"{curves.table_caption()}:\n{layout.table(*curves.table(), text_columns=(0, 1))}"
    result = StudyResult(
        folder,
        scenario,
        summary,
        capacity_header(curves, scenario),
        [table, layout.paragraph(curves.how_to_repeat())],
        "How many vehicles a channel carries",
        partial(capacity_sections, curves),
        {"sweep.csv": ({"way": point.summary["way"]} | point.csv_row() for point in points)},
    )
    return write_result(request.with_key_notes(CAPACITY, points), result)


def _fleet_sizes(largest: int, from_one: bool) -> list[int]:
    """2, 4, 8 and so on, up to the largest. Under a duty cycle, even one vehicle may be too many."""
    return [*(2**power for power in range(0 if from_one else 1, (largest - 1).bit_length())), largest]


def _other_starts(values: Values, way: ways.Way, first: Tuning) -> list[Tuning]:
    """On a regulated link the error has two minima, and a search from between them can miss either.

    A sensor may send only as often as the link allows, so that no message waits. Or it may send so often that the
    message that waits is always recent.
    """
    steps = math.ceil(ways.shortest_interval(point_for(values, way, first).scenario))
    if steps <= 1:
        return []
    if "trigger.every" in way.tuned:  # Its first width is the narrowest already.
        return [first._replace(width=steps)]
    return [Tuning(WIDE * first.width, steps), first._replace(width=NARROW * first.width)]


def _fill_curves(curves: CapacityCurves, request: StudyRequest) -> None:
    alone, trials = request.values | {"sensors": 1}, request.trials
    # All ways use compact messages unless the scenario says otherwise, so only the way of sending differs.
    compact = {} if "delivery.compact" in alone else {"delivery.compact": True}
    scale, period = ways.scale_and_period(scenario := resolve(alone))
    tunings = {
        way.with_keys(compact): Tuning(way.first_width(scale, period), FIRST_MAX_SILENCE)
        for way in WAYS
        if way is not ways.ACKNOWLEDGED or can_lose(scenario.link)
    }
    other_starts = {way: _other_starts(alone, way, tuning) for way, tuning in tunings.items()}
    largest = request.values | {"sensors": curves.fleet_sizes[-1]}
    first_scenarios = [point_for(largest, way, tuning).scenario for way, tuning in tunings.items()]
    with open_pool(first_scenarios, VEHICLES_FOR_RESULTS, request.workers) as pool:
        for size in curves.fleet_sizes:
            fleet = request.values | {"sensors": size}
            for way, tuning in list(tunings.items()):
                if reason := ways.why_impossible(point_for(fleet, way, tuning).scenario):
                    curves.impossible[way.name] = reason
                    del tunings[way]
            # Tuning uses other random numbers than the results, or a lucky setting would flatter them.
            tuning_trials = max(math.ceil(VEHICLES_FOR_TUNING / size), (trials or 0) // 4)
            starts = {way: [tuning, *other_starts[way]] for way, tuning in tunings.items()}
            tunings = tune(fleet | {"seed": scenario.seed ^ 1}, starts, tuning_trials, pool)
            points = {way: point_for(fleet, way, tuning) for way, tuning in tunings.items()}
            final_trials = trials or max(math.ceil(VEHICLES_FOR_RESULTS / size), FEWEST_TRIALS)
            pool.simulate(list(points.values()), final_trials, "simulating the tuned settings")
            for way, point in points.items():
                point.summary |= {"way": way.name, "command": request.command_for(point)}
                curves.points.setdefault(way.name, []).append(point)
                if error_of(point) > HOPELESS_RATIO * curves.limit:
                    del tunings[way]

"""Tunes each way of sending for one number of vehicles, to the smallest error that a live user sees.

On a shared channel, sending too much is as harmful as sending too little, so each way has a best setting. Coordinate
descent finds it: the trigger's radius, interval or 1/√y (its *width*) is doubled or halved while the error falls. Then
`trigger.max_silence` is tuned likewise. Every way of sending gets the same search, on the same vehicles.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

from common.settings.files import Values, resolve
from common.words import counted
from etvbf.limits import MAX_SILENCE
from scenarios.engines.workers import WorkerPool
from scenarios.results.points import Point
from scenarios.studies.ways import Way

JUDGED_BY = "position_rmse_now"
MAX_DOUBLINGS = 5  # of each parameter, for each number of vehicles


class Tuning(NamedTuple):
    width: float  # such as a radius, or the steps between periodic sends
    max_silence: float


# A search yields the next tuning to try and is sent its error. It returns the best.
Search = Generator[Tuning, float, Tuning]


def point_for(values: Values, way: Way, tuning: Tuning) -> Point:
    settings = {"sensors": values["sensors"]} | way.settings(tuning.width, resolve(values))
    if settings["trigger.kind"] not in ("always", "periodic"):
        settings["trigger.max_silence"] = min(max(round(tuning.max_silence), 1), MAX_SILENCE)
    return Point(settings, resolve(values | settings))


def error_of(point: Point) -> float:
    """Infinite if nothing got through."""
    error: float | None = point.summary[JUDGED_BY]
    return math.inf if error is None else error


def coordinate_descent(start: Tuning, *other_starts: Tuning) -> Search:
    best, least_error = start, (yield start)
    for tuning in other_starts:
        if (error := (yield tuning)) < least_error:
            best, least_error = tuning, error
    for parameter in Tuning._fields:
        for factor in (2.0, 0.5):
            before = best
            for _ in range(MAX_DOUBLINGS):
                tuning = best._replace(**{parameter: getattr(best, parameter) * factor})
                error = yield tuning
                if error >= least_error:
                    break
                best, least_error = tuning, error
            if best != before:  # The other direction leads back to where it came from.
                break
    return best


def tune(values: Values, starts: dict[Way, list[Tuning]], trials: int, pool: WorkerPool) -> dict[Way, Tuning]:
    """Runs the searches of all ways side by side, so that every core has work."""
    searches = {way: coordinate_descent(*own) for way, own in starts.items()}
    wanted = {way: next(search) for way, search in searches.items()}
    errors: dict[str, float] = {}  # by the settings, since different tunings can round to the same ones
    best = {}
    while wanted:
        points = {way: point_for(values, way, tuning) for way, tuning in wanted.items()}
        new = [point for point in points.values() if repr(point.settings) not in errors]
        pool.simulate(new, trials, f"tuning for {counted(values['sensors'], 'vehicle')}")
        errors |= {repr(point.settings): error_of(point) for point in new}
        for way, point in points.items():
            try:
                wanted[way] = searches[way].send(errors[repr(point.settings)])
            except StopIteration as end:
                best[way] = end.value
                del wanted[way]
    return {way: best[way] for way in starts}

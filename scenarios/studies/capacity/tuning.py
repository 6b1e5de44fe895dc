"""Tunes each way of sending for one number of vehicles, to the smallest error that a live user sees.

On a shared channel, sending too much is as harmful as sending too little, so each way has a best setting. Coordinate
descent finds it: the trigger's radius, interval or 1/√y (its *width*) is doubled or halved while the error falls. Then
`trigger.max_silence` is tuned likewise. Every way of sending gets the same search, on the same vehicles.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

from common.settings.files import Values
from etvbf.limits import MAX_SILENCE
from scenarios.engines.workers import WorkerPool
from scenarios.results.metrics import metric
from scenarios.results.statistics import sum_statistics
from scenarios.studies.compare.evaluation import Candidate, make_candidate
from scenarios.studies.compare.strategies import Strategy

JUDGED_BY = "position_rmse_now"
MAX_DOUBLINGS = 5  # of each parameter, for each number of vehicles


class Tuning(NamedTuple):
    width: float  # such as a radius, or the steps between periodic sends
    max_silence: float


# A search yields the next tuning to try and is sent its error. It returns the best.
Search = Generator[Tuning, float, Tuning]


def candidate_for(values: Values, strategy: Strategy, tuning: Tuning) -> Candidate:
    def settings(width: float) -> Values:
        keys = strategy.settings(width)
        if keys["trigger.kind"] in ("always", "periodic"):
            return keys
        return keys | {"trigger.max_silence": min(max(round(tuning.max_silence), 1), MAX_SILENCE)}

    return make_candidate(values, strategy._replace(settings=settings), tuning.width)


def coordinate_descent(start: Tuning) -> Search:
    best, least_error = start, (yield start)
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


def tune(values: Values, starts: dict[Strategy, Tuning], trials: int, pool: WorkerPool) -> dict[Strategy, Tuning]:
    """Runs the searches of all strategies side by side, so that every core has work."""
    searches = {strategy: coordinate_descent(start) for strategy, start in starts.items()}
    wanted = {strategy: next(search) for strategy, search in searches.items()}
    errors: dict[str, float] = {}  # by the settings, since different tunings can round to the same ones
    best = {}
    while wanted:
        candidates = {strategy: candidate_for(values, strategy, tuning) for strategy, tuning in wanted.items()}
        new = [candidate for candidate in candidates.values() if repr(candidate.settings) not in errors]
        activity = f"tuning for {values['sensors']:,} vehicles"
        results = pool.evaluate([candidate.scenario for candidate in new], trials, activity=activity)
        for candidate, batches in zip(new, results, strict=True):
            error = float(metric(JUDGED_BY, sum_statistics(batches)))
            errors[repr(candidate.settings)] = math.inf if math.isnan(error) else error
        for strategy, candidate in candidates.items():
            try:
                wanted[strategy] = searches[strategy].send(errors[repr(candidate.settings)])
            except StopIteration as end:
                best[strategy] = end.value
                del wanted[strategy]
    return best

"""Measures the candidates, and takes a closer look at those that the advice would rest on."""

import math
from collections.abc import Callable
from typing import NamedTuple

from common.settings.files import Values, resolve
from scenarios.engines.workers import Workers, evaluate
from scenarios.results.intervals import Interval
from scenarios.results.scoring import added, summary_of
from scenarios.results.tables import intervals_of
from scenarios.studies.compare.advice import Row
from scenarios.studies.compare.candidates import Candidate

STEPS_FOR_EACH = 6_000
MOST_TRIALS = 200
CLOSER_LOOK = 10  # times the trials


class Measurements(NamedTuple):
    rows: list[Row]
    intervals: list[dict[str, Interval]]


def usual_trials(steps: int) -> int:
    return min(math.ceil(STEPS_FOR_EACH / steps), MOST_TRIALS)


def measure(values: Values, tried: list[Candidate], trials: int, workers: Workers) -> Measurements:
    results = evaluate([resolve(values | candidate.settings) for candidate in tried], trials, workers)
    rows = [
        summary_of(added(batches)) | {"family": candidate.family, "point": candidate.settings}
        for batches, candidate in zip(results, tried, strict=True)
    ]
    return Measurements(rows, [intervals_of(batches) for batches in results])


def confirm(values: Values, found: Measurements, choose: Callable[[], Row], trials: int, workers: Workers) -> None:
    """Measures the choice again with more trials, until one stands.

    Under loss the error comes from rare long bursts, so the best of many rough figures is often a lucky one.
    """
    while (row := choose())["trials"] < trials:
        index = found.rows.index(row)
        again = measure(values, [Candidate(row["family"], row["point"])], trials, workers)
        found.rows[index], found.intervals[index] = again.rows[0], again.intervals[0]

"""The paper's experiments. All share their random numbers, so any two results can be paired."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.settings.files import Values, resolve
from common.settings.keys import Scenario
from etvbf.arrays import Matrix
from etvbf.errors import InputError
from etvbf.filters import FILTERS_WITHOUT_TRIGGER
from scenarios.engines import compiled
from scenarios.engines.workers import Workers, evaluate
from scenarios.results.intervals import Measured, measure, resampled
from scenarios.results.scoring import Tally

FIVE = ("etvbf", "vbf", "clset-kf", "vbakf", "vbakf-ggm")
TRIGGERED = ("etvbf", "clset-kf")
ITERATING = ("etvbf", "vbf", "vbakf-ggm")
LIMIT = "known-noise"
USUAL_Y, SPARSE_Y, USUAL_R, USUAL_RHO = 0.015, 0.0005, 150.0, 0.997
RHOS = (0.92, 0.94, 0.96, 0.98, 1.0)
PERIODS = (1, 2, 3, 4, 5)


class Point(NamedTuple):
    name: str
    y: float = USUAL_Y
    r: float = USUAL_R
    rho: float = USUAL_RHO
    every: int = 0  # for a periodic sender

    def distinct(self) -> "Point":
        """Without the settings that its filter ignores, so that it is run only once."""
        if self.name in FILTERS_WITHOUT_TRIGGER:
            return self._replace(y=USUAL_Y)
        return self._replace(r=USUAL_R) if self.name == LIMIT else self

    def settings(self) -> Values:
        periodic = {"trigger.kind": "periodic", "trigger.every": self.every} if self.every else {}
        return {
            "filter.name": self.name,
            "trigger.y": self.y,
            "filter.r": self.r,
            "filter.rho": self.rho,
        } | periodic


@dataclass
class Results:
    ys: Sequence[float]
    rs: Sequence[float]
    trials: int
    tallies: dict[Point, Tally]  # resampled, for the jackknife
    sends: dict[str, Matrix]  # the steps at which the first trial sent, at the sparsest y

    def of(self, figure: str, point: Point) -> Measured:
        return measure(figure, self.tallies[point.distinct()])

    def by_step(self, figure: str, point: Point) -> Matrix:
        """A row for each resample, and in it the mean at each step."""
        tally = self.tallies[point.distinct()]
        means: Matrix = tally[f"{figure}.by_step"] / tally["trials"][:, None]
        return means


def grids(quick: bool) -> tuple[list[float], list[float]]:
    if quick:
        return [0.0005, 0.001, 0.002, 0.004, 0.008, 0.015, 0.03, 0.06, 0.1], [10.0, 30.0, 60.0, 150.0, 300.0]
    return [i / 2000 for i in range(1, 201)], [10.0 * i for i in range(1, 31)]


def scenario_at(base: Values, point: Point) -> Scenario:
    scenario = resolve(base | point.settings())
    if not compiled.applies_to(scenario):
        raise InputError("--set: the paper's experiments need its vehicle, its feedback and a perfect link")
    return scenario


def run_experiments(base: Values, quick: bool, trials: int, workers: Workers) -> Results:
    ys, rs = grids(quick)
    stepwise = [Point(name, SPARSE_Y).distinct() for name in ITERATING] + [Point("etvbf", rho=rho) for rho in RHOS]
    swept = [Point(name, y=y) for name in (*FIVE, LIMIT) for y in ys]
    swept += [Point(name, r=r) for name in (*FIVE, LIMIT) for r in rs]
    swept += [Point("etvbf", every=every) for every in PERIODS]
    others = [point for point in dict.fromkeys(point.distinct() for point in swept) if point not in stepwise]

    tallies: dict[Point, Tally] = {}
    for points, by_step in ((stepwise, True), (others, False)):
        results = evaluate([scenario_at(base, point) for point in points], trials, workers, by_step=by_step)
        tallies |= {point: resampled(batches) for point, batches in zip(points, results, strict=True)}
    sends = {name: _sends(scenario_at(base, Point(name, SPARSE_Y))) for name in TRIGGERED}
    return Results(ys, rs, trials, tallies, sends)


def _sends(scenario: Scenario) -> Matrix:
    (steps,) = compiled.experiment(scenario).run(compiled.draw(scenario, [0]))
    return np.flatnonzero(steps[:, compiled.SENT]) + 1.0

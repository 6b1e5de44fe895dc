"""Runs the paper's experiments. All use the same random numbers, so any two results can be compared as a pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.settings.checks import unsupported_keys
from common.settings.files import Values, resolve
from common.settings.keys import Scenario
from common.settings.rules import PAPER
from etvbf.arrays import Matrix
from etvbf.errors import InputError
from etvbf.filters import FILTERS_WITHOUT_TRIGGER
from scenarios.engines import compiled
from scenarios.engines.arrays import trial_arrays
from scenarios.engines.workers import Workers, evaluate
from scenarios.results.intervals import Replicates, leave_one_out, replicates_of
from scenarios.results.statistics import BY_STEP, Statistics

PAPER_FILTERS = ("etvbf", "vbf", "clset-kf", "vbakf", "vbakf-ggm")
TRIGGERED = ("etvbf", "clset-kf")
ITERATING = ("etvbf", "vbf", "vbakf-ggm")
KNOWN_NOISE = "known-noise"  # It is told the true noise, and shows how well the others could do.
DEFAULT_Y = 0.015  # the trigger's sensitivity
SPARSE_Y = 0.0005  # the smallest y in the paper, at which the sensor sends least
DEFAULT_R = 150.0  # the filter's first guess of the noise variance
DEFAULT_RHO = 0.997  # the forgetting factor
RHOS = (0.92, 0.94, 0.96, 0.98, 1.0)
PERIODS = (1, 2, 3, 4, 5)  # steps between the sends of a periodic sender


class FilterSetup(NamedTuple):
    """A filter, by its name, with the settings that the experiments vary."""

    name: str
    y: float = DEFAULT_Y
    r: float = DEFAULT_R
    rho: float = DEFAULT_RHO
    every: int = 0  # If not 0, the sensor ignores its trigger and sends once in this many steps.

    def canonical(self) -> "FilterSetup":
        """Resets the settings that this filter ignores, so that equivalent setups are run only once."""
        if self.name in FILTERS_WITHOUT_TRIGGER:
            return self._replace(y=DEFAULT_Y)
        return self._replace(r=DEFAULT_R) if self.name == KNOWN_NOISE else self

    def settings(self) -> Values:
        periodic = {"trigger.kind": "periodic", "trigger.every": self.every} if self.every else {}
        return {
            "filter.name": self.name,
            "trigger.y": self.y,
            "filter.r": self.r,
            "filter.rho": self.rho,
        } | periodic


@dataclass
class PaperResults:
    ys: Sequence[float]
    rs: Sequence[float]
    trials: int
    all_stats: dict[FilterSetup, Statistics]  # from `leave_one_out`
    sends: dict[str, Matrix]  # for each triggered filter, the steps at which its first trial sent, at SPARSE_Y

    def metric(self, metric: str, setup: FilterSetup) -> Replicates:
        return replicates_of(metric, self.all_stats[setup.canonical()])

    def by_step(self, metric: str, setup: FilterSetup) -> Matrix:
        """The metric's mean at each step, with a row for each jackknife replicate."""
        stats = self.all_stats[setup.canonical()]
        means: Matrix = stats[f"{BY_STEP}{metric}.sum"] / stats["trials"][:, None]
        return means


def grids(quick: bool) -> tuple[list[float], list[float]]:
    """The values of y and of r to try."""
    if quick:
        return [0.0005, 0.001, 0.002, 0.004, 0.008, 0.015, 0.03, 0.06, 0.1], [10.0, 30.0, 60.0, 150.0, 300.0]
    return [i / 2000 for i in range(1, 201)], [10.0 * i for i in range(1, 31)]


def scenario_at(base: Values, setup: FilterSetup) -> Scenario:
    scenario = resolve(base | setup.settings(), PAPER)
    if keys := unsupported_keys(scenario, compiled.PERFECT_LINK_KEYS):
        raise InputError(f"{', '.join(keys)}: the paper's experiments need its feedback and a perfect link")
    return scenario


def run_experiments(base: Values, quick: bool, trials: int, workers: Workers) -> PaperResults:
    ys, rs = grids(quick)
    stepwise = [FilterSetup(name, SPARSE_Y).canonical() for name in ITERATING] + [
        FilterSetup("etvbf", rho=rho) for rho in RHOS
    ]
    swept = [FilterSetup(name, y=y) for name in (*PAPER_FILTERS, KNOWN_NOISE) for y in ys]
    swept += [FilterSetup(name, r=r) for name in (*PAPER_FILTERS, KNOWN_NOISE) for r in rs]
    swept += [FilterSetup("etvbf", every=every) for every in PERIODS]
    others = [setup for setup in dict.fromkeys(setup.canonical() for setup in swept) if setup not in stepwise]

    all_stats: dict[FilterSetup, Statistics] = {}
    for setups, by_step in ((stepwise, True), (others, False)):
        results = evaluate([scenario_at(base, setup) for setup in setups], trials, workers, by_step=by_step)
        all_stats |= {setup: leave_one_out(batches) for setup, batches in zip(setups, results, strict=True)}
    sends = {name: _send_steps(scenario_at(base, FilterSetup(name, SPARSE_Y))) for name in TRIGGERED}
    return PaperResults(ys, rs, trials, all_stats, sends)


def _send_steps(scenario: Scenario) -> Matrix:
    return np.flatnonzero(trial_arrays(scenario, range(1)).sent[0]) + 1.0

"""Runs batches of trials in the loop that suits the link, and adds up their statistics."""

import functools
import itertools
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from common.settings.description import RunDescription
from common.settings.keys import PAPER_STEPS, Scenario
from etvbf.arrays import Flags
from etvbf.errors import RunError
from scenarios.engines.compiled.lossy import LossyLinkLoop
from scenarios.engines.compiled.perfect import PerfectLinkLoop
from scenarios.engines.compiled.scores import ScoringArrays, score_statistics, timing_statistics
from scenarios.engines.compiled.setup import Draws, Setup
from scenarios.engines.compiled.support import needs_no_messages
from scenarios.engines.virtual import trial_statistics
from scenarios.results.link_log import unlimited_link_statistics
from scenarios.results.scoring import model_statistics
from scenarios.results.statistics import Statistics, sum_statistics

CHUNK_STEPS = 50_000  # the total steps of the trials that are in memory at once
# These are zero unless a loop says otherwise. Any other count that it does not give is unknown.
ZERO_COUNTS = ("unsent", "lost", "late", "rejected", "duplicate", "unpublished", "unserved", "missing")

# Drawing random numbers needs the GIL and filtering does not, so it is faster if only one thread draws at a time.
_draw_lock = threading.Lock()


class BatchResult(NamedTuple):
    arrays: ScoringArrays
    is_done: Flags  # False for a trial that only virtual time can run. Its rows of the arrays mean nothing.
    traffic: Statistics  # of the trials that are done


class CompiledScenario:
    """One scenario, ready to run on any draws, from any thread."""

    def __init__(self, scenario: Scenario) -> None:
        self._setup = Setup(scenario)
        self.draw = self._setup.draw
        self._subject = RunDescription(scenario).subject
        self._loop = (PerfectLinkLoop if needs_no_messages(scenario) else LossyLinkLoop)(self._setup)

    def run(self, draws: Draws, keeps_covariances: bool = False) -> BatchResult:
        arrays = ScoringArrays.for_truth(draws.truth, keeps_covariances)
        if self._setup.filter.is_tuned_by_x0:  # The loops give all trials the same constants.
            return BatchResult(arrays, np.zeros(len(draws.trials), bool), {})
        return BatchResult(arrays, *self._loop.run(draws, arrays))

    def tally(self, draws: Draws, by_step: bool) -> Statistics:
        """Runs the trials, and returns the sums from which their summary is made."""
        result = self.run(draws)
        left_over = itertools.compress(draws.trials, ~result.is_done)
        parts = [trial_statistics(self._setup.scenario, trial, by_step) for trial in left_over]
        if result.is_done.any():
            parts.append(self._statistics(result, draws, by_step))
        return sum_statistics(parts)

    def _statistics(self, result: BatchResult, draws: Draws, by_step: bool) -> Statistics:
        session, is_done = self._setup.session, result.is_done
        arrays = result.arrays.of_trials(is_done)
        trials, steps, _ = arrays.scores.shape
        scores = score_statistics(arrays, session, self._subject, by_step)
        if not np.isfinite([scores["rmse.sum"], scores["variance.sum"], scores["nees.sum"]]).all():
            raise RunError(f"{self._setup.filter.description} diverged; check the model")
        raw_error = draws.z[is_done] - arrays.truth @ self._setup.model.H.T
        return {
            **dict.fromkeys(ZERO_COUNTS, 0),
            **dict.fromkeys(("trials", "compiled_trials", "sensors"), trials),
            **model_statistics(session, self._subject, trials),
            **result.traffic,
            **scores,
            **timing_statistics(arrays, draws.first_guesses[is_done], session),
            "steps": trials * steps,
            **unlimited_link_statistics(trials * steps * session.period),
            "raw_rmse.sum": float(np.square(raw_error).sum()),
            "raw_rmse.count": trials * steps,
        }


@functools.lru_cache(maxsize=1024)
def _compile_encoded(encoded: bytes) -> CompiledScenario:
    return CompiledScenario(msgspec.msgpack.decode(encoded, type=Scenario))


def compile_scenario(scenario: Scenario) -> CompiledScenario:
    """Returns the scenario ready to run, from a cache. A scenario is not hashable, so its encoding is the key."""
    return _compile_encoded(msgspec.msgpack.encode(scenario))


def forget_scenarios() -> None:
    """Empties that cache. Call it when the code that a name stands for has changed."""
    _compile_encoded.cache_clear()


def chunks_of(trials: range, scenarios: Sequence[Scenario]) -> Iterator[range]:
    """Splits the trials, so that memory does not grow with their number."""
    longest = max(PAPER_STEPS, *(scenario.steps or 0 for scenario in scenarios))
    trials_at_once = max(CHUNK_STEPS // longest, 1)
    return (trials[first : first + trials_at_once] for first in range(0, len(trials), trials_at_once))


def tally_trials(scenarios: Sequence[Scenario], trials: range, by_step: bool = False) -> list[Statistics]:
    """Returns the statistics of each scenario. Consecutive scenarios with the same vehicle share their draws."""
    totals: list[Statistics] = [{} for _ in scenarios]
    for chunk in chunks_of(trials, scenarios):
        drawn_vehicle = None
        for i, scenario in enumerate(scenarios):
            compiled, vehicle = compile_scenario(scenario), (scenario.model, scenario.seed, scenario.steps)
            if vehicle != drawn_vehicle:
                with _draw_lock:
                    draws = compiled.draw(chunk)
                drawn_vehicle = vehicle
            totals[i] = sum_statistics([totals[i], compiled.tally(draws, by_step)])
    return totals

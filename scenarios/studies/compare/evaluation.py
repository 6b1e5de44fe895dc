"""Simulates the candidates of a comparison, and gives each its error and its monthly cost."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from common.settings.description import RunDescription
from common.settings.files import Values, resolve
from common.settings.keys import Scenario
from common.settings.link import can_lose, has_limited_capacity
from etvbf.errors import InputError
from scenarios.engines.workers import WorkerPool
from scenarios.results.histogram import percentile
from scenarios.results.points import Point
from scenarios.results.reference_track import MAX_FIXES, MIN_FIXES
from scenarios.results.warnings import Summary
from scenarios.studies.ways import Way

STEPS_PER_CANDIDATE = 6_000
MAX_EXPLORING_TRIALS = 200
# On a track, a candidate is judged by nearly its worst trial. A later run exceeds the worst of n trials about once in
# n + 1 times, and more often if the candidate won by luck, so n must be large.
TRIALS_ON_A_TRACK = 20
TRIALS_UNDER_LOSS = 40
JUDGED_PERCENTILE = 0.975
NOTHING_TO_SCORE = (
    "no step had both an estimate and a position to score it by: the link must let messages through, and a track "
    f"needs a truth, or else {MIN_FIXES} to {MAX_FIXES:,} fixes"
)


class TrialCounts(NamedTuple):
    exploring: int  # for a first look at each candidate
    confirming: int  # for the candidates that the advice rests on
    are_fixed: bool = False  # True if the user chose the number

    @classmethod
    def for_scenario(cls, scenario: Scenario, steps: int, asked: int | None) -> "TrialCounts":
        if asked:
            return cls(asked, asked, are_fixed=True)
        exploring = min(math.ceil(STEPS_PER_CANDIDATE / (steps * scenario.sensors)), MAX_EXPLORING_TRIALS)
        if scenario.track.file:
            confirming = math.ceil(
                (TRIALS_UNDER_LOSS if can_lose(scenario.link) else TRIALS_ON_A_TRACK) / scenario.sensors
            )
            return cls(min(exploring, confirming), confirming)
        return cls(exploring, exploring * (10 if can_lose(scenario.link) else 4))


class DataPlan(NamedTuple):
    """Which bytes are paid for, and what they add up to in a month."""

    uplink_only: bool
    runs_a_month: float
    price: float | None  # of a megabyte

    def bytes_of(self, summary: Summary) -> float:
        return float(summary["uplink"]["wire_bytes"] if self.uplink_only else summary["wire_bytes"])

    def costs_of(self, summary: Summary) -> Summary:
        """The keys that a comparison adds to a summary."""
        megabytes = self.bytes_of(summary) * self.runs_a_month / 1e6
        return {
            "uplink_saving": 1 - summary["uplink"]["wire_bytes"] / summary["baseline"]["uplink"]["wire_bytes"],
            "megabytes_a_month": megabytes,
            "price_a_month": None if self.price is None else megabytes * self.price,
        }


@dataclass(eq=False)
class Candidate(Point):
    """One way of sending at one width."""

    way: Way
    width: float

    @property
    def error(self) -> float:
        """The error that is compared with the limit."""
        return float(self.summary["judged_error"])

    @property
    def megabytes_a_month(self) -> float:
        return float(self.summary["megabytes_a_month"])

    @property
    def is_random(self) -> bool:
        """False if every trial would give the same result."""
        return RunDescription(self.scenario).is_random


def make_candidate(values: Values, way: Way, width: float) -> Candidate:
    settings = way.settings(width, resolve(values))
    return Candidate(settings, resolve(values | settings), way, width)


@dataclass
class CandidateEvaluator:
    values: Values  # the scenario that all candidates start from
    trials: TrialCounts
    data_plan: DataPlan
    pool: WorkerPool
    rounds: int = 0  # done so far; the total is not known in advance, so the progress shows only this count

    def evaluate_roughly(self, candidates: Iterable[Candidate]) -> None:
        """Evaluates with few trials, or with only one where all would be the same."""

        def trials_of(candidate: Candidate) -> int:
            return self.trials.exploring if candidate.is_random or self.trials.are_fixed else 1

        for trials, group in itertools.groupby(sorted(candidates, key=trials_of), trials_of):
            self.evaluate(list(group), trials)

    def evaluate(self, candidates: list[Candidate], trials: int) -> None:
        """Simulates the candidates, and replaces their results."""
        self.rounds += 1
        self.pool.simulate(candidates, trials, f"searching, round {self.rounds}")
        for candidate in candidates:
            summary = candidate.summary
            # A queue delays the estimates of a way that sends too much, which only the error at each moment shows.
            is_limited = has_limited_capacity(candidate.scenario.link)
            error = summary["mean_error"] = summary["position_rmse_now" if is_limited else "unspoiled_rmse"]
            if error is None:
                raise InputError(NOTHING_TO_SCORE)
            if candidate.scenario.track.file and not is_limited:
                # A track is one journey, so nearly every run of it should meet the limit, and not just their mean.
                error = percentile(candidate.totals["trial_rmse.histogram"], JUDGED_PERCENTILE)
            summary |= {"family": candidate.way.family, "judged_error": error} | self.data_plan.costs_of(summary)

"""What both compiled loops start from, and what they give back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.settings.keys import PAPER_STEPS, Scenario
from common.settings.models import build_model
from common.settings.seeds import Stream, generator
from etvbf.arrays import Matrix
from etvbf.filters.running import RunningFilter
from etvbf.triggers.periodic import Always
from etvbf.triggers.running import RunningTrigger
from scenarios.engines.compiled.scores import Scorer, score_estimate, score_estimate_with_accuracy
from scenarios.engines.trial import Trial
from sensor_node.sources.simulated import Trajectories


class Draws(NamedTuple):
    """All that is random in a batch of trials, apart from the link. The arrays are indexed by trial, then by step."""

    trials: Sequence[int]
    first_guesses: Matrix  # the filter's x0, one for each trial
    truth: Matrix
    z: Matrix
    zeta: Matrix  # the trigger's random numbers


class Setup:
    """The parts of a scenario that are the same in every trial."""

    def __init__(self, scenario: Scenario) -> None:
        trial = Trial(scenario, 0)
        self.scenario, self.session, self.model = scenario, trial.session, trial.source.model
        self.steps = scenario.steps or PAPER_STEPS
        self.filter = RunningFilter(self.model, scenario.filter)
        must_send_all = self.session.Y is not None and not self.filter.design.reads_silences
        self.trigger = RunningTrigger(
            scenario.trigger, len(self.model.H), scenario.model.period, Always() if must_send_all else None
        )
        self.feeds_back = self.trigger.Y is not None and self.trigger.reference == "predicted"
        self.score: Scorer = score_estimate_with_accuracy if self.session.has_position else score_estimate
        self._true_model = build_model(scenario.model)

    def draw(self, trials: Sequence[int]) -> Draws:
        steps, seed = self.steps, self.scenario.seed
        trajectories = Trajectories(self._true_model, seed, trials)
        (block,) = trajectories.blocks(steps, steps)
        zeta = np.array([generator(seed, trial, Stream.TRIGGER).random(steps) for trial in trials])
        return Draws(trials, trajectories.first_guesses, block.truth, block.z, zeta)

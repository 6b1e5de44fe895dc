"""Prepares the records and arrays of the loop in lossy_loop.py, and makes it a plain Python function."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from common.schemes.extrapolation import LinearProjection
from common.settings.link import estimator_settings, impairments
from common.wire.messages import Feedback, Measurement, encode
from etvbf.filters.base import BLANK, Evidence
from etvbf.native.compiler import compile_kernel
from etvbf.native.records import pack
from etvbf.series.sensor import build_loop_sensor
from etvbf.triggers.base import SurpriseTrigger
from etvbf.triggers.periodic import Always
from scenarios.engines.compiled.lossy_loop import Batch, LoopDirection, Nodes, TrialInput, make_lossy_loop
from scenarios.engines.compiled.reader import LoopReader, LossTotals, StepMemory
from scenarios.engines.compiled.scores import ScoringArrays
from scenarios.engines.compiled.setup import Draws, Setup


class LoopTotals(NamedTuple):
    """What the loop leaves at the end of a trial. Its whole numbers are floats, as in any record."""

    last_step_at: float
    up: LoopDirection
    down: LoopDirection
    reader: LoopReader


class LossySteps:
    def __init__(self, setup: Setup) -> None:
        assert not setup.model.varying_names, "this loop projects its references with a constant F and H"
        nodes = _build_nodes(setup)
        self._setup, self._first_nodes, self._saved_count = setup, pack(nodes), nodes.saved_count
        self._layouts = pack(StepMemory(nodes.known_reference)).dtype, pack(LossTotals()).dtype
        self._projections = np.array([*map(LinearProjection(setup.session).matrix, range(nodes.lookahead + 1))])
        self._outages = [np.array(way.outages, float).reshape(-1, 2) for way in impairments(setup.scenario.link)]
        self._loop: Callable[..., float] | None = None  # It is compiled when it is first needed.

    def for_batch(self, draws: Draws, arrays: ScoringArrays) -> Callable[[TrialInput], LoopTotals]:
        """Returns a function that runs one trial. It has its own memory, so that several threads can run at once."""
        setup, running, trigger = self._setup, self._setup.filter, self._setup.trigger.trigger
        assert isinstance(trigger, SurpriseTrigger)
        nodes = self._first_nodes.copy()
        records = (
            running.step_model.copy(),
            running.initial_states(draws.first_guesses),
            self._first_nodes,
            running.state.copy(),
            nodes,
            *(np.zeros(setup.steps + 1, layout) for layout in self._layouts),
            np.zeros(self._saved_count, running.state.dtype),
        )
        thresholds = trigger.thresholds(draws.zeta, len(setup.model.H))
        batch = Batch(draws.z, thresholds, self._projections, self._outages[0], self._outages[1], arrays)
        if self._loop is None:
            example = TrialInput(0, 0.0, 0.0, True, np.zeros(0, bool), np.zeros(0, bool))
            function, purpose = make_lossy_loop(running.kernels, setup.score), f"the loop of {running.description}"
            self._loop = compile_kernel(function, *records, batch, example, purpose=f"{purpose}, with loss")
        # A plain buffer is much quicker to pass than a record.
        loop = functools.partial(self._loop, *(record.reshape(-1).view(np.uint8).data for record in records), batch)
        up, down, reader = nodes["up"], nodes["down"], nodes["reader"]
        return lambda trial: LoopTotals(
            loop(trial), LoopDirection(*up.item()), LoopDirection(*down.item()), LoopReader(*reader.item())
        )


def _build_nodes(setup: Setup) -> Nodes:
    scenario, session, trigger = setup.scenario, setup.session, setup.trigger
    up, down = impairments(scenario.link)
    settings = estimator_settings(scenario)
    m = len(session.H)
    any_z, blank = [0.5] * m, Evidence(BLANK, 0.0, np.zeros(m), np.zeros((m, m)))
    reader = LoopReader(
        session.max_silence,
        settings.replay_window,
        settings.mixture,
        bool(settings.expect_loss),
        sends_all=isinstance(trigger.trigger, Always),
        loss_changes_reference=trigger.reference == "last-sent",
    )
    return Nodes(
        build_loop_sensor(trigger, 0, m, m, sends_first=False),
        sample=blank,
        up=LoopDirection(up.delay, len(encode(Measurement(1, 1, any_z)))),
        down=LoopDirection(down.delay, len(encode(Feedback(1, any_z)))),
        reader=reader,
        evidence=[blank],
        period=session.period,
        lookahead=(scenario.feedback.lookahead or 1) if setup.feeds_back else 0,
        saved_count=min(settings.replay_window, setup.steps),
        known_reference=np.zeros(m),
        has_known_reference=trigger.reference == "zero",
    )

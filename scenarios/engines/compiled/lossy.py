"""Runs compiled trials over a link that loses messages, or delays them by a constant time.

Each trial is a greeting, the loop in lossy_loop.py, and a goodbye. They leave the totals that the two nodes would log,
and the bytes come from those as for any run. A trial that needs more of the protocol is left to virtual time.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from common.logs.reading import ClosedSession, EstimateRows, SampleRows, SessionLog
from common.schemes.extrapolation import LinearProjection
from common.settings.link import estimator_settings, impairments
from common.wire.baseline import Baseline
from common.wire.messages import GRACE, Bye, Feedback, Measurement, encode
from common.wire.totals import SessionTotals
from common.wire.traffic import Meter, transport_for
from estimator_node.evidence.gaps import Gap, served_in, unheard_steps
from estimator_node.evidence.reader import FARTHEST_AHEAD
from estimator_node.sessions.timeouts import Timeouts
from etvbf.arrays import Flags
from etvbf.filters.base import BLANK, Evidence
from etvbf.native.compiler import compile_kernel
from etvbf.native.records import pack
from etvbf.series.sensor import build_loop_sensor
from etvbf.triggers.base import SurpriseTrigger
from etvbf.triggers.periodic import Always
from scenarios.engines.compiled.greeting import CountedDirection, Greeting, Offer, greet, say_goodbye
from scenarios.engines.compiled.lossy_loop import Batch, LoopDirection, Nodes, TrialInput, make_lossy_loop
from scenarios.engines.compiled.reader import LoopReader, LossTotals, StepMemory
from scenarios.engines.compiled.scores import PUBLISHED_AFTER, VARIANCE, ScoringArrays
from scenarios.engines.compiled.setup import Draws, Setup
from scenarios.engines.compiled.support import SAME_TIME
from scenarios.engines.virtual import first_greeting_timeout
from scenarios.results.statistics import Statistics, sum_statistics
from scenarios.results.traffic import traffic_statistics
from sensor_node.goodbye import Goodbye, bye_wait
from sensor_node.sources.simulated import MAX_SIMULATED_STATE


class LoopTotals(NamedTuple):
    """What the loop leaves at the end of a trial. Its whole numbers are floats, as in any record."""

    last_step_at: float
    up: LoopDirection
    down: LoopDirection
    reader: LoopReader


class LossyLinkLoop:
    def __init__(self, setup: Setup) -> None:
        scenario, session = setup.scenario, setup.session
        assert not setup.model.varying_names, "this loop projects its references with a constant F and H"
        self._setup = setup
        self._up, self._down = impairments(scenario.link)
        self._transport = transport_for(name=scenario.link.transport)
        self._greeting_timeout = first_greeting_timeout(scenario)
        self._nodes = self._build_nodes()
        self._projections = np.array([*map(LinearProjection(session).matrix, range(self._nodes.lookahead + 1))])
        self._loop: Callable[..., float] | None = None  # It is compiled when it is first needed.
        n, m = setup.model.size
        self._first_nodes = pack(self._nodes)
        self._layouts = pack(StepMemory(np.zeros(m))).dtype, pack(LossTotals()).dtype
        self._outages = [np.reshape(way.outages, (-1, 2)).astype(float) for way in (self._up, self._down)]
        self._no_rows = (
            SampleRows.of(np.empty((0, 3 + m + n)), m, n),
            EstimateRows.of(np.empty((0, 5 + n + n * n + m * m)), n, m),
        )
        # The greeting may measure another lookahead in each trial, as rounding has it, but seldom does.
        self._offer_for = functools.cache(
            lambda measured: Offer.of(replace(session, lookahead=scenario.feedback.lookahead or measured))
        )
        self._baseline_for = functools.cache(
            lambda lookahead: Baseline(self._offer_for(lookahead).session, self._transport)
        )

    def run(self, draws: Draws, arrays: ScoringArrays) -> tuple[Flags, Statistics]:
        """Fills `arrays`. Returns whether the loop could run each trial, and the traffic of those that it could."""
        run_steps = self._bind_loop(draws, arrays)
        traffics = [self._run_trial(run_steps, index, trial, arrays) for index, trial in enumerate(draws.trials)]
        is_done = np.array([traffic is not None for traffic in traffics])
        # If a filter diverges, the estimator ends the session and the sensor begins another.
        is_done &= (np.abs(arrays.x) <= MAX_SIMULATED_STATE).all(axis=(1, 2))
        is_done &= np.isfinite(arrays.scores[..., VARIANCE]).all(axis=1)
        return is_done, sum_statistics(filter(None, itertools.compress(traffics, is_done)))

    def _build_nodes(self) -> Nodes:
        setup = self._setup
        scenario, session, trigger = setup.scenario, setup.session, setup.trigger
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
            up=LoopDirection(self._up.delay, len(encode(Measurement(1, 1, any_z)))),
            down=LoopDirection(self._down.delay, len(encode(Feedback(1, any_z)))),
            reader=reader,
            evidence=[blank],
            period=session.period,
            lookahead=(scenario.feedback.lookahead or 1) if setup.feeds_back else 0,
            saved_count=min(settings.replay_window, setup.steps),
            known_reference=np.zeros(m),
            has_known_reference=trigger.reference == "zero",
        )

    def _bind_loop(self, draws: Draws, arrays: ScoringArrays) -> Callable[[TrialInput], LoopTotals]:
        """Gives the loop its own memory for this batch, so that several threads can run at once."""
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
            np.zeros(self._nodes.saved_count, running.state.dtype),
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

    def _run_trial(
        self, run_steps: Callable[[TrialInput], LoopTotals], index: int, trial: int, arrays: ScoringArrays
    ) -> Statistics | None:
        """Returns the trial's traffic, or None if only virtual time can run it."""
        setup, period = self._setup, self._setup.session.period
        up = CountedDirection(self._up, setup.scenario.seed, trial, is_up=True)
        down = CountedDirection(self._down, setup.scenario.seed, trial, is_up=False)
        greeting = greet(up, down, self._offer_for, period, self._greeting_timeout)
        if greeting is None:
            return None
        answered = down.sent.messages

        losses = up.draw_ahead(setup.steps), down.draw_ahead(setup.steps if setup.feeds_back else 0)
        inputs = TrialInput(index, greeting.first_step_at, greeting.start_arrives_at, True, *losses)
        totals = run_steps(inputs)
        up.count_loop(totals.up, losses[0])
        down.count_loop(totals.down, losses[1])

        bye = Bye(setup.steps, int(totals.up.sent))
        goodbye = Goodbye(bye, totals.last_step_at + bye_wait(period), greeting.retry_seconds)
        byes = say_goodbye(up, down, goodbye, greeting.first_step_at)
        if not self._is_one_plain_session(greeting, totals, byes, goodbye.give_up):
            return None

        # The first bye may tell the estimator something about the last step, if it is in time for that step.
        bye_after = byes[0] - totals.last_step_at if byes else math.inf
        last_gap = Gap(setup.steps - totals.reader.newest_step, totals.up.sent - totals.reader.newest_sequence, False)
        if bye_after > GRACE * period and last_gap.lost:
            run_steps(inputs._replace(bye_is_early=False))
        elif bye_after < GRACE * period and last_gap.steps and not last_gap.lost:
            arrays.scores[index, -1, PUBLISHED_AFTER] = bye_after + self._up.delay
        answered += totals.up.answered + len(byes)
        return self._traffic(greeting, up, down, answered, totals, last_gap, has_bye=bool(byes))

    def _is_one_plain_session(self, greeting: Greeting, totals: LoopTotals, byes: list[float], give_up: float) -> bool:
        """False if the estimator may have ended the session early, or two events are too close to order.

        `byes` are the times of sending of those that arrived, and `give_up` is when the sensor would have left.
        """
        session, up_delay = greeting.session, self._up.delay
        period, timeouts = session.period, Timeouts.of(session, self._setup.scenario.estimator.drop_after)
        if (
            greeting.start_arrives_at == math.inf and not totals.reader.newest_step
        ):  # It never learned when steps are due.
            return False
        last_gap = self._setup.steps - totals.reader.newest_step
        longest_gap = max(totals.reader.longest_gap, last_gap) + 1
        before_first_step = greeting.first_step_at + up_delay - greeting.opened_at
        if longest_gap >= FARTHEST_AHEAD or before_first_step + longest_gap * period >= timeouts.in_run:
            return False

        last_deadline = totals.last_step_at + GRACE * period  # for a message that is sent then
        if not byes:
            return give_up > last_deadline + up_delay + SAME_TIME
        if abs(byes[0] - last_deadline) < SAME_TIME or byes[-1] + up_delay + self._down.delay > give_up - SAME_TIME:
            return False
        quiet = (
            byes[0]
            - totals.last_step_at
            + last_gap * period
            + (0.0 if totals.reader.newest_step else before_first_step)
        )
        if byes[0] > last_deadline and quiet > timeouts.before_bye - SAME_TIME:
            return False
        return all(later - earlier < timeouts.after_bye - SAME_TIME for earlier, later in itertools.pairwise(byes))

    def _traffic(
        self,
        greeting: Greeting,
        up: CountedDirection,
        down: CountedDirection,
        answered: int,
        totals: LoopTotals,
        last_gap: Gap,
        has_bye: bool,
    ) -> Statistics:
        """Scores the totals that the two nodes would have logged."""
        at_sensor, at_estimator = Meter(self._transport), Meter(self._transport)
        at_sensor.up, at_sensor.down = up.sent, down.arrived
        at_estimator.up, at_estimator.down, at_estimator.answered = up.arrived, down.sent, answered
        uplink, downlink = at_estimator.modelled()

        # With no bye, the estimator cannot tell what became of the steps after the newest message.
        reader, steps, sent = totals.reader, self._setup.steps, totals.up.sent
        served, samples, lost = served_in(last_gap, reader.max_silence, reader.sends_all) if has_bye else (0, 0, 0)
        unheard = reader.unheard_steps + (unheard_steps(last_gap) if has_bye else last_gap.steps)
        session_totals = SessionTotals(
            how="finished" if has_bye else "timed out",
            steps=steps,
            samples=reader.served_samples + samples,
            received=totals.up.arrived,
            lost=(sent if has_bye else reader.newest_sequence) - totals.up.arrived,
            late=0,
            served=reader.served_steps + served,
            charged=reader.served_lost + lost,
            uplink=uplink,
            downlink=downlink,
            counted_by="model",
        )
        decisions = {"sent": sent, "silent": steps - sent}  # The scores say which sends were forced.
        sensor_totals = {"decisions": decisions, "uplink": at_sensor.modelled()[0]._asdict()}
        closed = ClosedSession(self._baseline_for(greeting.session.lookahead), session_totals)
        log = SessionLog(greeting.session, *self._no_rows, sensor_totals, [closed])
        return traffic_statistics(log) | {"missing": unheard}

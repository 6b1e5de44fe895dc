"""Runs compiled trials over a link that loses messages, or delays them by a constant time.

Each trial is a greeting, the loop in lossy_loop.py, and a goodbye. They leave the totals that the two nodes would log,
and the bytes come from those as for any run. A trial that needs more of the protocol is left to virtual time.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from common.logs.reading import ClosedSession, EstimateRows, SampleRows, SessionLog
from common.settings.link import impairments
from common.wire.baseline import Baseline
from common.wire.messages import GRACE, Bye, Farewell, encode
from common.wire.totals import SessionTotals
from common.wire.traffic import Meter, transport_for
from estimator_node.evidence.gaps import Gap, served_in, unheard_steps
from estimator_node.evidence.reader import FARTHEST_AHEAD
from estimator_node.sessions.timeouts import Timeouts
from etvbf.arrays import Flags
from scenarios.engines.compiled.greeting import CountedDirection, Greeting, Offer, greet, say_goodbye
from scenarios.engines.compiled.lossy_loop import TrialInput
from scenarios.engines.compiled.lossy_steps import LoopTotals, LossySteps
from scenarios.engines.compiled.scores import PUBLISHED_AFTER, VARIANCE, ScoringArrays
from scenarios.engines.compiled.setup import Draws, Setup
from scenarios.engines.compiled.support import SAME_TIME
from scenarios.engines.virtual import first_greeting_timeout
from scenarios.results.statistics import Statistics, sum_statistics
from scenarios.results.traffic import traffic_statistics
from sensor_node.goodbye import Goodbye, bye_wait
from sensor_node.sources.simulated import MAX_SIMULATED_STATE


class PlayedTrial(NamedTuple):
    up: CountedDirection
    down: CountedDirection
    greeting: Greeting
    totals: LoopTotals
    last_gap: Gap  # from the newest measurement that arrived to the end
    # These are in seconds after the last step.
    byes: list[float]  # when those that arrived were sent
    expiries: list[float]  # for each of those, the latest time of sending at which it finds the session open
    give_up: float  # when the sensor would have left with no farewell


class LossyLinkLoop:
    def __init__(self, setup: Setup) -> None:
        scenario, (n, m) = setup.scenario, setup.model.size
        self._setup, self._steps = setup, LossySteps(setup)
        self._impairments = impairments(scenario.link)
        self._transport = transport_for(name=scenario.link.transport)
        self._greeting_timeout = first_greeting_timeout(scenario)
        self._no_rows = (
            SampleRows.of(np.empty((0, 3 + m + n)), m, n),
            EstimateRows.of(np.empty((0, 5 + n + n * n + m * m)), n, m),
        )
        # The greeting may measure another lookahead in each trial, as rounding has it, but seldom does.
        self._offer_for = functools.cache(
            lambda measured: Offer.of(replace(setup.session, lookahead=scenario.feedback.lookahead or measured))
        )
        self._baseline_for = functools.cache(
            lambda lookahead: Baseline(self._offer_for(lookahead).session, self._transport)
        )

    def run(self, draws: Draws, arrays: ScoringArrays) -> tuple[Flags, Statistics]:
        """Fills `arrays`. Returns whether the loop could run each trial, and the traffic of those that it could."""
        run_steps = self._steps.for_batch(draws, arrays)
        played = [self._play(run_steps, row, trial, arrays) for row, trial in enumerate(draws.trials)]
        is_done = np.array([trial is not None and self._is_one_plain_session(trial) for trial in played])
        # If a filter diverges, the estimator ends the session and the sensor begins another.
        is_done &= (np.abs(arrays.x) <= MAX_SIMULATED_STATE).all(axis=(1, 2))
        is_done &= np.isfinite(arrays.scores[..., VARIANCE]).all(axis=1)
        return is_done, sum_statistics(self._traffic(trial) for trial in itertools.compress(played, is_done) if trial)

    def _play(
        self, run_steps: Callable[[TrialInput], LoopTotals], row: int, trial: int, arrays: ScoringArrays
    ) -> PlayedTrial | None:
        """Returns None if the greeting fails."""
        setup, period, steps = self._setup, self._setup.session.period, self._setup.steps
        up = CountedDirection(self._impairments[0], setup.scenario.seed, trial, is_up=True)
        down = CountedDirection(self._impairments[1], setup.scenario.seed, trial, is_up=False)
        greeting = greet(up, down, self._offer_for, period, self._greeting_timeout)
        if greeting is None:
            return None

        losses = up.draw_ahead(steps), down.draw_ahead(steps if setup.feeds_back else 0)
        inputs = TrialInput(row, greeting.first_step_at, greeting.start_arrives_at, True, *losses)
        totals = run_steps(inputs)
        up.count_loop(totals.up, losses[0])
        down.count_loop(totals.down, losses[1])

        end = totals.last_step_at
        goodbye = Goodbye(Bye(steps, int(totals.up.sent)), end + bye_wait(period), greeting.retry_seconds)
        byes = [time - end for time in say_goodbye(up, down, goodbye, greeting.first_step_at)]

        # A bye that arrives before the last step's deadline shows any losses in the last gap, or else closes the step.
        last_gap = Gap(steps - totals.reader.newest_step, totals.up.sent - totals.reader.newest_sequence, False)
        bye_is_early = bool(byes) and byes[0] < GRACE * period
        if last_gap.lost and not bye_is_early:  # The loop assumed the usual case.
            run_steps(inputs._replace(bye_is_early=False))
        elif last_gap.steps and not last_gap.lost and bye_is_early:
            arrays.scores[row, -1, PUBLISHED_AFTER] = byes[0] + up.delay

        timeouts = Timeouts.of(greeting.session, setup.scenario.estimator.drop_after)
        heard_at = -last_gap.steps * period if last_gap.steps < steps else greeting.start_arrives_at - up.delay - end
        open_until = GRACE * period if last_gap.lost else 0.0  # The session stays until its last step is closed.
        expiries = [max(heard_at + timeouts.before_bye, GRACE * period if last_gap.steps else 0.0)]
        expiries += [max(time + timeouts.after_bye, open_until) for time in byes]
        return PlayedTrial(up, down, greeting, totals, last_gap, byes, expiries[:-1], goodbye.give_up - end)

    def _is_one_plain_session(self, trial: PlayedTrial) -> bool:
        """False if the estimator may have ended the session in mid-run, or two events are too close to order."""
        up, down, greeting, totals, last_gap, byes, expiries, give_up = trial
        period, has_measurement = greeting.session.period, totals.reader.newest_step > 0
        timeouts = Timeouts.of(greeting.session, self._setup.scenario.estimator.drop_after)
        if greeting.start_arrives_at == math.inf and not has_measurement:  # It never learned when steps are due.
            return False
        longest_wait = max(totals.reader.longest_gap, last_gap.steps) + 1  # in steps
        before_first_step = greeting.first_step_at + up.delay - greeting.opened_at
        if longest_wait >= FARTHEST_AHEAD or before_first_step + longest_wait * period >= timeouts.in_run:
            return False

        if not byes:  # The sensor must not hang up before the last step is closed.
            return give_up > GRACE * period + up.delay + SAME_TIME
        if abs(byes[0] - GRACE * period) < SAME_TIME or byes[-1] + up.delay + down.delay > give_up - SAME_TIME:
            return False
        return all(abs(time - expiry) > SAME_TIME for time, expiry in zip(byes, expiries, strict=True))

    def _traffic(self, trial: PlayedTrial) -> Statistics:
        """Scores the totals that the two nodes would have logged."""
        up, down, greeting, totals, last_gap, byes, expiries, _ = trial
        # A bye that comes after the session has expired gets an answer too, but the session's totals lack both.
        timely_byes = len(list(itertools.takewhile(bool, map(operator.lt, byes, expiries))))
        late_byes, has_bye = len(byes) - timely_byes, timely_byes > 0
        if late_byes:
            for count, message in ((up.arrived, Bye(self._setup.steps, int(totals.up.sent))), (down.sent, Farewell())):
                count.messages -= late_byes
                count.payload -= late_byes * len(encode(message))
        at_sensor, at_estimator = Meter(self._transport), Meter(self._transport)
        at_sensor.up, at_sensor.down = up.sent, down.arrived
        at_estimator.up, at_estimator.down = up.arrived, down.sent
        # Each message down that is not a reference is the prompt answer to one message up.
        at_estimator.answered = down.sent.messages - totals.down.sent + totals.up.answered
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

"""Runs compiled trials over a perfect link, where the protocol reduces to "predict, trigger, update".

The loop is the library's own, and has no messages. The bytes are calculated afterwards from the steps that were sent.
"""

import copy
import functools
from collections.abc import Callable, Iterator

import numpy as np
from msgspec.structs import replace

from common.wire.baseline import Baseline, TrafficReport, handshake_meter
from common.wire.messages import Feedback, Measurement, encode
from common.wire.traffic import Traffic, extra_bytes, extra_bytes_up_to, transport_for
from etvbf.arrays import Flags, Matrix
from etvbf.filters.stepping.step_model import StepModel
from etvbf.native.compiler import kernel
from etvbf.series.loop import SeriesLoop, Workspace, even_input
from scenarios.engines.compiled.scores import FORCED, PUBLISHED_AFTER, RECEIVED, SENT, Scorer, ScoringArrays
from scenarios.engines.compiled.setup import Draws, Setup
from scenarios.results.statistics import Statistics
from scenarios.results.traffic import byte_statistics


@functools.cache
def _make_recorder(score: Scorer) -> Callable[..., None]:
    @kernel
    def record(
        step_model: StepModel, workspace: Workspace, log_evidence: float, arrays: ScoringArrays, trial: int, k: int
    ) -> None:
        sensor, scores = workspace.sensors[0], arrays.scores
        scores[trial, k, SENT] = scores[trial, k, RECEIVED] = sensor.silent_steps == 0
        scores[trial, k, FORCED] = sensor.was_forced
        scores[trial, k, PUBLISHED_AFTER] = 0.0  # A silence takes longer, but is always in time to be shown.
        score(workspace.state, step_model.sensors[0].H, arrays, trial, k)

    return record


class PerfectLinkLoop:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._loop = SeriesLoop(setup.filter, [setup.trigger], _make_recorder(setup.score))
        lookahead = setup.scenario.feedback.lookahead or 1  # A perfect link needs references only one step ahead.
        session = replace(setup.session, lookahead=lookahead)  # The sensor's hello would state this.
        transport = transport_for(name=setup.scenario.link.transport)
        self._setup_traffic = handshake_meter(session, transport)  # the messages that open and close a session
        self._setup_traffic.down.payload += extra_bytes(lookahead)  # The welcome message repeats the lookahead.
        self._baseline = Baseline(session, transport).after(setup.steps)

    def run(self, draws: Draws, arrays: ScoringArrays) -> tuple[Flags, Statistics]:
        """Fills `arrays`. Returns whether the loop could run each trial, which it always can, and their traffic."""
        self._loop.run(draws.first_guesses, even_input(draws.z, draws.zeta[..., None], self._setup.model), arrays)
        trials = len(draws.trials)
        baseline_up, baseline_down = (Traffic(*(trials * count for count in one)) for one in self._baseline)
        up, down = self._calculate_traffic(arrays.scores[..., SENT])
        report = TrafficReport(up, down, baseline_up, baseline_down, up.wire_bytes + down.wire_bytes)
        return np.ones(trials, bool), byte_statistics(report) | {"served": trials * self._setup.steps}

    def _calculate_traffic(self, sent: Matrix) -> Iterator[Traffic]:
        """Returns the uplink and downlink traffic that the protocol would have used, summed over the trials.

        A message's size is that of one with small step and sequence numbers, plus the bytes that larger numbers add.
        """
        steps = sent.shape[1]
        example_z = [0.5] * len(self._setup.model.H)
        sends = sent.sum(axis=1).astype(np.int64)  # for each trial, so the meter's counts become arrays
        meter = copy.deepcopy(self._setup_traffic)
        meter.up.messages += sends
        meter.up.payload += sends * len(encode(Measurement(1, 1, example_z)))
        meter.up.payload = meter.up.payload + sent @ extra_bytes(np.arange(1, steps + 1))  # the step numbers
        # These are the sequence numbers of the measurements, and the last sequence number and step in the bye message.
        meter.up.payload += [
            extra_bytes_up_to(count) + extra_bytes(count) + extra_bytes(steps) for count in sends.tolist()
        ]
        if self._setup.feeds_back:
            meter.down.messages += steps
            meter.down.payload += steps * len(encode(Feedback(1, example_z))) + extra_bytes_up_to(steps)
            # A reference answers the start message, and every measurement except one at the last step.
            meter.answered += 1 + sends - sent[:, -1]
        for direction in meter.modelled():
            yield Traffic(*(np.broadcast_to(count, sends.shape).sum() for count in direction))

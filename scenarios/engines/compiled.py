"""The fastest engine: it runs many trials on a perfect link in one compiled loop, with no messages.

On a perfect link, with feedback at every step or a trigger that needs none, the protocol reduces to "predict, trigger,
update". The loop calls the same filter steps as the live estimator, and the bytes are calculated afterwards from the
steps that were sent. A test checks that every trial gives the same results and bytes as in virtual time.
"""

import copy
import functools
import threading
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from common.settings.checks import unsupported_keys
from common.settings.description import RunDescription
from common.settings.keys import PAPER_STEPS, LinkSettings, Scenario
from common.settings.link import is_perfect
from common.settings.models import build_model
from common.settings.seeds import Stream, generator
from common.wire.baseline import Baseline, TrafficReport, handshake_meter
from common.wire.messages import Feedback, Measurement, encode
from common.wire.traffic import Traffic, extra_bytes, extra_bytes_up_to, transport_for
from etvbf.accuracy import radius
from etvbf.arrays import Matrix
from etvbf.checking import keys_of
from etvbf.errors import RunError
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings
from etvbf.filters.stepping.step_model import StepModel
from etvbf.native.arrays import fetch
from etvbf.native.compiler import kernel
from etvbf.native.linalg import identity_like, inverse, total
from etvbf.series.loop import SeriesLoop, Workspace, even_input
from etvbf.triggers.periodic import Always
from etvbf.triggers.running import RunningTrigger
from scenarios.engines.trial import Trial
from scenarios.results.age import age_without_delay
from scenarios.results.estimation_error import position_statistics
from scenarios.results.metrics import COUNTS
from scenarios.results.scoring import model_statistics
from scenarios.results.statistics import Statistics, sum_statistics
from scenarios.results.traffic import byte_statistics
from sensor_node.sources.simulated import Trajectories

CHUNK_STEPS = 50_000  # the total steps of the trials that are in memory at once
LONGEST_TRIAL = 2_000_000  # in steps
# The keys that this engine knows, each with the values that it takes, or None for any. A scenario in which any other
# key has an effect runs in virtual time.
SUPPORTED_KEYS: dict[str, Collection[Any] | None] = {
    **dict.fromkeys(["format", "seed", "link.transport"]),
    "steps": range(1, LONGEST_TRIAL + 1),
    **dict.fromkeys(f"model.{key}" for key in ("period", "F", "H", "x0", "P0", "Q", "R")),
    **dict.fromkeys(f"model.{key}" for key in ("Q_swing", "R_swing", "swing_steps", "Q_changes", "R_changes")),
    "model.shared_error": (0,),
    # Both engines give these to the same filter.
    **dict.fromkeys(key for key in keys_of(FilterSettings, "filter.") if key != "filter.at"),
    "trigger.kind": ("threshold", "periodic", "always"),
    **dict.fromkeys(f"trigger.{key}" for key in ("reference", "y", "radius", "every", "max_silence")),
    "feedback.lookahead": (1,),
}

# The columns of a step's scores. The two errors are squared. NEES is the normalised estimation error squared,
# VARIANCE is the trace of P, and ACCURACY is the radius that should hold the true position 95% of the time.
SCORE_COLUMNS = 8
SENT, FORCED, SQUARED_ERROR, POSITION_ERROR, NEES, ITERATIONS, VARIANCE, ACCURACY = range(SCORE_COLUMNS)

# Drawing random numbers needs the GIL and filtering does not, so it is faster if only one thread draws at a time.
_draw_lock = threading.Lock()

kernel(radius)  # Its own module cannot use @kernel: sensors import that module, and must not load Numba.


class ScoringArrays(NamedTuple):
    """What the scoring kernels read and write, indexed by trial and then by step."""

    truth: Matrix
    scores: Matrix


class Draws(NamedTuple):
    """All that is random in a batch of trials, indexed by trial and then by step."""

    first_guesses: Matrix  # the filter's x0, one for each trial
    truth: Matrix
    z: Matrix
    zeta: Matrix  # the trigger's random numbers


def applies_to(scenario: Scenario) -> bool:
    """True if this engine gives the same results for the scenario as the simulation in virtual time."""
    if is_perfect(scenario.link):  # A direction's own loss of zero is not its default, but means the same.
        scenario = msgspec.structs.replace(scenario, link=LinkSettings(transport=scenario.link.transport))
    return not unsupported_keys(scenario, SUPPORTED_KEYS)


def _make_trigger(scenario: Scenario) -> RunningTrigger:
    H = scenario.model.H
    return RunningTrigger(scenario.trigger, 2 if H is None else len(H), scenario.model.period)


@kernel
def score_step(
    step_model: StepModel, workspace: Workspace, log_evidence: float, arrays: ScoringArrays, trial: int, k: int
) -> None:
    state = workspace.state
    sensor = workspace.sensors[0]
    scores = arrays.scores
    error = state.x - fetch(arrays.truth, trial * scores.shape[1] + k, state.x)
    position_error = step_model.sensors[0].H @ error
    scores[trial, k, SENT] = sensor.silent_steps == 0
    scores[trial, k, FORCED] = sensor.was_forced
    scores[trial, k, SQUARED_ERROR] = error @ error / len(error)
    scores[trial, k, POSITION_ERROR] = position_error @ position_error
    scores[trial, k, NEES] = error @ inverse(state.P) @ error
    scores[trial, k, ITERATIONS] = state.iterations
    scores[trial, k, VARIANCE] = total(state.P * identity_like(state.P))
    scores[trial, k, ACCURACY] = 0.0


@kernel
def score_step_with_accuracy(
    step_model: StepModel, workspace: Workspace, log_evidence: float, arrays: ScoringArrays, trial: int, k: int
) -> None:
    """The scoring kernel for a state that begins with a position in the plane."""
    score_step(step_model, workspace, log_evidence, arrays, trial, k)
    P = workspace.state.P
    arrays.scores[trial, k, ACCURACY] = radius(P[0, 0], P[1, 0], P[1, 1])


def draw(scenario: Scenario, trials: Sequence[int]) -> Draws:
    steps = scenario.steps or PAPER_STEPS
    trajectories = Trajectories(build_model(scenario.model), scenario.seed, trials)
    (block,) = trajectories.blocks(steps, steps)
    zeta = np.stack([generator(scenario.seed, trial, Stream.TRIGGER).random(steps) for trial in trials])
    return Draws(trajectories.first_guesses, block.truth, block.z, zeta)


class CompiledScenario:
    """One scenario, ready to run on any draws, from any thread."""

    def __init__(self, scenario: Scenario) -> None:
        trial = Trial(scenario, 0)
        model = trial.source.model
        lookahead = scenario.feedback.lookahead or 1  # A perfect link needs references only one step ahead.
        session = msgspec.structs.replace(trial.session, lookahead=lookahead)  # The sensor's hello would state this.
        self._model = model
        self._session = session
        self._has_position = session.has_position
        self._subject = RunDescription(scenario).subject

        self._filter = RunningFilter(model, scenario.filter)
        trigger = _make_trigger(scenario)
        if trigger.Y is not None and not self._filter.design.reads_silences:
            trigger = RunningTrigger(scenario.trigger, len(model.H), scenario.model.period, Always())
        self._feeds_back = trigger.Y is not None and trigger.reference == "predicted"
        self._loop = SeriesLoop(self._filter, [trigger], score_step_with_accuracy if self._has_position else score_step)

        transport = transport_for(name=scenario.link.transport)
        self._setup_traffic = handshake_meter(session, transport)  # the messages that open and close a session
        self._setup_traffic.down.payload += extra_bytes(lookahead)  # The welcome message repeats the lookahead.
        self._baseline = Baseline(session, transport).after(session.last_step or 0)

    def run(self, draws: Draws) -> Matrix:
        """Returns the scores, indexed by trial, step and column, such as SENT."""
        arrays = ScoringArrays(np.ascontiguousarray(draws.truth), np.empty((*draws.zeta.shape, SCORE_COLUMNS)))
        self._loop.run(draws.first_guesses, even_input(draws.z, draws.zeta[..., None], self._model), arrays)
        return arrays.scores

    def tally(self, draws: Draws, by_step: bool) -> Statistics:
        """Runs the trials, and returns the sums from which their summary is made."""
        scores = self.run(draws)
        trials, steps, _ = scores.shape
        per_step = scores.sum(axis=0)
        totals = per_step.sum(axis=0).tolist()
        if not np.isfinite(totals).all():
            raise RunError(f"{self._filter.description} diverged; check the model")
        tally: Statistics = {"trials": trials, "steps": trials * steps, "samples": trials * steps}
        tally |= model_statistics(self._session, self._subject, trials)
        tally |= {"sensors": trials, "airtime": 0.0, "seconds": trials * steps * self._session.period}
        tally |= age_without_delay(scores[..., SENT], self._session.period)
        tally |= dict.fromkeys(COUNTS, 0) | {"sent": totals[SENT], "forced": totals[FORCED]}
        columns = {
            "rmse": SQUARED_ERROR,
            "nees": NEES,
            "iterations": ITERATIONS,
            "variance": VARIANCE,
            "rmse_now": SQUARED_ERROR,
            "position_rmse_now": POSITION_ERROR,
        }
        for name, column in columns.items():
            tally |= {f"{name}.sum": totals[column], f"{name}.count": trials * steps}
        accuracy = scores[..., ACCURACY].ravel() if self._has_position else None
        tally |= position_statistics(scores[..., POSITION_ERROR].ravel(), accuracy, self._subject.is_in_metres)
        raw_error = draws.z - draws.truth @ self._model.H.T
        tally |= {"raw_rmse.sum": float(np.square(raw_error).sum()), "raw_rmse.count": trials * steps}
        if by_step:
            tally |= {
                "rmse.by_step": per_step[:, SQUARED_ERROR],
                "iterations.by_step": per_step[:, ITERATIONS],
            }
        baseline_up, baseline_down = (Traffic(*(trials * count for count in one)) for one in self._baseline)
        up, down = self._calculate_traffic(scores[..., SENT])
        return tally | byte_statistics(
            TrafficReport(up, down, baseline_up, baseline_down, up.wire_bytes + down.wire_bytes)
        )

    def _calculate_traffic(self, sent: Matrix) -> Iterator[Traffic]:
        """Returns the uplink and downlink traffic that the protocol would have used, summed over the trials.

        A message's size is that of one with small step and sequence numbers, plus the bytes that larger numbers add.
        """
        steps = sent.shape[1]
        example_z = [0.5] * len(self._model.H)
        sends = sent.sum(axis=1).astype(np.int64)  # for each trial, so the meter's counts become arrays
        meter = copy.deepcopy(self._setup_traffic)
        meter.up.messages += sends
        meter.up.payload += sends * len(encode(Measurement(1, 1, example_z)))
        meter.up.payload = meter.up.payload + sent @ extra_bytes(np.arange(1, steps + 1))  # the step numbers
        # These are the sequence numbers of the measurements, and the last sequence number and step in the bye message.
        meter.up.payload += [
            extra_bytes_up_to(count) + extra_bytes(count) + extra_bytes(steps) for count in sends.tolist()
        ]
        if self._feeds_back:
            meter.down.messages += steps
            meter.down.payload += steps * len(encode(Feedback(1, example_z))) + extra_bytes_up_to(steps)
            # A reference answers the start message, and every measurement except one at the last step.
            meter.answered += 1 + sends - sent[:, -1]
        for direction in meter.modelled():
            yield Traffic(*(np.broadcast_to(count, sends.shape).sum() for count in direction))


@functools.lru_cache(maxsize=1024)
def _compile_encoded(encoded: bytes) -> CompiledScenario:
    return CompiledScenario(msgspec.msgpack.decode(encoded, type=Scenario))


def compile_scenario(scenario: Scenario) -> CompiledScenario:
    """Returns the scenario ready to run, from a cache. A scenario is not hashable, so its encoding is the key."""
    return _compile_encoded(msgspec.msgpack.encode(scenario))


def tally_trials(scenarios: Sequence[Scenario], trials: range, by_step: bool = False) -> list[Statistics]:
    """Returns the statistics of each scenario. Consecutive scenarios with the same vehicle share their draws."""
    totals: list[Statistics] = [{} for _ in scenarios]
    longest = max(PAPER_STEPS, *(scenario.steps or 0 for scenario in scenarios))
    trials_at_once = max(CHUNK_STEPS // longest, 1)
    for first in range(0, len(trials), trials_at_once):
        drawn_vehicle = None
        for i, scenario in enumerate(scenarios):
            vehicle = (scenario.model, scenario.seed, scenario.steps)
            if vehicle != drawn_vehicle:
                with _draw_lock:
                    draws = draw(scenario, trials[first : first + trials_at_once])
                drawn_vehicle = vehicle
            totals[i] = sum_statistics([totals[i], compile_scenario(scenario).tally(draws, by_step)])
    return totals

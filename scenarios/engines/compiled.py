"""Many trials on a perfect link, in one compiled loop over the very filter steps that the live estimator runs.

On a perfect link with feedback at every step the protocol reduces to the paper's loop. A test holds this
to the virtual-time simulation, trial for trial and byte for byte.
"""

import copy
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from common.settings.keys import PAPER_STEPS, Scenario
from common.settings.seeds import Stream, generator
from common.settings.vehicle import build_model
from common.wire.baseline import Baseline, Bill, formalities
from common.wire.messages import Measurement, Reference, encode
from common.wire.traffic import PLAIN, Traffic, widening, widening_up_to
from etvbf.arrays import Matrix, Vector
from etvbf.errors import RunError
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE, Estimate, Evidence
from etvbf.filters.running import RunningFilter, empty_evidence
from etvbf.native.compiler import compiled, kernel
from etvbf.native.linalg import inverse, with_item
from etvbf.native.records import pack
from etvbf.triggers import TRIGGERS
from etvbf.triggers.base import SurpriseTrigger
from etvbf.triggers.periodic import Always
from etvbf.triggers.running import RunningTrigger
from scenarios.engines.link import is_perfect
from scenarios.engines.virtual import Trial
from scenarios.results.scoring import COUNTS, Tally, added, billed
from sensor_node.sources.simulated import Trajectories

CHUNK_STEPS = 50_000  # over all the trials that are in memory at once
LONGEST_TRIAL = 2_000_000
SENT, FORCED, SQUARED_ERROR, POSITION_ERROR, NEES, ITERATIONS = range(6)

# Two threads that draw at once pass the GIL to and fro. In turns, one draws while the others filter.
_drawing = threading.Lock()


@dataclasses.dataclass
class Sending:
    F: Matrix
    H: Matrix
    Y: Matrix
    spread: Matrix  # Y⁻¹
    silent_kind: int  # the evidence that a silence is: SILENCE, or BLANK for a trigger with no Y
    longest_silence: int  # A periodic sender is one that never fires, and has this as its limit.


class Draws(NamedTuple):
    """Indexed by trial, then step."""

    first_guesses: Matrix
    truth: Matrix
    z: Matrix
    zeta: Matrix


def applies_to(scenario: Scenario) -> bool:
    if scenario.trigger.kind not in TRIGGERS:
        return False
    running, feedback = _trigger_of(scenario), scenario.feedback
    is_papers_loop = feedback.mode == "every-step" and feedback.lookahead in (None, 1) and not scenario.trigger.rate
    return (
        scenario.track.file is None
        and scenario.vehicle.kind == "model"
        and (scenario.steps or PAPER_STEPS) <= LONGEST_TRIAL
        and is_perfect(scenario.link)
        and isinstance(running.trigger, SurpriseTrigger)
        and (is_papers_loop or running.Y is None)
    )


def _trigger_of(scenario: Scenario) -> RunningTrigger:
    H = scenario.model.H
    return RunningTrigger(scenario.trigger, 2 if H is None else len(H), scenario.model.period)


@kernel
def vector_at(values: Matrix, trial: int, k: int, like: Vector) -> Vector:
    for i in range(len(like)):
        like = with_item(like, i, values[trial, k, i])
    return like


@kernel
def observe(sending: Sending, evidence: Evidence, reference: Vector, z: Vector, limit: float, silence: int) -> bool:
    """Sets the step's evidence as the sensor and the track would. Says whether the send was forced."""
    fires = float((z - reference) @ sending.Y @ (z - reference)) > limit
    if fires or silence >= sending.longest_silence:
        evidence.kind, evidence.value, evidence.spread = MEASUREMENT, z, 0.0 * sending.spread
        return not fires and sending.silent_kind == SILENCE
    evidence.kind = sending.silent_kind
    evidence.value, evidence.spread = reference, sending.spread
    return False


@functools.cache
def _loop_over(step: Callable[..., None]) -> Callable[..., None]:
    def trials(
        tuning: Any,
        state: Estimate,
        evidence: Evidence,
        sending: Sending,
        memory: Matrix,
        draws: Draws,
        limits: Matrix,
        out: Matrix,
    ) -> None:
        """`state` lives in the first row of `memory`. Each later row is a trial's first state."""
        _, truth, measurements, _ = draws
        H = sending.H
        for trial in range(len(out)):
            for i in range(memory.shape[1]):
                memory[0, i] = memory[trial + 1, i]
            silence = int(sending.longest_silence) if sending.silent_kind == BLANK else 0
            for k in range(out.shape[1]):
                z = vector_at(measurements, trial, k, evidence.value)
                forced = observe(sending, evidence, H @ sending.F @ state.x, z, limits[trial, k], silence)
                silence = 0 if evidence.kind == MEASUREMENT else silence + 1
                step(tuning, state, evidence)

                error = state.x - vector_at(truth, trial, k, state.x)
                out[trial, k, SENT], out[trial, k, FORCED] = silence == 0, forced
                out[trial, k, SQUARED_ERROR] = error @ error / len(error)
                out[trial, k, POSITION_ERROR] = (H @ error) @ (H @ error)
                out[trial, k, NEES] = error @ inverse(state.P) @ error
                out[trial, k, ITERATIONS] = state.iterations

    return trials


def draw(scenario: Scenario, trials: Sequence[int]) -> Draws:
    steps = scenario.steps or PAPER_STEPS
    trajectories = Trajectories(build_model(scenario.model), scenario.seed, trials)
    (block,) = trajectories.blocks(steps, steps)
    zeta = np.stack([generator(scenario.seed, trial, Stream.TRIGGER).random(steps) for trial in trials])
    return Draws(trajectories.first_guesses, block.truth, block.z, zeta)


class Experiment:
    """One scenario, ready to run on any draws, from any thread."""

    def __init__(self, scenario: Scenario) -> None:
        trial = Trial(scenario, 0)
        session, model = trial.session, trial.source.model
        self._session, self._model, self._settings = session, model, scenario.filter
        self._filter = RunningFilter(model, scenario.filter)
        running = _trigger_of(scenario)
        if running.Y is not None and not self._filter.design.reads_silences:
            running = RunningTrigger(scenario.trigger, len(model.H), scenario.model.period, Always())
        assert isinstance(running.trigger, SurpriseTrigger)
        self._limits, self._feeds_back = running.trigger.limits, running.Y is not None
        Y = np.eye(len(model.H)) if running.Y is None else running.Y
        kind, longest = (SILENCE, running.max_silence) if self._feeds_back else (BLANK, running.interval - 1)
        self._sending = pack(Sending(model.F, model.H, Y, np.linalg.inv(Y), kind, longest))
        self._formalities = formalities(session)
        self._baseline = Baseline(session, PLAIN).after(session.last_step or 0)
        self._copies_of_x0 = self._find_copies(model.x0)
        self._loop: Callable[..., None] | None = None

    def _start_from(self, x0: Vector) -> Vector:
        return RunningFilter(dataclasses.replace(self._model, x0=x0), self._settings).numbers

    def _find_copies(self, x0: Vector) -> tuple[Any, ...] | None:
        """Where the first state holds each entry of x0; None if it depends on x0 in any other way."""
        probe = x0 + np.sqrt(np.arange(len(x0)) + 0.3)
        moved, usual = self._start_from(probe), self._filter.numbers
        places, entries = np.nonzero((moved[:, None] == probe) & (usual[:, None] == x0))
        return (places, entries) if len(places) == np.sum(moved != usual) else None

    def _first_states(self, guesses: Matrix) -> Matrix:
        """Starting a filter costs more than a trial does, so it is done only where it must be."""
        if self._copies_of_x0 is None:
            return np.array([self._start_from(x0) for x0 in guesses])
        places, entries = self._copies_of_x0
        states = np.tile(self._filter.numbers, (len(guesses), 1))
        states[:, places] = guesses[:, entries]
        return states

    def run(self, draws: Draws) -> Matrix:
        """Indexed by trial, step, and then SENT, FORCED and so on."""
        memory = np.vstack([self._filter.numbers, self._first_states(draws.first_guesses)])
        state = memory[0].view(self._filter.state.dtype)
        out = np.empty((*draws.zeta.shape, 6))
        arguments = (
            self._filter.tuning,
            state,
            empty_evidence(len(self._model.H)).copy(),
            self._sending,
            memory,
            draws,
            self._limits(draws.zeta, len(self._model.H)),
            out,
        )
        self._loop = self._loop or compiled(
            _loop_over(self._filter.design.step),
            *arguments,
            purpose=f"the trial loop of {self._filter.description}",
        )
        self._loop(*arguments)
        return out

    def tally(self, draws: Draws, by_step: bool) -> Tally:
        out = self.run(draws)
        trials, steps, _ = out.shape
        per_step = out.sum(axis=0)
        totals = per_step.sum(axis=0).tolist()
        if not np.isfinite(totals).all():
            raise RunError(f"{self._filter.description} diverged; check the model")
        tally: Tally = {"trials": trials, "steps": trials * steps, "samples": trials * steps}
        tally |= dict.fromkeys(COUNTS, 0) | {"sent": totals[SENT], "forced": totals[FORCED]}
        columns = {
            "rmse": SQUARED_ERROR,
            "position_rmse": POSITION_ERROR,
            "nees": NEES,
            "iterations": ITERATIONS,
        }
        columns |= {"rmse_now": SQUARED_ERROR, "position_rmse_now": POSITION_ERROR}
        for name, column in columns.items():
            tally |= {f"{name}.sum": totals[column], f"{name}.count": trials * steps}
        raw_error = draws.z - draws.truth @ self._model.H.T
        tally |= {"raw_rmse.sum": float(np.square(raw_error).sum()), "raw_rmse.count": trials * steps}
        if by_step:
            tally |= {
                "rmse.by_step": per_step[:, SQUARED_ERROR],
                "iterations.by_step": per_step[:, ITERATIONS],
            }
        baseline = (Traffic(*(trials * count for count in flow)) for flow in self._baseline)
        up, down = self._traffic(out[..., SENT])
        return tally | billed(Bill(up, down, next(baseline), next(baseline), up.wire_bytes + down.wire_bytes))

    def _traffic(self, sent: Matrix) -> Iterator[Traffic]:
        """What the protocol's messages would have come to, summed over the trials."""
        steps, z = sent.shape[1], [0.5] * len(self._model.H)
        sends = sent.sum(axis=1).astype(np.int64)
        meter = copy.deepcopy(self._formalities)
        meter.up.messages += sends
        meter.up.payload += sends * len(encode(Measurement(1, 1, z))) + sent @ widening(np.arange(1, steps + 1))
        meter.up.payload += [widening_up_to(last) + widening(last) + widening(steps) for last in sends.tolist()]
        if self._feeds_back:
            meter.down.messages += steps
            meter.down.payload += steps * len(encode(Reference(1, z))) + widening_up_to(steps)
            meter.answered += 1 + sends - sent[:, -1]  # the start, and each measurement but one at the last step
        return (Traffic(*(np.sum(count + 0 * sends) for count in flow)) for flow in meter.modelled())


@functools.lru_cache(maxsize=1024)
def _experiment(encoded: bytes) -> Experiment:
    return Experiment(msgspec.msgpack.decode(encoded, type=Scenario))


def experiment(scenario: Scenario) -> Experiment:
    return _experiment(msgspec.msgpack.encode(scenario))


def tally_trials(scenarios: Sequence[Scenario], trials: range, by_step: bool = False) -> list[Tally]:
    """One tally for each scenario. Neighbours with the same vehicle share their draws."""
    totals: list[Tally] = [{} for _ in scenarios]
    chunk = max(CHUNK_STEPS // max(PAPER_STEPS, *(scenario.steps or 0 for scenario in scenarios)), 1)
    for first in range(0, len(trials), chunk):
        vehicle = None
        for i, scenario in enumerate(scenarios):
            if vehicle != (vehicle := (scenario.model, scenario.seed, scenario.steps)):
                with _drawing:
                    draws = draw(scenario, trials[first : first + chunk])
            totals[i] = added([totals[i], experiment(scenario).tally(draws, by_step)])
    return totals

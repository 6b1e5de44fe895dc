"""The compiled loop that runs the steps of one trial, over a link that loses messages and has a constant delay.

With a constant delay no measurement is late, and the estimator follows the sensor step for step. So one pass of the
loop takes a step at both nodes: the sensor decides, the link carries its message or loses it, the estimator reads the
result and replays the steps that this has changed, and then it publishes its estimate and feeds back a reference.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from common.wire.messages import GRACE
from common.wire.traffic import extra_bytes
from etvbf.arrays import Flags, Matrix, Vector
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE, Estimate, Evidence
from etvbf.filters.stepping.kernels import StepKernels
from etvbf.filters.stepping.step_model import StepModel
from etvbf.native.arrays import fetch
from etvbf.native.compiler import kernel
from etvbf.native.linalg import filled_like
from etvbf.native.records import overwrite
from etvbf.series.sensor import LoopSensor, observe
from scenarios.engines.compiled.reader import (
    NO_SILENCE,
    LoopReader,
    LossTotals,
    StepMemory,
    is_stale,
    note_send,
    read_absence,
    read_message,
)
from scenarios.engines.compiled.scores import FORCED, PUBLISHED_AFTER, RECEIVED, SENT, Scorer, ScoringArrays
from scenarios.engines.link import ROUNDING_MARGIN, is_in_outage

# Their own modules cannot use @kernel: sensors and the relay import them, and must not load Numba.
kernel(extra_bytes)
kernel(is_in_outage)


@dataclass
class LoopDirection:
    """One direction of the link, with its counts of the measurements or references."""

    delay: float
    smallest_message: int  # in bytes, with small step and sequence numbers
    sent: int = 0
    sent_bytes: int = 0
    arrived: int = 0
    arrived_bytes: int = 0
    answered: int = 0  # messages that got a reply at once


@dataclass
class Nodes:
    """The settings and the variables of both nodes and the link."""

    sensor: LoopSensor
    sample: Evidence  # what the sensor made of this step
    up: LoopDirection
    down: LoopDirection
    reader: LoopReader
    evidence: list[Evidence]  # for the step that the filter is taking
    period: float
    lookahead: int  # 0 if there is no feedback
    saved_count: int  # the length of the list of saved states
    known_reference: Vector  # the estimator's copy of a reference that needs no feedback
    has_known_reference: bool


class Batch(NamedTuple):
    """What the trials of a batch share. The first two are indexed by trial and then by step."""

    z: Matrix
    thresholds: Matrix  # of the trigger
    projections: Matrix  # H F^j, by j
    up_outages: Matrix  # rows of a start and a length
    down_outages: Matrix
    output: ScoringArrays


class TrialInput(NamedTuple):
    row: int  # in the arrays of the batch
    first_step_at: float
    start_arrives_at: float  # infinite if the start message is lost
    bye_is_early: bool  # whether a bye arrives before the last step's deadline
    up_losses: Flags  # whether each message in turn is lost by chance
    down_losses: Flags


@functools.cache
def make_lossy_loop(kernels: StepKernels, score: Scorer) -> Callable[..., float]:
    prepare, update = kernels

    def lossy_loop(
        step_model: StepModel,
        first_states: list[Estimate],  # by trial
        first_nodes: Nodes,
        state: Estimate,
        nodes: Nodes,
        steps: list[StepMemory],
        totals: list[LossTotals],
        saved_states: list[Estimate],  # each from just before its step, in a ring
        batch: Batch,
        trial: TrialInput,
    ) -> float:
        """Returns the time of the last step. The counts are in `nodes`."""
        overwrite(state, first_states[trial.row])
        overwrite(nodes, first_nodes)
        reader, scores, last_step = nodes.reader, batch.output.scores, batch.z.shape[1]
        _start(nodes, steps, batch, trial, step_model.sensors[0].H, state.x)
        now = trial.first_step_at
        for step in range(1, last_step + 1):
            if step > 1:
                now += nodes.period
            has_arrived = _take_sample(nodes, steps[step], totals, step_model, batch, trial, step, now)
            if step == last_step and trial.bye_is_early:
                reader.highest_sequence = nodes.up.sent
            if has_arrived:
                first = read_message(reader, steps, step, int(nodes.up.sent))
            elif reader.newest_step or trial.start_arrives_at < math.inf:
                first = read_absence(reader, steps, totals, step)
            else:  # The estimator does not know when steps are due, and closes none until a measurement arrives.
                first = step + 1
            steps[step].newest_step, steps[step].newest_sequence = reader.newest_step, reader.newest_sequence

            closed_at = now + nodes.up.delay + (0.0 if has_arrived else GRACE * nodes.period)
            references_before = nodes.down.sent
            if first <= reader.last_closed_step:
                overwrite(state, saved_states[first % int(nodes.saved_count)])
            for k in range(first, step + 1):
                if k == step and has_arrived:
                    overwrite(nodes.evidence[0], nodes.sample)
                else:
                    overwrite(saved_states[k % int(nodes.saved_count)], state)
                    _set_absence(nodes.evidence[0], steps[k], nodes.sensor)
                prepare(step_model, state)
                update(step_model, state, nodes.evidence)
                if k <= reader.last_closed_step:  # A replay takes back nothing that was published.
                    continue
                reader.last_closed_step = k
                score(state, step_model.sensors[0].H, batch.output, trial.row, k - 1)
                scores[trial.row, k - 1, PUBLISHED_AFTER] = closed_at - now + (step - k) * nodes.period
                future_step = k + int(nodes.lookahead)
                if step < future_step <= last_step and not is_stale(reader, step):
                    reference = fetch(batch.projections, int(nodes.lookahead), step_model.sensors[0].H) @ state.x
                    _feed_back(nodes.down, steps[future_step], batch, trial, future_step, reference, closed_at)
            nodes.up.answered += has_arrived and nodes.down.sent > references_before
        return now

    return lossy_loop


@kernel
def _start(nodes: Nodes, steps: list[StepMemory], batch: Batch, trial: TrialInput, H: Matrix, x0: Vector) -> None:
    """Forgets the last trial's references, and answers the start message with the first ones."""
    last_step = batch.z.shape[1]
    for step in range(1, last_step + 1):
        steps[step].has_reference, steps[step].reference_arrives_at = False, math.inf
    if nodes.lookahead and trial.start_arrives_at < math.inf:
        nodes.up.answered += 1
        for step in range(1, min(int(nodes.lookahead), last_step) + 1):
            reference = fetch(batch.projections, step, H) @ x0
            _feed_back(nodes.down, steps[step], batch, trial, step, reference, trial.start_arrives_at)


@kernel
def _take_sample(
    nodes: Nodes,
    memory: StepMemory,
    totals: list[LossTotals],
    step_model: StepModel,
    batch: Batch,
    trial: TrialInput,
    step: int,
    now: float,
) -> bool:
    """Takes the sensor's step. Returns True if it sends a measurement, and that arrives."""
    sensor, geometry, up, k = nodes.sensor, step_model.sensors[0], nodes.up, step - 1
    if nodes.lookahead:
        geometry.expected, sensor.has_reference = memory.reference, memory.reference_arrives_at <= now
    else:
        memory.reference, memory.has_reference = nodes.known_reference, nodes.has_known_reference
    observe(sensor, geometry, nodes.sample, batch.z, trial.row, k, batch.thresholds[trial.row, k])

    is_sent, has_arrived = nodes.sample.kind == MEASUREMENT, False
    if is_sent:
        sequence = int(up.sent) + 1
        counter_bytes = extra_bytes(step) + extra_bytes(sequence)
        has_arrived = _carry(up, trial.up_losses, batch.up_outages, counter_bytes, now, trial.first_step_at)
        note_send(totals, sequence, not has_arrived)
    if has_arrived and nodes.reader.loss_changes_reference:
        nodes.known_reference, nodes.has_known_reference = nodes.sample.value, True
    scores = batch.output.scores
    scores[trial.row, k, SENT] = is_sent
    scores[trial.row, k, FORCED] = sensor.was_forced
    scores[trial.row, k, RECEIVED] = has_arrived
    return has_arrived


@kernel
def _feed_back(
    down: LoopDirection, memory: StepMemory, batch: Batch, trial: TrialInput, step: int, reference: Vector, now: float
) -> None:
    memory.reference, memory.has_reference = reference, True
    if _carry(down, trial.down_losses, batch.down_outages, extra_bytes(step), now, trial.first_step_at):
        memory.reference_arrives_at = now + down.delay


@kernel
def _carry(
    direction: LoopDirection, losses: Flags, outages: Matrix, counter_bytes: int, now: float, first_step_at: float
) -> bool:
    """Counts a message that is sent now. Returns True if it arrives."""
    arrives = not (losses[int(direction.sent)] or is_in_outage(outages, now - first_step_at + ROUNDING_MARGIN))
    size = direction.smallest_message + counter_bytes
    direction.sent += 1
    direction.sent_bytes += size
    direction.arrived += arrives
    direction.arrived_bytes += arrives * size
    return arrives


@kernel
def _set_absence(evidence: Evidence, memory: StepMemory, sensor: LoopSensor) -> None:
    if memory.loss == NO_SILENCE:
        evidence.kind, evidence.loss = BLANK, 0.0
        evidence.value, evidence.spread = filled_like(evidence.value, 0.0), filled_like(evidence.spread, 0.0)
    else:
        evidence.kind, evidence.loss = SILENCE, memory.loss
        evidence.value, evidence.spread = memory.reference, sensor.spread

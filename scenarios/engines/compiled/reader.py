"""The estimator's reading of one sensor's messages, as kernels for the loop in lossy_loop.py.

It does the work of `EvidenceReader` where every step has a sample, and every message arrives on time or never. Both
call the same rules, which are in `estimator_node.evidence`.
"""

from dataclasses import dataclass

from estimator_node.evidence.bursts import LossChain, fit_loss_chain, predict_loss, silence_probability
from estimator_node.evidence.gaps import Gap, is_outage, loss_probability_in, served_in, unheard_steps
from estimator_node.evidence.sequences import LOSS_WINDOW, share_lost
from etvbf.arrays import Vector
from etvbf.native.compiler import kernel

# Their own modules do not use @kernel, because they are plain Python to the estimator.
for _rule in (fit_loss_chain, predict_loss, silence_probability, share_lost):
    kernel(_rule)
for _rule in (is_outage, loss_probability_in, served_in, unheard_steps):  # type: ignore[assignment]
    kernel(_rule)

NO_SILENCE = -1.0  # stands in place of the probability of loss, for a step that is a blank or has a measurement


@dataclass
class StepMemory:
    """What is kept about one step. A list of these is indexed by the step, from 1."""

    reference: Vector
    has_reference: bool = False  # whether the estimator has one for this step
    reference_arrives_at: float = 0.0  # when the sensor gets it, if it is fed back; infinite if it never does
    loss: float = NO_SILENCE  # If the step is read as a silence, the probability that its message was lost.
    # The step and the sequence number of the newest message that had arrived by this step.
    newest_step: int = 0
    newest_sequence: int = 0


@dataclass
class LossTotals:
    """Counts over the messages up to one sequence number. A list of these is indexed by that number."""

    losses: int = 0
    repeats: int = 0  # losses that followed a loss


@dataclass
class LoopReader:
    max_silence: int
    replay_window: int
    uses_mixture: bool
    expects_loss: bool
    sends_all: bool
    loss_changes_reference: bool

    newest_step: int = 0  # of the newest message
    newest_sequence: int = 0
    highest_sequence: int = 0  # that the sensor is known to have used; a bye can raise it above the newest
    last_closed_step: int = 0

    # Sums over the steps up to the newest message. The first three are `ServedCounts`.
    served_steps: int = 0
    served_samples: int = 0
    served_lost: int = 0
    unheard_steps: int = 0
    longest_gap: int = 0

    # The state of a `BurstPredictor`, which is made anew after each message.
    predicts_bursts: bool = False
    after_loss: float = 0.0
    after_delivery: float = 0.0
    silence_probability: float = 0.0
    in_burst: float = 0.0


@kernel
def note_send(totals: list[LossTotals], sequence: int, is_lost: bool) -> None:
    before = totals[sequence - 1]
    follows_loss = sequence > 1 and before.losses > totals[sequence - 2].losses
    totals[sequence].losses = before.losses + is_lost
    totals[sequence].repeats = before.repeats + (is_lost and follows_loss)


@kernel
def read_message(reader: LoopReader, steps: list[StepMemory], step: int, sequence: int) -> int:
    """Reads the gap that a measurement ends. Returns the first step that the filter must take, or take again."""
    gap = Gap(step - int(reader.newest_step) - 1, sequence - int(reader.newest_sequence) - 1, False)
    first = step
    if gap.steps:
        loss = loss_probability_in(gap, reader.max_silence, reader.loss_changes_reference)
        first = _revise_gap(reader, steps, step, NO_SILENCE if loss is None else loss)
    steps[step].loss = NO_SILENCE
    reader.newest_step, reader.newest_sequence, reader.highest_sequence = step, sequence, sequence

    served_steps, served_samples, served_lost = served_in(gap, reader.max_silence, reader.sends_all)
    reader.served_steps += served_steps + 1
    reader.served_samples += served_samples + 1
    reader.served_lost += served_lost
    reader.unheard_steps += unheard_steps(gap)
    reader.longest_gap = max(reader.longest_gap, gap.steps)
    return first


@kernel
def read_absence(reader: LoopReader, steps: list[StepMemory], totals: list[LossTotals], step: int) -> int:
    """Reads a step whose deadline has passed with no message. Returns what `read_message` does."""
    if not is_stale(reader, step):
        steps[step].loss = _loss_to_use(reader, steps[step], _predict_loss(reader, steps, totals, step))
        return step
    steps[step].loss = NO_SILENCE
    # The sensor cannot have been silent for so long, so the silences before this step are taken back.
    return step if is_stale(reader, step - 1) else _revise_gap(reader, steps, step, NO_SILENCE)


@kernel
def is_stale(reader: LoopReader, step: int) -> bool:
    return step - reader.newest_step > reader.max_silence


@kernel
def _revise_gap(reader: LoopReader, steps: list[StepMemory], end: int, loss: float) -> int:
    """Gives this loss to the steps from the newest message to `end`, as far back as a replay can reach.

    Returns the first of them that has changed or was not yet closed, or else `end`.
    """
    first_changed = end
    for step in range(int(max(reader.newest_step, reader.last_closed_step - reader.replay_window)) + 1, end):
        revised = _loss_to_use(reader, steps[step], loss)
        if revised != steps[step].loss or step > reader.last_closed_step:
            first_changed = min(first_changed, step)
        steps[step].loss = revised
    return first_changed


@kernel
def _loss_to_use(reader: LoopReader, step: StepMemory, loss: float) -> float:
    if loss == NO_SILENCE or not step.has_reference:
        return NO_SILENCE
    return loss if reader.uses_mixture else 0.0


@kernel
def _predict_loss(reader: LoopReader, steps: list[StepMemory], totals: list[LossTotals], step: int) -> float:
    """The probability that the message of a step after the newest one is lost, from the recent losses."""
    highest = int(reader.highest_sequence)
    messages = min(highest, LOSS_WINDOW)
    losses = int(totals[highest].losses - totals[highest - messages].losses)
    if step == reader.newest_step + 1:
        repeats = int(totals[highest].repeats - totals[min(highest - messages + 1, highest)].repeats)
        _start_predicting_bursts(reader, steps, fit_loss_chain(messages, losses, repeats, reader.expects_loss))
    if not reader.predicts_bursts:
        return share_lost(messages, losses)
    chain = LossChain(reader.after_loss, reader.after_delivery)
    loss, reader.in_burst = predict_loss(chain, reader.silence_probability, reader.in_burst)
    return loss


@kernel
def _start_predicting_bursts(reader: LoopReader, steps: list[StepMemory], chain: LossChain | None) -> None:
    reader.predicts_bursts = chain is not None
    if chain is not None:
        reader.after_loss, reader.after_delivery = chain
        oldest = steps[int(max(reader.newest_step - reader.replay_window, 0))]  # An estimator keeps no older message.
        reader.silence_probability = silence_probability(
            reader.newest_step - oldest.newest_step, reader.newest_sequence - oldest.newest_sequence
        )
        reader.in_burst = 0.0

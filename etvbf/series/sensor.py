"""The sensor's part of the compiled loop: it runs the trigger on a sample, and gives the evidence that results."""

import math
from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE, UNMEASURED_VARIANCE, Evidence
from etvbf.filters.stepping.step_model import SensorGeometry
from etvbf.models.cubature import wrapped_difference
from etvbf.models.model import pad_matrix
from etvbf.native.callback import call_back
from etvbf.native.compiler import kernel
from etvbf.native.linalg import filled_like, identity_like, outer, with_item
from etvbf.triggers.periodic import Periodic, is_due
from etvbf.triggers.running import RunningTrigger

PREDICTED, LAST_SENT, ZERO = range(3)
_REFERENCE_KINDS = {"predicted": PREDICTED, "last-sent": LAST_SENT, "zero": ZERO}
_is_due = kernel(is_due)


@dataclass
class LoopSensor:
    """One sensor and its trigger, as numbers that the compiled loop can read."""

    first_column: int  # where its values begin in a row of z
    size: int  # how many values it measures
    Y: Matrix
    spread: Matrix  # Y⁻¹
    unsent_kind: int  # the evidence when it does not send: SILENCE, or BLANK if its trigger has no Y
    max_silence: int  # After this many steps without a send, it must send.
    initial_silent_steps: int  # the value of `silent_steps` at the start of a series
    reference_kind: int  # PREDICTED, LAST_SENT or ZERO
    reference: Vector  # what the trigger compares the sample with
    has_reference: bool  # Without one it must send.
    every: float  # the steps between sends, if a periodic trigger's are not a whole number, or else 0
    first: int  # the step of its first send, from 0
    callback: float = 0.0  # the address of the callback that runs its trigger in Python, or 0
    silent_steps: int = 0  # the steps since its last send
    was_forced: bool = False  # whether it sent in the last step although its trigger did not fire


def build_loop_sensor(trigger: RunningTrigger, first_column: int, size: int, m: int, sends_first: bool) -> LoopSensor:
    """`m` is the most values that any sensor measures. With `sends_first`, the sensor must send its first sample."""
    every, first = (trigger.trigger.every, trigger.trigger.first) if isinstance(trigger.trigger, Periodic) else (0, 1)
    if every % 1:
        max_silence, initial_silent_steps = trigger.max_silence, 0
    elif every:
        # The loop treats a periodic trigger as one that never fires, so that only `max_silence` makes it send.
        max_silence, initial_silent_steps = int(every) - 1, int(every) - first
    else:
        max_silence = trigger.max_silence
        initial_silent_steps = max_silence if sends_first else 0
    Y = np.eye(size) if trigger.Y is None else trigger.Y
    return LoopSensor(
        first_column,
        size,
        Y=pad_matrix(Y, m, diagonal=0.0),
        spread=pad_matrix(np.linalg.inv(Y), m, diagonal=0.0),
        unsent_kind=SILENCE if trigger.has_informative_silences else BLANK,
        max_silence=max_silence,
        initial_silent_steps=initial_silent_steps,
        reference_kind=_REFERENCE_KINDS[trigger.reference],
        reference=np.zeros(m),
        has_reference=trigger.reference != "last-sent",
        every=float(every if every % 1 else 0),
        first=first - 1,
        silent_steps=initial_silent_steps,
    )


@kernel
def observe(
    sensor: LoopSensor,
    geometry: SensorGeometry,
    evidence: Evidence,
    samples: Matrix,
    series: int,
    k: int,
    threshold: float,
) -> None:
    """Sets the evidence that an estimator would get from this sensor at step k of a series, over a perfect link.

    A trigger with no callback fires if eᵀ Y e exceeds `threshold`, where e is the sample minus the reference.
    """
    lacks_reference = not sensor.has_reference
    if sensor.reference_kind == PREDICTED or lacks_reference:
        sensor.reference = geometry.expected
    reference = sensor.reference
    z = geometry.expected  # A missing value keeps its prediction, so that it does not move the estimate.
    is_missing = filled_like(z, 0.0)
    missing_count = 0
    for i in range(len(z)):
        if i < sensor.size:
            value = samples[series, k, int(sensor.first_column) + i]
            if math.isnan(value):
                is_missing = with_item(is_missing, i, 1.0)
                missing_count += 1
            else:
                z = with_item(z, i, value)
    if missing_count == sensor.size:
        evidence.kind = BLANK
        sensor.silent_steps += 1
        sensor.was_forced = False
        return

    # A silence could not say which values were missing, so a partly missing sample is always sent.
    must_send = missing_count > 0 or lacks_reference or sensor.silent_steps >= sensor.max_silence
    if sensor.every and _is_due(k - sensor.first, k - sensor.first - sensor.silent_steps - 1, sensor.every):
        must_send = True
    if sensor.callback:
        fires = call_back(sensor.callback, int(must_send)) > 0
    else:
        error = wrapped_difference(z, reference, geometry.angles)
        fires = not lacks_reference and float(error @ sensor.Y @ error) > threshold

    if fires or must_send:
        evidence.kind = MEASUREMENT
        evidence.value = z
        evidence.spread = UNMEASURED_VARIANCE * identity_like(sensor.Y) * outer(is_missing, is_missing)
        sensor.silent_steps = 0
        sensor.was_forced = not fires and sensor.unsent_kind == SILENCE
        if sensor.reference_kind == LAST_SENT:
            sensor.reference, sensor.has_reference = z, True
    else:
        evidence.kind = sensor.unsent_kind
        evidence.value = reference
        evidence.spread = sensor.spread
        sensor.silent_steps += 1
        sensor.was_forced = False

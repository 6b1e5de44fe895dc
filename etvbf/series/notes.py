"""What `estimate` keeps of each step, and the backward pass that `smooth` adds."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import Design
from etvbf.filters.gaussian import move, symmetric
from etvbf.filters.stepping import Stage, noise_reader
from etvbf.native.arrays import fetch, store
from etvbf.native.compiler import kernel
from etvbf.native.linalg import identity_like, inverse
from etvbf.series.loop import Desk

NOTHING_KNOWN = 1e6


class Sheet(NamedTuple):
    """Indexed by series, then step. The last three are empty unless the series is to be smoothed."""

    x: Matrix
    P: Matrix
    R: Matrix  # and then by sensor
    kinds: Matrix  # of each sensor's evidence
    fit: Matrix  # the log-likelihood of each whole series, up to a constant
    first: Matrix  # the step of each series' first value, if nothing at all is known before it; else −1
    # Given this step's state x, the one before is N(x_before + gain (x − x_prior), P_rest).
    x_prior: Matrix
    gain: Matrix
    P_rest: Matrix


@functools.cache
def note_for(design: Design, has_several_sensors: bool) -> Callable[..., None]:
    noise_of, process_noise = noise_reader(1 + has_several_sensors), design.process_noise
    assert process_noise is not None

    @kernel
    def note(stage: Stage, desk: Desk, fit: float, sheet: Sheet, series: int, k: int) -> None:
        row = series * sheet.x.shape[1] + k
        store(sheet.x, row, desk.state.x)
        store(sheet.P, row, desk.state.P)
        sheet.fit[series] += fit
        for i in range(len(desk.senders)):
            store(sheet.R, row * len(desk.senders) + i, noise_of(desk.state, i))
            sheet.kinds[series, k, i] = desk.evidence[i].kind
        if len(sheet.gain):
            # Q is what the filter believes after this step's evidence, which is how it learns of a manoeuvre.
            motion, P, Q = stage.motion, desk.P_before, process_noise(stage.tuning, desk.state)
            if k <= sheet.first[series]:  # The prior is only a stand-in, so these steps are traced back from the later.
                P = NOTHING_KNOWN * P
            x_prior, P_prior = move(motion, desk.x_before, P, Q)
            gain = P @ motion.F.T @ inverse(P_prior)
            kept = identity_like(P) - gain @ motion.F  # Joseph's form again
            store(sheet.x_prior, row, x_prior)
            store(sheet.gain, row, gain)
            store(sheet.P_rest, row, kept @ P @ kept.T + gain @ (motion.growth * Q + motion.bend) @ gain.T)

    return note


@dataclass
class Belief:
    x: Vector
    P: Matrix


def smooth_backwards(sheet: Sheet, like: Belief) -> None:
    """The Rauch–Tung–Striebel pass, in place."""
    steps = sheet.x.shape[1]
    for series in range(len(sheet.x)):
        last = (series + 1) * steps - 1
        x, P = fetch(sheet.x, last, like.x), fetch(sheet.P, last, like.P)
        for row in range(last, last + 1 - steps, -1):
            gain = fetch(sheet.gain, row, P)
            x = fetch(sheet.x, row - 1, x) + gain @ (x - fetch(sheet.x_prior, row, x))
            P = symmetric(fetch(sheet.P_rest, row, P) + gain @ P @ gain.T)
            store(sheet.x, row - 1, x)
            store(sheet.P, row - 1, P)

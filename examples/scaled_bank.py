"""ETVBF with a bank of process noises that grows and shrinks with the size of recent innovations."""

import copy
from dataclasses import dataclass

from estimator_node.toolkit import BLANK, ETVBF, Design, EtvbfState, inverse, kernel, move, total

etvbf_step, etvbf_noise = ETVBF.step, ETVBF.process_noise  # A kernel calls others by plain names.


@dataclass
class State(EtvbfState):
    scaled: object  # a copy of ETVBF's tuning, kept in the state because its bank changes
    gain: float
    scale: float = 1.0


def start(model, settings, gain=0.1):
    tuning, state = ETVBF.start(model, settings)
    return tuning, State(**vars(state), scaled=copy.deepcopy(tuning), gain=gain)


@kernel
def step(tuning, state, motion, observations):
    seen, (x, P) = observations[0], move(motion, state.x, state.P, etvbf_noise(state.scaled, state))
    if seen.kind != BLANK:
        S = seen.H @ P @ seen.H.T + state.R
        precision = inverse(S + seen.spread)
        d = precision @ (seen.value - seen.H @ x)
        # The normalised innovation squared per value, minus 1. In a silence, this is its expected value.
        excess = (d @ S @ d - total(S * precision)) / len(d)
        state.scale = min(max(state.scale * (1.0 + state.gain * excess), 1e-3), 1e6)
        for j in range(len(tuning.Q)):
            state.scaled.Q[j] = state.scale * tuning.Q[j]
    return etvbf_step(state.scaled, state, motion, observations)


SCALED = Design(start, step, process_noise=kernel(lambda _, state: etvbf_noise(state.scaled, state)))

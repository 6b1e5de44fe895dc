"""A filter whose constants depend on x0: it never strays from its first guess."""

from dataclasses import dataclass

import numpy as np

from estimator_node.toolkit import Design, Estimate, kernel


@dataclass
class Tuning:
    anchor: np.ndarray


def start(model, settings):
    return Tuning(model.x0), Estimate(model.x0, model.P0, np.eye(2), iterations=0)


@kernel
def step(tuning, state, evidence):
    state.x = tuning.anchor


ANCHORED = Design(start, step)

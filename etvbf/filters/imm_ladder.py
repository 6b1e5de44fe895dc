"""A ladder of noise levels, a decade apart, and the Markov chain that moves between its rungs."""

from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.native.compiler import kernel
from etvbf.native.linalg import identity_like, outer

RUNGS = 8
TOP = RUNGS - 1


@dataclass
class Ladder:
    levels: Matrix  # one covariance a rung, stacked from low to high
    closeness: Matrix  # how readily the chain moves from one rung to another
    restlessness: float  # the chance that the rung is drawn anew in a step
    prior_use: float  # the steps that every rung is credited with, so that none dies out


def ladder(lowest: Matrix, *, restlessness: float, falloff: float, prior_use: float) -> Ladder:
    rungs = np.arange(RUNGS)
    closeness = falloff ** np.abs(rungs[:, None] - rungs)
    return Ladder(np.multiply.outer(10.0**rungs, lowest), closeness, restlessness, prior_use)


@kernel
def transitions(ladder: Ladder, use: Vector) -> Matrix:
    """Entry (to, from) is the chance of that move. A new draw favours rungs that are near and much used."""
    appeal = use + ladder.prior_use
    moves = ladder.closeness * outer(appeal, ladder.restlessness / (appeal @ ladder.closeness))
    return moves + (1.0 - ladder.restlessness) * identity_like(moves)

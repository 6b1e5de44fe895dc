"""Each use of chance has its own stream, so changing one setting leaves the other draws as they were."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    TRAJECTORY = 0
    NOISE = 1
    TRIGGER = 2
    UPLINK = 3
    DOWNLINK = 4


def seed_for(seed: int, trial: int, stream: Stream) -> np.random.SeedSequence:
    """A fleet's sensor number i draws as trial i."""
    return np.random.SeedSequence(seed, spawn_key=(trial, int(stream)))


def generator(seed: int, trial: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng(seed_for(seed, trial, stream))

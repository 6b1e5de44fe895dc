"""Random number streams. Each purpose has its own, so changing one setting leaves the other draws as they were."""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    TRAJECTORY = 0
    NOISE = 1
    TRIGGER = 2
    UPLINK = 3
    DOWNLINK = 4
    UPLINK_STATE = 5  # the Gilbert–Elliott chain
    DOWNLINK_STATE = 6
    RANDOM_ACCESS = 7  # the wait before each transmission under ALOHA
    START_TIME = 8
    BACKOFF = 9
    Q_OUTLIERS = 10
    R_OUTLIERS = 11


def seed_for(seed: int, trial: int, stream: Stream) -> np.random.SeedSequence:
    """With N sensors, sensor i of trial t gets the numbers of trial t N + i."""
    return np.random.SeedSequence(seed, spawn_key=(trial, int(stream)))


def generator(seed: int, trial: int, stream: Stream) -> np.random.Generator:
    return np.random.default_rng(seed_for(seed, trial, stream))


def uniform_numbers(seed: int, trial: int, stream: Stream) -> Iterator[float]:
    """An endless supply of numbers from 0 to 1. They are drawn in blocks, which is much faster than one by one."""
    rng = generator(seed, trial, stream)
    while True:
        yield from rng.random(64).tolist()

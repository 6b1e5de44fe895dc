"""The rate budget, which keeps the fraction of samples that are sent at `trigger.rate`.

It scales the Y of the trigger. The scale is stored as its logarithm, called the level. A higher level sends more.

Within its limits, the level is LEVELS_PER_SEND times the shortfall of sends. It starts at 0, so a short run whose Y
starts far from the right one misses its rate. Both nodes apply this rule, so it is part of the protocol.
"""

from etvbf.limits import MAX_LEVEL

# The trigger's effective matrix is Y · 2^(level / LEVELS_PER_OCTAVE).
LEVELS_PER_OCTAVE = 16
# Each send lowers the level by this much, and each sample raises it by this much times the rate.
LEVELS_PER_SEND = 10


def scale_at(level: int) -> float:
    return float(2.0 ** (level / LEVELS_PER_OCTAVE))


def level_after(level: float, rate: float | None, samples: int, sends: int = 0) -> float:
    """Returns the level after more samples and sends. This is integral control on the shortfall of sends."""
    if rate is None:
        return 0.0
    return min(max(level + LEVELS_PER_SEND * (rate * samples - sends), -MAX_LEVEL), MAX_LEVEL)

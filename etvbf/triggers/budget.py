"""The rate budget, which holds the share of samples sent by widening or narrowing any trigger that has a Y."""

from etvbf.limits import MAX_LEVEL

# Under a rate budget the trigger in force is Y · 2^(level / LEVELS_PER_OCTAVE).
LEVELS_PER_OCTAVE = 16
# Each send lowers the level by this much, and each sample raises it by this times the budget.
LEVELS_PER_SEND = 10


def scale_at(level: int) -> float:
    return float(2.0 ** (level / LEVELS_PER_OCTAVE))


def level_after(level: float, rate: float | None, samples: int, sends: int = 0) -> float:
    """Integral control: the level moves in step with how far the sends are behind the budget."""
    if rate is None:
        return 0.0
    return min(max(level + LEVELS_PER_SEND * (rate * samples - sends), -MAX_LEVEL), MAX_LEVEL)

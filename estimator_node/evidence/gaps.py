"""What a gap says: the steps between two messages that arrived, and the losses that their sequence numbers show.

These are functions of plain numbers, so that the compiled loop for many trials can call them too.
"""

from typing import NamedTuple


class Gap(NamedTuple):
    steps: int
    lost: int  # messages
    follows_reconnect: bool  # True if the sensor lost the estimator in the gap, and greeted again


def is_outage(gap: Gap, max_silence: int) -> bool:
    return gap.lost > 0 and (gap.steps > max_silence or gap.follows_reconnect)


def served_in(gap: Gap, max_silence: int, counts_only_lost: bool, missed: int = 0) -> tuple[int, int, int]:
    """The steps of the gap that are outside an outage, their samples, and their lost messages.

    `missed` steps are known to have had no sample. With `counts_only_lost`, only a lost message shows a sample.
    """
    if is_outage(gap, max_silence):
        return 0, 0, 0
    return gap.steps, gap.lost if counts_only_lost else max(gap.steps - missed, gap.lost), gap.lost


def unheard_steps(gap: Gap) -> int:
    """A step is *unheard* if a message around it was lost. It may have been a silence, but nothing confirms that."""
    return gap.steps if gap.lost > 0 else 0


def loss_probability_in(gap: Gap, max_silence: int, loss_changes_reference: bool) -> float | None:
    """For each step of the gap, the probability that its message was lost. None means that the steps are blanks."""
    if is_outage(gap, max_silence) or (gap.lost > 0 and loss_changes_reference):
        return None
    return gap.lost / gap.steps

"""The interface between a sensor and the source of its samples."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from msgspec import Struct

from common.station_model import StationModel
from etvbf.models.model import Model


class SourceSample(Struct, frozen=True, gc=False):
    """What a source gives for one step."""

    z: list[float] | None  # the measurement, or None if the step has none
    truth: Sequence[float] | None  # the true state, with NaN for what is not known
    accuracy: float | None = None  # the receiver's stated 68% error radius, in metres
    matrices: Sequence[float] = ()  # the step's F and then its H, row after row; each only if it varies


NOTHING = SourceSample(None, None)


class Source(ABC):
    """Gives one sample for each step, counted from 1.

    Samples are in a local frame, which may be shifted. Adding `offset` to a state converts it to the user's
    coordinates.
    """

    model: Model  # includes the prior from which the estimator starts
    period: float  # seconds per step
    last_step: int | None  # None while it is not known
    offset: list[float] | None = None
    origin: tuple[float, float] | None = None  # the latitude and longitude of (0, 0), for a track in degrees
    start_time: float | None = None  # the Unix time of step 1, if it is known
    station_model: StationModel | None = None  # set only if the sensor is a station
    receiver_bias: float | None = None  # the RMS of the error that persists between samples, in metres, if it is known
    has_successor = False  # True once it is known that `successor` will give a source
    has_diverged = False  # True if a controlled plant's state passed its limit at `last_step`

    @abstractmethod
    def sample(self, step: int) -> SourceSample:
        """Return the step's sample. Call it once for each step, in order. The steps of a known gap may be omitted."""

    def apply(self, u: Sequence[float]) -> None:
        """Give a controlled plant the input that acts until its next sample."""
        raise NotImplementedError

    def gap_length(self, step: int) -> int:
        """Return how many consecutive steps, starting at this one, are known to have no measurement."""
        return 0

    def due_time(self, step: int, scheduled: float) -> float:
        """Return the monotonic time at which to take the step. Only a live source departs from the `scheduled` time."""
        return scheduled

    def successor(self) -> "Source | None":
        """After the last step, return the source of the next session. Only a live track that was misdated has one."""
        return None

    def skipped(self) -> dict[str, int]:
        """Return the number of records that were read but not used, by reason."""
        return {}

    def notes(self) -> list[str]:
        """Return sentences that tell the user what was corrected or guessed. A live source adds more as it reads."""
        return []

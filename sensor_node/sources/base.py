"""What the sensor needs from wherever its samples come from."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from msgspec import Struct

from common.viewpoint import Viewpoint
from etvbf.models.model import Model


class Sample(Struct, frozen=True, gc=False):
    z: list[float] | None  # None where there is no fix
    truth: Sequence[float] | None  # the true state, with NaN for what is not known
    accuracy: float | None = None  # as the receiver states it: metres that hold the true position 68% of the time


NOTHING = Sample(None, None)


class Source(ABC):
    """Samples are in a local frame. Adding `offset` to a state gives the user's own coordinates."""

    model: Model  # with the prior that the estimator is to start from
    period: float
    last_step: int | None  # None while it is not known
    offset: list[float] | None = None
    origin: tuple[float, float] | None = None  # latitude and longitude, for a track in degrees
    start_time: float | None = None
    viewpoint: Viewpoint | None = None  # of a station
    shared_error: float | None = None  # if it is known better than the estimator's default

    @abstractmethod
    def sample(self, step: int) -> Sample:
        """Called once for each step, in order. The steps of a known pause may be left out."""

    def pause(self, step: int) -> int:
        """How many steps from this one on are known to have no sample."""
        return 0

    def due(self, step: int, scheduled: float) -> float:
        """When to take the step. Only a live receiver sets its own pace."""
        return scheduled

    def skipped(self) -> dict[str, int]:
        """What was read and not used, by reason."""
        return {}

    def notes(self) -> list[str]:
        """What was mended or chosen in reading, in sentences for the user. A live source adds to them as it goes."""
        return []

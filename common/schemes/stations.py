"""The feedback modes as a station uses them. They differ only in how a reference is made, and in wrapping angles."""

from collections.abc import Callable

from common.schemes import every_step, on_change
from common.schemes.base import Agreed, AtEstimator, AtSensor
from common.schemes.rolling import SeenAfter
from common.settings.keys import Scenario
from common.viewpoint import Viewpoint
from common.wire.messages import Reference, Session
from etvbf.arrays import Matrix, Vector


class _AtStation(AtSensor):
    def __init__(self, session: Session, scenario: Scenario) -> None:
        super().__init__(session, scenario)
        self._viewpoint = Viewpoint.of(session, scenario)
        self.seen_after: SeenAfter | None = self._viewpoint.seen_after

    def reference(self, step: int, z: list[float] | None) -> Agreed | None:
        agreed = super().reference(step, z)
        return Agreed(self._viewpoint.station.nearest(agreed.value, z), agreed.level) if agreed and z else agreed


class Listener(_AtStation, every_step.Listener):
    pass


class Asker(_AtStation, on_change.Asker):
    pass


class Predictor(every_step.Predictor):
    def __init__(
        self, session: Session, x: Vector, outbox: list[Reference], expected_at: Callable[[int], list[float]]
    ) -> None:
        super().__init__(session, x, outbox)
        self._expected_at = expected_at

    def _expected(self, step: int, view: Matrix) -> list[float]:
        return self._expected_at(step)


AT_SENSOR: dict[str, type[AtSensor]] = {"every-step": Listener, "on-change": Asker}


def at_estimator(
    session: Session,
    x: Vector,
    outbox: list[Reference],
    viewpoint: Viewpoint,
    expected_at: Callable[[int], list[float]],
) -> AtEstimator:
    """`expected_at` gives the filter's own prediction of the station's sample at a step."""
    if session.feedback == "every-step":
        return Predictor(session, x, outbox, expected_at)
    return on_change.Answerer(session, x, outbox, viewpoint.seen_after)

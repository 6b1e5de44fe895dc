"""The interface through which the estimator reports all that happens."""

from common.wire.backfill import KeptSample
from common.wire.messages import Session
from estimator_node.evidence.delivery import StepRange
from estimator_node.fusion.estimate import StepEstimate
from estimator_node.fusion.target import Target
from estimator_node.sessions.handler import SessionHandler


class Recorder:
    """A subclass overrides only the methods for the events that it needs."""

    def on_open(self, handler: SessionHandler) -> None:
        """A session has begun."""

    def on_estimate(self, target: Target, estimate: StepEstimate, now: float) -> None:
        """A target has published a step."""

    def on_backfill(self, handler: SessionHandler, samples: list[KeptSample]) -> None:
        """Samples from an outage have been delivered."""

    def on_late(self, handler: SessionHandler, step: int, now: float) -> None:
        """A measurement has arrived after its step was published."""

    def on_rejected(self, session: Session, step: int) -> None:
        """A measurement has arrived after its session had ended."""

    def on_stale(self, handler: SessionHandler, cause: str) -> None:
        """A sensor has lost its connection, or has been silent for longer than it may be."""
        self.on_trouble(handler.session.name, cause)

    def on_unheard(self, handler: SessionHandler, steps: StepRange) -> None:
        """The sensor sent one or more messages during these steps, and all of them were lost."""

    def on_close(self, handler: SessionHandler, how: str) -> None:
        """A session has ended."""

    def on_trouble(self, name: str, problem: str) -> None:
        """A sensor or peer of this name has a problem that the user should know of."""

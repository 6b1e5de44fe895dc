"""Steps a filter whose matrices vary, so that a replayed step gets the same matrices as it did the first time."""

from etvbf.filters.running import RunningFilter


class StepCountingFilter:
    """A snapshot includes the step number, so that rewinding the filter rewinds that too."""

    def __init__(self, running: RunningFilter, first_step: int) -> None:
        self._running, self._next_step = running, first_step

    def advance(self, evidence: bytes) -> None:
        self._running.advance_step(self._next_step, evidence)
        self._next_step += 1

    def snapshot(self) -> tuple[int, bytes]:
        return self._next_step, self._running.snapshot()

    def restore(self, snapshot: tuple[int, bytes]) -> None:
        self._next_step, state = snapshot
        self._running.restore(state)

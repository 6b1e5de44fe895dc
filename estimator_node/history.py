"""The evidence of the last steps, and enough of the filter's past states to go back to any of them."""

from typing import Any, Protocol

STRIDE = 8  # steps between states. A state is large and a step is quick, so those between are worked out again.


class Rewindable(Protocol):
    @property
    def advance(self) -> Any: ...
    def snapshot(self) -> Any: ...
    def restore(self, snapshot: Any) -> None: ...


class History:
    """Holds at least the last `window` steps."""

    def __init__(self, running: Rewindable, first_step: int, window: int, stride: int = STRIDE) -> None:
        self._stride = stride
        self._running, self._first, self._window = running, first_step, window
        self._evidence: list[Any] = []
        self._states: list[Any] = []  # each from just before its step

    def evidence(self, step: int) -> Any:
        return self._evidence[step - self._first]

    def advance(self, evidence: Any) -> None:
        if not len(self._evidence) % self._stride:
            if len(self._evidence) >= self._window + self._stride:
                del self._evidence[: self._stride], self._states[0]
                self._first += self._stride
            self._states.append(self._running.snapshot())
        self._evidence.append(evidence)
        self._running.advance(evidence)

    def rewind(self, step: int) -> None:
        """To just before this step, which must then be taken again with all that followed it."""
        state, since = divmod(step - self._first, self._stride)
        again = self._evidence[state * self._stride : state * self._stride + since]
        self._running.restore(self._states[state])
        del self._evidence[state * self._stride :], self._states[state:]
        for evidence in again:
            self.advance(evidence)

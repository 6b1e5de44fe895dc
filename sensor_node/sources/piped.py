"""A track on standard input. A live receiver sets the pace; a piped file is replayed like any other."""

import logging
import os
import queue
import select
import sys
import threading
import time
from collections.abc import Callable
from typing import BinaryIO, NamedTuple, cast

from common.settings.keys import Scenario
from etvbf.errors import InputError
from etvbf.tracks.stream import TrackStream
from sensor_node.sources.base import NOTHING, Sample
from sensor_node.sources.recorded import TrackSource

log = logging.getLogger("etvbf")

READ_AHEAD = 256
# A fix is given up on this many periods after it was due: before the estimator takes the step for a silence.
PATIENCE = 0.4


class Arrival(NamedTuple):
    step: int
    sample: Sample
    time: float


class _Input:
    """Standard input, unbuffered. It notes whether it has had to wait, which a file never makes it do."""

    started = has_waited = False

    def read(self, size: int) -> bytes:
        if self.started and not select.select([sys.stdin], [], [], 0.02)[0]:
            self.has_waited = True
        data = os.read(sys.stdin.fileno(), size)
        self.started = True
        return data


class PipedTrack(TrackSource):
    def __init__(self, scenario: Scenario, wake: Callable[[], None]) -> None:
        self._input = _Input()
        self._stream = TrackStream(cast(BinaryIO, self._input), scenario.track)
        super().__init__(scenario, self._stream.period, self._stream.first)
        self.origin, self.start_time = self._stream.origin, self._stream.start_time
        self.last_step = scenario.steps
        self._queue: queue.Queue[Arrival | Exception | None] = queue.Queue(READ_AHEAD)
        self._head: Arrival | None = None
        self._newest = Arrival(0, NOTHING, time.monotonic())
        self._overdue = 0
        threading.Thread(target=self._read, args=(wake,), daemon=True).start()

    def _read(self, wake: Callable[[], None]) -> None:
        told = 0
        try:
            for step, position, truth, accuracy in self._stream:
                if self._input.has_waited:  # A live run may last for days, so its notes cannot wait for its end.
                    for note in self._stream.notes[told:]:
                        log.warning("%s", note)
                    told = len(self._stream.notes)
                self._queue.put(Arrival(step, self._local(position, truth, accuracy), time.monotonic()))
                wake()
            self._queue.put(None)
        except (InputError, OSError) as error:
            self._queue.put(error)
        wake()

    def _peek(self, step: int) -> Arrival | None:
        """The oldest fix that is not yet behind `step`."""
        while self._head is None and not self._queue.empty():
            item = self._queue.get()
            if isinstance(item, Exception):
                raise item
            if item is None:
                self.last_step = step - 1
            elif item.step < step:
                self._newest, self._overdue = item, self._overdue + 1
            else:
                self._newest = self._head = item
        return self._head

    def due(self, step: int, scheduled: float) -> float:
        head = self._peek(step)
        if self.last_step is not None and step > self.last_step:
            return 0.0
        if head is None:
            return max(scheduled, self._newest.time + (step - self._newest.step + PATIENCE) * self.period)
        is_live = self._input.has_waited and self._queue.qsize() < READ_AHEAD // 4
        return min(scheduled, head.time) if is_live else scheduled

    def sample(self, step: int) -> Sample:
        head = self._peek(step)
        if head is None or head.step != step:
            return NOTHING
        self._head = None
        return head.sample

    def pause(self, step: int) -> int:
        head = self._peek(step)
        return max(head.step - step, 0) if head else 0

    def skipped(self) -> dict[str, int]:
        return self._stream.skipped | ({"came after its step": self._overdue} if self._overdue else {})

    def notes(self) -> list[str]:
        return list(self._stream.notes)

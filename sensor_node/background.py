"""The one background thread that drives the sensors of all the `Reporter` objects in a process."""

import functools
import logging
import math
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from common.process import Waker
from common.settings.keys import Scenario
from common.system import MAX_POLLED_SOCKETS, after_fork
from common.wire.transports import SensorKeys
from etvbf.errors import InputError
from sensor_node.driver import LoopContext, SensorDriver
from sensor_node.loop import SensorLoop
from sensor_node.sensor import Sensor
from sensor_node.session import describe, new_session_id
from sensor_node.sources.pushed import PushedTrack, ReportedFix, infer_period
from sensor_node.states import CONNECTED, DONE

log = logging.getLogger("etvbf")

MAX_REPORTERS = min(20_000, MAX_POLLED_SOCKETS)
SOCKETS_PER_REPORTER = 4  # its ZeroMQ socket, two that monitor it if it has keys, and one that may still be closing
RETRY_SECONDS = 30.0  # after a refusal or another failure


class BackgroundThread:
    def __init__(self) -> None:
        self._waker = Waker()
        self._tasks = queue.SimpleQueue[Callable[[SensorLoop], None]]()
        self._loop = SensorLoop(SOCKETS_PER_REPORTER * MAX_REPORTERS, self._waker)
        threading.Thread(target=self._run, name="etvbf reporters", daemon=True).start()

    def call_soon(self, task: Callable[[SensorLoop], None]) -> None:
        """Has the thread run the task. Any thread may call this."""
        self._tasks.put(task)
        self._waker.wake()

    def _run(self) -> None:
        while True:
            self._loop.run_once(longest_wait=3600.0)
            for _ in range(self._tasks.qsize()):
                self._tasks.get()(self._loop)


_shared_thread, _starting = functools.cache(BackgroundThread), threading.Lock()
after_fork(_shared_thread.cache_clear)  # A forked child does not inherit the thread.


def background_thread() -> BackgroundThread:
    with _starting:
        return _shared_thread()


class ReporterTotals(NamedTuple):
    decisions: Counter[str]
    skipped: Counter[str]
    wire_bytes: int = 0


class _GuardedDriver(SensorDriver):
    """Catches a fault in its own sensor, such as in a user's trigger, because all sensors share the thread."""

    after_serve: Callable[[], None]

    def serve(self, context: LoopContext) -> float:
        try:
            return super().serve(context)
        except Exception as error:
            self.sensor.abort(f"{type(error).__name__}: {error}")
            self.close_socket(context)
            return math.inf
        finally:
            self.after_serve()


class Feed:
    """Runs one reporter's sessions, one after another. A new one starts after a failure.

    Other threads may add to `inbox`, call `notify` and `close`, and read the public attributes. All else runs on the
    background thread.
    """

    def __init__(self, scenario: Scenario, address: str, name: str, keys: SensorKeys | None) -> None:
        self.inbox: deque[ReportedFix] = deque()
        self.totals = self._earlier_totals = ReporterTotals(Counter(), Counter())
        self.is_connected = False
        self.failure: str | None = None
        self.has_ended = threading.Event()
        self._scenario, self._address, self._name, self._keys = scenario, address, name, keys
        self._thread = background_thread()
        self._session: tuple[PushedTrack, SensorDriver] | None = None
        self._is_notified = self._is_closing = self._is_abandoned = False
        self._retry_at = -math.inf

    def notify(self) -> None:
        """Tells the background thread that `inbox` has a new fix."""
        if not self._is_notified:
            self._is_notified = True
            self._thread.call_soon(self._process)

    def close(self, timeout: float) -> None:
        self._is_closing = True
        self._thread.call_soon(self._process)
        if not self.has_ended.wait(timeout):
            self._thread.call_soon(self._abandon)
            self.has_ended.wait(timeout=1.0)

    def new_sensor(self, source: PushedTrack) -> Sensor:
        session = describe(self._scenario, source, self._name, speed=1.0, session_id=new_session_id())
        # A reporter writes no log, so it records nothing about its steps.
        return Sensor(
            self._scenario, source, session, record=lambda step: None, timeout=math.inf, now=time.perf_counter()
        )

    def _process(self, loop: SensorLoop) -> None:
        self._is_notified = False
        if not self._session and self.inbox and not self._is_abandoned and time.perf_counter() >= self._retry_at:
            try:
                self._start_session(loop)
            except Exception as error:
                self._fail(str(error))
        if self._session:
            source, driver = self._session
            loop.serve(driver)
            if self._is_closing and source.is_drained and driver.sensor.state is CONNECTED:
                # Say bye at once. After `source.finish()`, the sensor would wait a quarter of a step before its bye.
                loop.stop(driver)
            elif self._is_closing:
                source.finish()
                loop.serve(driver)
        elif self._is_closing:
            self.has_ended.set()

    def _start_session(self, loop: SensorLoop) -> None:
        """Does nothing until the period is known."""
        if len(loop.running) >= MAX_REPORTERS:
            raise InputError(f"one process runs at most {MAX_REPORTERS:,} reporters on this system")
        if period := self._scenario.track.period or infer_period(self.inbox, must_choose=self._is_closing):
            source = PushedTrack(self._scenario, period, self.inbox)
            driver = _GuardedDriver(self.new_sensor(source), self._address, self._keys, is_monitored=bool(self._keys))
            driver.after_serve = self._update_totals
            self._session = source, driver
            loop.add(driver)

    def _update_totals(self) -> None:
        assert self._session
        source, driver = self._session
        sensor, earlier = driver.sensor, self._earlier_totals
        self.totals = ReporterTotals(
            earlier.decisions + sensor.decisions,
            earlier.skipped + Counter(source.skipped()),
            earlier.wire_bytes + driver.uplink.wire_bytes,
        )
        self.is_connected = sensor.state is CONNECTED
        if self.is_connected:
            self.failure = None
        elif driver.refusal and sensor.state is not DONE:
            self.failure = driver.refusal
        elif sensor.state is DONE:
            self._earlier_totals, self._session = self.totals, None
            if driver.failure:
                self._fail(driver.failure)
            self._thread.call_soon(self._process)

    def _abandon(self, loop: SensorLoop) -> None:
        self._is_abandoned = True
        if self._session:
            _, driver = self._session
            loop.stop(driver)  # It sends one bye, if it is connected.
            reason = driver.refusal or driver.sensor.deferral_reason
            failure = reason or f"closed before the estimator at {self._address} had answered"
            self._fail(failure)
            driver.sensor.abort(failure)
            loop.serve(driver)

    def _fail(self, failure: str) -> None:
        if failure != self.failure:
            log.warning("%s: %s", self._name, failure)
        self.failure, self._retry_at = failure, time.perf_counter() + RETRY_SECONDS

"""`Reporter`, the public class with which a user's own program acts as a sensor.

This module checks the arguments and counts the fixes. A background thread does the sending.
"""

import logging
import math
import numbers
import os
import threading
from collections import Counter, deque
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from common.settings.checks import key_notes
from common.settings.files import read_values, resolve
from common.settings.rules import REPORTER, SENSOR
from common.wire.sockets import checked_address
from common.wire.transports import sensor_keys
from etvbf.errors import InputError
from etvbf.limits import MAX_SECONDS
from sensor_node.background import Feed
from sensor_node.driver import scenario_for_address
from sensor_node.sources.pushed import FixIntake, PushedTrack, ReportedFix
from sensor_node.status import SampleCounts

log = logging.getLogger("etvbf")

MAX_WAITING = 10_000  # fixes that may queue up before the estimator first answers
FilePath = str | os.PathLike[str]


class Reporter:
    """Sends a vehicle's positions to an estimator, but only those that the scenario's trigger selects.

    Call `report` with each fix as it is made, and `close` at the end, or use a `with` block. One background thread does
    the work of all the reporters in a process, so `report` never waits, and a bad link never raises an error.

    Args:
        address: The estimator's address, such as "udp://127.0.0.1:5555" or "tcp://127.0.0.1:5555".
        name: The vehicle's name in the estimator's output.
        scenario: The name of a built-in scenario, or the path of a TOML file. Give the estimator the same one.
            The default, "paper", is not tuned for real fixes; "city" is.
        period: The seconds between fixes. It replaces the scenario's `track.period`. If neither is set, sending
            starts once the period can be inferred: after three evenly spaced fixes, or else nine.
        key: This sensor's secret key file from `etvbf keygen`. Over ZeroMQ it is NAME.key_secret, which authenticates
            and encrypts the link. Over UDP it is NAME.psk, from `etvbf keygen --udp`, which only authenticates it.
        estimator_key: The estimator's public key file. It is needed with `key` over ZeroMQ.

    Raises:
        etvbf.errors.InputError: An argument or the scenario is invalid. This is a kind of ValueError.

    Example:
        with Reporter("udp://127.0.0.1:5555", "bus-7", "city", period=1) as bus:
            for second in range(3):
                bus.report(35.17, 136.88 + second / 10_000, time.time())
                time.sleep(1)
        print(bus.summary())
    """

    def __init__(
        self,
        address: str,
        name: str,
        scenario: FilePath | None = None,
        *,
        period: float | None = None,
        key: FilePath | None = None,
        estimator_key: FilePath | None = None,
    ) -> None:
        for label, text in (("address", address), ("name", name)):
            if not isinstance(text, str):
                raise InputError(f"{label}: expected text, got {text!r}")
        if not isinstance(scenario, str | os.PathLike | None):
            raise InputError(f"scenario: expected a built-in name or the path of a TOML file, got {scenario!r}")
        key_path, estimator_key_path = (None if path is None else Path(path) for path in (key, estimator_key))
        keys = sensor_keys(key_path, estimator_key_path, checked_address(address, is_bind=False))
        values = read_values(os.fspath(scenario or "paper"), track="-")
        if period is not None:
            values["track.period"] = _check_number("period", period, 0.001, 3600, "seconds")
        settings = scenario_for_address(resolve(values, REPORTER), address)
        for note in key_notes(values, SENSOR, settings):
            logging.getLogger("etvbf").warning("note: %s", note)
        self._feed = Feed(settings, address, name, keys)
        # Build a sensor from a dummy fix, and discard it. A bad name or scenario then raises here, and
        # the slow imports of first use do not hold up the thread that all reporters share.
        dummy_fix = ReportedFix(time=0.0, latitude=0.0, longitude=0.0, accuracy=math.nan, arrived_at=0.0)
        self._feed.new_sensor(PushedTrack(settings, settings.track.period or 1.0, deque([dummy_fix])))
        self._name = name
        self._process_id = os.getpid()
        self._lock = threading.Lock()  # guards the fields below
        self._intake = FixIntake(settings.track, self._feed.inbox)
        self._reported = 0
        self._dropped = Counter[str]()
        self._is_closed = False

    def report(self, latitude: float, longitude: float, time: float | datetime, accuracy: float | None = None) -> None:
        """Queue a fix for sending, and return at once. Any thread may call this.

        Args:
            latitude: Degrees north, in WGS 84.
            longitude: Degrees east, in WGS 84.
            time: When the fix was made, as Unix seconds or as a datetime with a time zone.
            accuracy: The radius in metres that contains the true position 68% of the time, as phones state it.
                None, NaN or 0 means unknown.

        Raises:
            etvbf.errors.InputError: A value is invalid, or the reporter is closed.
        """
        if isinstance(time, datetime) and time.utcoffset() is None:
            raise InputError("time: this datetime has no time zone; give it one, or give Unix seconds")
        seconds = time.timestamp() if isinstance(time, datetime) else time
        seconds = _check_number("time", seconds, 0, MAX_SECONDS, "Unix seconds")
        latitude = _check_number("latitude", latitude, -90, 90, "degrees")
        longitude = _check_number("longitude", longitude, -180, 180, "degrees")
        accuracy = _check_accuracy(accuracy)
        if os.getpid() != self._process_id:
            raise InputError("a reporter does not survive a fork; make it in the process that uses it")
        with self._lock:
            if self._is_closed:
                raise InputError("this reporter is closed")
            self._reported += 1
            if len(self._feed.inbox) >= MAX_WAITING:
                self._dropped["too many waiting"] += 1
                return
            earlier_notes = len(self._intake.notes)
            self._intake.add(seconds, latitude, longitude, accuracy)
            new_notes = self._intake.notes[earlier_notes:]
        for note in new_notes:
            log.warning("%s: %s", self._name, note)
        self._feed.notify()

    def summary(self) -> dict[str, Any]:
        """Return a dict that says what became of the fixes so far, and how the link is doing.

        Each fix is counted in `reported`, and in exactly one of the next five keys.

        Keys:
            reported: Fixes that were given to `report`.
            sent: Fixes that were sent to the estimator.
            silent: Fixes that the trigger chose not to send.
            unsent: Fixes that could not be sent, because the estimator was out of reach.
            waiting: Fixes that have not been handled yet, or whose time waits for later fixes to confirm it.
            dropped: A dict of the fixes that were not used, by reason.
            uplink_wire_bytes: Bytes sent, including the headers of the network's protocols.
            connected: True while the estimator is serving this reporter.
            failure: The latest failure in words, or None.
        """
        feed = self._feed
        decisions, skipped, wire_bytes = feed.totals
        sent, samples, unsent = SampleCounts.of([decisions])
        with self._lock:
            reported = self._reported
            dropped = self._dropped + Counter(self._intake.skipped) + skipped
        waiting = reported - samples - dropped.total()
        if feed.has_ended.is_set() and waiting:
            dropped["closed first"] = waiting
            waiting = 0
        return {
            "reported": reported,
            "sent": sent,
            "silent": decisions["silent"],
            "unsent": unsent,
            "waiting": waiting,
            "dropped": dict(dropped),
            "uplink_wire_bytes": wire_bytes,
            "connected": feed.is_connected,
            "failure": feed.failure,
        }

    def close(self, timeout: float = 10.0) -> None:
        """Send the fixes that are waiting, and end the session. Give up after `timeout` seconds."""
        timeout = _check_number("timeout", timeout, 0, 1e6, "seconds")
        with self._lock:
            self._is_closed = True
            self._intake.flush()
        if os.getpid() == self._process_id:
            self._feed.close(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _check_accuracy(accuracy: float | None) -> float:
    """Return the accuracy in metres, or NaN for None, NaN and 0, which all mean unknown."""
    if accuracy is None or (isinstance(accuracy, numbers.Real) and math.isnan(accuracy)):
        return math.nan
    return _check_number("accuracy", accuracy, 0, 1e7, "metres") or math.nan


def _check_number(name: str, value: Any, minimum: float, maximum: float, unit: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not minimum <= float(value) <= maximum:
        raise InputError(f"{name}: expected {unit} from {minimum:g} to {maximum:g}, got {value!r}")
    return float(value)

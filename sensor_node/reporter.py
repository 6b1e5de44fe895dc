"""A sensor inside a user's own program."""

import math
import numbers
import os
import threading
from collections import Counter, deque
from datetime import datetime
from pathlib import Path
from time import monotonic
from typing import Any, Self

from common.settings.files import read_values, resolve
from common.wire.curve import sensor_keys
from common.wire.sockets import checked_address
from etvbf.errors import InputError
from etvbf.geo import to_metres
from sensor_node.background import Feed
from sensor_node.client import over
from sensor_node.sources.pushed import PushedTrack, Report
from sensor_node.status import shares

MAX_WAITING = 10_000
LATEST_TIME = 1e11  # Unix time in milliseconds is past this.
FilePath = str | os.PathLike[str]


class Reporter:
    """Sends a vehicle's positions to the estimator at `address`, when the trigger of `scenario` fires.

    `scenario` is a built-in name or a TOML file. `period` is the seconds between fixes; without it, or the scenario's
    `track.period`, sending starts once the first few fixes have shown it. `key` and `estimator_key` are CURVE files.
    The work is done by one background thread, which all reporters share. Bad input raises `etvbf.errors.InputError`.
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
        own, theirs = (None if path is None else Path(path) for path in (key, estimator_key))
        keys = sensor_keys(own, theirs, checked_address(address, is_bind=False))
        values = read_values(os.fspath(scenario or "paper"), track="-")
        if values.keys() & {"stations", "model.f", "model.h"}:
            raise InputError("scenario: a reporter sends positions, so it takes no stations and no nonlinear model")
        if period is not None:
            values["track.period"] = _number("period", period, 0.001, 3600, "seconds")
        settings = over(resolve(values), address)
        self._feed = Feed(settings, address, name, keys)
        # A rehearsal finds a bad name or scenario now, and spares the shared thread all that is slow the first time.
        rehearsal = PushedTrack(settings, settings.track.period or 1.0, deque([Report(0.0, 0.0, 0.0, math.nan, 0.0)]))
        self._feed.new_sensor(rehearsal)
        to_metres((0.0, 0.0), 0.0, 0.0)
        self._counting, self._process = threading.Lock(), os.getpid()
        self._reported, self._dropped = 0, Counter[str]()
        self._is_closed = False

    def report(self, latitude: float, longitude: float, time: float | datetime, accuracy: float | None = None) -> None:
        """Hands over a fix, and returns at once. Any thread may call it.

        Degrees are of WGS 84. `time` is when the fix was made: Unix seconds, or a datetime with a time zone.
        `accuracy` is the radius in metres that holds the true position 68% of the time, as phones state it.
        """
        if isinstance(time, datetime) and time.utcoffset() is None:
            raise InputError("time: this datetime has no time zone; give it one, or give Unix seconds")
        report = Report(
            _number("time", time.timestamp() if isinstance(time, datetime) else time, 0, LATEST_TIME, "Unix seconds"),
            _number("latitude", latitude, -90, 90, "degrees"),
            _number("longitude", longitude, -180, 180, "degrees"),
            math.nan if accuracy is None else _number("accuracy", accuracy, 0, 1e7, "metres") or math.nan,
            monotonic(),
        )
        if os.getpid() != self._process:
            raise InputError("a reporter does not survive a fork; make it in the process that uses it")
        with self._counting:
            if self._is_closed:
                raise InputError("this reporter is closed")
            self._reported += 1
            if report.latitude == report.longitude == 0:  # what a receiver says when it has no fix
                self._dropped["no fix"] += 1
            elif len(self._feed.inbox) >= MAX_WAITING:
                self._dropped["too many waiting"] += 1
            else:
                self._feed.inbox.append(report)
        self._feed.nudge()

    def summary(self) -> dict[str, Any]:
        """Each fix that was `reported` is counted once: as `sent`, `silent`, `unsent`, `waiting` or `dropped`."""
        feed = self._feed
        decisions, skipped, wire_bytes = feed.totals
        sent, samples, unsent = shares([decisions])
        with self._counting:
            reported, dropped = self._reported, self._dropped + skipped
        waiting = reported - samples - dropped.total()
        if feed.has_ended.is_set() and waiting:
            dropped["closed first"], waiting = waiting, 0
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
        """Sends what is waiting and says bye. It gives up after `timeout` seconds."""
        timeout = _number("timeout", timeout, 0, 1e6, "seconds")
        with self._counting:
            self._is_closed = True
        if os.getpid() == self._process:
            self._feed.close(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _number(name: str, value: Any, least: float, most: float, unit: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise InputError(f"{name}: expected {unit} from {least:g} to {most:g}, got {value!r}")
    return float(value)

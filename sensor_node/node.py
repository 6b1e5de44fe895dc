"""A sensor process from start to end: it opens the sources and the logs, runs, and returns its summary."""

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from common import layout
from common.folders import SENSOR_FILES, node_folder, write_text
from common.logs.writing import FLUSH_SECONDS, FORMAT, LogPolicy, NodeLog
from common.process import StopSignal, prepare_for_sensors, unix_time_offset
from common.settings.files import to_toml
from common.settings.keys import Scenario
from common.settings.link import is_shared
from common.settings.stations import station_index, station_scenario
from common.system import FILE_LIMIT_ADVICE, MAX_POLLED_SOCKETS, raise_file_limit
from common.terminal import show_status
from common.wire.messages import Session
from common.wire.traffic import Traffic
from common.wire.transports import SensorKeys
from common.words import MODELLED_BYTES, counted, skipped_in_words, unsent_warning
from etvbf.errors import InputError, RunError
from sensor_node.driver import SensorDriver, scenario_for_address, with_transport
from sensor_node.log import closing_event, row_writer
from sensor_node.loop import SensorLoop
from sensor_node.precision import decimals_of
from sensor_node.sensor import Sensor
from sensor_node.session import describe, new_session_id, sensor_name
from sensor_node.sources import open_source
from sensor_node.sources.base import Source
from sensor_node.start_times import start_delay
from sensor_node.status import SampleCounts, SensorStatus

FILES_PER_SENSOR = 3  # ZeroMQ's mailbox, its connection, and our duplicate of that for reading the kernel's byte counts
SOCKETS_PER_SENSOR = 2  # its ZeroMQ socket, and a replaced one that may still be closing
RESERVED_FILES = 64
HELLOS_PER_SECOND = 150  # More would delay the steps of the sensors that have already started.
SET_UP_SECONDS = 0.0003  # for each sensor, before the first one starts


class SensorOptions(NamedTuple):
    """The command line's options; see `etvbf sensor --help`."""

    address: str
    name: str
    station: str | None
    speed: float
    timeout: float
    keys: SensorKeys | None
    out: Path | None
    log: LogPolicy


def run_sensors(scenario: Scenario, options: SensorOptions) -> dict[str, Any]:
    count = scenario.sensors
    check_sensor_count(count)
    station = station_index(scenario, options.station) if scenario.stations or options.station else None
    own = scenario_for_address(scenario if station is None else station_scenario(scenario, station), options.address)
    stop = StopSignal()
    sources = [open_source(scenario, trial, stop.wake, station) for trial in range(count)]
    names = [sensor_name(options.name, i, count) for i in range(count)]
    sessions = [
        describe(own, source, name, options.speed, new_session_id())
        for source, name in zip(sources, names, strict=True)
    ]
    # Stations start at the same moment, and may be given the same folder.
    folder = node_folder(options.out, "sensor", SENSOR_FILES, claim="scenario.toml")
    write_text(folder / "scenario.toml", to_toml(with_transport(scenario, own.link.transport)))

    with stop, contextlib.closing(NodeLog(folder, "sensor", options.log)) as log:
        timeout = options.timeout + (scenario.estimator.gather if scenario.stations else 0)
        drivers, events = _run_sessions(own, sources, sessions, options, timeout, stop, log)
        while not stop.requested and (source := sources[0].successor()):
            sources, sessions = [source], [describe(own, source, names[0], options.speed, new_session_id())]
            drivers, later_events = _run_sessions(own, sources, sessions, options, timeout, stop, log)
            events += later_events

    if failures := [driver.failure for driver in drivers if driver.failure]:
        raise RunError(failures[0] if count == 1 else f"{len(failures)} of {count} sensors failed: {failures[0]}")
    return _summary(events, folder, is_modelled=any(driver.is_modelled for driver in drivers))


def _run_sessions(
    scenario: Scenario,
    sources: list[Source],
    sessions: list[Session],
    options: SensorOptions,
    timeout: float,
    stop: StopSignal,
    log: NodeLog,
) -> tuple[list[SensorDriver], list[dict[str, Any]]]:
    """Runs one session of each sensor to its end. Returns their drivers and their `closed` events."""
    count = len(sources)
    status, decimals = SensorStatus(), decimals_of(scenario, sources[0])
    clock_offset = unix_time_offset()
    records = [row_writer(log, session, clock_offset, decimals) for session in sessions]
    records[0] = status.watch(records[0])
    first_start = time.perf_counter() + count * SET_UP_SECONDS
    # A fleet's steps are spread over the period, as those of separate devices would be.
    spread = max(min(sources[0].period / options.speed, 1.0), count / HELLOS_PER_SECOND)
    for i, (source, session, record) in enumerate(zip(sources, sessions, records, strict=True)):
        start = first_start + i / count * spread
        if is_shared(scenario.link) and not session.station:  # Evenly spread sensors would never collide.
            start = first_start + i / HELLOS_PER_SECOND + start_delay(scenario, source.period, i) / options.speed
        sensor = Sensor(scenario, source, session, record, trial=i, timeout=timeout, skip_pauses=True, now=start)
        status.drivers.append(SensorDriver(sensor, options.address, options.keys, is_monitored=i == 0))
    prepare_for_sensors(FILES_PER_SENSOR * count)
    drivers = status.drivers
    try:
        with show_status(status.headline, status.view, prefix="status: ") as update_status:
            _drive(drivers, stop, log.flush, update_status)
    finally:
        events = [closing_event(driver.sensor, driver.uplink) | {"failure": driver.failure} for driver in drivers]
        for event in events:
            log.end(event["sensor"], "closed", **event)
    return drivers, events


def check_sensor_count(count: int) -> None:
    """Refuses more live sensors than one process can run on this system."""
    if count > MAX_POLLED_SOCKETS:
        raise InputError(f"--sensors: one process runs at most {MAX_POLLED_SOCKETS} live sensors on this system")
    room = (raise_file_limit() - RESERVED_FILES) // FILES_PER_SENSOR
    if count > room:
        raise InputError(f"--sensors: the open-file limit leaves room for {room}; {FILE_LIMIT_ADVICE}")


def _drive(drivers: list[SensorDriver], stop: StopSignal, *housekeeping: Callable[[], None]) -> None:
    """Runs until all the sensors have ended. It calls each function of `housekeeping` ten times a second."""
    first, housekeeping_due, is_stopping = drivers[0], 0.0, False
    with contextlib.closing(SensorLoop(SOCKETS_PER_SENSOR * len(drivers), stop)) as loop:
        for driver in drivers:
            loop.add(driver)
        while loop.running:
            if loop.run_once(FLUSH_SECONDS):
                loop.serve(first)  # A live receiver may have a new fix.
            if first.is_rejected:  # The others have the same keys, but cannot find that out.
                raise RunError(first.failure)
            if stop.requested and not is_stopping:
                is_stopping = True
                for driver in drivers:
                    loop.stop(driver)
            if (now := time.perf_counter()) >= housekeeping_due:
                for task in housekeeping:
                    task()
                housekeeping_due = now + FLUSH_SECONDS


def _summary(events: list[dict[str, Any]], folder: Path, *, is_modelled: bool) -> dict[str, Any]:
    """Adds up the `closed` events of all the sensors."""
    decisions = [Counter(event["decisions"]) for event in events]
    sent, samples, unsent = SampleCounts.of(decisions)
    uplink = functools.reduce(Traffic.plus, (Traffic(**event["uplink"]) for event in events))
    # A live sensor may have had several sessions. The sensors of a fleet all read the same track.
    of_first = [event for event in events if event["sensor"] == events[0]["sensor"]]
    steps = Counter[str]()
    for event in events:
        steps[event["sensor"]] += event["steps"]
    is_confirmed = all(event["confirmed"] for event in events)
    return {
        "format": FORMAT,
        "warnings": list(_warnings(events, unsent, is_confirmed)),
        "sensors": len(steps),
        "steps": max(steps.values()),
        "samples": samples,
        "sent": sent,
        "send_rate": sent / samples if samples else None,
        "forced": sum(counts["forced"] for counts in decisions),
        "unsent": unsent,
        "confirmed": is_confirmed,
        "uplink": uplink._asdict(),
        "counted_by": "model" if is_modelled else "kernel",
        "skipped": dict(sum((Counter(event["skipped"]) for event in of_first), Counter[str]())),
        "notes": of_first[-1]["notes"],
        "folder": str(folder),
    }


def _warnings(events: list[dict[str, Any]], unsent: int, is_confirmed: bool) -> Iterator[str]:
    if ends := [event["steps"] for event in events if event.get("diverged")]:
        yield f"The loop of {counted(len(ends), 'plant')} diverged: a state passed control.limit at step {min(ends):,}."
    if unsent:
        yield unsent_warning(unsent)
    if not is_confirmed:
        yield "The estimator did not confirm the end of the run."


def in_words(summary: dict[str, Any]) -> list[str]:
    figures = {"Forced sends": f"{summary['forced']:,}", "Wire bytes up": f"{summary['uplink']['wire_bytes']:,}"}
    modelled = MODELLED_BYTES if summary["counted_by"] == "model" else ""
    return [
        layout.warnings(summary["warnings"]),
        "Sent {sent:,} of {samples:,} samples.".format_map(summary),
        layout.figures(figures),
        layout.notes([modelled, *summary["notes"], skipped_in_words(summary["skipped"])]),
        f"Log: {summary['folder']}",
    ]

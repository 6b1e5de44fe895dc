"""`etvbf run`: starts the nodes as separate processes, and cleans up after them."""

import atexit
import contextlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common.logs.growing import GrowingFile
from common.process import StopSignal
from common.settings.description import RunDescription
from common.settings.files import to_toml
from common.settings.keys import Scenario
from common.settings.link import impairments, is_perfect
from common.settings.models import scenario_model
from common.supervision import REPORT_FILE_VARIABLE, Topic
from common.system import ChildProcess
from estimator_node.controller import controller_for
from etvbf.errors import InputError, RunError
from scenarios.engines.link import Link
from sensor_node.node import check_sensor_count
from sensor_node.session import describe
from sensor_node.sources import open_source

log = logging.getLogger("etvbf")

POLL_SECONDS = 0.05
STOP_SECONDS = 20.0
SHORTEST_CONTROL_SECONDS = 0.01  # An ordinary system often holds a process up for longer than a shorter step.


class Node:
    """A child process. Its standard error is passed on to ours, and it reports to us through `common.supervision`."""

    def __init__(self, command: str, station: str | None, arguments: list[str], scratch: Path) -> None:
        """`scratch` is the stem of two files that the node may use."""
        self.name = command if station is None else f"station {station}" if command == "sensor" else f"{station} link"
        self.reports: dict[Topic, str] = {}  # the newest on each topic
        self._stderr, self._report_file = (
            GrowingFile(scratch.with_suffix(".log")),
            GrowingFile(scratch.with_suffix(".jsonl")),
        )
        if station is not None:
            arguments = [*arguments, f"--station={station}"]
        with self._stderr.path.open("wb") as stderr:
            self.process = ChildProcess(
                [sys.executable, "-P", "-m", "scenarios", command, *arguments],
                stdin=None if command == "sensor" else subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=stderr,
                env=os.environ | {REPORT_FILE_VARIABLE: str(self._report_file.path), "PYTHONIOENCODING": "utf-8"},
            )

    @property
    def status(self) -> str | None:
        return f"{self.name}: {self.reports['status']}" if "status" in self.reports else None

    def check(self) -> bool:
        """Returns True if it is still running. Raises its error if it has failed."""
        exit_status = self.process.poll()
        for line in self._stderr.new_lines():
            print(line, file=sys.stderr)
        self.reports.update(map(json.loads, self._report_file.new_lines()))
        if exit_status:
            ending = f"ended with status {exit_status}" if exit_status > 0 else "was killed"
            cause = self.reports.get("error", f"the {self.name} {ending}")
            raise InputError(cause) if exit_status == 2 else RunError(cause)
        return exit_status is None

    def stop(self) -> None:
        self.process.stop(STOP_SECONDS)


def common_transport(scenario: Scenario) -> str:
    """A live run has only one, since the estimator listens on one address."""
    return next(iter(RunDescription(scenario).sensors.values())).scenario.link.transport


def check_live(scenario: Scenario, speed: float) -> float | None:
    """Finds bad input before a folder is made or a process started. Returns the run's seconds, if they are known."""
    check_sensor_count(scenario.sensors)
    sensors = [sensor.scenario for sensor in RunDescription(scenario).sensors.values()]
    for own in sensors:
        Link(own.link, own.seed, 0)  # This reads any trace.
    if speed != 1 and scenario.delivery.acknowledge and any(way.outages for way in impairments(scenario.link)):
        log.warning(
            "--speed shortens an outage but not a sensor's timeouts, so its bytes will differ from a real run's"
        )
    if scenario.track.file == "-":
        return None
    for index, own in enumerate(sensors):
        session = describe(own, open_source(scenario, station=index), "sensor", speed, 0)
    if control := RunDescription(scenario).control:
        controller_for(control, scenario_model(scenario))
        if session.step_seconds < SHORTEST_CONTROL_SECONDS:
            log.warning(
                "each input has only %g ms to arrive, so many may be missed; a lower speed gives it more time",
                1000 * session.step_seconds,
            )
    return session.last_step and session.last_step * session.step_seconds


def run_live(
    scenario: Scenario,
    folder: Path,
    speed: float,
    publish: str | None = None,
    detail: str = "full",
    watch: Callable[[list[str]], None] = lambda statuses: None,
    has_page: bool = False,
) -> bool:
    """Runs the nodes, which leave their logs in `folder`. Returns False if Ctrl-C or SIGTERM ended the run early."""
    with (
        StopSignal(outlives_hangup=False) as stop,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary,
        contextlib.ExitStack() as stack,
    ):
        scratch, services, senders = Path(temporary), list[Node](), list[Node]()
        (file := scratch / "scenario.toml").write_text(to_toml(scenario), encoding="utf-8")

        def start(command: str, *arguments: Any, station: str | None = None) -> Node:
            node = Node(command, station, [*map(str, arguments)], scratch / str(len(services) + len(senders)))
            (senders if command == "sensor" else services).append(node)
            # The live page stays until this program ends, so that its last frame can show the report's figures.
            (atexit.register if command == "watch" else stack.callback)(node.stop)
            return node

        def wait_for(is_over: Callable[[], Any]) -> None:
            while not stop.requested:
                running = [node.check() for node in services]
                if is_over():
                    return
                if not all(running):
                    raise RunError(f"the {services[running.index(False)].name} ended before the sensor")
                watch([node.status for node in (*senders, *reversed(services)) if node.status])
                time.sleep(POLL_SECONDS)

        def address_of(node: Node) -> str:
            wait_for(lambda: "address" in node.reports)
            if "address" not in node.reports:
                raise RunError("interrupted before the first step")
            return node.reports["address"]

        any_port, sensors = f"{common_transport(scenario)}://127.0.0.1:*", RunDescription(scenario).sensors
        logs = ["--out", folder.resolve(), "--log", detail]
        publish_at = publish or ("tcp://127.0.0.1:*" if has_page else None)
        serving = ["--max-sensors", scenario.sensors * len(sensors), "--max-rate", 1e9]
        serving += ["--publish", publish_at] if publish_at else []
        address = address_of(estimator := start("estimator", file, "--bind", any_port, *logs, *serving))
        if publish:
            log.info("publishing estimates on %s", estimator.reports["publish_address"])
        if has_page:
            options = ["--bind", "127.0.0.1:0", "--open", "--results", folder.resolve()]
            page = start("watch", "--connect", estimator.reports["publish_address"], *options)
            print(f"Live page: {address_of(page)}", file=sys.stderr)
        link_options = ["--speed", speed, "--out", folder.resolve()]
        links = {
            station: start("link", file, "--bind", any_port, "--connect", address, *link_options, station=station)
            for station, own in sensors.items()
            if not is_perfect(own.scenario.link)
        }
        for station, entry in {station: address_of(links.get(station, estimator)) for station in sensors}.items():
            start("sensor", file, "--connect", entry, *logs, "--speed", speed, station=station)
        wait_for(lambda: not _any_runs(senders))
        stack.close()
        if not (folder / "sensor.jsonl").exists():
            raise RunError("interrupted before the first step")
        _any_runs(senders)
        for node in services:
            node.check()
        return not stop.requested


def _any_runs(senders: list[Node]) -> bool:
    """Removes a station that has failed, so that the run goes on without it. Raises the error if it was the last."""
    any_runs = False
    for node in list(senders):
        try:
            any_runs |= node.check()
        except RunError as error:
            if len(senders) == 1:
                raise
            senders.remove(node)
            log.warning("warning: %s; the run goes on without the %s", error, node.name)
    return any_runs

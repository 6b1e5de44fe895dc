"""An estimator process from start to end: it opens the sockets and the logs, serves, and returns its summary."""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zmq

from common.folders import ESTIMATOR_FILES, node_folder
from common.logs.writing import LogPolicy, NodeLog
from common.process import StopSignal, prepare_for_sensors, unix_time_offset
from common.settings.description import RunDescription
from common.settings.keys import Scenario
from common.settings.link import estimator_settings
from common.settings.models import scenario_model, target_model
from common.supervision import announce
from common.system import FILE_LIMIT_ADVICE, ignore_event_loop_warning, raise_file_limit
from common.terminal import show_status
from common.wire.curve import ServerKeys
from common.wire.messages import TargetDescription
from common.wire.sockets import STATUS_TOPIC, listening_socket, new_context, transport_of, warn_if_exposed
from common.wire.transports import estimator_keys, listen
from common.words import counted
from estimator_node.controller import controller_for
from estimator_node.estimator import Estimator
from estimator_node.filter_factory import FilterFactory
from estimator_node.fusion.gathering import StationTargets
from estimator_node.fusion.targets import TargetFactory
from estimator_node.output.log import EstimatorLog
from estimator_node.output.publishing import Publisher
from estimator_node.output.status import headline, status_view
from estimator_node.output.summary import closing_summary
from estimator_node.server import Server
from estimator_node.sessions.admission import Capacity
from etvbf.errors import RunError
from etvbf.filters.running import RunningFilter

log = logging.getLogger("etvbf")

FILES_PER_SENSOR = 2  # ZeroMQ's connection, and our duplicate of it for reading the kernel's byte counts
RESERVED_FILES = 64


class EstimatorOptions(NamedTuple):
    """The command line's options; see `etvbf estimator --help`."""

    address: str
    publish: str | None
    key: Path | None
    allow: Path | None
    capacity: Capacity
    once: bool
    timeout: float | None
    watch: str
    out: Path | None
    log: LogPolicy


def run_estimator(scenario: Scenario, options: EstimatorOptions) -> dict[str, Any]:
    keys = estimator_keys(options.key, options.allow, options.address, publishes=bool(options.publish))
    is_udp = transport_of(options.address) == "udp"
    capacity = options.capacity if is_udp else _within_file_limit(options.capacity)
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(StopSignal())
        model, control = scenario_model(scenario), RunDescription(scenario).control
        if control:  # This loads what the law needs, and finds its faults, before the port opens.
            controller_for(control, model)
        filters = FilterFactory(scenario.filter, (len(model.F), len(model.H)))
        stack.callback(filters.close)
        stations = _station_targets(scenario) if scenario.stations else None
        prepare_for_sensors(FILES_PER_SENSOR * capacity.sensors)

        context = new_context()
        stack.callback(context.destroy, linger=200)  # milliseconds for the last replies to leave
        if keys.zeromq:
            stack.callback(_start_authenticator(context, keys.zeromq.owners))
        listener = stack.enter_context(contextlib.closing(listen(context, options.address, keys)))
        address = listener.address
        if not options.allow:
            warn_if_exposed(address, "see --allow" if is_udp else "see --key and --allow")
        publisher = _open_publisher(context, options.publish, keys.zeromq) if options.publish else None

        files = NodeLog(node_folder(options.out, "estimator", ESTIMATOR_FILES), "estimator", options.log)
        stack.callback(files.close)
        settings = {"filter": scenario.filter, "estimator": estimator_settings(scenario), "control": control}
        files.begin("node", "started", address=address, log=files.detail, **settings)
        files.flush()

        def state_names(target: TargetDescription) -> list[str]:
            """A hello has no names, so those of our own scenario serve, for a model with the same motion."""
            is_ours = len(target.F) == len(model.F) and np.allclose(target.F, model.F)
            return (scenario.model.state_names or []) if is_ours else []

        recorder = EstimatorLog(files, unix_time_offset(), publisher.send if publisher else None, state_names)
        targets = TargetFactory(filters, estimator_settings(scenario), capacity.sensors, stations, model, control)
        estimator = Estimator(targets, recorder, capacity)
        sessions, dropped = estimator.sessions, estimator.dropped
        ready = f"listening on {address} with the filter {scenario.filter.name}; logging to {files.folder}"
        announce("address", address, ready)
        update_status = stack.enter_context(
            show_status(lambda: headline(sessions, dropped), lambda: status_view(sessions, dropped, options.watch))
        )
        give_up = time.perf_counter() + (options.timeout or math.inf)

        def housekeeping() -> bool:
            """Returns False when the estimator's work is done."""
            files.flush()
            update_status()
            if publisher:
                publisher.accept_subscriptions()
            if not (sessions.open or sessions.ended) and time.perf_counter() > give_up:
                raise RunError(f"no sensor came to {address} in {options.timeout:g} s")
            return not (options.once and sessions.ended and not sessions.open and not sessions.paused)

        Server(listener, estimator).run(stop, housekeeping)
        files.note("stopped", dropped=dict(dropped))
        if publisher:
            publisher.send(STATUS_TOPIC, {})
        return closing_summary(recorder.spent, recorder.counts, dropped, files.folder)


def _station_targets(scenario: Scenario) -> StationTargets:
    # One step compiles the stations' filter now, before the port opens.
    running = RunningFilter(target_model(scenario, scenario.model.period), scenario.filter)
    running.advance(running.all_blank)
    running.expected()
    return StationTargets(scenario, lambda model: RunningFilter(model, scenario.filter))


def _within_file_limit(capacity: Capacity) -> Capacity:
    connections = max(raise_file_limit() - RESERVED_FILES, 0) // FILES_PER_SENSOR
    room = connections * 9 // 10  # The rest is for peers that are being refused.
    if room < capacity.sensors:
        log.warning("the open-file limit leaves room for %s; %s", counted(room, "sensor"), FILE_LIMIT_ADVICE)
    return capacity._replace(sensors=min(capacity.sensors, room))


def _start_authenticator(context: "zmq.Context[Any]", owners: dict[str, str]) -> Callable[[], None]:
    """Starts a thread that checks keys, and returns the function that stops it. Without it, CURVE admits any key."""
    from zmq.auth.thread import ThreadAuthenticator

    class AllowList:
        warned_at = -math.inf

        def callback(self, domain: str, key: bytes) -> bool:
            if key.decode() not in owners and time.perf_counter() - self.warned_at > 1:
                self.warned_at = time.perf_counter()
                log.warning("refused a key that is not in the allow-list: %s", key.decode())
            return key.decode() in owners

    ignore_event_loop_warning()
    authenticator = ThreadAuthenticator(context)
    authenticator.start()
    authenticator.configure_curve_callback("*", AllowList())
    return authenticator.stop


def _open_publisher(context: "zmq.Context[Any]", address: str, keys: ServerKeys | None) -> Publisher:
    socket = listening_socket(context, zmq.XPUB, address, keys.pair if keys else None)
    bound = socket.getsockopt_string(zmq.LAST_ENDPOINT)
    if not keys:
        warn_if_exposed(bound, "see --key and --allow")
    announce("publish_address", bound, f"publishing estimates on {bound}")
    return Publisher(socket)

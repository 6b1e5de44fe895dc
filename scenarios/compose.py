"""The entry point of the services in docker-compose.yml.

Compose implementations differ on waiting for a service to finish, so the services order themselves. Each
connects to `prepare` and waits for its word, which is the transport. A node's connection closes when the node ends.
"""

import contextlib
import os
import shlex
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import click

from common.commands import run_command
from common.logs.folders import results_in, write_text
from common.settings.files import read_values, resolve, to_toml
from common.settings.keys import Scenario
from etvbf.errors import RunError
from scenarios.cli import etvbf
from scenarios.engines.live import check_live, sensors_of, transport_for_all

PORT = 5550
WAIT_SECONDS = 120
NODES, LAST = ("estimator", "link", "sensor"), b"report"
NOT_NEEDED = b"not needed"  # as the plain sensor is where there are stations
LINK_VARIABLES = {"LOSS": "link.loss", "DELAY": "link.delay", "JITTER": "link.jitter", "TRANSPORT": "link.transport"}
OPEN_TO_ALL = 0o777  # The services' user must write here, and the host's user must be able to delete.
SERVICE_USER = 1000


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("arguments", nargs=-1, required=True, type=click.UNPROCESSED)
def service(arguments: tuple[str, ...]) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Process 1 would ignore it.
    if arguments[0] == "prepare":
        _conduct()
        return
    station = arguments[arguments.index("--station") + 1] if "--station" in arguments else None
    with _connect() as conductor:
        conductor.sendall(_role(arguments[0], station))
        if (word := conductor.recv(16)) == NOT_NEEDED:
            return
        if word:
            sys.argv = [argument.replace("TRANSPORT://", f"{word.decode()}://") for argument in sys.argv]
            run_command(etvbf, "etvbf")
    sys.exit(1)  # `prepare` has said why.


def _role(command: str, station: str | None = None) -> bytes:
    return (f"{command} {station}" if station else command).encode()


def _connect() -> socket.socket:
    give_up = time.monotonic() + WAIT_SECONDS
    while time.monotonic() < give_up:
        with contextlib.suppress(OSError):
            return socket.create_connection(("prepare", PORT))
        time.sleep(0.2)
    raise RunError(f"the service `prepare` did not answer in {WAIT_SECONDS} s")


def _conduct() -> None:
    server = socket.create_server(("", PORT))
    server.settimeout(WAIT_SECONDS)
    guests: dict[bytes, socket.socket] = {}

    def wait_for(roles: list[bytes]) -> None:
        while missing := [role.decode() for role in roles if role not in guests]:
            try:
                guest = server.accept()[0]
            except TimeoutError:
                raise RunError(f"no service came to be the {missing[0]}; stations need a --profile") from None
            guests[guest.recv(64)] = guest

    def dismiss_the_rest() -> None:
        for role in guests.keys() - {*nodes, LAST}:
            guests[role].sendall(NOT_NEEDED)
        server.settimeout(None)
        while True:
            with server.accept()[0] as guest:
                guest.recv(64)
                guest.sendall(NOT_NEEDED)

    wait_for([*map(_role, NODES), LAST])  # They are always there, and so end at once if the settings are bad.
    scenario = prepare_folder(Path(), dict(os.environ))
    os.setgid(SERVICE_USER)
    os.setuid(SERVICE_USER)
    stations = list(sensors_of(scenario)) if len(scenario.stations) > 1 else [None]
    nodes = [_role("estimator"), *(_role(command, station) for station in stations for command in ("link", "sensor"))]
    wait_for(nodes)
    threading.Thread(target=dismiss_the_rest, daemon=True).start()
    word = transport_for_all(scenario).encode()
    for role in nodes:
        guests[role].sendall(word)
    for role in nodes:
        guests[role].recv(1)
    guests[LAST].sendall(word)


def prepare_folder(folder: Path, environment: dict[str, str]) -> Scenario:
    """Writes the one scenario that all the nodes read, in a folder cleared of earlier results."""
    overrides = [f"{key}={environment[name]}" for name, key in LINK_VARIABLES.items() if environment.get(name)]
    overrides += shlex.split(environment.get("SET", ""))
    scenario = resolve(read_values(environment.get("SCENARIO") or "paper", overrides))
    check_live(scenario, speed=1.0)
    folder.chmod(OPEN_TO_ALL)
    if earlier := results_in(folder):
        aside = folder / time.strftime("before-%Y%m%d-%H%M%S")
        aside.mkdir()
        aside.chmod(OPEN_TO_ALL)
        for path in earlier:
            path.rename(aside / path.name)
        click.echo(f"Moved the earlier results to {aside.name}")
    (file := folder / ".compose.toml").unlink(missing_ok=True)
    write_text(file, to_toml(scenario))
    return scenario


if __name__ == "__main__":
    run_command(service, "compose")

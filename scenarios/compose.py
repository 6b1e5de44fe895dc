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
import time
from pathlib import Path

import click

from common.commands import run_command
from common.logs.folders import results_in, write_text
from common.settings.files import read_values, resolve, to_toml
from common.settings.keys import Scenario
from etvbf.errors import RunError
from scenarios.cli import etvbf
from scenarios.engines.live import check_live

PORT = 5550
WAIT_SECONDS = 120
NODES, LAST = (b"estimator", b"link", b"sensor"), b"report"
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
    with _connect() as conductor:
        conductor.sendall(arguments[0].encode())
        if transport := conductor.recv(16).decode():
            sys.argv = [word.replace("TRANSPORT://", f"{transport}://") for word in sys.argv]
            run_command(etvbf, "etvbf")
    sys.exit(1)  # `prepare` has said why.


def _connect() -> socket.socket:
    give_up = time.monotonic() + WAIT_SECONDS
    while time.monotonic() < give_up:
        with contextlib.suppress(OSError):
            return socket.create_connection(("prepare", PORT))
        time.sleep(0.2)
    raise RunError(f"the service `prepare` did not answer in {WAIT_SECONDS} s")


def _conduct() -> None:
    with socket.create_server(("", PORT)) as server:
        server.settimeout(WAIT_SECONDS)
        guests = {guest.recv(64): guest for guest, _ in (server.accept() for _ in (*NODES, LAST))}
    word = prepare_folder(Path(), dict(os.environ)).link.transport.encode()
    os.setgid(SERVICE_USER)
    os.setuid(SERVICE_USER)
    for name in NODES:
        guests[name].sendall(word)
    for name in NODES:
        guests[name].recv(1)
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

"""The `prepare` service of docker-compose.yml, which turns its variables into the scenario files of the nodes."""

import os
import shlex
import time
from collections.abc import Mapping
from pathlib import Path

import click

from common import commands
from common.folders import results_in, write_text
from common.settings.files import read_values, resolve, to_toml
from common.settings.keys import Scenario
from common.settings.rules import LIVE
from etvbf.errors import InputError
from scenarios.engines.live import check_live, common_transport

LINK_VARIABLES = {"LOSS": "link.loss", "DELAY": "link.delay", "JITTER": "link.jitter", "TRANSPORT": "link.transport"}
STATION_LIST = ".compose-stations"
OPEN_TO_ALL = 0o777  # The services' user must write here, and the host's user must be able to delete.


@click.command()
def prepare() -> None:
    prepare_folder(Path(), os.environ)


def prepare_folder(folder: Path, environment: Mapping[str, str]) -> None:
    """Checks every setting first, so that a mistake leaves the earlier results where they are."""
    station_services = _take_station_list(folder)
    scenario = _checked_scenario(environment)
    files = [".compose.toml", *(f".compose-{name}.toml" for name in _sensor_file_names(scenario, station_services))]
    folder.chmod(OPEN_TO_ALL)
    if earlier := results_in(folder):
        aside = folder / time.strftime("before-%Y%m%d-%H%M%S")
        aside.mkdir()
        aside.chmod(OPEN_TO_ALL)
        for path in earlier:
            path.rename(aside / path.name)
        click.echo(f"Moved the earlier results to {aside.name}")
    # A file left by an earlier run would start a sensor that this scenario does not use.
    for path in list(folder.glob(".compose*.toml")):
        path.unlink()
    for name in files:
        write_text(folder / name, to_toml(scenario))


def _take_station_list(folder: Path) -> list[str]:
    """The stations that have services. The list is deleted, because the next run may not enable their profile."""
    path = folder / STATION_LIST
    names = path.read_text(encoding="utf-8").split() if path.exists() else []
    path.unlink(missing_ok=True)
    return names


def _checked_scenario(environment: Mapping[str, str]) -> Scenario:
    overrides = [f"{key}={environment[name]}" for name, key in LINK_VARIABLES.items() if environment.get(name)]
    try:
        overrides += shlex.split(environment.get("SET", ""))
    except ValueError as error:
        raise InputError(f"SET: {str(error).lower()}") from None
    try:
        speed = commands.Range(1e-3, 1e9).convert(environment.get("SPEED") or 1, None, None)
    except click.BadParameter as error:
        raise InputError(f"SPEED: {error.message}") from None
    scenario = resolve(read_values(environment.get("SCENARIO") or "paper", overrides), LIVE)
    check_live(scenario, speed)
    # Compose has already put TRANSPORT into the services' addresses, so the scenario cannot change it.
    if (transport := common_transport(scenario)) != (environment.get("TRANSPORT") or "tcp"):
        raise InputError(f"link.transport is {transport} in this scenario, so set TRANSPORT={transport}")
    return scenario


def _sensor_file_names(scenario: Scenario, station_services: list[str]) -> list[str]:
    """One name for each sensor that the scenario uses. The service `sensor` can run a scenario's only station."""
    stations = [station.name for station in scenario.stations]
    if len(stations) <= 1:
        return ["sensor"]
    if not station_services:
        raise InputError(
            f"the stations {', '.join(stations)} need services of their own; "
            "add `--profile radars`, which starts west, south and north"
        )
    if missing := [name for name in stations if name not in station_services]:
        raise InputError(
            f"docker-compose.yml has no services for the station {missing[0]}; "
            f"copy those of {station_services[0]}, and add its name to `list-stations`"
        )
    return [f"station-{name}" for name in stations]


if __name__ == "__main__":
    commands.run_command(prepare, "prepare")

"""`etvbf sensor`, and `etvbf track`."""

import sys
from pathlib import Path

import click

from common import commands, layout

KEY_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@commands.scenario_options
@commands.address_option("--connect", "The estimator, or a link in front of it.")
@click.option(
    "--name", help="This sensor's name, or its station's target's.  [default: sensor, or the name of its key]"
)
@commands.station_option
@commands.speed_option
@click.option(
    "--timeout",
    type=commands.Range(0, min_open=True),
    default=30.0,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for the estimator at the start.",
)
@commands.single_option("--key", type=KEY_FILE, metavar="FILE", help="This sensor's secret key, from keygen.")
@commands.single_option(
    "--estimator-key", type=KEY_FILE, metavar="FILE", help="The estimator's public key, for ZeroMQ."
)
@commands.log_options
@commands.out_option
@commands.json_option
def sensor(
    scenario: str,
    overrides: tuple[str, ...],
    track: str | None,
    connect: str,
    name: str | None,
    station: str | None,
    speed: float,
    sensors: int | None,
    timeout: float,
    key: Path | None,
    estimator_key: Path | None,
    detail: str,
    log_size: float,
    log_keep: int,
    out: Path | None,
    as_json: bool,
) -> None:
    """Run the sensor alone.

    It follows the vehicle of SCENARIO, a built-in name or a TOML file, and sends a sample only when its
    trigger fires. With `--track -` it reads NMEA or CSV lines from standard input as they come.
    """
    from common.logs.writing import LogPolicy
    from common.settings.checks import key_notes
    from common.settings.files import read_values, resolve
    from common.settings.rules import SENSOR
    from common.wire.sockets import checked_address
    from common.wire.transports import sensor_keys
    from sensor_node.node import SensorOptions, in_words, run_sensors

    keys = sensor_keys(key, estimator_key, checked_address(connect, is_bind=False))
    settings = resolve(values := read_values(scenario, overrides, track, sensors))
    commands.show_notes(notes := key_notes(values, SENSOR, settings))
    if name is None and key and settings.stations:
        name = key.stem.removesuffix(f".{station or settings.stations[0].name}")
    elif name is None:
        name = key.stem if key else "sensor"
    options = SensorOptions(connect, name, station, speed, timeout, keys, out, LogPolicy(detail, log_size, log_keep))
    summary = run_sensors(settings, options)
    commands.finish(summary | {"notes": [*notes, *summary["notes"]]}, in_words(summary), as_json)


@click.command()
@click.argument("file")
@commands.set_option
@commands.json_option
def track(file: str, overrides: tuple[str, ...], as_json: bool) -> None:
    """Print a recorded track as the sensor would read it.

    The fixes go to standard output as CSV `t,x,y`, in seconds and metres. What was skipped, and why,
    goes to standard error.
    """
    import os

    from common.settings.files import read_values, resolve
    from common.words import skipped_in_words
    from etvbf.tracks.recording import describe

    settings = resolve(read_values("paper", overrides, file)).track
    with Path(os.devnull).open("w", encoding="utf-8") as nowhere:
        facts = describe(settings, nowhere if as_json else sys.stdout)
    if as_json:
        commands.finish(facts, [], as_json)
    read = "{fixes:,} fixes ({format}) over {duration:,.1f} s and {length:,.0f} m, with a period of {period:g} s."
    for sentence in (
        read.format_map(facts),
        skipped_in_words(facts["skipped"]) or "Nothing was skipped.",
        *facts["notes"],
    ):
        click.echo(layout.paragraph(sentence), err=True)

"""`etvbf estimator`, and `etvbf keygen`."""

from pathlib import Path

import click

from common import commands

FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command()
@commands.scenario_argument
@commands.set_option
@commands.address_option("--bind", "Where sensors connect.")
@click.option("--once", is_flag=True, help="End when the sensors have said bye.")
@commands.wait_option
@commands.publish_option
@commands.single_option(
    "--key", type=click.Path(dir_okay=False, path_type=Path), help="The estimator's secret key, for ZeroMQ."
)
@commands.single_option("--allow", type=FOLDER, metavar="DIR", help="A folder of the keys that may connect.")
@click.option(
    "--max-sensors",
    type=click.IntRange(1),
    default=5_000,
    show_default=True,
    metavar="N",
    help="Accept at most N sensors at a time.",
)
@click.option(
    "--max-rate",
    type=commands.Range(0, min_open=True),
    default=20_000,
    show_default=True,
    metavar="N",
    help="Refuse a sensor that would bring the total above N steps a second.",
)
@click.option(
    "--watch", default="*", metavar="NAME", help="The sensors that the status view lists. * matches any text."
)
@commands.log_options
@commands.out_option
@commands.json_option
def estimator(
    scenario: str,
    overrides: tuple[str, ...],
    bind: str,
    once: bool,
    timeout: float | None,
    publish: str | None,
    key: Path | None,
    allow: Path | None,
    max_sensors: int,
    max_rate: float,
    watch: str,
    detail: str,
    log_size: float,
    log_keep: int,
    out: Path | None,
    as_json: bool,
) -> None:
    """Run the estimator alone, for any number of sensors.

    Each sensor sends its own model and trigger when it connects, so SCENARIO is optional. SCENARIO chooses the
    filter and the estimator's settings (the keys `filter.*` and `estimator.*`). Before the port opens, the filter
    is compiled for a model of the same size as SCENARIO's.

    Stations, which are several sensors that watch one target, are the exception: they are accepted only if
    SCENARIO describes the same stations and model.
    """
    from common.logs.writing import LogPolicy
    from common.settings.checks import key_notes
    from common.settings.files import read_values, resolve
    from common.settings.rules import ESTIMATOR
    from common.wire.sockets import checked_address, zeromq_address

    settings, address = resolve(values := read_values(scenario, overrides)), checked_address(bind)
    commands.show_notes(notes := key_notes(values, ESTIMATOR, settings))
    if publish:
        zeromq_address(publish)
    # These imports load Numba, which is slow, so bad input is reported first.
    from estimator_node.node import EstimatorOptions, run_estimator
    from estimator_node.output.summary import in_words
    from estimator_node.sessions.admission import Capacity

    policy = LogPolicy(detail, log_size, log_keep)
    capacity = Capacity(max_sensors, max_rate)
    options = EstimatorOptions(address, publish, key, allow, capacity, once, timeout, watch, out, policy)
    summary = run_estimator(settings, options)
    commands.finish(summary | {"notes": notes}, in_words(summary), as_json)


@click.command()
@click.argument("names", nargs=-1, required=True)
@click.option("--out", type=FOLDER, default="keys", show_default=True, metavar="DIR", help="Where the keys go.")
@click.option("--udp", is_flag=True, help="Make keys for UDP, and not for ZeroMQ.")
def keygen(names: tuple[str, ...], out: Path, udp: bool) -> None:
    """Make a key for each of NAMES.

    For ZeroMQ it is a CURVE key pair. NAME.key is public, and NAME.key_secret stays on its own machine.

    For UDP it is NAME.psk, a secret of which the sensor (--key) and the estimator (in its --allow folder) each
    hold a copy.

    A secret is readable by you alone, except on Windows, where it has the permissions of its folder.
    """
    from common.wire import curve, psk

    if udp:
        click.echo("\n".join(map(str, psk.generate(out, names))))
        return
    for public, secret in curve.generate(out, names):
        click.echo(f"{public}  {secret}")

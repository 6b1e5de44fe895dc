"""The `etvbf` command. Each subcommand imports what it needs when it runs, so that all start quickly."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from common import commands, layout
from common.folders import new_folder, results_folder
from estimator_node.cli import estimator, keygen
from etvbf.errors import InputError
from scenarios.studies.cli import compare, experiment, paper, simulate, style_option, sweep
from scenarios.watch.cli import watch
from sensor_node.cli import sensor, track

DEMO_SPEED = 10.0

page_option = click.option("--watch", "has_page", is_flag=True, help="Show the run on a live page in the browser.")


class InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.command()
@commands.set_option
@page_option
@commands.results_options
def demo(overrides: tuple[str, ...], has_page: bool, out: Path | None, overwrite: bool, as_json: bool) -> None:
    """Watch the paper's scheme run live, for about 15 seconds."""
    from common.settings.checks import key_notes
    from common.settings.files import read_values, resolve
    from common.settings.rules import LIVE
    from scenarios.engines.live import check_live, run_live
    from scenarios.view import show_live_run

    values = read_values("paper", ["trigger.y=0.002", *overrides])
    values.typed = read_values("paper", overrides).typed
    scenario = resolve(values, LIVE)
    notes = key_notes(values, LIVE, scenario)
    check_live(scenario, DEMO_SPEED)
    folder = results_folder(out, "demo", overwrite)
    if as_json:
        run_live(scenario, folder, DEMO_SPEED, has_page=has_page)
        _report([folder], folder, None, as_json, notes)
        return
    way = "UDP" if scenario.link.transport == "udp" else "ZeroMQ"
    click.echo(layout.paragraph(f"A sensor and an estimator run as two processes, over {way}."))
    click.echo(layout.paragraph("The sensor sends a sample only when its trigger fires.") + "\n")
    with show_live_run(folder, scenario, is_fully_logged=True, prints_steps=True) as show:
        is_whole = run_live(scenario, folder, DEMO_SPEED, watch=show, has_page=has_page)
    click.echo()
    _report([folder], folder, None, as_json, notes)
    if is_whole:
        from scenarios.demo import compare_strategies

        click.echo("\n" + layout.joined(compare_strategies(values)))


@click.command()
@commands.scenario_options
@commands.speed_option
@commands.publish_option
@page_option
@commands.log_option
@commands.results_options
def run(
    scenario: str,
    overrides: tuple[str, ...],
    track: str | None,
    speed: float,
    sensors: int | None,
    publish: str | None,
    has_page: bool,
    detail: str,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Run the sensor and the estimator live, as two processes.

    A relay goes between them if SCENARIO impairs the link, and each station is a process of its own. Ctrl-C ends
    the run early, with its report.
    """
    from common.settings.checks import key_notes
    from common.settings.files import read_values, resolve
    from common.settings.rules import LIVE
    from scenarios.engines.live import check_live, run_live
    from scenarios.view import show_live_run

    settings = resolve(values := read_values(scenario, overrides, track, sensors), LIVE)
    commands.show_notes(notes := key_notes(values, LIVE, settings))
    seconds = check_live(settings, speed)
    folder = results_folder(out, "run", overwrite)
    if sys.stderr.isatty():
        length = f" for about {seconds:,.0f} s" if seconds else ""
        click.echo(f"Running at {speed:g}× real time{length}, into {folder}. Ctrl-C ends it with a report.", err=True)
    with show_live_run(folder, settings, is_fully_logged=detail == "full") as show:
        run_live(settings, folder, speed, publish, detail, show, has_page)
    _report([folder], folder, None, as_json, notes)


@click.command()
@commands.scenario_argument
@commands.set_option
@commands.address_option("--bind", "Where sensors connect.")
@commands.address_option("--connect", "The estimator.")
@commands.station_option
@commands.speed_option
@click.option("--once", is_flag=True, help="End when the sensors have gone.")
@commands.wait_option
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Log the link's settings and counts here, beside the nodes' logs.",
)
@commands.json_option
def link(
    scenario: str,
    overrides: tuple[str, ...],
    bind: str,
    connect: str,
    station: str | None,
    speed: float,
    once: bool,
    timeout: float | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Relay messages over a lossy, slow link.

    It applies the `link.*` keys of SCENARIO. Give it the sensor's --speed. It cannot relay nodes that use keys.
    """
    from common.process import StopSignal
    from common.settings.checks import key_notes
    from common.settings.files import read_values, resolve
    from common.settings.rules import RELAY
    from common.settings.stations import station_index, station_scenario
    from common.terminal import lines, show_status
    from scenarios.engines.relay import Relay
    from scenarios.results.link_log import LinkLog

    settings = resolve(values := read_values(scenario, overrides))
    commands.show_notes(key_notes(values, RELAY, settings))
    if settings.stations or station:
        index = station_index(settings, station)
        settings, station = station_scenario(settings, index), settings.stations[index].name
    log = LinkLog(settings.link, station)
    with StopSignal() as stop:
        relay = Relay(settings, bind, connect, speed)
        if out:
            log.append_to(new_folder(out, "link"))
        with show_status(lambda: "; ".join(relay.status()), lambda: lines(*relay.status()), "status: ") as show:
            relay.run(stop, once, timeout, show)
    log.counts, log.usage, log.has_missed_start = relay.summary(), relay.usage(), relay.has_missed_start()
    if out:
        log.append_to(out)
    commands.finish(log.counts, relay.in_words(), as_json)


@click.command()
@click.argument("folders", nargs=-1, required=True, metavar="DIR...", type=click.Path(True, False, path_type=Path))
@commands.single_option("--sensor", "name", metavar="NAME", help="The sensor to plot.  [default: the first]")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Where to write.  [default: the first DIR]",
)
@style_option
@commands.overwrite_option
@commands.json_option
def report(
    folders: tuple[Path, ...], name: str | None, out: Path | None, style: Any, overwrite: bool, as_json: bool
) -> None:
    """Make the summary and HTML page from the nodes' logs, or draw a sweep again.

    Give one folder, or the folders of nodes that ran apart.
    """
    if out and out.resolve() not in map(Path.resolve, folders) and (out / "summary.json").exists() and not overwrite:
        raise InputError(f"{out} already holds summary.json; name another --out, or pass --overwrite")
    if not any((folder / "sweep.jsonl").exists() for folder in folders):
        if style:
            raise InputError(f"--style: only a sweep has figures to draw again, and {folders[0]} holds none")
        return _report(list(folders), new_folder(out or folders[0], "report"), name, as_json)
    if len(folders) > 1 or name:
        raise InputError("a sweep is drawn again from its own folder alone, with no --sensor")
    from scenarios.studies.sweep.redraw import redraw

    result = redraw(folders[0], new_folder(out or folders[0], "report"), style)
    return commands.finish(result.summary, result.in_words(), as_json)


def _report(folders: list[Path], out: Path, sensor_name: str | None, as_json: bool, notes: Sequence[str] = ()) -> None:
    from scenarios.results.words import summary_in_words
    from scenarios.studies.report import write_report

    summary: dict[str, Any] = write_report(folders, out, sensor_name, notes)
    commands.finish(summary, [*summary_in_words(summary), f"Report: {out / 'report.html'}"], as_json)


@click.command("scenarios")
@click.argument("name", required=False)
def list_scenarios(name: str | None) -> None:
    """List the built-in scenarios, or print one to edit."""
    from common.settings.files import built_in_scenarios

    texts = {key: path.read_text(encoding="utf-8") for key, path in built_in_scenarios().items()}
    if name is None:
        for key, text in texts.items():
            click.echo(layout.paragraph(text.splitlines()[0].removeprefix("# "), f"{key:<11}"))
    elif name in texts:
        click.echo(texts[name], nl=False)
    else:
        raise InputError(f"{name}: the built-in scenarios are {', '.join(texts)}")


@click.group(cls=InOrder)
@click.version_option(package_name="etvbf")
def etvbf() -> None:
    """Event-triggered remote state estimation over ZeroMQ, with the bandwidth it really uses.

    Start with `etvbf demo`. A SCENARIO is a built-in name or a TOML file, and `paper` by default.
    """


for command in (demo, run, simulate, compare, sweep, experiment, paper, sensor, estimator, link, watch):
    etvbf.add_command(command)
for command in (report, track, list_scenarios, keygen):
    etvbf.add_command(command)


def main() -> None:
    commands.run_command(etvbf, "etvbf")

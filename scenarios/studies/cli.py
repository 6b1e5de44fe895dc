"""The command lines of the studies. A study is imported only when it runs, so that `etvbf` starts quickly."""

import signal
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from common import commands

if TYPE_CHECKING:
    from scenarios.engines.workers import Workers
    from scenarios.studies.sweep import SweepGrid

MAX_TRIALS = 10**8
MAX_CORES = 1024


def trials_option(default: int | None, shown: str | bool = True) -> Callable[[commands.Command], commands.Command]:
    return click.option(
        "--trials",
        type=click.IntRange(1, MAX_TRIALS),
        default=default,
        show_default=shown,
        metavar="N",
        help="Runs to average.",
    )


def workers_options(command: commands.Command) -> commands.Command:
    count = click.option(
        "--workers", type=click.IntRange(1, MAX_CORES), metavar="N", help="Cores to use.  [default: all]"
    )
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    return count(scheduler(commands.results_options(command)))


def _prepare_workers(options: dict[str, Any]) -> "Workers":
    from scenarios.engines.workers import Workers

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up as after Ctrl-C.
    return Workers(options["workers"], options["scheduler"])


def _read_scenario_values(options: dict[str, Any]) -> dict[str, Any]:
    from common.settings.files import read_values

    return read_values(options["scenario"], options["overrides"], options["track"], options["sensors"])


def _print_result(summary: Any, blocks: list[str], folder: Path, options: dict[str, Any]) -> None:
    commands.finish(summary, [*blocks, f"Report: {folder / 'report.html'}"], options["as_json"])


@click.command()
@commands.scenario_options
@trials_option(1)
@workers_options
def simulate(trials: int, **options: Any) -> None:
    """Run the sensor and the estimator on a simulated clock.

    One trial writes the same logs and report as a live run. More trials give their summary.
    """
    from common.settings.files import resolve
    from common.settings.rules import SIMULATION

    scenario = resolve(_read_scenario_values(options), SIMULATION)
    from scenarios.results.words import summary_in_words
    from scenarios.studies import simulation

    summary, folder = simulation.simulate(
        scenario, trials, _prepare_workers(options), options["out"], options["overwrite"]
    )
    _print_result(summary, summary_in_words(summary), folder, options)


@click.command()
@commands.scenario_options
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY=A,B,C",
    help="Values of a key, or START:STEP:STOP. May repeat.",
)
@trials_option(100)
@workers_options
def sweep(vary: tuple[str, ...], trials: int, **options: Any) -> None:
    """Simulate a grid of settings.

    Every point gets the same random numbers. If it is interrupted, the same command resumes it.
    """
    from scenarios.studies.sweep import parse_grid

    _run_sweep(_read_scenario_values(options), parse_grid(vary), trials, options)


@click.command()
@click.argument("name", type=click.Choice(["loss", "latency", "feedback", "noise", "capacity"]))
@commands.scenario_options
@click.option(
    "--error",
    type=commands.Range(0, min_open=True),
    metavar="METRES",
    help="For capacity: the position error you can accept.  [default: 25]",
)
@trials_option(None, "100, or for capacity 4 to 16")
@workers_options
def experiment(name: str, error: float | None, trials: int | None, **options: Any) -> None:
    """Run a built-in experiment on loss, latency, feedback, noise or capacity.

    noise maps each filter's error over a grid of true process and measurement noises.

    capacity finds how many vehicles one channel carries with each way of sending. Its default scenario is lora, and
    --sensors sets the largest fleet that it tries (32).
    """
    if name == "capacity":
        _run_capacity(error, trials, options)
        return
    if error is not None:
        raise click.UsageError("--error is only for the capacity experiment")
    if name == "noise":
        _run_noise(trials or 100, options)
        return
    from scenarios.studies.experiments import EXPERIMENTS

    settings, grid = EXPERIMENTS[name]
    # The experiment's settings suit only the paper's vehicle, so they are not applied to other scenarios.
    if options["scenario"] == "paper":
        options["overrides"] = (*settings, *options["overrides"])
    _run_sweep(_read_scenario_values(options), grid, trials or 100, options)


def _run_noise(trials: int, options: dict[str, Any]) -> None:
    from scenarios.studies.noise.grid import noise_points

    values = _read_scenario_values(options)
    points = noise_points(values)
    from scenarios.studies.noise.report import noise_report
    from scenarios.studies.sweep import SweepGrid

    _run_sweep(values, SweepGrid(points, make_report=noise_report), trials, options)


def _run_capacity(error: float | None, trials: int | None, options: dict[str, Any]) -> None:
    from scenarios.studies.capacity.study import DEFAULT_LARGEST_FLEET, DEFAULT_STEPS, measure_capacity

    is_default = click.get_current_context().get_parameter_source("scenario") is ParameterSource.DEFAULT
    if is_default or options["scenario"] == "lora":
        defaults = (f"steps={DEFAULT_STEPS}", f"sensors={options['sensors'] or DEFAULT_LARGEST_FLEET}")
        options |= {"scenario": "lora", "overrides": (*defaults, *options["overrides"])}
    summary, blocks, folder = measure_capacity(
        _read_scenario_values(options), error, trials, _prepare_workers(options), options["out"], options["overwrite"]
    )
    _print_result(summary, blocks, folder, options)


def _run_sweep(values: dict[str, Any], grid: "SweepGrid", trials: int, options: dict[str, Any]) -> None:
    from scenarios.studies import sweep as sweeps

    summaries, blocks, folder = sweeps.sweep(
        values, grid, trials, _prepare_workers(options), options["out"], options["overwrite"]
    )
    _print_result(summaries, blocks, folder, options)


@click.command()
@click.option("--quick", is_flag=True, help="A rough version in seconds: fewer points and trials.")
@trials_option(None, "500, or 50 with --quick")
@commands.set_option
@workers_options
def paper(quick: bool, trials: int | None, overrides: tuple[str, ...], **options: Any) -> None:
    """Reproduce the paper's experiments, and judge each of its claims."""
    from common.settings.files import read_values
    from scenarios.studies.paper.study import reproduce

    summary, lines, folder = reproduce(
        read_values("paper", overrides),
        quick,
        trials,
        _prepare_workers(options),
        options["out"],
        options["overwrite"],
    )
    _print_result(summary, lines, folder, options)


@click.command()
@commands.scenario_options
@click.option(
    "--error",
    type=commands.Range(0, min_open=True),
    metavar="METRES",
    help="The position error you can accept.  [default: 25% above that of sending everything]",
)
@click.option("--quick", is_flag=True, help="Try fewer ways of sending.")
@click.option("--price", type=commands.Range(0, 1e12), metavar="P", help="What a megabyte costs, in any currency.")
@click.option(
    "--hours",
    type=commands.Range(0, 24, min_open=True),
    default=24,
    show_default=True,
    metavar="H",
    help="Hours of running a day.",
)
@click.option("--uplink", is_flag=True, help="Count only the bytes that the sensor sends.")
@trials_option(None, "enough for 6,000 steps")
@workers_options
def compare(trials: int | None, **options: Any) -> None:
    """Find how many bytes you can save, at what error.

    It tries each way of sending on your scenario, link or track, and writes the cheapest settings that
    meet the error as recommended.toml.
    """
    values = _read_scenario_values(options)
    from scenarios.studies.compare.study import CompareOptions, run_comparison

    request = CompareOptions(**{name: options[name] for name in CompareOptions.__struct_fields__})
    summary, lines, folder = run_comparison(
        values, request, trials, _prepare_workers(options), options["out"], options["overwrite"]
    )
    _print_result(summary, lines, folder, options)

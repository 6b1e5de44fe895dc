"""The command lines of the studies. A study is imported only when it runs, so that `etvbf` starts quickly."""

import signal
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from common import commands
from common.limits import MAX_TRIALS
from common.system import shell_quote

if TYPE_CHECKING:
    from common.settings.rules import Support
    from scenarios.studies.study import StudyRequest, StudyResult

MAX_CORES = 1024

by_step_option = click.option("--by-step", is_flag=True, help="Also give the errors and the send rate at each step.")
style_option = click.option(
    "--style", type=click.Choice(["screen", "paper"]), help="Of a sweep's figures. paper fits a column of 3.5 inches."
)


def study_options(trials: int | str) -> Callable[[commands.Command], commands.Command]:
    """The options of every study. `trials` describes the study's own default."""
    runs = click.option(
        "--trials", type=click.IntRange(1, MAX_TRIALS), metavar="N", help=f"Runs to average.  [default: {trials}]"
    )
    cores = click.option(
        "--workers", type=click.IntRange(1, MAX_CORES), metavar="N", help="Cores to use.  [default: all]"
    )
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    return lambda command: runs(cores(scheduler(commands.results_options(command))))


def _request(options: dict[str, Any], defaults: Sequence[str] = (), support: "Support | None" = None) -> "StudyRequest":
    """`defaults` are overrides that the user's own come after. With `support`, the scenario is checked at once."""
    from common.settings.files import read_values, resolve
    from scenarios.studies.arguments import ScenarioArguments

    sensors = [f"sensors={options['sensors']}"] if options.get("sensors") else []
    overrides = (*defaults, *sensors, *options["overrides"])
    arguments = ScenarioArguments(options.get("scenario", "paper"), overrides, options.get("track"))
    values = read_values(*arguments)
    values.typed = read_values(*arguments._replace(overrides=overrides[len(defaults) :])).typed
    if support:
        resolve(values, support)  # A bad key is refused before the slow imports.
    from scenarios.engines.workers import Workers
    from scenarios.studies.study import StudyRequest

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up as after Ctrl-C.
    workers = Workers(options["workers"], options["scheduler"])
    return StudyRequest(
        values,
        arguments,
        options["trials"],
        workers,
        options["out"],
        options["overwrite"],
        by_step=options.get("by_step", False),
        style=options.get("style"),
        command=" ".join(map(shell_quote, ["etvbf", *sys.argv[1:]])),
    )


def _print(result: "StudyResult", options: dict[str, Any]) -> None:
    commands.finish(result.summary, result.in_words(), options["as_json"])


@click.command()
@commands.scenario_options
@by_step_option
@study_options(1)
def simulate(**options: Any) -> None:
    """Run the sensor and the estimator on a simulated clock.

    One trial writes the same logs and report as a live run. More trials give their summary.
    """
    from common.settings.rules import SIMULATION

    request = _request(options, support=SIMULATION)
    from scenarios.studies import simulation

    _print(simulation.simulate(request), options)


@click.command()
@commands.scenario_options
@click.option("--vary", multiple=True, metavar="KEY=A,B,C", help="Values of a key, or START:STEP:STOP. May repeat.")
@click.option(
    "--match",
    multiple=True,
    metavar="METRIC=A,B",
    help="Tune each trigger to these values of send_rate or wire_bytes. key=KEY names the key to tune.",
)
@by_step_option
@style_option
@study_options(100)
def sweep(vary: tuple[str, ...], match: tuple[str, ...], **options: Any) -> None:
    """Simulate a grid of settings, and compare methods.

    A scenario file's table [sweep] can name methods, and take the place of the options. Every point gets the same
    random numbers. If it is interrupted, the same command resumes it.
    """
    request = _request(options)
    from scenarios.studies.sweep import grid, study, study_file

    request, planned = study_file.plan(request, grid.parse_lists("--vary", vary), None, grid.parse_match(match))
    _print(study.sweep(request, planned), options)


@click.command()
@click.argument("name", type=click.Choice(["loss", "latency", "feedback", "noise", "capacity", "control"]))
@commands.scenario_options
@click.option(
    "--error",
    type=commands.Range(0, min_open=True),
    metavar="METRES",
    help="For capacity: the position error you can accept.  [default: 25]",
)
@click.option(
    "--cost",
    type=commands.Range(0, min_open=True),
    metavar="J",
    help="For control: the control cost you can accept.  [default: 1.5 times that of sending every sample]",
)
@study_options("100; for capacity 4 to 16, and for control 20")
def experiment(name: str, error: float | None, cost: float | None, **options: Any) -> None:
    """Run a built-in experiment on loss, latency, feedback, noise, capacity or control.

    noise maps each filter's error over a grid of true process and measurement noises.

    capacity finds how many vehicles one channel carries with each way of sending. Its default scenario is lora, a
    channel with no legal limits; lorawan has Europe's. --sensors sets the largest fleet that it tries (32).

    control finds the bytes that a control loop needs with each way of sending, and the loss that each fallback
    survives. Its default scenario is reactor.
    """
    if click.get_current_context().get_parameter_source("scenario") is ParameterSource.DEFAULT:
        options["scenario"] = {"capacity": "lora", "control": "reactor"}.get(name, options["scenario"])
    if cost is not None and name != "control":
        raise click.UsageError("--cost is only for the control experiment")
    if name == "capacity":
        from scenarios.studies.capacity.study import LORA_DEFAULTS, measure_capacity

        request = _request(options, LORA_DEFAULTS if options["scenario"] in ("lora", "lorawan") else ())
        return _print(measure_capacity(request, error), options)
    if error is not None:
        raise click.UsageError("--error is only for the capacity experiment")
    if name == "control":
        from scenarios.studies.control.study import measure_control

        return _print(measure_control(_request(options), cost), options)
    from scenarios.studies.sweep import study as sweeps
    from scenarios.studies.sweep.grid import SweepGrid, parse_grid

    if name == "noise":
        from scenarios.studies.noise.grid import noise_points
        from scenarios.studies.noise.report import describe_noise

        request = _request(options)
        grid = SweepGrid(listed=noise_points(request.values), describe=describe_noise)
    else:
        from scenarios.studies.experiments import EXPERIMENTS

        settings, varied, topic = EXPERIMENTS[name]
        # The experiment's settings suit only the paper's vehicle, so they are not applied to other scenarios.
        request = _request(options, settings if options["scenario"] == "paper" else ())
        grid = parse_grid(varied)._replace(topic=topic)
    return _print(sweeps.sweep(request, grid), options)


@click.command()
@click.option("--quick", is_flag=True, help="A rough version in seconds: fewer points and trials.")
@commands.set_option
@study_options("500, or 50 with --quick")
def paper(quick: bool, **options: Any) -> None:
    """Reproduce the paper's experiments, and judge each of its claims."""
    request = _request(options)
    from scenarios.studies.paper.study import reproduce

    _print(reproduce(request, quick), options)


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
@study_options("enough for 6,000 steps")
def compare(**options: Any) -> None:
    """Find how many bytes you can save, at what error.

    It tries each way of sending on your scenario, link or track, and writes the cheapest settings that
    meet the error as recommended.toml.
    """
    request = _request(options)
    from scenarios.studies.compare.study import CompareOptions, run_comparison

    asked = CompareOptions(**{name: options[name] for name in CompareOptions.__struct_fields__})
    _print(run_comparison(request, asked), options)

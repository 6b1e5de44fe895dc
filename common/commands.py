"""The options that several commands share, and the printing of a command's result or error."""

import io
import json
import logging
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import click

from common import layout, supervision, system
from common.limits import MAX_SENSORS
from etvbf.errors import InputError, RunError

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
Command = TypeVar("Command", bound=Callable[..., Any])


class Range(click.FloatRange):
    """Like click's own range, but it refuses NaN."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number.", param, ctx)


def single_option(*names: str, default: str | None = None, **settings: Any) -> Callable[[Command], Command]:
    """An option that may be given only once. By itself, click would silently use the last of several values."""

    def check_given_once(context: click.Context, option: click.Parameter, values: tuple[Any, ...]) -> Any:
        if len(set(values)) > 1:
            raise click.UsageError(f"{names[0]} is given {len(values)} times, and this command takes one")
        return values[0] if values else None

    return click.option(
        *names, multiple=True, callback=check_given_once, default=[default] if default else [], **settings
    )


scenario_argument = click.argument("scenario", default="paper")
set_option = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override a scenario key. May repeat."
)
track_option = single_option(
    "--track",
    metavar="FILE",
    help="Replay a recorded track, such as GPX, NMEA or CSV, in place of the simulated vehicle.",
)
speed_option = click.option(
    "--speed", type=Range(1e-3, 1e9), default=1.0, metavar="X", help="Run X times faster than real time."
)
out_option = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Where results go.  [default: a new folder under runs/]",
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace earlier results in --out.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON, and nothing else.")
sensors_option = click.option(
    "--sensors", type=click.IntRange(1, MAX_SENSORS), metavar="N", help="Run N vehicles, each with its own sensor."
)
station_option = single_option("--station", metavar="NAME", help="Which of the scenario's stations this is for.")
publish_option = single_option(
    "--publish", metavar="ADDRESS", help="Offer the estimates on a PUB socket, as they come."
)
wait_option = click.option(
    "--timeout", type=Range(0, min_open=True), metavar="SECONDS", help="Fail if no sensor connects in time."
)


def address_option(flag: str, purpose: str) -> Callable[[Command], Command]:
    return single_option(flag, default=DEFAULT_ADDRESS, show_default=True, metavar="ADDRESS", help=purpose)


def scenario_options(command: Command) -> Command:
    return scenario_argument(set_option(track_option(sensors_option(command))))


log_option = click.option(
    "--log",
    "detail",
    type=click.Choice(["full", "brief", "none"]),
    default="full",
    show_default=True,
    help="How much is logged of each step.",
)


def log_options(command: Command) -> Command:
    size = click.option(
        "--log-size",
        type=Range(0.01, 1e6),
        default=500,
        show_default=True,
        metavar="MB",
        help="A node starts a new part of its log at this size.",
    )
    keep = click.option(
        "--log-keep",
        type=click.IntRange(1),
        default=20,
        show_default=True,
        metavar="N",
        help="How many finished parts of its log a node keeps. It deletes older ones.",
    )
    return log_option(size(keep(command)))


def results_options(command: Command) -> Command:
    return out_option(overwrite_option(json_option(command)))


def show_notes(notes: Iterable[str]) -> None:
    """Shows notes on the keys before a live run starts. The nodes of `etvbf run` leave that to their parent."""
    for note in () if supervision.has_parent() else notes:
        logging.getLogger("etvbf").warning("note: %s", note)


def finish(summary: Any, blocks: Iterable[str], as_json: bool) -> None:
    """Prints a command's result: the summary as JSON, or else the blocks of text that `common.layout` made."""
    click.echo(json.dumps(summary, indent=2) if as_json else layout.joined(blocks))


def run_command(command: click.Command, name: str) -> NoReturn:
    """Runs a command. Any error that a user can cause is one line on standard error."""
    # The matrices are tiny, so BLAS threads would only cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    system.stop_with_parent()
    system.request_precise_timers()
    _set_output_encoding()
    log = logging.getLogger("etvbf")
    log.addHandler(logging.StreamHandler())
    level = os.environ.get("ETVBF_LOG", "").strip().upper() or "INFO"
    if level not in logging.getLevelNamesMapping():
        _fail(f"ETVBF_LOG: expected info, warning or error, got {level.lower()!r}", status=2)
    log.setLevel(level)
    try:
        # On Windows, click would replace an argument such as `bus*` with the names of files.
        status = command.main(
            prog_name=name, standalone_mode=False, windows_expand_args=False, help_option_names=["-h", "--help"]
        )
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        status = 0
    except click.ClickException as error:
        _fail(error.format_message(), status=2)
    except InputError as error:
        _fail(str(error), status=2)
    except RunError as error:
        _fail(str(error), status=1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), status=1)
    except UnicodeEncodeError as error:
        # Python keeps the bytes of a name that the locale cannot decode as surrogates, which UTF-8 files cannot hold.
        text = error.object[max(error.start - 30, 0) : error.end + 10]
        _fail(f"{text!a}: this name is not valid in the system's encoding; rename it, or use a UTF-8 locale", status=2)
    except click.Abort:
        _fail("interrupted", status=1)
    sys.exit(status or 0)


def _set_output_encoding() -> None:
    """Output to a file or a pipe is UTF-8 with \\n, like the files that commands write, whatever the system's default.

    A terminal keeps its encoding, as does a user who sets PYTHONIOENCODING. A character that it lacks is escaped.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if not (stream.isatty() or os.environ.get("PYTHONIOENCODING")):
                stream.reconfigure(encoding="utf-8", errors=stream.errors, newline="\n")
            if stream.errors == "strict" or stream.encoding != "utf-8":
                stream.reconfigure(errors="backslashreplace")


def _fail(message: str, status: int) -> NoReturn:
    message = " ".join(message.splitlines())
    if supervision.has_parent():
        supervision.tell_parent("error", message)
    else:
        click.echo(f"error: {message}", err=True)
    others = [thread for thread in threading.enumerate() if not thread.daemon and thread is not threading.main_thread()]
    for thread in others:  # A process pool's thread needs a moment to clean up, or Python warns of leaks.
        thread.join(0.5 / len(others))
    if any(thread.is_alive() for thread in others):
        # Python would wait for each worker thread to finish its task, which cannot be interrupted.
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)

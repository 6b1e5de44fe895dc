"""What many tests need: scenarios in a line, the real command, and nodes as processes."""

import contextlib
import csv
import json
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
from click.testing import CliRunner

from common.settings.files import read_values, resolve
from common.system import IS_WINDOWS, ChildProcess
from scenarios import cli
from scenarios.engines.workers import Workers, evaluate
from scenarios.results.statistics import sum_statistics
from scenarios.results.summary import summary_of
from scenarios.studies.arguments import ScenarioArguments
from scenarios.studies.study import StudyRequest

ROOT = Path(__file__).parents[1]
ETVBF = [sys.executable, "-m", "scenarios"]
ANY_PORT = "tcp://127.0.0.1:*"
LINK_NEWS = ("nothing heard for", "its connection is gone")  # what the estimator says of a link, and not of a sensor
OFFLINE_COMMANDS = ("simulate", "report", "sweep", "experiment", "compare", "paper", "track")
PATIENCE = 120  # seconds; generous, because the machine may be busy


def scenario(*overrides, name="paper", track=None):
    return resolve(read_values(name, overrides, track and str(track)))


def simulated(*overrides, trials=1, **keywords):
    (batches,) = evaluate([settings := scenario(*overrides, **keywords)], trials, Workers(1))
    return summary_of(sum_statistics(batches), settings)


def study_request(out, *overrides, trials=1, name="paper", track=None):
    arguments = ScenarioArguments(name, overrides, track and str(track))
    return StudyRequest(read_values(*arguments), arguments, trials, Workers(1), out)


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def etvbf(*arguments, status=0, **keywords):
    command = [*ETVBF, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=2 * PATIENCE, **keywords)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def output_in_process(*arguments):
    """The standard output of a command that succeeds. It saves the seconds that a new process spends on imports."""
    handler = signal.getsignal(signal.SIGTERM)  # A study installs its own.
    try:
        result = CliRunner().invoke(cli.etvbf, [*map(str, arguments)], catch_exceptions=False)
    finally:
        signal.signal(signal.SIGTERM, handler)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def summary(command, *arguments, **keywords):
    """What a command prints with `--json`. It gets a process only if it runs live, or if `keywords` set one up."""
    if command in OFFLINE_COMMANDS and not keywords:
        return json.loads(output_in_process(command, *arguments, "--json"))
    return json.loads(etvbf(command, *arguments, "--json", **keywords).stdout)


def rows(path):
    """The whole rows of a CSV file that may still be growing."""
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    return list(csv.DictReader(text.split("\n")[:-1]))


def events(path, kind):
    lines = path.read_text(encoding="utf-8").split("\n")[:-1] if path.exists() else []
    return [event for event in map(json.loads, lines) if event["event"] == kind]


def wait_for(condition):
    give_up = time.perf_counter() + PATIENCE
    while not (found := condition()):
        assert time.perf_counter() < give_up, "waited too long"
        time.sleep(0.02)
    return found


class WindowsProcess(ChildProcess):
    """Windows cannot send SIGTERM or SIGINT, so a command is stopped as `etvbf run` stops its nodes."""

    def terminate(self):
        self.request_stop()

    def send_signal(self, number):
        assert number in (signal.SIGINT, signal.SIGTERM)
        self.request_stop()


@contextlib.contextmanager
def started(*arguments, command=ETVBF, **keywords):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with (WindowsProcess if IS_WINDOWS else subprocess.Popen)(
        [*command, *map(str, arguments)], **(pipes | keywords)
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def ended(process, status=0):
    """Its standard output and error."""
    out, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == status, errors
    assert "Traceback" not in errors
    return out, errors


def has_ended(process):
    """For a `psutil.Process`, which need not be our own child."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextlib.contextmanager
def estimator(folder, *arguments, bind=ANY_PORT, **keywords):
    """A listening estimator, with its `address`."""
    with started("estimator", "--bind", bind, "--out", folder, *arguments, **keywords) as process:
        found = wait_for(lambda: events(folder / "estimator.jsonl", "started") or process.poll() is not None)
        assert found is not True, process.communicate()[1]
        process.address = found[0]["address"]
        yield process


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def free_address():
    """A ZeroMQ address at which nothing listens yet."""
    return f"tcp://127.0.0.1:{free_port()}"


def write_track(path, fixes):
    columns = ["t", "x", "y", "true_x", "true_y"][: len(fixes[0])]
    path.write_text("\n".join(",".join(map(str, row)) for row in [columns, *fixes]) + "\n", encoding="utf-8")
    return path


def documented_example(page, first_line):
    """The fenced block of a docs page that starts with the given words."""
    blocks = [block.partition("\n")[2] for block in (ROOT / page).read_text(encoding="utf-8").split("```")[1::2]]
    (block,) = [block for block in blocks if block.startswith(first_line)]
    return block

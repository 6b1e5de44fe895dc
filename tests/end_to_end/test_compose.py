"""docker-compose.yml: its `prepare` step alone, and the whole file under Docker with `make test-compose`."""

import json
import os
import shlex
import shutil
import subprocess
import urllib.error

import pytest

from etvbf.errors import InputError
from scenarios.compose import LINK_VARIABLES, STATION_LIST, prepare_folder
from tests.support import PATIENCE, ROOT, events, scenario, wait_for
from tests.watching import fetch

VARIABLES = {"SCENARIO", "SET", "SPEED", *LINK_VARIABLES}
BUILD_SECONDS = 1800
PAGE = "http://127.0.0.1:8050/"
UDP_SCENARIO = 'steps = 40\n[link]\ntransport = "udp"\n'


def scenario_files(folder):
    return {path.name for path in folder.glob(".compose*.toml")}


def test_prepare_writes_a_file_only_for_the_sensors_in_use(tmp_path):
    (tmp_path / STATION_LIST).write_text("west south north\n", encoding="utf-8")
    prepare_folder(tmp_path, {"SCENARIO": "radars", "SET": "stations.north.enabled=false"})
    assert scenario_files(tmp_path) == {".compose.toml", ".compose-station-south.toml", ".compose-station-west.toml"}
    with pytest.raises(InputError, match="--profile radars"):
        prepare_folder(tmp_path, {"SCENARIO": "radars"})
    prepare_folder(tmp_path, {"SCENARIO": "radars", "SET": "stations.north.enabled=false stations.west.enabled=false"})
    assert scenario_files(tmp_path) == {".compose.toml", ".compose-sensor.toml"}


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"LOSS": "20%"}, "link.loss"),
        ({"SPEED": "fast"}, "SPEED"),
        ({"SET": "'seed=1"}, "SET: no closing quotation"),
        ({"TRANSPORT": "quic"}, "link.transport"),
        ({"SET": "link.transport=udp"}, "set TRANSPORT=udp"),
        ({"SCENARIO": "missing.toml"}, "missing.toml"),
        ({"SCENARIO": "radars"}, "no services for the station north"),
    ],
)
def test_prepare_names_a_mistake_and_leaves_the_results_alone(variables, message, tmp_path):
    (tmp_path / "summary.json").write_text("old", encoding="utf-8")
    (tmp_path / STATION_LIST).write_text("west south\n", encoding="utf-8")
    with pytest.raises(InputError, match=message):
        prepare_folder(tmp_path, variables)
    assert [path.name for path in tmp_path.iterdir()] == ["summary.json"]


class Project:
    """A copy of the compose project, so that the tests leave the checkout's results and containers alone."""

    def __init__(self, folder):
        self.folder, self.results = folder, folder / "results"
        context = [
            line[1:] for line in (ROOT / ".dockerignore").read_text(encoding="utf-8").split() if line.startswith("!")
        ]
        for name in (*context, ".dockerignore", "Dockerfile", "docker-compose.yml"):
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
        self.results.mkdir()

    def __call__(self, arguments, *, fails=False, timeout=2 * PATIENCE, **variables):
        """Runs a compose command, and returns all that it printed."""
        command = shlex.split(f"{os.environ.get('COMPOSE', 'docker compose')} --project-name etvbf-test {arguments}")
        inherited = {name: value for name, value in os.environ.items() if name not in {*VARIABLES, "COMPOSE_PROFILES"}}
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(command, cwd=self.folder, env=inherited | variables, timeout=timeout, **pipes)
        assert (done.returncode != 0) == fails, done.stdout
        assert "Traceback" not in done.stdout
        return done.stdout

    def summary(self):
        assert (self.results / "report.html").exists()
        return json.loads((self.results / "summary.json").read_text(encoding="utf-8"))

    def running(self):
        return self("--profile * ps --services --status running").split()


@pytest.fixture(scope="module")
def built_project(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("compose"))
    project("build", timeout=BUILD_SECONDS)
    return project


@pytest.fixture
def compose(built_project):
    (built_project.results / "summary.json").unlink(missing_ok=True)
    yield built_project
    built_project("--profile * down")


@pytest.mark.compose
def test_up_runs_the_papers_scenario_and_ends(compose):
    compose("up")
    summary = compose.summary()
    assert (summary["steps"], summary["lost"]) == (scenario().steps, 0)
    assert compose.running() == []


@pytest.mark.compose
def test_run_report_runs_everything_each_time(compose):
    for steps in (30, 30, 40):
        earlier = len(list(compose.results.glob("before-*")))
        had_results = (compose.results / "report.html").exists()
        assert "report.html" in compose("run --rm report", SET=f"steps={steps}")
        assert compose.summary()["steps"] == steps
        assert len(list(compose.results.glob("before-*"))) == earlier + had_results


@pytest.mark.compose
def test_loss_delay_and_jitter_reach_the_link(compose):
    compose("up", LOSS="0.2", DELAY="0.3", JITTER="0.05")
    assert compose.summary()["lost"] > 0
    assert (compose.results / "link.jsonl").exists()
    link = scenario(name=str(compose.results / "scenario.toml")).link
    assert (link.loss, link.delay, link.jitter) == (0.2, 0.3, 0.05)


@pytest.mark.compose
def test_a_scenario_file_that_asks_for_udp_says_what_to_set_and_then_runs(compose):
    (compose.results / "mine.toml").write_text(UDP_SCENARIO, encoding="utf-8")
    assert "set TRANSPORT=udp" in compose("up", fails=True, SCENARIO="mine.toml")
    compose("up", SCENARIO="mine.toml", TRANSPORT="udp")
    assert compose.summary()["steps"] == 40
    assert events(compose.results / "estimator.jsonl", "started")[0]["address"].startswith("udp://")


@pytest.mark.compose
@pytest.mark.parametrize(("command", "transport"), [("up", "tcp"), ("run --rm report", "udp")])
def test_the_radars_profile_runs_three_stations(compose, command, transport):
    compose(f"--profile radars {command}", SCENARIO="radars", SET="steps=50", TRANSPORT=transport)
    stations = compose.summary()["stations"]
    assert sorted(stations) == ["north", "south", "west"]
    assert all(station["sent"] > 0 for station in stations.values())
    assert compose.running() == []


@pytest.mark.compose
def test_eight_vehicles_share_one_channel(compose):
    compose("up", SCENARIO="lora", TRANSPORT="udp", SET="steps=100")
    summary = compose.summary()
    assert summary["sensors"] == 8 and summary["collided"] > 0 and summary["channel_load"] > 0.05


@pytest.mark.compose
@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_a_control_loop_balances_the_pendulum_over_a_lossy_link(compose, transport):
    compose("up", SCENARIO="pendulum", SPEED="0.5", LOSS="0.1", SET="steps=300", TRANSPORT=transport)
    summary = compose.summary()
    assert (summary["steps"], summary["diverged"]) == (300, 0)
    assert 0 < summary["inputs_missed"] < 150


@pytest.mark.compose
def test_the_radars_profile_does_no_harm_to_a_scenario_without_stations(compose):
    compose("--profile radars up", SET="steps=30")
    assert compose.summary()["steps"] == 30


@pytest.mark.compose
def test_the_watch_profile_shows_the_run_and_refuses_other_host_names(compose):
    # `up --detach` would wait to start `report`, so only the sensor and what it depends on are named.
    compose("--profile watch up --detach watch sensor", SPEED="1")
    wait_for(lambda: "listening on" in compose("logs watch"))
    assert wait_for(lambda: json.loads(fetch(PAGE + "frame"))["listed"])[0][0] == "sensor"
    assert "<html" in fetch(PAGE, {"Host": "localhost:8050"})
    with pytest.raises(urllib.error.HTTPError, match="404"):
        fetch(PAGE + "frame", {"Host": "other.test"})


@pytest.mark.compose
@pytest.mark.parametrize(
    ("command", "variables", "message"),
    [
        ("up", {"LOSS": "20%"}, "link.loss"),
        ("up", {"SPEED": "fast"}, "SPEED"),
        ("up", {"SCENARIO": "radars"}, "--profile radars"),
        ("--profile watch up", {"LOSS": "20%"}, "link.loss"),
        ("run --rm report", {"LOSS": "20%"}, '"prepare" didn\'t complete successfully'),
    ],
)
def test_a_mistake_fails_the_command_before_any_node_starts(compose, command, variables, message):
    assert message in compose(command, fails=True, **variables)
    assert compose.running() == []
    assert not (compose.results / "summary.json").exists()
